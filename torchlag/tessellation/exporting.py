"""From a tessellation to the plain arrays that each kind of file holds."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import refuse_rows
from ..autograd.geometry import check_untied
from ..errors import name_rows
from ..integrators.labels import crowded
from ..io.crystals import Crystals, as_bunge, check_crystals, crystals_of, phase_numbers
from ..io.images.neper import write_tesr
from ..io.images.tiff import write_tiff
from ..io.labels import Array, relabel, whole_ids
from ..io.saved import write_saved
from ..io.seeds import shrink_into, write_columns, write_csv, write_ids, write_planes
from ..io.staging import Writer
from ..io.units import check_unit
from ..io.vtk import write_vti, write_vtu
from ..measures.base import periodic_axes, saved_fields
from ..measures.domains import Polytope
from ..measures.periods import in_box
from .formats import SEED_SUFFIXES, VOXEL_SUFFIXES, files_of
from .geometry import shared_vertices

Voxels = Callable[[], tuple[Array, Array]]  # gives an image of rows, −1 outside, and its corners
_MOST_MOVE = 1e-4  # of a cell size: how far rounding the seeds may move a border without a warning


def _plain(tensor: Tensor) -> Array:
    tensor = tensor.detach().cpu()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()


class Export:
    """A single tessellation on its way to files. ``saved`` is what an .npz holds, unless None."""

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

    def seeded_rows(self) -> Array:
        """Those that a file of seeds has, which are all but the masked ones."""
        if self.is_curved:
            return np.flatnonzero(_plain(self.tess.matrices)[:, 0, 0] > 0)
        return np.flatnonzero(_plain(check_untied(self.tess.groups, "a file of seeds")))

    def _neper_writers(
        self, path: Path, ids: list[str], crystals: Crystals, seeds: Array, weights: Array
    ) -> dict[Path, Writer]:
        _, radii, names, angles, groups, planes = files_of(path)
        (turns, phases, _), domain = crystals, self.tess.measure
        found: dict[Path, Writer] = {
            path: lambda file: write_columns(file, seeds),
            radii: lambda file: write_columns(file, np.sqrt(weights - min(weights.min(), 0))),
            names: lambda file: write_ids(file, ids),
        }
        if turns is not None:
            found[angles] = lambda file: write_columns(file, as_bunge(turns))
        if phases is not None:
            found[groups] = lambda file: write_columns(file, phase_numbers(phases)[1])
        if isinstance(domain, Polytope):
            found[planes] = lambda file: write_planes(file, _plain(domain.vertices))
        return found

    def _warn_of_rounding(self, path: Path, rows: Array, seeds: Array, weights: Array) -> None:
        """A border moves by the rounding of two seeds and weights, over the seeds' distance."""
        width, (count, d) = float(self.tess.measure.width), seeds.shape
        size, squares = width * count ** (-1 / d), ((seeds - self.bounds.mean(0)) ** 2).sum(1)
        rounding = np.spacing(np.abs(seeds).max(1) + width) + np.spacing(weights + squares) / size
        if (is_lost := crowded(seeds, rounding / _MOST_MOVE)).any():
            warnings.warn(
                f"the seeds of {name_rows(rows[is_lost].tolist())} are too near to others for "
                f"float64 at their distance from 0, so the cells of {path.name} may differ from "
                f"these by more than {_MOST_MOVE:g} of a cell size. An .npz keeps the cells",
                stacklevel=5,
            )

    def _seed_writers(self, path: Path) -> dict[Path, Writer]:
        rows = self.seeded_rows()
        ids, crystals = [self.ids[row] for row in rows], self.crystals.at(rows)
        names = "seeds", "weights", "volumes", "centroids", *["matrices"] * self.is_curved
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
            return self._neper_writers(path, ids, crystals, seeds, weights)
        columns = seeds, weights, volumes, centroids, *more
        return {path: lambda file: write_csv(file, ids, crystals, self.unit, *columns)}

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

    def writers(self, path: Path, voxels: Voxels) -> dict[Path, Writer]:
        """What writes each file of a checked output."""
        suffix = path.suffix.lower()
        if suffix == ".npz":
            return {path: lambda file: write_saved(file, self._saved())}
        if suffix in SEED_SUFFIXES:
            return self._seed_writers(path)
        if suffix in VOXEL_SUFFIXES:
            return {path: self._voxel_writer(suffix, *voxels())}
        cells, volumes = self.tess.cells(), _plain(self.tess.volumes).astype(np.float64)
        rows = np.repeat(np.arange(len(cells)), [len(cell.parts) for cell in cells])
        points, parts = shared_vertices([part for cell in cells for part in cell.parts])
        described = self.ids, self.crystals, self.unit
        return {path: lambda file: write_vtu(file, points, parts, rows, volumes, *described)}
