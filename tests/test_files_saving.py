"""What ``save`` writes, as the programs that read it see it."""

import csv
import errno
import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLUnstructuredGridReader

import torchlag as tl
from torchlag.io.staging import write_whole

IDS = tuple(str(100 - 7 * k) for k in range(9))
SQUARE = [[0, 0], [3, 0], [3, 3], [0, 3]]
MEASURES = {
    "box2": lambda: tl.Box([-1, 2], [3, 4]),
    "box3": lambda: tl.Box([-1, 2, 0], [3, 4, 3]),
    "polygon": lambda: tl.Polygon(SQUARE, holes=[[[1, 1], [2, 1], [2, 2]]]),
    "polytope": lambda: tl.Polytope([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]]),
    "mesh": lambda: tl.Mesh(SQUARE, [[0, 1, 2], [0, 2, 3]], [1, 3]),
    "samples": lambda: tl.Box([0, 0], [2, 1]).sample(1024),
}


@functools.cache
def fitted(name):
    measure, random = MEASURES[name](), np.random.default_rng(1)
    lower, upper = measure.bounds.numpy()
    points = random.uniform(lower, upper, (9, len(lower)))
    return replace(tl.fit(points, random.uniform(1, 3, 9), measure), ids=IDS)


def open_with(reader, path):
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


@pytest.mark.parametrize("name", MEASURES)
def test_npz_comes_back_whole(tmp_path, name):
    tess = fitted(name)
    tess.save(tmp_path / "a.npz")
    back = tl.load(tmp_path / "a.npz")
    for field in [
        "generators",
        "potentials",
        "seeds",
        "weights",
        "volumes",
        "centroids",
        "groups",
        "gap",
        "iterations",
    ]:
        assert torch.equal(getattr(back, field), getattr(tess, field))
    assert (back.ids, type(back.measure)) == (IDS, type(tess.measure))
    torch.testing.assert_close(back.measure.state_dict(), tess.measure.state_dict(), rtol=0, atol=0)
    assert torch.equal(back.measure.bounds, tess.measure.bounds)
    assert torch.equal(back.rasterize(12), tess.rasterize(12))
    assert tl.fit(back.centroids, back.volumes, back.measure, start=back).converged


def test_a_version_1_file_still_opens():
    """The file holds transport([[0, 0], [1, 0]], [1, 3], Box([0, 0], [4, 1])). Never rewrite it."""
    tess = tl.load(Path(__file__).parent / "data" / "tessellation-v1.npz")
    assert tess.ids == ("α", "=1+1")
    assert_allclose(tess.volumes, [1, 3], 1e-6)
    assert_allclose(tess.centroids, [[0.5, 0.5], [2.5, 0.5]], 1e-6)
    assert tess.labels([[0.99, 0.5], [1.01, 0.5]]).tolist() == [0, 1]
    assert tess.measure.bounds.tolist() == [[0, 0], [4, 1]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"torchlag_format": 5}, "version 5.*upgrade"),
        ({"cells": "round"}, "cells must be one of"),
        ({"cells": "power"}, "given_weights"),
        ({"volumes": np.ones(3)}, "volumes has the wrong shape"),
        ({"ids": np.array(IDS, object)}, "allow_pickle"),
    ],
)
def test_newer_and_damaged_files_are_refused(tmp_path, change, message):
    fitted("box2").save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as arrays:
        np.savez(tmp_path / "b.npz", **(dict(arrays) | change))
    with pytest.raises(ValueError, match=message):
        tl.load(tmp_path / "b.npz")


def test_a_file_saved_again_in_float32_keeps_its_cells_and_coupling(tmp_path, rng):
    tess = tl.transport(rng.random((6, 2)), None, MEASURES["box2"]().sample(200))
    tess.save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as arrays:
        narrow = {n: x.astype("f4") if x.dtype.kind == "f" else x for n, x in arrays.items()}
    np.savez(tmp_path / "b.npz", **narrow)
    loaded = tl.load(tmp_path / "b.npz")
    assert_allclose(loaded.coupling(), tess.coupling(), atol=1e-3)
    assert_allclose(loaded.seeds, tess.seeds, atol=1e-3)
    assert_array_equal(loaded.labels(tess.centroids), range(6))


@pytest.mark.parametrize("in_box", [False, True])
@pytest.mark.parametrize("name", ["box2", "box3"])
def test_seed_files_give_the_same_cells(tmp_path, name, in_box):
    box = MEASURES[name]()
    points = box.sample(2000, "random").points.numpy()
    tess = tl.transport(np.vstack([points[:8], points[:1] + 50]), None, box)
    for file in ("a.csv", "a.coo"):
        tess.save(tmp_path / file, ids=IDS, seeds_in_box=in_box)
    table, d = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1), box.dimension
    seeds, weights = table[:, 1 : d + 1], table[:, d + 1]
    assert_array_equal(
        (((points[:, None] - seeds) ** 2).sum(-1) - weights).argmin(1), tess.labels(points)
    )
    assert ((box.lower.numpy() < seeds) & (seeds < box.upper.numpy())).all() == in_box
    assert_array_equal(np.loadtxt(tmp_path / "a.coo"), seeds)
    assert_allclose(np.loadtxt(tmp_path / "a.weight") ** 2, weights)
    grains = tl.read_grains(tmp_path / "a.csv")
    assert grains.ids == tuple((tmp_path / "a.id").read_text().split()) == IDS
    assert_array_equal(grains.centroids, tess.centroids)
    assert_array_equal(grains.volumes, tess.volumes)


def test_text_ids_stay_text(tmp_path):
    ids = ["=1+1", "+a", "@b", "-c", "a,b", 'say "µ"', "</x>", "a;=b", "-4"]
    for suffix in ("csv", "vtu", "vti"):
        fitted("box2").save(tmp_path / f"a.{suffix}", ids=ids)
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as file:
        assert [row["id"] for row in csv.DictReader(file)] == [f"'{i}" for i in ids[:4]] + ids[4:]
    for holder in (
        open_with(vtkXMLUnstructuredGridReader(), tmp_path / "a.vtu").GetCellData(),
        open_with(vtkXMLImageDataReader(), tmp_path / "a.vti").GetFieldData(),
    ):
        assert [holder.GetAbstractArray("grain_id").GetValue(k) for k in range(9)] == ids
    assert tl.read_grains(tmp_path / "a.vti").ids == tuple(ids)


@pytest.mark.parametrize(
    "ids",
    [
        [f"#{k}" for k in range(9)],
        ["#1", "2", "%3", "4", "//5", "6", "7", "8", "#9"],
        ["a", "# b", "%c", "//d", "##e", "f#", "/g", "% h", "#i,j"],
    ],
)
def test_ids_that_start_as_comments_do_are_read_back(tmp_path, ids):
    (tess := fitted("box2")).save(tmp_path / "a.csv", ids=ids)
    grains = tl.read_grains(tmp_path / "a.csv")
    assert (grains.ids, grains.warnings) == (tuple(ids), ())
    assert_array_equal(grains.centroids, tess.centroids)


@pytest.mark.parametrize("name", ["box2", "box3", "polygon", "polytope"])
def test_vtk_measures_the_same_volumes_in_a_vtu(tmp_path, name):
    tess, sizes = fitted(name), vtkCellSizeFilter()
    tess.save(tmp_path / "a.vtu")
    sizes.SetInputData(open_with(vtkXMLUnstructuredGridReader(), tmp_path / "a.vtu"))
    sizes.Update()
    grid = sizes.GetOutput()
    rows, ids, found = (
        vtk_to_numpy(grid.GetCellData().GetArray(n)) for n in ("cell", "grain_id", "Area")
    )
    if tess.measure.dimension == 3:  # the filter's Delaunay triangulation loses parts of thin cells
        found = [grid.GetCell(k).ComputeVolume() for k in range(len(rows))]
    assert_allclose(np.bincount(rows, found), tess.volumes, rtol=1e-6)
    assert_array_equal(ids, np.array(IDS, int)[rows])


@pytest.mark.parametrize(("name", "resolution"), [("box3", (80, 70, 60)), ("polygon", (300, 200))])
def test_vtk_finds_each_voxel_of_a_vti_in_its_place(tmp_path, name, resolution):
    tess, d = fitted(name), len(resolution)
    tess.save(tmp_path / "a.vti", resolution=resolution)
    grid = open_with(vtkXMLImageDataReader(), tmp_path / "a.vti")
    material = vtk_to_numpy(grid.GetCellData().GetArray("material"))
    assert grid.GetDimensions() == tuple(n + 1 for n in (*resolution, 1)[:3])
    assert_allclose(np.bincount(material)[:9] * np.prod(grid.GetSpacing()[:d]), tess.volumes, 0.02)
    assert material.max() == (9 if name == "polygon" else 8)
    for k in np.flatnonzero(material < 9)[::2003].tolist():
        centre = np.reshape(grid.GetCell(k).GetBounds(), (3, 2)).mean(1)[:d]
        assert material[k] == tess.labels(centre)


@pytest.mark.parametrize("suffix", ["npy", "tif", "tesr", "vti"])
@pytest.mark.parametrize("name", ["box2", "box3", "polytope"])
def test_voxels_come_back_with_their_ids(tmp_path, name, suffix):
    tess = fitted(name)
    resolution = (40, 30, 20)[: tess.measure.dimension]
    tess.save(tmp_path / f"a.{suffix}", resolution=resolution)
    grains, cells = (
        tl.read_grains(tmp_path / f"a.{suffix}"),
        tess.rasterize(resolution[::-1]).numpy(),
    )
    assert sorted(grains.ids) == sorted(IDS)
    for own, label in zip(grains.ids, grains._labels, strict=True):
        assert_array_equal(grains.image == label, cells == IDS.index(own))
    if suffix != "npy":
        assert_allclose(np.diff(grains.bounds, axis=0), tess.measure.bounds.diff(dim=0))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.xyz", {}, "suffix"),
        ("no/a.csv", {}, "does not exist"),
        ("a.npy", {"resolution": 10**5}, "allowed"),
        ("a.npy", {"resolution": [4, 4]}, "one number or 3"),
        ("a.csv", {"ids": [1, 2]}, "each of the 9"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, name, options, message):
    with pytest.raises(ValueError, match=message):
        fitted("box3").save(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space")])
def test_a_failed_write_leaves_every_file_as_it_was(tmp_path, failure):
    def fail(file):
        file.write(b"half")
        raise failure

    (tmp_path / "a").write_text("old")
    with pytest.raises(type(failure)):
        write_whole({tmp_path / "a": lambda file: file.write(b"new"), tmp_path / "b": fail})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}
