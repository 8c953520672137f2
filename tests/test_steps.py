"""Inputs on which a few cells would cut every step short, if nothing dealt with them."""

import numpy as np
import pytest
import torch
from families import domain
from growth import draw
from scipy.spatial import KDTree

import torchlag as tl

SQUARE = tl.Box([0, 0], [1, 1])


def assert_has_volumes(tess, volumes, tol=1e-6):
    found = (tess.volumes / tess.volumes.sum()).numpy()
    assert found == pytest.approx(volumes / volumes.sum(), rel=2 * tol)


def noisy_grains(rng, measure, count):
    seeds = measure.sample(count, "random", 1).points.numpy()
    pixels = np.concatenate([measure.sample(60 * count, "grid").points.numpy(), seeds])
    labels = KDTree(seeds).query(pixels)[1]
    volumes = np.bincount(labels).astype(float)
    centroids = np.stack([np.bincount(labels, x) for x in pixels.T], 1) / volumes[:, None]
    size = (float(measure.total) / count) ** 0.5
    return rng.normal(centroids, 0.2 * size), volumes * rng.lognormal(0, 0.2, count)


@pytest.mark.parametrize("name", ["L", "ring", "star"])
def test_noisy_grains_in_a_domain_with_gaps_take_few_steps(rng, name):
    centroids, volumes = noisy_grains(rng, domain(name), 1000)
    tess = tl.fit(centroids, volumes, domain(name))
    assert tess.iterations <= 80
    assert_has_volumes(tess, volumes)


def test_patches_leave_the_projection_as_it_is(rng):
    """P is the projection exactly when it lies in C, and X − P has its support there."""
    points, volumes = noisy_grains(rng, domain("L"), 600)
    result = tl.ConvexOrderProjection(domain("L"), volumes).solve(torch.tensor(points))
    assert result.iterations <= 70
    baseline = tl.ConvexOrderProjection(domain("L"), volumes, tol=1e-4).solve(result.points)
    assert (baseline.points - result.points).norm(dim=1).mean() < 1e-4
    shares = torch.tensor(volumes / volumes.sum())
    reached = shares @ (result.generators * result.points).sum(1)
    support = tl.support_function(result.generators, volumes, domain("L"))
    assert float(reached) == pytest.approx(float(support), abs=1e-8)


def test_tight_clusters_take_few_steps(rng):
    centroids = rng.normal(rng.random((5, 2))[rng.integers(5, size=1500)], 0.02)
    volumes = rng.lognormal(0, 0.5, 1500)
    tol = 1e-5  # generators end 4e-10 apart, so one ulp in them moves a volume by over 1e-6
    tess = tl.fit(centroids, volumes, SQUARE, tol=tol)
    assert tess.iterations <= 80
    assert_has_volumes(tess, volumes, tol)


def test_separate_objects_each_get_their_own_cell_in_few_steps(rng):
    corners = 3 * np.indices((15, 15)).reshape(2, -1).T + rng.uniform(0, 1, (225, 2))
    vertices = corners[:, None] + np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    triangles = 4 * np.arange(225)[:, None, None] + np.array([[0, 1, 2], [0, 2, 3]])
    objects = tl.Mesh(vertices.reshape(-1, 2), triangles.reshape(-1, 3))
    tess = tl.fit(corners + 0.5, None, objects)
    assert tess.iterations <= 30
    assert tess.centroids.numpy() == pytest.approx(corners + 0.5, abs=1e-4)


@pytest.mark.parametrize("task", ["project", "fit"])
def test_two_specks_beside_one_large_grain(task):
    points, volumes = np.array([[0.1, 0.1, 0.1], [0.5, 0.5, 0.5], [0.2, 0.3, 0.25]]), [1, 8e5, 1.1]
    cube = tl.Box([0, 0, 0], [1, 1, 1])
    if task == "fit":
        assert_has_volumes(tl.fit(points, volumes, cube), np.array(volumes))
    else:  # the specks can lie where they are, so all move by the mean's offset alone
        shift = 0.5 - np.average(points, 0, volumes)
        found = tl.ConvexOrderProjection(cube, volumes)(torch.tensor(points))
        assert found.numpy() == pytest.approx(points + shift, abs=1e-3)


def test_volumes_that_float64_cannot_match_are_not_passed_off_in_silence(rng):
    generators = np.r_[rng.random((5, 2)), [[0.5, 0.5], [0.5 + 1e-12, 0.5]]]
    with pytest.warns(tl.ConvergenceWarning, match="as near as float64.*tol of that size"):
        tess = tl.transport(generators, [1, 1, 1, 1, 1, 1, 0.01], SQUARE)
    assert abs(float(tess.volumes[-1]) * 601 - 1) > 2e-6


def test_a_large_fit_is_the_same_on_any_number_of_threads(threads):
    _, points, volumes, measure, _ = draw("noisy", 1, 0, 6000, "domains")
    found = []
    for count in (1, 2):
        threads(count)
        found.append(tl.fit(points, volumes, measure).generators)
    assert torch.equal(*found)
