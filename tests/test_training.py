"""The layers as PyTorch modules: batches, warm starts, transforms, copies and threads."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from peers import circle, leaf, rms, star, unit_box
from torch import func, nn
from torch.autograd import forward_ad

import torchlag as tl

SQUARE = unit_box(2)


@pytest.fixture(params=["box", "samples"])
def measure(request):
    return unit_box(2) if request.param == "box" else unit_box(2).sample(512)


@pytest.fixture
def points(rng):
    return torch.tensor(rng.normal(0.5, 0.4, (3, 7, 2)))


def is_alike(in_a_batch, alone, measure):
    """To the last bit on a domain. On samples the order of a sum depends on the batch."""
    return (in_a_batch - alone).abs().max() <= 1e-12 * isinstance(measure, tl.Samples)


def test_a_batch_is_its_items(rng, measure):
    points, volumes = rng.normal(0.5, 0.4, (2, 3, 7, 2)), rng.random((3, 7)) + 0.2
    layer = tl.ConvexOrderProjection(measure)
    result, tess = layer.solve(points, volumes), tl.fit(points, volumes, measure, separation=0.1)
    assert result.converged.shape == tess.iterations.shape == (2, 3)
    assert is_alike(result.points[1, 2], layer(points[1, 2], volumes[2]), measure)
    alone = tl.fit(points[1, 2], volumes[2], measure, separation=0.1)
    assert torch.allclose(tess[1][2].weights, alone.weights, atol=1e-12)
    assert torch.equal(tess[1, -1].rasterize(16), alone.rasterize(16))
    assert len(list(tess[0, :2])) == 2
    assert layer(points[:1, :1]).shape == (1, 1, 7, 2)
    assert layer(points[0, 0], volumes).shape == (3, 7, 2)
    assert layer(points[:0]).shape == (0, 3, 7, 2)


def test_masked_rows_are_ignored_whatever_they_hold(measure, points):
    mask = torch.tensor([[1] * 7, [1, 0, 1, 1, 0, 0, 1], [0, 0, 0, 1, 0, 0, 0]]).bool()
    points, volumes = leaf(points.where(mask[..., None], torch.nan)), leaf(mask * 2.0 - 1)
    layer = tl.ConvexOrderProjection(measure)
    result = layer.solve(points, volumes, mask=mask)
    tess = tl.LaguerreFit(measure, separation=0.1)(points, volumes, mask=mask)
    outputs = [
        result.points,
        result.potentials,
        tess.centroids,
        tess.volumes,
        tess.weights,
        tess.seeds,
    ]
    image = tess.soft_labels([[0.2, 0.3]], 0.1)
    gradients = torch.autograd.grad(sum((x**2).sum() for x in [*outputs, image]), (points, volumes))
    for tensor in (*outputs, *gradients, image[:, 0]):
        assert tensor.isfinite().all()
        assert not tensor[~mask].any()
    assert (result.groups[~mask] == -1).all()
    assert torch.allclose(result.points[1, mask[1]], layer(points[1, mask[1]]), atol=1e-12)
    assert tess[1].rasterize(32).unique().tolist() == [0, 2, 3, 6]


@pytest.mark.parametrize("eps", ["auto", 0])
def test_a_start_saves_steps_and_a_stale_one_changes_nothing(rng, measure, eps):
    layer, points = tl.ConvexOrderProjection(measure, eps=eps), rng.normal(0.5, 0.5, (4, 25, 2))
    earlier, moved = layer.solve(points), points + 0.002 * rng.normal(size=points.shape)
    cold, warm = layer.solve(moved), layer.solve(moved, start=earlier)
    assert warm.iterations.sum() < cold.iterations.sum()
    assert rms(warm.points - cold.points) < 4e-7
    stale = [
        layer.solve(points[:, ::-1]),
        layer.solve(1e3 * points),
        layer.solve(0 * points),
        layer.solve(points, np.logspace(-3, 0, 25)),
        layer.solve(points, mask=np.arange(25) < 9),
        tl.transport(points[0], None, star()),
        tl.ConvexOrderProjection(SQUARE, solver="frank_wolfe", tol=0.1).solve(points),
    ]
    for start in stale:
        assert rms(layer(moved, start=start) - cold.points) < 4e-7


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("tied", [False, True])
def test_a_start_takes_a_third_of_the_steps_after_a_small_move(rng, sampled, tied):
    shape = (8 if sampled else 64, 64, 2)
    layer = tl.ConvexOrderProjection(SQUARE.sample(4096) if sampled else SQUARE)
    points = rng.random(shape) if tied else rng.normal(0.5, 1, shape)
    moved = points + rng.normal(0, 0.01 / 8 / 2**0.5, shape)
    warm, cold = layer.solve(moved, start=layer.solve(points)), layer.solve(moved)
    assert 3 * warm.iterations.sum() <= cold.iterations.sum()
    assert torch.equal(warm.groups, cold.groups)
    assert rms(warm.points - cold.points) < 1e-6 / 8


def test_a_long_series_of_starts_stays_quick(rng):
    layer, points = tl.ConvexOrderProjection(SQUARE), rng.random((8, 64, 2))
    result, steps = layer.solve(points), []
    for _ in range(60):
        points = points + rng.normal(0, 0.01 / 8 / 2**0.5, points.shape)
        result = layer.solve(points, start=result)
        steps.append(result.iterations.double().mean())
    cold = layer.solve(points)
    assert np.mean(steps[30:]) < 0.36 * cold.iterations.double().mean()
    assert rms(result.points - cold.points) < 1e-6 / 8


def test_a_start_may_have_had_more_rows_in_its_mask(rng):
    layer, points, mask = tl.ConvexOrderProjection(SQUARE), rng.random((64, 2)), np.arange(64) > 0
    found = layer(points, start=layer.solve(points), mask=mask)
    assert rms(found - layer(points, mask=mask)) < 1e-6 / 8


def test_a_result_pickled_without_its_links_is_a_start(rng):
    layer, points = tl.ConvexOrderProjection(SQUARE), rng.random((64, 2))
    earlier = layer.solve(points)
    start = vars(earlier).pop("_start")  # the first format had μ in a last row
    vars(earlier)["_restart"] = torch.cat([start.affine, start.mu * torch.eye(1, 3)])
    warm = layer.solve(points, start=pickle.loads(pickle.dumps(earlier)))
    assert warm.iterations < earlier.iterations
    assert rms(warm.points - earlier.points) < 1e-6 / 8


def test_tessellations_take_a_start(rng, measure):
    seeds = tl.quantize(np.ones(20), SQUARE).centroids
    moved = seeds + 0.002 * torch.randn_like(seeds)
    for call in (tl.fit, tl.transport):
        cold, warm = (
            call(moved, None, measure, start=s) for s in (None, call(seeds, None, measure))
        )
        assert warm.iterations < cold.iterations
        assert rms(warm.centroids - cold.centroids) < 1e-3 * 20**-0.5


def test_function_transforms_agree_with_autograd(measure, points):
    layer, volumes = tl.ConvexOrderProjection(measure, tol=1e-10), torch.rand(3, 7).double() + 0.5
    jacobian = torch.autograd.functional.jacobian(layer, points[0])
    assert jacobian.abs().max() > 0.1
    assert torch.allclose(func.jacrev(layer)(points[0]), jacobian)
    assert torch.allclose(func.jacfwd(layer)(points[0]), jacobian)
    assert torch.equal(
        func.vmap(layer, (1, None))(points.transpose(0, 1), volumes[0]), layer(points, volumes[0])
    )
    assert torch.equal(func.vmap(layer, (None, 0))(points[0], volumes), layer(points[0], volumes))
    per_item = func.vmap(func.grad(lambda x: layer(x)[0, 0]))(points)
    assert torch.allclose(per_item[0], jacobian[0, 0])
    assert torch.equal(func.vmap(layer.solve)(points).groups, layer.solve(points).groups)
    fit = tl.LaguerreFit(measure)
    assert torch.allclose(func.vmap(fit)(points)[1].seeds, fit(points[1]).seeds)


def test_vmap_over_the_samples(points):
    layer = tl.ConvexOrderProjection(SQUARE.sample(64))
    clouds = torch.stack([SQUARE.sample(64, seed=seed).points for seed in range(2)])

    def loss(cloud):
        return func.functional_call(layer, {"measure.points": cloud}, points).square().sum()

    assert torch.allclose(func.vmap(func.grad(loss))(clouds)[1], func.grad(loss)(clouds[1]))


SECOND_ORDER = {
    "backward twice": lambda f, x: torch.autograd.functional.hessian(f, x),
    "jacrev of jacrev": lambda f, x: func.jacrev(func.jacrev(f))(x),
    "jacfwd of jacrev": lambda f, x: func.hessian(f)(x),
    "jacrev of jacfwd": lambda f, x: func.jacrev(func.jacfwd(f))(x),
    "jacfwd of jacfwd": lambda f, x: func.jacfwd(func.jacfwd(f))(x),
}


@pytest.mark.parametrize("route", SECOND_ORDER)
def test_second_derivatives_raise(route):
    layer = tl.ConvexOrderProjection(SQUARE)
    for function in (lambda x: layer(x)[0, 0], lambda x: tl.support_function(x, None, SQUARE)):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            SECOND_ORDER[route](function, torch.tensor(circle(3)))


def test_a_second_derivative_by_dual_tensors_raises_without_a_backward_graph():
    layer, points = tl.ConvexOrderProjection(SQUARE), leaf(circle(3))
    with forward_ad.dual_level():
        loss = layer(forward_ad.make_dual(points, torch.ones_like(points)))[0, 0]
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            torch.autograd.grad(loss, points)


def test_a_vjp_may_be_taken_later_without_gradients(measure, points):
    layer, cotangent = tl.ConvexOrderProjection(measure), torch.randn_like(points)
    wanted = torch.autograd.grad(layer(own := leaf(points)), own, cotangent)
    _, vjp = func.vjp(layer, points)
    with torch.no_grad():
        torch.testing.assert_close(vjp(cotangent), wanted)


def test_a_result_and_its_gradient_outlast_a_change_to_the_points(measure, points):
    moved, kept = leaf(points), leaf(points)
    found, wanted = (tl.transport(own, None, measure) for own in (moved, kept))
    with torch.no_grad():
        moved.neg_()
    assert torch.equal(found.generators, points)
    for tess in (found, wanted):
        tess.seeds.pow(3).sum().backward()
    torch.testing.assert_close(moved.grad, kept.grad)


@pytest.mark.parametrize(("kind", "backend"), [("box", "inductor"), ("samples", "aot_eager")])
def test_compile_makes_one_graph(points, kind, backend):
    measure = SQUARE if kind == "box" else tl.Samples(nn.Parameter(SQUARE.sample(256).points))
    layer, fit = tl.ConvexOrderProjection(measure, tol=1e-9), tl.LaguerreFit(measure, tol=1e-9)

    def loss(x, volumes):
        result, tess = layer.solve(x, volumes), fit(x, volumes)
        again = layer(1.01 * x, start=result)
        return (result.points * again).sum() + tess.soft_labels(x, 0.1).square().sum()

    compiled = torch.compile(loss, fullgraph=True, backend=backend)
    for count in (7, 5) if backend == "aot_eager" else (7,):
        inputs = leaf(points[:, :count]), leaf(np.arange(1, count + 1))
        found, wanted = (
            torch.autograd.grad(f(*inputs), [*inputs, *measure.parameters()])
            for f in (compiled, loss)
        )
        assert all(torch.allclose(a, b, atol=1e-6) for a, b in zip(found, wanted, strict=True))
    with pytest.raises(ValueError, match="points must be finite"):
        compiled(leaf(inputs[0].detach() * torch.nan), inputs[1])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast(measure, points, dtype):
    net, layer = nn.Linear(2, 2), tl.ConvexOrderProjection(measure)
    with torch.autocast("cpu", dtype):
        raw = net(points.float())
        projected, tess = layer(raw), tl.fit(raw, None, measure)
        image = tess.soft_labels(raw, 0.1)
    (projected.float().square().sum() + image.float().square().sum()).backward()
    assert projected.dtype == tess.centroids.dtype == dtype
    assert torch.allclose(projected.double(), layer(raw.double()), atol=1e-2)
    assert net.weight.grad.isfinite().all()
    assert net.weight.grad.any()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_modes_without_gradients(measure, points, mode):
    layer = tl.ConvexOrderProjection(measure)
    with mode():
        found = layer(leaf(points))
    assert not found.requires_grad
    assert torch.equal(found, layer(points))


def test_conversions_and_copies_keep_the_answer(measure, points):
    layer = tl.ConvexOrderProjection(measure, np.arange(1, 8) / 3)
    wanted = layer(points)
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(other.half().to("cpu", torch.bfloat16).float()(points), wanted)
    assert all(buffer.is_meta for buffer in layer.to("meta").buffers())


TRIANGLE = np.array([[0, 0], [1, 0], [0, 1.0]])
STATES = {
    "lower upper": lambda scale: tl.Box([0, 0], [scale, 1]),
    "vertices ring_ends": lambda scale: tl.Polygon(scale * TRIANGLE),
    "vertices": lambda scale: tl.Polytope(scale * TRIANGLE),
    "vertices simplices density": lambda scale: tl.Mesh(scale * TRIANGLE, [[0, 1, 2]], [scale]),
    "points weights width": lambda scale: tl.Box([0, 0], [scale, 1]).sample(100),
}


@pytest.mark.parametrize("keys", STATES)
def test_a_state_dict_has_fixed_keys_and_carries_the_whole_layer(points, keys):
    saved, loaded = (tl.ConvexOrderProjection(STATES[keys](s), np.arange(7) + s) for s in (3, 1))
    assert list(saved.state_dict()) == ["volumes", *(f"measure.{key}" for key in keys.split())]
    assert not torch.allclose(loaded(points), saved(points))
    loaded.load_state_dict(saved.state_dict())
    assert torch.equal(loaded(points), saved(points))
    assert torch.equal(loaded.measure.total, saved.measure.total)


@pytest.mark.filterwarnings("ignore:eps=.auto. uses the width")  # these samples more than double
def test_samples_and_volumes_can_be_learnt(rng):
    samples = tl.Samples(nn.Parameter(torch.rand(128, 2)), nn.Parameter(torch.ones(128)))
    layer = tl.ConvexOrderProjection(samples, nn.Parameter(torch.ones(4)))
    assert len(list(layer.parameters())) == 3
    target, optimiser = torch.tensor(circle(4)).float(), torch.optim.Adam(layer.parameters(), 0.02)
    losses = []
    for _ in range(40):
        optimiser.zero_grad()
        losses.append((layer(3 * target) - target).square().sum())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.1 * losses[0]


def test_threads_share_a_layer(rng, threads, measure):
    threads(2)
    layer, points = tl.ConvexOrderProjection(measure), rng.normal(0.5, 0.4, (8, 2, 20, 2))
    with ThreadPoolExecutor(4) as pool:
        found = torch.stack(list(pool.map(layer, points)))
    assert torch.equal(found, torch.stack(list(map(layer, points))))
    assert is_alike(layer(points), found, measure)


@pytest.mark.parametrize(("count", "d"), [(6000, 2), (1500, 3)])
def test_the_thread_count_does_not_change_the_answer(rng, threads, count, d):
    """A fit's barrier takes the pairs that its path meets, so the whole path must be the same."""
    truth = tl.transport(rng.random((count, d)), None, unit_box(d)).centroids
    centroids = truth + 0.05 * count ** (-1 / d) * torch.randn_like(truth)
    found = []
    for team in (1, 3):
        threads(team)
        found.append(tl.fit(centroids, None, unit_box(d)).generators)
    assert torch.equal(*found)


def test_training_from_a_fresh_network(rng, measure):
    net = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 36))
    layer, optimiser = tl.ConvexOrderProjection(measure), torch.optim.Adam(net.parameters(), 5e-3)
    target, losses = tl.quantize(np.ones(12), SQUARE).centroids.float(), []
    for _ in range(120):
        raw = net(torch.randn(2, 4)).reshape(2, 12, 3)
        loss = (layer(raw[..., :2], raw[..., 2].softmax(1)) - target).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(float(loss.detach()))
    assert losses[-1] < 0.05 * losses[0]
