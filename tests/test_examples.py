"""Run every example at a small size, and every block of Python in the docs."""

import os
import re
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    "paper/star": "",
    "paper/junctions": "",
    "paper/reconstruction": "--steps 5",
    "paper/cross": "--steps 5 --side 10",
    "paper/steel": "--steps 5",
    "training/generate": "--steps 8 --size 16",
    "training/denoise": "--steps 5 --size 16 --seeds 2",
}
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text(encoding="utf-8")
]


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, monkeypatch, request):
    script, arguments = ROOT / "examples" / f"{name}.py", EXAMPLES[name].split()
    if name == "paper/steel":
        arguments.append(str(request.getfixturevalue("shared") / "data/steel243"))
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script), *arguments])
    runpy.run_path(str(script), run_name="__main__")
    assert Path(f"{script.stem}.png").stat().st_size > 10_000


def test_distributed_example(tmp_path):
    """The ranks meet through a file, since torchrun's store listens on every network interface."""
    script = ROOT / "examples/training/generate_distributed.py"
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(ROOT),
    }

    def launch(rank):
        store = f"{(tmp_path / 'store').as_uri()}?rank={rank}&world_size=2"
        command = [sys.executable, script, "--steps", "8", "--size", "16", "--store", store]
        return subprocess.run(command, env=environment, timeout=300).returncode

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(launch, range(2))) == [0, 0]
    assert Path("generate_distributed.png").stat().st_size > 10_000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_docs_runs(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(compile(block, str(page), "exec"), names)
    assert "tl" in names
