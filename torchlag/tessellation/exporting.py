"""From a tessellation to the plain arrays that each kind of file holds."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_count, refuse_rows
from ..autograd.geometry import check_untied
from ..io.extras import require
from ..io.images.neper import write_tesr
from ..io.images.tiff import write_tiff
from ..io.labels import Array, relabel, whole_ids
from ..io.limits import check_voxels
from ..io.saved import write_saved
from ..io.seeds import shrink_into, write_columns, write_csv, write_ids
from ..io.staging import Writer, check_writable
from ..io.vtk import write_vti, write_vtu
from ..measures.base import periodic_axes, saved_fields
from ..measures.periods import in_box
from .geometry import shared_vertices

Voxels = Callable[[], tuple[Array, Array]]  # gives an image of rows, −1 outside, and its corners

VOXEL_SUFFIXES = (".tesr", ".vti", ".npy", ".tif", ".tiff")
SEED_SUFFIXES = (".csv", ".coo")
SUFFIXES = (".npz", *SEED_SUFFIXES, ".vtu", *VOXEL_SUFFIXES)
_FLAT_SUFFIXES = (".coo", ".vtu")


def files_of(path: Path) -> list[Path]:
    """The files that an output stands for. Neper keeps each property of its seeds in its own."""
    others = (".weight", ".id") if path.suffix.lower() == ".coo" else ()
    return [path, *map(path.with_suffix, others)]


def check_output(path: Path, dimension: int | None = None, is_curved: bool = False) -> None:
    """Refuse an output that could not be written, before any work is spent on it."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"cannot write {path}: its suffix must be one of {', '.join(SUFFIXES)}")
    if is_curved and suffix in _FLAT_SUFFIXES:
        others = ", ".join(own for own in SUFFIXES if own not in _FLAT_SUFFIXES)
        raise ValueError(
            f"cannot write {path}: a {suffix} file needs flat faces, and anisotropic cells are "
            f"curved. Use one of {others}"
        )
    if suffix in (".coo", *VOXEL_SUFFIXES) and dimension not in (None, 2, 3):
        raise ValueError(f"cannot write {path}: it needs 2 or 3 dimensions, not {dimension}")
    if suffix in (".tif", ".tiff"):
        require("tifffile", "TIFF files")
    for file in files_of(path):
        check_writable(file)


def grid_shape(bounds: Array, resolution: int | Sequence[int] | None, cells: int) -> list[int]:
    """The shape [z,] y, x of a grid. By default its voxels are cubes, about 1,000 to a cell."""
    sides = bounds[1] - bounds[0]
    sides = np.maximum(sides / sides.max(), 1e-9)
    if resolution is None:
        voxels = min(max(1000 * cells, 2**16), max(2**24, 30 * cells))
        return [
            max(1, round(s * (voxels / math.prod(sides)) ** (1 / len(sides)))) for s in sides[::-1]
        ]
    given = resolution if np.iterable(resolution) else [resolution]
    counts = [as_count(n, "resolution") for n in given]
    if len(counts) not in (1, len(sides)):
        raise ValueError(f"resolution must be one number or {len(sides)}, x first, not {counts}")
    check_voxels(counts, 4, "resolution")
    if len(counts) == 1:
        counts = [max(1, round(side * counts[0])) for side in sides]
    check_voxels(counts, 4, "resolution")
    return counts[::-1]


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
        if tess.converged.ndim:
            raise ValueError("a file holds a single tessellation, not a batch: take tess[i] first")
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

    def _saved(self) -> dict[str, Array]:
        kind, fields = saved_fields(self.tess.measure)
        tensors = self.saved | {f"measure_{name}": own for name, own in fields.items()}
        arrays = {name: _plain(tensor) for name, tensor in tensors.items()}
        arrays["measure"] = np.array(kind)
        return arrays | ({"ids": np.array(self.ids)} if self.named else {})

    def _moved_in(self, rows: Array) -> Array:
        """Periodic seeds can't be scaled, so only whole periods can bring them into the box."""
        seeds = in_box(self.tess.measure, self.tess.seeds.detach().cpu())
        lower, upper = torch.from_numpy(self.bounds)
        refuse_rows(
            ((seeds < lower) | (seeds > upper)).any(1) & (self.tess.groups.cpu() >= 0),
            "seeds_in_box can't scale periodic seeds, and a seed lies beyond a wall",
        )
        return seeds.numpy()[rows]

    def _seed_writers(self, path: Path) -> dict[Path, Writer]:
        if self.is_curved:
            matrices = _plain(self.tess.matrices)
            rows = np.flatnonzero(matrices[:, 0, 0] > 0)
            more = [matrices[rows]]
        else:
            used = check_untied(self.tess.groups, "a file of seeds")
            rows, more = np.flatnonzero(_plain(used)), []
        ids = [self.ids[row] for row in rows]
        seeds, weights, volumes, centroids = (
            _plain(getattr(self.tess, name))[rows]
            for name in ("seeds", "weights", "volumes", "centroids")
        )
        if self.seeds_in_box and periodic_axes(self.tess.measure):
            moved = self._moved_in(rows)
            seeds, centroids = moved, centroids + (moved - seeds)
        elif self.seeds_in_box:
            seeds, weights = shrink_into(self.bounds, seeds, weights)
        if path.suffix.lower() == ".csv":
            columns = seeds, weights, volumes, centroids, *more
            return {path: lambda file: write_csv(file, ids, *columns)}
        _, radii, names = files_of(path)
        return {
            path: lambda file: write_columns(file, seeds),
            radii: lambda file: write_columns(file, np.sqrt(weights - min(weights.min(), 0))),
            names: lambda file: write_ids(file, ids),
        }

    def _voxel_writer(self, suffix: str, cells: Array, bounds: Array) -> Writer:
        if suffix in (".tesr", ".vti"):
            write = write_tesr if suffix == ".tesr" else write_vti
            return lambda file: write(file, cells, bounds, self.ids)
        numbers = whole_ids(self.ids, 0)
        numbers = np.arange(1, len(self.ids) + 1) if numbers is None else numbers
        outside = 0 if numbers.min() > 0 else -1
        if suffix == ".npy":
            return lambda file: np.save(file, relabel(cells, numbers, outside))
        return lambda file: write_tiff(file, relabel(cells, numbers, outside), bounds, outside)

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
        return {path: lambda file: write_vtu(file, points, parts, rows, volumes, self.ids)}
