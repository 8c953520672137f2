"""The entropic dual of a batch, and its value and gradient. With rows (y, φ) and z = (x, −1),

    D = Σ vᵢ (½|yᵢ|² − ⟨yᵢ, xᵢ⟩ + φᵢ) + ∫ ε log Σ exp(⟨z, (yᵢ, φᵢ)⟩ / ε) dρ,

and a fit adds its barrier and any noise term. In transport the generators are the given points, so
the unknowns are the potentials alone.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.runtime.jit import HUGE
from ....ops.shards import Shards
from ....ops.softmax.base import Precision, SoftFunctions
from ....ops.softmax.samples import SoftCells, SoftIntegrator
from ... import constants as K
from ...interface import Task
from ...tables import Table, inner
from ..barrier import BarrierPoint, LogBarrier
from ..base import Iterate, Point, Step
from ..noise import NoiseTerm


def last_column(rows: Tensor) -> Tensor:
    """The potentials' (B, N, 1)."""
    return rows if rows.shape[2] == 1 else rows[..., -1:]


@dataclass
class Scales(Table):
    """The sizes that each item's path goes by, in the measure's frame."""

    count: Tensor  # of its cells
    cell_size: Tensor
    spread: Tensor  # the measure's
    ratio: Tensor  # the points' spread over that
    scale: Tensor  # a guess at the same for the generators
    first_scale: Tensor  # the scale to start from
    goal: Tensor  # the weighted RMS error allowed in the generators
    first_eps: Tensor
    last_eps: Tensor
    first_mu: Tensor
    last_mu: Tensor
    rounding: Tensor  # in D, besides that which goes with ε
    is_far: Tensor  # 1 if X − Y has lost the digits that the goal needs
    is_noisy: Tensor  # 1 if it has a noise term, so that the mean of its generators is unknown
    is_loose: Tensor  # 1 if its volumes have noise, so that D depends on the mean potential


@dataclass
class PathPoint(Point):
    """The unknowns, with the parameters of the path."""

    eps: Tensor
    barrier: BarrierPoint | None
    move: Tensor | None = None  # in transport, the change in x that led here


@dataclass
class PathStep(Step):
    """A step in all of those."""

    eps: Tensor  # at its end
    mu: Tensor | None
    size: Tensor | None  # the weighted RMS length in Y of its Newton part, if Y is unknown
    to_go: Tensor  # over 1 until the path may end
    to_limit: Tensor | None  # for hard cells: the step to ε = 0, to first order,
    restart: PathPoint | None  # and the last point that is soft enough to serve a later solve


@dataclass
class PathIterate(Iterate):
    """Its value leaves out the barrier, and in transport the constant terms."""

    point: PathPoint
    masses: Tensor  # (B, N, 1): each cell's, over its target
    mass_error: Tensor  # the furthest that one of those is from 1


@dataclass
class Dual(Table):
    """Items whose generators have the mean zero. A row with no volume is zero throughout."""

    points: Tensor  # (B, N, d)
    mean: Tensor  # (B, 1, d): what was taken from them
    volumes: Tensor  # (B, N, 1), as are the next four
    unused: Tensor  # 1 for a row with no volume
    divisors: Tensor  # −v, or −1 for such a row
    usual: Tensor  # about the stiffness ∂mass/∂φ of a cell that is in no tie
    mass_floor: Tensor  # the rounding of a mass that does not go with its stiffness
    linear: Tensor  # (B, N, block): the gradient of the first sum in D is quadratic × x − linear
    quadratic: Tensor
    diagonal: Tensor  # (B, N, block): what the Hessian always has on its diagonal,
    damping: Tensor  # and what it gains for a unit of relative error in the masses
    scales: Scales
    places: Tensor  # (B,): in the batch
    which: Tensor  # (B,): each one's measure
    thresholds: Tensor  # (B, 1, levels): the ε above which each level of merged samples will do
    scores: Tensor | None  # the backend's, in transport
    noise: Tensor | None  # the table of ``problems/noise.py``, if some item has any
    barrier: LogBarrier | None
    task: Task
    measure: SoftIntegrator
    shards: Shards
    branches: bool
    precision: Precision
    tolerance: float
    is_hard: bool  # whether the path goes on towards ε = 0
    has_far: bool

    @property
    def block(self) -> int:
        """The number of a cell's unknowns."""
        return self.linear.shape[2]

    @property
    def projects(self) -> bool:
        """Whether the answer needs no cells."""
        return self.task.optimises_generators and not self.task.dilation

    def mean_of(self, values: Tensor) -> Tensor:
        """The weighted mean (B, 1, k) of values (B, N, k)."""
        return (self.volumes * values).sum(1, keepdim=True)

    def size_of(self, step: Tensor) -> Tensor:
        """The weighted RMS length of its change in the generators."""
        return inner(self.quadratic * step, step).sqrt_()

    def affine(self, x: Tensor) -> Tensor:
        """The rows (y, φ) of some unknowns."""
        return x if self.task.optimises_generators else torch.cat([self.points, x], 2)

    def padded(self, step: Tensor) -> Tensor:
        """The change in those."""
        return step if self.task.optimises_generators else pad(step, (self.points.shape[2], 0))

    def free(self, rows: Tensor) -> Tensor:
        """The columns of the unknowns."""
        return rows if self.task.optimises_generators else rows[..., -1:]

    def noise_at(self, x: Tensor) -> NoiseTerm | None:
        """The noise term, if there is one."""
        if self.noise is None:
            return None
        return NoiseTerm.at(self.noise, self.points, self.volumes[..., 0], x)

    def cells(self, affine: Tensor, eps: Tensor) -> SoftCells:
        """The soft cells of some rows."""
        level = (eps > self.thresholds).sum(2) if self.measure.depth else None
        given = affine, self.volumes, self.unused, eps, self.usual, self.which, level
        return SoftCells(
            self.measure, SoftFunctions(*given, self.scores, self.precision, self.branches)
        )

    def evaluate(self, point: PathPoint) -> tuple[PathIterate, SoftCells]:
        """The iterate, and its cells."""
        x, cells = point.x, self.cells(self.affine(point.x), point.eps)
        integral, moments = cells.integrals(self.block)
        own = torch.addcmul(self.linear, self.quadratic, x, value=-1)
        value, descent = integral.sub(inner(own + self.linear, x), alpha=0.5), own - moments
        divisors = self.divisors
        if (noise := self.noise_at(x)) is not None:
            value, divisors = value + noise.value(), -(noise.aims()[..., None] + self.unused)
            descent.addcmul_(noise.volumes, noise.by_volume(), value=-1)
        if self.barrier is not None and point.barrier is not None:
            descent = self.barrier.add_transposed(descent, point.barrier.mu / point.barrier.slacks)
        masses = torch.addcdiv(self.unused, last_column(moments), divisors)
        error = torch.linalg.vector_norm(masses - 1, math.inf, 1, keepdim=True)
        return PathIterate(point, value, descent, masses, error), cells

    def retract(self, iterate: PathIterate, step: PathStep) -> PathPoint:
        """A straight line in the unknowns and ε together, in which D is jointly convex."""
        here, barrier = iterate.point, None
        x = here.x.addcmul(step.length, step.direction)
        if self.barrier is not None and here.barrier is not None and step.mu is not None:
            barrier = self.barrier.moved(here.barrier, step.direction, step.length, x, step.mu)
        move = None if here.move is None else x - here.x
        return PathPoint(x, here.eps.lerp(step.eps, step.length), barrier, move)

    def decrease(self, iterate: PathIterate, trial: PathIterate) -> tuple[Tensor, Tensor]:
        """A trial is refused if it nearly empties a cell, whose curvature would then be lost.

        In transport such a cell has a trust radius of its own, which does as well.
        """
        here, there, decrease = iterate.point, trial.point, iterate.value - trial.value
        if here.barrier is not None and there.barrier is not None:
            growth = (there.barrier.slacks / here.barrier.slacks).log_().sum(1, keepdim=True)
            decrease.addcmul_(there.barrier.mu, growth)
        if self.task.optimises_generators:
            kept = (trial.masses / iterate.masses.clamp(max=1)).amin(1, keepdim=True)
            decrease.masked_fill_(kept < K.KEPT_MASS, -math.inf)
        dropped = math.exp(-self.measure.reach) + K.VALUE_ROUNDING * K.EPSILON
        rounding = self.scales.rounding.add(here.eps, alpha=dropped)
        if self.measure.depth:  # values on different samples can't be compared
            is_finer = ((there.eps > self.thresholds) != (here.eps > self.thresholds)).any(2, True)
            rounding.masked_fill_(is_finer, HUGE)
        return decrease, rounding
