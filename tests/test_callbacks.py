"""``callback`` hears of each step of every kind of solve."""

import pytest
import torch
from peers import unit_box

import torchlag as tl

BOX, SAMPLES = unit_box(2), unit_box(2).sample(900)
NOISE = tl.Distribution(torch.distributions.Normal(torch.zeros(2), 1.0), draws=400_000)
SPREADS = 0.005 * torch.eye(2).expand(12, 2, 2)
SOLVES = {
    "layer": lambda x, **more: tl.ConvexOrderProjection(BOX).solve(3 * x, **more),
    "layer on samples": lambda x, **more: tl.ConvexOrderProjection(SAMPLES).solve(3 * x, **more),
    "transport": lambda x, **more: tl.transport(x, None, BOX, **more),
    "hard transport": lambda x, **more: tl.transport(x, None, SAMPLES, eps=0, **more),
    "fresh draws": lambda x, **more: tl.transport(x, None, NOISE, **more),
    "fit": lambda x, **more: tl.fit(x, None, SAMPLES, **more),
    "LaguerreFit": lambda x, **more: tl.LaguerreFit(BOX)(x, **more),
    "anisotropic": lambda x, **more: tl.AnisotropicFit(SAMPLES)(x, None, SPREADS, **more),
}


@pytest.mark.parametrize("name", SOLVES)
def test_it_hears_each_step_and_may_solve_or_stop(rng, name):
    points, heard = torch.rand(12, 2, dtype=torch.float64), []

    def listen(step, error):
        heard.append((step, error))
        if step == 2:
            tl.transport(torch.rand(3, 2), None, BOX)

    def stop(step, error):
        raise StopIteration(step)

    with pytest.raises(StopIteration):
        SOLVES[name](points, callback=stop)
    plain, result = SOLVES[name](points), SOLVES[name](points, callback=listen)
    assert [step for step, _ in heard] == list(range(1, plain.iterations + 1))
    assert heard[0][1] > max(heard[-1][1], 1)
    assert torch.equal(result.gap, plain.gap)


def test_it_must_be_a_function():
    with pytest.raises(ValueError, match=r"callback must be a function \(step, error\)"):
        tl.ConvexOrderProjection(BOX)([[0.0, 0.0]], callback=True)
