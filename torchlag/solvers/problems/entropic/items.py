"""The problems of a batch as the path sees them, and the scales that it goes by."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.runtime.jit import Array
from ....ops.softmax.base import Functions, send
from ....ops.softmax.samples import SoftCells, SoftIntegrator
from ... import constants as K
from ...interface import Problems, Task
from ..noise import Term, kinds_of
from . import constants as C
from .barrier import Barrier
from .outliers import bulk_of
from .tables import Table


@dataclass
class Items(Table):
    """Problems whose generators have the mean zero. A row with no volume is zero throughout.

    The gradient of D without its integral and its noise is ``stiff`` × affine − ``pull``.
    """

    points: Tensor  # (B, N, d)
    mean: Tensor  # (B, 1, d): what was taken from them
    volumes: Tensor  # (B, N)
    unused: Tensor  # (B, N): 1 for a row with no volume
    pull: Tensor  # (B, N, d + 1): (v x, −v)
    stiff: Tensor  # (B, N, d + 1): (v, 0)
    divisors: Tensor  # (B, N): −v, or −1 for such a row
    usual: Tensor  # (B, N): about the stiffness of a cell that is in no tie
    slight: Tensor  # (B, N): a stiffness that hardly resists the smoothest direction
    floor: Tensor  # (B, N): what the Hessian has on the potentials' diagonal besides the cells
    task: Task
    measure: SoftIntegrator
    tolerance: float
    which: Array  # each one's measure
    count: Array  # of its cells
    cell_size: Array
    spread: Array  # the measure's
    ratio: Array  # the points' spread over that
    scale: Array  # a guess at the same for the generators
    early: Array  # the scale to start from
    goal: Array  # the weighted RMS error allowed in the generators
    wanted: Array  # ε
    first_blur: Array
    last_blur: Array
    grainy_blur: Array  # below which single samples shape the path
    unit: Array  # scale × (cell size)²: about a volume over its stiffness, outside a tie
    is_far: Array  # whether X − Y has lost the digits that the goal needs
    floor_error: Array  # what far points leave of error in the others, over what is allowed
    is_noisy: Array  # then the mean of its generators is unknown, and ``mean`` is zero
    is_loose: Array  # whether its volumes have noise, so that D depends on the mean potential
    noise: Tensor | None  # (B, N, d + 3): the table of ``problems/noise.py``, if some item has any
    barrier: Barrier | None = None

    @property
    def block(self) -> int:
        """The unknowns of a cell, which are the last columns of its function."""
        return self.pull.shape[2] if self.task.optimises_generators else 1

    @property
    def projects(self) -> bool:
        """Whether the answer needs no cells."""
        return self.task.optimises_generators and not self.task.dilation

    def mu(self, kappa: float, scale: Array) -> Array:
        """The barrier's weight."""
        crowding = K.SOLID_NEIGHBOURS if self.measure.dimension >= 3 else 1.0
        return kappa * scale * self.cell_size**2 / self.count / crowding

    def cells(self, affine: Tensor, blur: Array, level: Array) -> SoftCells:
        """The soft cells of some functions."""
        functions = Functions(affine, self.volumes, blur, self.unit, self.which, level)
        return SoftCells(self.measure, functions)

    def term(self, affine: Tensor) -> Term | None:
        """The noise's, at some functions."""
        if self.noise is None:
            return None
        return Term.at(self.noise, self.points, self.volumes, affine)

    def level_for(self, blur: Array) -> Array:
        """The coarsest samples that still put some in the band between two cells."""
        if not self.measure.depth:
            return np.zeros(len(blur), np.int64)
        spacing = (blur > self.last_blur) * blur / (C.BAND * self.early * self.cell_size)
        return self.measure.level_for(spacing, self.count, self.which)

    def mean_of(self, values: Tensor) -> Tensor:
        """The weighted mean (B, 1, k) of values (B, N, k)."""
        return self.volumes[:, None] @ values

    def send(self, numbers: Array, axes: int = 3) -> Tensor:
        """A number for each item, as a tensor that broadcasts against those with so many axes."""
        return send(numbers[:, None, None] if axes == 3 else numbers[:, None], self.volumes)

    def read(self, *tensors: Tensor) -> Array:
        """Some numbers for each item, on the host."""
        return self.measure.shards.read(*tensors)


def variance(volumes: Tensor, points: Tensor) -> Tensor:
    """The weighted mean square distance from the mean, for each item."""
    weights = volumes[:, None]
    return (weights @ (points - weights @ points).square()).sum((1, 2))


def reach_of(cell_size: Array) -> Array:
    """About how far C reaches: the spread of even cells' centroids, over the measure's."""
    return np.sqrt(1 - cell_size**2)


def _floor_error(
    problems: Problems[Tensor, SoftIntegrator], ratio: Array, bulk: Array, cell_size: Array
) -> Array:
    """Rounding goes with the largest generators, and the bulk's cells rest on their own.

    ``ratio`` and ``bulk`` are the spreads of all the points and of their bulk, over the measure's.
    """
    task, is_soft = problems.task, problems.eps > 0
    if task.optimises_generators:
        own = np.maximum(bulk - 1, task.slope)
    else:  # nearer generators than this are as good as tied
        own = np.maximum(bulk, np.where(is_soft, problems.eps, 1.0))
    noise = ratio * np.where(is_soft, *C.NOISE) / own
    is_plain = (ratio > C.OUTLYING * bulk) & (noise > K.COARSEST_TOL * cell_size)
    return np.where(is_plain, noise / (problems.tolerance * cell_size), 0.0)


def make_items(problems: Problems[Tensor, SoftIntegrator]) -> Items:
    """C lies in the plane where the mean point is the barycentre, so the mean of Y is known."""
    task, measure, volumes = problems.task, problems.measure, problems.volumes
    which, used, sizes = measure.measures_of(len(volumes)), volumes > 0, volumes[..., None]
    mean = volumes[:, None] @ problems.points
    if task.optimises_generators:
        mean = mean - measure.barycentre[send(which, mean), None]
    is_noisy = is_loose = np.zeros(len(which), bool)
    if problems.noise is not None:
        is_noisy, is_loose = (
            measure.shards.read(*(x.double() for x in kinds_of(problems.noise))) > 0
        )
        mean = mean * send(~is_noisy[:, None, None], mean)
    points = (problems.points - mean) * used[..., None]
    squares, bulk, count = measure.shards.read(
        variance(volumes, points),
        bulk_of(problems.points, used).square().sum((1, 2)),
        used.sum(1).double(),
    )
    cell_size, ratio = count ** (-1 / measure.dimension), np.sqrt(squares) / measure.spread[which]
    if task.dilation:  # a fit's generators are larger early on, more so if its points are far out
        scale = np.full(len(which), task.dilation)
        early = np.maximum(np.maximum(scale, ratio - K.FAR_FROM_C), C.EARLIEST)
        early = np.where(is_noisy, scale, early)  # the usual guess is a better start
    elif task.optimises_generators:
        scale = early = np.maximum(ratio - reach_of(cell_size), K.SMALLEST_SCALE)
    else:
        scale = early = np.where(ratio > 0, ratio, 1.0)
    goal = problems.tolerance * cell_size * (task.dilation or 1.0)
    bulk = np.sqrt(np.where(bulk > 0, bulk, squares)) / measure.spread[which]
    # Transport has no generators to watch, but its value errs by ε log N at most.
    enough = 0.0 if task.optimises_generators else C.VALUE_BLUR * problems.tolerance * cell_size**2
    hardest, masses = (
        np.maximum(bulk * enough, scale * C.LEAST_BLUR),
        sizes * task.optimises_generators,
    )
    is_far = (
        ratio * measure.spread[which] * K.DIGITS[0] > np.maximum(goal, K.DIGITS[1])
    ) & task.optimises_generators
    goal, unit = np.maximum(goal, C.FINEST_GOAL * np.maximum(scale, 1)), early * cell_size**2
    # A constant added to every φ changes nothing, so the largest cell's is held by a spring. That
    # leaves the solution exact for any right-hand side whose φ part sums to zero. A loose item
    # needs no such spring.
    softest = 1 / np.maximum(
        scale, task.optimises_generators
    )  # a dilation leaves the cells as they are
    factors = np.stack([K.LONE_DAMPING / scale, 1 / unit, C.SLIGHT * softest, ~is_loose / unit])
    unused, (lone, stiff, slight, holding) = (~used).double(), send(factors[..., None], mean)
    largest, held = volumes.amax(1, keepdim=True), volumes.argmax(1, keepdim=True)
    return Items(
        points=points,
        mean=mean,
        volumes=volumes,
        unused=unused,
        pull=torch.cat([masses * points, -sizes], 2),
        stiff=pad(masses.expand_as(points), (0, 1)),
        divisors=-(volumes + unused),
        floor=unused.addcmul(volumes, lone).scatter_add_(1, held, C.HOLD * largest * holding),
        usual=volumes * stiff,
        slight=unused.addcmul(volumes, slight),
        task=task,
        measure=measure,
        tolerance=problems.tolerance,
        which=which,
        count=count,
        cell_size=cell_size,
        spread=measure.spread[which],
        ratio=ratio,
        scale=scale,
        early=early,
        goal=goal,
        wanted=problems.eps,
        first_blur=np.minimum(C.FIRST_EPS * unit, C.WIDEST_EPS * early),
        grainy_blur=early * measure.grainy_blur(count, which),
        unit=unit,
        is_far=is_far,
        floor_error=_floor_error(problems, ratio, bulk, cell_size),
        is_noisy=is_noisy,
        is_loose=is_loose,
        noise=problems.noise if is_noisy.any() else None,
        last_blur=np.where(problems.eps > 0, problems.eps, hardest),
    )
