"""Run every benchmark, one after another, and gather their tables in results.md.

The arguments go to run.py, which begins the page. A script that fails does not stop the rest.
"""

import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
CHATTER = "[KeOps]", "[pyKeOps]", "Optimality condition"  # what KeOps and PyAPD print
SCRIPTS = {
    "first_call": "The first call",
    "backends": "The backends",
    "sinkhorn": "Against Sinkhorn",
    "learning": "Transport for learning",
    "anisotropic": "Anisotropic fits",
    "geometry": "Geometry",
    "periodic": "Periodic boxes",
    "profile_solves": "Where the time goes",
    "hot": "The hot kernels",
    "shards": "Sharded samples",
    "noise": "Noisy grains",
    "axes": "Unequal axes",
    "likeness": "Volumes like a map",
}
CHECKS = {"stress": [], "growth": ["--jobs", "2"]}  # whose tables are only printed


def main() -> None:
    """Write the page, and fail with the names of the scripts that failed."""
    first = subprocess.run([sys.executable, HERE / "run.py", *sys.argv[1:], "--out", HERE])
    failed = ["run.py"] if first.returncode else []
    for script, title in SCRIPTS.items():
        done = subprocess.run(
            [sys.executable, HERE / f"{script}.py"], stdout=subprocess.PIPE, encoding="utf-8"
        )
        lines = [line for line in done.stdout.splitlines() if not line.startswith(CHATTER)]
        tables = "\n".join(lines).replace("\n## ", "\n### ").strip()
        section = f"\n## {title}\n\nFrom `{script}.py`.\n\n{tables}\n"
        print(section, flush=True)
        with (HERE / "results.md").open("a", encoding="utf-8") as page:
            page.write(section)
        if done.returncode:
            failed.append(f"{script}.py")
    for script, options in CHECKS.items():
        if subprocess.run([sys.executable, HERE / f"{script}.py", *options]).returncode:
            failed.append(f"{script}.py")
    if failed:
        sys.exit(f"These failed, for the reasons printed above: {', '.join(failed)}")


if __name__ == "__main__":
    main()
