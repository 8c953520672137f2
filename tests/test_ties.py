"""A solve on a domain is right or says that it is not: its ties are tested, and its rounding."""

import warnings

import numpy as np
import pytest
import stress
import torch
from families import FAMILIES, domain, stream
from peers import rms, unit_box

import torchlag as tl
from torchlag.ops.cells.domain import ExactIntegrator
from torchlag.solvers.exact.path.loop import new_path
from torchlag.solvers.exact.path.tie_test import check_ties

DISTANCES = 1e5, 1e7, 1e8, 1e9, 1e11, 1e13, 1e16, 1e20, 1e40, 1e90
DIGITS = "ran out of digits"


def shortfall(points, volumes):
    """What the test finds for one tie that fills the unit box, if each point is a part."""
    n, d = points.shape
    path, volumes = new_path(d, d + 1), np.asarray(volumes, float)
    path.set(
        points=points, volumes=volumes, cell_volumes=np.ones(1), attainable=1e-7, max_error=1e-7
    )
    path.outcome.owners, path.predictor.n = np.zeros(n, np.int64), 1
    path.predictor.zero()
    path.parts.set(labels=np.arange(n), count=n)
    cells, clipper = path.newton.cells, path.newton.clipper
    cells.moments, cells.neighbours.starts = np.array([[0.5] * d + [-1]]), np.zeros(2, np.int64)
    ExactIntegrator.of_box(np.array([[0.0] * d, [1.0] * d])).prepare(clipper, False)
    clipper.background = 1.0
    check_ties(path)
    return path.violation


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("share", [0.5, 0.1, 1e-3])
def test_two_parts_lie_no_further_apart_than_a_slab_and_the_rest(d, share):
    slab = np.full((2, d), 0.5)
    slab[:, 0] = share / 2, (1 + share) / 2
    for factor in (0.0, 0.5, 0.9999, 1.0):
        assert shortfall(0.5 + factor * (slab - 0.5), [share, 1 - share]) == 0
    distance = 1e-3 * rms(slab - 0.5, np.array([share, 1 - share]))
    assert 0 < shortfall(0.5 + 1.001 * (slab - 0.5), [share, 1 - share]) < 1.01 * distance


def test_a_tie_that_only_a_triple_junction_parts_is_found_false():
    """Any one of its cells could be cut from the other two, which is all that a plane can test."""
    angles = 0.3 + 2 * np.pi / 3 * np.arange(3)
    cells = tl.transport(np.c_[np.cos(angles), np.sin(angles)], None, unit_box(2), tol=1e-10)
    spokes = cells.centroids.numpy() - 0.5
    assert shortfall(0.5 + 0.999 * spokes, [1 / 3] * 3) == 0
    assert shortfall(0.5 + 1.001 * spokes, [1 / 3] * 3) > 0
    for spoke in 1.001 * spokes:
        assert shortfall(0.5 + np.array([spoke, -spoke / 2]), [1 / 3, 2 / 3]) == 0


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("count", [2, 4, 6])
def test_the_centroids_of_any_cells_are_as_far_apart_as_parts_can_be(rng, d, count):
    volumes = rng.dirichlet(np.full(count, 3.0))
    cells = tl.transport(rng.random((count, d)), volumes, unit_box(d), tol=1e-10)
    spokes = cells.centroids.numpy() - 0.5
    assert shortfall(0.5 + 0.99 * spokes, volumes) == 0
    assert shortfall(0.5 + 1.01 * spokes, volumes) > 0


@pytest.mark.parametrize("stray", [0, 7, 19])
def test_among_many_parts_each_is_tested(rng, stray):
    points = rng.normal(0.5, 0.02, (20, 2))
    assert shortfall(points, [0.05] * 20) == 0
    points[stray] = 1.1, 0.5
    assert shortfall(points, [0.05] * 20) > 0


@pytest.mark.parametrize(
    ("family", "number", "seed", "tol", "copies"),
    [("awkward, L", 10098, 3029, 1e-6, 60), ("non-convex", 244, 3029, 1e-8, 24)],
)
def test_a_cell_on_both_sides_of_a_notch_is_not_merged(rng, family, number, seed, tol, copies):
    """A projection moves no more than its points do, so copies that differ by rounding agree.

    About one in five first ends on a false tie, 100 to 30,000 times tol off.
    """
    problem = FAMILIES[family][0](stream(family, number, seed), number)
    points = problem.points * rng.normal(1, 1e-13, (copies, *problem.points.shape))
    found, shares = problem.solve(points, tol=tol).points, problem.volumes / problem.volumes.sum()
    cell_size = float(problem.measure.width) * len(shares) ** -0.5
    assert max(rms(own - found[0], shares) for own in found) < 4 * tol * cell_size
    lower, upper = problem.measure.bounds
    assert ((lower < found) & (found < upper)).all()


def test_a_far_outlier_does_not_loosen_tol():
    assert not stress.run("awkward, L", 8526, 6029).fault


@pytest.mark.parametrize(
    ("family", "number", "most"), [("awkward, 30:1 box", 330, 70), ("noisy", 64, 42)]
)
def test_a_tie_whose_neighbour_is_within_tol_needs_no_second_solve(family, number, most):
    trial = stress.run(family, number, 11)
    assert not trial.fault
    assert trial.steps <= most


def solved(task, points, measure, **options):
    """The projected points or the centroids, or None if the call says that it has missed tol."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", tl.ConvergenceWarning)
        try:
            if task == "project":
                return tl.ConvexOrderProjection(measure, **options)(points).numpy()
            return getattr(tl, task)(points, None, measure, **options).centroids.numpy()
        except (tl.ConvergenceError, tl.ConvergenceWarning):
            return None


def with_one_at(distance, points):
    return np.r_[distance * np.array([[1, 2, 0.5]])[:, : points.shape[1]], points[1:]]


@pytest.mark.parametrize("name", ["square", "L", "cube"])
@pytest.mark.parametrize(("task", "furthest"), [("project", 1e8), ("transport", 1e8), ("fit", 0)])
def test_one_far_point_leaves_the_others_right_or_is_reported(rng, name, task, furthest):
    """The answer is a series in 1 / distance, whose first two terms come from near points."""
    measure = domain(name)
    points = rng.normal(0.5, 0.4, (20, measure.dimension))
    near, further = (solved(task, with_one_at(x, points), measure) for x in (3e3, 6e3))
    cell_size = float(measure.width) * 20 ** (-1 / measure.dimension)
    for distance in DISTANCES:
        found = solved(task, with_one_at(distance, points), measure)
        if found is None:
            assert distance > furthest
        else:
            expected = further + (further - near) * (1 - 6e3 / distance)
            assert rms(found - expected) < 4e-6 * cell_size


@pytest.mark.parametrize("distance", [1e14, 1e90])
def test_the_failure_names_the_far_point(rng, distance):
    points, square = with_one_at(distance, rng.normal(0.5, 0.4, (20, 2))), unit_box(2)
    for call in (
        lambda: tl.ConvexOrderProjection(square)(points),
        lambda: tl.fit(points, None, square),
        lambda: tl.fit(points, None, square, separation=0),
        lambda: tl.transport(points, None, square),
    ):
        with pytest.raises(tl.ConvergenceError, match=DIGITS):
            call()


def test_an_item_with_a_far_point_fails_alone(rng):
    points = rng.normal(0.5, 0.4, (3, 20, 2))
    points[1, 0] = 1e13
    layer = tl.ConvexOrderProjection(unit_box(2), on_failure="warn")
    with pytest.warns(tl.ConvergenceWarning, match=DIGITS):
        result = layer.solve(points)
    assert result.converged.tolist() == [True, False, True]
    assert torch.equal(result.points[2], layer(points[2]))


def test_a_looser_tol_reaches_further(rng):
    points = rng.normal(0.5, 0.4, (20, 2))
    assert solved("project", with_one_at(1e9, points), unit_box(2)) is None
    found = solved("project", with_one_at(1e9, points), unit_box(2), tol=1e-3)
    assert rms(found - solved("project", with_one_at(1e6, points), unit_box(2))) < 1e-3 * 20**-0.5


@pytest.mark.parametrize("name", ["square", "L", "cube"])
@pytest.mark.parametrize("tol", [1e-6, 1e-18])
def test_a_cloud_that_is_all_far_gives_the_cells_of_its_directions(rng, name, tol):
    """So it does with a row repeated, whose copies share one cell."""
    measure = domain(name)
    points = rng.normal(size=(20, measure.dimension))
    points[3] = points[11]
    expected = tl.transport(points, None, measure, tol=1e-10).centroids.numpy()
    for distance in DISTANCES[1:]:
        assert rms(solved("project", distance * points, measure, tol=tol) - expected) < 2e-7
