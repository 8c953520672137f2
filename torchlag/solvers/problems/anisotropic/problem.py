"""The anisotropic fit as the engine sees it.

It minimises ∫ log Σ exp fᵢ dρ plus the cells' ``CellTerms`` over the forms of the functions fᵢ,
while t rises. Each cell's origin is its grain's centroid.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ....ops.quadratic.cells import QuadraticCells, Sites
from ....ops.quadratic.forms import Parts, inverted
from ....ops.quadratic.tiles import Lists, TileTree
from ....ops.shards import Shards
from ....ops.softmax.samples import SoftIntegrator
from ... import constants as K
from ...tables import inner
from ..base import Iterate, Newton, Point, Problem, Step
from . import constants as C
from .hessian import AnisotropicHessian, Level
from .terms import CellTerms


@dataclass
class FormPoint(Point):
    """The forms, with t."""

    t: Tensor


@dataclass
class FormIterate(Iterate):
    """Its value is the integral alone."""

    point: FormPoint
    moments: Tensor  # the soft cells'
    misses: Tensor  # (B, N): the size of each cell's gradient


@dataclass
class FormStep(Step):
    """A matrix's *room* is its lead over the flattest that is allowed."""

    t: Tensor  # at its end
    axes: Tensor  # (B, N, d, d): the room is axes axesᵀ, with the least last
    rates: Tensor  # the change in the matrix is axes rates axesᵀ


@dataclass
class AnisotropicProblem(Problem[FormIterate, FormStep, AnisotropicHessian]):
    """Some of a batch's items."""

    origins: Tensor  # (B, N, d)
    terms: CellTerms
    which: Tensor  # (B,): each one's measure
    slack: Tensor  # (B, N)
    order: Tensor  # (B, N): one in which runs of cells are compact
    places: Tensor  # (B,): in ``homes``
    homes: Lists
    periods: Tensor | None  # (B, d)
    tiles: TileTree
    measure: SoftIntegrator
    shards: Shards
    t: float
    tolerance: float
    branches = True  # the host lists the cells of each tile in any case

    def cells(self, forms: Tensor) -> QuadraticCells:
        """Those of some functions."""
        homes = self.homes.take(self.places)
        sites = Sites(self.tiles, self.which, self.origins, self.slack, homes, self.periods)
        return QuadraticCells(sites, forms)

    def t_of(self, t: float) -> Tensor:
        """That for each item."""
        return self.origins.new_full((len(self), 1, 1), t)

    def evaluate(self, point: FormPoint) -> tuple[FormIterate, QuadraticCells]:
        cells = self.cells(point.x)
        integral, moments = cells.integrals()
        descent = self.terms.moments(point.x, point.t[:, 0]) - moments
        misses = self.terms.sizes(descent)
        return FormIterate(point, integral.view(-1, 1, 1), descent, moments, misses), cells

    def retract(self, iterate: FormIterate, step: FormStep) -> FormPoint:
        """A curve along which each matrix keeps some room and holds no other back.

        The rates stretch the axes and shear them. On a straight line, a shear would cost room.
        """
        rates = step.length[..., None] * step.rates
        axes = step.axes + step.axes @ rates.tril(-1)
        stretches = (1 + rates.diagonal(0, -2, -1)).clamp_(min=C.KEPT_ROOM)
        matrix = axes * stretches[..., None, :] @ axes.mT - step.axes @ step.axes.mT
        move = Parts.of(step.length * step.direction)._replace(matrix=matrix).forms()
        return FormPoint(iterate.point.x + move, step.t)

    def decrease(self, iterate: FormIterate, trial: FormIterate) -> tuple[Tensor, Tensor]:
        """At the iterate's t."""
        here, there, t = iterate.point.x, trial.point.x, iterate.point.t[:, 0]
        targets, penalty = self.terms.targets(), self.terms.penalty(here, t)
        decrease = iterate.value - trial.value + inner(targets, there - here)
        decrease += (penalty - self.terms.penalty(there, t)).view_as(decrease)
        rounding = K.VALUE_ROUNDING * K.EPSILON * inner(targets.abs(), there.abs())
        return decrease, rounding + math.exp(-self.measure.reach)

    def hessian_of(
        self, cells: QuadraticCells, t: Tensor, damping: Tensor | float, faint: float
    ) -> AnisotropicHessian:
        """Less what is ``faint`` beside the penalty's part."""
        weights = self.terms.weights(cells.forms, t[:, 0])
        own = self.terms.stiffness(cells.forms, weights, damping)
        level = Level(
            self.origins, self.terms.volumes, own, cells.links(faint * weights), self.periods
        )
        return AnisotropicHessian(level, self.order, self.shards)

    def hessian(self, iterate: FormIterate, cells: QuadraticCells | None) -> AnisotropicHessian:
        """Small cells are far from quadratic, so each is damped by its own miss."""
        cells = cells or self.cells(iterate.point.x)
        return self.hessian_of(cells, iterate.point.t, C.DAMPING * iterate.misses, C.FAINT)

    def schedule(
        self, iterate: FormIterate, newton: Newton[AnisotropicHessian], last: FormStep | None
    ) -> FormStep:
        """t rises with a step whose decrement is small."""
        t, root = iterate.point.t, torch.linalg.cholesky_ex(self.terms.metrics).L
        room = root.mT @ (Parts.of(iterate.point.x).matrix - self.terms.floors) @ root
        sizes, turn = (x.flip(-1) for x in torch.linalg.eigh(room))
        axes = inverted(root.mT) @ turn * sizes.sqrt()[..., None, :]
        rates = inverted(axes) @ Parts.of(newton.direction).matrix @ inverted(axes).mT
        rises = (newton.decrement < C.CENTRED) & (t < self.t)
        t = torch.where(rises, (C.T_RATE * t).clamp_(max=self.t), t)
        return FormStep(
            newton.direction, torch.ones_like(t), newton.decrement, rises, t, axes, rates
        )

    def _error(self, iterate: FormIterate) -> Tensor:
        errors = (iterate.misses / self.terms.volumes).where(self.terms.volumes > 0, 0.0)
        return (errors.amax(1).view(-1, 1, 1) / self.tolerance).maximum(self.t / iterate.point.t)

    def error(
        self, iterate: FormIterate, newton: Newton[AnisotropicHessian], step: FormStep,
        last: FormStep | None,
    ) -> Tensor:  # fmt: skip
        """The worst miss over its cell's volume. Before the last t it is over 1."""
        return self._error(iterate)

    def converged(self, iterate: FormIterate) -> bool:
        return bool(self.shards.read(self._error(iterate) <= 1).all())
