"""Transport from a distribution, judged on noise that the tests draw themselves."""

import numpy as np
import pytest
import torch
from scipy.stats import norm
from torch.distributions import Bernoulli, Categorical, Independent, MixtureSameFamily, Normal
from torch.testing import assert_close

import torchlag as tl
from torchlag.ops.softmax.draws import label_draws


def gaussian(d):
    return Normal(torch.zeros(d), 1.0)


def quick(d=2, **options):
    return tl.Distribution(gaussian(d), draws=40_000, **options)


def masses_of(tess, source, count=200_000):
    labels = tess.labels(source.sample((count,)).reshape(count, -1))
    return labels.bincount(minlength=len(tess.volumes)).double() / count


def islands():
    parts = Independent(Normal(torch.tensor([[0.0, 0], [15, 3], [-4, 20]]), 1.0), 1)
    return MixtureSameFamily(Categorical(torch.ones(3)), parts)


CASES = {
    "round": lambda: (torch.randn(100, 2), gaussian(2)),
    "many dimensions": lambda: (
        torch.randn(10, 32).repeat(6, 1) + torch.randn(60, 32),
        gaussian(32),
    ),
    "raw units": lambda: (
        torch.randn(60, 2),
        Normal(torch.tensor([1e3, -5]), torch.tensor([100, 0.1])),
    ),
    "gaps": lambda: (torch.randn(60, 2), islands()),
    "heavy tails": lambda: (torch.randn(40, 2), torch.distributions.Cauchy(torch.zeros(2), 1.0)),
    "twins": lambda: (torch.randn(20, 8).repeat(2, 1) + 1e-3 * torch.randn(40, 8), gaussian(8)),
    "repeats": lambda: (torch.randn(9, 8).repeat(3, 1) + 1e-7 * torch.randn(27, 8), gaussian(8)),
    "one cell": lambda: (torch.randn(1, 3), gaussian(3)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_cells_are_balanced_on_fresh_noise(rng, name):
    generators, source = CASES[name]()
    volumes = torch.tensor(rng.dirichlet(np.full(len(generators), 8.0)))
    tess = tl.transport(generators, volumes, source)
    masses = masses_of(tess, source)
    assert ((masses - volumes).square() / volumes).sum() - len(volumes) / 200_000 < 1e-3
    assert masses.min() > 0
    assert tess.converged


def test_on_a_line_it_finds_the_quantiles_and_their_cost(rng):
    places, volumes = torch.linspace(-1, 3, 6).double(), torch.arange(1, 7).double() / 21
    generators, given = places[:, None].clone().requires_grad_(), volumes.clone().requires_grad_()
    tess = tl.transport(generators, given, Normal(0.0, 1.0), tol=0.015)
    ends = norm.ppf(np.r_[0, volumes.cumsum(0)[:-1], 1])
    moments = torch.tensor(-np.diff(norm.pdf(ends)))
    assert_close(
        tess.potentials.diff() / places.diff(), torch.tensor(ends[1:-1]), atol=0.01, rtol=0
    )
    assert_close(tess.centroids[:, 0], moments / volumes, atol=0.01, rtol=0)
    assert_close(
        tess.cost, 1 + (volumes * places**2 - 2 * moments * places).sum(), atol=0.015, rtol=0
    )
    tess.cost.backward()
    assert_close(generators.grad[:, 0], 2 * (volumes * places - moments), atol=0.005, rtol=0)
    wanted = (places[1:] - torch.tensor(ends[1:-1])) ** 2 - (
        places[:-1] - torch.tensor(ends[1:-1])
    ) ** 2
    assert_close(given.grad.diff(), wanted, atol=0.02, rtol=0)


def test_the_cost_has_a_gradient_in_the_sources_parameters(rng):
    centre, generators = torch.tensor([1.0, -2.0], requires_grad=True), torch.randn(8, 2)
    tl.transport(
        generators, None, tl.Distribution(Normal(centre, 1.0), draws=40_000)
    ).cost.backward()
    assert_close(centre.grad, 2 * (centre - generators.mean(0)), atol=0.15, rtol=0)


def test_no_other_derivative_is_wrong_in_silence(rng):
    tess = tl.transport(torch.randn(5, 2, requires_grad=True), None, quick())
    for name in ("centroids", "volumes", "potentials", "seeds", "weights"):
        with pytest.raises(NotImplementedError, match=r"sample\(count\)"):
            getattr(tess, name).sum().backward(retain_graph=True)


def test_the_volume_error_is_that_on_fresh_noise(rng):
    tess = tl.transport(torch.randn(700, 2), None, tl.Distribution(gaussian(2), draws=70_000))
    error = (masses_of(tess, gaussian(2), 1_500_000) - 1 / 700).abs().sum()
    assert 0.05 < error < 0.12
    assert float(tess.volume_error) == pytest.approx(float(error), rel=0.35)
    assert torch.equal(tess.hard_volumes, tess.volumes)


def test_a_seed_fixes_the_draws_and_leaves_torchs_own_state(rng):
    generators = torch.randn(6, 2)
    state = torch.get_rng_state()
    first, again, other = (tl.transport(generators, None, quick(seed=k)) for k in (0, 0, 1))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first.potentials, again.potentials)
    assert not torch.equal(first.potentials, other.potentials)
    assert torch.equal(quick().sample(9).points, quick().sample(9).points)
    assert not torch.isin(quick().sample(9).points, first.measure.points).all()


def test_no_draw_is_used_twice_or_grows_with_their_number(rng):
    def largest(draws):
        seen = []

        def source(count, generator):
            seen.append(torch.rand(count, 2, generator=generator, dtype=torch.float64))
            return seen[-1]

        tl.transport(torch.rand(4, 2), None, tl.Distribution(source, draws=draws))
        firsts = torch.cat(seen)[:, 0]
        assert draws < len(firsts.unique()) == len(firsts)
        return max(map(len, seen))

    assert largest(600_000) == largest(150_000)


def test_batches_masks_and_warm_starts(rng):
    generators, mask = torch.randn(2, 1, 7, 2), torch.arange(7) < torch.tensor([[[7]], [[4]]])
    tess = tl.transport(generators, None, quick(), mask=mask)
    alone = tl.transport(generators[1, 0, :4], None, quick())
    assert tess.cost.shape == tess.volume_error.shape == (2, 1)
    assert_close(tess[1, 0].cost, alone.cost, rtol=1e-3, atol=0)
    assert tess.groups[1, 0].tolist() == [0, 1, 2, 3, -1, -1, -1]
    assert not tess.volumes[1, 0, 4:].any()
    warm = tl.transport(generators + 0.01, None, quick(), mask=mask, start=tess)
    assert_close(warm.volumes, tess.volumes, atol=0.02, rtol=0)
    assert tl.transport(generators[:0], None, quick()).cost.shape == (0, 1)


def test_a_compiled_function_leaves_it_out_of_its_graph(rng):
    generators = torch.randn(5, 2, requires_grad=True)
    compiled = torch.compile(lambda y: tl.transport(2 * y, None, quick()).cost, backend="eager")
    costs = compiled(generators), tl.transport(2 * generators, None, quick()).cost
    assert_close(*(torch.autograd.grad(cost, generators) for cost in costs))


def test_a_result_is_saved_whole_without_its_source(rng, tmp_path):
    source = tl.Distribution(
        lambda count, random: torch.rand(count, 5, generator=random), draws=9999
    )
    tess, points = tl.transport(torch.rand(6, 5), None, source), torch.rand(50, 5)
    tess.save(tmp_path / "cells.npz")
    torch.save(tess, tmp_path / "cells.pt")
    for found in (tl.load(tmp_path / "cells.npz"), torch.load(tmp_path / "cells.pt")):
        assert torch.equal(found.labels(points), tess.labels(points))
        for name in ("cost", "volume_error", "hard_volumes"):
            assert_close(getattr(found, name), getattr(tess, name))


def test_a_source_that_no_cells_can_divide_fails_aloud(rng):
    coins, generators = (
        tl.Distribution(Bernoulli(torch.full((2,), 0.5)), draws=9999),
        torch.randn(7, 2),
    )
    with pytest.raises(tl.ConvergenceError, match="give such points as Samples"):
        tl.transport(generators, None, coins)
    with pytest.warns(tl.ConvergenceWarning):
        tess = tl.transport(generators, None, coins, on_failure="warn")
    assert not tess.converged
    assert tess.volume_error > 0.5


@pytest.mark.parametrize("measure", [gaussian(2), quick()])
def test_calls_that_need_fixed_samples_say_how_to_get_them(measure):
    points = torch.rand(3, 2)
    calls = [
        lambda: tl.ConvexOrderProjection(measure),
        lambda: tl.ConvexOrderProjection(tl.Box([0, 0], [1, 1]))(points, measure=measure),
        lambda: tl.LaguerreFit(measure),
        lambda: tl.AnisotropicFit(measure),
        lambda: tl.quantize([1, 1], measure),
        lambda: tl.extrapolate(points, None, measure, 2),
        lambda: tl.transport(points, None, measure, eps=0.1),
        lambda: tl.transport(points, None, quick()).coupling(),
        lambda: tl.transport(points, None, quick()).covariances,
    ]
    plain = tl.fit, tl.diagram, tl.in_convex_order, tl.reconstruct, tl.support_function
    for call in calls + [lambda call=call: call(points, None, measure) for call in plain]:
        with pytest.raises(ValueError, match=r"sample\(count\)"):
            call()


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (torch.zeros(5, 2), {}, "Points go in Samples"),
        (Normal(torch.zeros(3, 2), 1.0), {}, r"shape \(3, 2\)"),
        (lambda count, _: torch.rand(count), {}, "must draw the shape"),
        (lambda count, _: torch.rand(count, 2) / 0, {}, "finite points"),
        (gaussian(3), {}, "generators must have the shape"),
        (gaussian(2), {"tol": 1e-6}, "needs about"),
        (gaussian(2), {"max_iter": 5}, "max_iter"),
    ],
)
def test_bad_input_is_named(source, options, message):
    with pytest.raises(ValueError, match=message):
        tl.transport(torch.rand(3, 2), None, tl.Distribution(source), **options)


@pytest.mark.parametrize(
    ("count", "cells", "d"), [(1, 1, 4), (48, 8, 5), (1001, 203, 32), (900, 50, 2)]
)
def test_the_kernels_label_as_torch_does(rng, threads, count, cells, d):
    points, affine = torch.randn(count, d), torch.randn(cells, d + 1).double()
    wanted = (points.double() @ affine[:, :-1].T - affine[:, -1]).argmax(1)
    for backend in ("auto", "torch"):
        assert torch.equal(label_draws(backend, points, affine), wanted)
