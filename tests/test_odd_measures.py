"""Measures on one point or with no mass, far points on samples, and measures that change later."""

import math

import numpy as np
import pytest
import torch
from peers import leaf, places, solve, star, unit_box
from torch.testing import assert_close

import torchlag as tl

TASKS = ["project", "fit", "transport"]


@pytest.mark.parametrize("eps", ["auto", 0])
@pytest.mark.parametrize("task", TASKS)
def test_every_cell_of_one_point_has_its_barycentre_there(rng, task, eps):
    point = torch.tensor([0.1, 1e8 + 0.3], dtype=torch.float64)
    samples = tl.Samples(point.repeat(7, 1), rng.random(7))
    result = solve(task, rng.random((4, 2)), [1, 2, 3, 4], samples, eps=eps)
    assert_close(places(result), point.expand(4, 2), atol=1e-7, rtol=0)
    assert np.allclose(result.coupling(), [0.1, 0.2, 0.3, 0.4], atol=1e-3)


def images(rng):
    """A usual one, one with a single lit pixel, and a blank one."""
    values = rng.random((3, 8, 8)) * np.array([1, 0, 0])[:, None, None]
    values[1, 2, 3] = 1
    return leaf(values)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("task", TASKS)
def test_an_item_with_no_mass_fails_alone(rng, task, backend):
    density, points = images(rng), leaf(8 * rng.random((4, 2)))
    measure = tl.Samples.from_image(density, dimension=2)
    with pytest.raises(tl.ConvergenceError, match="batch item 2: the measure has no mass"):
        solve(task, points, None, measure, backend=backend)
    with pytest.warns(tl.ConvergenceWarning, match="batch item 2: the measure has no mass"):
        result = solve(task, points, None, measure, backend=backend, on_failure="warn")
    assert result.converged.tolist() == [True, True, False]
    alone = places(solve(task, points, None, tl.Samples.from_image(density[0])))
    assert_close(places(result)[0], alone, atol=1e-5, rtol=0)
    assert np.allclose(places(result)[1:].detach(), [[[3.5, 2.5]], [[0, 0]]], atol=1e-9)
    others = [] if task == "project" else [result.volumes, result.covariances, result.seeds]
    loss = sum(x.square().sum() for x in (places(result), result.coupling(), *others))
    on_points, on_density = torch.autograd.grad(loss, (points, density))
    assert on_points.isfinite().all()
    assert on_density.isfinite().all()


def test_the_other_calls_go_on_past_odd_items(rng):
    measure = tl.Samples.from_image(images(rng).detach(), dimension=2)
    points, spreads = 8 * rng.random((4, 2)), np.tile(np.eye(2), (4, 1, 1))
    assert np.allclose(tl.diagram(points, None, measure).volumes.sum(1), measure.total)
    with pytest.warns(tl.ConvergenceWarning, match="no mass"):
        values = tl.support_function(points, None, measure, on_failure="warn")
    assert np.allclose(values[1:], [points.mean(0) @ [3.5, 2.5], 0])
    with pytest.warns(tl.ConvergenceWarning, match="items 1, 2: .* on one point"):
        curved = tl.fit_anisotropic(points, None, spreads, measure, on_failure="warn")
    assert curved.converged.tolist() == [True, False, False]


@pytest.mark.parametrize("eps", ["auto", 0])
@pytest.mark.parametrize("task", TASKS)
def test_one_far_point_leaves_the_others_right_or_is_named(rng, task, eps):
    samples, points = unit_box(2).sample(256), rng.normal(0.5, 0.4, (4, 8, 2))[[0, 0, 0, 0]]
    points[:, 0] = np.array([10, 1e6, 1e12, 1e30])[:, None] * [1, 2]
    with pytest.warns(tl.ConvergenceWarning, match="too far out for float64"):
        result = solve(task, points, None, samples, eps=eps, on_failure="warn", max_iter=60)
    assert result.converged[0]
    assert not result.converged[2:].any()
    if result.converged[1]:
        points[0, 0] = 1e4, 2e4
        nearer = solve(task, points[0], None, samples, eps=eps)
        assert_close(places(result)[1], places(nearer), atol=1e-5, rtol=0)


def two_triangles():
    return tl.Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]])


SPOILT = [
    (lambda: tl.Box([0, 0], [1, 1]), "upper", math.nan, "upper must be finite"),
    (lambda: tl.Box([0, 0], [1, 1], True), "lower", 2, "box is empty"),
    (lambda: tl.Polygon([[0, 0], [1, 0], [0, 1]]), "vertices", math.inf, "vertices must be finite"),
    (lambda: tl.Polygon([[0, 0], [1, 0], [0, 1]]), "ring_ends", 9, "ring_ends must cut"),
    (lambda: tl.Polytope([[0, 0], [1, 0], [0, 1]]), "vertices", math.nan, "vertices must be fin"),
    (two_triangles, "density", -1, "density must not be negative"),
    (two_triangles, "density", math.nan, "density must be finite"),
    (two_triangles, "simplices", -1, "simplices must index"),
    (lambda: unit_box(2).sample(50), "points", math.nan, "points must be finite"),
    (lambda: unit_box(2).sample(50), "points", 1e200, "points are too far out"),
    (lambda: unit_box(2).sample(50), "weights", -1, "weights must not be negative"),
]


@pytest.mark.parametrize(("make", "field", "value", "message"), SPOILT)
def test_a_measure_that_is_spoilt_later_is_refused_by_name(rng, make, field, value, message):
    measure, points = make(), 0.4 * rng.random((5, 2))
    tess = tl.transport(points, None, measure)
    getattr(measure, field)[0] = value
    spreads = np.tile(0.01 * np.eye(2), (5, 1, 1))
    calls = [tl.fit, tl.transport, tl.diagram, lambda x, v, m: tl.fit_anisotropic(x, v, spreads, m)]
    for call in calls:
        with pytest.raises(ValueError, match=message):
            call(points, None, measure)
    if not isinstance(measure, tl.Samples):
        with pytest.raises(ValueError, match=message):
            make().load_state_dict(measure.state_dict())
        assert tess.rasterize(4).max() < 5
        getattr(tess.measure, field)[0] = value
        with pytest.raises(ValueError, match=message):
            tess.rasterize(4)


@pytest.mark.parametrize("how", ["fit", "diagram", "curved", "compiled"])
def test_a_result_keeps_its_domain(rng, how):
    box, points = tl.Box([0, 0], [1, 1]), torch.tensor(rng.random((6, 2)))
    if how == "curved":
        tess = tl.fit_anisotropic(
            points, None, np.tile(np.eye(2) / 72, (6, 1, 1)), box, samples=900
        )
    elif how == "compiled":
        tess = torch.compile(tl.LaguerreFit(box), fullgraph=True, backend="eager")(points)
    else:
        tess = getattr(tl, how)(points, None, box)
    before = tess.rasterize(12), tess.neighbours.areas
    box.load_state_dict(tl.Box([0, 0], [2, 2]).state_dict())
    assert_close((tess.rasterize(12), tess.neighbours.areas), before)
    assert float(tl.fit(points, None, box).measure.total) == 4


@pytest.mark.parametrize("is_learnt", [False, True])
@pytest.mark.parametrize("task", TASKS)
def test_a_result_keeps_its_samples(rng, task, is_learnt):
    samples = tl.Samples(torch.nn.Parameter(torch.rand(80, 2).double(), is_learnt))
    result = solve(task, rng.random((5, 2)), None, samples)
    before = result.coupling()
    samples.points.data.neg_()
    assert torch.equal(result.coupling(), before)


def test_results_share_one_copy_of_a_measure(rng):
    domain, points = star(), 0.3 * rng.random((5, 2))
    with torch.inference_mode():
        first = tl.fit(points, None, domain)
    assert tl.transport(points, None, domain).measure is first.measure is not domain
    assert tl.transport(points, None, first.measure).measure is first.measure
    assert not first.measure.vertices.is_inference()


def test_too_many_samples_for_an_anisotropic_fit():
    with pytest.raises(ValueError, match=r"samples is too large: .* of memory"):
        tl.fit_anisotropic([[0.5, 0.5]], None, [np.eye(2) / 12], unit_box(2), samples=10**13)
