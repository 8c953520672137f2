"""Derivatives against finite differences, in reverse and in forward mode."""

import numpy as np
import pytest
import torch
from peers import gradcheck, lattice, leaf, star, unit_box

import torchlag as tl
from torchlag.ops.linalg import preconditioner as multigrid

MEASURES = {
    "interval": lambda: unit_box(1),
    "square": lambda: unit_box(2),
    "cube": lambda: unit_box(3),
    "star": star,
    "samples": lambda: unit_box(2).sample(256),
    "samples in 4D": lambda: unit_box(4).sample(256),
}


def check(function, *inputs):
    assert gradcheck(function, inputs, atol=1e-6, rtol=1e-4)


def cells(tess):
    return tess.centroids, tess.volumes, tess.generators, tess.potentials, tess.seeds, tess.weights


@pytest.mark.parametrize("place", ["outside", "inside", "partly tied", "equal"])
@pytest.mark.parametrize("name", MEASURES)
def test_projection(rng, name, place):
    measure = MEASURES[name]()
    points = rng.normal(0, 0.03 if place == "inside" else 1.5, (6, measure.dimension))
    if place in ("partly tied", "equal"):
        points[1] = points[0] + (0.0 if place == "equal" else 0.1 / measure.dimension)
    layer = tl.ConvexOrderProjection(measure, tol=1e-11)
    inputs = leaf(points), leaf(rng.random(6) + 0.5)
    if not name.startswith("samples"):
        groups = layer.solve(*inputs).groups
        assert (groups[0] == groups[1]) == (place != "outside") or measure.dimension == 1

    def solve(points, volumes):
        result = layer.solve(points, volumes)
        return result.points, result.generators, result.potentials

    check(solve, *inputs)


@pytest.mark.parametrize("name", ["square", "samples"])
def test_projection_at_the_default_tolerance(rng, name):
    layer = tl.ConvexOrderProjection(MEASURES[name]())
    assert torch.autograd.gradcheck(layer, leaf(rng.normal(0.5, 0.4, (10, 2))))


@pytest.mark.parametrize("spread", [0.05, 0.4, 2.0])
def test_hard_argmax(rng, spread):
    samples = tl.Samples(rng.random((40, 2)), rng.random(40) + 0.2)
    layer = tl.ConvexOrderProjection(samples, eps=0, tol=1e-8)
    inputs = leaf(rng.normal(0.5, spread, (5, 2))), leaf(rng.random(5) + 0.5)
    assert torch.autograd.gradcheck(layer, inputs, eps=1e-5, atol=1e-4)


@pytest.mark.parametrize("name", MEASURES)
def test_transport(rng, name):
    measure = MEASURES[name]()
    inputs = leaf(rng.normal(size=(5, measure.dimension))), leaf(rng.random(5) + 0.5)
    check(lambda y, v: cells(tl.transport(y, v, measure, tol=1e-12)), *inputs)


@pytest.mark.parametrize("separation", [None, 0.05, 0])
@pytest.mark.parametrize("name", ["square", "cube", "star", "samples", "samples in 4D"])
def test_fit(rng, name, separation):
    measure = MEASURES[name]()
    truth = tl.transport(rng.normal(size=(5, measure.dimension)), rng.random(5) + 0.5, measure)
    noise = 0.01 * torch.randn_like(truth.centroids)
    layer = tl.LaguerreFit(measure, t=10, separation=separation, tol=1e-11)
    check(lambda b, v: cells(layer(b, v)), leaf(truth.centroids + noise), leaf(truth.volumes))


@pytest.mark.parametrize("task", ["project", "fit", "transport"])
def test_samples_points_and_weights(rng, task):
    measure, points = unit_box(2).sample(20), torch.tensor(lattice(2, 2) + 0.1 * rng.random((4, 2)))
    layer = tl.ConvexOrderProjection(measure, tol=1e-12)

    def solve(samples, weights):
        measure.points, measure.weights = samples, weights
        if task == "project":
            return layer(torch.stack([points, 3 * points]))
        if task == "fit":
            return cells(tl.fit(points, [1, 2, 3, 4], measure, t=5, tol=1e-12))
        tess = tl.transport(points, [1, 2, 3, 4], measure, tol=1e-12)
        return tess.centroids, tess.volumes, tess.potentials, tess.seeds, tess.weights

    check(solve, leaf(measure.points), leaf(rng.random(20) + 0.5))


def test_soft_labels_reach_the_centroids(rng):
    pixels, layer = lattice(3, 3), tl.LaguerreFit(unit_box(2), tol=1e-11)
    centroids = leaf(lattice(2, 2) + 0.05 * rng.random((4, 2)))
    check(lambda b, v: layer(b, v).soft_labels(pixels, 0.05), centroids, leaf([1, 1.2, 0.9, 1]))


def test_equal_points_keep_their_own_gradients():
    points = leaf([[-2, 0.5], [-2, 0.5], [3, 0.5]])
    projected = tl.ConvexOrderProjection(unit_box(2))(points)
    gradient = torch.autograd.grad(projected[0, 0], points)[0]
    assert gradient[:, 0].tolist() == pytest.approx([0.5, -0.5, 0], abs=1e-9)


@pytest.mark.parametrize("name", ["square", "samples"])
def test_float32_gradients_are_near_float64s(rng, name):
    layer, probe = tl.ConvexOrderProjection(MEASURES[name]()), torch.randn(8, 30, 2)
    single = torch.tensor(rng.normal(0.5, 0.4, (8, 30, 2)), dtype=torch.float32, requires_grad=True)
    double = leaf(single.detach())
    found, wanted = (torch.autograd.grad((layer(x) * probe).sum(), x)[0] for x in (single, double))
    assert found.dtype == torch.float32
    assert (found - wanted).norm() < 1e-3 * wanted.norm()


@pytest.mark.parametrize(("count", "d"), [(30, 2), (20, 3)])
def test_ties_and_gradients_do_not_depend_on_tol_or_on_a_start(rng, count, d):
    points = leaf(rng.normal(0.5, 0.4, (40, count, d)))
    probe, found = torch.randn_like(points), []
    earlier = tl.ConvexOrderProjection(unit_box(d)).solve(points + 1e-3 * torch.randn_like(points))
    for tol, start in ((1e-10, None), (1e-6, None), (1e-4, None), (1e-6, earlier)):
        result = tl.ConvexOrderProjection(unit_box(d), tol=tol).solve(points, start=start)
        found.append((result.groups, torch.autograd.grad(result.points, points, probe)[0]))
    for groups, gradient in found[1:]:
        assert torch.equal(groups, found[0][0])
        assert (gradient - found[0][1]).norm(dim=(1, 2)).max() < 1e-3 * count**0.5


@pytest.mark.parametrize("solver", ["frank_wolfe", "subgradient"])
def test_the_papers_solvers_have_newtons_gradient(rng, solver):
    points = leaf(np.repeat(rng.normal(size=(3, 2)), 2, 0) + 0.05 * rng.normal(size=(6, 2)))
    found, wanted = (
        torch.autograd.grad(tl.ConvexOrderProjection(unit_box(2), solver=s)(points)[0, 0], points)[
            0
        ]
        for s in (solver, "newton")
    )
    assert torch.allclose(found, wanted, atol=1e-8)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("task", ["project", "fit", "transport"])
@pytest.mark.parametrize("sampled", [False, True])
def test_an_overflow_upstream_reaches_the_inputs_of_its_own_item(rng, sampled, task, bad):
    def solve(points, volumes, samples):
        measure = tl.Samples(samples) if sampled else unit_box(2)
        if task == "project":
            return tl.ConvexOrderProjection(measure)(points, volumes)
        return getattr(tl, task)(points, volumes, measure).centroids

    inputs = tuple(map(leaf, (rng.random((2, 6, 2)), np.ones((2, 6)), rng.random((200, 2)))))
    probe = torch.tensor(rng.normal(size=(2, 6, 2)))
    clean = torch.autograd.grad(solve(*inputs), inputs[:2], probe)
    probe[1, 3, 0] = bad
    *found, on_samples = torch.autograd.grad(solve(*inputs), inputs, probe, allow_unused=True)
    for gradient, wanted in zip(found, clean, strict=True):
        assert torch.equal(gradient[0], wanted[0])
        assert not gradient[1].isfinite().any()
    assert not sampled or not on_samples.isfinite().any()
    change = torch.func.jvp(lambda x: solve(x, *inputs[1:]), inputs[:1], (probe,))[1]
    assert change.isfinite().all((1, 2)).tolist() == [True, False]


def test_a_gradient_scaler_skips_the_step_that_overflowed(rng):
    points = torch.nn.Parameter(torch.tensor(rng.random((6, 2))).float())
    before, scaler = points.detach().clone(), torch.amp.GradScaler("cpu", init_scale=2.0**20)
    projected = tl.ConvexOrderProjection(unit_box(2).sample(200))(points)
    scaler.scale(projected.half().square().sum().float()).backward()
    scaler.step(torch.optim.SGD([points], lr=0.1))
    scaler.update()
    assert scaler.get_scale() == 2.0**19
    assert torch.equal(points, before)


@pytest.mark.parametrize("task", ["project", "fit", "transport"])
@pytest.mark.parametrize(("count", "d"), [(2700, 2), (400, 3)])
def test_a_problem_large_enough_for_the_multigrid(rng, threads, monkeypatch, task, count, d):
    threads(2)
    box, volumes, cell_size = unit_box(d), rng.lognormal(0, 0.3, count), count ** (-1 / d)
    points = tl.transport(rng.random((count, d)), volumes, box).centroids
    points = points + torch.tensor(rng.normal(0, 0.03 * cell_size, (count, d)))

    def solve(points, volumes):
        if task == "project":
            return tl.ConvexOrderProjection(box, tol=1e-10)(1.5 * points, volumes)
        return getattr(tl, task)(points, volumes, box, tol=1e-10).centroids

    inputs, probe = (leaf(points), leaf(volumes)), torch.tensor(rng.normal(size=(count, d)))
    ways = cell_size * torch.randn_like(points), torch.randn(count).double()
    answer, levels, aggregate = solve(*inputs), [], multigrid.aggregate
    monkeypatch.setattr(
        multigrid, "aggregate", lambda *given: levels.append(1) or aggregate(*given)
    )
    gradients = torch.autograd.grad(answer, inputs, probe)
    assert levels
    _, forward = torch.func.jvp(solve, inputs, ways)
    with torch.no_grad():
        ahead, behind = (
            solve(*(x + step * way for x, way in zip(inputs, ways, strict=True)))
            for step in (1e-6, -1e-6)
        )
    wanted = (ahead - behind) / 2e-6
    assert (forward - wanted).norm() < 1e-4 * wanted.norm()
    found = sum((gradient * way).sum() for gradient, way in zip(gradients, ways, strict=True))
    assert abs(found - (probe * wanted).sum()) < 1e-4 * wanted.norm()
