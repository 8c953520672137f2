"""Neper's raster tessellations (.tesr), in which x varies fastest and 0 is void."""

import math
import mmap
import re
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..labels import Array, LabelImage, relabel, whole_ids
from ..limits import check_voxels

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


def read_tesr(path: Path) -> LabelImage:
    """Formats 2.0 to 2.2, in text or binary, with the voxels inside or in a file beside it."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as source:
        if b"***tesr" not in source[:64]:
            raise ValueError("a .tesr file starts with ***tesr, but this does not")
        old = _OLD_FORMAT.search(source[:256])
        if (data := (_OLD_DATA if old else _DATA).search(source)) is None:
            raise ValueError("the file has no voxels after a **data: it may be cut short")
        parts = re.split(r"\*+([a-z]+)", source[: data.start()].decode("latin-1"))
        fields = {key: text.split() for key, text in zip(parts[1::2], parts[2::2], strict=True)}
        general, form = fields.get("general", []), (old[1] if old else data["form"]).decode()
        if general[:1] not in (["2"], ["3"]) or len(general) != 1 + 2 * int(general[0]):
            raise ValueError("**general must give the dimension, 2 or 3, the sizes and the spacing")
        if form != "ascii" and form not in _TYPES:
            raise ValueError(f"the data format {form!r} is none of ascii, {', '.join(_TYPES)}")
        d = int(general[0])
        shape = [int(n) for n in general[d:0:-1]]
        check_voxels(shape, 4)
        if data["file"] is None:
            labels = _voxels(source, data.end(), form, math.prod(shape))
        else:
            other = (path.parent / data["file"].decode().strip()).resolve()
            if not other.is_relative_to(path.parent.resolve()) or not other.is_file():
                raise ValueError(f"its voxels should be in {other}, a file within its own folder")
            with other.open("rb") as raw, mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ) as m:
                labels = _voxels(m, 0, form, math.prod(shape))
    names = dict(enumerate(fields["id"], 1)) if "id" in fields else None
    if names is not None and labels.max() > len(names):
        raise ValueError(f"a voxel is in cell {labels.max()}, but *id lists {len(names)} cells")
    origin = np.array(fields["origin"], float) if "origin" in fields else None
    spacing = np.array(general[d + 1 :], float)
    return LabelImage(labels.reshape(shape), spacing, origin, background=0, names=names)


def write_tesr(file: BinaryIO, cells: Array, bounds: Array, ids: Sequence[str]) -> None:
    """An image of cell numbers from 0, in which −1 is void."""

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
    file.write("\n".join([*lines, " **data", f"   {form}", ""]).encode())
    if form == "ascii":
        words = np.array([b" %*d" % (len(str(len(ids))), k) for k in range(len(ids) + 1)])
        file.writelines(words[row].tobytes() + b"\n" for row in image.reshape(-1, counts[0]))
    else:
        file.write(image.astype(_TYPES[form], copy=False).data)
    file.write(b"\n***end\n")
