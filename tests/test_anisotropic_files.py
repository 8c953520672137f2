"""Curved cells as images, pictures and files, and from the command."""

import csv
import json

import numpy as np
import pytest
from curved import diagram, distances, measured
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import torchlag as tl
from torchlag.cli.main import main
from torchlag.tessellation.anisotropic import TENSORS


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def tess():
    return measured(diagram(8, (30, 40))).fit(tl.Box([0, 0], [40, 30]), samples=1200)


def ball_in_a_cube(d):
    """A ball of the radius 0.3 inside another grain."""
    volume = 0.3**d * np.pi * (4 / 3) ** (d - 2)
    inner = 0.09 / (d + 2)
    squares = np.array([inner, (1 / 12 - volume * inner) / (1 - volume)])
    moments = np.full((2, d), 0.5), [volume, 1 - volume], squares[:, None, None] * np.eye(d)
    return tl.fit_anisotropic(*moments, tl.Box([0] * d, [1] * d), t=1e4)


@pytest.mark.parametrize("d", [2, 3])
def test_a_curved_border_has_its_true_area(d):
    neighbours = ball_in_a_cube(d).neighbours
    assert neighbours.pairs.tolist() == [[0, 1]]
    assert_allclose(neighbours.areas, 2 * np.pi * 0.3 * 0.6 ** (d - 2), rtol=0.025)


def test_a_raster_leaves_out_what_is_outside_the_domain():
    image = diagram(6, (20, 20))
    image[10:, 10:] = 0
    own = measured(image)
    tess = own.fit(tl.Polygon([[0, 0], [20, 0], [20, 10], [10, 10], [10, 20], [0, 20]]))
    raster = tess.rasterize(20).numpy()
    assert_array_equal(raster < 0, image == 0)
    assert_array_equal(raster[image > 0], tess.labels(own.points))
    assert (tess.neighbours.pairs >= 0).all()


def test_a_saved_one_comes_back_whole(tess):
    tess.save("a.npz", ids=list("abcdefgh"))
    back = tl.load("a.npz")
    assert (back.ids, np.load("a.npz")["torchlag_format"]) == (tuple("abcdefgh"), 4)
    for name in TENSORS:
        assert_array_equal(getattr(back, name), getattr(tess, name))
    assert_array_equal(back.rasterize(50), tess.rasterize(50))
    for name, change in (("matrices", -1), ("temperature", 0), ("weights", np.nan)):
        np.savez(
            "b.npz", **{n: x * change if n == name else x for n, x in np.load("a.npz").items()}
        )
        with pytest.raises(ValueError, match=name):
            tl.load("b.npz")


def test_a_csv_file_is_enough_to_find_the_cells(tess, rng):
    tess.save("a.csv")
    with open("a.csv") as file:
        rows = list(csv.DictReader(file))

    def column(*names):
        return np.array([[float(row[name]) for name in names] for row in rows])

    matrices = column("matrix_xx", "matrix_xy", "matrix_xy", "matrix_yy").reshape(-1, 2, 2)
    points = 30 * rng.random((500, 2))
    found = distances(points, column("seed_x", "seed_y"), matrices, column("weight")[:, 0])
    assert_array_equal(found.argmin(1), tess.labels(points))


def test_formats_with_flat_faces_are_refused(tess):
    for path, options in (("a.vtu", {}), ("a.coo", {}), ("a.csv", {"seeds_in_box": True})):
        with pytest.raises(ValueError, match="flat faces"):
            tess.save(path, **options)


def test_pictures_show_the_borders_where_they_are():
    for tess, plane in ((ball_in_a_cube(2), {}), (solid := ball_in_a_cube(3), {"y": 0.5})):
        ax = tess.plot(Figure().add_subplot(), **plane)
        ends = np.concatenate(ax.collections[0].get_segments())
        assert_allclose(np.linalg.norm(ends - 0.5, axis=1), 0.3, atol=0.01)
    ax = solid.plot(Figure().add_subplot(projection="3d"))
    ax.figure.savefig("solid.png")
    assert len(ax.collections[0].get_paths()) == 3 * 96**2  # three sides face the front


@pytest.mark.parametrize("shape", [(30, 40), (10, 12, 14)])
def test_the_command_writes_every_voxel_format(capsys, shape):
    image = 3 * diagram(6, shape)
    image[..., :4] = 0
    np.save("in.npy", image)
    names = [f"out.{suffix}" for suffix in ("tesr", "vti", "npy", "tif", "npz", "csv")]
    line = ["fit", "in.npy", "--anisotropic", "--background", "0", "--json", "--plot", "out.png"]
    assert main([*line, *(word for name in names for word in ("-o", name))]) == 0
    report, cells = json.loads(capsys.readouterr().out), np.load("out.npy")
    assert (report["t"], report["anisotropic"], report["warnings"]) == (1e4, True, [])
    assert report["voxel_agreement"] == (cells == image)[image > 0].mean() > 0.98
    assert_array_equal(cells == 0, image == 0)
    ids, counts = np.unique(cells[cells > 0], return_counts=True)
    for name in names[:4]:
        grains = tl.read_grains(name, background=0 if name == "out.npy" else None)
        assert (grains.ids, grains.volumes.tolist()) == (tuple(map(str, ids)), counts.tolist())
    assert_allclose(tl.load("out.npz").hard_volumes, counts)
    assert_allclose(report["mean_volume_error"], tl.load("out.npz").volume_error, atol=1e-12)


def test_the_command_fits_a_tables_ellipses(capsys):
    own = measured(diagram(12, (50, 60)))
    squares, axes = np.linalg.eigh(own.covariances)
    angles = np.degrees(np.arctan2(axes[:, 1, 1], axes[:, 0, 1])) % 180
    np.savetxt("in.txt", np.column_stack([*own[2:4], 2 * np.sqrt(squares[:, ::-1]), angles]))
    line = "fit in.txt --columns x,y,area,major,minor,angle --box 0 0 60 50 --anisotropic --json"
    assert main([*line.split(), "-o", "out.npz"]) == 0
    assert json.loads(capsys.readouterr().out)["t"] == 100
    assert own.right(tl.load("out.npz")).mean() > 0.96
