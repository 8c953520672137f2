"""A Laguerre tessellation of a measure, and the questions that it answers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..arguments import refuse_rows
from ..autograd.geometry import check_untied, untied
from ..calls.coupling import shares_of, soft_moments
from ..calls.frames import absolute_potentials
from ..calls.results import register_result
from ..calls.starts import Restartable, WarmStart
from ..integrators.backends import choose, label_on_device
from ..integrators.exact import ExactIntegrator
from ..integrators.survey import distinct
from ..kernels.cells.raster import label_grid, label_points
from ..kernels.runtime.jit import Array
from ..measures.base import Measure, group_of, periodic_axes
from ..measures.periods import in_box, wrapped_rows
from ..measures.samples import Samples
from .base import NAMES, Partition
from .exporting import Export
from .geometry import Cell, collect_cells
from .measuring import Neighbours, Sizes, exact_cells
from .shapes import Polytopes, Shapes
from .soft import Scores
from .wrapping import reaching_images

SAVED_TENSORS = "generators", "volumes", "centroids", "groups", "gap", "iterations", "converged"
SAVED_LOCAL = "origin", "local_potentials", "local_centroids", "shares"  # the fields of ``Local``


@register_result("measure", "_backend", *NAMES)
@dataclass(frozen=True, eq=False)
class Tessellation(Partition, Restartable):
    """Cell i is where ⟨x, generators[i]⟩ − potentials[i] is greatest.

    ``fit``, ``transport`` and ``diagram`` make one. Its tensors are differentiable, and may have
    leading batch dimensions; ``tess[i]`` is then the single one that plots and files need.
    Rows outside a mask are zero, have the group −1 and own no cell.

    On a periodic box the generators are the seeds, and each cell is whole, though it may reach out
    of the box. Its images, moved by whole periods, are the same cell.
    """

    generators: Tensor  # (..., N, d) in float64
    volumes: Tensor  # (..., N), measured from the cells; they sum to the measure's total
    centroids: Tensor  # (..., N, d), measured from the cells
    groups: Tensor  # (..., N): tied generators share a number
    gap: Tensor  # (...,)
    iterations: Tensor  # (...,)
    converged: Tensor  # (...,)
    measure: Measure
    # These refer to ``_origin``, so that they keep their digits however far away the measure is.
    _potentials: Tensor = field(repr=False)  # on a periodic box, of the seeds' images in it
    _offsets: Tensor = field(repr=False)  # the centroids
    _origin: Tensor = field(repr=False)
    _shares: Tensor = field(repr=False)  # the volumes asked for, summing to 1
    _start: WarmStart = field(repr=False)
    _backend: str = field(repr=False)
    ids: tuple[str, ...] | None = field(default=None, repr=False)  # the cells' names in a file
    eps: Tensor | None = None  # (...,): the ε used, which is 0 for hard cells
    _logits: Tensor | None = field(default=None, repr=False)  # for ``coupling``
    _weights: Tensor | None = field(default=None, repr=False)  # if the generators are the seeds
    _sizes: Sizes | None = field(default=None, repr=False)  # what it found with the volumes
    orientations: Tensor | None = field(default=None, repr=False)  # (..., N, 3, 3)
    phases: tuple[str, ...] | None = field(default=None, repr=False)
    lattices: tuple[str, ...] | None = field(default=None, repr=False)
    unit: str | None = field(default=None, repr=False)

    _narrow = "centroids", "volumes"

    @classmethod
    def _collated(cls, results: Sequence[Any]) -> Self:
        if len({own._weights is None for own in results}) > 1:
            raise ValueError("a diagram keeps its seeds, so it can't be collated with a solve")
        return super()._collated(results)

    @property
    def _used(self) -> Tensor:
        return self.groups >= 0

    def coupling(self) -> Tensor:
        """Each sample's shares in the cells, (..., M, N), which sum to 1. It is differentiable."""
        samples = self.measure.points if isinstance(self.measure, Samples) else None
        group = group_of(self.measure)
        return self._narrowed(shares_of(samples, self._origin, self._logits, self._used, group))

    @property
    def potentials(self) -> Tensor:
        """The paper's φ, (..., N), with Σ v φ = 0."""
        origin, potentials = self._origin[..., None, :], self._potentials
        if periodic_axes(self.measure):
            spokes, slopes = self._spokes(), self._slopes()
            potentials = potentials + ((spokes - slopes) * (spokes + slopes)).sum(-1) / 2
        return absolute_potentials(self.generators, potentials, origin, self._shares, self._used)

    def _slopes(self) -> Tensor:
        """Those of the functions that ``_potentials`` belong to."""
        return wrapped_rows(self.measure, self._spokes())[0]

    def _spokes(self) -> Tensor:
        """The generators less a point among them, which has the same cells and more digits."""
        if self._weights is not None:
            return self.generators - self._origin[..., None, :]
        return self.generators - (self._shares[..., None] * self.generators).sum(-2, keepdim=True)

    def _power(self) -> tuple[Tensor, Tensor]:
        """The seeds less the origin, and the potentials that go with them."""
        spokes = self._slopes()
        if self._weights is not None:
            return spokes, self._potentials
        shares = self._shares[..., None]
        mean = (shares * self._offsets).sum(-2, keepdim=True)
        wanted, found = ((shares * x**2).sum((-2, -1)) for x in (self._offsets - mean, spokes))
        apart = self.groups.amax(-1) > 0
        dilation = (torch.where(apart, wanted, 1.0) / torch.where(apart, found, 1.0)).sqrt()
        return mean + dilation[..., None, None] * spokes, dilation[..., None] * self._potentials

    @property
    def seeds(self) -> Tensor:
        """The generators, dilated and shifted to the weighted mean and spread of the centroids.

        Those of ``diagram``, and those on a periodic box, are the generators themselves.
        """
        if self._weights is not None:
            return self.generators
        seeds = self._origin[..., None, :] + self._power()[0]
        return torch.where(self.groups[..., None] >= 0, seeds, 0.0)

    @property
    def weights(self) -> Tensor:
        """The w for which cell i is where |x − seeds[i]|² − w[i] is least.

        The smallest is 0, but those of ``diagram`` are as they were given.
        """
        if self._weights is not None:
            return self._weights
        seeds, potentials = self._power()
        weights, used = (seeds**2).sum(-1) - 2 * potentials, self._used
        least = torch.where(used, weights, math.inf).amin(-1, keepdim=True)
        return torch.where(used, weights - least, 0.0)

    def _powers(self) -> tuple[Tensor, Tensor, None]:
        return self.seeds, self.weights, None

    def _scores_about(self, point: Tensor) -> Scores:
        spokes = self._power()[0] - (point - self._origin[..., None, :])
        return Scores(self.weights - spokes.square().sum(-1), 2 * spokes, None)

    def _measured(self, what: str) -> Sizes:
        """The hard cells' sizes. They are not kept, since a graph serves only one backward pass."""
        if self._sizes is not None:
            return self._sizes
        rows = self._origin, self._spokes(), self._potentials, untied(self.groups, what)
        return exact_cells(self.measure, what, *rows)[2]

    @property
    def covariances(self) -> Tensor:
        """Each cell's, about its centroid and under the measure, (..., N, d, d).

        On a domain they are exact. On samples they are those of the soft cells, as the centroids.
        """
        if isinstance(self.measure, Samples):
            moments = soft_moments(self.measure, self._origin, self._logits, self._used, 2)
            return self._narrowed(moments[2])
        return self._narrowed(self._measured("covariances").covariances)

    @property
    def surface_areas(self) -> Tensor:
        """The area of each cell's boundary, (..., N): its facets, and its part of the walls.

        In 2D that is its perimeter, and in 1D the number of its ends. A density plays no part, and
        a periodic side is no wall.
        """
        if isinstance(self.measure, Samples):
            raise ValueError(
                "surface_areas needs a domain, since samples have no walls. "
                "torchlag.diagram(tess.seeds, tess.weights, domain) gives these cells on one"
            )
        return self._narrowed(self._measured("surface_areas").surface_areas)

    @property
    def neighbours(self) -> Neighbours:
        """The pairs of cells that share a facet within the domain, and the facets' areas.

        On samples they are those of the hard cells within the samples' bounds.
        """
        return self._measured("neighbours").neighbours(self.centroids)

    def _single(self, what: str) -> tuple[Array, Array, Array]:
        """The rows in use, their (y, φ) in the measure's frame, and that frame."""
        self._refuse_batch(what)
        used, width = check_untied(self.groups, what).cpu().numpy(), float(self.measure.width)
        functions = self._slopes(), self._potentials
        slopes, potentials = (x.detach().cpu().double().numpy() for x in functions)
        affine = np.column_stack([slopes, potentials / width]) / width
        rows = np.flatnonzero(used if self._weights is None else distinct(affine, used))
        return rows, affine[rows], np.append(self._origin.cpu().numpy(), width)

    def _within(self, what: str) -> tuple[Array, Array, Array]:
        """The same for the functions that can win within the bounds. A row may have several."""
        rows, affine, frame = self._single(what)
        if not periodic_axes(self.measure):
            return rows, affine, frame
        places, images = reaching_images(self._exact(what, frame), affine)
        return rows[places], images, frame

    def _is_renumbered(self, rows: Array) -> bool:
        return not np.array_equal(rows, np.arange(len(self.groups)))

    def _label_points(self, points: Tensor) -> Tensor:
        (rows, affine, frame), d = self._within("labels"), points.shape[1]
        points = in_box(self.measure, points)
        backend = choose(self._backend, points.device, d, len(rows), len(points))
        host = np.ascontiguousarray(points.cpu().numpy()) if backend == "numba" else None
        if not math.isfinite((points if host is None else host).sum()):
            refuse_rows(~points.isfinite().all(1), "points must be finite, but has NaN or infinity")
        affine[:, -1] *= frame[-1]
        if host is not None:
            found = torch.from_numpy(label_points(host, frame[:-1], affine))
        else:
            found = label_on_device(
                backend, points - points.new_tensor(frame[:-1]), points.new_tensor(affine)
            )
        if self._is_renumbered(rows):
            found = torch.from_numpy(rows).to(found.device)[found]
        return found

    def cells(self) -> list[Cell]:
        """Each row's cell, as polygons or polyhedra in NumPy arrays. A periodic one is whole."""
        rows, affine, frame = self._single("cells")
        origins = frame[:-1] + (self._spokes() - self._slopes()).detach().cpu().numpy()
        return collect_cells(self._exact("cells", frame).faces(affine), rows, origins, frame[-1])

    def _frame(self, what: str) -> Array:
        return self._single(what)[2]

    def _label_grid(self, axes: list[Array]) -> Array:
        rows, affine, _ = self._within("rasterize")
        image = label_grid(axes, affine)
        return rows.astype(np.int32)[image] if self._is_renumbered(rows) else image

    def _shapes(self) -> Shapes:
        rows, affine, frame = self._within("cells")
        domain, origins = self._exact("cells", frame), np.tile(frame[:-1], (len(self.groups), 1))
        if domain.periodic.any():  # a picture shows the box, and the parts of cells in it
            domain = ExactIntegrator.of_box(domain.bounds)
        cells = collect_cells(domain.faces(affine), rows, origins, frame[-1])
        return Polytopes([(row, part) for row, cell in enumerate(cells) for part in cell.parts])

    def _export(self, ids: Sequence[object] | None, seeds_in_box: bool) -> Export:
        names = *SAVED_TENSORS, "seeds", "weights", "potentials", "eps"
        tensors = {name: getattr(self, name) for name in names} | {"logits": self._logits}
        tensors["given_weights"] = self._weights
        tensors |= dict(zip(SAVED_LOCAL, local_of(self), strict=True))
        return Export(self, tensors, ids, seeds_in_box)


class Local(NamedTuple):
    """What a tessellation holds about an origin near its measure."""

    origin: Tensor  # (..., d)
    potentials: Tensor  # of the functions ⟨x − origin, y⟩ − φ
    centroids: Tensor
    shares: Tensor  # the volumes asked for, summing to 1


def local_of(tess: Tessellation) -> Local:
    """For the package's own calls, which need those digits."""
    return Local(tess._origin, tess._potentials, tess._offsets, tess._shares)


def hints_of(start: Restartable, like: Tensor) -> Tensor | None:
    """An earlier diagram's likely neighbours, for the rows of a mask."""
    sizes = start._sizes if isinstance(start, Tessellation) else None
    return None if sizes is None else sizes.near.to(like.device).expand(*like.shape, -1)


def assemble(local: Local, start: WarmStart, backend: str, **public: Any) -> Tessellation:
    """A tessellation from its parts."""
    return Tessellation(
        **public,
        _origin=local.origin,
        _potentials=local.potentials,
        _offsets=local.centroids,
        _shares=local.shares,
        _start=start,
        _backend=backend,
    )
