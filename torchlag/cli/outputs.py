"""The files that a command writes: checked before the solve, and written together after it."""

import functools
import os
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..errors import name_rows
from ..grains.comparison import cells_on_image
from ..grains.record import Grains
from ..io.crystals import crystals_of
from ..io.labels import Array, whole_ids
from ..io.staging import Writer, check_writable, write_whole
from ..measures.base import Measure
from ..tessellation.base import Partition, exporter
from ..tessellation.exporting import Export
from ..tessellation.formats import (
    SEED_SUFFIXES,
    VOXEL_SUFFIXES,
    check_dimension,
    check_output,
    dropped_by,
    files_of,
    grid_shape,
    suited_to_fft,
)
from ..tessellation.palettes import check_colour
from .damask import Damask, damask_files
from .neper import report_neper
from .picture import PICTURES, write_picture
from .report import Report


def _check_files(options: Namespace, source: Path | None, is_curved: bool) -> None:
    """Each must be writable, once, and no input."""
    if options.plot is not None and options.plot.suffix.lower() not in PICTURES:
        raise ValueError(f"--plot must end in {', '.join(PICTURES)}, but is {options.plot}")
    with damask_files(options.damask) as files:
        files += [options.plot] if options.plot else []
        for path in files:
            check_writable(path)
        for path in options.output:
            check_output(path, is_curved)
            files += files_of(path)
    given = [source, options.side_table, *(path for _, path in options.phase)]
    inputs = [own for own in given if own is not None and own.exists()]
    places = [os.path.realpath(file) for file in files]
    for file, place in zip(files, places, strict=True):
        if file.exists() and any(map(file.samefile, inputs)):
            raise ValueError(f"cannot write {file}: it is the input")
        if places.count(place) > 1:
            raise ValueError(f"cannot write {file} twice")


class Outputs:
    """The options -o, --damask and --plot, and those that go with them."""

    def __init__(
        self, options: Namespace, source: Path | None = None, is_curved: bool = False
    ) -> None:
        self.options, self.suffixes = options, {path.suffix.lower() for path in options.output}
        self.on_image = False
        self.shape: list[int] = []
        self.damask: Damask | None = None
        _check_files(options, source, is_curved)
        if is_curved and options.seeds_in_box:
            raise ValueError("--seeds-in-box is for flat faces, and anisotropic cells are curved")
        for flag, given, suffixes in (
            ("--resolution", options.resolution and not options.damask, VOXEL_SUFFIXES),
            ("--seeds-in-box", options.seeds_in_box, SEED_SUFFIXES),
        ):
            if given and self.suffixes.isdisjoint(suffixes):
                raise ValueError(f"{flag} needs an -o that ends in {', '.join(suffixes)}")
        if options.phase and options.damask is None:
            raise ValueError("--phase needs --damask")
        if options.colour != "grain" and options.plot is None:
            raise ValueError("--colour needs --plot")

    def prepare(
        self, measure: Measure, grains: Grains, is_fit: bool = False, on_image: bool = False
    ) -> None:
        """Settle what depends on the grains. An image that is the domain lends its voxels."""
        options, self.on_image = self.options, on_image
        if (options.plot or options.damask) and measure.dimension > 3:
            raise ValueError(f"--plot and --damask cannot take {measure.dimension} dimensions")
        for path in options.output:
            check_dimension(path, measure.dimension)
        check_colour(options.colour, crystals_of(grains), is_fit)
        if options.damask is not None:
            self.damask = Damask(options.damask, options.phase, grains)
        bounds = grains.bounds if on_image and grains.bounds is not None else measure.bounds.numpy()
        self.shape = grid_shape(bounds, options.resolution, len(grains.ids))
        if on_image and grains.image is not None and not options.resolution:
            self.shape = list(grains.image.shape)

    def _report_missing(self, export: Export, cells: Array, report: Report) -> None:
        seen = np.zeros(len(export.ids) + 1, bool)
        for layer in cells:
            seen[layer] = True
        if missing := [export.ids[row] for row in np.flatnonzero(~seen[:-1])]:
            doubt = f"no voxel is in {name_rows(missing, 'grain')}: raise --resolution"
            report["warnings"] += [doubt] * (doubt not in report["warnings"])
        note = f"in the .vti, material {len(export.ids)} is the outside"
        if seen[-1] and ".vti" in self.suffixes and note not in report["notes"]:
            report["notes"].append(note)

    def _report_formats(self, export: Export, report: Report) -> None:
        if ".vti" in self.suffixes and export.unit != "m":
            report["notes"].append(
                "the .vti keeps these lengths, which DAMASK takes for metres (see --damask)"
            )
        for suffix in sorted(self.suffixes & {".tesr", ".npy", ".tif", ".tiff"}):
            if whole_ids(export.ids, int(suffix == ".tesr")) is None:
                report["warnings"].append(
                    f"a {suffix} file cannot hold these ids, so it numbers the grains from 1, "
                    "in the order of a .csv output's rows"
                )
        if ".vtu" in self.suffixes and whole_ids(export.ids, 0) is None:
            report["notes"].append(
                "the .vtu has the ids as text, which VTK reads and meshio does not"
            )
        for path in self.options.output:
            if lost := dropped_by(path.suffix.lower(), export.crystals, export.unit):
                report["dropped"][str(path)] = lost

    def write(self, tess: Partition, grains: Grains | None, report: Report) -> None:
        """Write every file or none, and say so in the report. ``grains`` are those fitted."""
        options, export = self.options, exporter(tess, self.options.seeds_in_box)
        report |= {"dropped": {}, "commands": []}

        @functools.cache
        def voxels(*shape: int) -> tuple[Array, Array]:
            if self.on_image and grains is not None and grains.bounds is not None:
                cells, bounds = cells_on_image(tess, grains, shape), grains.bounds
            else:
                cells, bounds = tess.rasterize(shape).numpy(), export.bounds
            self._report_missing(export, cells, report)
            return cells, bounds

        writers: dict[Path, Writer] = {}
        for path in options.output:
            writers |= (own := export.writers(path, lambda: voxels(*self.shape)))
            if path.suffix.lower() == ".coo":
                report_neper(export, path, own, report)
        self._report_formats(export, report)
        if options.plot is not None:
            shift = np.array(report.get("centroid_shift", 0))
            how = options.plot.suffix.lower(), options.colour
            writers[options.plot] = lambda file: write_picture(file, *how, tess, grains, shift)
        if self.damask is not None:
            shape = self.shape if options.resolution else suited_to_fft(self.shape)
            writers |= self.damask.writers(export, *voxels(*shape), report)
            options.damask.mkdir(parents=True, exist_ok=True)
        write_whole(writers)
        report["outputs"] = [str(file) for file in writers]
