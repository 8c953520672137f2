"""The Newton engine on tensors: its round, its precision and its failures."""

import numpy as np
import pytest
import torch
from peers import leaf, rms, unit_box
from torch.fx.experimental.proxy_tensor import make_fx

import torchlag as tl
from torchlag.solvers import newton
from torchlag.solvers.problems.entropic import solve

TASKS = ["project", "transport", "fit"]


def run(task, points, measure, **options):
    if task == "project":
        result = tl.ConvexOrderProjection(measure, **options).solve(points)
        return result.points, result
    result = getattr(tl, task)(points, None, measure, **options)
    return result.centroids, result


def without_branches(monkeypatch):
    """Solve on the CPU as a device does."""

    def dual_of(problems, real=solve.dual_of):
        dual, errors = real(problems)
        return dual.but(branches=False), errors

    monkeypatch.setattr(solve, "dual_of", dual_of)


@pytest.mark.parametrize("eps", ["auto", 0])
@pytest.mark.parametrize("task", TASKS)
def test_branches_only_skip_work(rng, monkeypatch, task, eps):
    points = rng.normal(0.5, [[[0.05]], [[0.3]], [[2.0]]], (3, 9, 2))
    options = {"backend": "torch", "eps": eps, "tol": 1e-4 if eps == 0 else 1e-8}
    wanted, first = run(task, points, unit_box(2).sample(400), **options)
    without_branches(monkeypatch)
    found, second = run(task, points, unit_box(2).sample(400), **options)
    assert torch.equal(first.iterations, second.iterations)
    torch.testing.assert_close(found, wanted, rtol=0, atol=max(options["tol"] / 100, 1e-7))


@pytest.mark.parametrize("task", TASKS)
def test_a_round_traces_as_one_graph_with_no_read(rng, monkeypatch, task):
    """Fake tensors have no values, so any read would raise. The graph must serve later rounds."""
    without_branches(monkeypatch)
    rounds = []

    def record(problem, state, is_running, real=newton.newton_round):
        rounds.append((problem, state, is_running, real(problem, state, is_running)))
        return rounds[-1][-1]

    def tensors_of(state):
        return [tensor.clone() for tensor in state.tensors()]

    with monkeypatch.context() as patch:
        patch.setattr(newton, "newton_round", record)
        run(task, rng.normal(size=(3, 8, 2)), unit_box(2).sample(256), backend="torch")
    problem, first, is_running, _ = rounds[0]

    def one_round(tensors, is_running):
        rest = iter(tensors)
        return tensors_of(newton.newton_round(problem, first.map(lambda _: next(rest)), is_running))

    with torch.inference_mode():
        trace = make_fx(one_round, tracing_mode="fake", _allow_non_fake_inputs=True)
        graph = trace(tensors_of(first), is_running)
        assert len(rounds) > 5
        for _, before, is_running, after in rounds:
            torch.testing.assert_close(graph(tensors_of(before), is_running), tensors_of(after))


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-4), (torch.float64, 1e-6)])
@pytest.mark.parametrize(("d", "cells", "count"), [(2, 40, 3000), (12, 10, 500)])
@pytest.mark.parametrize("task", ["project", "transport"])
def test_answers_and_gradients_meet_the_default_tol(
    rng, task, d, cells, count, dtype, tol, backend
):
    samples, found = unit_box(d).sample(count), []
    points, probe = torch.tensor(rng.normal(0.5, 0.4, (2, cells, d))).to(dtype)
    for given, options in ((points, {"backend": backend}), (points.double(), {"tol": 1e-11})):
        places, result = run(task, given := given.clone().requires_grad_(), samples, **options)
        found.append((places.detach(), *torch.autograd.grad(places, given, probe.to(given))))
        shares = result.coupling().detach().double().mean(0)
        assert task == "project" or (cells * shares - 1).abs().max() < tol
    (places, gradient), (exact, wanted) = found
    assert rms(places - exact) < tol * cells ** (-1 / d)
    assert (gradient - wanted).norm() < 100 * tol * wanted.norm()


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("unit", [1e-45, 1e-12, 1e12, 1e45])
def test_float32_is_not_used_beyond_its_range(rng, unit, backend):
    points, samples = rng.random((9, 2)), np.r_[rng.random((300, 2)), [[1e60, 0]]]
    options = {"tol": 1e-4, "backend": backend}
    measure = tl.Samples(samples, np.r_[np.ones(300), 0])
    found = tl.transport(unit * points, None, measure, eps=1e-3 * unit, **options)
    wanted = tl.transport(points, None, tl.Samples(samples[:-1]), eps=1e-3, tol=1e-9)
    torch.testing.assert_close(found.centroids, wanted.centroids, rtol=0, atol=1e-4)


def test_autocast_and_reduced_products_change_nothing(rng):
    layer = tl.ConvexOrderProjection(unit_box(2).sample(500), backend="torch", tol=1e-4)

    def step(points):
        projected = layer(points := leaf(points))
        return projected, *torch.autograd.grad(projected.pow(3).sum(), points)

    wanted = step(points := rng.normal(size=(12, 2)))
    with torch.autocast("cpu"):
        torch.testing.assert_close(step(points), wanted, rtol=0, atol=0)
    products = torch.backends.mkldnn.matmul
    earlier, products.fp32_precision = products.fp32_precision, "bf16"
    try:
        torch.testing.assert_close(step(points), wanted, rtol=0, atol=1e-4)
    finally:
        products.fp32_precision = earlier


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_samples_that_are_spoilt_before_the_backward_pass_are_named(rng, backend):
    samples = leaf(rng.random((200, 2)))
    layer = tl.ConvexOrderProjection(tl.Samples(samples), backend=backend)
    loss = layer(rng.normal(size=(5, 2))).square().sum()
    samples.data[3, 0] = np.nan
    with pytest.raises(ValueError, match=r"points must be finite.* row 3"):
        loss.backward()


@pytest.mark.parametrize("branches", [True, False])
@pytest.mark.parametrize("task", TASKS)
def test_a_failed_factorisation_fails_its_own_item_alone(rng, monkeypatch, task, branches):
    def spoilt(matrices, real=torch.linalg.cholesky_ex, **options):
        if len(matrices) == 2:
            matrices[0, -1, -1] = -1
        return real(matrices, **options)

    points, samples = rng.normal(size=(2, 6, 2)), unit_box(2).sample(200)
    wanted = run(task, points, samples, backend="torch")[0]
    if not branches:
        without_branches(monkeypatch)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", spoilt)
    with pytest.warns(tl.ConvergenceWarning, match="batch item 0: it stalled"):
        found, result = run(task, points, samples, backend="torch", on_failure="warn")
    assert result.converged.tolist() == [False, True]
    assert found.isfinite().all()
    assert not result.gap.isnan().any()
    torch.testing.assert_close(found[1], wanted[1], rtol=0, atol=1e-6)
