"""Items of a batch are solved each for itself, in one call from Python."""

import signal
import sys
import threading
import time

import numpy as np
import pytest
import torch
from peers import leaf, star, unit_box

import torchlag as tl


def outputs(task, measure, points, volumes, mask=None):
    """An answer, its steps and its gradients."""
    inputs = leaf(points), leaf(volumes)
    if task == "project":
        result = tl.ConvexOrderProjection(measure).solve(*inputs, mask=mask)
    else:
        result = getattr(tl, task)(*inputs, measure, mask=mask)
    answer = result.points if task == "project" else result.centroids
    return answer, result.iterations, *torch.autograd.grad(answer.sin().sum(), inputs)


@pytest.mark.parametrize("task", ["project", "fit", "transport"])
@pytest.mark.parametrize("measure", [unit_box(2), unit_box(3), star()], ids=["2D", "3D", "star"])
def test_an_item_does_not_depend_on_its_batch_or_the_threads(rng, threads, task, measure):
    points = rng.normal(0, 10 ** rng.uniform(-2, 1, (24, 1, 1)), (24, 30, measure.dimension))
    volumes, mask = rng.lognormal(0, 1, (24, 30)), np.arange(30) < rng.integers(1, 31, (24, 1))
    threads(1)
    whole, order = outputs(task, measure, points, volumes, mask), rng.permutation(24)
    threads(3)
    for items in (order, order[:5], order[0]):
        part = outputs(task, measure, points[items], volumes[items], mask[items])
        assert all(torch.equal(a[items], b) for a, b in zip(whole, part, strict=True))


def test_a_large_item_is_the_same_whether_threads_share_it_or_not(rng, threads):
    points, volumes = rng.random((2, 400, 3)), np.ones((2, 400))
    threads(2)
    both, alone = (outputs("fit", unit_box(3), points[k], volumes[k]) for k in (slice(2), 1))
    assert all(torch.equal(a[1], b) for a, b in zip(both, alone, strict=True))


@pytest.mark.parametrize("task", ["project", "fit", "transport"])
def test_calls_from_python_do_not_grow_with_the_batch(rng, threads, task):
    """Only a check for Ctrl-C comes now and then, after some thousand rows."""

    def calls(items):
        points, counted = np.tile(one, (items, 1, 1)), []
        outputs(task, unit_box(2), points, np.ones((items, 16)))
        sys.setprofile(lambda frame, event, argument: counted.append(event))
        try:
            outputs(task, unit_box(2), points, np.ones((items, 16)))
        finally:
            sys.setprofile(None)
        return counted.count("call") + counted.count("c_call")

    one = rng.random((16, 2))
    threads(1)
    assert 100 < calls(256) <= calls(2) + 10


def test_an_item_that_fails_spoils_no_other(rng):
    points = rng.normal(0.5, 2, (6, 40, 2))
    volumes = np.where(np.arange(6)[:, None] == 4, np.logspace(-6, 0, 40), 1.0)
    free = tl.ConvexOrderProjection(unit_box(2)).solve(points, volumes)
    most = int(free.iterations[np.arange(6) != 4].max())
    layer = tl.ConvexOrderProjection(unit_box(2), max_iter=most, on_failure="warn")
    with pytest.warns(tl.ConvergenceWarning, match=f"batch item 4: it used all its {most} steps"):
        cut = layer.solve(points, volumes)
    assert cut.converged.tolist() == [True] * 4 + [False, True]
    assert torch.equal(cut.points[cut.converged], free.points[cut.converged])
    assert torch.equal(cut.iterations[cut.converged], free.iterations[cut.converged])


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")
def test_an_interrupt_stops_every_thread_of_a_long_batch(rng, threads):
    layer, points = tl.ConvexOrderProjection(unit_box(3)), rng.random((4000, 100, 3))
    wanted = layer(points[:3])
    threads(2)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    try:
        with pytest.raises(KeyboardInterrupt):
            layer(points)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    time.sleep(1)  # the other thread's half would take ten times as long
    stacks = sys._current_frames()
    names = {stacks[t.ident].f_code.co_name for t in threading.enumerate() if "torchlag" in t.name}
    assert names == {"wait"}
    assert torch.equal(layer(points[:3]), wanted)
