"""Fits that estimate their noise."""

import pickle

import noise as benchmark
import numpy as np
import pytest
import torch
from noise import Case
from numpy.testing import assert_allclose
from peers import gradcheck, leaf, star, unit_box

import torchlag as tl

AUTO = {"centroid_noise": "auto", "volume_noise": "auto"}
MEASURES = {
    "interval": lambda: unit_box(1),
    "square": lambda: tl.Box([1, 2], [4, 4]),
    "star": star,
    "periodic": lambda: tl.Box([0, 0], [2, 1], periodic=True),
    "slab": lambda: tl.Box([0, 0, 0], [1, 1, 1], periodic=[True, True, False]),
    "samples": lambda: tl.Box([1, 2], [4, 4]).sample(1024),
    "samples in 4D": lambda: unit_box(4).sample(512),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*--(box|anisotropic|exact-volumes):UserWarning")


def noisy(rng, measure, count=12, batch=()):
    made = tl.quantize(rng.random(count) + 1, measure, tol=0.3, progress=False)
    size = float(measure.width) * count ** (-1 / measure.dimension)
    centroids = made.centroids.numpy() + rng.normal(0, 0.05 * size, (*batch, *made.centroids.shape))
    return centroids, made.volumes.numpy() * rng.lognormal(0, 0.1, (*batch, count))


@pytest.mark.parametrize("name", MEASURES)
def test_the_values_used_give_the_same_fit(rng, name):
    measure = MEASURES[name]()
    rows = noisy(rng, measure, batch=(2,))
    tess = tl.fit(*rows, measure, **AUTO)
    assert tess.centroid_noise.shape == tess.volume_noise.shape == (2, 12)
    assert tess.centroid_noise.min() > 0 < tess.volume_noise.min()
    told = tl.fit(
        *rows, measure, centroid_noise=tess.centroid_noise, volume_noise=tess.volume_noise
    )
    assert_allclose(told.volumes, tess.volumes, rtol=0.02)  # the shift may differ


@pytest.mark.parametrize("name", ["square", "periodic", "samples"])
def test_an_item_depends_on_neither_its_batch_its_mask_nor_its_order(rng, name):
    measure = MEASURES[name]()
    centroids, volumes = noisy(rng, measure, batch=(2,))
    order, mask = rng.permutation(12), np.arange(15) < 12
    padded = np.pad(centroids[:, order], ((0, 0), (0, 3), (0, 0)), constant_values=np.nan)
    whole = tl.fit(padded, np.pad(volumes[:, order], ((0, 0), (0, 3))), measure, mask=mask, **AUTO)
    alone = tl.fit(centroids[1], volumes[1], measure, **AUTO)
    for field in ("centroid_noise", "volume_noise"):
        assert_allclose(getattr(whole, field)[1], [*getattr(alone, field)[order], 0, 0, 0], 1e-6)


@pytest.mark.parametrize("periodic", [False, True])
def test_units_and_origins_do_not_matter(rng, periodic):
    centroids, volumes = noisy(rng, box := tl.Box([0, 0], [2, 1], periodic), 30)
    plain = tl.fit(centroids, volumes, box, **AUTO)
    other = tl.Box([5e3, 5e3], [5e3 + 2e-3, 5e3 + 1e-3], periodic)
    laps = periodic * rng.integers(-2, 3, (30, 2)) * [2, 1]
    moved = tl.fit(5e3 + 1e-3 * (centroids + laps), 1e9 * volumes, other, **AUTO)
    assert_allclose(moved.centroid_noise, 1e-3 * plain.centroid_noise, 1e-4)
    assert_allclose(moved.volume_noise, plain.volume_noise, 1e-4)


def test_either_noise_can_be_given_beside_an_estimate(rng):
    rows = *noisy(rng, unit_box(2)), unit_box(2)
    tess = tl.fit(*rows, centroid_noise="auto")
    assert_allclose(tess.volumes, rows[1] / rows[1].sum(), 1e-5)
    assert (tess.volume_noise == 0).all()
    tess = tl.fit(*rows, centroid_noise=0.01, volume_noise="auto")
    assert (tess.centroid_noise == 0.01).all()
    assert_allclose(tess.volume_noise, tl.fit(*rows, **AUTO).volume_noise)
    assert tl.fit(*rows).volume_noise.tolist() == [0] * 12
    assert tl.transport(*rows).volume_noise is None
    with pytest.raises(ValueError, match='volume_noise must be "auto"'):
        tl.LaguerreFit(unit_box(2), volume_noise="Auto")


@pytest.mark.parametrize(
    "centroids",
    [[[0.5, 0.5]], [[0.25, 0.5], [0.75, 0.5]], [[0.3, 0.3]] * 3, [[9, 9], [0, 0], [1, 0]]],
)
@pytest.mark.parametrize("periodic", [False, True])
def test_few_exact_or_repeated_rows_have_an_estimate(centroids, periodic):
    tess = tl.fit(centroids, None, tl.Box([0, 0], [1, 1], periodic), **AUTO)
    assert tess.centroid_noise.isfinite().all()
    assert tess.volumes.min() > 0
    assert_allclose(tess.volumes.sum(), 1)


@pytest.mark.parametrize("name", ["square", "periodic", "samples"])
def test_gradients_include_the_change_in_the_estimate(rng, name):
    measure = MEASURES[name]()

    def cells(centroids, volumes):
        tess = tl.fit(centroids, volumes, measure, tol=1e-10, **AUTO)
        return tess.centroids, tess.volumes

    gradcheck(cells, [*map(leaf, noisy(rng, measure, 12))], eps=1e-5)


def test_the_module_is_stored_and_compiled_and_its_result_is_saved(rng, tmp_path):
    rows = [torch.from_numpy(own) for own in noisy(rng, unit_box(2))]
    module = pickle.loads(pickle.dumps(tl.LaguerreFit(unit_box(2), **AUTO)))
    assert "volume_noise='auto'" in repr(module)
    tess = module(*rows)
    traced = torch.compile(lambda *own: module(*own).volumes, backend="eager", fullgraph=True)
    assert_allclose(traced(*rows), tess.volumes)
    tess.save(tmp_path / "a.npz")
    assert_allclose(tl.load(tmp_path / "a.npz").volume_noise, tess.volume_noise, 0)


def test_another_origin_is_shifted_away_and_a_small_offset_is_not():
    truth = benchmark.synthetic(150, 2)
    moved = tl.fit(truth.centroids - 25, truth.volumes, truth.box, **AUTO)
    assert truth.share(moved) > 0.99
    wider = tl.fit(truth.centroids, truth.volumes, tl.Box([0, 0], [52, 52]), **AUTO)
    assert truth.share(wider) > 0.96


@pytest.mark.parametrize(
    ("count", "d", "periodic"), [(300, 2, False), (200, 3, False), (200, 2, True)]
)
def test_round_grains_are_no_worse_than_the_guess(count, d, periodic):
    truth = benchmark.synthetic(count, d, periodic)
    assert truth.share(tl.fit(truth.centroids, truth.volumes, truth.box, **AUTO)) > 0.995
    for case in Case(0.1, 0.03), Case(0, 0.2), Case(missing=0.26):
        gains = []
        for seed in range(3):
            rows = (grains := benchmark.table(truth, case, seed)[0]).centroids, grains.volumes
            radii = (rows[1] / (np.pi if d == 2 else 4 / 3 * np.pi)) ** (1 / d)
            guess = tl.diagram(rows[0], radii**2, truth.box)
            gains.append(truth.share(tl.fit(*rows, truth.box, **AUTO)) - truth.share(guess))
        assert np.mean(gains) > -benchmark.MOST_LOSS


@pytest.mark.parametrize("name", benchmark.MAPS)
@pytest.mark.parametrize(
    "case",
    [Case(), Case(box="none"), Case(0.1, 0.03), Case(0.3, 0.2, "2% off"), Case(missing=0.26)],
)
def test_measured_grains(shared, name, case):
    truth = benchmark.measured(shared / "data" / benchmark.MAPS[name])
    found = benchmark.scores(truth, case, range(5 if case.volume_noise else 1))
    for rival, least in benchmark.targets(name, case, found):
        assert found.default >= least, rival


def test_a_very_thin_box_has_an_estimate(rng):
    tess = tl.fit(rng.random((12, 2)) * [1, 1e-7], None, tl.Box([0, 0], [1, 1e-7]), **AUTO)
    assert tess.volumes.min() > 0
