"""A Laguerre tessellation of a measure, and the questions that it answers."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..arguments import TensorLike, as_count, as_floats, as_number, refuse_rows, widen
from ..calls.coupling import shares_of
from ..calls.frames import absolute_potentials
from ..calls.pytrees import register_result
from ..calls.starts import Restartable, WarmStart
from ..integrators.backends import choose, label_on_device
from ..integrators.exact import ExactIntegrator
from ..io.limits import MOST_VOXELS
from ..io.staging import write_whole
from ..kernels.cells.raster import density_on_grid, grid_axes, label_grid, label_points
from ..kernels.runtime.jit import Array
from ..measures.base import Measure, describe, group_of, integrator, items_of
from ..measures.samples import Samples
from .exporting import Export, check_output, grid_shape
from .geometry import Cell, collect_cells, untied_rows
from .plot import draw_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@register_result()
@dataclass(frozen=True, eq=False)
class Neighbours:
    """The facets between cells."""

    pairs: Tensor  # (E, 2) with i < j, sorted
    areas: Tensor  # (E,): areas in 3D, lengths in 2D, ones in 1D


@register_result("measure", "_backend", "ids")
@dataclass(frozen=True, eq=False)
class Tessellation(Restartable):
    """Cell i is where ⟨x, generators[i]⟩ − potentials[i] is greatest.

    ``fit`` and ``transport`` make one. Its tensors are differentiable, and may have leading batch
    dimensions; ``tess[i]`` is then the single tessellation that geometry, plots and files need.
    Rows outside a mask are zero, have the group −1 and own no cell.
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
    _potentials: Tensor = field(repr=False)
    _offsets: Tensor = field(repr=False)  # the centroids
    _origin: Tensor = field(repr=False)
    _shares: Tensor = field(repr=False)  # the volumes asked for, summing to 1
    _start: WarmStart = field(repr=False)
    _backend: str = field(repr=False)
    ids: tuple[str, ...] | None = field(default=None, repr=False)  # the cells' names in a file
    eps: Tensor | None = None  # (...,): the ε used, which is 0 for hard cells
    _logits: Tensor | None = field(default=None, repr=False)  # for ``coupling``

    def __getitem__(self, index: Any) -> "Tessellation":
        if self.converged.ndim == 0:
            raise TypeError("this is a single tessellation, and only a batch can be indexed")
        items = torch.arange(self.converged.numel(), device=self.converged.device)
        chosen = items.reshape(self.converged.shape)[index]
        batch: Tessellation = tree_map(
            lambda t: t.flatten(0, self.converged.ndim - 1)[chosen], self
        )
        return replace(batch, measure=items_of(self.measure, self.converged.shape, chosen))

    def coupling(self) -> Tensor:
        """Each sample's shares in the cells, (..., M, N), which sum to 1. It is differentiable."""
        samples = self.measure.points if isinstance(self.measure, Samples) else None
        used, group = self.groups >= 0, group_of(self.measure)
        shares = shares_of(samples, self._origin, self._logits, used, group)
        return shares.to(self.centroids.dtype).to(self.centroids.device)

    @property
    def potentials(self) -> Tensor:
        """The paper's φ, (..., N), with Σ v φ = 0."""
        origin = self._origin[..., None, :]
        return absolute_potentials(self.generators, self._potentials, origin, self._shares)

    def _power(self) -> tuple[Tensor, Tensor]:
        """The seeds less the origin, and the potentials that go with them."""
        shares = self._shares[..., None]
        mean = (shares * self._offsets).sum(-2, keepdim=True)
        spokes = self.generators - (shares * self.generators).sum(-2, keepdim=True)
        wanted, found = ((shares * x**2).sum((-2, -1)) for x in (self._offsets - mean, spokes))
        apart = self.groups.amax(-1) > 0
        dilation = (torch.where(apart, wanted, 1.0) / torch.where(apart, found, 1.0)).sqrt()
        return mean + dilation[..., None, None] * spokes, dilation[..., None] * self._potentials

    @property
    def seeds(self) -> Tensor:
        """The generators, dilated and shifted to the weighted mean and spread of the centroids."""
        seeds = self._origin[..., None, :] + self._power()[0]
        return torch.where(self.groups[..., None] >= 0, seeds, 0.0)

    @property
    def weights(self) -> Tensor:
        """The w for which cell i is where |x − seeds[i]|² − w[i] is least. The smallest is 0."""
        seeds, potentials = self._power()
        weights, used = (seeds**2).sum(-1) - 2 * potentials, self.groups >= 0
        least = torch.where(used, weights, math.inf).amin(-1, keepdim=True)
        return torch.where(used, weights - least, 0.0)

    def _as_points(self, points: TensorLike) -> Tensor:
        given, d = as_floats(points, "points"), self.measure.dimension
        if given.shape[-1:] != (d,):
            raise ValueError(f"points must have the shape (..., {d}), but has {tuple(given.shape)}")
        return given

    def soft_labels(self, points: TensorLike, temperature: float) -> Tensor:
        """softmaxᵢ((weights[i] − |x − seeds[i]|²) / temperature) at points (..., M, d).

        The result is (..., M, N) and differentiable. ``temperature`` is in length²: the border
        between two cells blurs over about temperature / (the distance between their seeds).
        """
        given, temperature = self._as_points(points), as_number(temperature, "temperature", 0)
        seeds, potentials = self._power()
        offsets = widen(given, seeds) - self._origin[..., None, :]
        scores = 2 / temperature * (offsets @ seeds.mT - potentials[..., None, :])
        shares = torch.where(self.groups[..., None, :] >= 0, scores, -math.inf).softmax(-1)
        return shares.to(self.centroids.dtype).to(self.centroids.device)

    def _single(self, what: str) -> tuple[Array, Array, Array]:
        """The rows in use, their (y, φ) in the measure's frame, and that frame."""
        if self.converged.ndim:
            raise ValueError(
                f"{what} needs a single tessellation, but this is a batch of the shape "
                f"{tuple(self.converged.shape)}: take tess[i] first"
            )
        rows = untied_rows(self.groups.cpu().numpy(), what)
        width = float(self.measure.width)
        generators = self.generators.detach().cpu().numpy()[rows]
        potentials = self._potentials.detach().cpu().numpy()[rows]
        affine = np.column_stack([generators - generators.mean(0), potentials / width]) / width
        return rows, affine, np.append(self._origin.cpu().numpy(), width)

    def _exact(self, what: str, frame: Array) -> ExactIntegrator:
        """The domain's integrator. Samples have no boundary, so their cells end at their bounds."""
        if self.measure.dimension > 3:
            raise ValueError(f"{what} needs 1, 2 or 3 dimensions, not {self.measure.dimension}")
        if isinstance(self.measure, Samples):
            bounds = (self.measure.bounds.cpu().numpy() - frame[:-1]) / frame[-1]
            return ExactIntegrator.of_box(
                bounds + np.array([[-1e-9], [1e-9]]) * (bounds[0] == bounds[1])
            )
        kind, tensors, _ = describe(self.measure)
        return integrator(kind, torch.from_numpy(frame), tensors)

    def labels(self, points: TensorLike) -> Tensor:
        """The cell of each point (..., d), counted from 0. Cells go on outside the measure."""
        rows, affine, frame = self._single("labels")
        given = self._as_points(points)
        flat, d = widen(given.detach()).reshape(-1, given.shape[-1]), given.shape[-1]
        backend = choose(self._backend, flat.device, d, len(rows), len(flat))
        host = np.ascontiguousarray(flat.cpu().numpy()) if backend == "numba" else None
        if not math.isfinite((flat if host is None else host).sum()):
            refuse_rows(~flat.isfinite().all(1), "points must be finite, but has NaN or infinity")
        affine[:, -1] *= frame[-1]
        if host is not None:
            found = torch.from_numpy(label_points(host, frame[:-1], affine))
        else:
            found = label_on_device(
                backend, flat - flat.new_tensor(frame[:-1]), flat.new_tensor(affine)
            )
        if len(rows) < len(self.groups):
            found = torch.from_numpy(rows).to(found.device)[found]
        return found.reshape(given.shape[:-1]).to(given.device)

    @property
    def neighbours(self) -> Neighbours:
        """The pairs of cells that share a facet within the domain, and the facets' areas."""
        rows, affine, frame = self._single("neighbours")
        pairs, areas = self._exact("neighbours", frame).facets(affine)
        order = np.lexsort(pairs.T[::-1])
        areas = areas[order] * frame[-1] ** (self.measure.dimension - 1)
        device = self.centroids.device
        return Neighbours(
            torch.from_numpy(rows[pairs[order]]).to(device),
            torch.from_numpy(areas).to(self.centroids.dtype).to(device),
        )

    def cells(self) -> list[Cell]:
        """Each row's cell, as polygons or polyhedra in NumPy arrays."""
        rows, affine, frame = self._single("cells")
        return collect_cells(
            self._exact("cells", frame).faces(affine), rows, len(self.groups), frame
        )

    def rasterize(self, shape: int | Sequence[int]) -> Tensor:
        """The cell of each voxel's centre, as an int32 image ``[z,] y, x`` of the measure's bounds.

        Voxels outside a domain are −1. A single number serves for every axis.
        """
        rows, affine, frame = self._single("rasterize")
        d = self.measure.dimension
        counts = [as_count(n, "shape") for n in (shape if np.iterable(shape) else [shape] * d)]
        if len(counts) != d:
            raise ValueError(f"shape must have {d} numbers, in array order, but is {tuple(counts)}")
        if math.prod(counts) > MOST_VOXELS:
            raise ValueError(
                f"shape {tuple(counts)} has more than the {MOST_VOXELS:,} voxels allowed"
            )
        axes = grid_axes((self.measure.bounds.cpu().numpy() - frame[:-1]) / frame[-1], counts[::-1])
        image = label_grid(axes, affine)
        if len(rows) < len(self.groups):
            image = rows.astype(np.int32)[image]
        if d <= 3 and not (exact := self._exact("rasterize", frame)).fills_bounds:
            pieces = exact.pieces
            inside = density_on_grid(pieces, axes, np.ones(len(pieces.density), np.uint8))
            np.putmask(image, inside == 0, -1)
        return torch.from_numpy(image).to(self.centroids.device)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        x: float | None = None,
        y: float | None = None,
        z: float | None = None,
        measured: TensorLike | None = None,
    ) -> "Axes":
        """Draw the cells with matplotlib, into ``ax`` or a new figure, and return the axes.

        In 3D that is a view of the outer faces, which needs axes with ``projection="3d"``; or, with
        one of ``x``, ``y`` and ``z``, the slice there. ``measured`` (N, d) marks those centroids
        beside the cells' own.
        """
        planes = [(axis, float(at)) for axis, at in enumerate((x, y, z)) if at is not None]
        if len(planes) > (self.measure.dimension == 3):
            raise ValueError("a slice takes one of x, y and z, and a tessellation in 3D")
        parts = [(row, part) for row, cell in enumerate(self.cells()) for part in cell.parts]
        marks = None
        if measured is not None:
            given = widen(self._as_points(measured).detach()).cpu()
            if given.shape != self.centroids.shape:
                raise ValueError(f"measured must have the shape {tuple(self.centroids.shape)}")
            marks = given.numpy(), widen(self.centroids.detach()).cpu().numpy()
        bounds = self.measure.bounds.cpu().numpy()
        return draw_cells(ax, parts, bounds, planes[0] if planes else None, marks)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        ids: Sequence[object] | None = None,
        resolution: int | Sequence[int] | None = None,
        seeds_in_box: bool = False,
    ) -> None:
        """Write a file, whole or not at all, in the format that its suffix names.

        ``.npz`` keeps everything, for ``load``. ``.csv`` and Neper's ``.coo`` hold seeds and
        weights, which ``seeds_in_box`` scales into the measure's bounds. ``.vtu`` holds the cells.
        ``.tesr``, ``.vti``, ``.npy`` and ``.tif`` hold voxels: ``resolution`` of them along the
        longest side, or along each of x, y[, z]. ``ids`` names the cells in place of ``self.ids``.
        """
        export = exporter(self, self.ids if ids is None else ids, seeds_in_box)
        check_output(Path(path), self.measure.dimension)
        shape = grid_shape(export.bounds, resolution, len(self.groups))
        write_whole(
            export.writers(Path(path), lambda: (self.rasterize(shape).cpu().numpy(), export.bounds))
        )


class Local(NamedTuple):
    """What a tessellation holds about an origin near its measure."""

    origin: Tensor  # (..., d)
    potentials: Tensor  # of the functions ⟨x − origin, y⟩ − φ
    centroids: Tensor
    shares: Tensor  # the volumes asked for, summing to 1


def local_of(tess: Tessellation) -> Local:
    """For the package's own calls, which need those digits."""
    return Local(tess._origin, tess._potentials, tess._offsets, tess._shares)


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


def exporter(tess: Tessellation, ids: Sequence[object] | None, seeds_in_box: bool) -> Export:
    """A single tessellation on its way to files."""
    optional = {"eps": tess.eps, "logits": tess._logits}
    return Export(tess, local_of(tess), optional, ids, seeds_in_box)
