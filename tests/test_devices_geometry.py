"""Labels, images and the moments on samples stay on their device, and are those of the CPU.

These run on CUDA, and on the simulated device when test_processes.py asks for that.
"""

import os

import numpy as np
import pytest
import torch
import twins
from peers import star
from test_devices import device, only_simulated  # noqa: F401
from torch.testing import assert_close

import torchlag as tl
from torchlag.ops.softmax import on_torch

if "TORCHLAG_SIMULATE" in os.environ:
    import simulated

# ruff: noqa: F811, since each test takes the imported fixture
CPU = torch.device("cpu")
CASES = pytest.mark.parametrize(
    ("kind", "d", "domain"),
    [
        ("flat", 1, "periodic"),
        ("flat", 2, "bent"),
        ("flat", 3, "film"),
        ("curved", 2, "box"),
        ("curved", 2, "periodic"),
        ("curved", 3, "film"),
    ],
)


def cells(kind, d, domain, on, count=9):
    """Two items, the second with a mask, and the leaves that they depend on."""
    rng, mask = np.random.default_rng(0), torch.arange(count) != torch.tensor([[-1], [2]])
    roots, measure = rng.normal(size=(2, count, d, d)), twins.domain_of(domain, d, 0.0)[0]
    given = rng.random((2, count, d)), rng.random((2, count)) / 50, roots @ roots.mT + np.eye(d)
    seeds, weights, matrices = leaves = [torch.tensor(x).to(on).requires_grad_() for x in given]
    if kind == "flat":
        return tl.diagram(seeds, weights, measure.to(on), mask=mask.to(on)), leaves[:2]
    spreads = np.tile(np.eye(d) / 30, (2, 2, 1, 1))
    small = tl.fit_anisotropic([[0.2] * d, [0.7] * d], None, spreads, measure, samples=99).to(on)
    matrices = (matrices + matrices.mT) / 2 * mask.to(on)[..., None, None]
    fields = {"seeds": seeds, "weights": weights, "matrices": matrices}
    fields |= {"centroids": seeds.detach(), "covariances": matrices.detach() / 100}
    return type(small)(**vars(small) | fields), leaves


def on_cpu(tensors, on):
    assert all(tensor.device == on for tensor in tensors)
    return [tensor.detach().cpu() for tensor in tensors]


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(on_torch, "CHUNK", 2**14)


@CASES
def test_soft_images_and_their_derivatives(device, kind, d, domain):
    shape = (7, 6, 11)[-d:]

    def run(on):
        (tess, leaves), rng = cells(kind, d, domain, on), np.random.default_rng(1)
        values = rng.normal(size=(2, 9, 3))
        values[1, 2] = np.nan  # outside the mask
        values = torch.tensor(values).to(on).requires_grad_()
        labels = torch.tensor(rng.choice([-1, 0, 1, 3, 8], (2, *shape))).to(on)
        image, loss = tess.render(values, shape, 0.01), tess.pixel_loss(labels, 0.01)
        found = [image, loss, *torch.autograd.grad(loss, leaves, retain_graph=True)]
        cotangent = image.detach().requires_grad_()
        gradients = torch.autograd.grad(image, (*leaves, values), cotangent, create_graph=True)
        tangents = [torch.tensor(rng.normal(size=x.shape)).to(on) for x in gradients]
        found += [*gradients, *torch.autograd.grad(gradients, cotangent, tangents)]  # the JVP
        return on_cpu(found, on)

    assert_close(run(device), run(CPU), rtol=1e-7, atol=1e-8)


@CASES
def test_hard_labels(device, kind, d, domain):
    points = 3 * torch.rand(1000, d).double() - 1

    def run(on):
        tess = cells(kind, d, domain, on)[0]
        found = [tess.labels(points.to(on)), tess.rasterize((8, 30, 21)[-d:])]
        return on_cpu(found, on)

    assert_close(run(device), run(CPU))


def test_the_neighbours_of_periodic_curved_cells(device, monkeypatch):
    monkeypatch.setattr(on_torch, "CHUNK", 2**20)

    def run(on):
        facets = cells("curved", 2, "periodic", on)[0][1].neighbours
        return on_cpu([facets.pairs, facets.shifts, facets.areas], on)

    assert_close(run(device), run(CPU))


def twins_and_ties(on):
    rng = np.random.default_rng(0)
    gaps = np.array([0, 1e-8, 1e-15, 1e-15])[:, None, None]
    seeds = torch.tensor(rng.random((3, 2)) + gaps * rng.normal(size=(4, 3, 2))).flatten(0, 1)
    near = tl.diagram(seeds, None, tl.Box([0, 0], [1, 1]))
    tied = tl.transport(seeds[[0, 1, 2, 1, 1, 0]], [3, 1, 2, 2, 5, 1], star())
    return near.to(on), tied.to(on)


def test_labels_of_nearly_equal_seeds_and_of_tied_generators(device):
    points = torch.rand(3000, 2).double()

    def run(on):
        both = twins_and_ties(on)
        return on_cpu([x for t in both for x in (t.labels(points.to(on)), t.rasterize(100))], on)

    assert_close(run(device), run(CPU))


def test_moments_on_samples_and_their_derivatives(device):
    def run(on):
        torch.manual_seed(0)
        shapes = (2, 20, 3), (2, 20), (900, 3), (900,)
        leaves = [torch.rand(shape).double().to(on).requires_grad_() for shape in shapes]
        seeds, weights, *samples = leaves
        tess = tl.diagram(seeds, weights / 20, tl.Samples(*samples))
        found = [tess.volumes, tess.centroids, tess.covariances]
        found += torch.autograd.grad(sum(x.square().sum() for x in found), leaves)
        return on_cpu(found, on)

    assert_close(run(device), run(CPU))


def test_bad_labels_are_named(device):
    tess, labels = cells("flat", 2, "box", device)[0], torch.full((2, 4, 4), 2).to(device)
    messages = {0: "row 2 of batch item 1", 7: "go up to 9 in batch item 0", -3: "all are negative"}
    for more, message in messages.items():
        with pytest.raises(ValueError, match=message):
            tess.pixel_loss(labels + more, 0.1)


@only_simulated
@CASES
def test_images_and_points_stay_on_the_device_in_chunks(device, kind, d, domain):
    (tess, leaves), shape = cells(kind, d, domain, device, 16), (round(1300 ** (1 / d)),) * d
    points, values = torch.rand(1300, d).double().to(device), leaves[1][..., None]
    simulated.log = log = simulated.Log()
    labels = tess.rasterize(shape)
    tess.labels(points)
    (tess.render(values, shape, 0.01).sum() + tess.pixel_loss(labels, 0.01)).backward()
    assert max(log.reads) <= 16 * d
    assert log.largest <= on_torch.CHUNK


@only_simulated
def test_so_do_the_points_that_twins_and_ties_win(device):
    both, points = twins_and_ties(device), torch.rand(5000, 2).double().to(device)
    simulated.log = log = simulated.Log()
    for tess in both:
        tess.labels(points)
        tess.rasterize(100)
    assert max(log.reads) <= 12 * 2
    assert log.largest <= on_torch.CHUNK


@only_simulated
def test_so_do_samples(device):
    seeds, points = (torch.rand(n, 2).double().to(device).requires_grad_() for n in (100, 3000))
    measure = tl.Samples(points)
    simulated.log = log = simulated.Log()
    tess = tl.diagram(seeds, None, measure)
    (tess.covariances.sum() + tess.centroids.sum()).backward()
    assert max(log.reads) <= 4
    assert log.largest <= on_torch.CHUNK


@only_simulated
def test_the_host_draws_for_a_device_without_float64(device, monkeypatch):
    monkeypatch.setattr(
        "torchlag.arguments._makes_float64", tl.arguments._makes_float64.__wrapped__
    )
    simulated.log.has_float64, seeds = False, torch.rand(6, 2)

    def run(on):
        tess = tl.diagram(own := seeds.to(on), None, star().to(on))
        labels = tess.rasterize(9)
        found = [labels, tess.labels(own), tess.render(own, 9, 0.1), tess.pixel_loss(labels, 0.1)]
        return on_cpu(found, on)

    assert_close(run(device), run(CPU))


@pytest.mark.parametrize("kind", ["flat", "curved"])
def test_sections_and_their_statistics(device, kind):
    def run(on):
        tess = tl.generate(12, periodic=True, aspect=2 if kind == "curved" else None).to(on)
        section = tess.section("y", torch.tensor([0.3], dtype=torch.float64).to(on))
        return on_cpu([section.centroids, *vars(tl.statistics(section)).values()], on)

    assert_close(run(device), run(CPU))
