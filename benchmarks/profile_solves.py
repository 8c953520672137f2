"""Print where the time of a solve goes, from timers round the services that it calls."""

import argparse
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import ours
import torch
from report import Report, duration
from run import grains, uniform
from timing import in_turns, turn_of, use_two_cores

from torchlag.ops.runtime import threads
from torchlag.ops.runtime.dispatchers import Variant
from torchlag.ops.runtime.jit import size
from torchlag.ops.runtime.structs import Struct

# The functions that are timed, by name, and the column of each.
IN_PYTHON = {
    "share_tree_build": "Cells",
    "share_cells": "Cells",
    "laplacian": "Assembling the Hessian",
    "_precondition": "Multigrid set-up",
    "_iterate": "Linear iterations",
}
COMPILED = {
    "build_run_tree": "Cells",
    "sweep_run": "Cells",
    "factorize_system": "Assembling and factorising the Hessian",
    "substitute_system": "Solving with it",
}
REST, IDLE = "The rest", "Between runs"


class Clock:
    """Gives each moment of the main thread to the innermost part that it is in."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Begin again."""
        self.spent: dict[str, float] = Counter()
        self.parts, self.last = [IDLE], time.perf_counter()
        self.thread = threading.get_ident()

    def mark(self, part: str | None) -> None:
        """Enter a part, or leave the present one."""
        if threading.get_ident() == self.thread:
            now = time.perf_counter()
            self.spent[self.parts[-1]] += now - self.last
            self.parts, self.last = [*self.parts, part] if part else self.parts[:-1], now

    def timed(self, part: str, function: Callable[..., Any]) -> Callable[..., Any]:
        """A Python function, as a part."""

        def call(*arguments: Any, **options: Any) -> Any:
            self.mark(part)
            result = function(*arguments, **options)
            self.mark(None)
            return result

        return call

    def timed_service(self, part: str, inner: Variant) -> Callable[[Struct], None]:
        """A compiled service, as a part that is run from Python."""
        run, sizes = inner.entry.compile(inner.signature), size(len(inner.signature[1]))
        return self.timed(part, lambda struct: run(struct, sizes))

    def shares(self, parts: list[str]) -> list[str]:
        """Each part's share of the time. One with no time has lost its function."""
        del self.spent[IDLE]
        if missed := [part for part in parts if not self.spent[part]]:
            sys.exit(f"No time was spent in {missed}: is the solve too small, or a name outdated?")
        return [f"{self.spent[part] / sum(self.spent.values()):.0%}" for part in parts]


def install(clock: Clock, teams: Clock) -> None:
    """Time the parts on one clock, and the work that threads share on the other."""
    each, store = threads.each, Struct.set

    def timed_each(function: Callable[[Any], Any], items: Any) -> list[Any]:
        is_shared = len(items) > 1 and threads.available() > 1
        return (teams.timed("Shared", each) if is_shared else each)(function, items)

    def timed_set(struct: Struct, **values: Any) -> None:
        for name, value in values.items():
            if isinstance(value, Variant) and value.entry.__name__ in COMPILED:
                values[name] = clock.timed_service(COMPILED[value.entry.__name__], value)
        store(struct, **values)

    threads.each, Struct.set = timed_each, timed_set
    for name, module in list(sys.modules.items()):
        if name.startswith("torchlag."):
            for function in IN_PYTHON.keys() & vars(module).keys():
                setattr(module, function, clock.timed(IN_PYTHON[function], vars(module)[function]))


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[100_000], help="of large solves")
    parser.add_argument("--seconds", type=float, default=8, help="for each row, at least")
    options, report, clock, teams = parser.parse_args(), Report(), Clock(), Clock()
    use_two_cores()
    install(clock, teams)

    def profile(job: ours.Job, first: ours.Job) -> str:
        first()  # which compiles
        clock.reset()
        teams.reset()
        turn = turn_of(clock.timed(REST, teams.timed(REST, job)))
        return duration(np.median(in_turns([turn], seconds=options.seconds)))

    torch.set_num_threads(2)
    parts = [*dict.fromkeys(IN_PYTHON.values()), REST]
    report.section("Large solves, on two threads", "Solve", "Time", *parts, "Serial")
    for job, draw in ((ours.transport, uniform), (ours.fit, grains)):
        for d in (2, 3):
            for count in options.sizes:
                taken = profile(job(**draw(count, d)), job(**draw(min(count, 5000), d)))
                label = f"{job.__name__.title()}, {count:,} in {d}D"
                report.row(label, taken, *clock.shares(parts), *teams.shares([REST]))

    torch.set_num_threads(1)
    parts = [*dict.fromkeys(COMPILED.values()), REST]
    report.section("Batches, on one thread", "Solve", "Time", *parts)
    for items, count, d in ((64, 64, 2), (32, 64, 3)):
        layer = ours.project(np.random.default_rng(0).random((items, count, d)), np.ones(count))
        taken = profile(layer, layer)
        report.row(f"Projection, {items} × {count} in {d}D", taken, *clock.shares(parts))


if __name__ == "__main__":
    main()
