"""A measure for each item or each call, and what a result says of its coupling."""

import gc
import pickle
import weakref

import numpy as np
import pytest
import torch
from peers import leaf, places, solve, unit_box
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchlag as tl
from torchlag.measures import base
from torchlag.ops.softmax import on_numba

BACKENDS = ["numba", "keops", "torch"]
SIZES = np.array([0.01, 1, 30])[:, None, None]  # so that no item could pass with another's frame


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("task", ["project", "fit", "transport"])
def test_each_item_has_its_own_samples(rng, task, backend):
    samples, weights = leaf(SIZES * (1 + rng.random((3, 200, 2)))), leaf(rng.random((3, 200)))
    points, volumes = leaf(SIZES * (1 + rng.random((2, 3, 6, 2)))), rng.random(6) + 0.5
    whole = solve(task, points, volumes, tl.Samples(samples, weights), backend=backend, tol=1e-9)
    for k in range(3):
        alone = solve(task, points[1, k], volumes, tl.Samples(samples[k], weights[k]), tol=1e-9)
        assert_close(whole.eps[1, k], alone.eps, atol=0, rtol=1e-12)
        assert_close(whole.coupling()[1, k], alone.coupling(), atol=1e-6, rtol=0)
        both = places(whole)[1, k] / SIZES[k].item(), places(alone) / SIZES[k].item()
        assert_close(*both)
        inputs = points, samples, weights
        gradients = (torch.autograd.grad(x.pow(3).sum(), inputs, retain_graph=True) for x in both)
        assert_close(*gradients, atol=1e-5, rtol=1e-5)
        if task != "project":
            assert_close(whole.volumes[1, k], alone.volumes)
            assert torch.equal(whole[1, k].rasterize(9), alone.rasterize(9))


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("task", ["project", "fit", "transport"])
def test_each_item_has_its_own_box(tmp_path, rng, task, d):
    lower, upper = SIZES[:, 0] * rng.random((3, d)), SIZES[:, 0] * (1.2 + rng.random((3, d)))
    points, boxes = leaf(2 * SIZES * rng.random((2, 3, 9, d))), tl.Box(lower, upper)
    whole = solve(task, points, None, boxes)
    for k in range(3):
        box = tl.Box(lower[k], upper[k])
        alone = solve(task, points[1, k], None, box)
        both = places(whole)[1, k], places(alone)
        assert_close(*both)
        assert_close(
            *(torch.autograd.grad(x.pow(3).sum(), points, retain_graph=True) for x in both)
        )
        assert_close(boxes.sample(50).points[k], box.sample(50).points)
        if task == "transport":
            whole[1, k].save(tmp_path / "item.npz")
            assert_close(tl.load(tmp_path / "item.npz").measure.bounds, box.bounds)
            assert_close(whole[1, k].neighbours.areas, alone.neighbours.areas)
            assert_close(whole.volumes[1, k].sum(), box.total)


@pytest.mark.parametrize("kind", ["samples", "box"])
def test_the_other_calls_take_a_batch_of_measures(rng, kind):
    def measure(k):
        box = tl.Box([0, 0], np.array([[1, 1], [3, 2.0]])[k])
        return box if kind == "box" else box.sample(300)

    points = rng.random((5, 2))
    calls = [
        lambda m: tl.support_function(points, None, m),
        lambda m: tl.extrapolate(points, None, m, 2),
        lambda m: tl.in_convex_order(0.5 + 0.1 * (points - points.mean(0)), None, m),
        lambda m: tl.reconstruct(tl.transport(points, None, m, eps=0).centroids, None, m).centroids,
        lambda m: tl.ConvexOrderProjection(m, solver="frank_wolfe", tol=0.1)(9 * points),
    ]
    for call in calls:
        wanted = torch.stack([call(measure(k)) for k in range(2)])
        assert_close(call(measure(slice(None))), wanted, atol=1e-3, rtol=0)


@pytest.mark.parametrize("module", [tl.ConvexOrderProjection, tl.LaguerreFit])
def test_a_call_may_bring_its_measure(rng, module):
    points, own = rng.random((7, 3)), tl.Samples(leaf(rng.random((150, 3))))
    layer = module(unit_box(2))
    found, wanted = layer(points, measure=own), module(own)(points)
    found, wanted = (getattr(x, "centroids", x) for x in (found, wanted))
    assert torch.equal(found, wanted)
    assert torch.autograd.grad(found.square().sum(), own.points)[0].any()
    assert layer.measure.dimension == 2
    with pytest.raises(ValueError, match="measure must be a Box"):
        layer(points, measure=own.points)


def test_a_batch_of_images_is_its_images(rng):
    images, points = leaf(rng.random((2, 7, 9)) * (rng.random((2, 7, 9)) > 0.3)), rng.random((4, 2))
    boxes = tl.Box([0, 0], [[1, 1], [2, 3]])
    whole = tl.fit(points, None, tl.Samples.from_image(images, boxes, dimension=2), tol=1e-9)
    for k, corners in enumerate(boxes.bounds):
        alone = tl.fit(points, None, tl.Samples.from_image(images[k], corners), tol=1e-9)
        assert_close(whole.centroids[k], alone.centroids)
        assert_close(whole.volumes[k], alone.volumes)
        assert_close(whole[k].measure.bounds, corners)


@pytest.mark.parametrize("task", ["project", "fit", "transport"])
def test_gradcheck_through_batched_images_samples_and_the_coupling(rng, task):
    def outputs(points, volumes, images, shifts):
        pixels = tl.Samples.from_image(images, unit_box(2), dimension=2)
        measure = tl.Samples(pixels.points + shifts, pixels.weights)
        result = solve(task, points, volumes, measure, eps=0.02, tol=1e-11)
        return places(result), result.coupling()

    points = 2 * np.array([[0.1, 0.2], [0.8, 0.3], [0.4, 0.9]]) - 0.5
    arrays = points, rng.random(3) + 1, rng.random((2, 3, 4)) + 1, 0.1 * rng.random((2, 12, 2))
    inputs = tuple(map(leaf, arrays))
    assert gradcheck(outputs, inputs, check_forward_ad=True, fast_mode=True, atol=1e-6)


@pytest.mark.parametrize("eps", ["auto", 0.01, 0])
@pytest.mark.parametrize("task", ["project", "transport"])
def test_the_coupling_has_the_volumes_and_the_barycentres(tmp_path, rng, task, eps):
    samples, volumes = tl.Samples(50 + 3 * rng.random((300, 2)), rng.random(300)), rng.random(8)
    result = solve(task, 50 + 3 * rng.random((8, 2)), volumes, samples, eps=eps, tol=1e-8)
    plan = result.coupling() * samples.weights[:, None] / samples.total
    assert_close(plan.sum(0), torch.tensor(volumes / volumes.sum()), atol=1e-5, rtol=0)
    assert_close(plan.T @ samples.points / plan.sum(0)[:, None], places(result), atol=1e-5, rtol=0)
    assert result.eps > 0 if eps == "auto" else float(result.eps) == pytest.approx(eps)
    copies = [pickle.loads(pickle.dumps(result))]
    if task == "transport":
        result.save(tmp_path / "cells.npz")
        copies.append(tl.load(tmp_path / "cells.npz"))
    for copy in copies:
        assert torch.equal(copy.coupling(), result.coupling())
        assert copy.eps == result.eps


def test_masked_rows_get_no_share_and_a_domain_has_no_coupling(rng):
    points, mask = torch.rand(2, 5, 2), torch.tensor([[1, 1, 1, 1, 1], [1, 0, 1, 0, 1]]).bool()
    result = tl.ConvexOrderProjection(unit_box(2).sample(9999)).solve(points, mask=mask)
    assert result.coupling().dtype == torch.float32
    assert torch.equal(result.coupling().any(1), mask)
    assert float(result.eps[1] / result.eps[0]) == pytest.approx((5 / 3) ** 0.5)
    exact = tl.ConvexOrderProjection(unit_box(2)).solve(points)
    assert exact.eps.tolist() == [0, 0]
    with pytest.raises(ValueError, match="needs a solve on Samples"):
        exact.coupling()


def test_samples_are_sorted_once_and_only_for_the_kernels_that_prune(rng, monkeypatch):
    sorts, real = [], on_numba.sort_samples
    monkeypatch.setattr(on_numba, "sort_samples", lambda z: sorts.append(1) or real(z))
    data, points = leaf(rng.random((500, 2))), leaf(rng.random((5, 2)))
    samples = tl.Samples(data)
    assert samples.points is data
    for backend, count in (("torch", 0), ("numba", 1), ("numba", 1)):
        tl.ConvexOrderProjection(samples, backend=backend)(points).square().sum().backward()
        assert len(sorts) == count


@pytest.mark.parametrize("kind", [*BACKENDS, "box"])
def test_deleting_a_measure_frees_its_copies(rng, kind):
    measure, backend = (unit_box(2), "auto") if kind == "box" else (unit_box(2).sample(99), kind)
    tl.ConvexOrderProjection(measure, backend=backend)(leaf(rng.random((5, 2)))).sum().backward()
    tl.transport(rng.random((5, 2)), None, measure, backend=backend)
    storage = weakref.ref(next(measure.buffers()).untyped_storage())
    copy = weakref.ref(base.kept_with(next(measure.buffers()))["snapshot"])
    del measure
    gc.collect()
    assert storage() is None
    assert copy() is None


@pytest.mark.parametrize("task", ["project", "fit", "transport"])
@pytest.mark.parametrize("kind", ["box", "samples", "batch"])
def test_meta_tensors_give_shapes(task, kind):
    points = torch.empty(3, 5, 2, device="meta", requires_grad=True)
    samples = torch.empty((3,) * (kind == "batch") + (40, 2), device="meta", requires_grad=True)
    measure = unit_box(2).to("meta") if kind == "box" else tl.Samples(samples)
    result = solve(task, points, None, measure)
    places(result).sum().backward()
    assert (places(result).shape, places(result).dtype) == (points.shape, points.dtype)
    assert points.grad.shape == points.shape
    assert result.eps.is_meta
    if kind != "box":
        assert result.coupling().shape == (3, 40, 5)
        assert samples.grad.shape == samples.shape


ONES = np.ones((3, 4))
SPREAD = np.arange(24.0).reshape(3, 4, 2)
REFUSED = {
    r"points must be finite.* row 2 of batch item 1": lambda: tl.Samples(
        np.where(SPREAD == 12, np.nan, SPREAD)
    ),
    r"too far.* of batch item 0": lambda: tl.Samples(SPREAD * [[[1e200]], [[1]], [[1]]]),
    r"\(3,\) for the points and \(2,\) for the weights": lambda: tl.Samples(SPREAD, ONES[:2]),
    r"\(2,\) for the centroids and \(3,\) for the measure": lambda: tl.fit(
        SPREAD[:2], None, tl.Samples(SPREAD)
    ),
    r"box is empty.* batch item 1": lambda: tl.Box([0, 0], [[1, 1], [1, 0]]),
    r"at least 3 axes": lambda: tl.Samples.from_image(ONES, dimension=3),
    r"must be a single one": lambda: tl.quantize([1, 1], tl.Samples(SPREAD)),
    r"group must be a torch.distributed": lambda: tl.Samples(SPREAD, group="world"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_batches_are_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
