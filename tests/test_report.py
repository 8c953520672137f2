"""The report and the picture tell a poor fit from a good one."""

import json

import numpy as np
import pytest
from curved import diagram, measured
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import torchlag as tl
from torchlag.cli.main import main
from torchlag.io import labels


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        assert main(["fit", *map(str, more), *line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


def test_bricks_have_their_sizes_aspects_and_neighbours(run, capsys):
    np.save("in.npy", np.kron(1 + np.arange(9).reshape(3, 3), np.ones((4, 6), int)))
    report = run("in.npy --spacing 2 1")
    for side in ("measured", "fitted"):
        assert_allclose(report["sizes"][side]["p50"], 2 * np.sqrt(48 / np.pi))
        assert_allclose([*report["aspect_ratios"][side].values()], 3)
        assert_allclose([*report["neighbour_counts"][side].values()], [24 / 9, 2, 3, 3.2])
    assert (report["slivers"], report["warnings"], report["guess_agreement"]) == ([], [], 1)
    assert main(["fit", "in.npy"]) == 0
    text = capsys.readouterr().out
    assert "Aspects    measured mean 1.5, 80% from 1.5 to 1.5; fitted mean 1.5" in text
    assert "the usual guess has 100.0%" in text


def test_the_usual_guess_has_seeds_at_centroids_and_weights_from_radii(run):
    np.save("in.npy", image := diagram(20, (40, 50)))
    own = measured(image)
    powers = ((own.points[:, None] - own.centroids) ** 2).sum(2) - own.volumes / np.pi
    assert_allclose(run("in.npy")["guess_agreement"], (powers.argmin(1) == own.rows).mean())


def test_borders_are_the_same_in_slabs(monkeypatch, rng):
    image = rng.integers(-1, 3, (7, 4, 5))
    wanted = [
        (2 - axis, *place[::-1])
        for axis in range(3)
        for place in np.argwhere(np.diff(image, 1, axis))
    ]
    monkeypatch.setattr(labels, "_SLAB", 40)
    found = [(axis, *place) for axis, places, _ in labels.borders(image) for place in places]
    assert sorted(found) == sorted(wanted)


def test_a_noisy_table_is_told_the_options_that_then_quieten_it(run, rng):
    made = tl.quantize(rng.lognormal(0, 0.5, 100), tl.Box([0, 0], [10, 10]), progress=False)
    for noise in (0, 0.15):
        centroids = made.centroids.numpy() + noise * rng.normal(size=(100, 2))
        np.savetxt("in.txt", np.c_[centroids, made.volumes.numpy() * rng.lognormal(0, noise, 100)])
        line = "in.txt --columns x,y,area --box 0 0 10 10"
        report = run(f"{line} --exact-volumes")
        assert run(line)["warnings"] == []
        assert any("--centroid-noise" in warning for warning in report["warnings"]) == (noise > 0)
    assert report["aspect_ratios"]["measured"] is report["neighbour_counts"]["measured"] is None
    told = run(f"{line} --centroid-noise 0.15 --volume-noise 0.15")
    assert (told["warnings"], told["centroid_noise"], told["volume_noise"]) == ([], 0.15, 0.15)
    assert told["aspect_ratios"]["fitted"]["p90"] < report["aspect_ratios"]["fitted"]["p90"]
    assert told["mean_volume_error"] > 0.01
    assert np.hypot(*told["centroid_shift"]) < 1e-12 < 0.01 < np.hypot(*report["centroid_shift"])


def test_a_grain_with_no_cell_is_named(run):
    np.savetxt("in.txt", [[1, 1, 4, 1.2, 1.2, 0], [3, 1, 4, 1.2, 1.2, 0], [3, 1, 1e-9, 1, 1, 0]])
    report = run("in.txt --columns x,y,area,major:semi,minor,angle:deg --box 0 0 4 2 --anisotropic")
    assert report["empty_cells"] == ["3"]
    assert any("no sample is in the cell of grain" in line for line in report["warnings"])


def test_elongated_grains_are_told_to_try_curved_cells(run, shared):
    assert run("", shared / "data/titanium/equiaxed81.npz")["warnings"] == []
    report = run("", path := shared / "data/titanium/elongated359.npz")
    slivers, centroids = report["warnings"]
    assert "slivers" in slivers
    assert "28% of a cell" in centroids
    assert all("--anisotropic" in warning for warning in report["warnings"])
    assert run("--anisotropic", path)["warnings"] == []


def test_the_picture_joins_the_centroids_and_its_legend_covers_no_cell(rng):
    given = rng.random((9, 2))
    tess = tl.fit(given, None, tl.Box([0, 0], [1, 1]))
    ax = tess.plot(Figure().add_subplot(), measured=given)
    assert_allclose(ax.collections[-1].get_segments(), np.stack([given, tess.centroids], 1))
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert ax.get_window_extent().y1 <= legend.y0 + 1e-6 < legend.y1 < ax.figure.bbox.y1
