"""Seeded problems on which a path is apt to end too early, or not at all."""

import numpy as np
import pytest
import torch
from peers import rms, unit_box

import torchlag as tl


@pytest.mark.parametrize(("seed", "count", "d"), [(156, 64, 2), (1113, 30, 3)])
def test_a_facet_that_the_last_merge_removes_hides_no_error(seed, count, d):
    rng, cell_size = np.random.default_rng(seed), count ** (-1 / d)
    points = rng.random((count, d)) if d == 2 else rng.normal(0.5, 0.4, (count, d))
    volumes = rng.lognormal(0, 0, count)
    moved = points + rng.normal(0, 0.01 * cell_size / d**0.5, points.shape)
    layer, exact = (tl.ConvexOrderProjection(unit_box(d), volumes, tol=t) for t in (1e-6, 1e-11))
    assert rms(layer(moved, start=layer.solve(points)) - exact(moved)) < 1e-6 * cell_size


@pytest.mark.parametrize(("seed", "count", "d"), [(9503, 32, 3), (10814, 48, 2)])
def test_ties_merge_before_they_sink_below_rounding(seed, count, d):
    rng = np.random.default_rng(seed)
    points = rng.random((count, d)) if d == 3 else rng.normal(0.5, 0.35, (count, d))
    volumes = rng.lognormal(0, 0.7, count)
    tight, loose = (
        tl.ConvexOrderProjection(unit_box(d), volumes, tol=t).solve(points) for t in (1e-9, 1e-6)
    )
    assert tight.iterations < 26
    assert torch.equal(tight.groups, loose.groups)


def test_warm_solves_on_samples_end_within_tol(rng):
    samples = unit_box(2).sample(256, "random")
    points, volumes = rng.normal(0.5, 1, (100, 10, 2)), rng.lognormal(0, 1, 10)
    moved = points + 10 ** rng.uniform(-4, -2, (100, 1, 1)) * rng.normal(size=points.shape)
    layer, exact = (
        tl.ConvexOrderProjection(samples, volumes, eps=7e-4, tol=t) for t in (1e-6, 1e-11)
    )
    errors = layer(moved, start=layer.solve(points)) - exact(moved)
    assert max(rms(error, volumes) for error in errors) < 1e-6 * 10**-0.5


def test_rounding_at_the_least_eps_does_not_spoil_a_tight_solve():
    samples = unit_box(2).sample(128, "random")
    points = np.random.default_rng(125).normal(0.5, 0.2, (30, 2))
    loose, tight = (tl.ConvexOrderProjection(samples, eps=0, tol=t)(points) for t in (1e-6, 1e-10))
    assert rms(tight - loose) < 1e-6 * 30**-0.5


@pytest.mark.parametrize("seed", range(6))
def test_small_cells_do_not_hold_up_a_fit_in_3d(seed):
    rng = np.random.default_rng(seed)
    volumes = rng.lognormal(0, 1, 300)
    centroids = tl.transport(rng.random((300, 3)), volumes, unit_box(3)).centroids.numpy()
    centroids = centroids + rng.normal(0, 0.05 * 300 ** (-1 / 3), centroids.shape)
    assert tl.fit(centroids, volumes, unit_box(3)).iterations <= 20


@pytest.mark.parametrize("seed", range(24))
def test_centroids_far_outside_a_thin_box_are_fitted(seed):
    """Many neighbours meet in the wrong order here, and some have to be turned round."""
    rng = np.random.default_rng(seed)
    centroids, volumes = 21 * (rng.random((80, 2)) - 0.5), 10 ** rng.uniform(-4, 0, 80)
    tess = tl.fit(centroids, volumes, tl.Box([0, 0], [30, 1]))
    assert tess.volumes.numpy() == pytest.approx(30 * volumes / volumes.sum(), rel=1e-6)
