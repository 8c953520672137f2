"""The projection on exact cells, against references, closed forms and certificates."""

import numpy as np
import pytest
import torch
from peers import REFERENCES, circle, isotonic_projection, lattice, reference, rms, unit_box

import torchlag as tl

SQUARE = unit_box(2)


def project(points, volumes=None, measure=SQUARE, **options):
    return tl.ConvexOrderProjection(measure, volumes, **options)(points).numpy()


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_cases(shared, name):
    volumes, _, points, expected = reference(shared, name)
    result = tl.ConvexOrderProjection(SQUARE, volumes, tol=1e-9).solve(points)
    objective = rms(result.generators, volumes) ** 2 / 2
    assert objective == pytest.approx(REFERENCES[name][1], rel=3e-7)
    assert np.abs(result.points.numpy() - expected).max() < 1e-6
    assert result.converged
    assert result.iterations <= 16
    assert 0 <= result.gap < 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_one_dimension_is_isotonic_regression(seed):
    rng = np.random.default_rng(seed)
    points, volumes = rng.normal(0.5, 0.2 + 0.1 * seed, 60), rng.lognormal(0, 0.3 * seed, 60)
    found = project(points[:, None], volumes, unit_box(1), tol=1e-10)[:, 0]
    assert np.abs(found - isotonic_projection(points, volumes)).max() < 1e-8


def test_one_point_goes_to_the_barycentre():
    assert project([[7.0, -3.0]]) == pytest.approx(np.array([[0.5, 0.5]]), abs=1e-14)


def test_two_equal_cells_of_a_disk_reach_four_over_three_pi():
    disk, radius = tl.Polygon(circle(2000)), 4 / (3 * np.pi)
    for direction in circle(7):
        for reach in (0.2, 0.42, 0.43, 5.0):
            found = project([reach * direction, -reach * direction], measure=disk)
            assert found[0] == pytest.approx(min(reach, radius) * direction, abs=2e-6)


@pytest.mark.parametrize("count", [2, 3, 40])
def test_points_on_an_axis_reduce_to_one_dimension(rng, count):
    along, volumes = rng.normal(0.5, 0.6, count), rng.random(count) + 0.2
    expected = np.c_[isotonic_projection(along, volumes), np.full(count, 0.5)]
    assert project(np.c_[along, np.full(count, 3.0)], volumes) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("dilation", [0.5, 1.0, 1.3, 1e4])
def test_a_dilated_grid_comes_back(d, dilation):
    grid = lattice(*[5, 4, 3][:d])
    expected = 0.5 + min(dilation, 1) * (grid - 0.5)
    assert rms(project(0.5 + dilation * (grid - 0.5), measure=unit_box(d)) - expected) < 1e-6


def test_cocircular_points_make_sectors():
    disk = tl.Polygon(circle(1200))
    expected = circle(12, 2 / 3 * np.sinc(1 / 12))
    assert project(circle(12, 3.0), measure=disk) == pytest.approx(expected, abs=3e-6)


@pytest.mark.parametrize("noise", [0, 1e-15, 1e-9, 1e-4])
def test_points_that_are_all_but_equal_keep_their_offsets(rng, noise):
    offsets = noise * rng.normal(size=(50, 2))
    result = tl.ConvexOrderProjection(SQUARE).solve(offsets + np.array([3.0, -2.0]))
    assert result.points.numpy() == pytest.approx(0.5 + offsets - offsets.mean(0), abs=1e-12)
    assert not result.groups.any()


@pytest.mark.parametrize("noise", [0, 1e-14, 1e-7, 1e-3])
def test_twins_share_their_merged_cell(rng, noise):
    points, offsets = rng.normal(0.5, 1, (10, 2)), noise * rng.normal(size=(10, 2))
    alone = project(points, tol=1e-10)
    result = tl.ConvexOrderProjection(SQUARE).solve(np.r_[points + offsets, points - offsets])
    assert result.points.numpy() == pytest.approx(np.r_[alone + offsets, alone - offsets], abs=1e-6)
    assert torch.equal(result.groups[:10], result.groups[10:])


@pytest.mark.parametrize("distance", [1e4, 1e8, 1e13])
def test_far_points_go_to_the_centroids_that_they_expose(rng, distance):
    directions = rng.normal(size=(30, 2))
    exposed = tl.transport(directions, None, SQUARE, tol=1e-11).centroids.numpy()
    assert rms(project(exposed + distance * directions) - exposed) < 2e-7


def test_a_far_cloud_is_only_shifted(rng):
    points = rng.normal(0.5, 0.4, (30, 2))
    assert project(points + 1e4) == pytest.approx(project(points), abs=1e-6)


def awkward_points(rng):
    slope = np.linspace(0, 1, 30)
    return {
        "uniform": (rng.random((64, 2)), np.ones(64)),
        "three": (rng.normal(size=(3, 2)), np.array([1.0, 2.0, 3.0])),
        "collinear": (1.5 * np.c_[slope, slope / 2], np.ones(30)),
        "cocircular": (circle(30, 0.6), np.ones(30)),
        "heavy tails": (0.2 * rng.standard_cauchy((60, 2)), np.ones(60)),
        "six decades": (1.3 * rng.random((60, 2)), 10 ** rng.uniform(-6, 0, 60)),
        "far clusters": (
            np.repeat(1e4 * rng.normal(size=(8, 2)), 5, 0) + 0.1 * rng.normal(size=(40, 2)),
            np.ones(40),
        ),
    }


@pytest.mark.parametrize("case", awkward_points(np.random.default_rng(0)))
def test_answers_are_optimal_and_feasible(rng, case):
    points, volumes = awkward_points(rng)[case]
    volumes, cell_size = volumes / volumes.sum(), len(volumes) ** -0.5
    result = tl.ConvexOrderProjection(SQUARE, volumes, tol=1e-9).solve(points)
    found, groups = result.points.numpy(), result.groups.numpy()
    # Optimal: each group's mean is the centroid of its cell in the generators' tessellation.
    centroids = tl.transport(result.generators, volumes, SQUARE, tol=1e-10).centroids.numpy()
    means = np.array([np.average(found[groups == g], 0, volumes[groups == g]) for g in groups])
    assert rms(means - centroids, volumes) < 1e-6
    # Feasible: a soft partition of samples reaches P from within, up to their spacing.
    samples = SQUARE.sample(64**2, "gauss")
    assert rms(project(found, volumes, samples, eps=1e-5) - found, volumes) < 0.02 * cell_size
    assert rms(project(points, volumes) - found, volumes) < 1e-6 * cell_size


@pytest.mark.parametrize(("side", "corner"), [(1e-8, 0.0), (1.0, 1e6), (1e9, -3e9)])
@pytest.mark.parametrize("sampled", [False, True])
def test_units_and_origin_do_not_matter(rng, side, corner, sampled):
    points, volumes = rng.normal(0.5, 0.4, (25, 2)), rng.random(25) + 0.1
    here, there = SQUARE, tl.Box([corner] * 2, [corner + side] * 2)
    if sampled:
        here, there = here.sample(1024), there.sample(1024)
    moved = project(corner + side * points, 1e-30 * volumes, there)
    assert (moved - corner) / side == pytest.approx(project(points, volumes, here), abs=1e-7)


def test_result_types(rng):
    points = torch.tensor(rng.normal(0.5, 0.5, (20, 2)))
    layer = tl.ConvexOrderProjection(SQUARE)
    single, double = layer.solve(points.float()), layer.solve(points)
    assert single.points.dtype == torch.float32
    assert single.generators.dtype == single.potentials.dtype == torch.float64
    assert rms(single.points - double.points) < 1e-4 * 20**-0.5
    assert layer([[0, 0], [1, 1]]).dtype == torch.float64
    assert double.generators.numpy() == pytest.approx((points - double.points).numpy(), abs=1e-12)
    assert float(double.potentials.mean()) == pytest.approx(0, abs=1e-14)
    with pytest.raises(TypeError):
        _, _ = double


def test_potentials_give_the_cells(rng):
    box = tl.Box([2, -1], [4, 0])
    result = tl.ConvexOrderProjection(box, [1, 2, 3, 4]).solve(5 * rng.normal(size=(4, 2)))
    labels = (box.sample(2**16).points @ result.generators.T - result.potentials).argmax(1)
    assert (labels.bincount() / 2**16).tolist() == pytest.approx([0.1, 0.2, 0.3, 0.4], abs=1e-3)


def test_a_tolerance_below_rounding_converges(rng):
    layer = tl.ConvexOrderProjection(SQUARE, tol=1e-18)
    once = layer(rng.normal(0.5, 0.4, (40, 2)))
    assert rms(layer(once) - once) < 1e-10


@pytest.mark.filterwarnings("ignore:.*it jammed after:torchlag.ConvergenceWarning")
def test_points_that_all_tie_at_the_end_stay_where_they_are(rng):
    """Those on the boundary of C do, and no step follows the merge that leaves one generator.

    At this tol about one such item in 200 jams, and rounding decides which.
    """
    once = tl.ConvexOrderProjection(SQUARE, tol=1e-11)(rng.normal(0.5, 0.4, (60, 20, 2)))
    result = tl.ConvexOrderProjection(SQUARE, tol=1e-11, on_failure="warn").solve(once)
    assert result.converged.sum() >= 57
    is_one_tie = (result.groups == 0).all(1)
    assert is_one_tie.sum() > 3
    assert (result.points - once)[is_one_tie].abs().max() < 1e-11
