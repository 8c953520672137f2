"""VTK's XML image files (.vti), which DAMASK uses for its grids."""

import base64
import lzma
import math
import re
import zlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .. import crystals
from ..labels import Array, LabelImage
from ..limits import check_voxels
from ..units import symbol
from .plain import choose_dataset

_UNPACKERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


class _Document:
    """The XML, and the appended data that need not be XML."""

    def __init__(self, content: bytes) -> None:
        self.appended, self.encoded = memoryview(b""), True
        if found := re.search(rb"<AppendedData([^>]*)>\s*_", content):
            self.appended, self.encoded = memoryview(content)[found.end() :], b"raw" not in found[1]
            content = content[: found.start()] + b"</VTKFile>"
        if b"<!DOCTYPE" in content or b"\0" in content[:4]:
            raise ValueError("a VTK file is UTF-8 and has no DOCTYPE")
        self.root = ElementTree.fromstring(content)
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.word = np.dtype(
            self.order + ("u8" if self.root.get("header_type") == "UInt64" else "u4")
        )

    def payload(self, array: ElementTree.Element, most: int) -> bytes | bytearray:
        """The bytes of a binary array, which must not unpack to more than ``most``."""
        source, encoded = self.appended[int(array.get("offset", 0)) :], self.encoded
        if array.get("format") != "appended":
            source, encoded = memoryview("".join((array.text or "").split()).encode()), True

        def length(count: int) -> int:
            return -(-count // 3) * 4 if encoded else count

        def take(start: int, count: int) -> bytes:
            piece = source[start : start + length(count)]
            return (base64.b64decode(piece) if encoded else bytes(piece))[:count]

        def words(count: int) -> list[int]:
            return np.frombuffer(take(0, count * self.word.itemsize), self.word, count).tolist()

        size, compressor = self.word.itemsize, self.root.get("compressor")
        if not compressor:
            count = min(words(1)[0], most)
            if encoded and source[length(size) - 1] == ord("="):  # encoded apart from its header
                return take(length(size), count)
            return take(0, size + count)[size:]
        if compressor not in _UNPACKERS:
            raise ValueError(f"{compressor} is not supported: save with zlib or no compression")
        header = words(3 + words(1)[0])
        packed, start, out = take(length(size * len(header)), sum(header[3:])), 0, bytearray()
        for count in header[3:]:
            out += _UNPACKERS[compressor]().decompress(
                packed[start : start + count], most + 1 - len(out)
            )
            start += count
            if len(out) > most:
                raise ValueError(f"{array.get('Name')} unpacks to more than its extent allows")
        return out

    def numbers(self, array: ElementTree.Element, count: int) -> Array:
        """An array that must have ``count`` numbers."""
        dtype = np.dtype(array.get("type", "").lower())
        if array.get("format") == "ascii":
            values = np.fromstring(array.text or "", dtype, sep=" ")
        else:
            content = self.payload(array, count * dtype.itemsize)
            values = np.frombuffer(content, self.order + dtype.str[1:])
        if len(values) != count:
            raise ValueError(f"{array.get('Name')} has {len(values):,} values, not {count:,}")
        return values

    def names(self, array: ElementTree.Element) -> list[str]:
        """An array of numbers or strings, as text."""
        count = int(array.get("NumberOfTuples", 0))
        check_voxels([count], 256, "the list of ids")
        if array.get("type") != "String":
            return [str(value) for value in self.numbers(array, count).tolist()]
        if array.get("format") == "ascii":
            text = bytes(int(code) % 256 for code in (array.text or "").split())
        else:
            text = bytes(self.payload(array, 256 * count))
        return text.decode().split("\0")[:count]


def _own_fields(image: LabelImage, document: _Document, fields: dict[str, Any]) -> None:
    """Those that are written here. The material after the last grain is the outside."""
    image.names = dict(enumerate(document.names(fields["grain_id"])))
    image.background = count = len(image.names)
    *names, unit = (
        tuple(document.names(fields[name])) if name in fields else None
        for name in ("phase", "lattice", "laue_class", "unit")
    )
    rotations = None
    if "orientation" in fields:
        values = document.numbers(fields["orientation"], 4 * count)
        rotations = crystals.from_quaternions(values.reshape(-1, 4))
    image.crystals = crystals.check_crystals(crystals.Crystals(rotations, *names), count)
    image.described, image.unit = np.arange(count), symbol(unit[0]) if unit else None


def read_vti(path: Path, dataset: str | None) -> LabelImage:
    """An array on the cells or the points of one piece. DAMASK's materials count from 0."""
    with path.open("rb") as file:
        found = re.search(rb"WholeExtent\s*=\s*[\"']([-\d\s]+)", file.read(2**16))
    if found is None or len(found[1].split()) != 6:
        raise ValueError("this is not VTK image data: it has no WholeExtent")
    extent = np.array([int(n) for n in found[1].split()]).reshape(3, 2)
    counts = extent[:, 1] - extent[:, 0]
    check_voxels(np.maximum(counts, 1).tolist(), 1)
    document = _Document(path.read_bytes())
    grid = document.root.find("ImageData")
    if grid is None or len(grid.findall("Piece")) != 1:
        raise ValueError("the file must hold ImageData in one piece")
    spacing, origin, turn = (
        np.array(grid.get(name, default).split(), float)
        for name, default in (
            ("Spacing", "1 1 1"),
            ("Origin", "0 0 0"),
            ("Direction", "1 0 0 0 1 0 0 0 1"),
        )
    )
    if not np.allclose(turn, np.eye(3).ravel()):
        raise ValueError("the image is turned by its Direction: resample it along the axes")
    arrays, headers, corners = {}, {}, {}
    for place, sides, shift in (("Point", counts + 1, -0.5), ("Cell", np.maximum(counts, 1), 0)):
        for array in grid.findall(f"Piece/{place}Data/DataArray"):
            if array.get("NumberOfComponents", "1") == "1" and array.get("type") != "String":
                name = array.get("Name", "")
                arrays[name], corners[name] = array, origin + (extent[:, 0] + shift) * spacing
                headers[name] = tuple(sides[::-1].tolist()), np.dtype(array.get("type", "").lower())
    name = choose_dataset(headers, dataset)
    shape = headers[name][0]
    labels = document.numbers(arrays[name], math.prod(shape)).reshape(shape)
    image = LabelImage(labels, spacing, corners[name], dataset=name)
    if name == "material":
        image.background = -1
        fields = {own.get("Name", ""): own for own in grid.findall("FieldData/*")}
        if "grain_id" in fields:
            _own_fields(image, document, fields)
        else:  # DAMASK's own
            image.unit = "m"
    return image
