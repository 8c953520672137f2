"""Time the differentiable geometry against the layer, and the pixel loss against its dense form."""

import argparse
import statistics
import sys
import time
from collections.abc import Callable

import torch
from report import Report
from torch.nn.functional import cross_entropy

import torchlag as tl

MOST_OF_LAYER, LEAST_GAIN, AGREEMENT = 1 / 3, 10, 1e-4


def in_turns(rounds: int, *tasks: Callable[[], object]) -> list[float]:
    """The median milliseconds of each, after a round that is not counted."""
    times = [[] for _ in tasks]
    for _ in range(rounds + 1):
        for task, own in zip(tasks, times, strict=True):
            started = time.perf_counter()
            task()
            own.append(1e3 * (time.perf_counter() - started))
    return [statistics.median(own[1:]) for own in times]


def measures(rounds: int):
    seeds, box = torch.rand(64, 64, 2, dtype=torch.float64, requires_grad=True), tl.Box([0, 0], [1, 1])
    weights = (torch.rand(64, 64, dtype=torch.float64) / 640).requires_grad_()
    layer = tl.ConvexOrderProjection(box)

    def draw(start=None):
        tess = tl.diagram(seeds, weights, box, start=start)
        found = tess.volumes, tess.centroids, tess.covariances, tess.surface_areas
        sum(x.square().sum() for x in (*found, tess.neighbours.areas)).backward()
        return tess
    s=draw()
    print(in_turns(rounds, draw, lambda: draw(s), lambda: layer(seeds).square().sum().backward()))


def pixels(rounds):
    box = tl.Box([0] * 3, [1] * 3)
    line = (torch.arange(48) + 0.5).double() / 48
    points = torch.cartesian_prod(line, line, line).flip(1)
    for dtype in (torch.float32, torch.float64):
        seeds = torch.rand(200, 3, dtype=dtype, requires_grad=True)
        labels = tl.diagram(seeds + 0.01 * torch.randn_like(seeds), None, box).rasterize(48)
        tess = tl.diagram(seeds, None, box)
        for share in (0.01, 0.1, 1):
            T = share * 200 ** (-2 / 3)
            def own(): return torch.autograd.grad(tess.pixel_loss(labels, T), seeds, retain_graph=True)[0]
            def dense(): return torch.autograd.grad(cross_entropy(tess.logits(points, T), labels.flatten().long()), seeds, retain_graph=True)[0]
            print(dtype, share, in_turns(3, own, dense), (own()-dense()).norm()/dense().norm())
measures(15); pixels(3)
