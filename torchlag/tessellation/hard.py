"""The hard cells of a single Laguerre tessellation: their labels and their shapes."""

import numpy as np
import torch
from torch import Tensor

from ..arguments import refuse_rows
from ..ops.cells.domain import ExactIntegrator
from ..ops.cells.double_double import DoubleDouble
from ..ops.cells.functions import Affine, Power, in_unit
from ..ops.cells.geometry import distinct
from ..ops.cells.torus import cells_of
from ..ops.pixels.labels import label_grid, label_points, voxels_of
from ..ops.runtime.jit import Array
from ..ops.softmax.backends import choose
from .geometry import Cell, collect_cells
from .ties import Ties
from .wrapping import reaching_images

_FURTHEST = 1e150  # of a point from the origin, in widths. A score could overflow beyond


def _taken(rows: DoubleDouble, index: Array) -> DoubleDouble:
    return rows[0][index], rows[1][index]


class HardCells:
    """Those of checked functions, in a frame. ``box`` is their box in it, if that is periodic."""

    def __init__(
        self, functions: Affine | Power, ties: Ties, eps: float, frame: Array,
        box: ExactIntegrator | None,
    ) -> None:  # fmt: skip
        self.ties, self.box, self.origin, self.width = ties, box, frame[:-1], float(frame[-1])
        self.rows = ties.leaders  # those that have a function of their own
        if isinstance(functions, Affine):
            generators, potentials, origin = functions
            functions = Affine(generators[self.rows], ties.merged(potentials, eps), origin)
        else:
            functions = functions.taken(self.rows)
        self.functions = functions

    def _own(self) -> tuple[Array, DoubleDouble]:
        """The rows that may have a cell, and their (y, φ) about the origin."""
        used = np.ones(len(self.rows), bool)
        found = self.functions.rows(used, self.origin[None])
        if isinstance(self.functions, Affine):
            return self.rows, found
        kept = distinct(np.hstack(found), used)
        return self.rows[kept], _taken(found, kept)

    def _within(self) -> tuple[Array, DoubleDouble]:
        """The same for the functions that can win within the bounds. A row may have several."""
        rows, found = self._own()
        if self.box is None or isinstance(self.functions, Affine):
            return rows, found
        places, moves = reaching_images(self.box, in_unit(found, self.width)[0])
        images = self.functions.taken(self.rows.searchsorted(rows[places]))
        images = images._replace(laps=images.laps - moves)
        return rows[places], images.rows(np.ones(len(places), bool), self.origin[None])

    def _is_renumbered(self, rows: Array) -> bool:
        return not np.array_equal(rows, np.arange(len(rows)))

    def _check_points(self, points: Tensor) -> None:
        values = points.numpy() if points.is_cpu else points  # torch's threads would go on to spin
        least, most = float(values.min()), float(values.max())
        if not max(-least, most) + np.abs(self.origin).max() < _FURTHEST * self.width:
            refuse_rows(~points.isfinite().all(1), "points must be finite, but has NaN or infinity")
            distances = (points - points.new_tensor(self.origin)).abs().amax(1)
            refuse_rows(~(distances < _FURTHEST * self.width), "points are too far out for float64")

    def label_points(self, points: Tensor, backend: str) -> Tensor:
        """The rows at points (M, d) in float64, which lie in the box if that is periodic."""
        if len(points):
            self._check_points(points)
        rows, (heads, tails) = self._within()
        scale = 2.0 ** -np.frexp(self.width)[1]  # keeps the scores in range, and rounds nothing
        backend = choose(backend, points.device, points.shape[1], len(rows), len(points))
        if backend == "numba":
            points = points.cpu()
        found = label_points(
            backend, points, self.origin, self.width, (scale * heads, scale * tails)
        )
        if self._is_renumbered(rows):
            found = torch.from_numpy(rows).to(found.device)[found]
        if self.ties.is_tied.any():
            places = torch.from_numpy(self.ties.is_tied).to(found.device)[found].nonzero()[:, 0]
            offsets = (points[places] - points.new_tensor(self.origin)) / self.width
            found[places] = self.ties.assign(found[places], offsets)
        return found

    def label_grid(self, axes: list[Array], device: torch.device) -> Tensor:
        """The rows on a grid in the frame, as an int32 image [z,] y, x."""
        if not max(np.abs(axis).max() for axis in axes) < _FURTHEST:
            raise ValueError("the measure's bounds are too far from the cells' origin for float64")
        rows, found = self._within()
        image = label_grid(axes, in_unit(found, self.width), device)
        if self._is_renumbered(rows):
            image = image.new_tensor(rows).index_select(0, image.view(-1)).view_as(image)
        labels = image.view(-1)
        for places, centres in voxels_of(image, self.ties.is_tied, axes):
            origin = centres.new_tensor(self.origin)
            rounded = origin + self.width * centres  # as ``label_points`` would get them
            labels[places] = self.ties.assign(labels[places], (rounded - origin) / self.width).int()
        return image

    def _cut(
        self, domain: ExactIntegrator, rows: Array, found: DoubleDouble, origins: Array
    ) -> list[Cell]:
        if len(rows) == 0:
            raise ValueError("the tessellation's shares leave no cell any volume")
        record = domain.faces(*in_unit(found, self.width))
        has_parts = np.bincount(record.faces[:, 0], minlength=len(rows)) > 0
        beyond = cells_of(record.faces[:, 2])
        if not has_parts[beyond[beyond >= 0]].all():  # a flat cell has named a face of two others
            return self._cut(domain, rows[has_parts], _taken(found, has_parts), origins)
        return collect_cells(record, rows, origins, self.width)

    def cells(self, domain: ExactIntegrator, is_empty: Array) -> list[Cell]:
        """Each row's cell, unless it is known to be empty. A periodic one is whole."""
        origins = np.tile(self.origin, (len(self.ties.groups), 1))
        if isinstance(self.functions, Power):
            origins[self.rows] += self.functions.laps * self.functions.periods
        rows, found = self._own()
        return self._cut(domain, rows[~is_empty[rows]], _taken(found, ~is_empty[rows]), origins)

    def cells_in_bounds(self, domain: ExactIntegrator) -> list[Cell]:
        """The same, but a periodic cell has the parts of its images that lie in the box."""
        if self.box is not None:
            domain = ExactIntegrator.of_box(domain.bounds)
        return self._cut(domain, *self._within(), np.tile(self.origin, (len(self.ties.groups), 1)))
