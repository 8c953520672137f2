"""The dual at some functions: the soft cells' moments, the value and the gradient."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...integrators.soft import SoftCells
from ...kernels.runtime.jit import Array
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
    objective: Array  # ½‖Y‖², if Y is unknown
    lightest: Array  # the least ratio
    heaviest: Array
    retained: Array  # the least share that a cell has kept of its earlier mass, or of its target
    ahead: Array  # the rate at which D falls along the step that led here

    @property
    def error(self) -> Array:
        """The worst relative error of a mass."""
        return np.maximum(self.heaviest - 1, 1 - self.lightest)


def _evaluate(
    items: Items, affine: Tensor, blur: Array, level: Array, before: Tensor, step: Tensor
) -> tuple[Point, SoftCells]:
    cells = items.cells(affine, blur, level)
    integral, moments = cells.integrals()
    stretched = items.stiff * affine
    descent = (items.pull - moments).sub_(stretched)[..., -items.block :]
    ratios = (items.unused - moments[..., -1]).div_(items.volumes + items.unused)
    integral, square, pulled, *rest = items.read(
        integral,
        stretched.mul_(affine).sum((1, 2)),
        (items.pull * affine).sum((1, 2)),
        ratios.amin(1),
        ratios.amax(1),
        (ratios / before).amin(1),
        (descent * step).sum((1, 2)),
    )
    value = integral + square / 2 - pulled
    point = Point(affine, moments, descent, ratios, blur, level, value, integral, square / 2, *rest)
    return point, cells


def balanced(
    items: Items, affine: Tensor, blur: Array, level: Array, kept: Array,
    before: Tensor | None = None, step: Tensor | None = None,
) -> tuple[Point, SoftCells | None]:  # fmt: skip
    """The point, after Sinkhorn updates of the potentials if some mass is far off.

    A small soft cell's mass is exponential in its potential. Newton's method needs a step for each
    factor e that it is off; such an update removes them all, and never raises D. It is not spent on an
    item that is far from retaining ``kept`` of the ratios ``before``. The cells come too, if they
    are still those of all the items.
    """
    before = torch.ones_like(items.volumes) if before is None else before
    step = torch.zeros_like(affine[..., -1:]) if step is None else step
    point, cells = _evaluate(items, affine, blur, level, before, step)
    whole: SoftCells | None = cells
    for _ in range(C.SINKHORN):
        is_off = (point.lightest <= C.BALANCED[0]) | (point.heaviest >= C.BALANCED[1])
        rows = (is_off & (point.retained >= C.BALANCEABLE * kept)).nonzero()[0]
        if len(rows) == 0:
            break
        some, affine = items.take(rows), take(point.affine, rows).clone()
        affine[..., -1].addcmul_(some.send(blur[rows], 2), take(point.ratios, rows).log())
        again, cells = _evaluate(
            some, affine, blur[rows], level[rows], take(before, rows), take(step, rows)
        )
        point, whole = point.put(rows, again), cells if some is items else None
    return point, whole
