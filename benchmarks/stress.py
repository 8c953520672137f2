"""Solve the seeded problems of families.py, and set the failures and steps against a record.

It uses only the public API, so each family runs on any commit that has its measures.
"""

import argparse
import json
import multiprocessing
import time
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from families import FAMILIES, Problem, stream
from report import Report

import torchlag as tl

RELEASE = Path(__file__).with_name("stress-6c8e899.json")
TOL = 1e-6  # the default in float64
# What to try on a failure whose message names it.
ADVICE = ("max_iter", 5000), ("separation", 1e-2), ("tol", 1e-4), ("tol", 1e-2)
MORE_STEPS = 1.15  # what a family's median may be, over the record's


class Trial(NamedTuple):
    """How one problem went."""

    steps: int
    seconds: float
    fault: str = ""  # an error's message, or what is wrong with an answer


def _error(problem: Problem, result: Any, tol: float = TOL, **options: Any) -> float:
    """An answer's error over ``tol``: in its volumes, or against a far tighter projection."""
    shares, measure = problem.volumes / problem.volumes.sum(), problem.measure
    if problem.task != "project":
        found = (result.volumes / measure.total).detach().numpy()
        return np.abs(found / shares - 1).max() / tol
    exact = problem.solve(problem.points, tol=tol / 100, **options).points
    squares = (result.points.detach() - exact).square().sum(1).numpy()
    cell_size = float(measure.width) * len(shares) ** (-1 / measure.dimension)
    return np.sqrt(shares @ squares) / cell_size / tol


def _attempt(problem: Problem, random: np.random.Generator, **options: Any) -> Trial:
    start = problem.start(**options)
    leaf, began = torch.tensor(problem.points, requires_grad=True), time.perf_counter()
    result = problem.solve(leaf, start, **options)
    moved = result.points if problem.task == "project" else result.centroids
    (gradient,) = torch.autograd.grad(moved, leaf, torch.tensor(random.normal(size=leaf.shape)))
    trial = Trial(int(result.iterations), time.perf_counter() - began)
    if not gradient.isfinite().all():
        return trial._replace(fault="the gradient is not finite")
    if not (error := _error(problem, result, **options)) <= 2:  # a solve only estimates its error
        return trial._replace(fault=f"the answer is off by {error:.1f} times tol")
    return trial


def _cure(problem: Problem, random: np.random.Generator, message: str) -> str:
    """The first piece of a message's advice that works."""
    for name, value in ADVICE:
        if name in message.lower().rpartition("try ")[2] and (
            name != "separation" or problem.task == "fit"
        ):
            with suppress(tl.ConvergenceError, tl.ConvergenceWarning):
                if not _attempt(problem, random, **{name: value}).fault:
                    return f"cured by {name}={value:g}"
    return "NOT CURED"


def run(family: str, number: int, seed: int = 0) -> Trial:
    """Draw a problem, solve it, differentiate it and check the answer."""
    random = stream(family, number, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tl.ConvergenceWarning)  # in the making of the problem
        try:
            problem = FAMILIES[family][0](random, number)
        except tl.ConvergenceError as failure:
            return Trial(0, 0.0, f"in making the problem, {failure}")
        warnings.simplefilter("error", tl.ConvergenceWarning)
        try:
            return _attempt(problem, random)
        except (tl.ConvergenceError, tl.ConvergenceWarning) as failure:
            return Trial(0, 0.0, f"{failure} [{_cure(problem, random, str(failure))}]")


def summary(trials: Iterable[Trial]) -> dict[str, float]:
    """A family's figures. The steps and times are those of its solves that did not fail."""
    steps, seconds, faults = map(np.array, zip(*trials, strict=True))
    good = faults == ""
    counts = {"problems": len(good), "failures": int((~good).sum())}
    if not good.any():
        return counts | dict.fromkeys(("median steps", "mean steps", "most steps", "median ms"), 0)
    return counts | {
        "median steps": float(np.median(steps[good])),
        "mean steps": round(float(steps[good].mean()), 1),
        "most steps": int(steps[good].max()),
        "median ms": round(1e3 * float(np.median(seconds[good])), 2),
    }


def setbacks(found: dict[str, Any], record: dict[str, Any]) -> list[str]:
    """The ways in which some families' figures are worse than a record's."""
    lines = [
        f"{name}: the median takes {own['median steps']} steps"
        for name, own in found.items()
        if name in record and own["median steps"] > MORE_STEPS * record[name]["median steps"]
    ]
    lines += [
        f"{name}: {own['failures']} failures, in a family that the record lacks"
        for name, own in found.items()
        if name not in record and own["failures"]
    ]
    now, then = (
        sum(x[name]["failures"] for name in found.keys() & record) for x in (found, record)
    )
    return lines + [f"{now} failures, where the record has {then}"] * (now > then)


def main() -> None:
    """Print a table with the record's figures in brackets, and fail on a setback."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--share", type=float, default=1, help="of each family's usual number")
    parser.add_argument("--seed", type=int, default=0, help="the record is of seed 0")
    parser.add_argument("--against", type=Path, default=RELEASE, help="the record")
    parser.add_argument("--record", type=Path, help="where to write this run's figures")
    options, report = parser.parse_args(), Report()
    record, found, faults = json.loads(options.against.read_text()), {}, []
    with multiprocessing.get_context("spawn").Pool(None, torch.set_num_threads, (1,)) as pool:
        for name in options.only:
            count = max(round(options.share * FAMILIES[name][1]), 1)
            trials = pool.starmap(run, [(name, number, options.seed) for number in range(count)])
            faults += [f"- {name} {k}: {t.fault}" for k, t in enumerate(trials) if t.fault]
            found[name], then = summary(trials), record.get(name, {})
            if len(found) == 1:
                report.section("The stress suite", "family", *found[name])
            cells = (f"{value:g} ({then.get(key, 0):g})" for key, value in found[name].items())
            report.row(name, *cells)
    report.say("\n".join(["", *faults]))
    if options.record:
        options.record.write_text(json.dumps(found, indent=1) + "\n")
    if options.share == 1:
        report.faults += setbacks(found, record)
    report.finish()


if __name__ == "__main__":
    main()
