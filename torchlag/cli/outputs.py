"""The files that a command writes: checked before the solve, and written together after it."""

import functools
import os
import shlex
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..diagrams import diagram
from ..grains.comparison import cells_on_image
from ..grains.record import Grains
from ..grains.synthetic.likeness import Likeness
from ..io.companions import Companions, content_of, refuse_conflicts, write_with_companions
from ..io.crystals import crystals_of
from ..io.frames import UNTURNED
from ..io.labels import Array, whole_ids
from ..io.staging import Writer, check_writable
from ..measures.base import Measure
from ..measures.samples import Samples
from ..tessellation.base import Partition, exporter
from ..tessellation.damask import Damask, Wording, damask_files
from ..tessellation.exporting import Export, plan_coo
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
from .neper import report_neper
from .picture import PICTURES, write_picture
from .report import Report

DEMO_PICTURE = Path("torchlag-demo.png")  # the only output that has a name by default
_WORDING = Wording(
    "--phase",
    lambda name: f"--phase {shlex.quote(f'{name}=FILE')}",
    lambda name: f"--lattice {name}=cF",
)


def _damask_for(options: Namespace, grains: Grains) -> Damask:
    if grains.unit is None:
        raise ValueError("--damask writes metres, and the lengths have no unit: give --unit")
    if grains.orientations is None:
        raise ValueError(
            "--damask needs orientations, and the grains have none. Give them with --columns "
            "or --side-table, or draw them with --random-orientations SEED"
            + "".join(f" ({own})" for own in grains.warnings if "no orientations" in own)
        )
    given = options.damask, options.phase, crystals_of(grains), options.force
    return Damask(*given, _WORDING, UNTURNED in grains.notes)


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
            raise ValueError(f"cannot write {file}: it is the input, so choose another output")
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
        self.has_default_plot = options.command == "demo" and options.plot == DEMO_PICTURE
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
        """Settle what depends on the grains. An image that is the domain lends its voxels.

        It stops here, before the solve, if a file of the user's is in the way.
        """
        options, self.on_image = self.options, on_image
        if (options.plot or options.damask) and measure.dimension > 3:
            raise ValueError(f"--plot and --damask cannot take {measure.dimension} dimensions")
        for path in options.output:
            check_dimension(path, measure.dimension)
        check_colour(options.colour, crystals_of(grains), is_fit)
        if options.damask is not None:
            self.damask = _damask_for(options, grains)
        bounds = grains.bounds if on_image and grains.bounds is not None else measure.bounds.numpy()
        self.shape = grid_shape(bounds, options.resolution, len(grains.ids))
        if on_image and grains.image is not None and not options.resolution:
            self.shape = list(grains.image.shape)
        self._refuse_conflicts(measure, grains)

    def _cells(
        self, tess: Partition, grains: Grains | None, shape: Sequence[int]
    ) -> tuple[Array, Array]:
        """The row of each voxel, with −1 outside, and the grid's corners."""
        if self.on_image and grains is not None and grains.bounds is not None:
            return cells_on_image(tess, grains, shape), grains.bounds
        return tess.rasterize(shape).numpy(), tess.measure.bounds.numpy()

    def _damask_shape(self) -> list[int]:
        return self.shape if self.options.resolution else suited_to_fft(self.shape)

    def _plan_demo_picture(self) -> Companions:
        plan = Companions(DEMO_PICTURE, self.options.force)
        plan.expect(
            DEMO_PICTURE, DEMO_PICTURE.exists() and b"Matplotlib" in DEMO_PICTURE.read_bytes()
        )
        return plan

    def _refuse_conflicts(self, measure: Measure, grains: Grains) -> None:
        def inside() -> Array:
            one_cell = diagram(measure.bounds.mean(0, keepdim=True), None, measure)
            return self._cells(one_cell, grains, self._damask_shape())[0] >= 0

        plans = [
            plan_coo(path, grains.ids, crystals_of(grains), measure, self.options.force)
            for path in self.options.output
            if path.suffix.lower() == ".coo"
        ]
        if self.has_default_plot:
            plans.append(self._plan_demo_picture())
        if self.damask is not None:
            plans.append(self.damask.plan_ahead(inside))
        refuse_conflicts(plans, "--force")

    def _report_formats(self, export: Export, report: Report) -> None:
        if ".vti" in self.suffixes and export.unit != "m":
            report["notes"].append(
                "the .vti keeps these lengths, which DAMASK takes for metres (see --damask)"
            )
        if ".vtu" in self.suffixes and whole_ids(export.ids, 0) is None:
            report["notes"].append(
                "the .vtu has the ids as text, which VTK reads and meshio does not"
            )
        has_grid = self.damask is not None or not self.suffixes.isdisjoint(VOXEL_SUFFIXES)
        if has_grid and not self.on_image and isinstance(export.tess.measure, Samples):
            report["notes"].append(
                "samples have no boundary, so the cells fill the whole grid. If they were fitted "
                "to an image with background, only torchlag fit on that image leaves it outside"
            )
        for path in self.options.output:
            if lost := dropped_by(path.suffix.lower(), export.crystals, export.unit):
                report["dropped"][str(path)] = lost

    def write(
        self, tess: Partition, grains: Grains | None, report: Report,
        likeness: Likeness | None = None,
    ) -> None:  # fmt: skip
        """Write every file or none, and say so in the report. ``grains`` are those fitted."""
        options, export = self.options, exporter(tess, self.options.seeds_in_box)
        report |= {"dropped": {}, "commands": []}

        @functools.cache
        def voxels(*shape: int) -> tuple[Array, Array]:
            cells, bounds = self._cells(tess, grains, shape)
            export.warn_of_missing(cells, bounds, "--resolution ")
            note = f"in the .vti, material {len(export.ids)} is the outside"
            if ".vti" in self.suffixes and cells.min() < 0 and note not in report["notes"]:
                report["notes"].append(note)
            return cells, bounds

        writers: dict[Path, Writer] = {}
        plans: list[Companions] = []
        for path in options.output:
            writers[path], beside = export.writer(path, lambda: voxels(*self.shape), options.force)
            plans += beside
            if path.suffix.lower() == ".coo":
                report_neper(export, path, beside[0].contents, report)
        self._report_formats(export, report)
        if options.plot is not None:
            shift = np.array(report.get("centroid_shift", 0))
            how = options.plot.suffix.lower(), options.colour, tess, grains, shift, likeness
            writers[options.plot] = lambda file: write_picture(file, *how)
        if self.has_default_plot:
            plans.append(plan := self._plan_demo_picture())
            plan.write(DEMO_PICTURE, content_of(writers.pop(DEMO_PICTURE)))
        if self.damask is not None:
            plans.append(self.damask.plan(export, *voxels(*self._damask_shape()), report))
            options.damask.mkdir(parents=True, exist_ok=True)
        report["warnings"] += export.warnings + write_with_companions(writers, plans)
        written = [*writers, *(path for plan in plans for path in plan.contents)]
        report["outputs"] = [str(path) for path in written]
        report["kept"] = [str(path) for plan in plans for path in plan.kept]
        for plan in plans:
            report["notes"] += [
                f"{path} was of earlier cells, and is removed" for path in plan.stale
            ]
