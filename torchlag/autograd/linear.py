"""The bodies of the operators that differentiate a solve, in reverse and in forward mode."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..errors import ConvergenceError
from ..kernels.runtime.jit import Array
from ..solvers import constants as K
from ..solvers import derivatives
from ..solvers.batch import Samples, differentiate, solve_newton
from ..solvers.problem import Ending
from .batch import Batch

_POINT = "affine", "owners", "anchors", "pairs", "mu", "blur"  # where to linearise


def _are_finite(*arrays: Array) -> Array:
    """For each item."""
    return np.all([np.isfinite(x).all(tuple(range(1, x.ndim))) for x in arrays], 0)


def _apply(
    mode: Callable[..., None],
    batch: Batch,
    point: tuple[Tensor, ...],
    given: tuple[Array, Array],
    found: tuple[Array, Array],
    changes: Samples = None,
    gradients: Samples = None,
) -> None:
    """Fill in ``found``. An item that is given NaN or infinity gets NaN, as a scaler expects."""
    problems, at = batch.problems, dict(zip(_POINT, map(batch.array, point), strict=True))
    if batch.settings.solver != "newton":  # it stopped too early to show the ties
        tolerance = min(problems.tolerance, K.DOUBTFUL_TOL)
        problems = replace(problems, tolerance=tolerance, max_steps=K.NEWTON_STEPS)
        finished = solve_newton(problems)
        if (finished.endings != Ending.CONVERGED).any():
            raise ConvergenceError("Newton's method could not finish the solve for its derivative")
        at = {name: getattr(finished, name) for name in _POINT}
    kept = problems.volumes > 0
    if not (wanted := _are_finite(*given, *changes or ())).all():
        used = [np.where(kept.reshape(x.shape[:2] + (1,) * (x.ndim - 2)), x, 0) for x in given]
        wanted = _are_finite(*used, *changes or ())
    solved = derivatives.Solved(
        points=problems.points,
        volumes=problems.volumes,
        wanted=wanted.astype(np.int64),
        residuals=np.zeros(len(wanted)),
        **at,
    )
    differentiate(problems, solved, mode, (*given, *found), changes, gradients)
    failed = np.flatnonzero(~((solved.residuals < K.DERIVATIVE_RESIDUAL) & _are_finite(*found)))
    if len(failed):
        raise ConvergenceError(
            f"the linear solve for a derivative{batch.name(failed)} stopped at a residual of "
            f"{solved.residuals[failed[0]]:.1e}: try a larger eps or separation, or a looser tol"
        )
    if not wanted.all():
        for rows in found:
            rows[kept & ~wanted[:, None]] = np.nan
        for samples in gradients or ():
            samples[~wanted] = np.nan


def pull_back(
    points: Tensor,
    volumes: Tensor,
    affine: Tensor,
    owners: Tensor,
    anchors: Tensor,
    pairs: Tensor,
    mu: Tensor,
    blur: Tensor,
    on_answer: Tensor,
    on_moments: Tensor,
    frame: Tensor,
    settings: str,
    wants_samples: bool,
    measure: list[Tensor],
) -> tuple[Tensor, ...]:
    """Each item's gradients in its points and volumes, and in the samples' points and weights."""
    batch = Batch(points, volumes, frame, measure, settings)
    (items, n, d), count = batch.problems.points.shape, len(measure[0]) * wants_samples
    found = np.zeros((items, n, d)), np.zeros((items, n))
    on_samples, on_weights = gradients = np.zeros((items, count, d)), np.zeros((items, count))
    point = affine, owners, anchors, pairs, mu, blur
    given = batch.array(on_answer), batch.array(on_moments)
    _apply(derivatives.pull_back, batch, point, given, found, None, gradients if count else None)
    if wants_samples:  # back from the frame, and from weights that sum to 1
        weights = measure[1].detach().cpu().numpy()
        on_samples /= batch.width
        on_weights -= np.einsum("bs,s->b", on_weights, weights)[:, None] / weights.sum()
        on_weights /= weights.sum()
    return tuple(map(batch.tensor, (*found, *gradients)))


def push_forward(
    points: Tensor,
    volumes: Tensor,
    affine: Tensor,
    owners: Tensor,
    anchors: Tensor,
    pairs: Tensor,
    mu: Tensor,
    blur: Tensor,
    in_points: Tensor,
    in_volumes: Tensor,
    in_samples: Tensor | None,
    in_weights: Tensor | None,
    frame: Tensor,
    settings: str,
    measure: list[Tensor],
) -> tuple[Tensor, ...]:
    """Each item's changes in its answer and moments."""
    batch, changes = Batch(points, volumes, frame, measure, settings), None
    if in_samples is not None and in_weights is not None:
        weights, gains = measure[1].detach().cpu().numpy(), batch.array(in_weights)
        with np.errstate(invalid="ignore"):
            shares = gains - weights * (gains.sum(1, keepdims=True) / weights.sum())
        changes = batch.array(in_samples) / batch.width, shares / weights.sum()
    items, n, d = batch.problems.points.shape
    found = np.zeros((items, n, d + 1)), np.zeros((items, n, d + 1))
    point = affine, owners, anchors, pairs, mu, blur
    given = batch.array(in_points), batch.array(in_volumes)
    _apply(derivatives.push_forward, batch, point, given, found, changes)
    return tuple(map(batch.tensor, found))
