"""What keeps a solve's work in proportion to its size. These count work, and time nothing."""

import learning
import pytest
import torch
from peers import unit_box
from torch.testing import assert_close

import torchlag as tl
from torchlag.ops.linalg import hessian
from torchlag.ops.softmax.samples import SoftCells


def recorded(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or real(*given))
    return calls


def test_many_curved_generators_are_never_softened_over_many_cells(rng, monkeypatch):
    points, samples = learning.moons(4000), tl.Samples(torch.randn(80_000, 2))
    calls = recorded(monkeypatch, SoftCells, "integrals")
    tess = tl.transport(points, None, samples)
    used = [float(cells.eps) for cells, _ in calls if cells.functions.affine.shape[1] == 4000]
    assert max(used) < 3 * min(used)
    assert len(used) < 45
    assert_close(tess.volumes, torch.full((4000,), 1 / 4000), rtol=1e-4, atol=0)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_that_start_suits_repeated_and_masked_rows(rng, d):
    points, volumes = torch.randn(3, 610, d).double(), torch.rand(610) + 0.2
    points[1, 300:], mask = (
        points[1, :310].clone(),
        torch.arange(610) < torch.tensor([[610], [610], [3]]),
    )
    samples, options = unit_box(d).sample(5000), {"eps": 1e-3, "tol": 1e-8}
    tess = tl.transport(points, volumes, samples, mask=mask, **options)
    shares = tess.coupling().mean(1)  # by dense sums
    wanted = volumes.double() * mask
    assert_close(shares, wanted / wanted.sum(1, keepdim=True), rtol=1e-6, atol=0)


def test_crowded_tiles_take_few_products_for_each_step(rng, monkeypatch):
    calls = recorded(monkeypatch, SoftCells, "hessian_product")
    tess = tl.fit(learning.clusters(300), None, unit_box(2).sample(6000))
    assert len(calls) < 6 * tess.iterations


def test_a_fit_at_a_huge_t_takes_few_steps_and_iterations(rng, monkeypatch):
    cells = tl.diagram(torch.rand(5000, 2).double(), None, unit_box(2))
    calls = recorded(monkeypatch, hessian, "multiply")
    tess = tl.fit(cells.centroids, cells.volumes, unit_box(2), t=1e9, separation=5e-9)
    assert tess.iterations <= 22
    assert len(calls) < 45 * tess.iterations
    assert_close(tess.centroids, cells.centroids, rtol=0, atol=1e-6)
