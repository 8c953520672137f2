"""Newton's method and its derivatives, on exact cells or on samples."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..integrators.soft import SoftIntegrator
from ..kernels.runtime.jit import Array
from . import batch, derivatives
from .blur import derivatives as soft
from .blur.solve import solve_on_samples
from .problem import At, Found, Problems, Solutions

AnyProblems = Problems[Any, Any]


def solve_newton(problems: AnyProblems) -> Found:
    """Solve every item."""
    if len(problems.points) == 0:
        return Solutions.blank(problems).found()
    if isinstance(problems.measure, SoftIntegrator):
        return solve_on_samples(problems)
    return batch.solve_on_cells(problems)


def pull_back(
    problems: AnyProblems, at: At[Any], given: Sequence[Any], wants_samples: bool
) -> tuple[list[Any], Array]:
    """From gradients in (Y, φ) and the moments, those in X, v and the samples' points and weights.

    What each item's linear solve left comes too.
    """
    items, n, d = problems.points.shape
    is_sampled = isinstance(problems.measure, SoftIntegrator)
    if items and is_sampled:
        mode = partial(soft.pull_back, wants_samples=wants_samples)
        return soft.differentiate(problems, at, mode, given)
    count = problems.measure.z.shape[2] if wants_samples else 0
    found = [np.zeros((items, *shape)) for shape in ((n, d), (n,), (count, d), (count,))]
    if not items:
        return found, np.empty(0)
    return found, batch.differentiate(problems, at, derivatives.pull_back, (*given, *found[:2]))


def push_forward(
    problems: AnyProblems, at: At[Any], given: Sequence[Any]
) -> tuple[list[Any], Array]:
    """The adjoint of that. ``given`` may leave the samples out."""
    if len(at.affine) and isinstance(problems.measure, SoftIntegrator):
        return soft.differentiate(problems, at, soft.push_forward, given)
    found = [np.zeros(at.affine.shape) for _ in range(2)]
    if not len(at.affine):
        return found, np.empty(0)
    return found, batch.differentiate(problems, at, derivatives.push_forward, (*given, *found))
