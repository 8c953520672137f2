"""Solves on periodic boxes."""

import copy
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from peers import gradcheck
from tilings import AXES, box_of, periods, powers, random_cells, scattered, tiled
from torch.utils.data import default_collate

import torchlag as tl
from torchlag.ops.linalg import hessian


def moments(rng, box, count, noise=0.0):
    """Those of random cells, from their tiling."""
    cells = tiled(*random_cells(rng, box, count), box)
    centroids, volumes = cells.centroids[:count].numpy(), cells.volumes[:count].numpy()
    size = (float(box.total) / count) ** (1 / box.dimension)
    return (centroids + noise * size * rng.normal(size=centroids.shape))[volumes > 0], volumes[
        volumes > 0
    ]


def recovery(rng, box, count, t):
    """The share of points that the fit of some cells' moments puts right."""
    seeds, weights = random_cells(rng, box, count)
    cells, points = tiled(seeds, weights, box), box.sample(5000, "random").points
    rows = np.flatnonzero(cells.volumes[:count] > 0)
    given = scattered(rng, cells.centroids.numpy()[rows], box)
    tess = tl.fit(given, cells.volumes[rows], box, t=t, separation=1e-10, tol=1e-8)
    assert_allclose(tess.volumes, cells.volumes[rows], rtol=2e-6)
    # The minimum's own equation: a centroid misses by as much as its seed is held back.
    misses = given - tess.centroids.numpy()
    assert_allclose(misses, (tess.seeds.numpy() - given) / (t - 1), atol=1e-8, rtol=0.05)
    return np.mean(rows[tess.labels(points)] == powers(points, seeds, weights, box).argmin(1))


@pytest.mark.parametrize("count", [1, 2, 3, 40])
@pytest.mark.parametrize(
    ("axes", "sides"),
    [*((x, [1, 1.3, 0.7]) for x in AXES), ("xyz", [1, 1, 0.02]), ("z..", [1, 1, 0.05])],
)
def test_cells_come_back_from_their_volumes_and_centroids(rng, axes, sides, count):
    assert recovery(rng, box_of(axes, np.array(sides, float)), count, 1e4) > 0.999


@pytest.mark.parametrize("count", [1, 2, 3, 40])
@pytest.mark.parametrize(("axes", "sides"), [("xy", [1, 0.02]), ("xyz", [0.03, 1, 0.05])])
def test_in_a_rod_a_centroid_says_so_little_of_a_facets_tilt_that_t_shows(rng, axes, sides, count):
    box = box_of(axes, np.array(sides))
    assert recovery(rng, box, count, 1e4) > 0.997
    assert recovery(rng, box, count, 1e5) > 0.999


CALLS = {
    "fit": lambda x, v, box, **more: tl.fit(x, v, box, tol=1e-10, **more),
    "noisy": lambda x, v, box, **more: tl.LaguerreFit(
        box, centroid_noise=0.02, volume_noise=0.1, tol=1e-10
    )(x, v, **more),
    "transport": lambda x, v, box, **more: tl.transport(x, v, box, tol=1e-11, **more),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@each_call
@pytest.mark.parametrize("axes", AXES)
def test_the_answer_is_its_tilings_and_moves_with_the_input(rng, axes, call):
    box = box_of(axes)
    centroids, volumes = moments(rng, box, 12, 0.05)
    tess, count = call(centroids, volumes, box), len(volumes)
    laps = np.floor(tess.seeds.numpy() / box.upper.numpy()) * periods(box)
    whole = tiled(tess.seeds.numpy() - laps, tess.weights.numpy(), box)
    assert_allclose(tess.volumes, whole.volumes[:count], atol=1e-9)
    assert_allclose(tess.centroids.numpy() - laps, whole.centroids[:count], atol=1e-9)
    if call is not CALLS["noisy"]:
        assert_allclose(tess.volumes, volumes, rtol=1e-9)
    ways = scattered(rng, np.tile(rng.normal(size=len(axes)) * box.periodic, (count, 1)), box)
    moved = call(centroids + ways, volumes, box)
    assert_allclose(moved.centroids.numpy() - ways, tess.centroids, atol=1e-8)
    assert_allclose(moved.seeds.numpy() - ways, tess.seeds, atol=1e-8)
    assert_allclose(moved.weights, tess.weights, atol=1e-8)
    elsewhere = call(centroids + 1e3, volumes, box_of(axes, lower=1e3))
    assert_allclose(elsewhere.centroids - 1e3, tess.centroids, atol=1e-8)


@each_call
@pytest.mark.parametrize(("axes", "count"), [("x", 3), ("xy", 1), ("xy", 2), ("y.", 5), ("xyz", 4)])
def test_gradcheck(rng, axes, count, call):
    box = box_of(axes)
    centroids, volumes = moments(rng, box, count, 0.02)

    def outputs(x, v):
        tess = call(x, v, box)
        return tess.seeds, tess.weights, tess.centroids, tess.potentials, tess.covariances

    given = [torch.tensor(x, requires_grad=True) for x in (scattered(rng, centroids, box), volumes)]
    assert gradcheck(outputs, given, eps=1e-6, atol=2e-5)


@each_call
def test_a_batch_with_a_box_and_a_mask_each_is_its_items(rng, call):
    upper = rng.uniform(0.5, 2, (3, 2))
    box, mask = tl.Box([0, 0], upper, [True, False]), rng.random((3, 9)) < 0.8
    points = torch.tensor(rng.random((3, 9, 2)) * upper[:, None] * [3, 1], requires_grad=True)
    tess = call(points, None, box, mask=mask)
    (gradient,) = torch.autograd.grad(tess.weights.square().sum(), points)
    assert not tess.seeds[~mask].any()
    for k, item in enumerate(tess):
        own = call(points[k, mask[k]], None, tl.Box([0, 0], upper[k], [True, False]))
        (wanted,) = torch.autograd.grad(own.weights.square().sum(), points)
        assert item.measure.periodic == (True, False)
        assert_allclose(item.centroids.detach()[mask[k]], own.centroids.detach(), atol=1e-9)
        assert_allclose(gradient[k], wanted[k], atol=1e-7)
    again = default_collate(list(tess))
    assert_array_equal(again.rasterize(9), tess.rasterize(9))


@each_call
def test_a_warm_start_follows_rows_across_the_seam(rng, call):
    box = box_of("xy")
    centroids, volumes = moments(rng, box, 60)
    centroids -= centroids[0] - 1e-4
    moved = scattered(rng, centroids - 1e-3, box)
    cold, warm = (call(moved, volumes, box, start=x) for x in (None, call(centroids, volumes, box)))
    assert_allclose(
        warm.centroids, cold.centroids, atol=1e-3
    )  # a fit's barrier depends on its path
    assert warm.iterations <= 4 < cold.iterations


def test_a_large_fit_takes_the_same_path_wherever_its_rows_lie(rng):
    centroids, volumes = moments(rng, box := box_of("xy"), 3000, 0.1)
    way = rng.normal(size=2)
    moved = tl.fit(scattered(rng, centroids + way, box), volumes, box)
    assert_allclose(moved.weights, tl.fit(centroids, volumes, box).weights, atol=1e-10)


@pytest.mark.parametrize(("axes", "count"), [("xy", 6000), ("xyz", 1500)])
def test_the_multigrid_is_as_quick_across_seams_and_its_derivative_right(
    rng, monkeypatch, axes, count
):
    multiply, products = hessian.multiply, []
    monkeypatch.setattr(hessian, "multiply", lambda *x: products.append(1) or multiply(*x))
    counts = []
    for box in (box_of("." * len(axes)), box_of(axes)):
        cells = tl.quantize(np.ones(count), box, tol=0.3)
        leaf, products[:] = cells.centroids.clone().requires_grad_(), []
        tess = tl.fit(leaf, None, box, tol=1e-9)
        counts.append(len(products))
    assert counts[1] < 1.3 * counts[0]
    (gradient,) = torch.autograd.grad(tess.seeds[:, 0].sum(), leaf)
    assert_allclose(gradient.sum(0), count * np.eye(len(axes))[0], atol=1e-4 * count)


@pytest.mark.parametrize("separation", [1e-3, 0.1])
def test_the_cells_of_huddled_rows_come_back_in_the_images_nearest_to_them(separation, rng):
    periods = np.array([1, 0.05])
    box = tl.Box([0, 0], periods, True)
    given, volumes = 0.3 * rng.random((100, 8, 2)), 10 ** rng.uniform(-4, 0, (100, 8))
    tess = tl.fit(given, volumes, box, separation=separation)
    assert (np.abs(tess.centroids.numpy() - given) / periods).max() <= 0.5
    assert_allclose(tl.diagram(tess.seeds, tess.weights, box).centroids, tess.centroids, atol=1e-7)


def test_a_tight_tol_is_reached_where_the_terms_of_the_dual_cancel(rng):
    box = tl.Box([0, 0, 0], [0.76157, 0.054247, 0.34985], periodic=True)
    generators = np.array(
        [[3128, 415, 1090], [2663, 369, 2444], [1554, 398, 2380], [3381, 525, 2181]]
    )
    shares = np.array([0.018, 0.0054, 0.9224, 0.0542])
    batch = 1e-4 * generators + rng.normal(0, 1e-12, (100, 4, 3))  # each rounds in its own way
    found = tl.transport(batch, shares, box, tol=1e-9).volumes / box.total
    assert np.abs(found.numpy() / shares - 1).max() <= 1e-9


def test_generators_that_are_equal_but_for_a_period_share_a_cell():
    tess = tl.transport([[0.0], [-1e-17], [1.0], [0.4]], [1, 1, 1, 3], tl.Box(0, 1, True))
    assert tess.groups.tolist() == [0, 0, 0, 1]
    assert_allclose(tess.centroids[:, 0], [-0.05, -0.05, 0.95, 0.45], atol=1e-9)


def test_equal_centroids_get_a_cell_each_even_with_no_separation():
    tess = tl.fit([[0.0, 0.5], [1.0, 0.5], [0.5, 0.5]], None, box_of("xy"), separation=0)
    assert_allclose(tess.rasterize(300).flatten().bincount() / 300**2, 1 / 3, atol=0.01)


@pytest.mark.parametrize("axes", ["xy", "xz."])
def test_quantize_lowers_the_periodic_energy_until_the_seeds_are_centroids(rng, axes):
    box, volumes, energies = box_of(axes), rng.lognormal(0, 0.4, 25), []
    tess = tl.quantize(volumes, box, callback=lambda _, energy: energies.append(energy))
    assert (tess.seeds - tess.centroids).norm(dim=1).max() < 0.01 * box.width / 25 ** (
        1 / len(axes)
    )
    assert ((box.lower <= tess.seeds) & (tess.seeds <= box.upper)).all()
    assert np.diff(energies).max() < 1e-4 * energies[-1]
    points = box.sample(20_000).points
    squares = powers(points, tess.seeds, 0, box)[np.arange(len(points)), tess.labels(points)]
    assert energies[-1] == pytest.approx(squares.mean(), rel=0.01)


def test_the_calls_that_need_the_convex_set_refuse_it_and_say_why():
    box, points = box_of("y."), [[0.2, 0.3], [0.7, 0.8]]
    layer = tl.ConvexOrderProjection(box_of(".."))
    calls = {
        "ConvexOrderProjection": lambda: tl.ConvexOrderProjection(box),
        "Projection": lambda: layer(points, measure=box),
        "support_function": lambda: tl.support_function(points, None, box),
        "in_convex_order": lambda: tl.in_convex_order(points, None, box.sample(99)),
        "extrapolate": lambda: tl.extrapolate(points, None, box, 2),
        "reconstruct": lambda: tl.reconstruct(points, None, box),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"{name} needs the convex set.*periodic box has none"):
            call()


@pytest.mark.parametrize("call", [tl.fit, tl.transport, tl.diagram])
def test_flat_cells_on_its_samples_are_refused_and_not_given_walls(call):
    box = box_of("xy")
    for samples in (box.sample(99), tl.Samples.from_image(np.ones((9, 9)), box)):
        with pytest.raises(ValueError, match="samples of a periodic box"):
            call([[0.2, 0.3], [0.7, 0.8]], None, samples)


@pytest.mark.parametrize("call", [tl.fit, tl.transport, tl.diagram])
@pytest.mark.parametrize("far", [1e17, 1e300])
def test_a_row_too_far_to_be_placed_in_its_period_is_named(call, far):
    with pytest.raises(ValueError, match=r"for float64 in row 1$"):
        call([[0.2, 0.3], [far, 0.8], [0.6, 0.1]], None, box_of("xy"))


@pytest.mark.parametrize("flags", ["x", [True], [True] * 3, [0, 1], 1, None, [[True, True]]])
def test_flags_that_are_not_one_for_each_axis_are_refused(flags):
    with pytest.raises(ValueError, match="periodic must be True, False or 2 such flags"):
        tl.Box([0, 0], [1, 1], flags)


def test_the_flags_are_part_of_a_periodic_boxes_state_alone():
    plain, box = tl.Box([0, 0], [1, 1], [False, False]), box_of("y.")
    assert (list(plain.state_dict()), plain.periodic) == (["lower", "upper"], (False, False))
    for one, other in ((plain, box), (box, plain)):
        with pytest.raises(RuntimeError, match="periodic_axes"):
            copy.deepcopy(one).load_state_dict(other.state_dict())
    loaded = tl.Box([0, 0], [5, 5], np.array([True, True])).half()
    loaded.load_state_dict(box.state_dict())
    wanted = tl.diagram([[0.1, 0.1]], None, box).centroids
    for own in (loaded, pickle.loads(pickle.dumps(box))):
        assert "periodic=(False, True)" in repr(own)
        assert_array_equal(tl.diagram([[0.1, 0.1]], None, own).centroids, wanted)
    with pytest.raises(ValueError, match="periodic along the same axes"):
        default_collate([tl.diagram([[0.1, 0.1]], None, own) for own in (box, box_of("xy"))])
    with pytest.raises(ValueError, match="periodic needs 1, 2 or 3 dimensions"):
        tl.Box([0] * 4, [1] * 4, True)


def test_it_passes_through_vmap_and_the_compiler(rng):
    fit, points = tl.LaguerreFit(box_of("xy")), torch.tensor(3 * rng.random((2, 6, 2)))

    def loss(x):
        tess = fit(x)
        return tess.surface_areas.sum() + tess.render(x, 8, 0.01).square().sum()

    wanted = torch.func.grad(loss)(points)
    assert_allclose(torch.vmap(torch.func.grad(loss))(points), wanted, atol=1e-9)
    torch.compile(loss, fullgraph=True, backend="aot_eager")(points.requires_grad_()).backward()
    assert_allclose(points.grad, wanted, atol=1e-9)


def test_an_exported_program_has_the_shifts(rng):
    class Facets(tl.LaguerreFit):
        def forward(self, x):
            return super().forward(x).neighbours

    model, (one, other) = Facets(box_of("xy")), torch.tensor(3 * rng.random((2, 6, 2)))
    assert_array_equal(
        torch.export.export(model, (one,)).module()(other).shifts, model(other).shifts
    )
