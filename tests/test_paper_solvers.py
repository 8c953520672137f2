"""Frank-Wolfe, subgradient descent, histories and quantisation."""

import numpy as np
import pytest
import torch
from peers import reference, rms, star, unit_box

import torchlag as tl

SQUARE = unit_box(2)
MEASURES = {"box": SQUARE, "samples": SQUARE.sample(128)}


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("solver", ["frank_wolfe", "subgradient"])
def test_the_papers_bounds_hold(rng, solver, name):
    measure = MEASURES[name]
    points, volumes = rng.normal(0.5, 0.4, (10, 2)), rng.random(10) + 0.3
    points[1] = points[0]
    exact = tl.ConvexOrderProjection(measure, volumes, eps=0, tol=1e-8).solve(points)
    optimum, second_moment = rms(exact.generators, volumes) ** 2 / 2, float(measure.width) ** 2 / 6
    layer = tl.ConvexOrderProjection(measure, volumes, solver=solver, tol=0.03, history=True)
    result = layer.solve(points, start=points - 0.5 + 0.1 * rng.normal(size=(10, 2)))
    history, steps = result.history, torch.arange(1, int(result.iterations) + 1)
    assert (history.dual <= optimum + 1e-7).all()
    assert (history.objective >= optimum - 1e-7).all()
    if solver == "frank_wolfe":
        assert (history.objective[1:] - optimum <= 8 * second_moment / (steps[1:] - 1)).all()
        assert (history.objective.diff() <= 1e-12).all()
    else:
        assert (optimum - history.dual <= 8 * second_moment / (steps + 1)).all()
    assert rms(result.points - exact.points, volumes) <= np.sqrt(2 * result.gap) <= 0.03 * 0.32


def test_frank_wolfe_on_keops(rng):
    points, samples = rng.normal(0.5, 1, (5, 2)), SQUARE.sample(64)
    found = tl.ConvexOrderProjection(samples, solver="frank_wolfe", backend="keops", tol=0.03)(
        points
    )
    assert rms(found - tl.ConvexOrderProjection(samples, eps=0)(points)) < 0.03 * 0.45


def test_frank_wolfe_reaches_the_reference(shared):
    volumes, _, points, _ = reference(shared, "voronoi20")
    result = tl.ConvexOrderProjection(SQUARE, volumes, solver="frank_wolfe", tol=5e-6).solve(points)
    assert rms(result.generators, volumes) ** 2 / 2 == pytest.approx(3.328141e-05, abs=5e-12)


@pytest.mark.parametrize("name", MEASURES)
def test_newtons_history_ends_at_the_answer(rng, name):
    points = rng.normal(1, 0.5, (2, 10, 2))
    result = tl.ConvexOrderProjection(MEASURES[name], eps=0, history=True).solve(points)
    optimum = result.generators.square().sum(2).mean(1) / 2
    assert result.history.gap.shape == (2, result.iterations.max())
    assert torch.allclose(result.history.objective[:, -1], optimum, atol=1e-5)
    assert torch.allclose(result.history.dual[:, -1], optimum, atol=1e-5)
    assert tl.ConvexOrderProjection(SQUARE).solve(points).history is None


@pytest.mark.parametrize("measure", [SQUARE, unit_box(3), star(), SQUARE.sample(4096)])
def test_quantize_lowers_its_energy_and_centres_its_seeds(rng, measure):
    volumes, energies = rng.lognormal(0, 0.5, 40), []
    tess = tl.quantize(volumes, measure, callback=lambda _, energy: energies.append(energy))
    cell_size = float(measure.width) * 40 ** (-1 / measure.dimension)
    assert (tess.seeds - tess.centroids).norm(dim=1).max() <= 0.01 * cell_size
    assert len(energies) == tess.iterations > 5
    assert (np.diff(energies) < 0).all()
    assert (tess.volumes / tess.volumes.sum()).numpy() == pytest.approx(
        volumes / volumes.sum(), 1e-5
    )
    if not isinstance(measure, tl.Samples):
        points = measure.sample(2**15).points
        direct = (points - tess.generators[tess.labels(points)]).square().sum(1).mean()
        assert energies[-1] == pytest.approx(float(direct), rel=0.01)


def test_quantize_is_seeded_and_takes_a_start(capsys):
    first, again, other = (tl.quantize(np.ones(9), SQUARE, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first.seeds, again.seeds)
    assert not torch.equal(first.seeds, other.seeds)
    assert capsys.readouterr().err.count("quantize") == 0
    assert tl.quantize(np.ones(9), SQUARE, start=first, progress=True).iterations == 1
    assert "quantize" in capsys.readouterr().err
    with pytest.raises(tl.ConvergenceError, match="larger max_iter"):
        tl.quantize(np.ones(9), SQUARE, max_iter=2)
    with pytest.raises(ValueError, match="distinct rows"):
        tl.quantize([1, 1], SQUARE, start=[[0, 0], [0, 0]])
