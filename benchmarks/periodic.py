"""Time periodic solves against those between walls, and against periodic Newton over geogram."""

import argparse
import functools

import geogram_driver
import numpy as np
from report import Report, duration
from timing import medians

import torchlag as tl

MOST_COST, LEAST_GAIN, AGREEMENT = 1.3, 1.5, 1e-6
DRAWS = 3  # since a fit's steps vary from one to the next


def draw(count: int, d: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Uniform points, and log-normal volumes that sum to 1."""
    random = np.random.default_rng(seed)
    points, volumes = random.random((count, d)), random.lognormal(0, 0.5, count)
    return points, volumes / volumes.sum()


def solve_all(call: str, rows: list[tuple[np.ndarray, np.ndarray]], box: tl.Box) -> float:
    """The mean steps."""
    return np.mean([int(getattr(tl, call)(*own, box).iterations) for own in rows])


def against_walls(report: Report, rounds: int, count: int = 10_000) -> None:
    """A fit's centroids are those of the transport in its own box, off by 5% of a cell size."""
    columns = "Call", "Periodic", "Steps", "Between walls", "Steps", "Ratio"
    report.section(f"{count:,} cells, as the mean of {DRAWS} draws", *columns)
    for call, d in (("transport", 2), ("transport", 3), ("fit", 2), ("fit", 3)):
        tasks = []
        for periodic in (True, False):
            box, rows = (
                tl.Box([0] * d, [1] * d, periodic),
                [draw(count, d, k) for k in range(DRAWS)],
            )
            for k, (points, volumes) in enumerate(rows if call == "fit" else ()):
                noise = np.random.default_rng(k).normal(0, 0.05 * count ** (-1 / d), points.shape)
                rows[k] = tl.transport(points, volumes, box).centroids.numpy() + noise, volumes
            tasks.append(functools.partial(solve_all, call, rows, box))
        times = medians(tasks, rounds)
        figures = [
            (duration(t / DRAWS), f"{task():.1f}") for t, task in zip(times, tasks, strict=True)
        ]
        report.row(f"`{call}` in {d}D", *figures[0], *figures[1], f"{times[0] / times[1]:.2f}")
        report.require(times[0] <= MOST_COST * times[1], f"{call} in {d}D")


def against_geogram(report: Report, rounds: int, count: int = 100_000) -> None:
    """Both stop at a relative error of 1e-6 in each volume."""
    (points, volumes), box, found = draw(count, 3), tl.Box([0] * 3, [1] * 3, True), {}

    def ours() -> None:
        tess = tl.transport(points, volumes, box)
        found["torchlag"] = tess.centroids.numpy(), int(tess.iterations)

    def theirs() -> None:
        found["geogram"] = geogram_driver.call("periodic_transport", points, volumes, 1e-6)

    times = medians([ours, theirs], rounds)
    error = np.abs(found["torchlag"][0] - found["geogram"][0]).max()
    columns = "Solver", "Time", "Steps", "Over ours", "Centroids differ by"
    report.section(f"Periodic transport of {count:,} cells in 3D", *columns)
    for (name, (_, steps)), own in zip(found.items(), times, strict=True):
        report.row(name, duration(own), str(steps), f"{own / times[0]:.2f}", f"{error:.0e}")
    report.require(times[1] >= LEAST_GAIN * times[0] and error <= AGREEMENT, "geogram")


def main() -> None:
    """Print the tables, and fail if a ratio is missed."""
    parser, suites = argparse.ArgumentParser(description=__doc__), {}
    suites["walls"], suites["geogram"] = against_walls, against_geogram
    parser.add_argument("--only", nargs="+", choices=suites, default=list(suites))
    parser.add_argument("--turns", type=int, default=3)
    options, report = parser.parse_args(), Report()
    for name in options.only:
        suites[name](report, options.turns)
    report.finish()


if __name__ == "__main__":
    main()
