"""Newton's method and its derivatives, on exact cells or on samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..ops.runtime.jit import Array
from ..ops.softmax.samples import SoftIntegrator
from . import implicit
from .exact import batch, derivatives
from .interface import Found, LinearizationPoint, Problems, Solutions, Wanted
from .problems.entropic.derivatives import differentiate_on_samples
from .problems.entropic.solve import solve_on_samples
from .problems.noise import NoiseTerm, as_tensor

AnyProblems = Problems[Any, Any]


def solve_newton(problems: AnyProblems) -> Found:
    """Solve every item."""
    if len(problems.points) == 0:
        return Solutions.blank(problems).found()
    if isinstance(problems.measure, SoftIntegrator):
        return solve_on_samples(problems)
    return batch.solve_on_cells(problems)


def _vjp(
    problems: AnyProblems, at: LinearizationPoint[Any], given: Sequence[Any], wants: Wanted
) -> tuple[list[Any], Array]:
    """The gradient in a load comes last, in place of that in the noise."""
    items, n, d = problems.points.shape
    is_sampled = isinstance(problems.measure, SoftIntegrator)
    if items and is_sampled:
        return differentiate_on_samples(implicit.vjp, problems, at, given, wants)
    count = problems.measure.z.shape[2] if wants.samples else 0
    shapes = (n, d), (n,), (count, d), (count,), (2,), (0 if problems.noise is None else n, d + 1)
    found = [np.zeros((items, *shape)) for shape in shapes]
    if not items:
        return found, np.empty(0)
    arrays = *given, *found[:2], found[-1]
    return found, batch.differentiate(problems, at, derivatives.vjp, arrays)


def vjp(
    problems: AnyProblems, at: LinearizationPoint[Any], given: Sequence[Any], wants: Wanted
) -> tuple[list[Any], Array]:
    """From gradients in (Y, φ) and the moments, those in X, v and the samples' points and weights.

    Those in (log ε, log μ) and in the table of any noise follow them. What each item's linear solve
    left comes too.
    """
    (*found, on_load), residuals = _vjp(problems, at, given, wants)
    if problems.noise is not None:
        term = NoiseTerm.at(problems.noise, problems.points, problems.volumes, at.affine)
        *more, on_table = term.vjp(as_tensor(on_load))
        found[:2] = (x + as_tensor(own) for x, own in zip(more, found, strict=False))
        found.append(on_table)
    return found, residuals


def jvp(
    problems: AnyProblems, at: LinearizationPoint[Any], given: Sequence[Any]
) -> tuple[list[Any], Array]:
    """The adjoint of that. ``given`` may leave the samples out."""
    load = at.affine[:, :0]
    if problems.noise is not None:
        *given, in_table = given
        term = NoiseTerm.at(problems.noise, problems.points, problems.volumes, at.affine)
        load = term.jvp(*map(as_tensor, (*given[:2], in_table)))
    if len(at.affine) and isinstance(problems.measure, SoftIntegrator):
        return differentiate_on_samples(implicit.jvp, problems, at, (*given[:2], load, *given[2:]))
    found = [np.zeros(at.affine.shape) for _ in range(2)]
    if not len(at.affine):
        return found, np.empty(0)
    arrays = *given, np.ascontiguousarray(load), *found
    return found, batch.differentiate(problems, at, derivatives.jvp, arrays)
