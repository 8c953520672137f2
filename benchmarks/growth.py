"""Solve the same problems of families.py with N cells and with 10 N, and compare their steps."""

import argparse
import itertools
import multiprocessing
import statistics
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from families import FAMILIES, FixedCount, Problem, stream
from report import Report

import torchlag as tl

MORE_CELLS, MORE_STEPS = 10, 1.5  # so many times the cells may take so many times the steps
SAMPLES = 40  # to a cell
# The families that have no domain.
ON_SAMPLES = {name for name in FAMILIES if name.startswith(("heavy tails", "samples"))}
ON_BOXES = {name for name in FAMILIES if name.startswith("periodic")}  # and no samples


def draw(family: str, number: int, seed: int, cells: int, on: str) -> Problem:
    """A family's problem with about so many cells, on its domain or on samples of that."""
    fixed: Any = FixedCount(stream(family, number, seed), cells)
    problem = FAMILIES[family][0](fixed, number)
    if on == "domains" or family in ON_SAMPLES:
        return problem
    return problem._replace(measure=problem.measure.sample(SAMPLES * len(problem.points)))


def steps(family: str, number: int, seed: int, cells: int, on: str) -> int | str:
    """How many a problem takes, or the message of its failure."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tl.ConvergenceWarning)  # in the making of the problem
            problem = draw(family, number, seed, cells, on)
            warnings.simplefilter("error", tl.ConvergenceWarning)
            return int(problem.solve(problem.points, problem.start()).iterations)
    except (tl.ConvergenceError, tl.ConvergenceWarning) as failure:
        return f"{family} {number}, {cells} cells on {on}: {failure}"


def _rows(options: argparse.Namespace) -> Iterator[tuple[str, str]]:
    for on in [options.on] if options.on else ["domains", "samples"]:
        left_out = ON_SAMPLES if on == "domains" else ON_BOXES
        yield from ((x, on) for x in options.only if x not in left_out)


def main() -> None:
    """Print a table, and fail if a solve does or if the steps grow too much."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--on", choices=["domains", "samples"], help="both, if left out")
    parser.add_argument("--cells", type=int, default=100, help="N")
    parser.add_argument("--count", type=int, default=12, help="of problems in each family")
    parser.add_argument("--jobs", type=int, default=1, help="processes, of one thread each")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    sizes, report = (options.cells, MORE_CELLS * options.cells), Report()
    medians = [f"Median steps, {cells:,} cells" for cells in sizes]
    report.section("Steps", "Family", "On", *medians, "Ratio", "Most steps", "Failures")
    torch.set_num_threads(1)
    with ExitStack() as stack:
        each: Any = itertools.starmap
        if options.jobs > 1:
            pool = multiprocessing.get_context("spawn").Pool(
                options.jobs, torch.set_num_threads, (1,)
            )
            each = stack.enter_context(pool).starmap
        for family, on in _rows(options):
            found = [
                list(each(steps, [(family, k, options.seed, n, on) for k in range(options.count)]))
                for n in sizes
            ]
            failures = [x for own in found for x in own if isinstance(x, str)]
            few, many = ([x for x in own if isinstance(x, int)] or [np.nan] for own in found)
            low, high = statistics.median(few), statistics.median(many)
            figures = low, high, round(high / low, 2), max(few + many), len(failures)
            report.row(family, on, *(f"{figure:g}" for figure in figures))
            report.faults += failures
            if high > MORE_STEPS * low:
                report.faults.append(f"{family} on {on}: {high / low:.2f} times the steps")
    report.finish()


if __name__ == "__main__":
    main()
