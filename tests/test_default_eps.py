"""The default ε on data as users have it: unequal axes, raw units, offsets and flat directions."""

import numpy as np
import pytest
import torch
from peers import leaf, places, solve, unit_box
from torch.autograd import gradcheck

import torchlag as tl


def stretching(rng, d, ratio):
    """A matrix that gives round samples unequal axes, in no particular directions."""
    return np.geomspace(1, ratio, d)[:, None] * np.linalg.qr(rng.normal(size=(d, d)))[0]


@pytest.mark.parametrize(("d", "count"), [(2, 300), (3, 1024), (8, 512), (64, 512)])
@pytest.mark.parametrize("ratio", [1, 1000])
def test_points_halfway_keep_their_spread_along_every_axis(rng, d, count, ratio):
    """A linear map takes C to that of the mapped samples, so round ones give its boundary."""
    normal, matrix = rng.normal(size=(count, d)), stretching(rng, d, ratio)
    normal -= normal.mean(0)
    slabs = np.geomspace(1 / ratio, 1, d)
    generators = rng.normal(size=(12, d)) * np.stack([np.ones(d), slabs])[:, None]
    edges = tl.transport(generators, None, tl.Samples(normal), tol=1e-3).centroids.numpy() @ matrix
    layer = tl.ConvexOrderProjection(tl.Samples(1e4 + normal @ matrix))
    axes = np.linalg.eigh(np.cov((normal @ matrix).T))[1]
    inside = layer.solve(1e4 + edges / 2)
    kept = (inside.points.numpy() @ axes).std(1) / (edges / 2 @ axes).std(1)
    assert np.abs(kept - 1).max() < 0.02
    assert inside.iterations.max() <= 15
    assert layer.solve(1e4 + 1.5 * edges[0]).iterations <= 40


def test_points_that_are_outside_only_along_a_short_axis(rng):
    samples = rng.normal(size=(600, 2)) * [1000, 1]
    result = tl.ConvexOrderProjection(tl.Samples(samples)).solve(30 * rng.normal(size=(20, 2)))
    assert result.iterations <= 40
    assert 0.8 < result.points[:, 1].std() < 1.1


def test_with_many_round_samples_it_is_a_tenth_of_spacing_times_cell_size(rng):
    samples = tl.Box([0, 0], [3, 3]).sample(2500)
    result = tl.ConvexOrderProjection(samples).solve(rng.normal(size=(16, 2)))
    assert float(result.eps) == pytest.approx(0.1 * float(samples.width) ** 2 / 50 / 4)


@pytest.mark.parametrize("count", [400, 9])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_follows_the_least_variance_that_is_not_flat(rng, dtype, count):
    """Three axes in 12 dimensions, with more samples than dimensions or with fewer."""
    own = rng.normal(size=(count, 3)) * [1, 10, 100]
    samples = torch.tensor(own @ np.linalg.qr(rng.normal(size=(12, 3)))[0].T).to(dtype)
    result = tl.ConvexOrderProjection(tl.Samples(samples)).solve(samples[:4])
    least = np.linalg.eigvalsh(np.cov(own.T, bias=True))[0]
    assert float(result.eps) == pytest.approx(0.012 * least, rel=1e-4)


@pytest.mark.parametrize("task", ["project", "fit", "transport"])
def test_it_follows_samples_that_are_learnt(rng, task):
    learnt, points = (
        tl.Samples(torch.nn.Parameter(unit_box(2).sample(256).points)),
        rng.random((5, 2)),
    )
    learnt.points.data *= torch.tensor([30, 0.1])
    found, wanted = (solve(task, points, None, m) for m in (learnt, tl.Samples(learnt.points)))
    assert torch.equal(places(found), places(wanted))


@pytest.mark.parametrize("d", [2, 16])
def test_the_generators_unit_and_origin_change_no_label(rng, d):
    samples, generators = rng.normal(size=(1500, d)), rng.normal(size=(15, d))
    scales = np.array([1, 1e-9, 1e-3, 1e3, 1e9])[:, None, None]
    moved = scales * (generators + 100 * rng.normal(size=(5, 1, d)))
    labels = tl.transport(moved, None, tl.Samples(samples)).labels(samples)
    assert (labels == labels[0]).all()
    assert (labels[0].bincount() - 100).abs().max() <= 8


@pytest.mark.parametrize(("d", "ratio"), [(2, 30), (2, 1000), (16, 1000)])
def test_a_transport_on_unequal_axes_has_even_hard_cells(rng, d, ratio):
    matrix = stretching(rng, d, ratio)
    samples, generators = rng.normal(size=(1500, d)) @ matrix, rng.normal(size=(15, d))
    shapes = np.stack([np.eye(d), matrix, np.linalg.inv(matrix).T])
    tess = tl.transport(generators @ shapes, None, tl.Samples(samples))
    for labels in tess.labels(samples):
        assert (labels.bincount() - 100).abs().max() <= 8


def test_a_diagram_of_a_transports_seeds_has_its_soft_cells(rng):
    samples = tl.Samples(rng.normal(size=(400, 2)) * [1, 20])
    tess = tl.transport(1e-3 * rng.normal(size=(7, 2)), None, samples)
    again = tl.diagram(tess.seeds, tess.weights, samples)
    assert torch.allclose(again.coupling(), tess.coupling(), atol=1e-8)


def test_one_far_generator_does_not_raise_the_others_eps(rng):
    samples, generators = rng.normal(size=(1500, 4)), rng.normal(size=(15, 4))
    generators[0] *= 1e5
    labels = tl.transport(generators, None, tl.Samples(samples)).labels(samples)
    assert (labels.bincount() - 100).abs().max() <= 8


@pytest.mark.parametrize(
    ("task", "options"),
    [
        ("project", {}),
        ("transport", {}),
        ("fit", {"t": 5, "separation": 0.02}),
        ("fit", {"centroid_noise": 0.1, "volume_noise": 0.2}),
    ],
)
@pytest.mark.parametrize("count", [40, 2500], ids=["by variance", "by spacing"])
def test_gradcheck_in_samples_that_are_made_afresh(rng, task, options, count):
    def outputs(points, volumes, samples, weights, matrix):
        measure = tl.Samples(samples @ matrix, weights)
        result = solve(task, points, volumes, measure, tol=1e-11, **options)
        return places(result), result.potentials, result.coupling().square().mean(0)

    arrays = rng.random((6, 2)), rng.random(6) + 1, rng.random((count, 2)), rng.random(count) + 1
    inputs = (*map(leaf, arrays), leaf([[1, 0.1], [0, 0.9]]))
    assert gradcheck(outputs, inputs, check_forward_ad=True, fast_mode=True, atol=1e-6, rtol=1e-4)


def test_the_gradient_has_no_kink_at_samples_whose_axes_are_exactly_equal(rng):
    grid, points = unit_box(2).sample(64, "grid").points, rng.random((4, 2))

    def project(sides):
        return tl.ConvexOrderProjection(tl.Samples(grid * sides), tol=1e-11)(points)

    assert gradcheck(project, leaf([1, 1]), atol=1e-7, rtol=1e-5)
