"""What DAMASK's solver, Neper, meshio and ImageJ each need of the files that they are given."""

import base64
import re
import zlib
from collections import Counter

import meshio
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from peers import lattice, unit_box
from scipy.spatial import ConvexHull

import torchlag as tl
from torchlag.io.crystals import Crystals
from torchlag.io.images.neper import write_tesr


@pytest.mark.parametrize("resolution", [(7, 5), (80, 64, 64), (64, 64, 64)])
def test_damask_finds_a_vtis_data_alone_on_the_line_after_its_tag(tmp_path, rng, resolution):
    tess = tl.transport(rng.random((9, len(resolution))), None, unit_box(len(resolution)))
    tess.save(tmp_path / "a.vti", resolution=resolution)
    lines = (tmp_path / "a.vti").read_bytes().decode().split("\n")
    (tag,) = (k for k, line in enumerate(lines) if ' Name="material"' in line)
    assert lines[tag - 1].startswith("<CellData")
    assert re.fullmatch('<DataArray type="Int32" [^<>]* format="binary">', lines[tag])
    assert re.search('header_type="UInt64" compressor="vtkZLib', lines[1])
    assert re.match('<ImageData WholeExtent="0 [1-9]\\d* 0 [1-9]\\d* 0 [1-9]\\d*"', lines[2])
    data = lines[tag + 1]
    blocks = int.from_bytes(base64.b64decode(data[:12])[:8], "little")
    split = -(-8 * (3 + blocks) // 3) * 4
    _, full, last, *sizes = np.frombuffer(base64.b64decode(data[:split], validate=True), "<i8")
    packed = base64.b64decode(data[split:], validate=True)
    parts = [
        zlib.decompress(packed[end - n : end])
        for n, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]
    assert list(map(len, parts)) == [full] * (blocks - 1) + [last or full]
    assert_array_equal(
        np.frombuffer(b"".join(parts), "<i4"), tess.rasterize(resolution[::-1]).ravel()
    )


@pytest.mark.parametrize(
    ("count", "first"),
    [(50, k) for k in (0, 1, 9, 10, 13, 32, 42)]
    + [(300, 266), (32767, 5), (32768, 5), (70000, 5), (70000, 65546)],
)
def test_neper_skips_blanks_before_the_data_and_reads_it_signed(tmp_path, rng, count, first):
    cells = rng.integers(0, count + 1, (3, 4, 5))
    cells.flat[:2] = first, count
    with (tmp_path / "a.tesr").open("wb") as file:
        ids = [f"g{k}" for k in range(count)]
        write_tesr(file, cells - 1, unit_box(3).bounds.numpy(), ids, Crystals())
    content = (tmp_path / "a.tesr").read_bytes()
    form, data = re.search(rb"(?s)\*\*data\s+(\w+)[ \t\n]*(.*)\n\*\*\*end", content).groups()
    assert not data.startswith(b"*")
    if form == b"ascii":
        found = np.array(data.split(), int)
    else:
        found = np.frombuffer(data, {b"binary16": "<i2", b"binary32": "<i4"}[form])
    assert_array_equal(found, cells.ravel())
    assert_array_equal(tl.read_grains(tmp_path / "a.tesr").image, cells)


@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize("kind", ["random", "lattice"])
@pytest.mark.parametrize("d", [2, 3])
def test_meshio_reads_a_vtu_whose_cells_share_their_faces(tmp_path, rng, d, kind, offset):
    points = rng.random((40, d)) if kind == "random" else lattice(*[3] * d)
    volumes = rng.uniform(1, 3, 40) if kind == "random" else None
    tess = tl.transport(points, volumes, tl.Box([offset] * d, [offset + 1] * d))
    tess.save(tmp_path / "a.vtu", ids=range(100, 100 + len(points)))
    mesh = meshio.read(tmp_path / "a.vtu")
    corners, cells = mesh.points[:, :d] - offset, [c for block in mesh.cells for c in block.data]
    rows, ids = (np.concatenate(mesh.cell_data[name]) for name in ("cell", "grain_id"))
    assert sorted(rows) == list(range(len(points)))
    assert_array_equal(ids, rows + 100)
    faces = cells if d == 3 else [np.c_[cell, np.roll(cell, 1)] for cell in cells]
    found = [ConvexHull(corners[np.concatenate(own)]).volume for own in faces]
    assert_allclose(found, tess.volumes[rows], rtol=1e-6)
    uses = Counter(frozenset(face) for own in faces for face in own)
    for face, count in uses.items():
        on_wall = (np.abs(np.abs(corners[list(face)].mean(0) - 0.5) - 0.5) < 1e-9).any()
        assert count == (1 if on_wall else 2)
    assert kind == "random" or len(corners) == 4**d


def test_a_cell_too_thin_to_share_its_vertices_is_kept(tmp_path):
    tess = tl.transport([[0, 0], [1, 0], [2, 0]], [1, 1e-10, 1], unit_box(2))
    tess.save(tmp_path / "a.vtu")
    mesh = meshio.read(tmp_path / "a.vtu")
    widths = np.ptp(mesh.points[mesh.cells[0].data, 0], axis=1)
    assert_allclose(widths, [0.5, 5e-11, 0.5], rtol=1e-3)


@pytest.mark.parametrize("first", [0, 1, 70000])
@pytest.mark.parametrize("unit", [1, 1e-6, 1e-12])
@pytest.mark.parametrize("d", [2, 3])
def test_a_tiff_keeps_its_calibration_with_any_ids(tmp_path, d, unit, first):
    box = tl.Box(unit * np.array([10, -20, 30][:d]), unit * np.array([13, -18, 34][:d]))
    ids = [first, 2, 3, 4]
    tl.quantize([1, 1, 1, 1], box).save(tmp_path / "a.tif", ids=ids, resolution=(6, 8, 3)[:d])
    grains = tl.read_grains(tmp_path / "a.tif")
    assert sorted(map(int, grains.ids)) == sorted(ids)
    assert_allclose(grains.bounds, box.bounds, rtol=1e-14)
    if unit > 1e-9:  # ImageJ takes x and y from the tags, if there is a unit
        with tifffile.TiffFile(tmp_path / "a.tif") as file:
            assert "unit" in file.imagej_metadata
            assert_allclose(file.pages[0].resolution, [2 / unit, 4 / unit])
            assert_allclose(file.imagej_metadata["xorigin"], -20)
