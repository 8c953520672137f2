"""Generated polycrystals have the statistics of the grains that they are to be like."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from running import run
from scipy.spatial.transform import Rotation

import torchlag as tl
from torchlag.grains.synthetic.cells import unstretched
from torchlag.grains.synthetic.drawing import apportioned
from torchlag.grains.synthetic.models import Measured, Model
from torchlag.grains.synthetic.populations import Population
from torchlag.grains.synthetic.unfolding import kernel_of_balls, unfolded


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def two_phases(rng):
    """A table with 30% of its area in small grains, and a texture in the large ones."""
    areas = np.append(rng.lognormal(0, 0.4, 60), rng.lognormal(-2.5, 0.4, 300))
    areas[60:] *= 3 / 7 * areas[:60].sum() / areas[60:].sum()
    turns = Rotation.from_rotvec(
        rng.normal(size=(360, 3)) * np.repeat([0.5, 3], [60, 300])[:, None]
    )
    places, ids = rng.random((360, 2)) * areas.sum() ** 0.5, tuple(map(str, range(360)))
    phases = ("coarse",) * 60 + ("fine",) * 300
    return tl.Grains(places, areas, ids, orientations=turns.as_matrix(), phases=phases, unit="µm")


def quartiles(areas):
    areas = np.sort(np.ravel(areas))
    return np.sqrt(areas[np.searchsorted(areas.cumsum() / areas.sum(), [0.25, 0.5, 0.75])])


def kearns(grains):
    return np.average(np.asarray(grains.orientations) ** 2, 0, grains.volumes)


def share(grains, phase):
    return grains.volumes[np.array(grains.phases) == phase].sum() / grains.volumes.sum()


def sections(tess):
    return tess.section("z", np.linspace(*tess.measure.bounds[:, 2].tolist(), 13)[1:-1])


@pytest.mark.parametrize("d", [2, 3])
def test_phases_texture_and_sizes_are_kept(rng, d):
    grains = two_phases(rng)
    tess = tl.generate(500, like=grains, dimension=d, periodic=True)
    assert (tess.measure.periodic, tess.unit) == ((True,) * d, "µm")
    assert_allclose(share(tess, "fine"), 0.3, atol=1e-5)
    assert_allclose(kearns(tess), kearns(grains), atol=0.02)
    seen = tess if d == 2 else sections(tess)
    assert_allclose(quartiles(seen.volumes), quartiles(grains.volumes), rtol=0.1)


def test_a_volume_gives_its_phases_and_texture_to_a_map_or_a_volume(rng):
    volume = tl.generate(150, periodic=True, sigma=0.2).with_grains(phases=np.arange(150) % 3 // 2)
    for d, seen in (2, sections(volume)), (3, volume):
        tess = tl.generate(200, like=volume, dimension=d, periodic=True)
        assert_allclose(share(tess, "1"), share(volume, "1"), atol=1e-5)
        assert_allclose(kearns(tess), kearns(volume), atol=0.02)
        assert_allclose(quartiles(tess.volumes), quartiles(seen.volumes), rtol=0.1)


def test_spheres_are_unfolded_from_their_sections(rng):
    """Wicksell's problem, with one mode and with two. A sphere is cut as often as it is high."""
    one = rng.lognormal(0, 0.35, 10**5)
    for spheres in one, np.append(one**0.4, 4 * one[:1500] ** 0.4):
        cut = rng.choice(spheres, 4000, p=spheres / spheres.sum())
        areas = np.pi / 4 * cut**2 * (1 - rng.random(4000) ** 2)
        found = unfolded(Population.of(areas, None, 2), kernel_of_balls())
        wanted = Population.of(np.pi / 6 * spheres**3, None, 3)
        assert_allclose(found.quartiles(), wanted.quartiles(), rtol=0.06)
        assert_allclose(np.average(found.diameters, 0, found.numbers()), spheres.mean(), rtol=0.04)


def test_a_large_grains_orientation_keeps_its_share(rng):
    """It has 7% of the map, and is nearly as long."""
    areas = np.append(0.07 / 0.93 * 400, np.ones(400))
    covariances = np.tile(np.eye(2) / 12, (401, 1, 1))
    covariances[0] = np.diag([18.0, 0.32])
    places, turns = rng.random((401, 2)) * 20.7, Rotation.random(401, random_state=0).as_matrix()
    places[0], ids = 10.3, tuple(map(str, range(401)))
    grains = tl.Grains(places, areas, ids, covariances=covariances, orientations=turns)
    model = Model.of(Measured.of(grains, 3), np.eye(3), np.eye(3))
    volumes, rows = model.drawn(2000)
    assert_allclose(np.bincount(rows, volumes, 401) / volumes.sum(), areas / areas.sum(), atol=0.01)


def test_each_phase_gets_a_grain_and_the_counts_add_up(rng):
    for count in range(5, 60):
        counts = apportioned(count, numbers := rng.lognormal(0, 3, 5))
        assert (counts.sum(), counts.min() > 0, counts[numbers.argmax()]) == (
            count,
            1,
            counts.max(),
        )


def test_the_command_matches_an_elongated_map_and_reports_both_sides():
    made = tl.generate(150, tl.Box([0, 0], [200, 200]), sigma=0.3, aspect=[1, 2])
    made.save("map.npy", resolution=200)
    report = run("generate 300 --like map.npy --dimension 3 --periodic xz -o a.npz --plot a.png")
    assert (report["compared"], report["warnings"], report["grains_needed"]) == (
        "sections",
        [],
        None,
    )
    assert any("tells nothing of z" in note for note in report["notes"])
    assert_allclose(report["aspect"], [1, 2, 1], rtol=0.12)
    tess = tl.load("a.npz")
    found = tl.statistics(
        tess.section("z", np.array([0.2, 0.5, 0.8]) * tess.measure.upper[2].item())
    )
    areas = np.pi / 4 * found.diameter**2
    assert_allclose(quartiles(areas), quartiles(made.volumes), rtol=0.1)
    areas_in_all = sections(unstretched(tess)[0]).volumes * np.sqrt(report["aspect"][1]) ** (2 / 3)
    sizes, aspects = report["diameter_quartiles"], report["mean_aspect_ratio"]
    assert_allclose(sizes["generated"], 2 / np.pi**0.5 * quartiles(areas_in_all), rtol=0.05)
    assert_allclose(aspects["generated"], aspects["measured"], rtol=0.1)
    assert_allclose(found.aspect_ratio[areas > 40].mean(), aspects["measured"], rtol=0.1)
    assert Path("a.png").stat().st_size > 10_000
    report = run("generate 50 --like map.npy --periodic -o a.coo")
    assert "and the cells are not" in report["warnings"][0]
    assert run("generate 50 --like map.npy --aspect 3")["aspect"] == pytest.approx([3, 1])


def test_a_leaning_elongation_is_kept_between_walls_and_is_otherwise_named():
    round_ = tl.generate(150, dimension=2, sigma=0.2)
    stretch = np.array([[1.25, 0.75], [0.75, 1.25]])
    grains = tl.Grains(round_.centroids.numpy(), round_.volumes.numpy(), round_.ids)
    grains = replace(grains, covariances=stretch @ round_.covariances.numpy() @ stretch)
    found = tl.generate(150, like=grains).covariances.mean(0)
    assert_allclose(found, grains.covariances.mean(0), rtol=0.15)
    with pytest.warns(UserWarning, match="45° to an axis|mean aspect ratio by number") as caught:
        tl.generate(150, like=grains, periodic=True)
    assert len(caught) == 2


def test_a_periodic_image_is_unwrapped():
    made = tl.generate(40, dimension=2, periodic=True, sigma=0.2)
    made.save("map.npy", resolution=150)
    wanted = tl.statistics(made).aspect_ratio.mean()
    report = run("generate 200 --like map.npy -o a.npz")
    assert_allclose(report["mean_aspect_ratio"]["measured"], wanted, rtol=0.02)
    assert_array_equal(tl.generate(200, like="map.npy").seeds, tl.load("a.npz").seeds)


def test_too_few_grains_are_told_how_many_would_do(rng):
    grains = two_phases(rng)
    with pytest.warns(UserWarning, match="8 grains are too few .* texture") as caught:
        tl.generate(8, like=grains)
    enough = int(str(caught[0].message).split()[-3])
    assert_allclose(kearns(tl.generate(enough, like=grains)), kearns(grains), atol=0.02)
    with pytest.warns(UserWarning, match="1 grain is too few to hold the measured phases"):
        assert tl.generate(1, like=grains).phases == ("coarse",)


def test_python_makes_the_commands_cells():
    run("generate 12 --dimension 2 --sigma 0.2 --aspect 2 --seed 4 -o a.npz")
    tess, saved = tl.generate(12, dimension=2, sigma=0.2, aspect=2, seed=4), tl.load("a.npz")
    assert_array_equal(tess.seeds, saved.seeds)
    assert_array_equal(tess.orientations, saved.orientations)
    square = [[0, 0], [4, 0], [4, 4], [0, 4]]
    frame = tl.Polygon(square, [[[1, 1], [2, 1], [2, 2], [1, 2]]])
    for domain in frame, tl.Mesh(square, [[0, 1, 2], [0, 2, 3]], [1, 2]):
        assert_allclose(tl.generate(9, domain, sigma=0, aspect=3).volumes, domain.total / 9, 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "count must be"),
        ({"dimension": 4}, "dimension must be 2 or 3"),
        ({"domain": tl.Box([0, 0], [1, 1]), "dimension": 3}, "the domain is 2D"),
        ({"domain": [0, 0, 1, 1]}, "domain must be"),
        ({"domain": tl.Polygon([[0, 0], [1, 0], [0, 1]]), "periodic": True}, "needs a Box"),
        ({"sigma": -1}, "sigma must lie"),
        ({"aspect": [1, 2]}, "aspect takes"),
        ({"seed": 0.5}, "seed must be"),
        ({"like": 3}, "like must be Grains"),
        ({"like": tl.Grains(np.eye(2), np.ones(2), ("a", "b")), "sigma": 1}, "leave sigma out"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tl.generate(**{"count": 5} | options)


def test_the_martensite_keeps_its_share(shared):
    grains = tl.read_grains(shared / "faults/files/dual_phase.csv")
    tess = tl.generate(1000, like=grains, dimension=3, periodic=True)
    assert_allclose(share(tess, "martensite"), 0.295, atol=0.001)
    assert_allclose(kearns(tess), kearns(grains), atol=0.02)
    assert_allclose(quartiles(sections(tess).volumes), quartiles(grains.volumes), rtol=0.1)
