"""The files that a command writes: checked before the solve, and written together after it."""

import functools
import os
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..errors import name_rows
from ..grains.comparison import cells_on_image
from ..grains.record import Grains
from ..io.labels import Array, whole_ids
from ..io.staging import Writer, check_writable, write_whole
from ..measures.base import Measure
from ..tessellation.base import Partition, exporter
from ..tessellation.exporting import (
    SEED_SUFFIXES,
    VOXEL_SUFFIXES,
    Export,
    check_output,
    files_of,
    grid_shape,
)
from .picture import PICTURES, write_picture
from .report import Report


class Outputs:
    """The options -o, --resolution, --seeds-in-box and --plot."""

    def __init__(
        self, options: Namespace, source: Path | None = None, is_curved: bool = False
    ) -> None:
        self.options, self.suffixes = options, {path.suffix.lower() for path in options.output}
        self.shape: list[int] = []
        self.on_image = False
        for path in options.output:
            check_output(path, None, is_curved)
        if is_curved and options.seeds_in_box:
            raise ValueError("--seeds-in-box is for flat faces, and anisotropic cells are curved")
        self.files = [file for path in options.output for file in files_of(path)]
        if options.plot is not None:
            if options.plot.suffix.lower() not in PICTURES:
                raise ValueError(f"--plot must end in {', '.join(PICTURES)}, but is {options.plot}")
            check_writable(options.plot)
            self.files.append(options.plot)
        places = [os.path.realpath(file) for file in self.files]
        for file, place in zip(self.files, places, strict=True):
            if source is not None and file.exists() and file.samefile(source):
                raise ValueError(f"cannot write {file}: it is the input")
            if places.count(place) > 1:
                raise ValueError(f"cannot write {file} twice")
        for flag, given, suffixes in (
            ("--resolution", options.resolution, VOXEL_SUFFIXES),
            ("--seeds-in-box", options.seeds_in_box, SEED_SUFFIXES),
        ):
            if given and self.suffixes.isdisjoint(suffixes):
                raise ValueError(f"{flag} needs an -o that ends in {', '.join(suffixes)}")

    def choose_grid(self, measure: Measure, cells: int, image: Grains | None = None) -> None:
        """Settle the voxels. They cover an image that is the domain, by default as its own."""
        bounds = measure.bounds.numpy() if image is None or image.bounds is None else image.bounds
        self.shape = grid_shape(bounds, self.options.resolution, cells)
        if image is not None and image.image is not None:
            self.on_image = True
            self.shape = self.shape if self.options.resolution else list(image.image.shape)

    def _warn(self, export: Export, cells: Array, report: Report) -> None:
        seen = np.zeros(len(export.ids) + 1, bool)
        for layer in cells:
            seen[layer] = True
        if missing := [export.ids[row] for row in np.flatnonzero(~seen[:-1])]:
            report["warnings"].append(
                f"no voxel is in {name_rows(missing, 'grain')}: raise --resolution"
            )
        if seen[-1] and ".vti" in self.suffixes:
            report["notes"].append(f"in the .vti, material {len(export.ids)} is the outside")
        if ".vti" in self.suffixes:
            report["notes"].append("the .vti keeps these lengths, which DAMASK takes for metres")
        for suffix in sorted(self.suffixes & {".tesr", ".npy", ".tif", ".tiff"}):
            if whole_ids(export.ids, int(suffix == ".tesr")) is None:
                report["warnings"].append(
                    f"a {suffix} file cannot hold these ids, so it numbers the grains from 1, "
                    "in the order of a .csv output's rows"
                )

    def write(self, tess: Partition, grains: Grains | None, report: Report) -> None:
        """Write every file or none, and say so in the report."""
        options, export = self.options, exporter(tess, self.options.seeds_in_box)

        @functools.cache
        def voxels() -> tuple[Array, Array]:
            if self.on_image and grains is not None and grains.bounds is not None:
                cells, bounds = cells_on_image(tess, grains, self.shape), grains.bounds
            else:
                cells, bounds = tess.rasterize(self.shape).numpy(), export.bounds
            self._warn(export, cells, report)
            return cells, bounds

        writers: dict[Path, Writer] = {}
        for path in options.output:
            writers |= export.writers(path, voxels)
        if options.plot is not None:
            suffix, shift = options.plot.suffix.lower(), np.array(report.get("centroid_shift", 0))
            writers[options.plot] = lambda file: write_picture(file, suffix, tess, grains, shift)
        write_whole(writers)
        if ".vtu" in self.suffixes and whole_ids(export.ids, 0) is None:
            report["notes"].append(
                "the .vtu has the ids as text, which VTK reads and meshio does not"
            )
        report["outputs"] = [str(file) for file in self.files]
