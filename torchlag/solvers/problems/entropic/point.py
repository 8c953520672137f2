"""The dual at some functions: the soft cells' moments, the value and the gradient."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....ops.runtime.jit import Array
from ....ops.softmax.samples import SoftCells
from . import constants as C
from .items import Items
from .tables import Table, take


@dataclass
class Point(Table):
    """Each item's place on its path."""

    affine: Tensor  # (B, N, d + 1)
    moments: Tensor
    descent: Tensor  # minus the gradient of D without its barrier, in the unknowns
    ratios: Tensor  # (B, N): each mass over its target
    blur: Array
    level: Array  # of the samples
    value: Array  # D without its barrier; in transport, also without its constant terms
    integral: Array  # its part
    lightest: Array  # the least ratio
    heaviest: Array
    error: Array  # the worst relative error of a mass
    retained: Array  # the least share that a cell has kept of its earlier mass, or of its target
    fall: Array  # in that value since the earlier point, as the slopes at both ends have it


class Way(NamedTuple):
    """How a point was come to."""

    ratios: Tensor  # the earlier point's, or 1 if that is less
    descent: Tensor  # the earlier point's
    move: Tensor


def _evaluate(
    items: Items, affine: Tensor, blur: Array, level: Array, way: Way | None
) -> tuple[Point, SoftCells]:
    cells = items.cells(affine, blur, level)
    integral, moments = cells.integrals()
    descent = torch.addcmul(items.pull - moments, items.stiff, affine, value=-1)
    terms = torch.addcmul(items.pull, items.stiff, affine, value=-0.5).mul_(affine).sum((1, 2))
    divisors = items.divisors
    if (noise := items.term(affine)) is not None:
        divisors, terms = -(noise.aims() + items.unused), terms - noise.value()
        descent.addcmul_(noise.volumes, noise.by_volume(), value=-1)
    ratios = torch.addcdiv(items.unused, moments[..., -1], divisors)
    # Not aminmax, which wakes torch's threads at any size. They then spin on the kernels' cores.
    descent, lightest, heaviest = descent[..., -items.block :], ratios.amin(1), ratios.amax(1)
    since = lightest, lightest
    if way is not None:
        since = (ratios / way.ratios).amin(1), (descent + way.descent).mul_(way.move).sum((1, 2))
    whole, pulled, least, most, retained, slopes = items.read(
        integral, terms, lightest, heaviest, *since
    )
    numbers = whole - pulled, whole, least, most, np.maximum(most - 1, 1 - least), retained
    return Point(affine, moments, descent, ratios, blur, level, *numbers, slopes / 2), cells


def balanced(
    items: Items,
    affine: Tensor,
    blur: Array,
    level: Array,
    kept: Array | float,
    way: Way | None = None,
) -> tuple[Point, SoftCells | None]:
    """The point, after Sinkhorn updates of the potentials if some mass is far off.

    A small soft cell's mass is exponential in its potential. Newton's method needs a step for each
    factor e that it is off; such an update removes them all, and never raises D. It is not spent on
    an item that is far from retaining ``kept``. The cells come too, if they are those of all items.
    """
    point, cells = _evaluate(items, affine, blur, level, way)
    whole: SoftCells | None = cells
    for _ in range(C.SINKHORN):
        is_off = (point.lightest <= C.BALANCED[0]) | (point.heaviest >= C.BALANCED[1])
        if len(rows := (is_off & (point.retained >= C.BALANCEABLE * kept)).nonzero()[0]) == 0:
            break
        some, moved, own = items.take(rows), take(point.affine, rows).clone(), None
        rate = some.send(blur[rows], 2)
        if some.noise is not None:  # a target that gives way meets the mass sooner
            rate = rate / (1 + rate * some.noise[..., -1])
        moved[..., -1].addcmul_(rate, take(point.ratios, rows).log())
        if way is not None:
            own = Way(*(take(x, rows) for x in way))
            own = own._replace(move=own.move + (moved - take(affine, rows))[..., -items.block :])
        again, cells = _evaluate(some, moved, blur[rows], level[rows], own)
        point, whole = point.put(rows, again), cells if some is items else None
    return point, whole
