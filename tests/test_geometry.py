"""``diagram``, and the measures of cells against Qhull, closed forms and finite differences."""

import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from peers import circle, gradcheck, lattice, leaf, star, unit_box
from scipy.spatial import ConvexHull
from solids import box_planes, boxes_as_mesh, qhull_cells
from torch import func
from torch.autograd import forward_ad

import torchlag as tl
from torchlag.grains.regions import mask_measure
from torchlag.ops.softmax import on_torch


def cubes(d, *missing):
    """The halves of the unit cube along every axis, less some."""
    corners = [c for c in itertools.product((0, 0.5), repeat=d) if c not in missing]
    return [(np.array(c), np.array(c) + 0.5) for c in corners]


def domain(name):
    """A measure, the planes of its convex parts, and their densities."""
    kind, d = name[:-2], int(name[-1])
    if kind == "box":
        return unit_box(d), [box_planes([0] * d, [1] * d)], None
    if kind == "hull":
        points = np.random.default_rng(1).uniform(-0.1, 1.1, (14, d))
        return tl.Polytope(points), [np.unique(ConvexHull(points).equations, axis=0)], None
    if kind == "frame":  # earcut's triangles
        ring = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
        ends = [(0, 0.25), (0.25, 0.75), (0.75, 1)]
        parts = [box_planes(*np.transpose([a, b])) for a in ends for b in ends]
        return tl.Polygon(ring, [0.25 + ring / 2]), parts[:4] + parts[5:], None
    boxes = cubes(d, (0.5,) * d)
    parts = [box_planes(*box) for box in boxes]
    if kind == "graded":
        density = 1.0 + np.arange(len(boxes))
        return boxes_as_mesh(boxes, density), parts, density
    slab = np.zeros(d), np.r_[0.5, np.ones(d - 1)]  # its faces are only partly covered
    return boxes_as_mesh([slab, *(box for box in boxes if box[0][0])]), parts, None


DOMAINS = [f"{kind}-{d}" for kind in ("box", "hull", "graded", "notched") for d in (2, 3)]
DOMAINS.append("frame-2")


def facet_matrix(tess):
    n, found = tess.volumes.shape[-1], tess.neighbours
    return found.areas.new_zeros(n, n).index_put(tuple(found.pairs.T), found.areas)


def measures(tess):
    return tess.volumes, tess.centroids, tess.covariances, tess.surface_areas, facet_matrix(tess)


def assert_as_qhull(tess, parts, density=None):
    wanted = qhull_cells(tess.seeds.numpy(), tess.weights.numpy(), parts, density)
    for found, own in zip(measures(tess), wanted, strict=True):
        assert_allclose(found, own, rtol=0, atol=1e-10)
    return wanted


@pytest.mark.parametrize("name", DOMAINS)
def test_a_diagram_is_measured_as_qhull_does(rng, name):
    measure, parts, density = domain(name)
    seeds, weights = rng.uniform(-0.1, 1.1, (16, measure.dimension)), rng.normal(0, 0.03, 16)
    weights[3] = -1
    tess = tl.diagram(seeds, weights, measure)
    volumes, *_, facets = assert_as_qhull(tess, parts, density)
    assert torch.equal(tess.volumes == 0, torch.tensor(volumes == 0))
    assert tess.volumes[3] == 0
    assert tess.neighbours.pairs.tolist() == np.argwhere(facets).tolist()
    assert (tess.seeds.numpy() == seeds).all()
    assert (tess.weights.numpy() == weights).all()


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize("side", [2, 4])
def test_lattices_whose_facets_lie_in_walls_and_faces(name, side):
    measure, parts, density = domain(name)
    seeds = lattice(*[side, side, 2][: measure.dimension])
    for flip in (1, -1):
        tess = tl.diagram(seeds[::flip], None, measure)
        volumes, *_, facets = assert_as_qhull(tess, parts, density)
        assert torch.equal(tess.volumes == 0, torch.tensor(volumes == 0))
        assert tess.neighbours.pairs.tolist() == np.argwhere(facets > 1e-12).tolist()


def test_walls_that_face_either_way_hold_no_facet():
    for missing in itertools.product((0, 0.5), repeat=2):
        slab = np.array([0.5 - missing[0], 0]), np.array([1 - missing[0], 1])
        rest = np.array([missing[0], 0.5 - missing[1]])
        tess = tl.diagram(lattice(2, 2), None, boxes_as_mesh([slab, (rest, rest + 0.5)]))
        assert_allclose(sorted(tess.surface_areas), [0, 2, 2, 2], atol=1e-11)
        assert_allclose(tess.neighbours.areas, [0.5, 0.5], atol=1e-11)


def wall_area(tess):
    return tess.surface_areas.sum() - 2 * tess.neighbours.areas.sum()


@pytest.mark.parametrize("d", [2, 3])
def test_the_walls_of_random_voxels(rng, d):
    for _ in range(6):
        mask = rng.random((4,) * d) < 0.75
        mesh = mask_measure(mask, np.array([[0.0] * d, [4] * d]), 10)
        cells = tl.diagram(4 * lattice(*mask.shape)[:, ::-1], None, mesh)
        assert_allclose(cells.surface_areas, 2 * d * mask.ravel(), atol=1e-10)
        assert_allclose(cells.neighbours.areas, 1, atol=1e-10)
        seeds = leaf(4 * rng.random((15, d)))
        walls = wall_area(tl.diagram(seeds, None, mesh))
        wanted = sum(np.diff(np.pad(mask, 1), axis=a).sum() for a in range(d))
        assert walls.item() == pytest.approx(wanted, abs=1e-9)
        assert torch.autograd.grad(walls, seeds)[0].abs().max() < 1e-8


@pytest.mark.parametrize("offset", [0, 100, 1e4, 1e6])
def test_the_walls_of_a_polygon_whose_triangles_are_slivers(rng, offset):
    """Rounding puts the middles of its edges just off them."""
    ring = circle(14) * rng.uniform(0.5, 1, (14, 1))
    ring = offset + np.stack([ring, (ring + np.roll(ring, -1, 0)) / 2], 1).reshape(-1, 2)
    tess = tl.diagram(offset + rng.uniform(-1, 1, (20, 2)), None, tl.Polygon(ring))
    outline = np.linalg.norm(ring - np.roll(ring, 1, 0), axis=1).sum()
    assert wall_area(tess).item() == pytest.approx(outline, abs=1e-9)


@pytest.mark.parametrize("call", [tl.transport, tl.fit])
@pytest.mark.parametrize("name", ["box-3", "frame-2", "graded-3"])
def test_a_solve_is_measured_as_qhull_does(rng, call, name):
    measure, parts, density = domain(name)
    truth = tl.transport(rng.random((9, measure.dimension)), rng.random(9) + 0.5, measure)
    assert_as_qhull(call(truth.centroids, truth.volumes, measure), parts, density)


def test_the_cells_of_crystals():
    """A truncated octahedron and a rhombic dodecahedron, at whose corners six cells meet."""
    grid, box = 3 * lattice(3, 3, 3) - 1.5, tl.Box([-2] * 3, [2] * 3)
    bcc = tl.diagram(np.r_[grid, 2 * lattice(2, 2, 2) - 1], None, box)
    assert_allclose(bcc.surface_areas[13], (6 + 12 * 3**0.5) / 8, rtol=1e-12)
    assert_allclose(bcc.covariances[13], np.eye(3) * 19 / 384, atol=1e-13)
    fcc = tl.diagram(np.r_[[[0, 0, 0]], grid[np.abs(grid).sum(1).round() == 2]], None, box)
    assert_allclose(fcc.surface_areas[0], 6 * 2**0.5, rtol=1e-12)
    assert_allclose(fcc.covariances[0], np.eye(3) / 8, atol=1e-13)
    assert (fcc.neighbours.pairs[:, 0] == 0).sum() == 12


def test_intervals():
    tess = tl.diagram(
        [[3.0], [0.0], [9.0]], [0, 3, 0], tl.Mesh([[0], [1], [1.5], [4]], [[0, 1], [2, 3]])
    )
    assert_allclose(tess.volumes, [2, 1.5, 0], atol=1e-11)
    assert_allclose(
        tess.covariances.flatten(), [1 / 3, 1.875 / 1.5 - (1.375 / 1.5) ** 2, 0], atol=1e-11
    )
    assert tess.surface_areas.tolist() == [2, 4, 0]
    assert tess.neighbours.areas.tolist() == [1]


def test_a_far_small_domain_and_large_weights_keep_their_digits(rng):
    seeds, weights = rng.integers(0, 1024, (20, 2)) / 1024, rng.integers(0, 16, 20) / 1024
    near, unit = tl.diagram(seeds, weights, unit_box(2)), 2.0**-10
    far = tl.diagram(
        4096 + unit * seeds, 64 + unit**2 * weights, tl.Box([4096] * 2, [4096 + unit] * 2)
    )
    assert_allclose(far.covariances / unit**2, near.covariances, atol=1e-12)
    assert_allclose(facet_matrix(far) / unit, facet_matrix(near), atol=1e-12)
    outlier = tl.diagram(np.r_[seeds, [[1e12, 0]]], np.r_[weights, 0], unit_box(2))
    assert_allclose(outlier.surface_areas, np.r_[near.surface_areas, 0], atol=1e-12)


def test_equal_rows_and_flat_cells_are_empty():
    seeds = leaf([[0.5, 0.5], [0.25, 0.5], [0.25, 0.5], [0.75, 0.5], [0.75, 0.5]])
    weights = leaf([-1 / 16, 0, 0, -1, 0])
    tess = tl.diagram(seeds, weights, unit_box(2))
    assert_allclose(tess.volumes.detach(), [0, 0.5, 0, 0, 0.5], atol=1e-15)
    assert tess.neighbours.pairs.tolist() == [[1, 4]]
    assert [len(cell.parts) for cell in tess.cells()] == [0, 1, 0, 0, 1]
    assert tess.rasterize(4).unique().tolist() == [1, 4]
    assert torch.autograd.grad(tess.volumes.sum(), weights)[0].abs().max() < 1e-15
    assert tl.diagram(np.zeros((3, 2)), None, unit_box(2)).volumes.tolist() == pytest.approx(
        [1, 0, 0]
    )


def check(function, *inputs):
    assert gradcheck(function, inputs, eps=1e-6, atol=2e-6, rtol=1e-5, can_vmap=False)


@pytest.mark.parametrize("name", [*DOMAINS, "box-1"])
def test_gradients_through_a_diagram(rng, name):
    measure = domain(name)[0]
    seeds, weights = rng.random((6, measure.dimension)), rng.normal(0, 0.01, 6)
    weights[2] = -1
    check(lambda *x: measures(tl.diagram(*x, measure)), leaf(seeds), leaf(weights))


@pytest.mark.parametrize("call", [tl.transport, tl.fit])
@pytest.mark.parametrize("name", ["box-2", "box-3", "frame-2", "notched-3"])
def test_gradients_through_a_solve(rng, call, name):
    measure = domain(name)[0]
    truth = tl.transport(rng.random((5, measure.dimension)), rng.random(5) + 0.5, measure)
    options = {"tol": 1e-11} | ({"t": 5, "separation": 0} if call is tl.fit else {})
    inputs = leaf(truth.centroids), leaf(truth.volumes)
    check(lambda *x: measures(call(*x, measure, **options)), *inputs)


@pytest.mark.parametrize("name", ["box-2", "box-3", "graded-2", "notched-3"])
def test_moments_have_gradients_on_a_lattice(name):
    """Areas have a kink there, but not along moves that keep the cells boxes."""
    measure, d = domain(name)[0], int(name[-1])
    seeds = lattice(*[3] * 2, *[1] * (d - 2))
    inputs = leaf(seeds), leaf(np.zeros(9))
    is_whole = tl.diagram(seeds, None, measure).volumes > 0
    check(lambda *x: [m[is_whole] for m in measures(tl.diagram(*x, measure))[:3]], *inputs)
    check(lambda s: measures(tl.diagram(torch.tensor(seeds) * s, None, measure)), leaf([1] * d))


def test_a_facet_in_a_face_between_simplices_has_its_gradient():
    for boxes in (cubes(2), [([0, 0], [0.5, 1]), *cubes(2)[2:]]):
        mesh, inputs = boxes_as_mesh(boxes), (leaf(lattice(2, 1)), leaf([0, 0]))
        check(lambda *x, mesh=mesh: measures(tl.diagram(*x, mesh)), *inputs)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_batch_with_masks_and_boxes_is_its_items(rng, d):
    upper, mask = rng.uniform(1, 2, (3, d)), torch.tensor(rng.random((2, 3, 12)) < 0.7)
    seeds = leaf(np.where(mask[..., None], rng.random((2, 3, 12, d)), np.nan))
    weights = leaf(np.where(mask, rng.normal(0, 0.01, (2, 3, 12)), np.inf))
    batch, points = (
        tl.diagram(seeds, weights, tl.Box([0] * d, upper), mask=mask),
        rng.random((3, 7, d)),
    )
    facets, images, labels = batch.neighbours, batch.rasterize(5), batch.labels(points)

    def loss(tess, areas):
        return (tess.covariances.sum() + tess.surface_areas.square().sum()) + areas.square().sum()

    gradients = torch.autograd.grad(loss(batch, facets.areas), (seeds, weights))
    for item, (a, b) in enumerate(np.ndindex(2, 3)):
        rows = mask[a, b].nonzero()[:, 0]
        inputs = leaf(seeds[a, b, rows].detach()), leaf(weights[a, b, rows].detach())
        alone = tl.diagram(*inputs, tl.Box([0] * d, upper[b]))
        wanted = (
            *measures(alone)[:4],
            *torch.autograd.grad(loss(alone, alone.neighbours.areas), inputs),
        )
        found = batch.volumes, batch.centroids, batch.covariances, batch.surface_areas, *gradients
        for whole, own in zip(found, wanted, strict=True):
            torch.testing.assert_close(whole[a, b, rows], own, rtol=1e-9, atol=1e-11)
            assert not whole[a, b, ~mask[a, b]].any()
        assert torch.equal(facets.pairs[facets.items == item], rows[alone.neighbours.pairs])
        torch.testing.assert_close(facets.areas[facets.items == item], alone.neighbours.areas)
        assert torch.equal(images[a, b].long(), rows[alone.rasterize(5).long()])
        assert torch.equal(labels[a, b], rows[alone.labels(points[b])])
    assert alone.neighbours.items is None
    assert batch.labels(points[0]).shape == (2, 3, 7)
    assert torch.equal(batch[:, :1].labels(points)[1, 2], batch[1, 0].labels(points[2]))


def test_an_empty_batch():
    seeds = leaf(np.zeros((0, 4, 2)))
    tess = tl.diagram(seeds, None, unit_box(2))
    assert tess.covariances.shape == (0, 4, 2, 2)
    assert tess.neighbours.pairs.shape == (0, 2)
    assert tess.rasterize(3).shape == (0, 3, 3)
    loss = tess.render(seeds, 3, 1.0).sum() + tess.neighbours.areas.sum() + tess.volumes.sum()
    assert torch.autograd.grad(loss, seeds)[0].shape == seeds.shape


@pytest.mark.parametrize(("count", "d"), [(5000, 2), (2500, 3)])
def test_many_cells_add_up_and_a_start_changes_nothing(rng, count, d):
    seeds, box = leaf(rng.random((count, d))), unit_box(d)
    tess = tl.diagram(seeds, None, box)
    second = tess.covariances + tess.centroids[:, None] * tess.centroids[..., None]
    whole = (tess.volumes[:, None, None] * second).sum(0)
    walls = wall_area(tess)
    assert_allclose(whole.detach(), 0.25 + np.eye(d) / 12, atol=1e-12)
    assert walls.item() == pytest.approx(2 * d, abs=1e-9)
    assert torch.autograd.grad(walls + whole.sum(), seeds)[0].abs().max() < 1e-7
    mask = rng.random(count) < 0.9
    for moved in (seeds.detach() + 1e-3 * torch.randn(count, d), seeds.detach().flip(0)):
        cold, warm = (tl.diagram(moved, None, box, start=s, mask=mask) for s in (None, tess))
        assert_allclose(warm.surface_areas, cold.surface_areas, atol=1e-11)


def test_a_diagram_and_a_solve_are_each_others_start(rng):
    seeds, measure = rng.random((10, 2)) - 0.5, star()
    solved = tl.transport(seeds, None, measure, tol=1e-10)
    drawn = tl.diagram(solved.seeds, solved.weights, measure, start=solved)
    assert_allclose(drawn.centroids, solved.centroids, atol=1e-9)
    assert_allclose(
        tl.transport(seeds, None, measure, start=drawn).centroids, drawn.centroids, atol=1e-5
    )
    points = rng.normal(size=(50, 2))
    assert torch.equal(
        (torch.tensor(points) @ drawn.generators.T - drawn.potentials).argmax(1),
        solved.labels(points),
    )
    assert abs(drawn.potentials @ drawn.volumes) < 1e-14


def test_function_transforms(rng):
    seeds, box, polygon = torch.tensor(rng.random((3, 6, 2))), unit_box(2), star()

    def areas(x):
        return tl.transport(x, None, box).surface_areas + tl.diagram(x, None, polygon).volumes

    jacobian = torch.autograd.functional.jacobian(areas, seeds[1])
    torch.testing.assert_close(func.vmap(func.jacrev(areas))(seeds)[1], jacobian)
    torch.testing.assert_close(func.jacfwd(areas)(seeds[1]), jacobian)


@pytest.mark.parametrize("call", ["diagram", "transport", "fit"])
def test_covariances_on_samples(rng, call):
    box, weights = unit_box(2), rng.random(40) + 0.5
    truth = tl.transport(rng.random((6, 2)), None, box)
    rows = (truth.seeds, truth.weights) if call == "diagram" else (truth.centroids, truth.volumes)
    soft = getattr(tl, call)(*rows, box.sample(200**2, "grid"))
    exact = tl.diagram(soft.seeds, soft.weights, box)
    assert_allclose(soft.covariances, exact.covariances, atol=1e-4)
    assert_allclose(soft.centroids, exact.centroids, atol=1e-3)
    with pytest.raises(ValueError, match="surface_areas needs a domain"):
        _ = soft.surface_areas

    def found(*x):
        options = {"eps": 0.01} | ({} if call == "diagram" else {"tol": 1e-11})
        options |= {"t": 3, "separation": 0} if call == "fit" else {}
        return getattr(tl, call)(*x[:2], tl.Samples(*x[2:]), **options)

    inputs = [leaf(x) for x in (*rows, rng.random((40, 2)), weights)]
    tess, points = found(*inputs), inputs[2].detach().numpy()
    for i, shares in enumerate(tess.coupling().detach().numpy().T):
        wanted = np.cov(points.T, aweights=shares * weights, bias=True)
        assert_allclose(tess.covariances[i].detach(), wanted, atol=1e-12)
    assert torch.autograd.gradcheck(lambda *x: found(*x).covariances, inputs, fast_mode=True)


def soft_moments(seeds, points, weights):
    mask = torch.arange(seeds.shape[-2]) != 1
    tess = tl.diagram(seeds, seeds[..., 0] / 20, tl.Samples(points, weights), eps=0.02, mask=mask)
    return torch.cat([tess.volumes[..., None], tess.centroids, tess.covariances.flatten(-2)], -1)


def dense_moments(seeds, points, weights):
    """The same from all the shares at once."""
    mask = torch.arange(seeds.shape[-2]) != 1
    powers = (points[:, None] - seeds[mask]).square().sum(-1) - seeds[mask, 0] / 20
    masses = (-powers / 0.04).softmax(1) * weights[:, None]
    volumes = masses.sum(0)[:, None]
    spokes = points[:, None] - (centroids := masses.T @ points / volumes)
    squares = torch.einsum("mn,mna,mnb->nab", masses, spokes, spokes).flatten(1)
    found = torch.cat([volumes, centroids, squares / volumes], 1)
    return torch.cat([found[:1], 0 * found[:1], found[1:]])


@pytest.fixture
def sampled(rng, monkeypatch):
    """Seeds, and samples with weights that fill three chunks."""
    monkeypatch.setitem(on_torch.CHUNKS, "cpu", 1)
    monkeypatch.setattr("torchlag.autograd.coupling._SMALL", 0)
    return tuple(leaf(rng.random(shape)) for shape in [(5, 2), (150, 2), (150,)])


def test_moments_on_samples_have_the_derivatives_of_their_dense_form(sampled):
    tangents, cotangent = tuple(map(torch.randn_like, sampled)), torch.randn(5, 7).double()

    def derivatives(moments):
        def loss(*inputs):
            return (moments(*inputs) * cotangent).sum()

        def slope(*inputs):
            return func.jvp(loss, inputs, tangents)[1]

        with forward_ad.dual_level():
            duals = map(forward_ad.make_dual, sampled, tangents)
            tangent = forward_ad.unpack_dual(moments(*duals)).tangent
        return (
            tangent,
            torch.autograd.functional.jacobian(moments, sampled, vectorize=True),
            func.jvp(moments, sampled, tangents),
            torch.autograd.grad(loss(*sampled), sampled),
            torch.autograd.functional.hvp(loss, sampled, tangents),
            func.jvp(func.grad(loss, (0, 1, 2)), sampled, tangents),
            func.grad(slope, (0, 1, 2))(*sampled),
            func.jvp(slope, sampled, tangents),
            func.vmap(func.grad(loss), (0, None, None))(sampled[0].expand(2, 5, 2), *sampled[1:]),
        )

    torch.testing.assert_close(derivatives(soft_moments), derivatives(dense_moments))


class SoftMoments(torch.nn.Module):
    def __init__(self, points, weights):
        super().__init__()
        self.measure = tl.Samples(*map(torch.nn.Parameter, (points, weights)))

    def forward(self, seeds):
        tess = tl.diagram(seeds, None, self.measure, eps=0.02)
        return tess.covariances.square().sum() + tess.centroids.square().sum()


@pytest.mark.parametrize("how", ["eager", "compile", "export"])
def test_the_backward_pass_on_samples_saves_no_shares(rng, how):
    model = SoftMoments(torch.rand(2000, 2).double(), torch.rand(2000).double())
    seeds, program, sizes = leaf(rng.random((200, 2))), model, []
    if how == "compile":
        program = torch.compile(model, fullgraph=True, backend="aot_eager")
    elif how == "export":
        program = torch.export.export(model, (seeds.detach().flip(0),)).module()

    def count(tensor):
        sizes.append(tensor.numel())
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        loss = program(seeds)
    assert 2000 < sum(sizes) < 40 * (2000 + 200)
    found, wanted = (
        (x, *torch.autograd.grad(x, (seeds, *own.parameters())))
        for x, own in ((loss, program), (model(seeds), model))
    )
    torch.testing.assert_close(found, wanted)
    if how == "export":
        with forward_ad.dual_level():
            dual = forward_ad.make_dual(seeds.detach(), torch.randn_like(seeds))
            torch.testing.assert_close(
                *(forward_ad.unpack_dual(f(dual))[1] for f in (program, model))
            )


def test_a_far_cell_of_samples_is_empty_with_finite_gradients():
    seeds = leaf([[0.3, 0.3], [0.6, 0.6], [1.5, 1.5], [50, 50]])
    tess = tl.diagram(seeds, None, unit_box(2).sample(256))
    (gradient,) = torch.autograd.grad(tess.covariances.sum() + tess.centroids.sum(), seeds)
    assert gradient.isfinite().all()
    assert tess.volumes[3] == 0
    assert tess.centroids[3].tolist() == [50, 50]


@pytest.mark.parametrize("suffix", ["npz", "csv", "coo", "vtu", "vti"])
def test_a_diagram_with_an_empty_cell_is_saved(tmp_path, suffix):
    tess = tl.diagram(circle(4, 0.3) + 0.5, [-0.01, -5, 0.02, 0], unit_box(2))
    tess.save(path := tmp_path / f"cells.{suffix}")
    if suffix == "npz":
        back = tl.load(path)
        for found, wanted in zip(measures(back), measures(tess), strict=True):
            assert_allclose(found, wanted, atol=1e-14)
        assert torch.equal(back.seeds, tess.seeds)
        assert torch.equal(back.weights, tess.weights)
    elif suffix == "coo":
        radii = np.loadtxt(path.with_suffix(".weight"))
        assert_allclose(tl.diagram(np.loadtxt(path), radii**2, unit_box(2)).volumes, tess.volumes)
    elif suffix == "csv":
        assert_allclose(np.genfromtxt(path, delimiter=",", names=True)["weight"], tess.weights)
    elif suffix == "vtu":
        assert sum(map(len, pytest.importorskip("meshio").read(path).cells)) == 3
    else:
        assert len(tl.read_grains(path).volumes) == 3


SEEDS, SQUARE = circle(3), unit_box(2)
REFUSED = {
    r"weights must have the shape \(..., 3\)": lambda: tl.diagram(SEEDS, [0, 0], SQUARE),
    "weights must be finite.* in row 1": lambda: tl.diagram(SEEDS, [0, np.nan, 0], SQUARE),
    "seeds must be finite": lambda: tl.diagram(SEEDS * np.nan, None, SQUARE),
    "too large for float64 in row 2": lambda: tl.diagram(SEEDS, [0, 0, -1e300], SQUARE),
    "must broadcast": lambda: tl.diagram([SEEDS] * 2, np.zeros((3, 3)), SQUARE),
    "measure must be a Box": lambda: tl.diagram(SEEDS, None, None),
    "eps=1 is for Samples": lambda: tl.diagram(SEEDS, None, SQUARE, eps=1),
    "eps must be positive": lambda: tl.diagram(SEEDS, None, SQUARE.sample(9), eps=0),
    "start must come from": lambda: tl.diagram(
        SEEDS, None, SQUARE, start=tl.diagram(SEEDS[:2], None, SQUARE)
    ),
    "rows 0, 2 are tied in batch item 1": lambda: (
        tl.transport([SEEDS, SEEDS[[0, 1, 0]]], None, SQUARE).covariances
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
