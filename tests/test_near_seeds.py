"""Cells agree with themselves, and with rational arithmetic, where float64 runs out of digits."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
import torch
import twins
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import torchlag as tl
from torchlag.ops.cells.double_double import add, multiply, two_product, two_sum
from torchlag.ops.pixels.labels import crowded

SQUARE = tl.Box([0, 0], [1, 1])


def test_double_doubles_against_rational_numbers(rng):
    a, b, c, e = rng.normal(size=(4, 50)) * 10.0 ** rng.integers(-8, 8, (4, 50))
    A, B, C, E = (np.array([*map(Fraction, x)]) for x in (a, b, c, e))

    def value(x):
        return np.array([Fraction(head) + Fraction(tail) for head, tail in zip(*x, strict=True)])

    x, y = two_sum(a, b), two_product(c, e)
    assert (value(x) == A + B).all()
    assert (value(y) == C * E).all()
    assert (abs(value(add(x, y)) - (A + B + C * E)) <= 1e-31 * (abs(A + B) + abs(C * E))).all()
    assert (abs(value(multiply(x, y)) / ((A + B) * C * E) - 1) <= 1e-31).all()


@pytest.mark.parametrize("d", [1, 2, 9])
def test_crowded_points_against_all_pairs(rng, d):
    points, reaches = rng.random((200, d)), 200 ** (-1 / d) * rng.random(200)
    distances = cdist(points, points, "chebyshev") + np.diag(np.full(200, np.inf))
    assert_array_equal(found := crowded(points, reaches), distances.min(1) <= reaches)
    assert 0 < found.sum() < 200


@pytest.mark.parametrize("kind", twins.KINDS)
@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_diagram_of_clusters(rng, d, kind):
    for corner, distance in [(0, 0), (0, 0), (1e9, 0), (0, 1e9)]:
        domain, walls = twins.domain_of(kind, d, corner)
        seeds, owners = twins.clusters(rng, d, corner)
        weights = twins.weights_for(rng, seeds, owners)
        if distance and kind in ("periodic", "film"):
            seeds[:, 0] += rng.integers(-1000, 1000, len(seeds))
        elif distance:
            seeds, weights = twins.moved_away(rng, seeds, weights, corner, distance)
        twins.check_identities(rng, tl.diagram(seeds, weights, domain), walls)


@pytest.mark.parametrize(("call", "gap"), [(tl.fit, 0), (tl.transport, 1e-7)])
@pytest.mark.parametrize(
    ("d", "kind", "corner"), [(1, "mesh", 0), (2, "box", 1e9), (2, "film", 0), (3, "convex", 1e3)]
)
def test_a_solve_on_clusters(rng, call, gap, d, kind, corner):
    domain, walls = twins.domain_of(kind, d, corner)
    points = twins.clusters(rng, d, corner if call is tl.fit else 0, [gap])[0]
    twins.check_identities(rng, call(points, None, domain), walls, slack=1e-6)


def test_a_periodic_fit_far_away_keeps_its_cells(rng, tmp_path):
    domain, walls = twins.domain_of("film", 2, 1e9)
    tess = tl.fit(twins.clusters(rng, 2, 1e9, [0])[0], None, domain)
    tess.save(tmp_path / "a.npz")
    twins.check_identities(rng, tl.load(tmp_path / "a.npz"), walls, slack=1e-6)
    with pytest.warns(UserWarning, match="too near to others"):
        assert (read_back(tess, tmp_path / "a.csv").volumes - tess.volumes).abs().max() > 1e-4


def test_many_twins_are_found_with_and_without_hints(rng):
    seeds = rng.random((300, 2))
    seeds = (seeds + np.spacing(seeds) * rng.integers(-3, 4, (10, 300, 2))).reshape(-1, 2)
    cold = tl.diagram(seeds, None, SQUARE)
    for tess in (cold, tl.diagram(seeds, None, SQUARE, start=cold)):
        assert_allclose(tess.surface_areas.sum() - 2 * tess.neighbours.areas.sum(), 4, atol=1e-9)
    assert_allclose(tess.volumes, cold.volumes, atol=1e-14)


@pytest.mark.parametrize("gap", [2.0**-53, 2.0**-30])
def test_twins_have_their_border_and_its_gradient(gap):
    """The weights put the border at x = 0.75 + w / (2 gap)."""
    seeds = [[0.75, 0.3], [0.75 + gap, 0.3]]
    weights = torch.tensor([-0.5 * gap, 0], dtype=torch.float64, requires_grad=True)
    tess = tl.diagram(seeds, weights, SQUARE)
    assert_allclose(tess.volumes.detach(), [0.5, 0.5], atol=1e-9)
    assert tess.rasterize((1, 4)).tolist() == [[0, 0, 1, 1]]
    (slopes,) = torch.autograd.grad(tess.surface_areas[0], weights)
    assert_allclose(slopes * gap, [1, -1])


@pytest.mark.parametrize("d", [2, 20])
def test_labels_of_twins_on_samples(rng, d):
    """In 20 dimensions torch finds them, and in 2 a kernel does."""
    seeds, points = rng.random((3, d)), rng.random((60, d))
    seeds = np.vstack([seeds, seeds + np.spacing(seeds) * rng.integers(-2, 3, seeds.shape)])
    tess = tl.diagram(seeds, None, tl.Samples(points))
    assert_array_equal(found := tess.labels(points), twins.exact_labels(tess, points))
    assert len(found.unique()) > 3


def test_soft_cells_of_far_seeds(rng):
    seeds, way = rng.integers(0, 1024, (8, 2)) / 1024, np.array([2.0**30, 0])
    samples = SQUARE.sample(500)
    near, far = tl.diagram(seeds, None, samples), tl.diagram(seeds + way, 2 * seeds @ way, samples)
    assert_allclose(far.volumes, near.volumes, atol=1e-5)


def read_back(tess, path, **options):
    tess.save(path, **options)
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    return tl.diagram(table[:, 1:3], table[:, 3], tess.measure)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("in_box", [False, True])
def test_the_seeds_of_a_file_give_the_same_cells(rng, tmp_path, in_box):
    points, far = rng.random((30, 2)), twins.domain_of("box", 2, 1e8)[0]
    voronoi = tl.diagram(points + 1e8, None, far)
    moved = twins.moved_away(rng, points, np.zeros(30), 0, 1e7)
    for tess in (
        tl.transport(points + 1e9, None, far),
        tl.fit(voronoi.centroids, voronoi.volumes, far),
        tl.diagram(*moved, SQUARE),
    ):
        back = read_back(tess, tmp_path / "a.csv", seeds_in_box=in_box)
        assert_allclose(back.volumes, tess.volumes, rtol=1e-4, atol=1e-7)


def test_a_file_says_when_its_seeds_cannot(rng, tmp_path):
    generators = rng.random((6, 2))
    generators[4] = generators[1] + 1e-8
    tess = tl.transport(generators, None, twins.domain_of("box", 2, 1e9)[0])
    with pytest.warns(UserWarning, match="seeds of rows 1, 4 are too near"):
        back = read_back(tess, tmp_path / "a.csv")
    assert (back.volumes - tess.volumes).abs().max() > 1e-3
    with warnings.catch_warnings(action="error"):  # a diagram's seeds are its cells
        assert torch.equal(read_back(back, tmp_path / "b.csv").volumes, back.volumes)
        tess.save(tmp_path / "a.npz")
    assert torch.equal(tl.load(tmp_path / "a.npz").rasterize(50), tess.rasterize(50))
