"""``render`` and ``pixel_loss`` against their dense forms, which are plain torch."""

import numpy as np
import pytest
import torch
from peers import lattice, leaf, star, unit_box
from torch import func
from torch.nn.functional import cross_entropy
from torch.testing import assert_close

import torchlag as tl
from torchlag.autograd import pixels as operators
from torchlag.ops.cells import raster
from torchlag.ops.cells.functions import Power
from torchlag.ops.pixels import reference
from torchlag.ops.softmax import on_torch

SHAPES = {1: (150,), 2: (37, 50), 3: (9, 18, 13)}


def pixels(tess, shape):
    lower, upper = tess.measure.bounds[..., None, :].unbind(-3)
    return lower + (upper - lower) * torch.tensor(lattice(*shape)).flip(1)


def dense_render(tess, values, shape, temperature):
    return (tess.soft_labels(pixels(tess, shape), temperature) @ values).mT.unflatten(-1, shape)


def dense_loss(tess, labels, temperature):
    logits = tess.logits(pixels(tess, labels.shape[-tess.measure.dimension :]), temperature)
    return cross_entropy(logits.flatten(0, -2), labels.flatten().long(), ignore_index=-1)


def curved(rng, d, count=30, items=()):
    """Cells that are long in random directions, and their leaves."""
    box, shape = tl.Box([1] * d, [2, 3, 2][:d]), (*items, count)
    small = tl.fit_anisotropic([[1.2] * d, [1.8] * d], None, [np.eye(d) / 30] * 2, box, samples=99)
    roots = rng.normal(size=(*shape, d, d))
    seeds, weights = leaf(1 + rng.random((*shape, d))), leaf(rng.random(shape) / 50)
    matrices = leaf(roots @ roots.swapaxes(-1, -2) + 0.1 * np.eye(d))
    fields = {"seeds": seeds, "weights": weights, "matrices": (matrices + matrices.mT) / 2}
    return type(small)(**vars(small) | fields), (seeds, weights, matrices)


def flat(rng, d, count=30, items=()):
    shape = *items, count
    inputs = leaf(1 + rng.random((*shape, d))), leaf(rng.random(shape) / 50)
    return tl.diagram(*inputs, tl.Box([1] * d, [2, 3, 2][:d])), inputs


KINDS = [(flat, 1), (flat, 2), (flat, 3), (curved, 2), (curved, 3)]


@pytest.mark.parametrize(("kind", "d"), KINDS)
@pytest.mark.parametrize("temperature", [1e-6, 3e-3, 10.0])
def test_they_agree_with_the_dense_forms(rng, kind, d, temperature):
    (tess, inputs), shape = kind(rng, d, items=(2,)), SHAPES[d]
    values, cotangent = leaf(rng.normal(size=(30, 3))), torch.randn(2, 3, *shape).double()
    labels = torch.tensor(rng.integers(-1, 30, (2, *shape)))

    def found(render, loss):
        image, value = render(tess, values, shape, temperature), loss(tess, labels, temperature)
        on_image = torch.autograd.grad(image, (*inputs, values), cotangent, retain_graph=True)
        return image, value, *on_image, *torch.autograd.grad(value, inputs, retain_graph=True)

    own = found(type(tess).render, type(tess).pixel_loss)
    assert_close(own, found(dense_render, dense_loss), rtol=1e-6, atol=1e-9 + 1e-13 / temperature)


@pytest.mark.parametrize(("kind", "d"), KINDS)
@pytest.mark.parametrize("periodic", [(False,) * 3, (True,) * 3, (True, False, True)])
def test_the_kernels_agree_with_their_reference(rng, monkeypatch, kind, d, periodic):
    monkeypatch.setitem(on_torch.CHUNKS, "cpu", 2**13 if d == 1 else 2**16)
    tess, box = kind(rng, d, 12, (2,))[0], tl.Box([1] * d, [2, 3, 2][:d], periodic[:d])
    if kind is flat:
        tess = tl.diagram(tess.seeds, tess.weights, box)
    else:  # rounder, so that no cell has a share over a period from its seed
        matrices = tess.matrices + 3 * torch.eye(d)
        tess = type(tess)(**vars(tess) | {"measure": box, "matrices": matrices})
    settings, forms = tess._on_grid("render", shape := SHAPES[d], 0.01, torch.float64)
    forms, used = forms.detach(), torch.arange(12) < torch.tensor([[12], [7]])
    tiled = operators._renderer(forms, used, settings)[1]
    seeds, matrices = None, None
    if tiled.periodic:
        seeds, matrices = operators._summits(forms, used, shape, tiled.periodic)
    dense = reference.DenseRenderer(
        shape, forms, used, tiled.periodic, seeds, matrices if kind is curved else None
    )
    values, tangent = torch.randn(2, 2, 12, 3).double()
    arguments = {
        "render": [values],
        "jvp": [values, torch.randn_like(forms) * forms.abs().mean(1, keepdim=True), tangent],
        "vjp": [values, torch.randn(2, 3, *shape).double()],
        "loss": [torch.randint(-1, 7, (2, *shape))],
    }
    for method, given in arguments.items():
        found = getattr(tiled, method)(*(x.numpy() for x in given))
        for own, wanted in zip(found, getattr(dense, method)(*given), strict=True):
            atol = 1e-10 * float(wanted.abs().max())
            assert_close(torch.from_numpy(own), wanted, rtol=1e-8, atol=atol)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_precise_labels_agree_with_their_reference(rng, d):
    gaps = np.array([0, 1e-7, 1e-7, 1e-12, 1e-15, 1e-15])[:, None, None]
    seeds = (rng.random((4, d)) + gaps * rng.normal(size=(6, 4, d))).reshape(24, d)
    cells = Power(seeds, np.zeros(24), 0 * seeds, 0 * seeds, np.zeros((1, d)))
    rows, points = cells.rows(np.ones(24, bool), np.zeros((1, d))), rng.random((3000, d))
    rough, wanted = (
        raster.label_points(points, np.zeros(d), rows[0]),
        raster.label_points_precisely(points, *rows),
    )
    found = reference.refine_labels(*map(torch.from_numpy, (points, rough, *rows)))
    assert (rough != wanted).any()
    assert found.tolist() == wanted.tolist()


@pytest.mark.parametrize(("kind", "d"), KINDS)
def test_logits_are_the_weights_less_the_distances(rng, kind, d):
    tess, points = kind(rng, d)[0], torch.tensor(rng.random((9, d)))
    spokes, matrices = (
        points[:, None] - tess.seeds,
        getattr(tess, "matrices", torch.eye(d).double()),
    )
    distances = (spokes[..., None, :] @ matrices @ spokes[..., None])[..., 0, 0]
    assert_close(tess.logits(points, 0.5), 2 * (tess.weights - distances))


def test_the_loss_of_a_tessellations_own_raster_falls_to_zero(rng):
    tess = tl.transport(rng.random((3, 20, 2)), None, star())
    labels = tess.rasterize((40, 50))
    assert tess.pixel_loss(labels, 1e-2) > tess.pixel_loss(labels, 1e-3) > 0
    assert 0 <= tess.pixel_loss(labels, 1e-300) < 1e-12
    image = tess.render(torch.arange(1.0, 21)[:, None], (40, 50), 1e-12)
    assert_close(image[:, 0], labels + 1.0, check_dtype=False)


@pytest.mark.parametrize("temperature", [1e-300, 1e-12, 1e-4, 1e300])
def test_gradients_are_finite_in_float32(rng, temperature):
    points, labels = torch.rand(12, 2, requires_grad=True), rng.integers(0, 12, (20, 20))
    spreads = torch.eye(2).expand(12, 2, 2) / 150
    for tess in (
        tl.diagram(points, None, unit_box(2)),
        tl.fit(points, None, unit_box(2)),
        tl.fit_anisotropic(points, None, spreads, unit_box(2), samples=2000),
    ):
        losses = (
            tess.pixel_loss(labels, temperature),
            dense_loss(tess, torch.tensor(labels), temperature),
        )
        assert_close(*losses)
        for loss in (*losses, tess.render(points, 16, temperature).square().sum()):
            assert loss.dtype == torch.float32
            assert torch.autograd.grad(loss, points, retain_graph=True)[0].isfinite().all()


def test_masks_and_a_box_for_each_item(rng):
    mask, boxes = torch.arange(8) < torch.tensor([[8], [3]]), tl.Box([0, 0], [[1, 1], [2, 1]])
    tess = tl.diagram(rng.random((2, 8, 2)), None, boxes, mask=mask)
    values, labels = torch.randn(2, 8, 2).double(), torch.randint(3, (2, 9, 20), dtype=torch.uint8)
    spoilt = values.where(mask[..., None], torch.nan)
    assert_close(tess.render(spoilt, (9, 20), 0.1), dense_render(tess, values, (9, 20), 0.1))
    assert_close(tess.pixel_loss(labels, 0.1), dense_loss(tess, labels, 0.1))
    assert tess.logits([[0, 0]], 1.0)[1, 0, 3:].isneginf().all()
    with pytest.raises(ValueError, match=r"keep to the mask.* row 3 of batch item 1"):
        tess.pixel_loss(labels + 1, 0.1)


def test_an_anisotropic_batch(rng):
    truth = tl.quantize(np.ones(6), unit_box(2))
    mask = torch.arange(6) < torch.tensor([[6], [5]])
    centroids = leaf(truth.centroids)
    tess = tl.fit_anisotropic(
        centroids, None, truth.covariances, unit_box(2), samples=999, mask=mask
    )
    labels, facets = tess.rasterize(20), tess.neighbours
    assert_close(tess.pixel_loss(labels), dense_loss(tess, labels, None))
    assert torch.equal(tess.labels(pixels(tess, (20, 20))), labels.flatten(1).long())
    assert torch.equal(labels[1], tess[1].rasterize(20))
    assert torch.equal(facets.pairs[facets.items == 1], tess[1].neighbours.pairs)
    with pytest.raises(NotImplementedError, match="read from a raster"):
        facets.areas.sum().backward()


def test_finite_differences_in_both_modes(rng):
    labels, box = rng.integers(-1, 5, (6, 7)), unit_box(2)
    truth = tl.transport(rng.random((5, 2)), None, box)

    def images(tess, values):
        return tess.render(values, (6, 7), 0.02), tess.pixel_loss(labels, 0.02)

    def both(centroids, volumes, covariances, values):
        fitted = tl.fit_anisotropic(
            centroids, volumes, covariances + covariances.mT, grid, t=5, tol=1e-12
        )
        return *images(tl.diagram(centroids, volumes, box), values), *images(fitted, values)

    grid, given = box.sample(400, "grid"), (truth.centroids, truth.volumes, truth.covariances / 2)
    inputs = [leaf(x) for x in (*given, rng.random((5, 2)))]
    assert torch.autograd.gradcheck(both, inputs, check_forward_ad=True, fast_mode=True)


def test_vmap(rng):
    seeds, labels, box = torch.rand(3, 5, 2).double(), torch.randint(5, (3, 8, 8)), unit_box(2)

    def loss(seeds, labels):
        tess = tl.diagram(seeds, None, box)
        return tess.pixel_loss(labels, 0.1) + tess.render(seeds, 4, 0.1).square().sum()

    assert_close(func.vmap(func.grad(loss))(seeds, labels)[2], func.grad(loss)(seeds[2], labels[2]))


def test_a_large_image_is_shared_among_threads(rng, threads):
    threads(2)
    (tess, inputs), shape = flat(rng, 2, 300), (200, 150)
    labels = tess.rasterize(shape).roll(3, 0)
    losses = tess.pixel_loss(labels, 1e-3), dense_loss(tess, labels, 1e-3)
    assert_close(*((x, *torch.autograd.grad(x, inputs, retain_graph=True)) for x in losses))


IMAGE = np.zeros((4, 4), int)
REFUSED = {
    "from 0 to 3, but go up to 4": lambda tess: tess.pixel_loss(IMAGE + 4, 1),
    "all are negative": lambda tess: tess.pixel_loss(IMAGE - 1, 1),
    "labels must be whole numbers": lambda tess: tess.pixel_loss(IMAGE + 0.0, 1),
    "an image with 2 axes": lambda tess: tess.pixel_loss(IMAGE[0], 1),
    "temperature must be": lambda tess: tess.pixel_loss(IMAGE, 0),
    r"values must have the shape \(..., 4, C\)": lambda tess: tess.render(IMAGE[0], 4, 1),
    "shape must have 2 numbers": lambda tess: tess.render(IMAGE, (4, 4, 4), 1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message](tl.diagram(lattice(2, 2), None, unit_box(2)))
