"""The labels of repeated generators, and the volumes that hard cells have."""

import numpy as np
import pytest
import torch
import twins
from numpy.testing import assert_allclose, assert_array_equal

import torchlag as tl

SQUARE = tl.Box([0, 0], [1, 1])
REPEATS, VOLUMES = [0, 1, 2, 1, 3, 1, 0], np.array([3, 1, 2, 2, 2, 5, 1])


@pytest.mark.parametrize("d", [1, 3, 20])
def test_repeated_generators_share_their_samples_by_volume(rng, tmp_path, d):
    generators, samples = rng.normal(size=(4, d)), tl.Samples(rng.normal(size=(2000, d)))
    options = {"eps": 0.1, "tol": 1e-9}
    tess = tl.transport(generators[REPEATS], VOLUMES, samples, **options)
    once = tl.transport(generators, np.bincount(REPEATS, VOLUMES), samples, **options)
    points = rng.normal(size=(20_000, d))
    labels = tess.labels(points).numpy()
    assert_array_equal(np.take(REPEATS, labels), once.labels(points))
    counts = np.bincount(labels)
    wanted = VOLUMES * (np.bincount(REPEATS, counts) / np.bincount(REPEATS, VOLUMES))[REPEATS]
    assert (abs(counts - wanted) <= 4 * np.sqrt(wanted)).all()
    tess.save(tmp_path / "a.npz")
    assert_array_equal(tl.load(tmp_path / "a.npz").labels(points[::-7]), labels[::-7])


@pytest.mark.parametrize(
    ("d", "kind", "corner"),
    [(1, "box", 0), (2, "bent", 0), (2, "periodic", 0), (2, "box", 1e9), (3, "convex", 0)],
)
def test_repeated_generators_share_their_voxels_and_their_centroid(rng, tmp_path, d, kind, corner):
    domain, side = twins.domain_of(kind, d, corner)[0], (40_000, 200, 60)[d - 1]
    tl.transport(rng.random((4, d))[REPEATS], VOLUMES, domain).save(tmp_path / "a.npz")
    tess = tl.load(tmp_path / "a.npz")
    image, centres = tess.rasterize(side).flatten().numpy(), twins.voxel_centres(tess, side)
    assert_array_equal(image[image >= 0], tess.labels(centres)[image >= 0])
    assert_allclose(np.bincount(image + 1)[1:] / side**d, tess.volumes, rtol=0.08)
    if kind == "periodic":
        assert_array_equal(tess.labels(centres + np.array([1, -2])), image)
    else:
        means = [(centres[image == row] - corner).mean(0) for row in range(7)]
        assert_allclose(means, tess.centroids - corner, atol=0.02)


@pytest.mark.parametrize("call", ["transport", "fit", "diagram"])
def test_hard_volumes_count_each_items_samples(rng, call):
    points, weights = rng.random((2, 300, 2)), rng.random((2, 300))
    rows, volumes, mask = rng.random((2, 6, 2)), 1 + rng.random(6), np.arange(6) != [[9], [2]]
    given = rows.astype(np.float32), volumes / 100 if call == "diagram" else volumes
    tess = getattr(tl, call)(*given, tl.Samples(points, weights), mask=mask)
    seeds = tess.seeds.numpy()[:, None]
    powers = ((points[:, :, None] - seeds) ** 2).sum(-1) - tess.weights.numpy()[:, None]
    winners = np.where(mask[:, None], powers, np.inf).argmin(-1)
    hard = np.array([np.bincount(*own, 6) for own in zip(winners, weights, strict=True)])
    asked = tess.volumes.numpy() if call == "diagram" else volumes * mask
    errors = abs(hard / hard.sum(1)[:, None] - asked / asked.sum(1)[:, None]).sum(1)
    assert (tess.hard_volumes.dtype, tess.volume_error.dtype) == (torch.float32,) * 2
    assert_allclose(tess.hard_volumes, hard, rtol=1e-6)
    assert_allclose(tess.volume_error, errors, atol=1e-6)
    assert_allclose(tess[1].hard_volumes, hard[1], rtol=1e-6)


def test_hard_volumes_of_repeated_generators_after_a_load(rng, tmp_path):
    generators = torch.tensor(rng.random((4, 2))[REPEATS], requires_grad=True)
    tess = tl.transport(generators, VOLUMES, SQUARE.sample(8192))
    assert_allclose(tess.hard_volumes, VOLUMES / 16, atol=0.01)
    tess.save(tmp_path / "a.npz")
    assert torch.equal(tl.load(tmp_path / "a.npz").volume_error, tess.volume_error)


def test_labels_are_the_same_in_a_compiled_function(rng):
    tess = tl.transport(rng.random((4, 2))[REPEATS], VOLUMES, SQUARE)
    points = torch.from_numpy(rng.random((100, 2)))
    compiled = torch.compile(lambda x: tess.labels(1 - x), backend="eager")
    assert torch.equal(compiled(points), tess.labels(1 - points))


def test_hard_volumes_on_a_domain_are_its_volumes():
    tess = tl.fit([[0.5], [2.5]], [1.2, 2.8], tl.Box([0], [4]), volume_noise=0.2)
    assert torch.equal(tess.hard_volumes, tess.volumes)
    assert_allclose(tess.volume_error, 2 * (1.2 - tess.volumes[0]) / 4)
    assert tess.volume_error > 0.05


@pytest.mark.parametrize("commit", ["6c8e899", "1385c39"])
def test_hard_volumes_of_stored_results(pytestconfig, commit):
    tess = tl.load(pytestconfig.rootpath / "tests" / "data" / commit / "samples.npz")
    powers = torch.cdist(tess.measure.points, tess.seeds).square() - tess.weights
    assert_allclose(tess.hard_volumes, powers.argmin(1).bincount(tess.measure.weights))
