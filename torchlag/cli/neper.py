"""The Neper commands that rebuild and mesh the cells of a .coo."""

import itertools
import shlex
from collections.abc import Collection
from pathlib import Path

import numpy as np

from ..io.images.neper import crysym_of
from ..io.labels import Array
from ..measures.base import kind_of, periodic_axes
from ..tessellation.exporting import Export
from ..tessellation.formats import PLAIN_NAME
from .report import Report


def _listed(numbers: Array) -> str:
    return ",".join(repr(number).removesuffix(".0") for number in numbers.tolist())


def _box(bounds: Array, flags: tuple[bool, ...]) -> str:
    """Along a periodic axis Neper wraps the seeds to a box that starts at 0, as it then must."""
    corner = np.where(flags or False, 0.0, bounds[0])
    shape = f"{'square' if bounds.shape[1] == 2 else 'cube'}({_listed(bounds[1] - bounds[0])})"
    return f"{shape}:translate({_listed(corner)})" if corner.any() else shape


def report_neper(export: Export, path: Path, written: Collection[Path], report: Report) -> None:
    """Add the commands, unless Neper cannot open the file, of which the export warns."""
    if not PLAIN_NAME.fullmatch(path.name):
        return
    measure, d = export.tess.measure, export.bounds.shape[1]
    box = _box(export.bounds, flags := periodic_axes(measure))
    place = path if PLAIN_NAME.fullmatch(str(path)) else Path(path.name)
    name, has = place.with_suffix("").as_posix(), {own.suffix for own in written}
    words = ["neper", "-T"]
    if d == 2:
        words += ["-dim", "2"]
    words += ["-n", str(len(export.seeded_rows()))]
    words += ["-domain", f"planes({name}.planes)" if ".planes" in has else box]
    if ".planes" not in has and not kind_of(measure).endswith("box"):
        report["notes"].append("Neper's domain is the whole box, through which the cells run on")
    if flags:
        words += ["-periodicity", ",".join(itertools.compress("xyz", flags))]
    seeds = f"coo:file({place.as_posix()}),weight:file({name}.weight)"
    words += ["-morpho", "voronoi", "-morphooptiini", seeds]
    if ".ori" in has:
        words += ["-ori", f"file({name}.ori,des=euler-bunge)"]
    else:
        report["notes"].append("the grains have no orientations, so Neper draws random ones")
    if crysym := crysym_of(export.crystals):
        words += ["-crysym", crysym]
    if ".group" in has:
        words += ["-group", f"file({name}.group)"]
    for line in shlex.join([*words, "-o", f"{name}.tess"]), f"neper -M {name}.tess":
        folder = shlex.quote(str(path.parent.absolute()))
        report["commands"].append(line if place == path else f"(cd {folder} && {line})")
