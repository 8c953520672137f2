"""Time transport from a distribution against its peers, and some calls against their size."""

import argparse
import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from report import Report, duration
from timing import in_turns, turn_of
from torch import Tensor

import torchlag as tl

VARIANCE = 1e-3  # of the cells' relative masses on fresh noise
MOST_OVER_MESH, MOST_GROWTH = 2, 15
ADAGRAD_BATCH, RATES = 1024, (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
SQUARE = tl.Box([0, 0], [1, 1])
Work = Callable[[], object]


def gaussian(d: int) -> torch.distributions.Distribution:
    """The standard one."""
    return torch.distributions.Normal(torch.zeros(d), 1.0)


def moons(count: int) -> Tensor:
    """Two half circles, with some noise."""
    angles, lower = torch.pi * torch.rand(count), torch.arange(count) % 2
    arcs = torch.stack([angles.cos() + lower, (1 - 2 * lower) * angles.sin() + lower / 2], 1)
    return arcs - arcs.mean(0) + 0.05 * torch.randn(count, 2)


def classes(count: int, d: int) -> Tensor:
    """Ten clusters with a decaying spectrum, as the principal components of images have."""
    points = torch.randn(10, d)[torch.arange(count) % 10] + torch.randn(count, d)
    points *= torch.arange(1, d + 1) ** -0.6
    return points / points.std()


def clusters(count: int) -> Tensor:
    """Five, in the unit square."""
    centres = 0.15 + 0.7 * torch.rand(5, 2, generator=torch.Generator().manual_seed(0))
    return (centres[torch.arange(count) % 5] + 0.03 * torch.randn(count, 2)).double()


def gaussian_mesh(squares: int = 64, reach: float = 4.5) -> tl.Mesh:
    """Triangles with the Gaussian's density at their centroids."""
    line = np.linspace(-reach, reach, squares + 1)
    vertices = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    first = np.arange(len(vertices)).reshape(squares + 1, -1)[:-1, :-1].reshape(-1, 1, 1)
    halves = first + np.array([[0, 1, squares + 1], [1, squares + 1, squares + 2]])
    simplices = halves.reshape(-1, 3)
    return tl.Mesh(vertices, simplices, np.exp(-np.square(vertices[simplices].mean(1)).sum(1) / 2))


def imbalance(points: Tensor, potentials: Tensor, each: int = 1000) -> tuple[float, int]:
    """The variance of the relative masses on so many new draws each, and the empty cells."""
    (n, d), random = points.shape, torch.Generator().manual_seed(1)
    counts, offsets = torch.zeros(n), -potentials.float()
    for _ in range(each):
        scores = torch.addmm(offsets, torch.randn(n, d, generator=random), points.T)
        counts += scores.max(1).indices.bincount(minlength=n)
    return float((counts / each - 1).square().mean()) - 1 / each, int((counts == 0).sum())


def adagrad(points: Tensor, rate: float, is_voronoi: bool, draws: int) -> Tensor:
    """Adagrad on the dual. It gives the mean of all but the first tenth of its iterates."""
    (n, d), steps = points.shape, draws // ADAGRAD_BATCH
    potentials, squares, total = (
        is_voronoi * points.square().sum(1) / 2,
        torch.full((n,), 1e-12),
        torch.zeros(n),
    )
    for step in range(steps):
        scores = torch.addmm(-potentials, torch.randn(ADAGRAD_BATCH, d), points.T)
        errors = scores.max(1).indices.bincount(minlength=n) / ADAGRAD_BATCH - 1 / n
        potentials += rate * errors / squares.addcmul_(errors, errors).sqrt()
        if step >= steps // 10:
            total += potentials
    return total / (steps - steps // 10)


def _medians(works: list[Work], rounds: int) -> list[float]:
    return np.median(in_turns([*map(turn_of, works)], rounds), 0).tolist()


def against_adagrad(report: Report, rounds: int) -> None:
    """Its rate and start are the best on 300 draws a cell. Those then grow until it is done."""
    columns = "Solver", "Draws a cell", "Variance", "Empty cells", "Time"
    report.section("2,000 points from a Gaussian", "Points", *columns)
    for name, points in (("Ten classes in 32D", classes(2000, 32)), ("Two moons", moons(2000))):
        n, ours = len(points), partial(tl.transport, points, None, gaussian(points.shape[1]))
        rate, is_voronoi = min(
            itertools.product(RATES, (False, True)),
            key=lambda setting: imbalance(points, adagrad(points, *setting, 300 * n), 100)[0],
        )
        for each in range(1200, 2001, 200):
            theirs = partial(adagrad, points, rate, is_voronoi, each * n)
            if (their_errors := imbalance(points, theirs()))[0] <= VARIANCE:
                break
        errors, (time, their_time) = (
            imbalance(points, ours().potentials),
            _medians([ours, theirs], rounds),
        )
        report.row(name, "torchlag", "", f"{errors[0]:.5f}", str(errors[1]), duration(time))
        figures = f"{their_errors[0]:.5f}", str(their_errors[1]), duration(their_time)
        report.row("", f"Adagrad, rate {rate:g}", f"{each:,}", *figures)
        report.require(errors[0] <= VARIANCE and errors[1] == 0, f"{name}: not balanced")
        report.require(time <= their_time, f"{name}: later than Adagrad")


def against_mesh(report: Report, rounds: int) -> None:
    """The mesh has 8,192 triangles."""
    points = moons(20_000)
    measures = {
        "Mesh": gaussian_mesh(),
        "Samples, 20 a cell": tl.Samples(torch.randn(20 * len(points), 2)),
        "Distribution": gaussian(2),
    }
    times = _medians([partial(tl.transport, points, None, x) for x in measures.values()], rounds)
    report.section("20,000 points on two moons", "The Gaussian as", "Time", "Over the mesh's")
    for name, time in zip(measures, times, strict=True):
        report.row(name, duration(time), f"{time / times[0]:.2f}")
        report.require(time <= MOST_OVER_MESH * times[0], f"{name}: over twice the mesh's time")


def _growing(n: int) -> Iterator[tuple[str, int, Work]]:
    """Each case's name, its cells and its call, at a size. Samples grow with the cells."""
    noise, plane = tl.Samples(torch.randn(40 * n, 2)), SQUARE.sample(40 * n)
    yield "Moons from Gaussian samples", 2 * n, partial(tl.transport, moons(2 * n), None, noise)
    yield (
        "Gaussian from Gaussian samples",
        2 * n,
        partial(tl.transport, torch.randn(2 * n, 2), None, noise),
    )
    yield "Moons from a Distribution", 2 * n, partial(tl.transport, moons(2 * n), None, gaussian(2))
    yield "Clusters on samples, transport", n, partial(tl.transport, clusters(n), None, plane)
    few, layer = n // 10, tl.ConvexOrderProjection(SQUARE.sample(4 * n))
    yield "Clusters on samples, the layer", few, partial(layer, 3 * clusters(few) - 1)
    yield "Clusters on samples, a fit", few, partial(tl.fit, clusters(few), None, layer.measure)
    cells = tl.diagram(torch.rand(n, 2).double(), None, SQUARE)
    for name, factor in (("inside C", 0.9), ("on its boundary", 1.0), ("outside", 1.1)):
        points = 0.5 + factor * (cells.centroids - 0.5)
        yield (
            f"in_convex_order, {name}",
            n,
            partial(tl.in_convex_order, points, cells.volumes, SQUARE),
        )
    yield "reconstruct", n, partial(tl.reconstruct, cells.centroids, cells.volumes, SQUARE)


def growth(report: Report, rounds: int, size: int) -> None:
    """With the default options."""
    report.section("Ten times the size", "Call", "Cells", "Time", "With ten times as many", "Ratio")
    for (name, cells, small), (_, _, large) in zip(
        _growing(size), _growing(10 * size), strict=True
    ):
        small()
        low, high = _medians([small, large], rounds)
        report.row(name, f"{cells:,}", duration(low), duration(high), f"{high / low:.1f}")
        report.require(high <= MOST_GROWTH * low, f"{name}: {high / low:.0f} times as long")


def main() -> None:
    """Print the tables, and fail if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["adagrad", "mesh", "growth"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--size", type=int, default=1000, help="of the smaller problems")
    options, report = parser.parse_args(), Report()
    tl.transport(moons(700), None, gaussian(2))  # which loads the kernels
    parts = {"adagrad": against_adagrad, "mesh": against_mesh}
    for name, part in (parts | {"growth": partial(growth, size=options.size)}).items():
        if options.only in (None, name):
            torch.manual_seed(0)
            part(report, options.rounds)
    report.finish()


if __name__ == "__main__":
    main()
