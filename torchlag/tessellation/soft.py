"""Soft cells, at points and on grids of pixels. All of it is differentiable."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..arguments import TensorLike, as_count, as_floats, as_number, as_tensor, common_batch, widen
from ..autograd.calling import apply
from ..autograd.pixels import CrossEntropy, Render, inside
from ..calls.results import Batched
from ..io.limits import MOST_VOXELS
from ..measures.base import Measure, describe, periodic_axes
from ..measures.domains import Box
from ..measures.periods import periods_of
from ..measures.samples import Samples
from ..ops.pixels.compiled import FACTORS
from ..ops.pixels.reference import best_laps

_LEAST_TEMPERATURE = 1e-15  # of the width². The scores' own rounding is about as large
_REACH, _REACH_IN_FLOAT64 = 17.0, 30.0  # on a grid, a share under e to minus this is none


class Scores(NamedTuple):
    """The functions height + ⟨slope, u⟩ − uᵀ matrix u of u = x − a point."""

    height: Tensor  # (..., N)
    slope: Tensor
    matrix: Tensor | None  # None for the identity


def image_shape(shape: int | Sequence[int], d: int) -> tuple[int, ...]:
    """A checked shape [z,] y, x. A single number serves for every axis."""
    counts = tuple(
        as_count(n, "shape") for n in (shape if hasattr(shape, "__iter__") else [shape] * d)
    )
    if len(counts) != d:
        raise ValueError(f"shape must have {d} numbers, in array order, but is {counts}")
    if math.prod(counts) > MOST_VOXELS:
        raise ValueError(f"shape {counts} has more than the {MOST_VOXELS:,} voxels allowed")
    return counts


class SoftPartition(Batched):
    """A result whose cells are where their scores win. A kind of result supplies the scores."""

    centroids: Tensor
    measure: Measure

    @property
    def _used(self) -> Tensor:
        """The mask (..., N)."""
        raise NotImplementedError

    def _checked(self) -> Tensor:
        """That mask, if the result's tensors are fit for a kernel or a file. If not, it raises."""
        raise NotImplementedError

    def _scores_about(self, point: Tensor) -> Scores:
        """The weights less the squared distances, about a point (..., 1, d)."""
        raise NotImplementedError

    def _inverse_temperature(self, temperature: float | None) -> Tensor:
        """One over the temperature, (..., 1, 1)."""
        floor = _LEAST_TEMPERATURE * widen(self.measure.width, self._used)[..., None, None] ** 2
        return 1 / floor.clamp(min=as_number(temperature, "temperature", 0))

    def _narrowed(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.centroids.dtype).to(self.centroids.device)

    def _as_points(self, points: TensorLike) -> Tensor:
        given, d = as_floats(points, "points"), self.measure.dimension
        if given.shape[-1:] != (d,):
            raise ValueError(f"points must have the shape (..., {d}), but has {tuple(given.shape)}")
        return given

    def _powers(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The seeds, the weights and any matrices."""
        raise NotImplementedError

    def _periodic_scores(self, given: Tensor) -> Tensor:
        """Those of each cell's best image. For a curved cell that may be next to the nearest."""
        seeds, weights, matrices = self._powers()
        spokes = given[..., :, None, :] - seeds[..., None, :, :]
        periods = periods_of(self.measure, spokes)
        fixed = None if matrices is None else matrices.detach()
        laps = best_laps(spokes.detach(), fixed, periods, periodic_axes(self.measure))
        u = spokes - laps * periods[..., None, :]
        slopes = u if matrices is None else torch.einsum("...mna,...nab->...mnb", u, matrices)
        return weights[..., None, :] - (u * slopes).sum(-1)

    def _logits_at(self, points: TensorLike, temperature: float | None) -> Tensor:
        given, used = torch.atleast_2d(widen(self._as_points(points), self._used)), self._used
        common_batch(points=given.shape[:-2], tessellation=used.shape[:-1])
        absent = torch.where(used, 0.0, -math.inf)[..., None, :]
        if periodic_axes(self.measure):
            return self._periodic_scores(given) * self._inverse_temperature(temperature) + absent
        centre = widen(self.measure.bounds, used).mean(-2, keepdim=True)
        (height, slope, matrix), u = self._scores_about(centre), given - centre
        if matrix is None:
            squares, bends = u.square().sum(-1, keepdim=True), torch.ones_like(height[..., None])
        else:
            squares, bends = (u[..., None] * u[..., None, :]).flatten(-2), matrix.flatten(-2)
        terms = torch.cat([torch.ones_like(u[..., :1]), u, -squares], -1)
        forms = torch.cat([height[..., None], slope, bends], -1)
        return terms @ (forms * self._inverse_temperature(temperature)).mT + absent

    def logits(self, points: TensorLike, temperature: float | None) -> Tensor:
        """Each cell's weight less its squared distance, over a temperature, at points (..., M, d).

        The result is (..., M, N), and −∞ for rows outside a mask. ``temperature`` is in length²:
        the border between two cells blurs over about that over the distance between their seeds.
        On a periodic box each cell counts with its nearest image.
        """
        return self._narrowed(self._logits_at(points, temperature))

    def soft_labels(self, points: TensorLike, temperature: float | None) -> Tensor:
        """The softmax of ``logits``: each point's shares in the cells, (..., M, N)."""
        return self._narrowed(self._logits_at(points, temperature).softmax(-1))

    def _on_grid(
        self, what: str, shape: tuple[int, ...], temperature: float | None, dtype: torch.dtype
    ) -> tuple[str, Tensor]:
        """The operators' settings, and the logits as forms in the pixels' indices."""
        if (d := self.measure.dimension) > 3:
            raise ValueError(f"{what} needs 1, 2 or 3 dimensions, not {d}")
        lower, upper = widen(self.measure.bounds, self._used).split(1, -2)
        step = (upper - lower) / lower.new_tensor(shape[::-1])
        height, slope, matrix = self._scores_about(lower + step / 2)
        forms = [height[..., None], pad(slope * step, (0, 3 - d))]
        flags, is_curved = periodic_axes(self.measure), matrix is not None
        if flags and matrix is None:  # a term that all cells have changes no share, but images do
            matrix = torch.diag_embed(torch.ones_like(slope))
        if matrix is not None:
            matrix = pad(matrix * step[..., None] * step[..., None, :], (0, 3 - d, 0, 3 - d))
            for a, b in FACTORS[4:]:
                forms.append((-1 if a == b else -2) * matrix[..., a - 1, b - 1, None])
        reach = _REACH_IN_FLOAT64 if dtype == torch.float64 else _REACH
        settings = "".join(f"{x}," for x in (reach, *shape))
        if flags:
            settings += f";({''.join(f'{x},' for x in flags)}),{is_curved}"
        return settings, torch.cat(forms, -1) * self._inverse_temperature(temperature)

    def render(
        self, values: TensorLike, shape: int | Sequence[int], temperature: float | None
    ) -> Tensor:
        """Each cell's values (..., N, C) as a soft image (..., C, *shape) of the measure's bounds.

        That is ``soft_labels`` at the pixels of ``rasterize`` times the values, and zero outside a
        domain. On a CPU a pixel costs a few cells, while the borders are narrower than the cells.
        """
        given, used = as_floats(values, "values"), self._checked()
        if given.shape[-2:-1] != used.shape[-1:]:
            raise ValueError(
                f"values must have the shape (..., {used.shape[-1]}, C), with a row for each cell, "
                f"but has {tuple(given.shape)}"
            )
        batch = common_batch(values=given.shape[:-2], tessellation=used.shape[:-1])
        dtype = torch.promote_types(given.dtype, self.centroids.dtype)
        counts = image_shape(shape, self.measure.dimension)
        settings, forms = self._on_grid("render", counts, temperature, dtype)
        kept = torch.where(used[..., None], widen(given, used), 0.0)
        rows = forms.expand(*batch, -1, -1), kept.expand(*batch, -1, -1)
        (images,) = apply(Render, settings, *rows, used.expand(*batch, -1))
        if not isinstance(self.measure, Box | Samples):
            kind, tensors, frame = describe(self.measure)
            images = torch.where(
                inside(frame, kind, settings, tensors).to(used.device), images, 0.0
            )
        return images.to(dtype).to(self.centroids.device)

    def pixel_loss(self, labels: TensorLike, temperature: float | None) -> Tensor:
        """The mean cross-entropy of ``logits`` with an image of rows (..., [z,] y, x), a scalar.

        The image spans the measure's bounds, as that of ``rasterize`` does. The mean is over all
        the pixels of a batch whose labels are not negative. It costs as ``render`` does.
        """
        given, used, d = as_tensor(labels, "labels"), self._checked(), self.measure.dimension
        if given.is_floating_point() or given.dtype == torch.bool:
            raise ValueError(f"labels must be whole numbers, the cells' rows, but is {given.dtype}")
        if given.ndim < d or 0 in given.shape[-d:]:
            raise ValueError(f"labels must be an image with {d} axes, but has {tuple(given.shape)}")
        batch = common_batch(labels=given.shape[:-d], tessellation=used.shape[:-1])
        counts = tuple(map(int, given.shape[-d:]))
        settings, forms = self._on_grid("pixel_loss", counts, temperature, self.centroids.dtype)
        rows = forms.expand(*batch, -1, -1), given.to(used.device).long().expand(*batch, *counts)
        sums, _, pixels = apply(CrossEntropy, settings, *rows, used.expand(*batch, -1))
        return self._narrowed(sums.sum() / pixels.sum().clamp(min=1))
