"""The laws that the paper proves about C, and the functions that are built on them."""

import numpy as np
import pytest
import torch
from peers import lattice, leaf, reference, rms, star, unit_box

import torchlag as tl

SQUARE = unit_box(2)
MEASURES = {
    "square": lambda: SQUARE,
    "cube": lambda: unit_box(3),
    "star": star,
    "samples": lambda: tl.Samples(SQUARE.sample(200).points, np.linspace(1, 2, 200)),
}


@pytest.fixture(params=[(name, seed) for name in MEASURES for seed in range(3)], ids=str)
def case(request):
    """A measure, volumes, and two sets of points that lie partly outside C."""
    name, seed = request.param
    rng, measure = np.random.default_rng(seed), MEASURES[name]()
    points = torch.tensor(rng.normal(0, 0.3 + 0.2 * seed, (2, 14, measure.dimension)))
    return measure, torch.tensor(rng.dirichlet(np.full(14, 3.0))), *points


def exact_layer(measure, volumes):
    return tl.ConvexOrderProjection(measure, volumes, eps=0, tol=1e-8)


def inner(volumes, left, right):
    return float((volumes[:, None] * left * right).sum())


def test_the_projection_is_idempotent_and_lands_in_c(case):
    measure, volumes, points, _ = case
    once = exact_layer(measure, volumes)(points)
    assert rms(tl.ConvexOrderProjection(measure, volumes, eps=0)(once) - once, volumes) < 1e-6
    assert tl.in_convex_order(once, volumes, measure)
    assert not tl.in_convex_order(once + 1e-3 * (points - once), volumes, measure)


def test_the_projection_is_firmly_non_expansive(case):
    measure, volumes, first, second = case
    layer = exact_layer(measure, volumes)
    for other in (second, first + 0.01 * second):
        moved = layer(first) - layer(other)
        assert inner(volumes, moved, moved) <= inner(volumes, moved, first - other) + 1e-9


def test_the_projection_keeps_the_barycentre_and_commutes_with_permutations(case):
    measure, volumes, points, _ = case
    projected, order = exact_layer(measure, volumes)(points), torch.arange(14) * 5 % 14
    assert torch.allclose(volumes @ projected, measure.barycentre, atol=1e-9)
    assert rms(exact_layer(measure, volumes[order])(points[order]) - projected[order]) < 1e-7


def test_the_jacobian_is_symmetric_with_eigenvalues_between_zero_and_one(case):
    measure, volumes, points, _ = case
    jacobian = torch.func.jacrev(exact_layer(measure, volumes))(points).reshape(points.numel(), -1)
    roots = volumes.sqrt().repeat_interleave(measure.dimension)
    jacobian = roots[:, None] * jacobian / roots
    assert torch.allclose(jacobian, jacobian.T, atol=1e-5)
    values = torch.linalg.eigvalsh(jacobian)
    assert -1e-5 < values[0] <= values[-1] < 1 + 1e-5


def test_the_support_function_is_convex_and_homogeneous(case):
    measure, volumes, first, second = case
    batch = torch.stack([first, second, (first + second) / 2, 1e3 * first])
    a, b, middle, scaled = tl.support_function(batch, volumes, measure).tolist()
    assert middle < (a + b) / 2
    assert scaled == pytest.approx(1e3 * a, rel=1e-7)
    result = exact_layer(measure, volumes).solve(first)
    support = float(tl.support_function(result.generators, volumes, measure))
    assert support == pytest.approx(inner(volumes, result.generators, result.points), abs=1e-7)


def test_the_support_functions_gradient_is_volume_times_centroid(case):
    measure, volumes, generators, _ = case
    gradient = torch.func.grad(tl.support_function)(generators, volumes, measure)
    centroids = tl.transport(generators, volumes, measure, eps=0).centroids
    assert torch.allclose(gradient, volumes[:, None] * centroids, atol=1e-6)


def test_the_support_function_on_samples_is_a_linear_program(rng):
    from scipy.optimize import linear_sum_assignment

    samples, generators = rng.random((60, 3)), rng.normal(size=(6, 3))
    scores = samples @ np.repeat(generators, 10, 0).T
    expected = scores[linear_sum_assignment(scores, maximize=True)].mean()
    found = tl.support_function(generators, None, tl.Samples(samples))
    assert float(found) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("parts", [2, 9])
@pytest.mark.parametrize("rule", ["at random", "by nearest site"])
def test_the_barycentres_of_any_partition_lie_in_c(rng, parts, rule):
    pixels = lattice(20, 20)
    labels = rng.integers(parts, size=400)
    if rule == "by nearest site":
        labels = np.abs(pixels[:, None] - pixels[rng.choice(400, parts, False)]).sum(2).argmin(1)
    centroids = np.array([pixels[labels == k].mean(0) for k in range(parts)])
    for measure in (SQUARE, tl.Samples(pixels)):
        assert tl.in_convex_order(centroids, np.bincount(labels), measure)
        assert not tl.in_convex_order(centroids + 0.01, np.bincount(labels), measure)


def test_groups_name_the_face():
    """Pushing the halves of a 2×2 grid apart leaves each half free to be cut in any way."""
    squares, layer = lattice(2, 2), tl.ConvexOrderProjection(SQUARE)
    for scales, groups in (([3, 0.5], [0, 0, 1, 1]), ([0.5, 3], [0, 1, 0, 1]), (3, [0, 1, 2, 3])):
        assert layer.solve(0.5 + (squares - 0.5) * scales).groups.tolist() == groups
        hard = tl.ConvexOrderProjection(SQUARE.sample(100, "grid"), eps=0)
        assert hard.solve(0.5 + (squares - 0.5) * scales).groups.tolist() == groups


def test_the_t_junction():
    centroids = np.array([[1 / 6, 1 / 2], [2 / 3, 1 / 4], [2 / 3, 3 / 4]])
    assert np.abs(tl.ConvexOrderProjection(SQUARE)(centroids).numpy() - centroids).max() < 1e-5
    tess = tl.fit(centroids, None, SQUARE, t=1e4, separation=0)
    assert rms(tess.centroids.numpy() - centroids) < 1e-3 / np.sqrt(3)


@pytest.mark.parametrize(
    ("t", "error"), [(2, 7.02e-3), (10, 2.34e-3), (50, 6.98e-4), (250, 1.86e-4), (1250, 4.25e-5)]
)
def test_the_error_falls_with_t(shared, t, error):
    volumes, centroids, _, _ = reference(shared, "voronoi20")
    tess = tl.fit(centroids, volumes, SQUARE, t=t, separation=0)
    assert rms(tess.centroids.numpy() - centroids, volumes) == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("measure", [tl.Box([1, 2], [3, 3]), tl.Box([1, 2], [3, 3]).sample(300)])
def test_extrapolate_follows_its_formula(rng, measure):
    points, volumes, t = leaf(rng.normal(2, 0.5, (6, 2))), leaf(rng.random(6) + 0.5), 3.0
    centre, dilation = measure.barycentre, t / (t - 1)
    options = {"eps": 0.01 if isinstance(measure, tl.Samples) else "auto", "tol": 1e-11}
    dilated = centre + dilation * (points - centre)
    projected = tl.ConvexOrderProjection(measure, **options)(dilated, volumes)
    found = tl.extrapolate(points, volumes, measure, t, **options)
    assert torch.allclose(found, centre + (dilated - projected) / (dilation - 1), atol=1e-9)
    assert torch.autograd.gradcheck(
        lambda x, v: tl.extrapolate(x, v, measure, t, **options), (points, volumes)
    )


def test_reconstruct_recovers_voronoi_cells(shared):
    volumes, centroids, _, _ = reference(shared, "voronoi20")
    truth = tl.transport(np.random.RandomState(999).rand(20, 2), volumes, SQUARE, tol=1e-12)
    cells = tl.reconstruct(centroids, volumes, SQUARE).cells()
    for found, wanted in zip(cells, truth.cells(), strict=True):
        distances = np.linalg.norm(found.vertices[:, None] - wanted.vertices, axis=2)
        assert max(distances.min(0).max(), distances.min(1).max()) < 1e-6


def test_reconstruct_on_every_measure(case):
    measure, volumes, generators, _ = case
    truth = tl.transport(generators, volumes, measure, eps=0, tol=1e-10)
    tess = tl.reconstruct(truth.centroids, volumes, measure)
    resolved = 200**-0.5 / 20 if isinstance(measure, tl.Samples) else 1e-6
    assert rms(tess.centroids - truth.centroids, volumes) < resolved
    inside = truth.centroids.lerp(measure.barycentre, 100 * resolved)
    for other in (inside, truth.centroids + 100 * resolved * generators):
        with pytest.raises(ValueError, match=r"Use torchlag\.fit"):
            tl.reconstruct(other, volumes, measure)


def test_reconstruct_refuses_steel(shared):
    volumes, centroids, _, _ = reference(shared, "steel243")
    with pytest.raises(ValueError, match=r"Use torchlag\.fit"):
        tl.reconstruct(centroids, volumes, SQUARE)
