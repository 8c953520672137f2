"""The one way in which the benchmarks report: Markdown tables, and failure at a missed target."""

import math
import sys
from pathlib import Path

import numpy as np
from worker import Timing


def duration(seconds: float) -> str:
    """A time to three figures."""
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _describe(timing: Timing) -> str:
    if timing.note:
        return f"over {timing.seconds:.0f} s" if timing.note == "stopped" else timing.note
    steps = "" if timing.steps is None else f", {round(timing.steps)} steps"
    return f"{duration(timing.seconds)}{steps}, {timing.megabytes:z,.0f} MB"


class Report:
    """Rows in sections. Each is printed as soon as it is known."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.curves: dict[tuple[int, str], dict[int, float]] = {}
        self.faults: list[str] = []  # the targets that were missed

    def say(self, line: str) -> None:
        """Add a line of Markdown."""
        self.lines.append(line)
        print(line, flush=True)

    def section(self, title: str, *columns: str) -> None:
        """Begin a table."""
        self.say(f"\n## {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")

    def row(self, *cells: str | Timing) -> None:
        """Add a row."""
        self.say(f"| {' | '.join(c if isinstance(c, str) else _describe(c) for c in cells)} |")

    def require(self, is_met: bool, fault: str) -> None:
        """Check a target, and go on."""
        if not is_met:
            self.faults.append(fault)

    def finish(self) -> None:
        """Fail, if any target was missed."""
        if self.faults:
            sys.exit("\n".join(["", "Missed:", *self.faults]))

    def versus(
        self, case: str, ours: Timing, peer: str, theirs: Timing, allowed: float | None = None
    ) -> None:
        """A row with the peer's time over ours. Their answers may differ by ``allowed``, RMS."""
        ratio = "" if math.isnan(theirs.seconds) else f"{theirs.seconds / ours.seconds:,.3g}"
        if theirs.seconds / ours.seconds >= 1000:
            ratio = f"{theirs.seconds / ours.seconds:,.0f}"
        difference = ""
        if allowed is not None and not theirs.note:
            error = np.sqrt(np.mean((ours.answer - theirs.answer) ** 2))
            difference = f"{error:.0e}"
            self.require(error <= allowed, f"{case}: {peer} differs by {error:.1e}")
        if theirs.note == "stopped":
            ratio = f"over {ratio}"
        self.row(case, ours, peer, theirs, ratio, difference)

    def point(self, d: int, name: str, count: int, timing: Timing) -> None:
        """Add to a curve of the scaling plot."""
        if not timing.note:
            self.curves.setdefault((d, name), {})[count] = timing.seconds

    def write(self, folder: Path) -> None:
        """Write results.md, and scaling.png if there are curves."""
        folder.mkdir(parents=True, exist_ok=True)
        if self.curves:
            from matplotlib.figure import Figure

            figure = Figure(figsize=(9, 3.8), layout="constrained")
            axes = figure.subplots(1, 2, sharey=True)
            for (d, name), curve in sorted(self.curves.items()):
                axes[d - 2].loglog(*zip(*sorted(curve.items()), strict=True), "o-", label=name)
                axes[d - 2].set(title=f"{d}D", xlabel="cells", ylabel="seconds")
                axes[d - 2].legend()
            figure.savefig(folder / "scaling.png", dpi=90)
            self.lines.append("\n![Time against the number of cells](scaling.png)")
        (folder / "results.md").write_text("\n".join(self.lines) + "\n", encoding="utf-8")
