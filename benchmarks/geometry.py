"""Time the differentiable geometry against the layer, and the pixel loss against its dense form."""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from report import Report, duration
from timing import medians
from torch.nn.functional import cross_entropy

import torchlag as tl

MOST_OF_LAYER, LEAST_GAIN, AGREEMENT = 1 / 3, 10, 1e-4


def measures(report: Report, rounds: int) -> None:
    """64 × 64 uniform points, as seeds and as the layer's input."""
    seeds = torch.rand(64, 64, 2, dtype=torch.float64, requires_grad=True)
    weights = (torch.rand(64, 64, dtype=torch.float64) / 640).requires_grad_()
    layer = tl.ConvexOrderProjection(box := tl.Box([0, 0], [1, 1]))
    earlier = tl.diagram(seeds + 0.002 * torch.randn_like(seeds), weights, box)

    def draw(start: tl.Tessellation | None) -> None:
        tess = tl.diagram(seeds, weights, box, start=start)
        found = tess.volumes, tess.centroids, tess.covariances, tess.surface_areas
        sum(x.square().sum() for x in (*found, tess.neighbours.areas)).backward()

    tasks = {
        "The layer": lambda: layer(seeds).square().sum().backward(),
        "`diagram` with all its measures": lambda: draw(None),
        "The same from a `start`": lambda: draw(earlier),
    }
    times = medians([*tasks.values()], rounds)
    report.section("Forward and backward on 64 × 64 cells", "Call", "Time", "Over the layer's")
    for name, seconds in zip(tasks, times, strict=True):
        report.row(name, duration(seconds), f"{seconds / times[0]:.2f}")
    report.require(times[1] <= MOST_OF_LAYER * times[0], "the measures")


def losses(tess: Any, side: int, temperature: float) -> list[Callable[[], torch.Tensor]]:
    """The pixel loss and its dense form, each with its gradient in the seeds."""
    line = (torch.arange(side, dtype=torch.float64) + 0.5) / side
    points, labels = torch.cartesian_prod(line, line, line).flip(1), tess.rasterize(side).roll(1, 0)

    def with_gradient(loss: torch.Tensor) -> torch.Tensor:
        (gradient,) = torch.autograd.grad(loss, tess.seeds, retain_graph=True)
        return torch.cat([loss.detach()[None], gradient.flatten()])

    rows = labels.flatten().long()
    return [
        lambda: with_gradient(tess.pixel_loss(labels, temperature)),
        lambda: with_gradient(cross_entropy(tess.logits(points, temperature), rows)),
    ]


def cells(count: int, is_curved: bool) -> Any:
    """Random cells in float32, with seeds that take a gradient."""
    box = tl.Box([0] * 3, [1] * 3)
    tess = tl.diagram(torch.rand(count, 3, requires_grad=True), None, box)
    if not is_curved:
        return tess
    tess = tess.detach()
    tess = tl.fit_anisotropic(
        tess.centroids, tess.volumes, tess.covariances, box, samples=200 * count
    )
    return dataclasses.replace(tess, seeds=tess.seeds.clone().requires_grad_())


def pixels(report: Report, rounds: int) -> None:
    """200 cells on 48³ voxels, and eight times both."""
    columns = "Cells", "Temperature / h²", "Time", "Dense", "Ratio", "Difference", "8 times both"
    report.section("`pixel_loss` and its backward, 200 cells on 48³ voxels", *columns)
    for name in ("Laguerre", "Anisotropic"):
        small, large = (cells(count, name == "Anisotropic") for count in (200, 1600))
        for share in (0.01, 0.1, 1):
            own, dense = losses(small, 48, share * 200 ** (-2 / 3))
            times = medians([own, dense, losses(large, 96, share * 1600 ** (-2 / 3))[0]], rounds)
            misses = own() - (wanted := dense())
            error = max(abs(misses[0] / wanted[0]), misses[1:].norm() / wanted[1:].norm())
            figures = f"{times[1] / times[0]:.0f}", f"{error:.0e}", duration(times[2])
            report.row(name, f"{share:g}", *map(duration, times[:2]), *figures)
            is_met = times[1] >= LEAST_GAIN * times[0] and error <= AGREEMENT
            report.require(is_met, f"the pixel loss of {name} cells at {share:g}")


def main() -> None:
    """Print the tables, and fail if a ratio is missed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5)
    turns, report = parser.parse_args().turns, Report()
    torch.manual_seed(0)
    measures(report, 6 * turns)
    pixels(report, turns)
    report.finish()


if __name__ == "__main__":
    main()
