"""Soft images of cells, and their loss against labels, as operators with their derivatives.

``forms`` (..., N, terms) are those of ``ops.pixels.compiled``, in float64. The settings are the
reach, then the image's shape. On a periodic box, its flags and whether the cells are curved follow
a semicolon. The CPU has compiled kernels, and any other device runs their reference.
"""

import ast
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..arguments import refuse_items, refuse_rows
from ..measures.base import integrator
from ..ops.cells.raster import grid_axes
from ..ops.pixels.compiled import FACTORS
from ..ops.pixels.reference import DenseRenderer
from ..ops.pixels.tiled import Grid, TiledRenderer
from .batch import BatchShape
from .functions import Rule, Tensors, or_zeros
from .operators import define

_MOST_LAPS = 500  # periods from a seed to the image's corner. A label has room for no more


def _decode(settings: str) -> tuple[float, tuple[int, ...], tuple[bool, ...], bool]:
    """The reach, the shape, the periodic axes, and whether periodic cells are curved."""
    (reach, *shape), rest = (ast.literal_eval(f"({x})") for x in settings.partition(";")[::2])
    periodic, is_curved = rest or ((), False)
    return reach, tuple(shape), periodic, is_curved


def _summits(
    forms: Tensor, used: Tensor, shape: tuple[int, ...], periodic: tuple[bool, ...]
) -> tuple[Tensor, Tensor]:
    """Where each periodic cell's form is greatest, and minus its Hessian."""
    axes = range(1, len(shape) + 1)
    entries = [forms[..., FACTORS.index((min(a, b), max(a, b)))] for a in axes for b in axes]
    identity = torch.eye(len(axes), device=forms.device).to(forms)
    matrices = -torch.stack(entries, -1).unflatten(-1, identity.shape) * (1 + identity)
    matrices = matrices.where(used[..., None, None], identity)
    seeds = torch.linalg.solve_ex(matrices, forms[..., 1 : len(axes) + 1, None]).result[..., 0]
    is_near = seeds.abs() < _MOST_LAPS * seeds.new_tensor(shape[::-1])
    is_far = (~is_near & used.new_tensor(periodic)).any(-1)
    refuse_rows(used & is_far, "a seed is too many periods away for float64")
    return seeds, matrices


def _renderer(forms: Tensor, used: Tensor, settings: str, *tensors: Tensor) -> tuple[Any, ...]:
    """The items, the renderer for their device, and some tensors as that takes them."""
    items = BatchShape(forms.shape[:-2], forms.device)
    reach, shape, periodic, is_curved = _decode(settings)
    if forms.numel() and not float(forms.detach().abs().max()) < 1e200:
        refuse_rows(~(forms.abs() < 1e200).all(-1), "a seed or a weight is too large for float64")
    take: Any = items.array if forms.is_cpu else items.flat
    seeds = matrices = None
    if periodic:
        seeds, matrices = map(take, _summits(forms.detach(), used, shape, periodic))
    rows = take(forms), take(used)
    if forms.is_cpu:
        tiled = TiledRenderer(Grid(shape), *rows, reach, periodic, seeds, is_curved)
        return items, tiled, *map(take, tensors)
    dense = DenseRenderer(shape, *rows, periodic, seeds, matrices if is_curved else None)
    return items, dense, *map(take, tensors)


def paint(forms: Tensor, values: Tensor, used: Tensor, settings: str) -> Tensor:
    """The images (..., C, *shape) of values (..., N, C)."""
    items, renderer, rows = _renderer(forms, used, settings, values)
    images: Tensor = items.tensor(renderer.render(rows))
    return images


def render_vjp(
    cotangent: Tensor, forms: Tensor, values: Tensor, used: Tensor, settings: str
) -> tuple[Tensor, ...]:
    """The gradients in the forms and the values."""
    items, renderer, *given = _renderer(forms, used, settings, values, cotangent)
    return tuple(map(items.tensor, renderer.vjp(*given)))


def render_jvp(
    d_forms: Tensor, d_values: Tensor, forms: Tensor, values: Tensor, used: Tensor, settings: str
) -> Tensor:
    """The images' tangent."""
    items, renderer, *given = _renderer(forms, used, settings, values, d_forms, d_values)
    tangent: Tensor = items.tensor(renderer.jvp(*given))
    return tangent


def cross_entropy(forms: Tensor, labels: Tensor, used: Tensor, settings: str) -> tuple[Tensor, ...]:
    """Each item's sum over its labelled pixels, its gradient in the forms, and their number."""
    items, renderer, images = _renderer(forms, used, settings, labels)
    flat, n = images.reshape(len(images), math.prod(images.shape[1:])), forms.shape[-2]
    if len(flat) and (most := int(flat.max())) >= n:
        beyond = items.tensor((flat >= n).any(1))
        refuse_items(beyond, f"labels must be rows from 0 to {n - 1}, but go up to {most}{{}}")
    if len(flat) and most < 0:
        raise ValueError("labels must name some pixel's row, but all are negative")
    if not used.all():
        places = labels.flatten(used.ndim - 1).clamp(min=-1) + 1
        seen = used.new_zeros((*items.shape, n + 1)).scatter_(-1, places, True)
        refuse_rows(seen[..., 1:] & ~used, "labels must keep to the mask, but has pixels")
    sums, gradients = renderer.loss(images)
    return tuple(map(items.tensor, (sums.clip(0), gradients, (flat >= 0).sum(1))))


def covered(frame: Tensor, kind: str, settings: str, measure: list[Tensor]) -> Tensor:
    """Which pixels have their centres in a domain."""
    domain, shape = integrator(kind, frame, measure), list(_decode(settings)[1])
    return torch.from_numpy(domain.covers(grid_axes(domain.bounds, shape[::-1]))).to(frame.device)


def _fake_render(values: Tensor, settings: str, **rest: Any) -> Tensor:
    return values.new_empty((*values.shape[:-2], values.shape[-1], *_decode(settings)[1]))


def _fake_vjp(forms: Tensor, values: Tensor, **rest: Any) -> tuple[Tensor, ...]:
    return forms.new_empty(forms.shape), values.new_empty(values.shape)


def _fake_loss(forms: Tensor, **rest: Any) -> tuple[Tensor, ...]:
    items = forms.shape[:-2]
    counts = forms.new_empty(items, dtype=torch.int64)
    return forms.new_empty(items), forms.new_empty(forms.shape), counts


def _fake_covered(frame: Tensor, settings: str, **rest: Any) -> Tensor:
    return frame.new_empty(_decode(settings)[1], dtype=torch.bool)


_render = define(paint, "settings", 1, _fake_render)
_vjp = define(render_vjp, "settings", 2, _fake_vjp)
_jvp = define(render_jvp, "settings", 1, _fake_render)
_loss = define(cross_entropy, "settings", 3, _fake_loss)
inside = define(covered, "frame", 1, _fake_covered)


class Render(Rule):
    """``paint`` of the forms, the values and their mask."""

    outputs = 1

    def value(self, inputs: Tensors) -> Sequence[Tensor]:
        return [_render(*inputs, self.settings)]

    def reverse(self, point: Tensors, upstream: Tensors, wanted: Sequence[bool]) -> Tensors:
        if upstream[0] is None:
            return [torch.zeros_like(x) for x in point[:2]]
        return _vjp(upstream[0], *point, self.settings)

    def forward(self, point: Tensors, changes: Tensors) -> Tensors:
        return [_jvp(*map(or_zeros, changes[:2], point), *point, self.settings)]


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
