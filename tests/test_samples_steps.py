"""Hard problems on samples, which must take few steps and still be right."""

import growth
import pytest
import stress
import torch
from peers import leaf, unit_box

import torchlag as tl
from torchlag.solvers import newton


def test_a_fit_with_one_sample_to_a_cell(rng):
    points, samples = rng.normal(size=(2, 300, 2))
    assert tl.fit(points, rng.lognormal(0, 0.5, 300), tl.Samples(samples)).iterations <= 80


def test_the_hard_argmax_takes_few_trials_for_each_step(rng, monkeypatch):
    """The dual is nearly piecewise linear there, and halving needs up to ten to reach a kink."""

    def counted(*given, real=newton.newton_round):
        rounds.append(None)
        return real(*given)

    monkeypatch.setattr(newton, "newton_round", counted)
    layer, rounds = tl.ConvexOrderProjection(unit_box(2).sample(2000), eps=0), []
    steps = sum(int(layer.solve(rng.normal(0.5, 0.5, (25, 2))).iterations) for _ in range(6))
    assert steps <= 6 * 29
    assert len(rounds) <= 2.2 * steps


@pytest.mark.parametrize("volume_noise", [0, 0.1])
def test_a_noisy_fit_with_a_huge_grain_and_a_centroid_far_outside(rng, volume_noise):
    """A start soft enough for the far cell leaves the huge one under 1% of its volume."""
    points, volumes = rng.random((300, 2)) * [0.3, 1], [700] + [1] * 299
    points[:2] = [0.65, 0.5], [-3, 0.5]
    noise = {"centroid_noise": 0.01, "volume_noise": volume_noise}
    assert tl.fit(points, volumes, unit_box(2).sample(6000), **noise).iterations <= 80


def test_a_fit_of_centroids_in_tight_clusters(rng):
    centres = rng.uniform(0.2, 0.8, (5, 2))[rng.integers(5, size=250)]
    points, volumes = rng.normal(centres, 0.01), rng.lognormal(0, 0.7, 250)
    assert tl.fit(points, volumes, unit_box(2).sample(40 * 250)).iterations <= 30


def test_the_hard_argmax_with_one_sample_to_a_cell_has_the_right_gradient(rng):
    samples, volumes = tl.Samples(rng.normal(size=(51, 8))), rng.lognormal(0, 0.5, 50)
    points, (upstream, change) = leaf(rng.normal(size=(50, 8))), torch.randn(2, 50, 8).double()
    result = tl.ConvexOrderProjection(samples, volumes, eps=0).solve(points)
    assert result.iterations <= 80
    (gradient,) = torch.autograd.grad(result.points, points, upstream)
    tight = tl.ConvexOrderProjection(samples, volumes, eps=0, tol=1e-8)
    ahead, behind = (tight(points.detach() + step * change) for step in (1e-4, -1e-4))
    slope = float(((ahead - behind) * upstream).sum()) / 2e-4
    assert float((gradient * change).sum()) == pytest.approx(slope, rel=1e-2)


@pytest.mark.parametrize(("number", "cells"), [(0, 30), (3, 100)])
def test_far_points_whose_cells_come_to_share_no_sample(number, cells):
    assert growth.steps("awkward, slab", number, 0, cells, "samples") <= 40


@pytest.mark.parametrize("family", ["noisy", "graded"])
def test_ten_times_the_cells_take_hardly_more_steps(family):
    few, many = (growth.steps(family, 1, 0, cells, "samples") for cells in (30, 300))
    assert many <= growth.MORE_STEPS * few


@pytest.mark.parametrize(
    ("family", "number", "seed"), [("heavy tails", 72, 71001), ("samples, mixed", 24, 0)]
)
def test_a_share_that_dies_away_slowly_does_not_end_a_projection_early(family, number, seed):
    assert stress.run(family, number, seed).fault == ""
