"""On another device the answers and their gradients are those of the CPU.

These run on CUDA, and on the simulated device when test_processes.py asks for that.
"""

import gc
import os
import sys

import pytest
import torch
from curved import diagram, measured
from peers import star, unit_box

import torchlag as tl
from torchlag.ops.softmax import backends, keops, on_keops, on_torch

if "TORCHLAG_SIMULATE" in os.environ:
    import simulated

cuda = pytest.mark.cuda
simulation = pytest.mark.simulation


@pytest.fixture(
    params=[pytest.param("cuda", marks=cuda), pytest.param("simulated", marks=simulation)]
)
def device(request, monkeypatch):
    if request.param == "simulated":  # KeOps itself must be given the tensors inside

        def reduce(formula, *sides, real=keops.reduce):
            simulated.log.calls += 1
            return simulated.wrap(real(formula, *([x.held for x in side] for side in sides)))

        monkeypatch.setattr(simulated, "log", simulated.Log())
        monkeypatch.setattr(keops, "missing", lambda device: None)
        monkeypatch.setattr(keops, "reduce", reduce)
        monkeypatch.setattr(on_keops, "reduce", reduce)
    return torch.device(request.param, 0)


only_simulated = pytest.mark.parametrize(
    "device", [pytest.param("simulated", marks=simulation)], indirect=True
)


def need(backend, device):
    if backend == "keops" and (lack := keops.missing(torch.device(device))):
        pytest.skip(f"KeOps needs {lack}")


def inputs_on(device, d=2, items=2, cells=12, samples=(500,), dtype=torch.float64):
    torch.manual_seed(0)
    shapes = (items, cells, d), (items, cells), (*samples, d), samples
    return [(0.1 + torch.rand(s, dtype=dtype)).to(device).requires_grad_() for s in shapes]


def answers(task, inputs, backend, eps="auto", tol=1e-8):
    points, volumes, *samples = inputs
    measure, options = tl.Samples(*samples), {"backend": backend, "eps": eps, "tol": tol}
    if task == "project":
        result = tl.ConvexOrderProjection(measure, **options).solve(2 * points, volumes)
        found = result.points
    else:
        result = getattr(tl, task)(points, volumes, measure, **options)
        found = result.centroids
    results = [found]
    if eps:
        loss = found.pow(3).sum() + result.coupling().square().mean()
        results += [result.eps, *torch.autograd.grad(loss, inputs)]
    assert all(x.device == points.device or x is result.eps for x in results)
    return [x.detach().cpu() for x in results]


def assert_close(found, wanted):
    torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("backend", ["torch", "keops", "numba"])
@pytest.mark.parametrize(
    ("task", "eps", "sizes"),
    [
        ("project", "auto", {}),
        ("project", 0, {}),
        ("project", "auto", {"d": 7, "cells": 90, "samples": (2, 500)}),
        ("transport", "auto", {"d": 3}),
        ("fit", "auto", {"samples": (2, 500)}),
    ],
)
def test_each_backend_gives_the_cpus_answer(device, task, eps, sizes, backend):
    need(backend, device)
    found = answers(task, inputs_on(device, **sizes), backend, eps)
    assert_close(found, answers(task, inputs_on("cpu", **sizes), "numba", eps))


def test_the_cost_of_hard_and_soft_cells(device):
    def run(device, eps):
        points, volumes, *samples = inputs = inputs_on(device, cells=5, samples=(60,))
        cost = tl.transport(points, volumes, tl.Samples(*samples), eps=eps, backend="torch").cost
        return [x.detach().cpu() for x in (cost, *torch.autograd.grad(cost.sum(), inputs))]

    for eps in (0, "auto"):
        assert_close(run(device, eps), run("cpu", eps))


def test_a_distribution_is_drawn_from_and_labelled_on_the_generators_device(device, monkeypatch):
    if device.type == "simulated":  # which has no random numbers of its own

        class Generator(torch.Generator):
            def __new__(cls, place):
                return super().__new__(cls)

            def __init__(self, place):
                self.place = place

            device = property(lambda self: self.place)

        monkeypatch.setattr(torch, "Generator", Generator)

    def source(count, generator):
        assert generator.device.type == device.type
        return torch.rand(count, 1)

    places = torch.tensor([[0.0], [1.0], [1.0], [3.0]]).to(device)
    tess = tl.transport(places, None, tl.Distribution(source, draws=40_000), backend="torch")
    assert tess.cost.device == tess.centroids.device == places.device
    assert (tess.centroids.cpu()[:, 0] - torch.tensor([1, 4, 4, 7]) / 8).abs().max() < 0.02


def test_a_fit_with_noise(device):
    def run(device):
        points, volumes, *samples = inputs = inputs_on(device)
        noise = {"centroid_noise": 0.05, "volume_noise": volumes / 5}
        found = tl.fit(points, volumes, tl.Samples(*samples), backend="torch", tol=1e-8, **noise)
        gradients = torch.autograd.grad(found.centroids.pow(3).sum(), inputs)
        return [x.detach().cpu() for x in (found.volumes, *gradients)]

    assert_close(run(device), run("cpu"))


@pytest.mark.parametrize(("cells", "shape"), [(8, (20, 24)), (5, (8, 9, 10))])
def test_an_anisotropic_fit(tmp_path, monkeypatch, device, cells, shape):
    own = measured(diagram(cells, shape))
    if len(shape) == 2:  # so that its solves have coarse levels
        monkeypatch.setattr(
            "torchlag.solvers.problems.anisotropic.hessian.dense_rows", lambda device: 12
        )

    def run(on):
        points, *moments = (torch.tensor(x).to(on) for x in (own.points, *own[2:]))
        moments[2] = torch.stack([moments[2], 1.1 * moments[2]])
        inputs = [x.requires_grad_() for x in moments]
        tess = tl.fit_anisotropic(*inputs, tl.Samples(points), tol=1e-8)
        gradients = torch.autograd.grad(tess[1].soft_labels(points).square().sum(), inputs)
        tess[1].save(tmp_path / "a.npz")
        found = tess.seeds, tess.hard_volumes, tess[1].labels(points), tess[1].neighbours.pairs
        assert all(tensor.device == on for tensor in found)
        return [x.detach().cpu() for x in (*found, *gradients, tl.load(tmp_path / "a.npz").weights)]

    assert_close(run(device), run(torch.device("cpu")))


def test_starts_masks_histories_and_the_papers_solver(device):
    def run(device):
        points, volumes, *samples = (x.detach() for x in inputs_on(device))
        measure, mask = tl.Samples(*samples), torch.arange(12) > 1
        layer = tl.ConvexOrderProjection(measure, history=True, tol=1e-8)
        first = layer.solve(points, volumes, mask=mask)
        paper = tl.ConvexOrderProjection(measure, solver="frank_wolfe", tol=0.05)
        found = (
            layer(1.01 * points, volumes, start=first, mask=mask),
            first.history.objective[:, -1],
        )
        return [x.cpu() for x in found], paper(3 * points[:1, :3]).cpu()

    (found, rough), (wanted, other) = run(device), run("cpu")
    assert_close(found, wanted)
    assert (rough - other).abs().max() < 0.05


@pytest.mark.parametrize("sampled", [False, True])
def test_a_fit_and_its_geometry(tmp_path, rng, device, sampled):
    points, probe = torch.tensor(rng.random((2, 20, 2)))
    found = []
    for on in (torch.device("cpu"), device):
        measure = (unit_box(2).sample(2000) if sampled else unit_box(2)).to(on)
        tess = tl.fit(tl.transport(points.to(on), None, measure).centroids, None, measure)
        tess.save(tmp_path / "a.npz")
        tess.save(tmp_path / "a.vti")
        own = [tess.centroids, tess.labels(probe.to(on)), tess.neighbours.pairs, measure.bounds]
        assert all(tensor.device == on for tensor in own)
        found.append([*(tensor.cpu() for tensor in own), tl.load(tmp_path / "a.npz").seeds])
    torch.testing.assert_close(*found, rtol=0, atol=1e-3)


@pytest.mark.parametrize("sampled", [False, True])
def test_a_diagram_its_images_and_its_moves(device, sampled):
    def run(on):
        seeds, weights, *samples = inputs_on(on)
        measure = tl.Samples(*samples) if sampled else star().to(on)
        tess = tl.diagram(seeds, weights / 20, measure)
        labels, facets = tess.rasterize(12), tess.neighbours
        found = [tess.covariances, facets.areas, tess.render(seeds, 9, 0.1)]
        found += [tess.pixel_loss(labels, 0.1), tess.logits(seeds, 0.1)]
        found += torch.autograd.grad(sum(x.square().sum() for x in found), (seeds, weights))
        found += [facets.items, tess.labels(seeds), tess.to("cpu").to(on)[1].covariances]
        assert all(tensor.device == on for tensor in found)
        assert tess.to("cpu").measure.width.is_cpu
        return [x.detach().cpu() for x in found]

    assert_close(run(device), run(torch.device("cpu")))


def test_a_periodic_box(tmp_path, device):
    def found(place):
        points, volumes = inputs_on(place, cells=6)[:2]
        box = tl.Box([0, 0], [[1, 1], [0.9, 1.2]], [True, False]).to(place)
        flat = tl.fit(points, volumes, box, start=tl.fit(points, volumes, box, volume_noise=0.1))
        curved = tl.fit_anisotropic(
            flat.centroids, flat.volumes, flat.covariances, box, samples=600
        )
        results = []
        for tess in (flat, curved):
            soft = tess.logits(points, 0.1), tess.render(points, 8, 0.1)
            results += [
                *soft,
                *torch.autograd.grad(
                    sum(x.square().sum() for x in soft), points, retain_graph=True
                ),
            ]
            results += [tess.labels(points), tess.rasterize(8), tess[0].neighbours.shifts]
            tess[1].save(tmp_path / "a.npz")
        assert all(x.device == points.device for x in results)
        return [x.detach().cpu() for x in results]

    torch.testing.assert_close(found(device), found("cpu"), atol=1e-4, rtol=1e-4)


def test_images_and_boxes_as_batches(device):
    def run(on):
        points, _, _, weights = inputs_on(on, samples=(2, 400))
        image = tl.Samples.from_image(weights.view(2, 20, 20), unit_box(2), dimension=2)
        boxes = tl.Box(points.new_zeros(2), points.detach()[:, 0])
        found = [tl.transport(points, None, measure)[1].centroids for measure in (image, boxes)]
        return [x.detach().cpu() for x in (*found, *torch.autograd.grad(found[0].sum(), weights))]

    assert_close(run(device), run("cpu"))


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_points_and_samples_may_be_on_different_devices(device, backend):
    here, there = inputs_on("cpu"), inputs_on(device)
    wanted = answers("project", here, backend)[0]
    for points, samples in ((here, there), (there, here)):
        layer = tl.ConvexOrderProjection(tl.Samples(*samples[2:]), backend=backend)
        result = layer.solve(2 * points[0], points[1])
        (result.points.square().sum() + result.coupling().square().sum()).backward()
        assert result.points.device == points[0].device
        assert_close(result.points.detach().cpu(), wanted)
    assert_close(*([x.grad.cpu() for x in inputs] for inputs in (here, there)))


@only_simulated
@pytest.mark.parametrize("backend", ["torch", "keops"])
@pytest.mark.parametrize(
    ("task", "eps", "iterates"),
    [
        ("project", "auto", True),
        ("project", 0, False),
        ("transport", 1e-3, False),
        ("fit", "auto", False),
    ],
)
def test_only_a_few_numbers_for_each_item_go_to_the_host(
    device, monkeypatch, backend, task, eps, iterates
):
    if iterates:
        monkeypatch.setattr("torchlag.solvers.problems.entropic.constants.CHEAP", 0.3)
    logs = []
    for items in (2, 6):  # alike, so that they take the same steps
        points, _, *samples = inputs_on(device, items=1, cells=30, samples=(400,))
        measure, many = tl.Samples(*samples), (2 * points).repeat(items, 1, 1)
        logs.append(log := simulated.Log())
        simulated.log = log
        if task == "project":
            result = tl.ConvexOrderProjection(measure, eps=eps, backend=backend).solve(many)
        else:
            result = getattr(tl, task)(many, None, measure, eps=eps, backend=backend)
        result.potentials.square().sum().backward()
        simulated.log = simulated.Log()
        # Before its path, a fit has the host list the neighbours among its centroids.
        assert [size for size in log.reads if size > 6 * items] == [items * 30 * 3] * (
            task == "fit"
        )
        each_step = 12 if iterates else 2  # a round has one, and some trials are refused
        assert len(log.reads) <= 25 + each_step * int(result.iterations.max())
    assert len(logs[1].reads) == len(logs[0].reads)
    assert logs[1].calls == logs[0].calls


@only_simulated
@pytest.mark.parametrize("backend", ["torch", "keops"])
def test_no_tensor_holds_more_than_a_few_chunks(device, monkeypatch, backend):
    monkeypatch.setattr(on_torch, "CHUNK", 2**16)
    points, volumes, *samples = inputs_on(device, items=1, cells=80, samples=(10_000,))
    layer = tl.ConvexOrderProjection(tl.Samples(*samples), backend=backend, tol=1e-3)
    result = layer.solve(3 * points, volumes)
    result.points.square().sum().backward()
    assert simulated.log.largest <= 4 * 2**16
    result.coupling()
    assert simulated.log.largest == 80 * 10_000


@only_simulated
@pytest.mark.parametrize("task", ["project", "fit"])
def test_a_device_without_float64_is_served_by_the_host(device, monkeypatch, task):
    monkeypatch.setattr(
        "torchlag.arguments._makes_float64", tl.arguments._makes_float64.__wrapped__
    )
    simulated.log.has_float64 = False
    on_both = (inputs_on(on, dtype=torch.float32) for on in (device, "cpu"))
    assert_close(*(answers(task, inputs, "auto") for inputs in on_both))
    points, box = inputs_on(device, dtype=torch.float32)[0].detach(), unit_box(2)
    for measure in (box, box.sample(100)):
        wanted = tl.ConvexOrderProjection(measure, torch.arange(1.0, 13))(points.cpu())
        found = tl.ConvexOrderProjection(measure, torch.arange(1.0, 13)).to(device)(points)
        assert found.device == device
        assert_close(found.cpu(), wanted)


@cuda
@pytest.mark.parametrize("backend", ["auto", "keops"])
def test_cpu_tensors_stay_on_the_cpu(backend):
    need(backend, "cpu")
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.max_memory_allocated()
    found = answers("project", inputs_on("cpu"), backend)
    assert torch.cuda.max_memory_allocated() == before
    assert_close(found, answers("project", inputs_on("cpu"), "torch"))


@cuda
def test_auto_does_without_keops_when_it_has_no_toolkit(monkeypatch):
    need("keops", "cuda")
    monkeypatch.setattr("pykeops.config.gpu_available", False)
    monkeypatch.setattr(backends, "_LAZY", (7, 0))
    monkeypatch.setattr(keops, "missing", keops.missing.__wrapped__)
    monkeypatch.setattr(keops, "works", keops.works.__wrapped__)
    assert_close(*(answers("project", inputs_on(on), "auto") for on in ("cuda", "cpu")))
    with pytest.raises(RuntimeError, match="needs a CUDA toolkit"):
        answers("project", inputs_on("cuda"), "keops")


@cuda
@pytest.mark.parametrize("backend", ["torch", "keops", "numba"])
def test_a_side_stream_waits_for_its_inputs(backend):
    need(backend, "cuda")
    with torch.cuda.stream(torch.cuda.Stream()):
        inputs = inputs_on("cuda")
        torch.cuda._sleep(10**8)  # so that the next line is still queued when the solve begins
        found = answers("project", [x + 0 for x in inputs], backend)
    assert_close(found, answers("project", inputs_on("cpu"), "numba"))


@cuda
def test_cuda_graphs_leave_the_solve_out():
    layer = tl.ConvexOrderProjection(unit_box(2).sample(500), tol=1e-8).cuda()

    def loss(points):
        return layer(2 * points.sin()).pow(3).sum()

    compiled = torch.compile(loss, mode="reduce-overhead")
    for _ in range(4):  # the third call replays what the second recorded
        points = torch.rand(2, 9, 2, dtype=torch.float64, device="cuda", requires_grad=True)
        assert_close(*(torch.autograd.grad(f(points), points)[0].cpu() for f in (compiled, loss)))
    with (
        pytest.raises(RuntimeError, match="can't capture"),
        torch.cuda.graph(torch.cuda.CUDAGraph()),
    ):
        layer(points)


@cuda
def test_tf32_and_autocast_change_nothing(monkeypatch):
    monkeypatch.setattr("torch.backends.cuda.matmul.allow_tf32", True)
    with torch.autocast("cuda"):
        found = answers("project", inputs_on("cuda"), "torch")
    assert_close(found, answers("project", inputs_on("cpu"), "numba"))


@cuda
@pytest.mark.parametrize("backend", ["torch", "keops"])
def test_deleting_a_measure_frees_the_device(backend):
    need(backend, "cuda")
    answers("project", inputs_on("cuda"), backend)  # libraries keep their own work spaces
    gc.collect()
    before = torch.cuda.memory_allocated()
    answers("project", inputs_on("cuda", samples=(100_000,)), backend)
    gc.collect()
    assert torch.cuda.memory_allocated() - before < 100_000


@only_simulated
def test_a_batch_takes_few_calls_and_reads(device, rng):
    layer = tl.ConvexOrderProjection(unit_box(2).sample(4096).to(device), eps=2e-4)
    points = torch.tensor(rng.random((8, 64, 2))).to(device).requires_grad_()
    simulated.log = log = simulated.Log()
    layer(points).square().sum().backward()
    assert log.calls <= 2600
    assert len(log.reads) <= 25


def test_keops_without_libcudart_says_so(monkeypatch):
    def load():
        raise TypeError("'>=' not supported between instances of 'NoneType' and 'int'")

    need("keops", "cpu")
    monkeypatch.setattr(keops, "_lazy_tensor", load)
    monkeypatch.setattr(keops, "missing", keops.missing.__wrapped__)
    with pytest.raises(RuntimeError, match="found no libcudart"):
        backends.choose("keops", torch.device("cuda"), 2, 10, 100)


def test_samples_that_are_made_on_the_host_suit_a_group_that_sends_only_from_a_device(
    tmp_path, monkeypatch, device
):
    """One rank has nothing to add to its tensors, so stand-ins need only look at their device."""
    sent, dist = [], torch.distributed
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    dist.init_process_group("gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    monkeypatch.setattr(dist, "get_backend_config", lambda group: f"{device.type}:nccl")
    for name in ("all_reduce", "broadcast"):
        monkeypatch.setattr(dist, name, lambda tensor, *_, **__: sent.append(tensor.device.type))
    points, _, samples, _ = (x.detach() for x in inputs_on("cpu"))
    try:
        layer = tl.ConvexOrderProjection(tl.Samples(samples, group=dist.group.WORLD)).to(device)
        found = layer(points.to(device))
    finally:
        dist.destroy_process_group()
    assert set(sent) == {device.type}
    assert_close(found.cpu(), tl.ConvexOrderProjection(tl.Samples(samples))(points))
