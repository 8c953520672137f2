"""The measures of exact cells as operators, with their derivatives in the rows (y, φ).

Tensors are float64, in the measure's frame, with any leading dimensions. A table of facets has a
row i × N + j for each pair of an item, in order, and is filled up with −1.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from ..arguments import refuse_items, refuse_rows
from ..errors import name_rows
from ..integrators.survey import NEAR, Diagrams
from ..kernels.runtime.jit import Array
from ..measures.base import integrator
from .batch import Items
from .functions import Rule, Tensors, or_zeros
from .operators import define


def _diagrams(
    affine: Tensor, used: Tensor, near: Tensor | None, frame: Tensor, kind: str, measure: Tensors
) -> tuple[Items, Diagrams]:
    items, (n, k) = Items(affine.shape[:-2], affine.device), affine.shape[-2:]
    rows = items.array(affine)
    if not np.abs(rows).max(initial=0) < 1e100:
        refuse_rows(~(affine.abs() < 1e100).all(-1), "a seed or a weight is too large for float64")
    hints = np.empty((0, n, NEAR[k - 2]), np.int64) if near is None else items.array(near)
    domain = integrator(kind, frame, measure, items.shape)
    return items, Diagrams(domain, rows, items.array(used), hints.clip(-1, n - 1))


def check_untied(groups: Tensor, what: str) -> Tensor:
    """The mask of the rows in use, if each has a cell of its own."""
    used = groups >= 0
    if (has_ties := groups.amax(-1) + 1 < used.sum(-1)).any():
        own = groups[has_ties][0].cpu().numpy()
        rows = np.flatnonzero((own >= 0) & (np.bincount(own[own >= 0])[own] > 1)).tolist()
        refuse_items(
            has_ties,
            f"{what} needs a cell for each row, but the generators of {name_rows(rows)} are "
            "tied{}: fit with separation > 0, or give transport distinct generators",
        )
    return used


def measure_cells(
    affine: Tensor, used: Tensor, near: Tensor | None, frame: Tensor, kind: str,
    measure: list[Tensor],
) -> tuple[Tensor, ...]:  # fmt: skip
    """Those of ``Diagrams.measures``."""
    items, diagrams = _diagrams(affine, used, near, frame, kind, measure)
    return tuple(map(items.tensor, diagrams.measures()))


def measure_facets(
    affine: Tensor, used: Tensor, near: Tensor | None, frame: Tensor, kind: str,
    measure: list[Tensor],
) -> tuple[Tensor, ...]:  # fmt: skip
    """The areas, and the table of their facets."""
    items, diagrams = _diagrams(affine, used, near, frame, kind, measure)
    keys, areas = diagrams.facets()
    owners, keys = np.divmod(keys, affine.shape[-2] ** 2)
    counts = np.bincount(owners, minlength=math.prod(items.shape))
    is_listed = np.arange(counts.max(initial=0)) < counts[:, None]
    tables = np.zeros(is_listed.shape), np.full(is_listed.shape, -1)
    tables[0][is_listed], tables[1][is_listed] = areas, keys
    return tuple(map(items.tensor, tables))


def _placed(values: Array, places: Array, rows: int) -> dict[str, Array]:
    """Measures with their anchors, or areas with their table, as a survey takes them."""
    if values.ndim == 3:
        return {"measures": values, "anchors": places}
    keys = places + rows**2 * np.arange(len(places))[:, None]
    return {"areas": values[places >= 0], "keys": keys[places >= 0]}


def pull_geometry(
    load: Tensor, places: Tensor, affine: Tensor, used: Tensor, near: Tensor | None, frame: Tensor,
    kind: str, measure: list[Tensor],
) -> Tensor:  # fmt: skip
    """The gradient in the rows, from one in the first output of either and their second."""
    items, diagrams = _diagrams(affine, used, near, frame, kind, measure)
    loads = _placed(items.array(load), items.array(places), affine.shape[-2])
    return items.tensor(diagrams.pull_back(**loads))


def push_geometry(
    change: Tensor, places: Tensor, affine: Tensor, used: Tensor, near: Tensor | None,
    frame: Tensor, kind: str, measure: list[Tensor],
) -> Tensor:  # fmt: skip
    """The reverse."""
    items, diagrams = _diagrams(affine, used, near, frame, kind, measure)
    table = items.array(places)
    found = np.zeros((len(table), *_fake_push(change, places, "meta").shape[len(items.shape) :]))
    outputs = _placed(found, table, affine.shape[-2])
    diagrams.push_forward(items.array(change), **outputs)
    if "areas" in outputs:
        found[table >= 0] = outputs["areas"]
    return items.tensor(found)


def _fake_cells(affine: Tensor, **rest: Any) -> tuple[Tensor, ...]:
    *rows, k = affine.shape
    near = affine.new_empty((*rows, NEAR[k - 2]), dtype=torch.int64)
    return affine.new_empty((*rows, k * k + 1)), affine.new_empty((*rows, k - 1)), near


def _fake_facets(affine: Tensor, **rest: Any) -> tuple[Tensor, ...]:
    shape = *affine.shape[:-2], torch.library.get_ctx().new_dynamic_size() if is_fake(affine) else 0
    return affine.new_empty(shape), affine.new_empty(shape, dtype=torch.int64)


def _fake_push(change: Tensor, places: Tensor, device: str | None = None, **rest: Any) -> Tensor:
    *rows, k = change.shape
    shape = (*rows, k * k + 1) if places.is_floating_point() else places.shape
    return change.new_empty(shape, device=device)


untied = define(check_untied, "what", 1, lambda groups, **rest: groups.new_empty(groups.shape) > 0)
_cells = define(measure_cells, "frame", 3, _fake_cells)
_facets = define(measure_facets, "frame", 2, _fake_facets)
_pull = define(pull_geometry, "frame", 1, lambda affine, **rest: affine.new_empty(affine.shape))
_push = define(push_geometry, "frame", 1, _fake_push)


class Facets(Rule):
    """``measure_facets`` of the rows, their mask, hints, the frame and the measure's tensors."""

    outputs = 1

    def value(self, inputs: Tensors) -> Sequence[Tensor]:
        return _facets(*inputs[:4], self.settings, list(inputs[4:]))

    def point(self, inputs: Tensors, outputs: Tensors) -> Tensors:
        return outputs[1], *inputs

    def reverse(self, point: Tensors, upstream: Tensors, wanted: Sequence[bool]) -> Tensors:
        if upstream[0] is None:
            return [torch.zeros_like(point[1])]
        return [_pull(upstream[0], *point[:5], self.settings, list(point[5:]))]

    def forward(self, point: Tensors, changes: Tensors) -> Tensors:
        return [_push(or_zeros(changes[0], point[1]), *point[:5], self.settings, list(point[5:]))]


class Cells(Facets):
    """``measure_cells`` of the same."""

    def value(self, inputs: Tensors) -> Sequence[Tensor]:
        return _cells(*inputs[:4], self.settings, list(inputs[4:]))

    def point(self, inputs: Tensors, outputs: Tensors) -> Tensors:
        """An empty cell is left out: one that is flat could hold the name of another's facet."""
        measures, anchors, near = outputs
        return anchors, inputs[0], measures[..., -2] > 0, near, *inputs[3:]
