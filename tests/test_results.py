"""Results as tensors, and the backward pass as a function of its upstream gradient."""

import io

import numpy as np
import pytest
import torch
from peers import leaf, star, unit_box
from torch import func, nn
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, default_collate

import torchlag as tl

SQUARE = unit_box(2)
SAMPLES = SQUARE.sample(400, "grid")


def curved(x, measure):
    spreads = torch.eye(2).expand(x.shape[-2], 2, 2) / 70
    return tl.fit_anisotropic(x, None, spreads, measure, t=5, tol=1e-10)


CALLS = {
    "project": lambda x, measure: tl.ConvexOrderProjection(measure, tol=1e-10).solve(3 * x),
    "fit": lambda x, measure: tl.fit(x, None, measure, t=5, tol=1e-10, volume_noise=x[..., 0] / 9),
    "transport": lambda x, measure: tl.transport(x, 1 + x[..., 0], measure, tol=1e-10),
    "diagram": lambda x, measure: tl.diagram(x, x[..., 0] / 20, measure),
    "curved": lambda x, measure: curved(x, SAMPLES),
}


def places(result):
    return result.points if isinstance(result, tl.Projection) else result.centroids


@pytest.fixture(params=CALLS)
def call(request):
    return CALLS[request.param]


@pytest.fixture
def points(rng):
    return tl.transport(rng.random((3, 6, 2)), None, SQUARE).centroids.requires_grad_()


def test_to_detach_and_len(call, points):
    samples = tl.Samples(nn.Parameter(SAMPLES.points.clone()))
    result = call(points, samples)
    assert (len(result), len(result[1:]), len(list(result))) == (3, 2, 3)
    assert result[0]
    with pytest.raises(TypeError, match="only a batch"):
        len(result[0])
    cut = result.detach()
    assert_close(tree_leaves(cut), tree_leaves(result))
    assert not any(x.requires_grad for x in tree_leaves(cut))
    assert not getattr(cut, "measure", SQUARE).barycentre.requires_grad
    narrow = result.to("cpu", torch.float32, non_blocking=True)
    assert places(narrow).dtype == torch.float32
    assert getattr(narrow, "seeds", narrow.gap).dtype == torch.float64
    assert torch.autograd.grad(places(narrow).square().sum(), points)[0].any()
    moved = result.to("meta")
    assert all(x.is_meta for x in tree_leaves(moved))
    assert isinstance(moved, tl.Projection) or moved.measure.points.is_meta
    assert samples.points.is_cpu
    assert samples.points.requires_grad
    with pytest.raises(TypeError, match="floating-point"):
        result.to(torch.int64)


def test_collating_fills_up_with_masked_rows(call, points):
    singles = [call(points[k, :n], SQUARE) for k, n in enumerate((6, 4, 5))]
    batch = default_collate([{"cells": single} for single in singles])["cells"]
    assert len(batch) == 3
    assert torch.equal(places(batch)[1], nn.functional.pad(places(singles[1]), (0, 0, 0, 2)))
    assert torch.autograd.grad(places(batch).square().sum(), points)[0][1, :4].all()
    if not isinstance(batch, tl.Projection):
        assert_close(batch.covariances[1, :4], singles[1].covariances)
        assert_close(batch.seeds[2, :5], singles[2].seeds)
        assert torch.equal(batch.rasterize(9)[1], singles[1].rasterize(9))
        facets = default_collate([single.neighbours for single in singles])
        assert torch.equal(batch.neighbours.items, facets.items)
        assert torch.equal(batch.neighbours.pairs, facets.pairs)
        assert len(facets) == len(facets.to(torch.float32).detach().areas)


def test_collated_measures_histories_and_starts(points):
    points = points.detach()
    for measures in (
        [tl.Box([0, 0], [k, 1]) for k in (1, 2)],
        [SQUARE.sample(99, seed=k) for k in (0, 1)],
    ):
        singles = [tl.transport(points[0], None, measure) for measure in measures]
        batch = default_collate(singles)
        assert_close(batch.covariances[1], singles[1].covariances)
        assert_close(batch[1].measure.bounds, measures[1].bounds)
    assert default_collate([tl.diagram(x, None, star()) for x in points]).measure.width.ndim == 0
    layer = tl.ConvexOrderProjection(SQUARE, history=True)
    singles = [layer.solve(scale * points[0]) for scale in (0.1, 9)]
    batch = default_collate(singles)
    assert_close(batch.history.gap, layer.solve([0.1 * points[0], 9 * points[0]]).history.gap)
    assert (
        layer.solve(9 * points[:1].expand(2, -1, -1), start=batch).iterations[1]
        < batch.iterations[1]
    )


def test_what_cannot_be_collated_is_named(points):
    x, triangle = points[0].detach(), tl.Polygon([[0, 0], [1, 0], [0, 1]])
    for message, pair in {
        "one polygon for all": [tl.diagram(x, None, m) for m in (star(), triangle)],
        "one kind of measure": [tl.diagram(x, None, m) for m in (star(), SQUARE)],
        "equally many samples": [tl.diagram(x, None, SQUARE.sample(n)) for n in (50, 60)],
        "with a solve": [own(x, None, SQUARE) for own in (tl.diagram, tl.fit)],
        "one batch shape": [tl.diagram(own, None, SQUARE) for own in (x, points)],
    }.items():
        with pytest.raises(ValueError, match=message):
            default_collate(pair)
    with pytest.raises(TypeError, match="collated with a Projection"):
        default_collate([CALLS[name](x, SQUARE) for name in ("fit", "project")])


def test_a_data_loader_with_a_worker(points):
    data = tl.diagram(points.detach(), None, SQUARE)
    batches = list(DataLoader(data, batch_size=2, num_workers=1))
    assert_close(batches[0].surface_areas, data.surface_areas[:2])
    assert len(batches[1]) == 1


@pytest.mark.parametrize("measure", [SQUARE, star(), SAMPLES], ids=["box", "polygon", "samples"])
def test_loading_with_weights_only(call, points, measure):
    result = call(points, measure)
    with torch.serialization.safe_globals([type(result), type(measure)]):
        pass  # which must not undo what torchlag allows
    torch.save([result, getattr(result[0], "neighbours", None)], file := io.BytesIO())
    back, _ = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert type(back) is type(result)
    assert_close(tree_leaves(back), tree_leaves(result))
    if not isinstance(back, tl.Projection):
        assert torch.equal(back.rasterize(5), result.rasterize(5))


class Model(nn.Module):
    def __init__(self, call):
        super().__init__()
        self.call, self.measure = call, unit_box(2)

    def forward(self, x):
        result = self.call(x, self.measure)
        loss = places(result).pow(3).sum()
        if not isinstance(result, tl.Projection):
            loss = loss + result.covariances.sum() + result.render(x, 6, 0.05).square().sum()
            loss = loss + result.pixel_loss(torch.arange(16).view(4, 4) % 6, 0.1)
        if isinstance(result, tl.Tessellation):
            loss = loss + result.surface_areas.square().sum() + result.neighbours.areas.sum()
        return loss, result


def test_an_exported_model_is_saved_and_keeps_its_gradient(call, points):
    model = Model(call)
    torch.export.save(torch.export.export(model, (points.detach().flip(0),)), file := io.BytesIO())
    program = torch.export.load(io.BytesIO(file.getvalue())).module()
    (loss, result), (wanted, own) = program(points), model(points)
    assert type(result) is type(own)
    assert_close(places(result), places(own))
    assert_close(*((x, *torch.autograd.grad(x, points)) for x in (loss, wanted)))


def test_a_decomposed_program_runs_and_refuses_a_gradient(points):
    model = Model(CALLS["transport"])
    program = torch.export.export(model, (points.detach(),)).run_decompositions().module()
    assert_close((loss := program(points)[0]), model(points)[0])
    with pytest.raises(NotImplementedError, match="run_decompositions"):
        loss.backward()


@pytest.mark.parametrize(
    ("name", "fullgraph"),
    [("diagram", True), ("transport", True), ("diagram", False), ("fit", False)],
)
def test_the_geometry_compiles_with_or_without_graph_breaks(points, name, fullgraph):
    torch.compiler.reset()
    model = Model(CALLS[name])
    losses = (
        torch.compile(model, fullgraph=fullgraph, backend="aot_eager")(points)[0],
        model(points)[0],
    )
    assert_close(*((x, *torch.autograd.grad(x, points)) for x in losses))


@pytest.mark.parametrize("measure", [SQUARE, SAMPLES], ids=["box", "samples"])
def test_jvp_by_two_backward_passes(call, points, measure):
    def outputs(x):
        result = call(x, measure)
        if isinstance(result, tl.Projection):
            return (result.points,)
        loss = result.pixel_loss(np.eye(4, dtype=int), 0.1)
        return result.centroids, result.covariances, result.render(x, 4, 0.1), loss

    x, change = points[:2].detach(), torch.randn_like(points[:2])
    ends = (outputs(x + step * change) for step in (1e-6, -1e-6))
    wanted = tuple((a - b) / 2e-6 for a, b in zip(*ends, strict=True))
    assert_close(torch.autograd.functional.jvp(outputs, x, change)[1], wanted, atol=1e-4, rtol=1e-3)


def test_jvp_in_the_samples_by_two_backward_passes(points):
    def project(cloud):
        return tl.ConvexOrderProjection(tl.Samples(cloud), eps=0.01, tol=1e-10)(3 * points.detach())

    change = torch.randn_like(SAMPLES.points)
    found = torch.autograd.functional.jvp(project, SAMPLES.points, change)[1]
    ends = [project(SAMPLES.points + step * change) for step in (1e-6, -1e-6)]
    assert_close(found, (ends[0] - ends[1]) / 2e-6, atol=1e-4, rtol=1e-3)


def test_a_gradient_penalty_on_a_later_network(call, points):
    def penalty(weights):
        score = (places(call(points, SQUARE)).flatten(1) @ weights).tanh().sum()
        return torch.autograd.grad(score, points, create_graph=True)[0].square().sum()

    weights, change = leaf(torch.randn(12, 2) / 2), torch.randn(12, 2).double()
    penalty(weights).backward(inputs=[weights])
    ends = [penalty(weights + step * change) for step in (1e-5, -1e-5)]
    assert_close((weights.grad * change).sum(), (ends[0] - ends[1]) / 2e-5, atol=1e-5, rtol=1e-4)
    with pytest.raises(NotImplementedError, match="gradient penalty"):
        penalty(weights).backward()


def test_transforms_of_the_backward_pass_in_its_upstream_gradient(points):
    x, layer = 3 * points[0].detach(), tl.ConvexOrderProjection(SQUARE, tol=1e-10)
    pull, jacobian = func.vjp(layer, x)[1], func.jacrev(layer)(x)
    for transform in (func.jacrev, func.jacfwd):
        assert_close(transform(lambda u: pull(u)[0])(x), jacobian.permute(2, 3, 0, 1))
    assert_close(func.jacrev(lambda v: func.jvp(layer, (x,), (v,))[1])(x), jacobian)


def test_quantize_says_that_it_has_no_gradient(recwarn):
    volumes = leaf([1, 2])
    with torch.no_grad():
        tl.quantize(volumes, SQUARE)
    assert not recwarn
    with pytest.warns(UserWarning, match="quantize has no gradient"):
        assert not tl.quantize(volumes, SQUARE).centroids.requires_grad


SECOND_ORDER = {
    "surface_areas": lambda x: tl.diagram(x, None, SQUARE).surface_areas[0],
    "facets": lambda x: tl.diagram(x, None, SQUARE).neighbours.areas[0],
    "render": lambda x: tl.diagram(x, None, SQUARE).render(x, 3, 0.1).sum(),
    "pixel_loss": lambda x: tl.diagram(x, None, SQUARE).pixel_loss([[0, 1]], 0.1),
}


@pytest.mark.parametrize("name", SECOND_ORDER)
def test_second_derivatives_of_the_geometry_raise(points, name):
    function = SECOND_ORDER[name]
    for route in (
        torch.autograd.functional.hessian,
        lambda f, x: func.jvp(func.grad(f), (x,), (x,)),
    ):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            route(function, points[0].detach())
