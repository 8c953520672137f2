"""Run every example at a small size, and every block of Python in the docs."""

import os
import re
import runpy
import socket
import subprocess
import sys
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


def test_torchrun_example():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    script = ROOT / "examples/training/generate_distributed.py"
    loopback = "lo" if sys.platform == "linux" else "lo0"
    subprocess.run(
        [sys.executable, *launch.split(), script, "--steps", "8", "--size", "16"],
        env=os.environ | {"GLOO_SOCKET_IFNAME": loopback, "PYTHONPATH": str(ROOT)},
        check=True,
        timeout=300,
    )
    assert Path("generate_distributed.png").stat().st_size > 10_000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_docs_runs(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(compile(block, str(page), "exec"), names)
    assert "tl" in names
