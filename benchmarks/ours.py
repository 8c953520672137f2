"""torchlag's jobs. All measures are on the unit cube."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import torchlag as tl

Job = Callable[[], tuple[Any, Any]]


def _measure(d: int, samples: np.ndarray | None, periodic: bool = False) -> tl.Measure:
    return tl.Box([0] * d, [1] * d, periodic) if samples is None else tl.Samples(samples)


def project(
    points: np.ndarray,
    volumes: np.ndarray,
    samples: np.ndarray | None = None,
    eps: float | str = "auto",
    passes: str = "forward",
    before: np.ndarray | None = None,
) -> Job:
    """The layer: its ``"forward"`` pass, its ``"backward"`` pass, or ``"both"``.

    The solve starts from that of the points ``before``, if they are given.
    """
    layer = tl.ConvexOrderProjection(_measure(points.shape[-1], samples), volumes, eps=eps)
    leaf = torch.tensor(points, requires_grad=passes != "forward")
    earlier = layer.solve(leaf) if passes == "backward" else None

    start = None if before is None else layer.solve(before)

    def run() -> tuple[Any, Any]:
        result = earlier or layer.solve(leaf, start=start)
        if passes != "forward":
            torch.autograd.grad(result.points.square().sum(), leaf, retain_graph=True)
        return result.points.detach().numpy(), float(result.iterations.double().mean())

    return run


def _cells(call: Callable[[], tl.Tessellation]) -> Job:
    def run() -> tuple[Any, Any]:
        tess = call()
        return tess.centroids.detach().numpy(), int(tess.iterations.max())

    return run


def diagram(points: np.ndarray, weights: np.ndarray) -> Job:
    """The cells' volumes, centroids and facet areas, with no earlier diagram, as a solve has them.

    No public call does only this. The imports are here because turns.py runs other commits too.
    """
    import numba

    from torchlag.ops.cells.clipper import Clipper, cut_cells, no_neighbours
    from torchlag.ops.cells.domain import ExactIntegrator
    from torchlag.ops.cells.runs import Diagram
    from torchlag.ops.cells.trees import spatial_order

    d = points.shape[1]
    box = ExactIntegrator.of_box(np.array([np.zeros(d), np.ones(d)]))
    cut = numba.njit(
        lambda c, cells: cut_cells(c, cells, no_neighbours(c), np.empty(0)), nogil=True
    )

    def run(points: np.ndarray, weights: np.ndarray) -> tuple[Any, Any]:
        order, centroids = spatial_order(points, 4), np.empty_like(points)
        potentials = (np.einsum("ij,ij->i", points, points) - weights) / 2
        affine = np.column_stack([points, potentials]).take(order, 0)
        clipper, cells = Clipper(d=d, block=1), Diagram(d=d, block=1, affine=affine)
        box.prepare(clipper, shared=True)
        cut(clipper, cells)
        centroids[order] = cells.moments[:, :d] / -cells.moments[:, d:]
        return centroids, None

    run(points[:9], weights[:9])  # which compiles ``cut``
    return lambda: run(points, weights)


def transport(
    points: np.ndarray,
    volumes: np.ndarray,
    periodic: bool = False,
    samples: np.ndarray | None = None,
    eps: float | str = "auto",
) -> Job:
    """Transport to a volume error of 1e-6."""
    measure = _measure(points.shape[-1], samples, periodic)
    return _cells(lambda: tl.transport(points, volumes, measure, eps=eps))


def fit(
    points: np.ndarray,
    volumes: np.ndarray,
    samples: np.ndarray | None = None,
    passes: str = "forward",
    eps: float | str = "auto",
) -> Job:
    """The default fit. Each run reorders the samples, so that it pays for sorting them."""
    shifts, leaf = itertools.count(), torch.tensor(points, requires_grad=passes == "both")
    domain = _measure(points.shape[-1], None)

    def call() -> tl.Tessellation:
        measure = domain if samples is None else tl.Samples(np.roll(samples, next(shifts), 0))
        tess = tl.fit(leaf, volumes, measure, eps=eps)
        if passes == "both":
            torch.autograd.grad(tess.centroids.square().sum(), leaf)
        return tess

    return _cells(call)


def labels(points: np.ndarray, volumes: np.ndarray, samples: np.ndarray) -> Job:
    """The cell of each sample, with nothing known about the samples beforehand."""
    tess = tl.transport(points, volumes, _measure(points.shape[1], None))
    tensor = torch.tensor(samples)
    return lambda: (tess.labels(tensor).numpy(), None)


def rasterize(points: np.ndarray, volumes: np.ndarray, side: int) -> Job:
    """An image of the cells."""
    tess = tl.transport(points, volumes, _measure(points.shape[1], None))
    return lambda: (tess.rasterize(side).shape, None)


def fit_anisotropic(points: np.ndarray, volumes: np.ndarray) -> Job:
    """Curved cells, from the moments of the points' flat ones."""
    box = _measure(points.shape[1], None)
    flat = tl.transport(points, volumes, box)
    return _cells(lambda: tl.fit_anisotropic(flat.centroids, flat.volumes, flat.covariances, box))


def geometry(points: np.ndarray) -> Job:
    """The Voronoi cells' measures, forward and backward."""
    seeds, box = torch.tensor(points, requires_grad=True), _measure(points.shape[-1], None)

    def run() -> tuple[Any, Any]:
        tess = tl.diagram(seeds, None, box)
        loss = tess.covariances.square().sum() + tess.surface_areas.square().sum()
        return torch.autograd.grad(loss, seeds)[0].numpy(), None

    return run


def pixel_loss(points: np.ndarray, side: int, temperature: float) -> Job:
    """That of the Voronoi cells against their own image, forward and backward."""
    seeds = torch.tensor(points, dtype=torch.float32, requires_grad=True)
    tess = tl.diagram(seeds, None, _measure(points.shape[1], None))
    image = tess.rasterize(side)

    def run() -> tuple[Any, Any]:
        loss = tess.pixel_loss(image, temperature)
        return torch.autograd.grad(loss, seeds, retain_graph=True)[0].numpy(), None

    return run


def quantize(points: np.ndarray, volumes: np.ndarray) -> Job:
    """A centroidal tessellation."""
    return _cells(lambda: tl.quantize(volumes, _measure(points.shape[1], None), start=points))
