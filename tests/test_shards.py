"""Samples shared among processes give one process's answers, and fail together.

One group of processes runs every check of this file once, and reports how each went.
"""

import gc
import os
import sys
import traceback
import warnings
from datetime import timedelta
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from peers import leaf
from torch import nn
from torch.testing import assert_close

import torchlag as tl
from torchlag.ops.softmax.on_torch import TorchSoftmax

RANKS, ENDS = 3, (0, 0.7, 0.7, 1)  # the ends of their shares: unequal, and one empty
CHECKS = {}


def check(function):
    CHECKS[function.__name__] = function
    return function


def share(count):
    ends = ENDS[dist.get_rank() :]
    return slice(round(ends[0] * count), round(ends[1] * count))


def problem(count=300, d=2, cells=7, batch=()):
    rng = np.random.default_rng(0)
    shapes = (2, cells, d), (cells,), (*batch, count, d), (*batch, count)
    return [leaf(0.1 + rng.random(shape)) for shape in shapes]


def sharded(samples, weights=None):
    own = share(samples.shape[-2])
    weights = None if weights is None else weights[..., own]
    return tl.Samples(samples[..., own, :], weights, group=dist.group.WORLD)


def solve(task, points, volumes, measure, **options):
    if task == "project":
        result = tl.ConvexOrderProjection(measure, **options).solve(2 * points, volumes)
        return result.points, result
    result = getattr(tl, task)(points, volumes, measure, **options)
    return result.centroids + result.volumes[..., None], result


def compare(task, backend="auto", eps="auto", **sizes):
    inputs, found = problem(**sizes), []
    own = share(inputs[3].shape[-1])
    for make in (sharded, tl.Samples):
        options = {"backend": backend if make is sharded else "torch", "eps": eps, "tol": 1e-9}
        places, result = solve(task, *inputs[:2], make(*inputs[2:]), **options)
        coupling = result.coupling()  # each rank's loss on its own rows adds to the common one
        loss = places.pow(3).sum() + (coupling.square().sum() / 100 if eps else 0)
        on_points, on_volumes, on_samples, on_weights = torch.autograd.grad(loss, inputs)
        rows = slice(None) if make is sharded else own
        local = coupling[..., rows, :] * bool(eps), on_samples[..., own, :], on_weights[..., own]
        found.append([places, result.eps, on_points, on_volumes, *local])
    assert_close(*found, rtol=1e-5, atol=1e-6 if eps else 1e-4)


@check
def every_task_and_backend():
    for backend in ("torch", "numba", "keops"):
        for task in ("project", "fit", "transport"):
            compare(task, backend)


@check
def hard_cells_many_dimensions_and_a_measure_for_each_item():
    compare("project", eps=0)
    compare("project", d=12, cells=40)
    compare("fit", batch=(2,))


@check
def the_cost_of_hard_and_soft_cells():
    for eps in (0, "auto"):
        inputs, found, own = problem(count=60), [], share(60)
        for make in (sharded, tl.Samples):
            cost = tl.transport(*inputs[:2], make(*inputs[2:]), eps=eps, tol=1e-8).cost
            *on_rows, on_samples, on_weights = torch.autograd.grad(cost.sum(), inputs)
            found.append([cost, *on_rows, on_samples[own], on_weights[own]])
        assert_close(*found, rtol=1e-5, atol=1e-6)


@check
def covariances_of_a_diagram_and_a_solve():
    inputs, found = problem(), []
    points, volumes, *samples = inputs
    for make in (sharded, tl.Samples):
        measure = make(*samples)
        both = (
            tl.diagram(points, volumes / 20, measure),
            tl.transport(points, volumes, measure, tol=1e-9),
        )
        values = torch.stack([tess.covariances * tess.volumes[..., None, None] for tess in both])
        *on_rows, on_samples, _ = torch.autograd.grad(values.square().sum(), inputs)
        found.append([values, both[0].detach()[1].covariances, *on_rows, on_samples[share(300)]])
    assert_close(*found, rtol=1e-5, atol=1e-6)


@check
def hard_volumes_with_a_repeated_generator():
    points, volumes, *samples = problem(batch=(2,))
    found = []
    for make in (sharded, tl.Samples):
        tess = tl.transport(points[:, [0, 1, 2, 3, 4, 5, 0]], volumes, make(*samples), tol=1e-9)
        found.append([tess.hard_volumes, tess.volume_error, tess[1].hard_volumes])
    assert_close(*found)


@check
def a_fit_with_noise():
    inputs, found = problem(), []
    points, volumes, *samples = inputs
    for make in (sharded, tl.Samples):
        noise = {"centroid_noise": 0.05, "volume_noise": volumes / 5}
        places, _ = solve("fit", points, volumes, make(*samples), tol=1e-11, **noise)
        *on_rows, on_samples, _ = torch.autograd.grad(places.pow(3).sum(), inputs)
        found.append([places, *on_rows, on_samples[share(len(on_samples))]])
    assert_close(*found, rtol=1e-5, atol=1e-6)


@check
def forward_mode_starts_and_default_weights():
    points, volumes, samples, _ = (x.detach() for x in problem())
    found = []
    for make in (sharded, tl.Samples):

        def project(points, samples, make=make):
            return solve("project", points, volumes, make(samples), tol=1e-9)[0]

        measure = make(samples)
        tess = tl.fit(points, volumes, measure, start=tl.fit(1.001 * points, volumes, measure))
        changes = torch.func.jvp(project, (points, samples), (points**2, samples**2))
        found.append([*changes, measure.total, measure.bounds, measure.width, tess.volumes])
    assert_close(*found, rtol=1e-5, atol=1e-6)


@check
def ddp_leaves_the_shares_alone():
    points, _, samples, _ = problem()
    found = []
    for make, wrap in ((sharded, nn.parallel.DistributedDataParallel), (tl.Samples, lambda x: x)):
        torch.manual_seed(0)
        layer = tl.ConvexOrderProjection(make(samples.detach()), tol=1e-9)
        model = nn.Sequential(nn.Linear(2, 2), layer).double()
        state, wrapped = model.state_dict(), wrap(model)
        for _ in range(2):
            wrapped(3 * points).pow(3).sum().backward()
        assert torch.equal(layer.measure.points, state["1.measure.points"])
        model.load_state_dict(state)
        found.append([list(state), model[0].weight.grad, model(points)])
    assert found[0][0] == found[1][0]
    assert_close(found[0][1:], found[1][1:])
    with pytest.warns(UserWarning, match="left out of parameters"):
        learnt = tl.Samples(nn.Parameter(samples[share(300)].detach()), group=dist.group.WORLD)
    assert list(learnt.parameters()) == []


@check
def a_compiled_model():
    points, volumes, samples, _ = problem()
    layer = tl.ConvexOrderProjection(sharded(samples.detach()), volumes.detach())
    compiled = torch.compile(lambda x: layer(2 * x).pow(3).sum(), backend="aot_eager")
    wanted = torch.autograd.grad(layer(2 * points).pow(3).sum(), points)
    assert_close(torch.autograd.grad(compiled(points), points), wanted)


@check
def what_is_sent_does_not_grow_with_the_samples():
    sent = []
    for count in (1000, 20_000):
        points, volumes, samples, _ = problem(count)
        measure, names = sharded(samples), ("all_reduce", "broadcast")
        spies = [mock.patch.object(dist, name, wraps=getattr(dist, name)) for name in names]
        with spies[0] as sums, spies[1] as casts:
            places, result = solve(
                "project", points[0], volumes, measure, eps=1e-3, backend="torch"
            )
            places.sum().backward()
        sizes = [call.args[0].numel() for call in sums.mock_calls + casts.mock_calls]
        sent.append((set(sizes), sum(sizes) / int(result.iterations)))
    assert sent[0][0] == sent[1][0]
    assert sent[1][1] < 1.2 * sent[0][1]


def raises_on_all(message, work, kind=ValueError):
    """And the ranks are still in step afterwards."""
    with pytest.raises(kind, match=message):
        work(dist.get_rank() == 0)
    points, volumes, samples, _ = problem(count=50, cells=2)
    assert solve("project", points, volumes, sharded(samples))[1].converged.all()


@check
def bad_input_on_one_rank():
    points, volumes, samples, _ = problem()
    layer = tl.ConvexOrderProjection(measure := sharded(samples.detach()))
    raises_on_all("points must be finite", lambda odd: sharded(samples * (np.nan if odd else 1)))
    raises_on_all("points must be finite", lambda odd: layer(points * (np.nan if odd else 1)))
    raises_on_all("must have the shape", lambda odd: layer(points[..., :1] if odd else points))
    raises_on_all("tol must be", lambda odd: tl.fit(points, None, measure, tol=-1 if odd else None))
    raises_on_all("must be the same on all", lambda odd: layer(points * (1 + odd)))
    raises_on_all(
        "must be the same on all", lambda odd: (layer(points) * (1 + odd)).sum().backward()
    )
    raises_on_all("same calls", lambda odd: layer(points[: 1 + odd]))
    raises_on_all("same calls", lambda odd: layer(points.detach() if odd else points))
    raises_on_all("same calls", lambda odd: tl.transport(points, volumes, measure, eps=1 + odd))
    raises_on_all("same calls", lambda odd: sharded(samples[:, : 1 + odd]))
    raises_on_all(
        "all its 1 steps",
        lambda odd: tl.fit(points, None, measure, max_iter=1),
        tl.ConvergenceError,
    )
    if dist.get_rank() == 0:
        measure.points[3] = np.inf
    raises_on_all("samples' points must be finite", lambda odd: layer(points))


@check
def a_failure_in_the_middle_of_a_solve():
    points, volumes, samples, _ = problem()
    measure, real = sharded(samples), TorchSoftmax.overlaps

    def run(odd, allowed):
        calls = iter(range(allowed))

        def overlaps(*arguments):
            if odd and next(calls, None) is None:
                raise torch.OutOfMemoryError("no room")
            return real(*arguments)

        with mock.patch.object(TorchSoftmax, "overlaps", overlaps):
            places, _ = solve("project", points, volumes, measure, backend="torch")
            calls = iter(())
            places.sum().backward()

    for allowed in (2, 500):  # in the forward pass, and then in the backward pass
        raises_on_all("no room", lambda odd, allowed=allowed: run(odd, allowed), RuntimeError)


def work(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    torch.set_num_threads(1)
    gc.disable()  # it would take a fifth of the time
    store, patience = f"file://{folder}/store", timedelta(seconds=120)
    dist.init_process_group("gloo", store, patience, world_size=RANKS, rank=rank)
    warnings.simplefilter("error", RuntimeWarning)
    for name, function in CHECKS.items():
        try:
            function()
        except BaseException:
            (folder / f"{name}.{rank}").write_text(traceback.format_exc())
            return  # the ranks may be out of step now
        (folder / f"{name}.{rank}").write_text("passed")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.set_forkserver_preload(["torchlag", "torch._dynamo"])  # once for all
    torch.multiprocessing.start_processes(work, (folder,), RANKS, start_method="forkserver")
    return lambda name: [(folder / f"{name}.{rank}").read_text() for rank in range(RANKS)]


@pytest.mark.parametrize("name", CHECKS)
def test_on_every_rank(reports, name):
    assert set(reports(name)) == {"passed"}, "\n".join(reports(name))
