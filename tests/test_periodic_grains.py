"""Periodic label images, and --periodic."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tilings import box_of, pixels, powers, random_cells

import torchlag as tl
from torchlag.cli.main import main
from torchlag.io import labels


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def run(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def read(image, periodic=True):
    np.save("a.npy", image)
    return tl.read_grains("a.npy", periodic=periodic)


def voronoi(rng, axes, shape, count):
    box = box_of(axes, np.array(shape[::-1], float))
    seeds = random_cells(rng, box, count)[0]
    return 1 + powers(pixels(box, shape), seeds, 0, box).argmin(1).reshape(shape), seeds, box


@pytest.mark.parametrize(
    ("axes", "shape"), [("xy", (50, 40)), ("y.", (50, 40)), ("xyz", (16, 18, 20))]
)
def test_grains_are_unwrapped_before_their_moments_are_taken(rng, monkeypatch, axes, shape):
    monkeypatch.setattr(labels, "_SLAB", 500)
    image, seeds, box = voronoi(rng, axes, shape, 60)
    grains, sides = read(image, axes.strip(".")), box.upper.numpy()
    assert grains.domain().periodic == box.periodic
    for row, name in enumerate(grains.ids):
        spokes = pixels(box, shape)[image.ravel() == int(name)] - seeds[int(name) - 1]
        spokes -= np.round(spokes / sides) * sides * box.periodic
        assert_allclose(grains.centroids[row], (seeds[int(name) - 1] + spokes.mean(0)) % sides)
        assert_allclose(grains.covariances[row], np.cov(spokes.T, bias=True), atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*grain 1 joins itself")
def test_a_lath_longer_than_the_box_and_a_grain_in_two_parts_are_whole():
    image, x = np.ones((20, 10), int), np.arange(4, 28).repeat(2)
    y = x // 2 + np.tile([0, 1], 24)
    image[y, x % 10], image[18, [0, 8]] = 2, 3
    grains = read(image)
    assert_allclose(grains.centroids[1:], [[(x.mean() + 0.5) % 10, y.mean() + 0.5], [9.5, 18.5]])
    assert_allclose(grains.covariances[1], np.cov(x, y, bias=True))
    assert not any("2" in doubt or "3" in doubt for doubt in grains.warnings)


def test_a_grain_that_joins_itself_is_named_and_cut_where_it_is_thinnest():
    image = np.kron(np.arange(1, 10).reshape(3, 3), np.ones((4, 4), int))
    image[8:] = 7
    image[9:, 5] = image[9:, 6] = 10
    with pytest.warns(UserWarning, match="grain 7 joins itself round the box along x"):
        grains = read(image)
    assert len(grains.warnings) == 1
    assert grains.centroids[6, 0] == pytest.approx((12 * 11 + 30 * 12) / 42)  # from x = 5 to 17
    assert read(image, "y").warnings == ()


def test_an_axis_that_is_left_out_is_pointed_to(rng):
    with pytest.warns(UserWarning, match="looks periodic along y,.*--periodic xy$"):
        read(voronoi(rng, "xy", (50, 40), 30)[0], [True, False])


@pytest.mark.parametrize("more", ["", "--anisotropic", "--volume-noise 0.05"])
def test_fit_matches_a_periodic_image_and_writes_it(rng, run, more):
    image = voronoi(rng, "xy", (90, 70), 30)[0]
    np.save("a.npy", image)
    report = run(f"fit --periodic a.npy {more} -o b.npy -o b.npz --plot b.png")
    assert (report["domain"]["periodic"], report["warnings"]) == ("xy", [])
    assert report["voxel_agreement"] == np.mean(np.load("b.npy") == image) > 0.96
    assert report["centroid_shift"] == [0, 0]
    assert 0.7 < report["guess_agreement"] < report["voxel_agreement"]
    for name in ("aspect_ratios", "neighbour_counts"):
        assert report[name]["fitted"] == pytest.approx(report[name]["measured"], rel=0.2)
    assert report["neighbour_counts"]["measured"]["mean"] == pytest.approx(6, abs=0.3)
    assert tl.load("b.npz").measure.periodic == (True, True)


def test_generate_and_a_fit_of_its_table_give_the_same_periodic_cells(run, capsys):
    run("generate 20 --periodic xz -o a.csv -o a.npy --resolution 24 --plot a.png")
    table = np.loadtxt("a.csv", delimiter=",", skiprows=1)
    box = box_of("xz.", np.ones(3))
    wanted = powers(pixels(box, (24,) * 3), table[:, 1:4], table[:, 4], box).argmin(1)
    assert_array_equal(np.load("a.npy").ravel(), wanted + 1)
    np.savetxt("b.csv", table[:, 5:9], delimiter=",", header="volume,x,y,z", comments="")
    assert main("fit b.csv --box 0 0 0 1 1 1 --periodic xz -o b.npy --resolution 24".split()) == 0  # noqa: SIM905
    assert "periodic along x, z" in capsys.readouterr().out
    assert np.mean(np.load("b.npy") == np.load("a.npy")) > 0.995


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit a.csv --periodic", "give its box, with --box"),
        ("fit a.npy --periodic xz", "axes out of xy, since the grains are 2D"),
        ("fit a.npy --periodic --box 0 0 1 1", "leave --box out"),
        ("fit hole.npy --periodic", "only a whole box can be periodic"),
        ("generate 5 --periodic --cylinder 0 0 1", "--periodic needs a box"),
    ],
)
def test_what_cannot_be_periodic_is_refused(capsys, line, message):
    Path("a.csv").write_text("x,y,area\n0.5,0.5,1\n1.5,0.5,1\n")
    np.save("a.npy", image := np.kron(np.arange(1, 10).reshape(3, 3), np.ones((9, 9), int)))
    np.save("hole.npy", image * (image % 2))
    assert main(line.split()) != 0
    assert message in capsys.readouterr().err


def test_damasks_periodic_grid(shared, run):
    file = shared / "data/formats/damask_20grains16.vti"
    assert run(f"fit {file} --periodic")["voxel_agreement"] > 0.95
    assert "--periodic xyz" in run(f"fit {file}")["warnings"][0]
