"""The measures of exact cells as operators, with their derivatives in the rows (y, φ).

Tensors are float64, in the measure's frame, with any leading dimensions. ``affine`` has the d + 1
heads of each row and then its d + 1 tails, which have no derivative.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.nn.functional import pad

from .. import stored
from ..arguments import refuse_items, refuse_rows
from ..errors import name_rows
from ..measures.base import integrator
from ..ops.cells.functions import Affine, Power, in_unit
from ..ops.cells.geometry import NEAR, Diagrams, Measures, distinct
from ..ops.runtime.jit import Array
from .batch import BatchShape
from .functions import Rule, Tensors, or_zeros
from .operators import define

_MEASURES = len(Measures._fields)
_FOUND = _MEASURES + 2  # with the pairs and the neighbour cache


def _diagrams(
    affine: Tensor, used: Tensor, near: Tensor | None, frame: Tensor, kind: str, measure: Tensors
) -> tuple[BatchShape, Diagrams]:
    items, n, k = BatchShape(affine.shape[:-2], affine.device), affine.shape[-2], frame.shape[-1]
    rows = items.array(affine)
    if not np.abs(rows).max(initial=0) < 1e100:
        refuse_rows(~(affine.abs() < 1e100).all(-1), "a seed or a weight is too large for float64")
    neighbours = np.empty((0, n, NEAR[k - 2]), np.int64) if near is None else items.array(near)
    domain = integrator(kind, frame, measure, items.shape)
    heads, tails = map(np.ascontiguousarray, np.split(stored.with_tails(rows, k), 2, -1))
    return items, Diagrams(domain, heads, tails, items.array(used), neighbours.clip(-1, n - 1))


def checked_functions(
    points: Tensor, heights: Tensor, origin: Tensor | None, tails: Tensor, laps: Tensor,
    periods: Tensor, frame: Array,
) -> Affine | Power:  # fmt: skip
    """Generators and potentials about an origin, or with none seeds and weights, on the host.

    Rows that could overflow in the frame (..., 1, d + 1) are refused.
    """
    functions: Affine | Power
    if origin is None:
        functions = Power(*(x.numpy(force=True) for x in (points, heights, tails, laps, periods)))
        names = "a seed or a weight"
    else:
        functions = Affine(*(x.numpy(force=True) for x in (points, heights, origin)))
        names = "a generator, a potential or their origin"
    with np.errstate(over="ignore", invalid="ignore"):
        too_large = functions.too_large(frame[..., :-1], frame[..., -1:])
    refuse_rows(torch.from_numpy(too_large), f"{names} is too large for float64")
    return functions


def frame_rows(
    points: Tensor, heights: Tensor, origin: Tensor | None, tails: Tensor, laps: Tensor,
    periods: Tensor, used: Tensor, frame: Tensor, kind: str,
) -> Tensor:  # fmt: skip
    """The ``affine`` of ``checked_functions``."""
    place = frame.numpy(force=True)
    functions = checked_functions(points, heights, origin, tails, laps, periods, place)
    rows = in_unit(functions.rows(used.numpy(force=True), place[..., :-1]), place[..., -1:])
    return torch.from_numpy(np.ascontiguousarray(np.concatenate(rows, -1))).to(points.device)


def check_untied(groups: Tensor, what: str) -> Tensor:
    """The mask of the rows in use, if each has a cell of its own."""
    used = groups >= 0
    if (has_ties := groups.amax(-1) + 1 < used.sum(-1)).any():
        own = groups[has_ties][0].cpu().numpy()
        rows = np.flatnonzero((own >= 0) & (np.bincount(own[own >= 0])[own] > 1)).tolist()
        refuse_items(
            has_ties,
            f"{what} needs a cell for each row, but the generators of {name_rows(rows)} are "
            "tied{}: fit with separation > 0, or give transport each generator once, with the sum "
            "of its volumes. labels and rasterize share a cell among tied rows",
        )
    return used


def measure_cells(
    affine: Tensor, used: Tensor, near: Tensor | None, frame: Tensor, kind: str,
    measure: list[Tensor],
) -> tuple[Tensor, ...]:  # fmt: skip
    """Those of ``Diagrams.measures``, one by one."""
    items, diagrams = _diagrams(affine, used, near, frame, kind, measure)
    firsts = distinct(items.array(affine), diagrams.used)
    measures, *rest = diagrams._replace(used=firsts).measures()
    return tuple(map(items.tensor, (*measures, *rest)))


def cells_vjp(
    upstream: list[Tensor], found: list[Tensor], affine: Tensor, frame: Tensor, kind: str,
    measure: list[Tensor],
) -> Tensor:  # fmt: skip
    """The gradient in the rows, from those in the measures that ``measure_cells`` found."""
    items, diagrams = _diagrams(affine, found[0] > 0, found[-1], frame, kind, measure)
    *at, pairs = map(items.array, found[:-1])
    gradient = diagrams.vjp(Measures(*at), pairs, Measures(*map(items.array, upstream)))
    return pad(items.tensor(gradient), (0, affine.shape[-1] - frame.shape[-1]))


def cells_jvp(
    change: Tensor, found: list[Tensor], affine: Tensor, frame: Tensor, kind: str,
    measure: list[Tensor],
) -> tuple[Tensor, ...]:  # fmt: skip
    """The changes in those measures, from one in the rows."""
    items, diagrams = _diagrams(affine, found[0] > 0, found[-1], frame, kind, measure)
    *at, pairs = map(items.array, found[:-1])
    changes = items.array(change[..., : frame.shape[-1]])
    return tuple(map(items.tensor, diagrams.jvp(Measures(*at), pairs, changes)))


def _fake_rows(points: Tensor, **rest: Any) -> Tensor:
    return points.new_empty((*points.shape[:-1], 2 * points.shape[-1] + 2))


def _fake_cells(affine: Tensor, frame: Tensor, **rest: Any) -> tuple[Tensor, ...]:
    (*items, n, _), k = affine.shape, frame.shape[-1]
    facets = torch.library.get_ctx().new_dynamic_size() if is_fake(affine) else 0
    shapes = (n,), (n, k - 1), (n, k - 1, k - 1), (n,), (facets,), (facets, 2), (n, NEAR[k - 2])
    types = [torch.float64] * _MEASURES + [torch.int64] * 2
    return tuple(
        affine.new_empty((*items, *shape), dtype=dtype)
        for shape, dtype in zip(shapes, types, strict=True)
    )


def _fake_jvp(found: list[Tensor], **rest: Any) -> tuple[Tensor, ...]:
    return tuple(x.new_empty(x.shape) for x in found[:_MEASURES])


untied = define(check_untied, "what", 1, lambda groups, **rest: groups.new_empty(groups.shape) > 0)
precise_rows = define(frame_rows, "kind", 1, _fake_rows)
_cells = define(measure_cells, "frame", _FOUND, _fake_cells)
_vjp = define(cells_vjp, "frame", 1, lambda affine, **rest: affine.new_empty(affine.shape))
_jvp = define(cells_jvp, "frame", _MEASURES, _fake_jvp)


class Cells(Rule):
    """``measure_cells`` of the rows, their mask and cache, the frame and the measure's tensors."""

    outputs = _MEASURES

    def value(self, inputs: Tensors) -> Sequence[Tensor]:
        return _cells(*inputs[:4], self.settings, list(inputs[4:]))

    def point(self, inputs: Tensors, outputs: Tensors) -> Tensors:
        return *outputs, inputs[0], *inputs[3:]

    def _at(self, point: Tensors) -> tuple[Any, ...]:
        affine, frame, *measure = point[_FOUND:]
        return list(point[:_FOUND]), affine, frame, self.settings, measure

    def reverse(self, point: Tensors, upstream: Tensors, wanted: Sequence[bool]) -> Tensors:
        return [_vjp([*map(or_zeros, upstream, point)], *self._at(point))]

    def forward(self, point: Tensors, changes: Tensors) -> Tensors:
        return _jvp(or_zeros(changes[0], point[_FOUND]), *self._at(point))
