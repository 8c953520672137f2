"""Time first calls: whole processes that start with an empty cache, and then with the one it left.

With --against, another commit takes turns at the same. The measured grains come from the folder
that TORCHLAG_SHARED names.
"""

import argparse
import functools
import os
import re
import resource
import shlex
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from report import Report, duration
from timing import in_turns, turn_of, use_two_cores
from turns import ROOT, checked_out

Commands = list[list[str]]  # each one's arguments to Python
MOST_MEMORY = 8 * 10**9  # bytes
LAYER = """
import torch, torchlag as tl
layer = tl.ConvexOrderProjection(tl.Box([0] * {d}, [1] * {d}){sampling})
layer(torch.rand({shape}, {d}, requires_grad=True)).square().sum().backward()
"""


def cases() -> dict[str, Commands]:
    """The README's commands and its first block of Python, as they stand there, and a few more."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    lines = [shlex.split(line, comments=True) for line in re.findall(r"(?m)^torchlag .*", readme)]
    demo, *rest = (["-m", *words] for words in lines)
    found = {
        "`torchlag demo`": [demo],
        "From grains to a simulation": rest[:3],
        "From a map to a volume": rest[3:],
        "The training step": [["-c", re.findall(r"(?s)```python\n(.*?)```", readme)[0]]],
        "4 × 16 points in a square": [["-c", LAYER.format(d=2, shape="4, 16", sampling="")]],
        "32 points on samples in 512D": [
            ["-c", LAYER.format(d=512, shape=32, sampling=".sample(2048)")]
        ],
    }
    if folder := os.environ.get("TORCHLAG_SHARED"):
        table = Path(folder, "data/steel243/EBSD_data.txt").resolve()
        fit = ["-m", "torchlag", "fit", str(table), "--columns", "id,x,y,area"]
        found["`torchlag fit`, steel243"] = [fit]
    return found


class Installation:
    """A commit's package, with a cache and a working folder of its own."""

    def __init__(self, stack: ExitStack, source: Path) -> None:
        self.stack, self.source = stack, source

    def _run(self, commands: Commands) -> None:
        variables = {"PYTHONPATH": str(self.source), "NUMBA_CACHE_DIR": self.folder}
        limit = functools.partial(resource.setrlimit, resource.RLIMIT_DATA, (MOST_MEMORY,) * 2)
        for arguments in commands:
            done = subprocess.run(
                [sys.executable, *arguments],
                cwd=self.folder,
                env=os.environ | variables,
                preexec_fn=limit,
                capture_output=True,
                text=True,
            )
            if done.returncode:
                sys.exit(f"{shlex.join(arguments)} failed in {self.source}:\n{done.stderr}")

    def cold(self, commands: Commands) -> float:
        """A turn with an empty cache."""
        self.folder = self.stack.enter_context(tempfile.TemporaryDirectory())
        return self.warm(commands)

    def warm(self, commands: Commands) -> float:
        """A turn with the cache that the last one left."""
        return turn_of(lambda: self._run(commands))()


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", help="a commit, or a folder with torchlag")
    parser.add_argument("--turns", type=int, default=3)
    options, report = parser.parse_args(), Report()
    use_two_cores()
    with ExitStack() as stack:
        sources, columns = [ROOT], ["Case", "Cold", "Warm", "Cold / warm"]
        if options.against:
            sources.append(stack.enter_context(checked_out(options.against)))
            columns += ["Theirs, cold", "Theirs, warm", "Their cold / ours"]
        installations = [Installation(stack, source) for source in sources]
        report.section(f"Whole processes, as the median of {options.turns} turns", *columns)
        for label, commands in cases().items():
            turns = [
                functools.partial(turn, commands)
                for own in installations
                for turn in (own.cold, own.warm)
            ]
            cold, warm, *theirs = np.median(in_turns(turns, options.turns), 0)
            cells = [duration(cold), duration(warm), f"{cold / warm:.1f}"]
            if theirs:
                cells += [*map(duration, theirs), f"{theirs[0] / cold:.1f}"]
            report.row(label, *cells)
        if not options.against:
            seconds = installations[0].cold([["-m", "torchlag", "compile"]])
            size = sum(own.stat().st_size for own in Path(installations[0].folder).rglob("*"))
            report.say(f"\n`torchlag compile` takes {duration(seconds)} and {size / 1e6:.0f} MB.")


if __name__ == "__main__":
    main()
