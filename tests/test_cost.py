"""The cost of a transport, against closed forms and linear programs."""

import numpy as np
import pytest
import torch
from peers import gradcheck, lattice, leaf, star, unit_box
from scipy.optimize import linprog
from scipy.sparse import eye_array, kron, vstack
from torch.testing import assert_close

import torchlag as tl
from torchlag.autograd import operators

SQUARE = unit_box(2)
MEASURES = {
    "box": lambda: (tl.Box([1, -1], [2, 2]), "auto"),
    "star": lambda: (star(), "auto"),
    "torus": lambda: (tl.Box([0, 0], [1, 2], periodic=[True, False]), "auto"),
    "soft": lambda: (SQUARE.sample(60), 0.004),
    "hard": lambda: (SQUARE.sample(60), 0),
}


@pytest.fixture(params=MEASURES)
def solve(request):
    measure, eps = MEASURES[request.param]()
    return lambda *rows, tol=1e-9, **more: tl.transport(*rows, measure, eps=eps, tol=tol, **more)


def linear_program(points, weights, generators, volumes):
    (m, n), costs = (len(points), len(generators)), ((points[:, None] - generators) ** 2).sum(2)
    sums = vstack([kron(eye_array(m), np.ones((1, n))), kron(np.ones((1, m)), eye_array(n))])
    totals = np.r_[weights / weights.sum(), volumes / volumes.sum()]
    return linprog(costs.ravel(), A_eq=sums, b_eq=totals).fun


def test_on_a_line_it_is_an_integral_over_quantiles(rng):
    places, volumes = np.sort(rng.normal(3, 2, 9)), rng.dirichlet(np.ones(9))
    ends = 2 + 5 * np.r_[0, volumes.cumsum()]
    wanted = ((ends[1:] - places) ** 3 - (ends[:-1] - places) ** 3).sum() / 15
    cost = tl.transport(places[:, None], volumes, tl.Box([2], [7])).cost
    assert float(cost) == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("corner", [0, 1e6])
def test_a_shifted_lattice_costs_its_cubes_and_its_shift(periodic, corner):
    box, shift = tl.Box([corner] * 3, [corner + 1] * 3, periodic), np.array([0.3, 0, -2])
    cost = tl.transport(corner + lattice(2, 3, 4) + shift, None, box).cost
    wanted = (1 / 4 + 1 / 9 + 1 / 16) / 12 + (0 if periodic else shift @ shift)
    assert float(cost) == pytest.approx(wanted, rel=1e-8)


def test_a_density_weighs_it():
    mesh = tl.Mesh([[0.0], [1.0], [2.0]], [[0, 1], [1, 2]], [1.0, 3.0])
    assert float(tl.transport([[0.0]], None, mesh).cost) == pytest.approx((1 / 3 + 7) / 4)


@pytest.mark.parametrize(("d", "backend"), [(1, "auto"), (2, "auto"), (3, "torch"), (20, "auto")])
def test_hard_cells_on_samples_cost_what_a_linear_program_does(rng, d, backend):
    points, weights = rng.normal(5, 2, (80, d)), rng.random(80)
    generators, volumes = rng.normal(4, 1, (9, d)), rng.random(9) + 0.2
    tess = tl.transport(generators, volumes, tl.Samples(points, weights), eps=0, backend=backend)
    wanted = linear_program(points, weights, generators, volumes)
    assert float(tess.cost) == pytest.approx(wanted, rel=1e-6)


def test_soft_cells_and_diagrams_cost_the_mean_over_their_points(rng):
    samples, seeds = SQUARE.sample(500), torch.tensor(rng.random((7, 2)))
    squares = torch.cdist(samples.points, seeds).square()
    for tess in (tl.transport(seeds, None, samples, eps=0.01), tl.diagram(seeds, None, samples)):
        assert_close(tess.cost, (tess.coupling() * squares).sum(1).mean(), rtol=1e-6, atol=0)
    nearest = torch.cdist(SQUARE.sample(2**16).points, seeds).amin(1).square().mean()
    assert_close(tl.diagram(seeds, None, SQUARE).cost, nearest, rtol=1e-3, atol=0)


def test_batches_masks_repeated_rows_and_warm_starts_change_nothing(rng, solve):
    generators, volumes = torch.tensor(rng.random((2, 6, 2))), torch.tensor(rng.random(6) + 0.5)
    mask = torch.arange(6) < torch.tensor([[6], [4]])
    wanted = torch.stack(
        [solve(y[m], volumes[m]).cost for y, m in zip(generators, mask, strict=True)]
    )
    generators[1, 4:] = torch.nan
    start = solve(generators + 0.01, volumes, mask=mask)
    tess = solve(generators, volumes, mask=mask, start=start)
    assert_close(tess.cost, wanted, rtol=1e-7, atol=0)
    assert_close(tess[1].cost, wanted[1], rtol=1e-7, atol=0)
    twice = solve(generators[0].repeat(2, 1), volumes.repeat(2))
    assert_close(twice.cost, wanted[0], rtol=1e-7, atol=0)
    assert solve(generators[0].float(), volumes, tol=None).cost.dtype == torch.float32


def test_its_gradients_in_the_rows(rng, solve):
    rows = leaf(rng.random((4, 2))), leaf(rng.random(4) + 0.5)
    assert gradcheck(lambda *given: solve(*given).cost, rows, eps=1e-5)


@pytest.mark.parametrize("eps", ["auto", 0])
def test_its_gradients_in_a_batch_of_samples(rng, eps):
    def cost(generators, points, weights):
        return tl.transport(generators, None, tl.Samples(points, weights), eps=eps, tol=1e-9).cost

    given = leaf(rng.random((3, 2))), leaf(rng.random((2, 7, 2))), leaf(rng.random(7) + 0.5)
    assert torch.autograd.gradcheck(cost, given, eps=1e-5, fast_mode=True, check_forward_ad=True)


def test_a_diagrams_cost_follows_its_seeds_and_weights(rng):
    rows = leaf(rng.random((4, 2))), leaf(0.02 * rng.random(4))
    assert gradcheck(lambda *given: tl.diagram(*given, SQUARE).cost, rows)


def test_only_soft_cells_need_a_linear_solve(rng, solve, monkeypatch):
    calls, vjp = [], operators.vjp
    monkeypatch.setattr(operators, "vjp", lambda *given: calls.append(1) or vjp(*given))
    tess = solve(leaf(rng.random((5, 2))), leaf(rng.random(5) + 0.5))
    tess.cost.backward()
    assert len(calls) == bool(tess.eps)


def test_a_second_derivative_raises(rng, solve):
    generators = leaf(rng.random((5, 2)))
    (slope,) = torch.autograd.grad(solve(generators, None).cost, generators, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        slope.square().sum().backward()


def test_it_is_the_same_after_a_save_and_in_a_compiled_graph(rng, solve, tmp_path):
    generators = leaf(rng.random((5, 2)))
    tess = solve(generators, None)
    tess.save(tmp_path / "cells.npz")
    assert_close(tl.load(tmp_path / "cells.npz").cost, tess.cost)
    torch.compiler.reset()
    cost = torch.compile(lambda y: solve(y, None).cost, fullgraph=True, backend="eager")(generators)
    assert_close(*(torch.autograd.grad(x, generators) for x in (cost, tess.cost)))


def test_a_fit_says_where_to_get_one():
    with pytest.raises(ValueError, match=r"torchlag\.transport"):
        _ = tl.fit(lattice(2, 2), None, SQUARE).cost
