"""The anisotropic fit as two operators, and its derivative by the implicit function theorem.

At a solution the soft cells' moments equal what the cells' own terms ask for. With the functions
held fixed in space, only the latter depend on the input, and in plain torch. So a change in the
functions is the inverse Hessian times the change in those terms, and autograd does the rest.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arguments import refuse_rows
from ..errors import name_rows
from ..ops.quadratic.forms import shifts, times
from ..solvers.problems.anisotropic import constants as C
from ..solvers.problems.anisotropic.solve import Fitted, respond, solve_for_moments
from ..solvers.problems.anisotropic.terms import Terms
from .batch import Batch, batch_of
from .calling import apply
from .forward import check_range, report
from .functions import Rule, Tensors, or_zeros
from .linear import apply_checked
from .operators import define
from .settings import Settings

_NOT_IN_SAMPLES = (
    "an anisotropic fit has no derivative in the samples' points or weights: detach them"
)


class Solved(NamedTuple):
    """What the solve returns, in the measure's frame. The first two are differentiable."""

    forms: Tensor  # (..., N, k), about the centroids as they were given
    moments: Tensor  # the soft cells', likewise
    masses: Tensor  # (..., N): the hard cells'
    density: Tensor  # (...,)
    samples: Tensor
    gap: Tensor
    steps: Tensor
    converged: Tensor


def _symmetric(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mT) / 2


def _check(covariances: Tensor, volumes: Tensor) -> None:
    """Rounding is allowed for, also in the zeros of a grain of one pixel."""
    flat, d = covariances.flatten(-2), covariances.shape[-1]
    refuse_rows(~flat.isfinite().all(-1), "covariances must be finite, but has NaN or infinity")
    refuse_rows((flat.abs() > 1e30).any(-1), "covariances are too large for float64")
    sizes = covariances.diagonal(0, -2, -1).abs().sum(-1) + 1e-3 * volumes ** (2 / d)
    refuse_rows(
        (covariances - covariances.mT).flatten(-2).amax(-1) > C.ASYMMETRY * sizes,
        "covariances must be symmetric, but is not",
    )
    refuse_rows(
        torch.linalg.eigvalsh(_symmetric(covariances))[..., 0] < -C.NEGATIVE * sizes,
        "covariances must have no negative eigenvalue, but has one",
    )


def _check_places(batch: Batch) -> None:
    """Such a centroid would take hundreds of steps, and spoil the other cells."""
    problems, z = batch.problems, batch.problems.measure.z[:, None, :-1]
    lower, upper = z.amin(3), z.amax(3)
    outside = torch.maximum(lower - problems.points, problems.points - upper).amax(2)
    extent = (upper - lower).amax(2)
    refuse_rows(
        batch.tensor((outside > C.FAR * extent) & (extent > 0) & (problems.volumes > 0)),
        "centroids must lie near the measure, in its unit of length, but is far outside it",
    )


def _periods(batch: Batch, frame: Tensor, measure: list[Tensor]) -> Tensor | None:
    """Each item's, in its frame. They follow the samples' two tensors, if there are any."""
    if len(measure) < 3:
        return None
    periods: Tensor = batch.rows((measure[2] / frame[..., -1:]).expand(*batch.shape, -1))
    return periods


def _check_cells(batch: Batch, found: Fitted) -> None:
    is_lost = (found.masses == 0) & (batch.problems.volumes * found.count[:, None] >= C.PLAIN)
    if len(items := np.flatnonzero(batch.shards.read(is_lost.any(1).double())[0])):
        rows = name_rows(is_lost[items[0]].nonzero()[:, 0].tolist())
        warnings.warn(
            f"no sample is in the hard cell of {rows}{batch.name(items[:1])}. Such a grain may "
            "repeat another, lie in many pieces, or have its covariance in another unit",
            stacklevel=2,
        )


def _fake_solve(points: Tensor, **rest: Any) -> tuple[Tensor, ...]:
    *items, n, d = points.shape
    shapes = [(n, math.comb(d + 2, 2))] * 2 + [(n,)] + [()] * 5
    types = [torch.float64] * 6 + [torch.int64, torch.bool]
    return tuple(
        points.new_empty((*items, *shape), dtype=dtype)
        for shape, dtype in zip(shapes, types, strict=True)
    )


def solve_anisotropic(
    points: Tensor,
    volumes: Tensor,
    covariances: Tensor,
    mask: Tensor,
    frame: Tensor,
    settings: str,
    measure: list[Tensor],
) -> tuple[Tensor, ...]:
    """Solve every item."""
    if not points.numel():
        return _fake_solve(points)
    with batch_of(points, volumes, None, frame, measure, settings) as batch:
        check_range(batch, points, volumes, mask)
        _check(covariances, volumes)
        _check_places(batch)
        given = batch.rows(_symmetric(covariances)), _periods(batch, frame, measure)
        found = solve_for_moments(batch.problems, *given)
        converged = report(batch, found, ["a lower t"], needs_extent=True)
        _check_cells(batch, found)
    arrays = found.forms, found.moments, found.masses, found.density, found.count
    return tuple(map(batch.tensor, (*arrays, found.gaps, found.steps, converged)))


def respond_anisotropic(
    load: Tensor,
    forms: Tensor,
    points: Tensor,
    volumes: Tensor,
    covariances: Tensor,
    frame: Tensor,
    settings: str,
    measure: list[Tensor],
) -> Tensor:
    """The inverse Hessian times a load. It is symmetric, so it serves both modes."""
    if not load.numel():
        return load.clone()
    with batch_of(points, volumes, None, frame, measure, settings) as batch:
        point = (
            batch.rows(_symmetric(covariances)),
            _periods(batch, frame, measure),
            batch.rows(forms),
        )

        def solve(rows: list[Tensor]) -> tuple[list[Tensor], Any]:
            change, residuals = respond(batch.problems, *point, *rows)
            return [change], residuals

        (found,) = apply_checked(solve, batch, volumes, [load], "a lower t")
    return found.clone()


_solve = define(solve_anisotropic, "frame", len(Solved._fields), _fake_solve)
_respond = define(respond_anisotropic, "frame", 1, lambda load, **rest: load.new_empty(load.shape))


class Implicit(Rule):
    """The solution's forms, as a function of the moments that the cells' terms ask for.

    The inputs are those moments, the forms, and the tensors of ``respond_anisotropic``.
    """

    outputs = 1

    def value(self, inputs: Tensors) -> Sequence[Tensor]:
        return [inputs[1].clone()]

    def point(self, inputs: Tensors, outputs: Tensors) -> Tensors:
        return inputs[1:]

    def _change(self, point: Tensors, load: Tensor | None, moves_samples: bool) -> Tensors:
        if moves_samples:
            raise NotImplementedError(_NOT_IN_SAMPLES)
        return [_respond(or_zeros(load, point[0]), *point[:5], self.settings, list(point[5:]))]

    def reverse(self, point: Tensors, upstream: Tensors, wanted: Sequence[bool]) -> Tensors:
        return self._change(point, upstream[0], any(wanted[6:]))

    def forward(self, point: Tensors, changes: Tensors) -> Tensors:
        return self._change(point, changes[0], any(x is not None for x in changes[6:]))


def solve_with_derivative(
    points: Tensor,
    volumes: Tensor,
    covariances: Tensor,
    mask: Tensor,
    frame: Tensor,
    settings: Settings,
    measure: Sequence[Tensor],
) -> Solved:
    """The differentiable solve."""
    given, fixed = (points, volumes, covariances), [x.detach() for x in measure]
    text = settings.encode()
    solved = Solved(*_solve(*(x.detach() for x in given), mask, frame, text, fixed))
    terms = Terms.of(volumes, _symmetric(covariances), solved.density, solved.samples)
    t = torch.full_like(volumes, 1 / settings.dilation)
    moves = shifts(points - points.detach())

    def wanted(forms: Tensor) -> Tensor:
        return times(moves, terms.moments(times(moves.mT, forms), t))

    (forms,) = apply(Implicit, text, wanted(solved.forms), solved.forms, *given, frame, *measure)
    moments = wanted(forms)
    return solved._replace(forms=forms, moments=solved.moments + (moments - moments.detach()))
