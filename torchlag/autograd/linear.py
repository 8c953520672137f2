"""The bodies of the operators that differentiate a solve, in reverse and in forward mode."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import ConvergenceError
from ..measures.samples import check_values
from ..ops.runtime.jit import Array
from ..solvers import constants as K
from ..solvers import dispatch
from ..solvers.interface import LinearizationPoint, Status, Wanted
from .batch import Batch, batch_of


def _sum_is_finite(values: Sequence[Any]) -> bool:
    """A quick test of tensors and arrays for NaN or infinity, which takes one read of a device."""
    sums = []
    for value in values:
        if isinstance(value, Tensor) and value.numel():
            sums.append(value.sum())
        elif isinstance(value, np.ndarray) and value.size and not np.isfinite(value).all():
            return False
    return not sums or math.isfinite(sum(sums[1:], sums[0]))


def _spoilt(tensors: Sequence[Tensor], axes: int) -> Tensor:
    """The items with NaN or infinity."""
    flat = [x.reshape(*x.shape[:axes], math.prod(x.shape[axes:])) for x in tensors]
    return torch.stack([~x.isfinite().all(-1) for x in flat]).any(0)


def _filled(tensor: Tensor, where: Tensor, value: float) -> Tensor:
    """``where`` has the leading dimensions."""
    return tensor.masked_fill(where.reshape(where.shape + (1,) * (tensor.ndim - where.ndim)), value)


def _at(batch: Batch, point: Sequence[Tensor]) -> LinearizationPoint[Any]:
    if batch.settings.solver == "newton":
        return LinearizationPoint(*map(batch.rows, point))
    problems = batch.problems  # the paper's solvers stop too early to show the ties
    tolerance = min(problems.tolerance, K.TIE_TOL)
    finished = dispatch.solve_newton(
        replace(problems, tolerance=tolerance, max_steps=K.NEWTON_STEPS)
    )
    if (finished.statuses != Status.CONVERGED.value).any():
        raise ConvergenceError("Newton's method could not finish the solve for its derivative")
    return LinearizationPoint(*(batch.rows(batch.tensor(x)) for x in finished.at))


def apply_checked(
    solve: Callable[[list[Any]], tuple[list[Any], Array]],
    batch: Batch,
    volumes: Tensor,
    given: Sequence[Tensor],
    remedy: str,
    row_count: int = 2,
) -> list[Tensor]:
    """An item that is given NaN or infinity gets NaN, as a gradient scaler expects.

    The first ``row_count`` tensors, both given and found, have the rows. Any others have the
    samples, the regularisers or the noise. What it returns may share the memory of ``solve``'s.
    """
    axes, spoilt = len(batch.shape), None
    if batch.settings.is_sampled or not batch.problems.volumes.all():  # on a domain, no read
        unused = volumes == 0
        given = [_filled(x, unused, 0) if k < row_count else x for k, x in enumerate(given)]
    if not _sum_is_finite(given):
        spoilt = _spoilt(given, axes)
        given = [_filled(x, spoilt, 0) for x in given]
    name = "the loss, or the change in the rows,"
    rows = [batch.rows(x, name if k < row_count else "") for k, x in enumerate(given)]
    arrays, residuals = solve(rows)
    found, is_solved = list(map(batch.view, arrays)), residuals < K.DERIVATIVE_RESIDUAL
    if not _sum_is_finite(arrays):
        is_solved &= ~_spoilt(found, axes).flatten().cpu().numpy()
    if not is_solved.all():
        if batch.settings.is_sampled:  # they may have been spoilt since the solve
            check_values(batch.measure[0], batch.measure[1], "the samples' ")
        items = np.flatnonzero(~is_solved)
        raise ConvergenceError(
            f"the linear solve for a derivative{batch.name(items)} stopped at a residual of "
            f"{residuals[items[0]]:.1e}: try {remedy}, or a looser tol"
        )
    if spoilt is None:
        return found
    places = [spoilt[..., None] & (volumes != 0)] * row_count + [spoilt] * len(found)
    return [_filled(x, where, math.nan) for x, where in zip(found, places, strict=False)]


def _apply(
    mode: Callable[..., tuple[list[Any], Array]],
    batch: Batch,
    volumes: Tensor,
    point: Sequence[Tensor],
    given: Sequence[Tensor],
) -> list[Tensor]:
    solve = partial(mode, batch.problems, _at(batch, point))
    return apply_checked(solve, batch, volumes, given, "a larger eps or separation")


def _outputs(batch: Batch, found: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Those on samples were made in inference mode."""
    return tuple(x.clone() for x in found) if batch.settings.is_sampled else tuple(found)


def vjp(
    points: Tensor,
    volumes: Tensor,
    noise: Tensor | None,
    affine: Tensor,
    owners: Tensor,
    anchors: Tensor,
    pairs: Tensor,
    mu: Tensor,
    smoothing: Tensor,
    on_answer: Tensor,
    on_moments: Tensor,
    frame: Tensor,
    settings: str,
    wants_samples: bool,
    wants_regularisers: bool,
    measure: list[Tensor],
) -> tuple[Tensor, ...]:
    """Each item's gradients in its points, its volumes and the samples' two tensors.

    Those in its (log ε, log μ) and in its noise follow.
    """
    with batch_of(points, volumes, noise, frame, measure, settings, checks_samples=False) as batch:
        mode = partial(dispatch.vjp, wants=Wanted(wants_samples, wants_regularisers))
        point = affine, owners, anchors, pairs, mu, smoothing
        found = _apply(mode, batch, volumes, point, (on_answer, on_moments))
        if wants_samples:
            found[2] = found[2] / frame[..., -1, None, None].to(batch.device)
    if noise is None:
        return *_outputs(batch, found), points.new_empty((*batch.shape, 0, points.shape[-1] + 3))
    return _outputs(batch, found)


def jvp(
    points: Tensor,
    volumes: Tensor,
    noise: Tensor | None,
    affine: Tensor,
    owners: Tensor,
    anchors: Tensor,
    pairs: Tensor,
    mu: Tensor,
    smoothing: Tensor,
    in_points: Tensor,
    in_volumes: Tensor,
    in_noise: Tensor | None,
    in_samples: Tensor | None,
    in_weights: Tensor | None,
    in_regularisers: Tensor | None,
    frame: Tensor,
    settings: str,
    measure: list[Tensor],
) -> tuple[Tensor, ...]:
    """Each item's changes in its answer and moments. On samples ``in_regularisers`` is given."""
    point, given = (affine, owners, anchors, pairs, mu, smoothing), [in_points, in_volumes]
    if in_regularisers is not None:
        given.append(in_regularisers)
    if in_samples is not None and in_weights is not None:
        moves = in_samples / frame[..., -1, None, None].to(in_samples.device)
        given += [moves.to(points.device), in_weights.to(points.device)]
    if in_noise is not None:
        given.append(in_noise)
    with batch_of(points, volumes, noise, frame, measure, settings, checks_samples=False) as batch:
        found = _apply(dispatch.jvp, batch, volumes, point, given)
    return _outputs(batch, found)
