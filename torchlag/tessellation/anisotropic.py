"""An anisotropic power diagram of a measure, and the questions that it answers."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..arguments import TensorLike, refuse_rows, widen
from ..autograd.functions import refusal
from ..calls.results import register_result
from ..io.labels import borders
from ..measures.base import Measure, describe, items_of, periodic_axes
from ..measures.periods import in_box, laps_in, periods_of, wrapped
from ..measures.sections import other_axes
from ..ops.cells.raster import grid_axes
from ..ops.cells.torus import UNITS, cells_of, laps_of
from ..ops.pixels.labels import label_voxels
from ..ops.pixels.reference import label_curved
from ..ops.quadratic.cells import label_points
from ..ops.quadratic.forms import Parts, times
from ..ops.quadratic.images import keyed, unkeyed
from ..ops.runtime.jit import Array
from ..ops.softmax.base import send
from .base import NAMES, Partition, outside_graph
from .checks import checked_curved, float_fields
from .exporting import Export
from .formats import grid_shape
from .measuring import Neighbours, gathered
from .sections import Cut, GridCells, cells_on_grid, curved_rows
from .shapes import Drawable, Pixels
from .soft import Scores

_COMPARED, _TIED = 256, 1e-6  # points at which logits are compared, and by how much they may differ
_NOT_IN_AREAS = (
    "the areas between anisotropic cells are read from a raster, and have no derivative. Detach "
    "them, or put the loss on render or soft_labels"
)


@register_result("measure", *NAMES)
@dataclass(frozen=True, eq=False, repr=False)
class AnisotropicTessellation(Partition):
    """Cell i is where (x − seeds[i])ᵀ matrices[i] (x − seeds[i]) − weights[i] is least.

    ``fit_anisotropic`` makes one. It fits the soft cells of ``soft_labels``, so the hard cells have
    only about the volumes asked for: ``volume_error`` says how near they are. A cell can have
    islands, and one of a few samples can have no hard volume at all. On a periodic box each
    cell counts with the best of its images.

    The tensors may have leading batch dimensions; ``tess[i]`` is then the single tessellation that
    plots and files need. Rows outside a mask are zero and own no cell.
    """

    seeds: Tensor  # (..., N, d) in float64, as are the next three
    matrices: Tensor  # (..., N, d, d), positive definite. By volume, log det has the mean 0
    weights: Tensor  # (..., N): the smallest is 0
    temperature: Tensor  # (...,): that of the soft cells, in length²
    volumes: Tensor  # (..., N), measured from the soft cells; they sum to the measure's total
    centroids: Tensor  # (..., N, d), likewise
    covariances: Tensor  # (..., N, d, d), likewise
    hard_volumes: Tensor  # (..., N): the weight of the samples that each cell wins
    volume_error: Tensor  # (...,): their relative error, in the mean by volume
    gap: Tensor  # (...,)
    iterations: Tensor  # (...,)
    converged: Tensor  # (...,)
    measure: Measure
    ids: tuple[str, ...] | None = None  # the cells' names in a file
    orientations: Tensor | None = None  # (..., N, 3, 3)
    phases: tuple[str, ...] | None = None
    lattices: tuple[str, ...] | None = None
    unit: str | None = None
    laue_classes: tuple[str, ...] | None = None

    _narrow = "centroids", "volumes", "covariances", "hard_volumes", "volume_error"

    @property
    def _used(self) -> Tensor:
        return self.matrices[..., 0, 0] > 0

    def _checked(self) -> Tensor:
        width = self.measure.width.detach().expand(self.converged.shape)
        own = self.matrices.detach(), self.temperature.detach(), width
        used: Tensor = checked_curved(*own, *float_fields(self))
        return used

    def _inverse_temperature(self, temperature: float | None) -> Tensor:
        if temperature is None:
            return 1 / self.temperature[..., None, None]
        return super()._inverse_temperature(temperature)

    def _powers(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.seeds, self.weights, self.matrices

    def _scores_about(self, point: Tensor) -> Scores:
        slopes = times(self.matrices, spokes := wrapped(self.measure, self.seeds - point))
        return Scores(self.weights - (slopes * spokes).sum(-1), 2 * slopes, self.matrices)

    def logits(self, points: TensorLike, temperature: float | None = None) -> Tensor:
        """As a ``Tessellation``'s, and by default at the fit's own temperature."""
        return super().logits(points, temperature)

    def soft_labels(self, points: TensorLike, temperature: float | None = None) -> Tensor:
        """Their softmax. By default these are the soft cells that were fitted."""
        return super().soft_labels(points, temperature)

    def render(
        self, values: TensorLike, shape: int | Sequence[int], temperature: float | None = None
    ) -> Tensor:
        """As a ``Tessellation``'s, and by default at the fit's own temperature."""
        return super().render(values, shape, temperature)

    def pixel_loss(self, labels: TensorLike, temperature: float | None = None) -> Tensor:
        """As a ``Tessellation``'s, and by default at the fit's own temperature."""
        return super().pixel_loss(labels, temperature)

    def _frame(self, what: str) -> Array:
        self._refuse_batch(what)
        return describe(self.measure).frame.cpu().numpy()

    def _homes(self) -> Tensor:
        """Points near the cells. On a periodic box they go with the images that labels shift."""
        return in_box(self.measure, widen(self.centroids.detach(), self.seeds))

    def _winners(self, points: Tensor, frame: Array) -> Tensor:
        """The rows at points (M, d) in the frame, plus any shifts."""
        used, (origin, width) = self._used, (send(frame[:-1], points), frame[-1])
        flags, homes = periodic_axes(self.measure), self._homes()
        periods = periods_of(self.measure, points) / width if flags else None

        def kept(rows: Tensor) -> Tensor:
            return widen(rows.detach()[used.to(rows.device)], points)

        places, matrices = (kept(homes) - origin) / width, kept(self.matrices)
        if points.is_cpu:
            height, slope = map(kept, self._scores_about(homes)[:2])
            forms = Parts(height / width**2, slope / width, 2 * matrices).forms()
            covariances = kept(self.covariances) / width**2
            labels = label_points(points, places, covariances, forms, periods)
        else:
            seeds = places + kept(wrapped(self.measure, self.seeds - homes)) / width
            weights = kept(self.weights) / width**2
            labels = label_curved(points, seeds, weights, matrices, periods, flags)
        cells = cells_of(labels)
        found: Tensor = used.nonzero()[:, 0].to(points.device)[cells] + (labels - cells)
        return found

    def _label_points(self, points: Tensor) -> Tensor:
        frame = self._frame("labels")
        refuse_rows(~points.isfinite().all(1), "points must be finite, but has NaN or infinity")
        points = (in_box(self.measure, points) - send(frame[:-1], points)) / frame[-1]
        refuse_rows((points.abs() > 1e50).any(1), "points are too far out for float64")
        rows: Tensor = cells_of(self._winners(points, frame))
        return rows

    def _label_grid(self, axes: list[Array]) -> Tensor:
        frame, like = self._frame("rasterize"), self.seeds.new_empty(0, dtype=torch.int32)
        return label_voxels(axes, lambda points: cells_of(self._winners(points, frame)), like)

    def _labelled(self, shape: list[int]) -> Array:
        """An image of rows and shifts. Along a periodic axis its first layer's image follows."""
        if not (flags := periodic_axes(self.measure)):
            return self.rasterize(shape).cpu().numpy()
        frame, d = self._frame("neighbours"), len(flags)
        bounds = (self.measure.bounds.cpu().numpy() - frame[:-1]) / frame[-1]
        axes, like = grid_axes(bounds, shape[::-1]), self.seeds.new_empty(0, dtype=torch.int64)
        image = label_voxels(axes, lambda points: self._winners(points, frame), like).cpu().numpy()
        for a in np.flatnonzero(flags):
            image = np.concatenate([image, image.take([0], d - 1 - a) + UNITS[a]], d - 1 - a)
        return image

    @property
    def neighbours(self) -> Neighbours:
        """The pairs of cells that meet within the domain, and the areas of their borders.

        Both are read from an image of about 1,000 voxels a cell, which misses the smallest borders.
        The areas raise if they are differentiated.
        """
        self._checked()
        if self.converged.ndim:
            singles = [single.neighbours for single in self._singles()]
            return gathered(singles, self.centroids, self.measure.dimension)
        bounds, (n, d) = self.measure.bounds.cpu().numpy(), self.seeds.shape
        shape = grid_shape(bounds, None, n)
        sides, wraps = (bounds[1] - bounds[0]) / shape[::-1], bool(periodic_axes(self.measure))
        given = torch.zeros_like(self.seeds)  # the periods from each home's image to the cell
        given = laps_in(self.measure, self.seeds - self._homes()) if wraps else given
        own, seeds, matrices = (
            x.detach().cpu().numpy() for x in (given, self.seeds, self.matrices)
        )
        found = []
        for axis, places, labels in borders(self._labelled(shape)):
            kept = (cells_of(labels) >= 0).all(1) & (places < shape[::-1]).all(1)
            places, labels = places[kept], labels[kept]
            labels = np.take_along_axis(labels, cells_of(labels).argsort(1, kind="stable"), 1)
            pairs, laps = cells_of(labels), np.stack([laps_of(labels, a) for a in range(d)], -1)
            middles = bounds[0] + sides * (places + 0.5 + np.eye(d)[axis] / 2)
            spokes = middles[:, None] - seeds[pairs] - (laps - own[pairs]) * (bounds[1] - bounds[0])
            slopes = np.einsum("epab,epb->epa", matrices[pairs], spokes)
            normals = slopes[:, 0] - slopes[:, 1]
            # A border's shadow along an axis is |n| of it there, and the n² add up to 1.
            facing = np.abs(normals[:, axis]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
            apart = np.diff(labels - pairs)[:, 0] if wraps else None
            found.append(
                (keyed(pairs[:, 0], pairs[:, 1], n, apart), facing * np.delete(sides, axis).prod())
            )
        keys, areas = map(np.concatenate, zip(*found, strict=True))
        keys, index = np.unique(keys, return_inverse=True)
        rows, moves = unkeyed(send(keys, self.seeds), n, wraps)
        shifts = (given[rows[:, 0]] - given[rows[:, 1]]).long()
        if moves is not None:
            shifts += torch.stack([laps_of(moves, a) for a in range(d)], 1)
        zero = refusal(_NOT_IN_AREAS, self.seeds, self.matrices, self.weights)
        totals = send(np.bincount(index, areas, len(keys)), zero) + zero
        device = self.centroids.device
        return Neighbours(rows.to(device), self._narrowed(totals), None, shifts.to(device))

    def _section(self, cut: Cut) -> Self:
        self._checked()
        return outside_graph(self._sections, cut)

    def _sections(self, cut: Cut) -> Self:
        if not (batch := cut.position.shape):
            return self._single_section(cut)
        if 0 in batch:
            raise ValueError(f"section needs some cells and positions, but their batch is {batch}")
        own, singles, found = self.converged.shape, list(self._singles()), []
        items = torch.arange(len(singles)).reshape(own).expand(batch).flatten()
        for item, position in zip(items, cut.position.flatten(), strict=True):
            domain = items_of(cut.domain, own, item)
            found.append(singles[item]._single_section(Cut(cut.axis, position, domain)))
        stacked = self._collated(found)[torch.arange(len(found)).reshape(batch)]
        return replace(stacked, measure=cut.domain)

    def _single_section(self, cut: Cut) -> Self:
        rows, kept = self._used.nonzero()[:, 0], other_axes(cut.axis)
        centroids, covariances = (
            widen(own.detach(), self.seeds)[rows] for own in (self.centroids, self.covariances)
        )
        given = self.seeds[rows], self.matrices[rows], self.weights[rows]
        seeds, matrices, weights = curved_rows(self.measure, cut, *given, centroids)
        guides = centroids[:, kept], covariances[:, kept][..., kept]
        cells = cells_on_grid(cut.domain, seeds, matrices, weights, self.temperature, guides)

        def in_rows(values: Tensor) -> Tensor:
            whole = values.new_zeros(len(self.seeds), *values.shape[1:])
            return whole.index_copy(0, rows, values)

        section = type(self)(
            seeds=in_rows(seeds),
            matrices=in_rows(matrices),
            weights=in_rows(weights),
            temperature=self.temperature,
            volumes=in_rows(cells.volumes),
            centroids=in_rows(cells.centroids),
            covariances=in_rows(cells.covariances),
            hard_volumes=in_rows(cells.hard_volumes),
            volume_error=(cells.hard_volumes - cells.volumes.detach()).abs().sum()
            / cut.domain.total,
            gap=self.gap,
            iterations=self.iterations,
            converged=self.converged,
            measure=cut.domain,
        )
        if (flags := periodic_axes(self.measure)) and flags[cut.axis]:
            self._refuse_second_images(cut, section, cells._replace(labels=rows[cells.labels]))
        return section.to(self.centroids.dtype)

    @torch.no_grad()
    def _refuse_second_images(self, cut: Cut, section: Self, cells: GridCells) -> None:
        """A section has one function for each cell, so it can't show two of a cell's images."""
        points = cut.position.expand(len(cells.points), 3).clone()
        points[:, other_axes(cut.axis)] = cells.points
        labels = self.labels(points)
        differing = (labels != cells.labels).nonzero()[:, 0]
        differing = differing[:: len(differing) // _COMPARED + 1]
        best = self.to(torch.float64).logits(points[differing]).amax(-1)
        is_missed = best > section.logits(cells.points[differing]).amax(-1) + _TIED
        refuse_rows(
            labels[differing][is_missed].bincount(minlength=len(self.seeds)) > 0,
            "section can't show a curved cell that reaches round the periodic box and meets the "
            "plane twice. rasterize and plot can. There is such a cell",
        )

    def _shapes(self) -> Drawable:
        frame = self._frame("plot")

        def image(axes: list[Array]) -> Array:
            in_frame = [(x - frame[a]) / frame[-1] for a, x in enumerate(axes)]
            return self._image(in_frame, frame).cpu().numpy()

        return Pixels(image, self.measure.bounds.cpu().numpy())

    def _export(self, ids: Sequence[object] | None, seeds_in_box: bool) -> Export:
        return Export(self, {name: getattr(self, name) for name in TENSORS}, ids, seeds_in_box)


TENSORS = [own.name for own in fields(AnisotropicTessellation) if own.type is Tensor]
