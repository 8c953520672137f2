"""Soft images of cells, and their loss against labels, as operators with their derivatives.

``forms`` (..., N, terms) are those of ``ops.pixels.compiled``, in float64. The settings are the
reach, then the image's shape. On a periodic box, ``Painter``'s last fields follow a semicolon.
"""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import refuse_items, refuse_rows
from ..measures.base import integrator
from ..ops.cells.raster import grid_axes
from ..ops.pixels.painter import Grid, Painter
from .batch import Items
from .functions import Rule, Tensors, or_zeros
from .operators import define


def _decode(settings: str) -> tuple[float, tuple[int, ...], tuple[Any, ...]]:
    (reach, *shape), rest = (ast.literal_eval(f"({x})") for x in settings.partition(";")[::2])
    return reach, tuple(shape), rest


def _painter(forms: Tensor, used: Tensor, settings: str) -> tuple[Items, Painter]:
    items, (reach, shape, rest) = Items(forms.shape[:-2], forms.device), _decode(settings)
    rows = items.array(forms)
    if not np.abs(rows).max(initial=0) < 1e200:
        refuse_rows(~(forms.abs() < 1e200).all(-1), "a seed or a weight is too large for float64")
    return items, Painter(Grid(shape), rows, items.array(used), reach, *rest)


def paint(forms: Tensor, values: Tensor, used: Tensor, settings: str) -> Tensor:
    """The images (..., C, *shape) of values (..., N, C)."""
    items, painter = _painter(forms, used, settings)
    return items.tensor(painter.render(items.array(values)))


def pull_paint(
    load: Tensor, forms: Tensor, values: Tensor, used: Tensor, settings: str
) -> tuple[Tensor, ...]:
    """The gradients in the forms and the values."""
    items, painter = _painter(forms, used, settings)
    return tuple(map(items.tensor, painter.vjp(items.array(values), items.array(load))))


def push_paint(
    changes: Tensor, gains: Tensor, forms: Tensor, values: Tensor, used: Tensor, settings: str
) -> Tensor:
    """The reverse."""
    items, painter = _painter(forms, used, settings)
    return items.tensor(painter.jvp(*map(items.array, (values, changes, gains))))


def cross_entropy(forms: Tensor, labels: Tensor, used: Tensor, settings: str) -> tuple[Tensor, ...]:
    """Each item's sum over its labelled pixels, its gradient in the forms, and their number."""
    items, painter = _painter(forms, used, settings)
    images, n = items.array(labels), forms.shape[-2]
    flat = images.reshape(len(images), np.prod(painter.grid.shape))
    if (most := flat.max(initial=-1)) >= n:
        beyond = items.tensor(flat.max(1) >= n)
        refuse_items(beyond, f"labels must be rows from 0 to {n - 1}, but go up to {most}{{}}")
    if most < 0 and len(flat):
        raise ValueError("labels must name some pixel's row, but all are negative")
    if not painter.used.all():
        seen = np.zeros((len(flat), n + 1), bool)
        np.put_along_axis(seen, flat.clip(-1), True, 1)
        refuse_rows(
            items.tensor(seen[:, :n]) & ~used, "labels must keep to the mask, but has pixels"
        )
    sums, gradients = painter.loss(images)
    return tuple(map(items.tensor, (sums.clip(0), gradients, (flat >= 0).sum(1))))


def covered(frame: Tensor, kind: str, settings: str, measure: list[Tensor]) -> Tensor:
    """Which pixels have their centres in a domain."""
    domain, shape = integrator(kind, frame, measure), list(_decode(settings)[1])
    return torch.from_numpy(domain.covers(grid_axes(domain.bounds, shape[::-1]))).to(frame.device)


def _fake_paint(values: Tensor, settings: str, **rest: Any) -> Tensor:
    return values.new_empty((*values.shape[:-2], values.shape[-1], *_decode(settings)[1]))


def _fake_pull(forms: Tensor, values: Tensor, **rest: Any) -> tuple[Tensor, ...]:
    return forms.new_empty(forms.shape), values.new_empty(values.shape)


def _fake_loss(forms: Tensor, **rest: Any) -> tuple[Tensor, ...]:
    items = forms.shape[:-2]
    counts = forms.new_empty(items, dtype=torch.int64)
    return forms.new_empty(items), forms.new_empty(forms.shape), counts


def _fake_covered(frame: Tensor, settings: str, **rest: Any) -> Tensor:
    return frame.new_empty(_decode(settings)[1], dtype=torch.bool)


_paint = define(paint, "settings", 1, _fake_paint)
_pull = define(pull_paint, "settings", 2, _fake_pull)
_push = define(push_paint, "settings", 1, _fake_paint)
_loss = define(cross_entropy, "settings", 3, _fake_loss)
inside = define(covered, "frame", 1, _fake_covered)


class Render(Rule):
    """``paint`` of the forms, the values and their mask."""

    outputs = 1

    def value(self, inputs: Tensors) -> Sequence[Tensor]:
        return [_paint(*inputs, self.settings)]

    def reverse(self, point: Tensors, upstream: Tensors, wanted: Sequence[bool]) -> Tensors:
        if upstream[0] is None:
            return [torch.zeros_like(x) for x in point[:2]]
        return _pull(upstream[0], *point, self.settings)

    def forward(self, point: Tensors, changes: Tensors) -> Tensors:
        return [_push(*map(or_zeros, changes[:2], point), *point, self.settings)]


class CrossEntropy(Rule):
    """``cross_entropy`` of the forms, the labels and the mask. One pass gives its gradient too."""

    outputs = 1

    def value(self, inputs: Tensors) -> Sequence[Tensor]:
        return _loss(*inputs, self.settings)

    def point(self, inputs: Tensors, outputs: Tensors) -> Tensors:
        return outputs[1], inputs[0]

    def reverse(self, point: Tensors, upstream: Tensors, wanted: Sequence[bool]) -> Tensors:
        return [or_zeros(upstream[0], point[0][..., 0, 0])[..., None, None] * point[0]]

    def forward(self, point: Tensors, changes: Tensors) -> Tensors:
        return [(or_zeros(changes[0], point[0]) * point[0]).sum((-2, -1))]
