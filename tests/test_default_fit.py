"""What the command and ``fit_grains`` do with no options."""

from pathlib import Path

import noise as benchmark
import numpy as np
import pytest
from curved import diagram
from noise import Case
from numpy.testing import assert_allclose
from running import run

import torchlag as tl
from torchlag.cli.main import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_table(grains):
    np.savetxt("in.csv", np.c_[grains.centroids, grains.volumes], delimiter=",", header="x,y,area")


def test_the_readmes_round_trip_needs_no_box(rng):
    run("generate 200 --box 0 0 0 50 50 50 -o grains.csv -o made.npz")
    report = run("fit grains.csv -o fit.npz")
    assert (report["method"], report["warnings"]) == ("exact", [])
    assert_allclose(
        [report["domain"]["lower"], report["domain"]["upper"]], [[0] * 3, [50] * 3], 0, 0.01
    )
    points = 50 * rng.random((20_000, 3))
    assert (tl.load("fit.npz").labels(points) == tl.load("made.npz").labels(points)).sum() > 19_900


@pytest.mark.parametrize(
    "case", [Case(box="none"), Case(0.1, 0.03, "none"), Case(0, 0, "none", 0.26)]
)
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_the_box_is_found_through_noise_missing_area_and_another_unit(case, unit):
    truth = benchmark.synthetic(400, 2)
    grains, _ = benchmark.table(truth, case, 0)
    box = tl.Grains(grains.centroids + 1e4, unit * grains.volumes, grains.ids).domain()
    assert_allclose(box.bounds - 1e4, truth.box.bounds, 0, 0.1 * benchmark.cell_size(truth))


@pytest.mark.parametrize("sides", [[10, 10, 0.5], [40, 0.3], [1, 1]])
def test_a_box_that_is_one_grain_thick_takes_that_from_the_volumes(sides):
    box = tl.Box([0] * len(sides), sides)
    made = tl.quantize(np.ones(round(np.prod(sides))), box, progress=False)
    grains = tl.Grains(made.centroids.numpy(), made.volumes.numpy(), ("",) * len(made.volumes))
    assert_allclose(grains.domain().bounds, box.bounds, 0, 0.02)


def test_the_report_says_which_fit_was_made_and_how_far_the_volumes_moved(capsys):
    save_table(benchmark.table(benchmark.synthetic(100, 2), Case(0.1, 0.03), 0)[0])
    for options, method in (
        ("", "estimated"),
        ("--centroid-noise 0.1", "estimated"),
        ("--centroid-noise 0.1 --volume-noise 0.1", "stated"),
        ("--centroid-noise 0.1 --exact-volumes", "stated"),
        ("--exact-volumes", "exact"),
    ):
        report = run(f"fit in.csv --box 0 0 50 50 -o fit.npz {options}")
        grains, tess = tl.read_grains("in.csv"), tl.load("fit.npz")
        moved = np.abs(tess.volumes.numpy() / 2500 - grains.volumes / grains.volumes.sum()).sum()
        assert report["method"] == method
        assert_allclose(report["mean_volume_error"], moved, atol=1e-9)
        assert (moved < 1e-6) == ("exact" in options)
    plain = tl.fit(grains.centroids, grains.volumes, tl.Box([0, 0], [50, 50]))
    assert_allclose(tess.seeds, plain.seeds, 0)
    assert main(["fit", "in.csv"]) == 0
    assert "estimated from the data" in (text := capsys.readouterr().out)
    assert "Volumes    moved by" in text


@pytest.mark.parametrize("elongation", [1, 4])
def test_an_image_keeps_the_better_fit(elongation):
    np.save("in.npy", np.repeat(diagram(30, (60, 50)), elongation, 1))
    report = run("fit in.npy")
    assert report["voxel_agreement"] == max(report["tried"].values())
    assert report["tried"][report["method"]] == report["voxel_agreement"]
    assert report["tried"]["exact"] == run("fit in.npy --exact-volumes")["voxel_agreement"]
    assert report["tried"]["estimated"] == run("fit in.npy --volume-noise auto")["voxel_agreement"]


@pytest.mark.parametrize("shape", [(120, 120), (30, 30, 30)])
def test_unindexed_pixels_count_for_the_grains_round_them(rng, shape):
    box = tl.Box([0] * len(shape), shape)
    whole = tl.quantize(rng.lognormal(0, 0.5, 40), box, progress=False).rasterize(shape).numpy() + 1
    np.save("in.npy", image := whole * (rng.random(shape) > np.linspace(0, 0.26, shape[-1])))
    grains = tl.read_grains("in.npy")
    assert (grains.image == image).all()
    assert_allclose(grains.volumes, np.bincount(whole.ravel())[1:], 0.08)
    assert grains.volumes.sum() == whole.size
    report = run("fit in.npy -o out.npy")
    assert report["warnings"] == []
    assert report["voxel_agreement"] == (np.load("out.npy") == image)[image > 0].mean()
    assert report["voxel_agreement"] >= max(report["guess_agreement"], 0.98)
    assert run("fit in.npy --anisotropic")["voxel_agreement"] > 0.96


def test_a_table_with_no_sizes_gets_voronoi_cells(rng, capsys):
    np.savetxt("in.csv", centroids := rng.random((20, 2)), delimiter=",", header="x,y")
    report = run("fit in.csv --box 0 0 1 1 -o fit.npz")
    assert (report["method"], len(report["warnings"])) == ("voronoi", 1)
    assert report["sizes"]["measured"] is None
    points = rng.random((500, 2))
    nearest = np.linalg.norm(points[:, None] - centroids, axis=2).argmin(1)
    assert (tl.load("fit.npz").labels(points).numpy() == nearest).all()
    assert main(["fit", "in.csv", "--exact-volumes"]) == 1
    assert "no sizes" in capsys.readouterr().err
    Path("in.csv").write_text("id,x,y\na,0,0\nb,1,1\nc,1,1\n")
    assert main(["fit", "in.csv"]) == 1
    assert "grain c, whose centroid repeats" in capsys.readouterr().err


def test_python_gets_the_commands_cells_and_warnings():
    save_table(benchmark.table(benchmark.synthetic(100, 2), Case(0.1, 0.03), 0)[0])
    report, grains = run("fit in.csv --box 0 0 40 40 -o fit.npz"), tl.read_grains("in.csv")
    with pytest.warns(UserWarning, match="Check the|cells") as caught:
        tess = tl.fit_grains(grains, tl.Box([0, 0], [40, 40]))
    assert [str(own.message) for own in caught] == report["warnings"]
    assert_allclose(tess.seeds, tl.load("fit.npz").seeds, 0)
    assert tess.ids == grains.ids
    with pytest.raises(ValueError, match="domain is 3D"):
        tl.fit_grains(grains, tl.Box([0] * 3, [1] * 3))


def test_centroids_far_outside_the_domain_are_named():
    save_table(benchmark.table(benchmark.synthetic(2000, 2, tol=0.3), Case(), 0)[0])
    assert "outside the domain" in run("fit in.csv --box 2 0 52 50")["warnings"][0]


def test_elongated_grains_in_a_table_are_told_to_try_curved_cells(shared):
    path = shared / "faults/files/cellprofiler_ellipses.csv"
    (warning,) = run(f"fit {path}")["warnings"]
    assert "--anisotropic" in warning
    assert run(f"fit {path} --anisotropic")["warnings"] == []


@pytest.mark.parametrize(("count", "sides"), [(8, [10, 10, 1]), (8, [30, 1]), (30, [10, 10, 1])])
def test_a_clean_table_keeps_its_volumes_though_the_guess_is_poor(rng, count, sides):
    box = tl.Box([0] * len(sides), sides)
    made = tl.quantize(rng.lognormal(0, 0.8, count), box, progress=False)
    grains = tl.Grains(made.centroids.numpy(), made.volumes.numpy(), tuple(map(str, range(count))))
    assert_allclose(tl.fit_grains(grains, box).volumes, made.volumes, 1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_wrong_unit_does_not_decide_the_thickness_of_one_layer(unit):
    made = tl.quantize(np.ones(36), tl.Box([0, 0, 0], [6, 6, 1]), progress=False)
    grains = tl.Grains(made.centroids.numpy(), unit * made.volumes.numpy(), ("",) * 36)
    assert_allclose(grains.domain().bounds, [[0, 0, 0], [6, 6, 1]], 0, 0.1)


def test_elongated_grains_tell_their_box_by_their_covariances():
    np.save("in.npy", np.repeat(diagram(20, (60, 30)), 5, 1))
    own = tl.read_grains("in.npy")
    table = tl.Grains(own.centroids, own.volumes, own.ids, covariances=own.covariances)
    assert_allclose(table.domain().bounds, own.bounds, 0, 0.01)
