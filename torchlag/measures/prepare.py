"""From a measure's tensors to its integrator.

Operators can carry only tensors, so the sorted tiles or convex pieces are looked up by the tensors'
content. Unlike state on the module, that stays right after an optimiser step, a copy or a load.
"""

import functools
import math
from collections import deque

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_masses, as_points
from ..integrators.exact import ExactIntegrator
from ..integrators.soft import Backend, SoftIntegrator
from ..kernels.runtime.jit import Array
from ..kernels.softmax import keops
from ..kernels.softmax.on_numba import NumbaSoftmax
from ..kernels.softmax.tiles import Tiles
from .shapes import Shape, hull_shape, mesh_shape, polygon_shape

_recent: deque[tuple[str, list[Array], ExactIntegrator | SoftIntegrator]] = deque(maxlen=4)


def shape_of(kind: str, vertices: Array, second: Array, third: Array) -> Shape:
    """The simplices of any domain but a box."""
    if kind == "mesh":
        return mesh_shape(vertices, second, third)
    return polygon_shape(vertices, second) if kind == "polygon" else hull_shape(vertices)


def _soft(points: Array, weights: Array) -> SoftIntegrator:
    as_points(points, "the samples' points")  # training may have spoilt them since they were made
    as_masses(weights, "the samples' weights", len(points), "point")
    weights = weights / weights.sum()
    tiles = coarse = Tiles(points, weights)
    while coarse.samples > 20_000:
        coarse = coarse.coarser
    quantiles = []
    for axis in coarse.z[:-1]:
        order = np.argsort(axis)
        below = np.cumsum(coarse.weights[order]) - coarse.weights[order] / 2
        quantiles.append(np.interp(np.linspace(0, 1, 65), below, axis[order]))
    barycentre = tiles.weighted[:-1].sum(1)
    offsets = tiles.z[:-1] - barycentre[:, None]
    spread = math.sqrt(np.einsum("s,as,as->", tiles.weights, offsets, offsets))
    return SoftIntegrator(tiles, barycentre, spread or 1.0, np.array(quantiles), NumbaSoftmax, 15.0)


def _build(kind: str, arrays: list[Array]) -> ExactIntegrator | SoftIntegrator:
    first, second, third, frame = arrays
    if kind == "box":
        return ExactIntegrator.of_box((np.stack([first, second]) - frame[:-1]) / frame[-1])
    if kind == "samples":
        if not np.isfinite(frame).all():  # the fault is in the samples, so let it be named there
            return _soft(first, second)
        return _soft((first - frame[:-1]) / frame[-1], second)
    shape = shape_of(kind, (first - frame[:-1]) / frame[-1], second, third)
    return ExactIntegrator(shape.pieces(), *shape.statistics()[1:])


def integrator(kind: str, *tensors: Tensor) -> ExactIntegrator | SoftIntegrator:
    """The integrator of a measure's three tensors, in the frame that a fourth gives."""
    arrays = [tensor.detach().cpu().numpy() for tensor in tensors]
    for known_kind, known, found in tuple(_recent):
        if known_kind == kind and all(map(np.array_equal, known[::-1], arrays[::-1])):
            return found
    built = _build(kind, arrays)
    _recent.appendleft((kind, [array.copy() for array in arrays], built))
    return built


def uses_keops(backend: str, device: torch.device) -> bool:
    """On a CPU the numba kernels are the faster, so ``"auto"`` means KeOps only on a GPU."""
    if backend == "auto":
        return device.type == "cuda" and keops.missing(device) is None
    if backend == "keops" and (lack := keops.missing(device)):
        raise RuntimeError(f'backend="keops" needs {lack}. backend="numba" runs without it')
    return backend == "keops"


def softmax_backend(backend: str, device: torch.device) -> Backend:
    """The reductions for samples on a device."""
    if not uses_keops(backend, device):
        return NumbaSoftmax
    from ..kernels.softmax.on_keops import KeopsSoftmax

    return functools.partial(KeopsSoftmax, device=device)
