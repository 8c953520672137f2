"""Bad input and failed solves."""

import numpy as np
import pytest
import torch
from peers import unit_box

import torchlag as tl
from torchlag.autograd import forward
from torchlag.solvers.dispatch import solve_newton
from torchlag.solvers.interface import Status

SQUARE = unit_box(2)
POINTS = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]


def layer(**options):
    return tl.ConvexOrderProjection(SQUARE, **options)


FAULTS = {
    "points must be finite.* rows 0, 2": lambda: layer()([[np.nan, 0], [1, 0], [0, np.inf]]),
    "centroids must be finite.* row 1": lambda: tl.fit([[0, 0], [np.nan, 0]], None, SQUARE),
    "generators must be finite": lambda: tl.transport([[np.inf, 0]], None, SQUARE),
    "volumes must be positive.* rows 1, 2": lambda: layer()(POINTS, [1, 0, -1]),
    "volumes must be positive.* row 0": lambda: layer(volumes=[0, 1]),
    "volumes must be finite.* row 2": lambda: layer()(POINTS, [1, 1, np.nan]),
    "row 1 of batch item 2": lambda: layer()(POINTS, [[1, 1, 1], [1, 1, 1], [1, 0, 1]]),
    r"and 92 more of batch item \(0, 0\), and in 5 more": lambda: layer()(
        np.full((2, 3, 100, 2), np.nan)
    ),
    r"points must have the shape \(..., N, 2\).*\(4, 3\)": lambda: layer()(np.ones((4, 3))),
    r"but has \(2,\)": lambda: layer()([1, 2]),
    r"but has \(0, 2\)": lambda: layer()(np.ones((0, 2))),
    "points must be a rectangular array": lambda: layer()([[1, 2], [3]]),
    "volumes must be a rectangular array": lambda: layer()(POINTS, "abc"),
    "points must be real": lambda: layer()(np.ones((2, 2), complex)),
    "too far out.* row": lambda: layer()([[1e200, 0], [0, 0]]),
    r"volumes must have the shape \(..., 3\)": lambda: layer()(POINTS, [1, 1]),
    r"volumes must .* but has \(2, 3\)": lambda: layer()([POINTS] * 3, np.ones((2, 3))),
    "mask must be boolean": lambda: layer()(POINTS, mask=[0, 1, 2]),
    "keeps none in batch item 1": lambda: layer()(POINTS, mask=[[True] * 3, [False] * 3]),
    "start must be an earlier": lambda: layer()(POINTS, start=POINTS),
    "start must come from points of the shape": lambda: layer()(
        POINTS, start=layer().solve(POINTS[:2])
    ),
    "measure must be a Box": lambda: tl.ConvexOrderProjection(torch.rand(9, 2)),
    r"use measure.sample\(count\)": lambda: tl.ConvexOrderProjection(unit_box(4)),
    "eps must be a finite number": lambda: layer(eps=-1),
    "is for Samples": lambda: layer(eps=0.1),
    "solver must be one of": lambda: layer(solver="adam"),
    "backend must be one of": lambda: layer(backend="cuda"),
    "tol must be": lambda: layer(tol=0),
    "max_iter must be": lambda: layer(max_iter=2.5),
    "on_failure must be": lambda: layer(on_failure="ignore"),
    "t must be a finite number greater than 1": lambda: tl.fit(POINTS, None, SQUARE, t=1),
    "separation must be": lambda: tl.LaguerreFit(SQUARE, separation=np.nan),
    r"take tess\[i\] first": lambda: tl.fit([POINTS] * 2, None, SQUARE).cells(),
    "points must be finite.* row 1": lambda: tl.fit(POINTS, None, SQUARE).labels(
        [[0, 0], [np.nan, 0]]
    ),
    "shape must have 2 numbers": lambda: tl.fit(POINTS, None, SQUARE).rasterize((4, 4, 4)),
    "voxels allowed": lambda: tl.fit(POINTS, None, SQUARE).rasterize(10**6),
    "temperature must be": lambda: tl.fit(POINTS, None, SQUARE).soft_labels(POINTS, 0),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        FAULTS[message]()


@pytest.mark.parametrize("measure", [SQUARE, SQUARE.sample(512)])
@pytest.mark.parametrize("solver", ["newton", "frank_wolfe", "subgradient"])
def test_a_missed_tolerance_raises_or_warns(rng, measure, solver):
    points = np.stack([np.full((30, 2), 0.5), rng.normal(0.5, 0.5, (30, 2))])
    options = {"solver": solver, "max_iter": 2}
    with pytest.raises(tl.ConvergenceError, match=r"batch item.* 1: .*Try a larger max_iter"):
        tl.ConvexOrderProjection(measure, **options)(points)
    with pytest.warns(tl.ConvergenceWarning, match="batch item.* 1:"):
        result = tl.ConvexOrderProjection(measure, on_failure="warn", **options).solve(points)
    assert result.converged.tolist()[1] is False
    assert result.points.isfinite().all()


@pytest.mark.parametrize("call", [tl.fit, tl.transport])
def test_a_tessellation_that_missed_says_so(rng, call):
    with pytest.raises(tl.ConvergenceError):
        call(rng.random((30, 2)), None, SQUARE, max_iter=1)
    with pytest.warns(tl.ConvergenceWarning):
        tess = call(rng.random((30, 2)), None, SQUARE, max_iter=1, on_failure="warn")
    assert not tess.converged
    assert float(tess.volumes.sum()) == pytest.approx(1)


@pytest.mark.parametrize(("ending", "words"), [("STALLED", "stalled"), ("JAMMED", "jammed")])
def test_a_failure_gives_its_reason(monkeypatch, ending, words):
    def fail(problems):
        found = solve_newton(problems)
        found.statuses[2] = Status[ending]
        return found

    monkeypatch.setitem(forward.SOLVERS, "newton", fail)
    with pytest.raises(
        tl.ConvergenceError, match=rf"item \(1, 0\): it {words} after \d+ steps, when.*Try a looser"
    ):
        tl.ConvexOrderProjection(SQUARE)(np.tile(POINTS, (2, 2, 1, 1)))


def test_samples_spoilt_by_training_are_refused():
    samples = SQUARE.sample(64)
    samples.weights[5] = -0.01
    with pytest.raises(ValueError, match=r"samples' weights must not be negative.* row 5"):
        tl.ConvexOrderProjection(samples)(POINTS)
    samples.points[7] = np.nan
    with pytest.raises(ValueError, match=r"samples' points must be finite.* row 7"):
        tl.ConvexOrderProjection(samples)(POINTS)
