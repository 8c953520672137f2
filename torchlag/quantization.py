"""Centroidal Laguerre tessellations with given volumes."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import ParamSpec, TypeVar

import numpy as np
import torch
from torch.utils._pytree import tree_leaves

from .arguments import TensorLike, as_choice, as_count, as_floats, as_number, widen
from .calls.options import check_measure
from .errors import ConvergenceWarning, unconverged
from .fitting import transport
from .measures.base import Measure, describe, group_of
from .measures.domains import Domain
from .measures.periods import in_box
from .tessellation.result import Tessellation

_STRIDE = 1.9  # of the way to the centroids. Any stride below 2 lowers the energy
_MOMENTUM = 0.6  # of the last move, unless that raises the energy
_ROUGH = 0.2  # times the furthest seed's miss: the volumes' error, which the energy feels squared

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _first_seeds(measure: Measure, count: int, seed: int) -> torch.Tensor:
    if isinstance(measure, Domain):
        return measure.sample(max(count, 2), "random", seed).points[:count]
    points, weights = (tensor.detach() for tensor in describe(measure).tensors)
    random, shares = np.random.default_rng(seed), (weights / weights.sum()).cpu().numpy()
    chosen = points[torch.from_numpy(random.choice(len(points), count, p=shares))]
    spacing = measure.width * len(points) ** (-1 / measure.dimension)
    return chosen + spacing * chosen.new_tensor(random.random(chosen.shape) - 0.5)


def _without_gradients(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run it so, and warn a caller who may expect some."""

    @functools.wraps(function)
    def run(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
        tensors = tree_leaves((given, named))
        tensors += [m.barycentre for m in tensors if isinstance(m, Measure) and not group_of(m)]
        if torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in tensors):
            warnings.warn(
                "quantize has no gradient, but an input requires one. Detach it, or go on with "
                "transport(tess.seeds, volumes, measure), which has",
                stacklevel=2,
            )
        with torch.no_grad():
            return function(*given, **named)

    return run


@_without_gradients
def quantize(
    volumes: TensorLike,
    measure: Measure,
    *,
    start: TensorLike | Tessellation | None = None,
    seed: int = 0,
    tol: float = 1e-2,
    max_iter: int = 2000,
    on_failure: str = "raise",
    progress: bool | None = None,
    callback: Callable[[Tessellation, float], object] | None = None,
    eps: float | str = "auto",
    backend: str = "auto",
) -> Tessellation:
    """A tessellation with the volumes (N,) whose seeds are at its centroids.

    This is Lloyd's algorithm with momentum and a transport solve in each step, from random seeds or
    from ``start`` (N, d). It never raises the energy, the mean squared distance from a point of the
    measure to its cell's generator, and stops when every seed is within ``tol`` of a cell size of
    its centroid. ``callback(tess, energy)`` sees each step, whose volumes may be 2% off until the
    last. ``progress`` shows a bar, by default only on a terminal. The result has no gradient.
    On a periodic box its seeds are in the box.

    >>> import torchlag as tl
    >>> tess = tl.quantize([1, 1], tl.Box([0], [4]))
    >>> sorted(tess.centroids.round(decimals=6).tolist())
    [[1.0], [3.0]]
    """
    from tqdm.auto import tqdm

    sizes, d = as_floats(volumes, "volumes"), check_measure(measure).dimension
    if sizes.ndim != 1 or len(sizes) == 0:
        raise ValueError(f"volumes must have the shape (N,), but has {tuple(sizes.shape)}")
    if measure.width.ndim:
        raise ValueError(
            f"measure must be a single one, but is a batch {tuple(measure.width.shape)}"
        )
    if start is None and group_of(measure):
        raise ValueError("start must be given, the same on all the ranks that share the samples")
    tol, max_iter = as_number(tol, "tol", 0), as_count(max_iter, "max_iter")
    as_choice(on_failure, "on_failure", ("raise", "warn"))
    if start is None:
        start = _first_seeds(measure, len(sizes), as_count(seed, "seed", 0))
    seeds = widen(start.seeds if isinstance(start, Tessellation) else as_floats(start, "start"))
    if seeds.shape != (len(sizes), d) or not seeds.isfinite().all():
        raise ValueError(f"start must be finite and have the shape {(len(sizes), d)}")
    cell_size = float(measure.width) * len(sizes) ** (-1 / d)

    def relax(
        seeds: torch.Tensor, near: Tessellation | None, distance: float
    ) -> tuple[Tessellation, float]:
        """The seeds' cells, and how far the furthest seed is now from its centroid."""
        seeds = in_box(measure, seeds)
        for accuracy in (max(_ROUGH * min(distance, 0.1), 1e-6), 1e-6):
            near = transport(
                seeds, sizes, measure, eps=eps, backend=backend, tol=accuracy, start=near
            )
            misses = torch.stack([seeds, near.seeds]) - near.centroids
            distance = float(misses.norm(dim=-1).max()) / cell_size
            if distance > tol and step < max_iter:
                break
        assert near is not None
        return near, distance

    step = 1
    (tess, distance), move = relax(seeds, None, 1.0), torch.zeros_like(seeds)
    if int(tess.groups.max()) + 1 < len(sizes):
        raise ValueError("start must have distinct rows, since equal seeds never part")
    energy, hidden = float(tess.cost), None if progress is None else not progress
    with tqdm(desc="quantize", unit=" steps", disable=hidden, leave=False) as bar:
        while True:
            if callback is not None:
                callback(tess, energy)
            bar.set_postfix_str(f"furthest seed {distance:.3f} cells, goal {tol:g}", refresh=False)
            bar.update()
            if distance <= tol or step == max_iter:
                break
            step += 1
            plain = (tess.centroids - tess.generators) * (_STRIDE if step > 2 else 1.0)
            for attempt in (plain + _MOMENTUM * move, plain) if step > 4 else (plain,):
                found, distance = relax(tess.generators + attempt, tess, distance)
                move, lower = attempt, float(found.cost)
                if lower < energy:
                    break
            tess, energy = found, lower
    if distance > tol:
        ending = (
            f"used all its {max_iter} steps, and a seed is {distance:.1e} of a cell size "
            "from its centroid"
        )
        message = f"quantize {ending}. Try a larger max_iter or a looser tol"
        if on_failure == "raise":
            raise unconverged(message, ending)
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return replace(
        tess,
        volumes=tess.volumes.to(sizes.dtype),
        centroids=tess.centroids.to(sizes.dtype),
        iterations=torch.full_like(tess.iterations, step),
        converged=torch.full_like(tess.converged, distance <= tol),
    )
