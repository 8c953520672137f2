"""An anisotropic power diagram of a measure, and the questions that it answers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np
import torch
from torch import Tensor

from ..arguments import TensorLike, refuse_rows, widen
from ..autograd.functions import refusal
from ..calls.results import register_result
from ..integrators.anisotropic.cells import label_points
from ..integrators.anisotropic.forms import Parts, times
from ..io.labels import borders, slabs
from ..kernels.cells.raster import grid_axes
from ..kernels.runtime.jit import Array
from ..kernels.softmax.base import send
from ..measures.base import Measure, describe
from .base import Partition
from .exporting import Export, grid_shape
from .measuring import Neighbours, gathered
from .shapes import Pixels, Shapes
from .soft import Scores

_NOT_IN_AREAS = (
    "the areas between anisotropic cells are read from a raster, and have no derivative. Detach "
    "them, or put the loss on render or soft_labels"
)


@register_result("measure", "ids")
@dataclass(frozen=True, eq=False)
class AnisotropicTessellation(Partition):
    """Cell i is where (x − seeds[i])ᵀ matrices[i] (x − seeds[i]) − weights[i] is least.

    ``fit_anisotropic`` makes one. It fits the soft cells of ``soft_labels``, so the hard cells have
    only about the volumes asked for: ``volume_error`` says how near they are. A cell can have
    islands, and one of a few samples can have no hard volume at all.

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
    ids: tuple[str, ...] | None = field(default=None, repr=False)  # the cells' names in a file

    _narrow = "centroids", "volumes", "covariances", "hard_volumes", "volume_error"

    @property
    def _used(self) -> Tensor:
        return self.matrices[..., 0, 0] > 0

    def _coldness(self, temperature: float | None) -> Tensor:
        if temperature is None:
            return 1 / self.temperature[..., None, None]
        return super()._coldness(temperature)

    def _scores_about(self, point: Tensor) -> Scores:
        slopes = times(self.matrices, spokes := self.seeds - point)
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

    def _winners(self, points: Tensor, frame: Array) -> Tensor:
        """The rows at points (M, d) in the frame."""
        used, (origin, width) = self._used, (send(frame[:-1], points), frame[-1])
        height, slope, matrix, centroids, covariances = (
            widen(x.detach()[used.to(x.device)], points)
            for x in (
                *self._scores_about(widen(self.centroids, self.seeds))[:2],
                *(self.matrices, self.centroids, self.covariances),
            )
        )
        parts = Parts(height / width**2, slope / width, 2 * matrix)
        places = (centroids - origin) / width, covariances / width**2
        return used.nonzero()[:, 0].to(points.device)[label_points(points, *places, parts.forms())]

    def _label_points(self, points: Tensor) -> Tensor:
        frame = self._frame("labels")
        points = (points - send(frame[:-1], points)) / frame[-1]
        refuse_rows(~points.isfinite().all(1), "points must be finite, but has NaN or infinity")
        refuse_rows((points.abs() > 1e50).any(1), "points are too far out for float64")
        return self._winners(points, frame)

    def _label_grid(self, axes: list[Array]) -> Array:
        image = np.empty([len(axis) for axis in reversed(axes)], np.int32)
        frame, lines = self._frame("rasterize"), [send(axis, self.seeds) for axis in axes[::-1]]
        for slab in slabs(image):
            points = torch.cartesian_prod(lines[0][slab], *lines[1:]).flip(1)
            image[slab] = self._winners(points, frame).view(image[slab].shape).cpu().numpy()
        return image

    @property
    def neighbours(self) -> Neighbours:
        """The pairs of cells that meet within the domain, and the areas of their borders.

        Both are read from an image of about 1,000 voxels a cell, which misses the smallest borders.
        The areas raise if they are differentiated.
        """
        if self.converged.ndim:
            return gathered([single.neighbours for single in self._singles()], self.centroids)
        bounds = self.measure.bounds.cpu().numpy()
        shape = grid_shape(bounds, None, len(self.volumes))
        axes, sides = grid_axes(bounds, shape[::-1]), (bounds[1] - bounds[0]) / shape[::-1]
        seeds, matrices = (x.detach().cpu().numpy() for x in (self.seeds, self.matrices))
        found = []
        for axis, places, pairs in borders(self.rasterize(shape).cpu().numpy()):
            places, pairs = places[pairs[:, 0] >= 0], pairs[pairs[:, 0] >= 0]
            middles = np.column_stack([line[k] for line, k in zip(axes, places.T, strict=True)])
            middles[:, axis] += sides[axis] / 2
            slopes = np.einsum("epab,epb->epa", matrices[pairs], middles[:, None] - seeds[pairs])
            normals = slopes[:, 0] - slopes[:, 1]
            # A border's shadow along an axis is |n| of it there, and the n² add up to 1.
            facing = np.abs(normals[:, axis]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
            found.append((pairs @ [len(seeds), 1], facing * np.delete(sides, axis).prod()))
        keys, areas = map(np.concatenate, zip(*found, strict=True))
        keys, index = np.unique(keys, return_inverse=True)
        pairs = np.column_stack(np.divmod(keys, len(seeds)))
        zero = refusal(_NOT_IN_AREAS, self.seeds, self.matrices, self.weights)
        totals = send(np.bincount(index, areas, len(keys)), zero) + zero
        return Neighbours(send(pairs, self.centroids), self._narrowed(totals))

    def _shapes(self) -> Shapes:
        frame = self._frame("plot")

        def image(axes: list[Array]) -> Array:
            return self._image([(x - frame[a]) / frame[-1] for a, x in enumerate(axes)], frame)

        return Pixels(image, self.measure.bounds.cpu().numpy())

    def _export(self, ids: Sequence[object] | None, seeds_in_box: bool) -> Export:
        return Export(self, {name: getattr(self, name) for name in TENSORS}, ids, seeds_in_box)


TENSORS = [own.name for own in fields(AnisotropicTessellation) if own.type is Tensor]
