"""From a tessellation to the plain arrays that each kind of file holds."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import refuse_rows
from ..autograd.geometry import check_untied
from ..errors import name_rows
from ..io.companions import Companions, content_of
from ..io.crystals import Crystals, as_bunge, check_crystals, crystals_of, phase_numbers
from ..io.images.neper import write_tesr
from ..io.images.tiff import write_tiff
from ..io.labels import Array, relabel, slabs, whole_ids
from ..io.saved import write_saved
from ..io.seeds import shrink_into, write_columns, write_csv, write_ids, write_planes
from ..io.staging import Writer
from ..io.units import check_unit
from ..io.vtk import write_vti, write_vtu
from ..measures.base import Measure, integrator, periodic_axes, saved_fields
from ..measures.domains import Polytope
from ..measures.periods import in_box
from ..ops.pixels.labels import crowded
from .formats import (
    SEED_SUFFIXES,
    VOXEL_SUFFIXES,
    file_warnings,
    files_of,
    grid_shape,
    suited_to_fft,
)
from .geometry import shared_vertices
from .measuring import exact_region

Voxels = Callable[[], tuple[Array, Array]]  # gives an image of rows, −1 outside, and its corners
_MOST_MOVE = 1e-4  # of a cell size: how far rounding the seeds may move a border without a warning
_FEW_VOXELS = 8  # a cell that has no more may have none on a finer grid


def _plain(tensor: Tensor) -> Array:
    tensor = tensor.detach().cpu()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()


def plan_coo(
    path: Path, ids: Sequence[str], crystals: Crystals, domain: Measure, force: bool
) -> Companions:
    """The files beside a .coo. Its weights come only with the cells."""
    plan = Companions(path, force)
    _, radii, names, angles, groups, planes = files_of(path)
    rotations, phases = crystals.orientations, crystals.phases
    plan.expect(radii, looks_ours=path.exists() and names.exists())
    plan.write(names, content_of(lambda file: write_ids(file, ids)))
    if rotations is not None:
        plan.write(angles, content_of(lambda file: write_columns(file, as_bunge(rotations))))
    if phases is not None:
        plan.write(groups, content_of(lambda file: write_columns(file, phase_numbers(phases)[1])))
    if isinstance(domain, Polytope):
        plan.write(planes, content_of(lambda file: write_planes(file, _plain(domain.vertices))))
    for other in angles, groups, planes:
        if other not in plan.contents:
            plan.omit(other)
    return plan


class Export:
    """A single tessellation on its way to files. ``saved`` is what an .npz holds, unless None.

    It gathers ``warnings``, for ``save`` to raise and for the command to report.
    """

    def __init__(
        self,
        tess: Any,
        saved: Mapping[str, Tensor | None],
        ids: Sequence[object] | None,
        seeds_in_box: bool,
    ) -> None:
        count, self.is_curved = len(tess.volumes), "matrices" in saved
        if self.is_curved and seeds_in_box:
            raise ValueError("seeds_in_box is for flat faces, and anisotropic cells are curved")
        self.saved = {name: own for name, own in saved.items() if own is not None}
        self.tess, self.named, self.seeds_in_box = tess, ids is not None, seeds_in_box
        listed = ids.tolist() if isinstance(ids, Tensor) else ids
        self.ids = [str(name) for name in (range(1, count + 1) if listed is None else listed)]
        if len(self.ids) != count:
            raise ValueError(f"ids must name each of the {count} rows, but has {len(self.ids)}")
        self.bounds = _plain(tess.measure.bounds)
        self.crystals, self.unit = check_crystals(crystals_of(tess), count), check_unit(tess.unit)
        self.warnings: list[str] = []

    def _warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def _saved(self) -> dict[str, Array]:
        kind, fields = saved_fields(self.tess.measure)
        tensors = self.saved | {f"measure_{name}": own for name, own in fields.items()}
        arrays = {name: _plain(tensor) for name, tensor in tensors.items()}
        arrays["measure"] = np.array(kind)
        more = self.crystals._asdict() | {
            "unit": self.unit,
            "ids": self.ids if self.named else None,
        }
        return arrays | {name: np.array(own) for name, own in more.items() if own is not None}

    def _moved_in(self, rows: Array) -> Array:
        """Periodic seeds can't be scaled, so only whole periods can bring them into the box."""
        seeds = in_box(self.tess.measure, self.tess.seeds.detach().cpu())
        lower, upper = torch.from_numpy(self.bounds)
        refuse_rows(
            ((seeds < lower) | (seeds > upper)).any(1) & (self.tess.groups.cpu() >= 0),
            "seeds_in_box can't scale periodic seeds, and a seed lies beyond a wall",
        )
        return seeds.numpy()[rows]

    def _in_use(self) -> Array:
        """Whether each row is not masked."""
        if self.is_curved:
            return _plain(self.tess.matrices)[:, 0, 0] > 0
        return _plain(self.tess.groups) >= 0

    def seeded_rows(self) -> Array:
        """Those that a file of seeds has, which are all but the masked ones."""
        if not self.is_curved:
            check_untied(self.tess.groups, "a file of seeds")
        return np.flatnonzero(self._in_use())

    def _have_voxels(self, rows: Array, bounds: Array, shape: Sequence[int]) -> bool:
        """Whether each of these cells has one of the voxels round its centroid, on such a grid."""
        counts = np.array(shape[::-1])
        spacing = (bounds[1] - bounds[0]) / counts
        centroids = in_box(self.tess.measure, self.tess.centroids.detach().cpu().double()).numpy()
        below = np.floor((centroids[rows] - bounds[0]) / spacing - 0.5)
        corners = np.array(list(itertools.product((0, 1), repeat=len(counts))))
        centres = bounds[0] + spacing * (np.clip(below[:, None] + corners, 0, counts - 1) + 0.5)
        labels = _plain(self.tess.labels(torch.from_numpy(centres)))
        is_own = labels == rows[:, None]
        if not is_own.any(1).all():
            return False
        kind, tensors, _ = exact_region(self.tess.measure, "rasterize")
        origin, unit = bounds.mean(0), np.ptp(bounds, axis=0).max()
        region = integrator(kind, torch.from_numpy(np.append(origin, unit)), tensors)
        if region.fills_bounds:
            return True
        # Labels go on beyond the domain, where a grid has the outside.
        for own, block in zip(is_own, (centres - origin) / unit, strict=True):
            axes = [np.array(ends) for ends in zip(block[0], block[-1], strict=True)]
            if not (own & region.covers(axes).T.ravel()).any():
                return False
        return True

    def _resolution_for(self, rows: Array, bounds: Array, resolution: int) -> int | None:
        """A higher one that gives each of these cells a voxel, if a grid can be so large."""
        while True:
            resolution = suited_to_fft([resolution + 1 + resolution // 8])[0]
            try:
                shape = grid_shape(bounds, resolution, len(self.ids))
            except ValueError:
                return None
            if self._have_voxels(rows, bounds, shape):
                return resolution

    def warn_of_missing(self, cells: Array, bounds: Array, option: str) -> None:
        """Name the grains without a voxel. ``option`` is how the caller gives a resolution."""
        counts = np.zeros(len(self.ids) + 1, np.int64)
        for slab in slabs(cells):
            counts += np.bincount(cells[slab].ravel() + 1, minlength=len(counts))
        is_missing = self._in_use() & (counts[1:] == 0)
        is_empty = _plain(self.tess.hard_volumes if self.is_curved else self.tess.volumes) == 0

        def warn(is_named: Array, advice: str) -> None:
            names = [self.ids[row] for row in np.flatnonzero(is_named)]
            self._warn(f"no voxel is in {name_rows(names, 'grain')}: {advice}")

        if (is_missing & is_empty).any():
            warn(is_missing & is_empty, "an empty cell has none at any resolution")
        if (is_missing & ~is_empty).any():
            small = np.flatnonzero(~is_empty & (counts[1:] <= _FEW_VOXELS))
            if resolution := self._resolution_for(small, bounds, max(cells.shape)):
                advice = f"use a finer grid, such as {option}{resolution}"
            else:
                advice = (
                    f"a finer grid, such as {option}{2 * max(cells.shape)}, may miss fewer, but "
                    "even the largest may miss some. An .npz keeps every cell"
                )
            warn(is_missing & ~is_empty, advice)

    def _warn_of_rounding(self, path: Path, rows: Array, seeds: Array, weights: Array) -> None:
        """A border moves by the rounding of two seeds and weights, over the seeds' distance."""
        width, (count, d) = float(self.tess.measure.width), seeds.shape
        size, squares = width * count ** (-1 / d), ((seeds - self.bounds.mean(0)) ** 2).sum(1)
        rounding = np.spacing(np.abs(seeds).max(1) + width) + np.spacing(weights + squares) / size
        if (is_lost := crowded(seeds, rounding / _MOST_MOVE)).any():
            self._warn(
                f"the seeds of {name_rows(rows[is_lost].tolist())} are too near to others for "
                f"float64 at their distance from 0, so the cells of {path.name} may differ from "
                f"these by more than {_MOST_MOVE:g} of a cell size. An .npz keeps the cells"
            )

    def _seed_writer(self, path: Path, force: bool) -> tuple[Writer, list[Companions]]:
        rows = self.seeded_rows()
        ids, crystals = [self.ids[row] for row in rows], self.crystals.at(rows)
        names = ["seeds", "weights", "volumes", "centroids"]
        if self.is_curved:
            names.append("matrices")
        seeds, weights, volumes, centroids, *more = (
            _plain(getattr(self.tess, name))[rows] for name in names
        )
        is_drawn = "given_weights" in self.saved and "seed_tails" not in self.saved
        exact = seeds if self.is_curved or is_drawn else None
        if self.seeds_in_box and periodic_axes(self.tess.measure):
            moved = self._moved_in(rows)
            seeds, centroids = moved, centroids + (moved - seeds)
        elif self.seeds_in_box:
            seeds, weights = shrink_into(self.bounds, seeds, weights)
        if exact is None or not np.array_equal(exact, seeds):  # they don't define the cells
            self._warn_of_rounding(path, rows, seeds, np.abs(weights))
        if path.suffix.lower() == ".coo":
            plan = plan_coo(path, ids, crystals, self.tess.measure, force)
            radii = np.sqrt(weights - min(weights.min(), 0))
            plan.write(files_of(path)[1], content_of(lambda file: write_columns(file, radii)))
            return lambda file: write_columns(file, seeds), [plan]
        columns = seeds, weights, volumes, centroids, *more
        return lambda file: write_csv(file, ids, crystals, self.unit, *columns), []

    def _voxel_writer(self, suffix: str, cells: Array, bounds: Array) -> Writer:
        if suffix == ".tesr":
            return lambda file: write_tesr(file, cells, bounds, self.ids, self.crystals)
        if suffix == ".vti":
            return lambda file: write_vti(file, cells, bounds, self.ids, self.crystals, self.unit)
        numbers = whole_ids(self.ids, 0)
        numbers = np.arange(1, len(self.ids) + 1) if numbers is None else numbers
        outside = 0 if numbers.min() > 0 else -1
        if suffix == ".npy":
            return lambda file: np.save(file, relabel(cells, numbers, outside))
        rest = bounds, outside, self.unit
        return lambda file: write_tiff(file, relabel(cells, numbers, outside), *rest)

    def _vtu_writer(self) -> Writer:
        cells, volumes = self.tess.cells(), _plain(self.tess.volumes).astype(np.float64)
        rows = np.repeat(np.arange(len(cells)), [len(cell.parts) for cell in cells])
        points, parts = shared_vertices([part for cell in cells for part in cell.parts])
        described = self.ids, self.crystals, self.unit
        return lambda file: write_vtu(file, points, parts, rows, volumes, *described)

    def writer(self, path: Path, voxels: Voxels, force: bool) -> tuple[Writer, list[Companions]]:
        """What writes a checked output, and the plan for any files beside it."""
        suffix = path.suffix.lower()
        for warning in file_warnings(path, self.ids):
            self._warn(warning)
        if suffix == ".npz":
            return lambda file: write_saved(file, self._saved()), []
        if suffix in SEED_SUFFIXES:
            return self._seed_writer(path, force)
        if suffix in VOXEL_SUFFIXES:
            return self._voxel_writer(suffix, *voxels()), []
        return self._vtu_writer(), []
