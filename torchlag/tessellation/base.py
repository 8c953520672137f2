"""What flat and curved tessellations do alike: batches, images, pictures and files."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from ..arguments import TensorLike, common_batch, widen
from ..io.companions import refuse_conflicts, write_with_companions
from ..io.crystals import check_crystals, crystals_of
from ..io.staging import check_writable
from ..measures.base import integrator
from ..measures.periods import in_box, wrapped
from ..ops.cells.domain import ExactIntegrator
from ..ops.cells.raster import grid_axes
from ..ops.runtime.jit import Array
from .damask import IN_PYTHON, Damask, Phases, Report, damask_files, sources_of
from .exporting import Export
from .formats import check_dimension, check_output, grid_shape
from .identities import identities
from .measuring import exact_region
from .palettes import palette_of
from .plot import Scene, draw_cells
from .sections import Cut, check_cut, turned
from .shapes import Drawable
from .soft import SoftPartition, image_shape

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMES = "ids", "phases", "lattices", "laue_classes", "unit"  # the fields that are text
Found = TypeVar("Found")


def outside_graph(function: Callable[..., Found], *arguments: Any) -> Found:
    """Call it where ``torch.compile`` does not follow. That would rewrite the NumPy inside."""
    if torch.compiler.is_dynamo_compiling():
        function = torch.compiler.disable(function)
    return function(*arguments)


class Partition(SoftPartition):
    """A result whose cells divide a measure. A kind of result supplies what is not written here."""

    volumes: Tensor
    iterations: Tensor
    ids: tuple[str, ...] | None
    orientations: Tensor | None
    phases: tuple[str, ...] | None
    lattices: tuple[str, ...] | None
    laue_classes: tuple[str, ...] | None
    unit: str | None

    @classmethod
    def _filled(cls, name: str, tensor: Tensor, shape: Sequence[int]) -> Tensor:
        whole = super()._filled(name, tensor, shape)
        if name == "orientations":
            whole[..., tensor.shape[-3] :, :, :] = torch.eye(3, device=whole.device)
        return whole

    def _described(self) -> list[str]:
        return [f"cells={self.volumes.shape[-1]}", *super()._described(), f"measure={self.measure}"]

    def _frame(self, what: str) -> Array:
        """The origin and the unit of length of a single tessellation."""
        raise NotImplementedError

    def _label_points(self, points: Tensor) -> Tensor:
        """A single tessellation's rows at points (M, d) in float64."""
        raise NotImplementedError

    def _label_grid(self, axes: list[Array]) -> Tensor:
        """The rows on a grid in that frame, as an int32 image [z,] y, x."""
        raise NotImplementedError

    def _section(self, cut: Cut) -> Self:
        """The cells in a plane, which know nothing of their grains."""
        raise NotImplementedError

    def _shapes(self) -> Drawable:
        """What a picture shows."""
        raise NotImplementedError

    def _export(self, ids: Sequence[object] | None, seeds_in_box: bool) -> Export:
        """What files hold."""
        raise NotImplementedError

    def _check_whole(self) -> None:
        """Refuse a single tessellation that any of its methods would refuse."""
        self._checked()

    def _singles(self) -> Iterator[Self]:
        """The items, as if the batch were flat."""
        for place in np.ndindex(*self.converged.shape):
            yield self[place] if place else self

    def _refuse_batch(self, what: str) -> None:
        if self.converged.ndim:
            raise ValueError(
                f"{what} needs a single tessellation, but this is a batch of the shape "
                f"{tuple(self.converged.shape)}: take tess[i] first"
            )

    def _exact(self, what: str, frame: Array) -> ExactIntegrator:
        """The integrator of the region that a single tessellation's cells are cut from."""
        kind, tensors, _ = exact_region(self.measure, what)
        return integrator(kind, torch.from_numpy(frame), tensors)

    def _image(self, axes: list[Array], frame: Array) -> Tensor:
        """``_label_grid``, with −1 outside a domain."""
        image = self._label_grid(axes)
        if len(axes) <= 3 and not (exact := self._exact("rasterize", frame)).fills_bounds:
            image.masked_fill_(torch.from_numpy(~exact.covers(axes)).to(image.device), -1)
        return image

    def with_grains(
        self,
        grains: Any = None,
        *,
        ids: Any = None,
        orientations: TensorLike | None = None,
        phases: Any = None,
        lattices: Any = None,
        unit: str | None = None,
    ) -> Self:
        """A copy that knows its grains, for its files and pictures.

        ``grains`` are ``Grains`` or another tessellation, whose ``ids``, ``orientations``,
        ``phases``, ``lattices``, ``laue_classes`` and ``unit`` replace all of this one's. Each
        keyword replaces one of those. ``orientations`` are rotation matrices (N, 3, 3) from a
        crystal's axes to the sample's. ``phases`` has a name or a number for each cell, or is one
        for all. So has ``lattices``, with symbols such as ``"cF"``, or it is a dict by phase.

        >>> import torchlag as tl
        >>> tess = tl.diagram([[1, 1], [3, 1]], None, tl.Box([0, 0], [4, 2]))
        >>> tess.with_grains(phases=["α", "β"], lattices={"α": "hcp", "β": "bcc"}).lattices
        ('hP', 'cI')
        """
        self._refuse_batch("with_grains")
        count, tess = len(self.volumes), cast(Any, self)
        source = self if grains is None else grains
        given = ids, orientations, phases, lattices, unit
        names, (turns, *texts), unit = identities(source, count, *given)
        found: Self = replace(
            tess,
            ids=names,
            orientations=None if turns is None else tess.weights.new_tensor(turns),
            **dict(zip(("phases", "lattices", "laue_classes"), texts, strict=True)),
            unit=unit,
        )
        return found

    def section(self, axis: int | str, position: TensorLike | float) -> Self:
        """The 2D cells in which the plane across ``axis`` at ``position`` cuts these 3D ones.

        ``axis`` is ``"x"``, ``"y"`` or ``"z"``, or 0, 1 or 2, and the other two keep their order.
        Row i is still cell i, and is empty if the plane misses that. Positions (...,) broadcast
        with the batch. The result is differentiable in the cells and in the positions.

        >>> import torchlag as tl
        >>> tess = tl.diagram([[1, 1, 1], [1, 1, 3]], None, tl.Box([0, 0, 0], [2, 2, 4]))
        >>> tess.section("z", [0.5, 3.0]).volumes.round().tolist()
        [[4.0, 0.0], [0.0, 4.0]]
        """
        cut = outside_graph(check_cut, self.measure, axis, position, self.converged)
        names = {name: getattr(self, name) for name in NAMES}
        cells = cast(Any, self._section(cut))
        found: Self = replace(cells, orientations=turned(self.orientations, cut), **names)
        return found

    def labels(self, points: TensorLike) -> Tensor:
        """The cell of each point (..., d), from 0. Outside the measure, cells go on or repeat.

        For a batch the points are (..., M, d), and their leading dimensions broadcast with it.
        Rows with tied generators share their cell's points by volume, through a hash of the point.
        """
        given = self._as_points(points)
        self._checked()
        return outside_graph(self._labels, given)

    def _labels(self, given: Tensor) -> Tensor:
        wide, d, own = widen(given.detach()), given.shape[-1], self.converged.shape
        if not own:
            return (
                self._label_points(wide.reshape(-1, d)).reshape(given.shape[:-1]).to(given.device)
            )
        batch = common_batch(points=given.shape[:-2], tessellation=own)
        shape = *batch, *given.shape[-2:-1]
        found = torch.empty(shape, dtype=torch.int64, device=given.device)
        for place, single in zip(np.ndindex(*own), self._singles(), strict=True):
            parts = (slice(None) if n == 1 else k for k, n in zip(place, own, strict=True))
            index = *[slice(None)] * (len(batch) - len(own)), *parts
            found[index] = single._labels(wide.expand(*shape, d)[index]).to(given.device)
        return found

    def rasterize(self, shape: int | Sequence[int]) -> Tensor:
        """The cell of each voxel's centre, as an int32 image (..., [z,] y, x) of the bounds.

        Voxels outside a domain are −1. A single number serves for every axis.
        """
        counts = image_shape(shape, self.measure.dimension)
        self._checked()
        return outside_graph(self._raster, counts)

    def _raster(self, counts: tuple[int, ...]) -> Tensor:
        if self.converged.ndim:
            found = self.centroids.new_empty((*self.converged.shape, *counts), dtype=torch.int32)
            for image, single in zip(found.view(-1, *counts), self._singles(), strict=True):
                image.copy_(single._raster(counts))
            return found
        frame = self._frame("rasterize")
        bounds = (self.measure.bounds.cpu().numpy() - frame[:-1]) / frame[-1]
        image = self._image(grid_axes(bounds, list(counts[::-1])), frame)
        return image.to(self.centroids.device)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        x: float | None = None,
        y: float | None = None,
        z: float | None = None,
        measured: TensorLike | None = None,
        colour: str | TensorLike = "grain",
    ) -> "Axes":
        """Draw the cells with matplotlib, into ``ax`` or a new figure, and return the axes.

        In 3D that is a view of the outer faces, which needs axes with ``projection="3d"``; or, with
        one of ``x``, ``y`` and ``z``, the slice there. ``measured`` (N, d) marks those centroids,
        and joins each to its cell's own. ``colour`` is ``"grain"``, ``"phase"``, ``"orientation"``,
        ``"error"`` for the distance between those centroids, or any number for each cell (N,),
        which gets a colour bar.
        """
        planes = [(axis, float(at)) for axis, at in enumerate((x, y, z)) if at is not None]
        if len(planes) > 1 or (planes and self.measure.dimension != 3):
            raise ValueError("a slice takes one of x, y and z, and a tessellation in 3D")
        self._refuse_batch("plot")
        self._checked()
        marks, is_solid = None, self.measure.dimension == 3 and not planes
        if measured is not None:
            given = widen(self._as_points(measured).detach()).cpu()
            if given.shape != self.centroids.shape:
                raise ValueError(f"measured must have the shape {tuple(self.centroids.shape)}")
            marks = marks_of(self, given)
        scene = scene_of(self, colour, marks)
        shown = None if is_solid and isinstance(colour, str) and colour == "error" else marks
        drawn: Axes = draw_cells(ax, scene, planes[0] if planes else None, shown)
        scene.palette.draw_key(drawn)
        return drawn

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        ids: Sequence[object] | None = None,
        resolution: int | Sequence[int] | None = None,
        seeds_in_box: bool = False,
        force: bool = False,
    ) -> None:
        """Write a file, whole or not at all, in the format that its suffix names.

        ``.npz`` keeps everything, for ``load``. ``.csv`` and Neper's ``.coo`` hold seeds and
        weights, which ``seeds_in_box`` brings into the measure's bounds. ``.vtu`` holds the cells.
        ``.tesr``, ``.vti``, ``.npy`` and ``.tif`` hold voxels: ``resolution`` of them along the
        longest side, or along each of x, y[, z]. ``ids`` names the cells in place of ``self.ids``.

        Orientations, phases and the unit go wherever the format has a place for them.
        Curved cells have no ``.coo``, ``.vtu`` or ``seeds_in_box``, and a ``.csv`` with matrices.

        The files beside a ``.coo``, such as its ``.ori``, are replaced only if they are as torchlag
        left them, or with ``force``. Otherwise it is a ``ValueError``, and nothing is written.
        """
        export = exporter(self, seeds_in_box, ids)
        check_dimension(Path(path), self.measure.dimension)
        check_output(Path(path), export.is_curved)
        shape = grid_shape(export.bounds, resolution, len(self.volumes))

        def voxels() -> tuple[Array, Array]:
            cells = self.rasterize(shape).cpu().numpy()
            export.warn_of_missing(cells, export.bounds, "resolution=")
            return cells, export.bounds

        writer, plans = export.writer(Path(path), voxels, force)
        refuse_conflicts(plans, "force=True")
        for message in export.warnings + write_with_companions({Path(path): writer}, plans):
            warnings.warn(message, stacklevel=2)

    def save_damask(
        self,
        folder: str | os.PathLike[str],
        *,
        phases: Phases = None,
        resolution: int | Sequence[int] | None = None,
        force: bool = False,
    ) -> None:
        """Write ``grid.vti``, ``material.yaml`` and ``load.yaml`` for DAMASK_grid into a folder.

        The cells need orientations. Without a ``unit`` their lengths count as metres, with a
        warning. ``phases`` gives the material constants: a DAMASK phase file, a dict with the
        content of one, a list of those to combine, or a dict that has any of these for each
        phase's name. A warning says what is left to fill in. ``resolution`` is as in ``save``.
        Edits to the folder's files are kept, unless ``force`` is set.
        """
        export, place = exporter(self, False), Path(folder)
        check_dimension(place / "grid.vti", self.measure.dimension)
        if export.crystals.orientations is None:
            raise ValueError(
                "save_damask needs orientations, and the cells have none: give them and the unit "
                "with tess.with_grains(orientations=..., unit=...)"
            )
        with damask_files(place) as files:
            for file in files:
                check_writable(file)
        damask = Damask(place, sources_of(phases), export.crystals, force, IN_PYTHON)
        cells = self.rasterize(grid_shape(export.bounds, resolution, len(self.volumes)))
        export.warn_of_missing(voxels := cells.cpu().numpy(), export.bounds, "resolution=")
        report: Report = {"notes": [], "warnings": export.warnings, "commands": []}
        if export.unit is None:
            export.warnings.append(
                "the cells have no unit, so their lengths count as metres: give one with "
                "tess.with_grains(unit=...)"
            )
        plans = [damask.plan(export, voxels, export.bounds, report)]
        refuse_conflicts(plans, "force=True")
        place.mkdir(parents=True, exist_ok=True)
        for message in report["warnings"] + write_with_companions({}, plans):
            warnings.warn(message, stacklevel=2)


def check_whole(tess: Partition) -> None:
    """For what reads or writes a file."""
    tess._check_whole()


def exporter(tess: Partition, seeds_in_box: bool, ids: Sequence[object] | None = None) -> Export:
    """A single tessellation on its way to files. ``ids`` stand in for its own."""
    if tess.converged.ndim:
        raise ValueError("a file holds a single tessellation, not a batch: take tess[i] first")
    check_whole(tess)
    return tess._export(tess.ids if ids is None else ids, seeds_in_box)


def marks_of(tess: Partition, measured: Tensor) -> tuple[Array, Array]:
    """Measured and fitted centroids for a picture, which on a periodic box are moved into it."""
    fitted = in_box(tess.measure, widen(tess.centroids.detach()).cpu())
    return (fitted + wrapped(tess.measure, measured - fitted)).numpy(), fitted.numpy()


def scene_of(tess: Partition, colour: str | TensorLike, marks: tuple[Array, Array] | None) -> Scene:
    """A single tessellation on its way to a picture."""
    count = len(tess.volumes)
    errors = None if marks is None else np.linalg.norm(marks[0] - marks[1], axis=1)
    palette = palette_of(colour, count, check_crystals(crystals_of(tess), count), tess.unit, errors)
    return Scene(tess._shapes(), tess.measure.bounds.cpu().numpy(), palette, tess.unit)
