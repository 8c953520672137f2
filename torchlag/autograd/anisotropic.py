"""The anisotropic fit as operators, with its derivatives.

At a solution the soft cells' moments equal what the cells' own terms ask for. With the functions
held fixed in space, the former depend only on the samples, and the latter are plain torch. So
``solvers/implicit.py`` differentiates the functions in those two, and autograd does the rest.
"""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arguments import refuse_rows, widen
from ..errors import name_rows
from ..ops.quadratic.forms import shifts, times
from ..ops.quadratic.tiles import TileTree, box_densities
from ..ops.softmax.lanes import TILE
from ..solvers import implicit
from ..solvers.problems.anisotropic import constants as C
from ..solvers.problems.anisotropic.derivatives import differentiate_forms
from ..solvers.problems.anisotropic.solve import Fitted, Moments, solve_for_moments
from ..solvers.problems.anisotropic.terms import CellTerms
from .batch import Batch, batch_of
from .calling import apply
from .forward import check_range, report
from .functions import Rule, Tensors, or_zeros
from .linear import apply_checked
from .operators import define
from .settings import Settings


class AnisotropicOutputs(NamedTuple):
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


def _moments(batch: Batch, covariances: Tensor, frame: Tensor, measure: list[Tensor]) -> Moments:
    """Any periods follow the samples' two tensors."""
    periods = None
    if len(measure) > 2:
        periods = batch.rows((measure[2] / frame[..., -1:]).expand(*batch.shape, -1))
    return Moments(batch.problems, batch.rows(_symmetric(covariances)), periods)


def _check_cells(batch: Batch, found: Fitted) -> None:
    is_lost = (found.masses == 0) & (batch.problems.volumes * found.samples[:, None] >= C.PLAIN)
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
    start: Tensor | None = None,
) -> tuple[Tensor, ...]:
    """Solve every item. ``start`` has an earlier fit's forms."""
    if not points.numel():
        return _fake_solve(points)
    with batch_of(points, volumes, None, frame, measure, settings) as batch:
        check_range(batch, points, volumes, mask)
        _check(covariances, volumes)
        _check_places(batch)
        earlier = None if start is None else batch.rows(start)
        found = solve_for_moments(_moments(batch, covariances, frame, measure), earlier)
        converged = report(batch, found, ["a lower t"], needs_extent=True)
        _check_cells(batch, found)
    arrays = found.forms, found.moments, found.masses, found.density, found.samples
    return tuple(map(batch.tensor, (*arrays, found.gaps, found.steps, converged)))


def densest_samples(
    points: Tensor, volumes: Tensor, frame: Tensor, settings: str, measure: list[Tensor]
) -> Tensor:
    """For each item, ``TileTree.densest_samples`` of its measure, which the solve has checked."""
    with batch_of(points, volumes, None, frame, measure, settings, checks_samples=False) as batch:
        samples = batch.problems.measure
        which = samples.measures_of(len(batch.problems.points))
        found = TileTree(samples.z, samples.weights).densest_samples()[which]
    return batch.tensor(found)


def anisotropic_vjp(
    on_forms: Tensor, forms: Tensor, points: Tensor, volumes: Tensor, covariances: Tensor,
    frame: Tensor, settings: str, wants_samples: bool, measure: list[Tensor],
) -> tuple[Tensor, ...]:  # fmt: skip
    """The cotangents of the moments asked for, and of the samples' points and weights."""
    found = list(_fake_vjp(forms, points, wants_samples, measure))
    if forms.numel():
        with batch_of(points, volumes, None, frame, measure, settings) as batch:
            at = _moments(batch, covariances, frame, measure), batch.rows(forms)
            solve = partial(differentiate_forms, implicit.vjp, *at, wants_samples=wants_samples)
            solved = apply_checked(solve, batch, volumes, [on_forms], "a lower t", 1)
            found[: len(solved)] = solved
    return found[0].clone(), found[1] / frame[..., -1:, None].to(points.device), found[2].clone()


def anisotropic_jvp(
    in_moments: Tensor, in_points: Tensor | None, in_weights: Tensor | None, forms: Tensor,
    points: Tensor, volumes: Tensor, covariances: Tensor, frame: Tensor, settings: str,
    measure: list[Tensor],
) -> Tensor:  # fmt: skip
    """The adjoint of that."""
    if not forms.numel():
        return forms.clone()
    given = [in_moments]
    if in_points is not None and in_weights is not None:
        moves = in_points / frame[..., -1:, None].to(in_points.device)
        given += [moves.to(points.device), in_weights.to(points.device)]
    with batch_of(points, volumes, None, frame, measure, settings) as batch:
        at = _moments(batch, covariances, frame, measure), batch.rows(forms)
        solve = partial(differentiate_forms, implicit.jvp, *at)
        (found,) = apply_checked(solve, batch, volumes, given, "a lower t", 1)
    return found.clone()


def _fake_densest(points: Tensor, **rest: Any) -> Tensor:
    return points.new_empty((*points.shape[:-2], TILE), dtype=torch.int64)


def _fake_vjp(
    forms: Tensor, points: Tensor, wants_samples: bool, measure: list[Tensor], **rest: Any
) -> tuple[Tensor, ...]:
    (*items, _, d), count = points.shape, measure[0].shape[-2] if wants_samples else 0
    return tuple(map(forms.new_zeros, (forms.shape, (*items, count, d), (*items, count))))


_solve = define(solve_anisotropic, "frame", len(AnisotropicOutputs._fields), _fake_solve)
_densest = define(densest_samples, "frame", 1, _fake_densest)
_vjp = define(anisotropic_vjp, "frame", 3, _fake_vjp)
_jvp = define(anisotropic_jvp, "frame", 1, lambda forms, **rest: forms.new_empty(forms.shape))


class Implicit(Rule):
    """The solution's forms, as a function of the moments asked for and of the samples.

    The inputs are those moments, the forms, the points, the volumes, the covariances, the frame
    and the measure's tensors.
    """

    outputs = 1

    def value(self, inputs: Tensors) -> Sequence[Tensor]:
        return [inputs[1].clone()]

    def point(self, inputs: Tensors, outputs: Tensors) -> Tensors:
        return inputs[1:]

    def reverse(self, point: Tensors, upstream: Tensors, wanted: Sequence[bool]) -> Tensors:
        measure, wants_samples = list(point[5:]), any(wanted[6:8])
        on_moments, *by_item = _vjp(
            or_zeros(upstream[0], point[0]), *point[:5], self.settings, wants_samples, measure
        )
        if not wants_samples:
            return [on_moments]
        pairs = zip(by_item, measure, strict=False)
        return (
            on_moments,
            *[None] * 5,
            *(x.sum_to_size(own.shape).to(own.device) for x, own in pairs),
        )

    def forward(self, point: Tensors, changes: Tensors) -> Tensors:
        measure, items = list(point[5:]), point[0].shape[:-2]
        in_samples: list[Tensor | None] = [None, None]
        if any(x is not None for x in changes[6:8]):
            moves, gains = map(or_zeros, changes[6:8], measure)
            in_samples = [moves.expand(*items, -1, -1), gains.expand(*items, -1)]
        return [
            _jvp(or_zeros(changes[0], point[0]), *in_samples, *point[:5], self.settings, measure)
        ]


def _density_factor(places: Tensor, frame: Tensor, measure: Sequence[Tensor]) -> Tensor:
    """1, with the derivative of the log of the density at some samples."""
    batch, index = places.shape[:-1], places.clamp(min=0).to(measure[0].device)
    points = measure[0].expand(*batch, -1, -1).take_along_dim(index[..., None], -2)
    shares = (measure[1] / measure[1].sum(-1, keepdim=True)).expand(*batch, -1).gather(-1, index)
    points, shares = points / frame[..., -1:, None], shares * (places >= 0).to(shares.device)
    density = box_densities(points.mT, shares[..., None, :])
    return widen(density / density.detach(), places)


def solve_with_derivative(
    points: Tensor, volumes: Tensor, covariances: Tensor, mask: Tensor, frame: Tensor,
    settings: Settings, measure: Sequence[Tensor], start: Tensor | None, has_own_samples: bool,
) -> AnisotropicOutputs:  # fmt: skip
    """The differentiable solve. Samples that were drawn from a domain have no derivative."""
    given, fixed = (points, volumes, covariances), [x.detach() for x in measure]
    text, rows = settings.encode(), [x.detach() for x in given]
    solved = AnisotropicOutputs(*_solve(*rows, mask, frame, text, fixed, start))
    density = solved.density
    if has_own_samples and points.numel():
        density = density * _density_factor(_densest(*rows[:2], frame, text, fixed), frame, measure)
    terms = CellTerms.of(volumes, _symmetric(covariances), density, solved.samples)
    t = torch.full_like(volumes, 1 / settings.dilation)
    moves = shifts(points - points.detach())

    def wanted(forms: Tensor) -> Tensor:
        return times(moves, terms.moments(times(moves.mT, forms), t))

    (forms,) = apply(Implicit, text, wanted(solved.forms), solved.forms, *given, frame, *measure)
    moments = wanted(forms)
    return solved._replace(forms=forms, moments=solved.moments + (moments - moments.detach()))
