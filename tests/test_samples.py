"""Samples: the rules that make them, the backends, and the soft and the hard argmax."""

import numpy as np
import pytest
import torch
from peers import circle, lattice, leaf, quadratic_program, rms, unit_box

import torchlag as tl
from torchlag.ops.shards import Shards
from torchlag.ops.softmax import keops, on_torch
from torchlag.ops.softmax.backends import choose
from torchlag.ops.softmax.base import Approximation, Precision, SoftFunctions, diagonal_blocks
from torchlag.ops.softmax.samples import SoftCells, SoftIntegrator

BACKENDS = ["numba", "keops", "torch"]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("spread", [0.25, 0.6])
@pytest.mark.parametrize("d", [1, 2, 3, 5])
def test_hard_argmax_is_the_quadratic_program(rng, d, spread, backend):
    samples, weights = rng.random((150, d)), rng.random(150) + 0.1
    points, volumes = rng.normal(0.5, spread, (11, d)), rng.random(11) + 0.1
    layer = tl.ConvexOrderProjection(tl.Samples(samples, weights), volumes, eps=0, backend=backend)
    expected = quadratic_program(points, volumes, samples, weights)
    assert np.abs(layer(points).numpy() - expected).max() < 1e-5


@pytest.mark.parametrize(
    ("device", "d", "cells", "samples", "wanted"),
    [
        ("cpu", 7, 16, 1024, "numba"),
        ("cpu", 8, 16, 1024, "torch"),
        ("cpu", 16, 256, 16_384, "numba"),
        ("cpu", 512, 1000, 10**7, "torch"),
        ("cuda", 2, 64, 4096, "torch"),
        ("cuda", 2, 1000, 10**7, "keops"),
        ("cuda", 32, 1000, 10**7, "torch"),
        ("xpu", 2, 1000, 10**7, "torch"),
    ],
)
def test_auto_goes_by_the_device_and_the_sizes(monkeypatch, device, d, cells, samples, wanted):
    monkeypatch.setattr(keops, "works", lambda device: True)
    assert choose("auto", torch.device(device), d, cells, samples) == wanted


@pytest.mark.parametrize("lack", ["a CUDA toolkit", None])
def test_auto_does_without_a_keops_that_is_lacking_or_broken(monkeypatch, lack):
    def fail(*tables):
        raise OSError("the formula was not built")

    monkeypatch.setattr(keops, "missing", lambda device: lack)
    monkeypatch.setattr(keops, "winners", fail)
    monkeypatch.setattr(keops, "works", keops.works.__wrapped__)
    assert not keops.works(torch.device("cpu"))
    assert choose("auto", torch.device("cuda"), 2, 1000, 10**7) == "torch"


AWKWARD = {
    "one": [[3.0, 1.0]],
    "two": [[0.0, 0.0], [1.0, 2.0]],
    "all the same": [[2.0, 2.0]] * 5,
    "twins": [[0.0, 0.0], [0.0, 0.0], [1.0, 0.0], [1.0, 1e-12], [0.5, 2.0]],
    "collinear": np.linspace([-1, 0], [2, 1], 8),
    "cocircular": 0.5 + circle(8),
    "grid": 2 * lattice(4, 4) - 0.5,
    "far": 1e4 * circle(7) * np.arange(1, 8)[:, None],
    "more cells than samples": 2 * lattice(9, 9),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_hard_argmax_on_awkward_points_and_grid_samples(case):
    points, samples = np.array(AWKWARD[case]), unit_box(2).sample(64, "grid")
    expected = quadratic_program(points, np.ones(len(points)), samples.points.numpy(), np.ones(64))
    found = tl.ConvexOrderProjection(samples, eps=0)(points)
    assert np.abs(found.numpy() - expected).max() < 1e-5


def test_hard_argmax_with_volumes_over_six_decades(rng):
    samples, points, volumes = (
        rng.random((100, 2)),
        rng.normal(size=(13, 2)),
        np.logspace(-6, 0, 13),
    )
    expected = quadratic_program(points, volumes, samples, np.ones(100))
    found = tl.ConvexOrderProjection(tl.Samples(samples), volumes, eps=0)(points)
    assert rms(found.numpy() - expected, volumes) < 1e-6


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("spread", [1e-3, 0.3, 3.0])
def test_soft_answer_meets_its_dense_optimality_condition(rng, spread, backend):
    samples, eps = tl.Samples(rng.normal(size=(700, 2)), rng.random(700)), 3e-3
    volumes = torch.tensor(rng.dirichlet(np.ones(30)))
    layer = tl.ConvexOrderProjection(samples, volumes, eps=eps, tol=1e-10, backend=backend)
    result = layer.solve(4 * spread * rng.normal(size=(30, 2)))
    shares = ((samples.points @ result.generators.T - result.potentials) / eps).softmax(1)
    plan = shares * samples.weights[:, None] / samples.total
    assert torch.allclose(plan.sum(0), volumes, rtol=1e-6, atol=0)
    assert torch.allclose(plan.T @ samples.points / volumes[:, None], result.points, atol=1e-7)


@pytest.mark.parametrize(
    ("task", "eps"), [("project", "auto"), ("project", 0), ("fit", "auto"), ("transport", "auto")]
)
def test_backends_give_the_same_answers_and_derivatives(rng, threads, task, eps):
    threads(2)
    arrays = (
        rng.normal(0.5, 0.4, (2, 12, 2)),
        rng.random(12) + 0.5,
        rng.random((300, 2)),
        rng.random(300),
    )
    probe, found, tol = torch.tensor(rng.normal(size=(2, 12, 2))), [], 1e-11 if eps else 1e-8
    for backend in BACKENDS:

        def call(points, volumes, samples, weights, backend=backend):
            measure, options = (
                tl.Samples(samples, weights),
                {"eps": eps, "tol": tol, "backend": backend},
            )
            if task == "project":
                return tl.ConvexOrderProjection(measure, **options)(points, volumes)
            return getattr(tl, task)(points, volumes, measure, **options).centroids

        inputs = tuple(map(leaf, arrays))
        gradients = torch.autograd.grad(call(*inputs), inputs, probe)
        found.append([*gradients, *torch.func.jvp(call, inputs, tuple(x**2 for x in inputs))])
    for other in found[1:]:
        torch.testing.assert_close(other, found[0], rtol=0, atol=1e-8 if eps else 1e-5)


def soft_cells(rng, backend, eps, dtype=torch.float64):
    """Three items' cells on two measures, with each item's samples and weights."""
    z = torch.nn.functional.pad(torch.tensor(rng.random((2, 2, 700)) - 0.5), (0, 0, 0, 1), value=-1)
    weights, sites = torch.tensor(rng.random((2, 700))), torch.tensor(rng.random((3, 6, 2))) - 0.5
    affine = torch.cat([sites, sites.square().sum(2, keepdim=True) / 2], 2)
    ones, which = torch.ones(3, 6, 1).double(), torch.tensor([1, 0, 1])
    given = affine, ones, 0 * ones, eps * ones[:, :1], 10 * ones, which
    functions = SoftFunctions(*given, precision=Precision(dtype, dtype), may_read=True)
    measure = SoftIntegrator(
        z, weights, Shards(), backend, 1e-4 if dtype == torch.float32 else 1e-16, {}
    )
    return SoftCells(measure, functions), z[which], weights[which]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("eps", [0.1, 1e-3])
@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
def test_the_sums_and_their_derivatives_are_those_of_autograd(rng, backend, eps, dtype, error):
    cells, z, weights = soft_cells(rng, backend, eps, dtype)

    def integral(affine, points, weights):
        logits = (affine[..., :-1] @ points.mT - affine[..., -1:]) / eps
        return eps * (logits.logsumexp(1) * weights / weights.sum(1, keepdim=True)).sum()

    inputs, moments = (cells.functions.affine, z[:, :-1].mT, weights), torch.func.grad(integral)
    changes = tuple(torch.tensor(rng.normal(size=x.shape)) for x in inputs)
    product, *on_samples = torch.func.vjp(moments, *inputs)[1](changes[0])
    in_moments = torch.func.jvp(moments, inputs, (0 * changes[0], *changes[1:]))[1]
    wanted = integral(*inputs), moments(*inputs), product, *on_samples, in_moments
    value, own = cells.integrals(3)
    found = value.sum(), own, cells.hessian_product(changes[0]), *cells.vjp(changes[0], True)
    for one, other in zip((*found, cells.jvp(*changes[1:])), wanted, strict=True):
        assert (one - other).abs().max() < error * other.abs().max()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("eps", [0.1, 1e-3])
@pytest.mark.parametrize("block", [1, 3])
@pytest.mark.parametrize(("dtype", "least"), [(torch.float64, 1e-9), (torch.float32, 1e-5)])
def test_each_part_of_the_hessian_is_that_of_the_dense_shares(
    rng, threads, monkeypatch, backend, eps, block, dtype, least
):
    threads(2)
    monkeypatch.setitem(on_torch.CHUNKS, "cpu", 2**10)
    cells, z, weights = soft_cells(rng, backend, eps, dtype)
    p, rows = (cells.functions.affine @ z / eps).softmax(1), z[:, -block:]
    covariance = torch.diag_embed(p.mT) - p.mT[..., None] * p.mT[..., None, :]
    weights = weights / weights.sum(1, keepdim=True) / eps
    hessian = torch.einsum("bs,bsij,bas,bcs->biajc", weights, covariance, rows, rows)
    for part in list(Approximation)[: Approximation.SPARSE]:
        links, rest = cells.overlaps(block, part)
        blocks = (0 if rest is None else rest) + (0 if links is None else diagonal_blocks(links))
        error = (blocks - diagonal_blocks(hessian)).abs().max() / hessian.abs().max()
        if part == Approximation.ROUGH_BLOCKS:
            assert error < 0.2
        else:
            assert error < (
                1e-4 if (part, backend) == (Approximation.STRONG_PAIRS, "numba") else least
            )
        assert links is None or (links - hessian).abs().max() < 1e-4 * hessian.abs().max()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("d", "cells"), [(2, 150), (7, 40)])
def test_conjugate_gradients_meet_the_optimality_condition(rng, backend, d, cells):
    samples, points = tl.Samples(rng.random((1000, d))), rng.normal(0.5, 0.3, (cells, d))
    result = tl.ConvexOrderProjection(samples, backend=backend).solve(points)
    shares = ((samples.points @ result.generators.T - result.potentials) / result.eps).softmax(1)
    assert rms(shares.T @ samples.points / shares.sum(0)[:, None] - result.points) < 1e-5


@pytest.mark.parametrize("backend", BACKENDS)
def test_labels_are_the_dense_argmax(rng, backend):
    probe = torch.tensor(rng.random((3, 200, 2)))
    tess = tl.transport(rng.random((9, 2)), None, unit_box(2).sample(300), backend=backend)
    assert torch.equal(tess.labels(probe), (probe @ tess.generators.T - tess.potentials).argmax(-1))
    assert tess.labels(probe[:, :0]).shape == (3, 0)


def test_a_line_of_points_near_the_boundary_of_c_converges_quickly(rng):
    """Faint pairs on the Hessian's diagonal would resist the dilation of the generators."""
    points = 0.5 + 0.96 * (rng.random((8, 47, 1)) - 0.5)
    assert tl.ConvexOrderProjection(unit_box(1).sample(1439)).solve(points).iterations.max() < 40


def test_steps_stay_few_in_high_dimensions_and_from_a_fresh_network(rng):
    layer = tl.ConvexOrderProjection(unit_box(128).sample(2048))
    assert layer.solve(rng.random((32, 128))).iterations <= 16
    layer = tl.ConvexOrderProjection(unit_box(2).sample(4096))
    assert layer.solve(0.05 * rng.random((64, 2))).iterations <= 3


@pytest.mark.parametrize("seed", range(3))
def test_default_eps_is_near_the_exact_layer(seed):
    rng, box = np.random.default_rng(seed), unit_box(2)
    points, probe = leaf(rng.normal(0.5, 0.8, (24, 2))), torch.tensor(rng.normal(size=(24, 2)))
    exact, soft = (tl.ConvexOrderProjection(m)(points) for m in (box, box.sample(16384)))
    assert rms((soft - exact).detach()) < 0.5 / 128
    wanted, found = (torch.autograd.grad(p, points, probe)[0] for p in (exact, soft))
    assert (found - wanted).norm() < 0.25 * wanted.norm()


@pytest.mark.parametrize(("count", "cells"), [(1024, 16), (64, 2)])
@pytest.mark.parametrize("d", [4, 8, 16])
def test_auto_eps_leaves_points_inside_c_alone_above_3d(rng, d, count, cells):
    samples = tl.Samples(3 + 5 * rng.normal(size=(count, d)))
    edge = tl.transport(rng.normal(size=(cells, d)), None, samples, eps=0, tol=1e-4).centroids
    halfway = (samples.barycentre + edge) / 2
    moved = tl.ConvexOrderProjection(samples)(halfway) - halfway
    assert (moved.norm(dim=1) < 0.02 * (edge - halfway).norm(dim=1)).all()


def test_bounds_after_loading_are_those_of_the_loaded_samples():
    def loaded(source):
        samples = tl.Box([0, 0], [4, 4]).sample(64).to("meta").to_empty(device="cpu")
        samples.load_state_dict(source.state_dict())
        return samples.bounds

    assert loaded(tl.Box([0, 0], [4, 4]).sample(64, seed=1)).tolist() == [[0, 0], [4, 4]]
    for other in (tl.Box([1, 1], [2, 2]).sample(64), tl.Box([1, 0], [5, 4]).sample(64)):
        assert torch.equal(loaded(other), torch.stack(other.points.aminmax(dim=0)))


@pytest.mark.parametrize("d", [1, 2, 4])
@pytest.mark.parametrize(
    ("rule", "error"), [("sobol", 1e-3), ("grid", 1e-2), ("gauss", 1e-12), ("random", 5e-2)]
)
def test_box_rules_integrate_a_cubic(d, rule, error):
    box = tl.Box([1] * d, [2] * (d - 1) + [3])
    samples = box.sample(4096, rule)
    assert len(samples.points) == pytest.approx(4096, rel=0.15)
    assert float(samples.total) == pytest.approx(2)
    assert float(samples.weights @ samples.points[:, -1] ** 3) == pytest.approx(20, rel=error)


@pytest.mark.parametrize("rule", ["sobol", "random"])
def test_the_seed_fixes_the_samples(rule):
    first, again, other = (unit_box(3).sample(50, rule, seed).points for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_an_image_is_indexed_z_y_x():
    image = np.zeros((2, 3, 4))
    image[1, 0, 3], image[0, 2, 0] = 2, 5
    samples = tl.Samples.from_image(image, tl.Box([0, 0, 10], [8, 3, 11]))
    assert samples.points.tolist() == [[1, 2.5, 10.25], [7, 0.5, 10.75]]
    assert samples.weights.tolist() == [5, 2]
    assert len(tl.Samples.from_image(image > 0).points) == 2


def test_samples_without_weight_count_for_nothing(rng):
    samples, points = rng.random((200, 2)), rng.normal(size=(6, 2))
    padded = tl.Samples(np.r_[samples, 50 + samples], np.r_[np.ones(200), np.zeros(200)])
    found, expected = (
        tl.ConvexOrderProjection(m, eps=1e-3)(points) for m in (padded, tl.Samples(samples))
    )
    assert torch.allclose(found, expected, atol=1e-6)
