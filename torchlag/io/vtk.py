"""VTK's XML files: voxels for DAMASK (.vti), and polygons or polyhedra for ParaView (.vtu)."""

import base64
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .crystals import Crystals, as_quaternions, phase_numbers
from .labels import Array, whole_ids
from .units import metres

_BLOCK = 2**20  # bytes compressed at once
_LINE, _POLYGON, _POLYHEDRON = 3, 7, 42  # VTK's cell types


def _document(kind: str, attributes: str, body: Sequence[str], file: BinaryIO) -> None:
    file.write(
        f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" '
        f'header_type="UInt64" compressor="vtkZLibDataCompressor">\n<{kind}{attributes}>\n'.encode()
    )
    file.writelines(f"{line}\n".encode() for line in [*body, f"</{kind}>", "</VTKFile>"])


def _packed(content: memoryview) -> str:
    """Compressed blocks after a header of their sizes, the two encoded apart."""
    blocks = [zlib.compress(content[k : k + _BLOCK], 1) for k in range(0, len(content), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(content) % _BLOCK, *map(len, blocks)], "<u8")
    return (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()


def _array(name: str, values: Array) -> str:
    """DAMASK's solver takes the whole of the line after the tag for the data."""
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    kind = values.dtype.name.capitalize().replace("Uint", "UInt")
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    return (
        f'<DataArray type="{kind}" Name="{name}"{components} NumberOfTuples="{len(values)}" '
        f'format="binary">\n{_packed(values.reshape(-1).view(np.uint8).data)}\n</DataArray>'
    )


def _strings(name: str, values: Sequence[str]) -> str:
    text = "".join(value + "\0" for value in values).encode()
    return (
        f'<Array type="String" Name="{name}" NumberOfTuples="{len(values)}" format="binary">'
        f"{_packed(memoryview(text))}</Array>"
    )


def _ids(ids: Sequence[str], rows: Array) -> str:
    """The ids of these rows: numbers if they all are, and otherwise strings."""
    if (numbers := whole_ids(ids, 0)) is not None:
        return _array("grain_id", numbers[rows])
    return _strings("grain_id", [ids[row] for row in rows])


def write_vti(
    file: BinaryIO,
    cells: Array,
    bounds: Array,
    ids: Sequence[str],
    crystals: Crystals,
    unit: str | None,
) -> None:
    """An image of cell numbers from 0 as ``material``. Voxels of −1 get one material more.

    DAMASK's grids are 3D, so a 2D image becomes one layer, as thick as a pixel is wide.
    """
    counts = np.array(cells.shape[::-1])
    spacing, flat = (bounds[1] - bounds[0]) / counts, 3 - cells.ndim
    extent = " ".join(f"0 {n}" for n in [*counts.tolist(), *[1] * flat])
    origin = " ".join(map(repr, [*bounds[0].tolist(), *[0.0] * flat]))
    sides = " ".join(map(repr, [*spacing.tolist(), *[float(spacing.min())] * flat]))
    material = np.where(cells < 0, np.int32(len(ids)), cells).reshape(-1)
    body = ["<FieldData>", _ids(ids, np.arange(len(ids)))]
    if crystals.orientations is not None:
        body.append(_array("orientation", as_quaternions(crystals.orientations)))
    texts = {
        "phase": crystals.phases,
        "lattice": crystals.lattices,
        "laue_class": crystals.laue_classes,
        "unit": unit and [unit],
    }
    body += [_strings(name, values) for name, values in texts.items() if values]
    body += ["</FieldData>", f'<Piece Extent="{extent}">', '<CellData Scalars="material">']
    body += [_array("material", material), "</CellData>", "</Piece>"]
    attributes = f' WholeExtent="{extent}" Origin="{origin}" Spacing="{sides}"'
    _document("ImageData", attributes, body, file)


def looks_like_our_vti(path: Path) -> bool:
    """Whether a file begins as ``write_vti`` begins one. VTK's own writer indents its tags."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(1024)
    return b"\n<FieldData>\n" in head and b'Name="grain_id"' in head


def write_vtu(
    file: BinaryIO,
    points: Array,
    parts: Sequence[tuple[Array, Sequence[Array]]],
    rows: Array,
    volumes: Array,
    ids: Sequence[str],
    crystals: Crystals,
    unit: str | None,
) -> None:
    """Convex parts in these rows, each given as its vertices and faces, which index the points.

    The phases and the unit are numbers, since meshio reads no strings.
    """
    d = points.shape[1]
    if d == 3:  # meshio groups polyhedra by their vertices, and expects the fewest first
        order = np.argsort([len(vertices) for vertices, _ in parts], kind="stable")
        parts, rows = [parts[k] for k in order], rows[order]
    cells = [
        _array("connectivity", np.concatenate([vertices for vertices, _ in parts])),
        _array("offsets", np.cumsum([len(vertices) for vertices, _ in parts])),
        _array("types", np.full(len(parts), (_LINE, _POLYGON, _POLYHEDRON)[d - 1], np.uint8)),
    ]
    if d == 3:
        stream: list[int] = []
        stream_ends = []
        for _, faces in parts:
            stream.append(len(faces))
            for face in faces:
                stream += [len(face), *face.tolist()]
            stream_ends.append(len(stream))
        cells += [_array("faces", np.array(stream)), _array("faceoffsets", np.array(stream_ends))]
    body = []
    if unit is not None:
        body += ["<FieldData>", _array("metres", np.array([metres(unit)], float)), "</FieldData>"]
    body += [f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(parts)}">']
    body += ["<Points>", _array("Points", np.pad(points, ((0, 0), (0, 3 - d)))), "</Points>"]
    body += ["<Cells>", *cells, "</Cells>", '<CellData Scalars="cell">', _array("cell", rows)]
    body += [_ids(ids, rows), _array("volume", volumes[rows])]
    if crystals.orientations is not None:
        body.append(_array("orientation", as_quaternions(crystals.orientations)[rows]))
    if crystals.phases is not None:
        body.append(_array("phase", phase_numbers(crystals.phases)[1][rows]))
    _document("UnstructuredGrid", "", [*body, "</CellData>", "</Piece>"], file)
