"""Run every example at a small size, and every block of Python in the docs."""

import importlib
import os
import re
import runpy
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import pytest
import torch

from torchlag.cli.main import main

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    "paper/star": "",
    "paper/junctions": "",
    "paper/reconstruction": "--steps 5",
    "paper/cross": "--steps 5 --side 10",
    "paper/steel": "--steps 5",
    "training/generate": "--steps 4 --size 16 --seeds 1",
    "training/flow_matching": "--steps 5 --size 60 --seeds 1",
    "training/tessellate": "--steps 4 --size 32 --seeds 1",
    "training/denoise": "--steps 5 --size 16 --seeds 2",
}
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *TUTORIALS)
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


def test_the_design_reaches_its_target(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["design.py", "--length", "13", "--elongation", "1.5"])
    found = runpy.run_path(str(ROOT / "examples/training/design.py"))
    assert found["properties"](found["last"]).tolist() == pytest.approx([13, 1.5], rel=1e-3)
    assert torch.allclose(found["last"].volumes, found["first"].volumes, rtol=1e-5)
    assert Path("design.png").stat().st_size > 10_000


@pytest.mark.parametrize("head", ["fit", "diagram"])
def test_the_generator_is_equivariant_and_ignores_masked_rows(rng, monkeypatch, head):
    monkeypatch.syspath_prepend(ROOT / "examples/training")
    sets = importlib.import_module("grain_sets")
    model, mask = sets.Generator(head).double(), torch.arange(60) < torch.tensor([[60], [45]])
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    noise, order = sets.noise_for(mask).double(), torch.randperm(60)
    tess, shuffled = model(noise, mask), model(noise[:, order], mask[:, order])
    assert torch.allclose(shuffled.volumes, tess.volumes[:, order], atol=1e-5)
    slack = 0.1 if head == "fit" else 1e-9  # a fit's barrier depends on its path: see limits.md
    assert torch.allclose(shuffled.centroids, tess.centroids[:, order], atol=slack)
    alone = model(noise[1:, :45], mask[1:, :45])
    assert torch.allclose(alone.centroids, tess.centroids[1:, :45], atol=1e-3)


def test_windows_of_a_measured_map(monkeypatch, shared):
    monkeypatch.syspath_prepend(ROOT / "examples/training")
    maps, likeness = map(importlib.import_module, ("windows", "likeness"))
    grains = maps.measured_map(shared / "data/steel4587")
    tess = maps.windows(grains, 64, True)
    counts, is_whole = (tess.groups >= 0).sum(1), likeness.descriptors(tess)[:, 4] < 1e-2
    assert 48 < counts.double().mean() < counts.max()
    sizes, known = tess.volumes[tess.groups >= 0][is_whole], grains.volumes / grains.volumes.mean()
    assert ((sizes[:, None] - known).abs().amin(1) < 1e-9).double().mean() > 0.9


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
        command = [sys.executable, script, *EXAMPLES["training/generate"].split(), "--store", store]
        return subprocess.run(command, env=environment, timeout=300).returncode

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(launch, range(2))) == [0, 0]
    assert Path("generate_distributed.png").stat().st_size > 10_000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_docs_runs(page):
    """So do the commands of the README and of the tutorials, which need no data."""
    if page in (ROOT / "README.md", *TUTORIALS):
        lines = re.findall(r"(?m)^torchlag (.*)", page.read_text(encoding="utf-8"))
        assert len(lines) > 3 or page in TUTORIALS
        for line in lines:
            assert main(shlex.split(line, comments=True)) == 0, line
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(compile(block, str(page), "exec"), names)
    assert "tl" in names


def test_every_link_in_the_docs_leads_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("benchmarks/*.md")):
        for name, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.is_file(), (page, name)
            if anchor:
                titles = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
                slugs = [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in titles]
                assert anchor in slugs, (page, name, anchor)
