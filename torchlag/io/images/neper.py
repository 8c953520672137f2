"""Neper's raster tessellations (.tesr), in which x varies fastest and 0 is void."""

import math
import mmap
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .. import crystals
from ..crystals import Crystals
from ..labels import Array, LabelImage, relabel, whole_ids
from ..limits import check_voxels
from ..symmetry import Symmetry
from ..tables.foreign import SEGMENT
from ..text import decode
from .crystals import Read, from_voxels

_TYPES = {
    "binary8": "u1",
    "binary16": "<u2",
    "binary16_big": ">u2",
    "binary32": "<i4",
    "binary32_big": ">i4",
}
_START = rb"(?:\s+\*file[ \t]+(?P<file>[^\r\n]+)|[ \t]*(?:\r?\n|\r)|[ \t])"
_DATA = re.compile(rb"\*\*data\s+(?P<form>\w+)" + _START)
_OLD_FORMAT = re.compile(rb"\*\*format\s+2\.0\s+(\w+)")  # which names the data's form itself
_OLD_DATA = re.compile(rb"\*\*data" + _START)
_ORIDATA = re.compile(rb"\*\*oridata\s+(?P<descriptor>\S+)\s+(?P<form>ascii|binary)" + _START)
_ORIDEF = re.compile(rb"\*\*oridef\s+(?P<form>ascii|binary8?)" + _START)
# Neper knows each Laue class by its symbol, and has these words too. Its default is triclinic.
_CRYSYMS = {"m-3m": "cubic", "6/mmm": "hexagonal", "-1": ""}
_SKIPPED = b" \t\n*"  # Neper takes these for text if binary data starts with one


def _voxels(source: mmap.mmap, start: int, form: str, count: int) -> Array:
    if form == "ascii":
        end = source.find(b"*", start)
        values = np.fromstring(source[start : end if end >= 0 else None], np.int32, sep=" ")
    else:
        end = start + count * np.dtype(_TYPES[form]).itemsize
        if end > len(source) or source[end : end + 64].strip()[:2] not in (b"", b"**"):
            raise ValueError(f"the data does not have the {count:,} voxels that the header gives")
        values = np.frombuffer(source[start:end], _TYPES[form])
    if len(values) != count:
        raise ValueError(f"the data has {len(values):,} voxels, but the header gives {count:,}")
    return values


@contextmanager
def _data(path: Path, source: mmap.mmap, tag: re.Match[bytes]) -> Iterator[tuple[mmap.mmap, int]]:
    """The file that has the data after a tag, and where they start."""
    if tag["file"] is None:
        yield source, tag.end()
        return
    other = (path.parent / decode(tag["file"]).strip()).resolve()
    if not other.is_relative_to(path.parent.resolve()) or not other.is_file():
        raise ValueError(f"its voxels should be in {other}, a file within its own folder")
    with other.open("rb") as raw, mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ) as own:
        yield own, 0


def _defined(path: Path, source: mmap.mmap, start: int, labels: Array) -> Array | None:
    """The voxels that have an orientation, if **oridef says so."""
    if (tag := _ORIDEF.search(source, start)) is None:
        return None
    with _data(path, source, tag) as (own, first):
        form = "ascii" if tag["form"] == b"ascii" else "binary8"
        return _voxels(own, first, form, labels.size).reshape(labels.shape) != 0


def _euler(scale: Sequence[int], shift: Sequence[int]) -> Read:
    return lambda angles: crystals.from_bunge(np.radians(angles * scale + shift))


def _axis_angle(values: Array) -> Array:
    lengths = np.maximum(np.linalg.norm(values[:, :3], axis=1, keepdims=True), 1e-300)
    return crystals.from_turns(values[:, :3] / lengths * np.radians(values[:, 3:]))


_DESCRIPTORS: dict[tuple[str, str], tuple[int, Read]] = {  # by name and by its old short form
    ("rodrigues", "R"): (3, crystals.from_rodrigues),
    ("euler-bunge", "e"): (3, _euler([1, 1, 1], [0, 0, 0])),
    ("euler-kocks", "ek"): (3, _euler([1, 1, -1], [90, 0, 90])),
    ("euler-roe", "er"): (3, _euler([1, 1, 1], [90, 0, -90])),
    ("rotmat", "g"): (9, lambda values: crystals.from_matrices(values).mT),
    ("axis-angle", "rtheta"): (4, _axis_angle),
    ("quaternion", "q"): (4, crystals.from_quaternions),
}


def _descriptor(text: str, version: str) -> tuple[int, Read]:
    """Its numbers, and their reader. The words active and passive changed places in format 2.2."""
    name, _, convention = text.partition(":")
    found = [own for names, own in _DESCRIPTORS.items() if name in names]
    if not found or convention not in ("", "active", "passive"):
        raise ValueError(f"the descriptor {text!r} is not known")
    width, read = found[0]
    if convention == ("passive" if version in ("2.0", "2.1") else "active"):
        return width, lambda values: read(values).mT
    return width, read


def _read_crystals(
    image: LabelImage, fields: Mapping[str, list[str]], path: Path, source: mmap.mmap, start: int
) -> None:
    """The cells' orientations, or else their voxels'. Their groups are the phases."""
    version, count = fields["format"][0], int((fields.get("cell") or [image.labels.max()])[0])
    image.described = labels = np.arange(1, min(count, image.labels.max()) + 1)
    if "ori" in fields:
        width, read = _descriptor(fields["ori"][0], version)
        values = np.array(fields["ori"][1:], float)
        if len(values) != count * width:
            raise ValueError(f"*ori has {len(values):,} numbers, not {width} for each cell")
        image.crystals = Crystals(read(values.reshape(count, width))[labels - 1])
    elif tag := _ORIDATA.search(source, start):
        width, read = _descriptor(tag["descriptor"].decode(), version)
        with _data(path, source, tag) as (own, first):
            size = width * image.labels.size
            if tag["form"] == b"ascii":
                values = np.fromstring(own[first:].partition(b"*")[0], sep=" ")
            else:
                values = np.frombuffer(own[first : first + 8 * size], "<f8")
        if len(values) != size:
            raise ValueError(f"**oridata has {len(values):,} numbers, not {width} for each voxel")
        from_voxels(
            image,
            values.reshape(*image.labels.shape, width),
            read,
            _defined(path, source, start, image.labels),
        )
    groups, rows = fields.get("group", []), image.described.tolist()
    if len(groups) == count:
        image.crystals = image.crystals._replace(phases=tuple(groups[k - 1] for k in rows))
    if "crysym" in fields:
        classes = {word: name for name, word in _CRYSYMS.items()}
        word = fields["crysym"][0]
        symmetry = Symmetry.named(classes.get(word, word))
        image.crystals = image.crystals.with_symmetries([symmetry] * len(rows))


def crysym_of(own: Crystals) -> str:
    """Neper's name for the symmetry of all the grains, or nothing: it has one for all phases."""
    laue_class = own.common_class()
    return _CRYSYMS.get(laue_class, laue_class)


def read_tesr(path: Path) -> LabelImage:
    """Formats 2.0 to 2.2, in text or binary, with the voxels inside or in a file beside it."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as source:
        if b"***tesr" not in source[:64]:
            raise ValueError("a .tesr file starts with ***tesr, but this does not")
        old = _OLD_FORMAT.search(source[:256])
        if (data := (_OLD_DATA if old else _DATA).search(source)) is None:
            if source.find(b"**oridata") >= 0:
                raise ValueError(f"this is a raw EBSD map (**oridata but no **data), {SEGMENT}")
            raise ValueError("the file has no voxels after a **data: it may be cut short")
        parts = re.split(r"\*+([a-z]+)", decode(source[: data.start()]))
        fields = {key: text.split() for key, text in zip(parts[1::2], parts[2::2], strict=True)}
        general, form = fields.get("general", []), (old[1] if old else data["form"]).decode()
        if general[:1] not in (["2"], ["3"]) or len(general) != 1 + 2 * int(general[0]):
            raise ValueError("**general must give the dimension, 2 or 3, the sizes and the spacing")
        if form != "ascii" and form not in _TYPES:
            raise ValueError(f"the data format {form!r} is none of ascii, {', '.join(_TYPES)}")
        d = int(general[0])
        shape = [int(n) for n in general[d:0:-1]]
        check_voxels(shape, 4)
        with _data(path, source, data) as (own, start):
            labels = _voxels(own, start, form, math.prod(shape))
        names = dict(enumerate(fields["id"], 1)) if "id" in fields else None
        if names is not None and labels.max() > len(names):
            raise ValueError(f"a voxel is in cell {labels.max()}, but *id lists {len(names)} cells")
        origin = np.array(fields["origin"], float) if "origin" in fields else None
        spacing = np.array(general[d + 1 :], float)
        image = LabelImage(labels.reshape(shape), spacing, origin, background=0, names=names)
        with crystals.unless_unreadable(image.warnings):
            _read_crystals(image, fields, path, source, data.end())
    return image


def write_tesr(
    file: BinaryIO, cells: Array, bounds: Array, ids: Sequence[str], own: Crystals
) -> None:
    """An image of cell numbers from 0, in which −1 is void.

    The descriptor has no convention, so it means the same to every version of Neper.
    """

    def line(values: Array) -> str:
        return "   " + " ".join(map(repr, values.tolist()))

    counts, numbers = np.array(cells.shape[::-1]), whole_ids(ids, 1)
    image = relabel(cells, np.arange(1, len(ids) + 1), 0)
    form = "binary16" if len(ids) < 2**15 else "binary32"  # Neper reads both as signed
    if int(image.flat[0]) % 256 in _SKIPPED:
        form = "ascii"
    lines = ["***tesr", " **format", "   2.1", " **general", f"   {cells.ndim}", line(counts)]
    lines += [line((bounds[1] - bounds[0]) / counts), "  *origin", line(bounds[0])]
    lines += [" **cell", f"   {len(ids)}"]
    if numbers is not None:
        lines += ["  *id", *(line(numbers[k : k + 10]) for k in range(0, len(ids), 10))]
    if own.orientations is not None:
        lines += ["  *ori", "   euler-bunge", *map(line, crystals.as_bunge(own.orientations))]
    if own.phases is not None:
        lines += ["  *group", *map(line, crystals.phase_numbers(own.phases)[1][:, None])]
    if crysym := crysym_of(own):
        lines += ["  *crysym", f"   {crysym}"]
    file.write("\n".join([*lines, " **data", f"   {form}", ""]).encode())
    if form == "ascii":
        words = np.array([b" %*d" % (len(str(len(ids))), k) for k in range(len(ids) + 1)])
        file.writelines(words[row].tobytes() + b"\n" for row in image.reshape(-1, counts[0]))
    else:
        file.write(image.astype(_TYPES[form], copy=False).data)
    file.write(b"\n***end\n")
