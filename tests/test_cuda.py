"""On a GPU the answers and their gradients are those of the CPU."""

import pytest
import torch
from peers import unit_box

import torchlag as tl
from torchlag.kernels.softmax import keops

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def answers(task, d, device, backend, eps="auto"):
    torch.manual_seed(0)
    shapes = (2, 12, d), (2, 12), (500, d), (500,)
    inputs = [
        (0.1 + torch.rand(s, dtype=torch.float64)).to(device).requires_grad_() for s in shapes
    ]
    points, volumes, *samples = inputs
    measure, options = tl.Samples(*samples), {"backend": backend, "eps": eps, "tol": 1e-8}
    if task == "project":
        found = tl.ConvexOrderProjection(measure, **options)(2 * points, volumes)
    else:
        found = getattr(tl, task)(points, volumes, measure, **options).centroids
    results = [found, *(torch.autograd.grad(found.pow(3).sum(), inputs) if eps else ())]
    assert all(result.device.type == device for result in results)
    return [result.cpu() for result in results]


@pytest.mark.parametrize(
    ("device", "backend"), [("cuda", "keops"), ("cuda", "numba"), ("cpu", "keops")]
)
@pytest.mark.parametrize(
    ("task", "d", "eps"),
    [("project", 2, "auto"), ("project", 2, 0), ("project", 5, "auto"), ("transport", 3, "auto")],
)
def test_each_backend_on_each_device(task, d, eps, device, backend):
    found, wanted = answers(task, d, device, backend, eps), answers(task, d, "cpu", "numba", eps)
    torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-5)


def test_auto_does_without_keops_when_it_has_no_toolkit(monkeypatch):
    wanted = answers("project", 2, "cuda", "keops")
    monkeypatch.setattr("pykeops.config.gpu_available", False)
    monkeypatch.setattr(keops, "missing", keops.missing.__wrapped__)
    torch.testing.assert_close(answers("project", 2, "cuda", "auto"), wanted, rtol=1e-4, atol=1e-5)
    with pytest.raises(RuntimeError, match="needs a CUDA toolkit"):
        answers("project", 2, "cuda", "keops")


def test_a_side_stream_waits_for_its_inputs():
    wanted = answers("project", 2, "cpu", "numba")
    with torch.cuda.stream(torch.cuda.Stream()):
        found = answers("project", 2, "cuda", "keops")
    torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("sampled", [False, True])
def test_a_fit_and_its_geometry(tmp_path, rng, sampled):
    points, probe = torch.tensor(rng.random((2, 20, 2)))
    found = []
    for device in ("cpu", "cuda"):
        measure = (unit_box(2).sample(2000) if sampled else unit_box(2)).to(device)
        tess = tl.fit(tl.transport(points.to(device), None, measure).centroids, None, measure)
        tess.save(tmp_path / "a.npz")
        tess.save(tmp_path / "a.vti")
        own = [tess.centroids, tess.labels(probe.to(device)), tess.neighbours.pairs, measure.bounds]
        assert all(tensor.device.type == device for tensor in own)
        found.append([*own, tl.load(tmp_path / "a.npz").seeds])
    torch.testing.assert_close(*found, rtol=0, atol=1e-3, check_device=False)
