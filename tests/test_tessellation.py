"""Transport, the fit, and what a tessellation says about its cells."""

import numpy as np
import pytest
import torch
from peers import circle, lattice, pysdot_cells, rms, star, unit_box
from scipy.spatial import ConvexHull, HalfspaceIntersection

import torchlag as tl

STEEL = tl.Box([0, 0], [251.2544] * 2)


def steel(shared):
    table = np.loadtxt(shared / "data/steel243/EBSD_data.txt")
    centroids, areas = table[:, 1:3], table[:, 3]
    return centroids - np.average(centroids, 0, areas) + 251.2544 / 2, areas


def power_labels(tess, points):
    distances = torch.cdist(
        torch.as_tensor(points), tess.seeds, compute_mode="donot_use_mm_for_euclid_dist"
    )
    return (distances**2 - tess.weights).argmin(-1)


@pytest.mark.parametrize(("d", "count"), [(2, 300), (3, 300), (2, 4000), (3, 1500)])
def test_cells_agree_with_pysdot(rng, d, count):
    lower, upper, volumes = [-1, 0, 2][:d], [1, 1, 3.5][:d], rng.lognormal(0, 1, count)
    box = tl.Box(lower, upper)
    tess = tl.transport(rng.normal(size=(count, d)), volumes, box)
    assert tess.volumes.numpy() == pytest.approx(
        volumes * float(box.total) / volumes.sum(), rel=1e-6
    )
    sizes, centroids = pysdot_cells(tess.seeds, tess.weights, lower, upper)
    assert tess.volumes.numpy() == pytest.approx(sizes, rel=1e-9)
    assert np.abs(tess.centroids.numpy() - centroids).max() < 1e-9


@pytest.mark.parametrize(
    ("basis", "faces", "vertices"),
    [
        ([[0, 0, 0]], 6, 8),
        ([[0, 0, 0], [1, 1, 1]], 14, 24),
        ([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]], 12, 14),
    ],
    ids=["cubic", "body-centred", "face-centred"],
)
def test_lattices_need_no_jitter(basis, faces, vertices):
    """The walls are mirror planes, so a site on k of them keeps 2⁻ᵏ of its cell."""
    steps = np.indices((9, 9, 9)).reshape(3, -1).T
    sites = steps[(steps[:, None] % 2 == np.array(basis)).all(2).any(1)] / 8
    walls = ((sites == 0) | (sites == 1)).sum(1)
    tess = tl.transport(sites, 0.5**walls, unit_box(3), tol=1e-12)
    assert tess.volumes.numpy() == pytest.approx(0.5**walls / 64 / len(basis), rel=1e-10)
    assert np.abs(tess.centroids.numpy() - sites)[walls == 0].max() < 1e-10
    middle = np.flatnonzero((sites == 0.5).all(1))[0]
    cell = tess.cells()[middle]
    assert (len(cell.faces), len(cell.vertices)) == (faces, vertices)
    assert (tess.neighbours.pairs == middle).sum() == faces


@pytest.mark.parametrize("d", [2, 3])
def test_a_cell_with_two_thousand_neighbours(rng, d):
    """Each of many points on a sphere cuts one facet from the Voronoi cell of its centre."""
    ring = circle(2000) if d == 2 else rng.normal(size=(2000, 3))
    sites = 0.5 + np.r_[np.zeros((1, d)), 0.4 * ring / np.linalg.norm(ring, axis=1)[:, None]]
    walls = np.r_[np.c_[np.eye(d), -np.ones(d)], np.c_[-np.eye(d), np.zeros(d)]]
    volumes = []
    for i, site in enumerate(sites):
        others = np.delete(sites, i, 0)
        planes = np.c_[others - site, (site @ site - (others**2).sum(1)) / 2]
        near = np.r_[
            0, np.argsort(np.linalg.norm(others - site, axis=1))[: 2000 if i == 0 else 200]
        ]
        corners = HalfspaceIntersection(np.r_[planes[np.unique(near)], walls], site).intersections
        volumes.append(ConvexHull(corners).volume)
    tess = tl.transport(sites, volumes, unit_box(d), tol=1e-9)
    assert (tess.neighbours.pairs[:, 0] == 0).sum() == len(tess.cells()[0].faces) == 2000
    assert tess.volumes.numpy() == pytest.approx(volumes, rel=1e-7)


@pytest.mark.parametrize("d", [2, 3])
def test_cell_shapes_have_the_cells_volumes_and_facets(rng, d):
    tess = tl.transport(rng.random((40, d)), rng.random(40) + 0.2, tl.Box([1] * d, [3] * d))
    areas = {}
    for i, cell in enumerate(tess.cells()):
        (part,) = cell.parts
        assert ConvexHull(cell.vertices).volume == pytest.approx(float(tess.volumes[i]))
        for face, j in zip(part.faces, part.across, strict=True):
            corners = part.vertices[face]
            normal = (
                (corners[1] - corners[0])[::-1] * [1, -1]
                if d == 2
                else np.cross(corners, np.roll(corners, -1, 0)).sum(0) / 2
            )
            assert normal @ (corners[0] - tess.centroids[i].numpy()) > 0
            if j > i:
                areas[i, j] = np.linalg.norm(normal)
    assert tess.neighbours.pairs.tolist() == [list(pair) for pair in sorted(areas)]
    assert tess.neighbours.areas.tolist() == pytest.approx([areas[pair] for pair in sorted(areas)])


def test_the_parts_of_a_cell_add_up_in_a_non_convex_domain(rng):
    tess = tl.transport(rng.normal(size=(9, 2)), None, star())
    sizes = [sum(ConvexHull(part.vertices).volume for part in cell.parts) for cell in tess.cells()]
    assert sizes == pytest.approx(tess.volumes.tolist())


@pytest.mark.parametrize("backend", ["numba", "keops"])
@pytest.mark.parametrize("d", [1, 2, 3, 5])
def test_labels_are_the_argmax_and_the_power_argmin(rng, d, backend):
    measure = unit_box(d) if d <= 3 else tl.Samples(rng.random((500, d)))
    tess = tl.transport(
        rng.normal(size=(50, d)), None, measure, backend=backend if d <= 3 else "numba"
    )
    points = torch.tensor(rng.uniform(-0.2, 1.2, (3, 20_000, d)))
    labels = tess.labels(points)
    assert torch.equal(labels, (points @ tess.generators.T - tess.potentials).argmax(-1))
    assert torch.equal(labels, power_labels(tess, points))
    assert torch.equal(labels[0], tess.soft_labels(points[0], 1e-3).argmax(-1))
    assert tess.labels(points[0, 0]) == labels[0, 0]
    assert tess.labels(points[:0]).shape == (0, 20_000)


@pytest.mark.parametrize("shape", [(50,), (1, 7), (90, 61), (23, 40, 57)])
def test_rasterize_is_in_array_order(rng, shape):
    d = len(shape)
    sides = np.array([3, 2, 1][:d])
    tess = tl.transport(rng.normal(size=(30, d)), None, tl.Box([0] * d, sides))
    centres = sides * lattice(*shape)[:, ::-1]
    assert torch.equal(tess.rasterize(shape).long(), tess.labels(centres).reshape(shape))


def test_rasterize_leaves_out_what_is_not_in_the_domain(rng):
    tess = tl.transport(rng.normal(size=(5, 2)), [1, 2, 3, 4, 5], star())
    counts = (tess.rasterize(600).flatten() + 1).bincount()
    pixel = star().bounds.diff(dim=0).prod() / 600**2
    assert torch.allclose(counts[1:] * pixel, tess.volumes, rtol=5e-3)


@pytest.mark.parametrize("measure", [unit_box(2), unit_box(2).sample(4096, "grid")])
def test_coincident_generators_share_their_cell(measure):
    tess = tl.transport([[0, 0], [1, 0], [0, 0]], [1, 4, 3], measure, eps=0)
    assert tess.groups.tolist() == [0, 1, 0]
    assert tess.volumes.tolist() == pytest.approx([0.125, 0.5, 0.375])
    assert tess.centroids[:, 0].tolist() == pytest.approx([0.25, 0.75, 0.25], abs=1e-6)
    for ask in (tess.cells, lambda: tess.neighbours):
        with pytest.raises(ValueError, match="rows 0, 2 are tied"):
            ask()
    counts = tess.rasterize(200).flatten().bincount()
    assert (counts / 200**2).tolist() == pytest.approx([0.125, 0.5, 0.375], abs=0.01)


def test_a_single_cell_is_the_whole_domain():
    for tess in (tl.fit([[9, 9]], [1], unit_box(2)), tl.transport([[9, 9]], [1], unit_box(2))):
        assert tess.seeds.tolist() == tess.centroids.tolist() == [[0.5, 0.5]]
        assert (tess.weights.tolist(), tess.rasterize(2).tolist()) == ([0], [[0, 0], [0, 0]])
        assert sorted(tess.cells()[0].vertices.tolist()) == [[0, 0], [0, 1], [1, 0], [1, 1]]


def test_seeds_and_weights_follow_the_conventions(rng):
    volumes = rng.dirichlet(np.ones(30))
    tess = tl.fit(rng.random((30, 2)), volumes, unit_box(2))
    assert volumes @ tess.seeds.numpy() == pytest.approx([0.5, 0.5])
    assert rms(tess.seeds - 0.5, volumes) == pytest.approx(rms(tess.centroids - 0.5, volumes))
    assert (tess.weights.min(), volumes @ tess.potentials.numpy()) == pytest.approx((0, 0))


def test_steel(shared):
    centroids, areas = steel(shared)
    tess = tl.fit(centroids, areas, STEEL)
    assert rms(tess.centroids - centroids, areas) <= 0.37
    sizes, found = pysdot_cells(tess.seeds, tess.weights, *STEEL.bounds)
    assert sizes == pytest.approx(areas * 251.2544**2 / areas.sum(), rel=1e-6)
    assert np.abs(found - tess.centroids.numpy()).max() < 1e-6


def test_steel_on_samples(shared):
    centroids, areas = steel(shared)
    samples = STEEL.sample(262_144)
    tess = tl.fit(centroids, areas, samples)
    sizes, found = pysdot_cells(tess.seeds, tess.weights, *STEEL.bounds)
    assert rms(found - centroids, areas) <= 0.42
    assert sizes.min() > 0
    assert tess.labels(samples.points).bincount(minlength=243).min() > 0


def test_steel4587(shared):
    table = np.loadtxt(shared / "data/steel4587/clean.csv", delimiter=",", skiprows=1)
    tess = tl.fit(table[:, :2], table[:, 2], tl.Box([-999.2353, -901.1993], [0.7004, 0.7004]))
    assert tess.iterations <= 30


def test_a_fit_keeps_its_cells_far_from_the_origin(rng):
    centroids, points = rng.random((40, 2)), rng.random((5000, 2))
    here, there = (tl.fit(c + centroids, None, tl.Box([c, c], [c + 1, c + 1])) for c in (0, 1e6))
    assert torch.equal(here.labels(points), there.labels(1e6 + points))
    assert torch.allclose(here.centroids, there.centroids - 1e6, atol=1e-6)


def test_a_fit_on_samples_takes_centroids_far_outside(rng):
    samples, centroids = unit_box(2).sample(1024), 1e4 * rng.normal(size=(12, 2))
    exposed = tl.transport(centroids, None, samples, eps=0).centroids
    assert rms(tl.fit(centroids, None, samples).centroids - exposed) < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_in_one_dimension_keeps_the_order_of_uneven_cells(seed):
    rng = np.random.default_rng(seed)
    centroids, volumes = np.sort(rng.normal(0.5, 0.4, 80)), 10 ** rng.uniform(-4, 0, 80)
    middles = (volumes.cumsum() - volumes / 2) / volumes.sum()
    with pytest.warns(tl.ConvergenceWarning, match="as near as float64"):  # the specks' volumes
        found = tl.fit(centroids[:, None], volumes, unit_box(1)).centroids[:, 0]
    assert found.numpy() == pytest.approx(middles, abs=1e-6)


def test_a_thousand_cells_in_3d_are_recovered(rng):
    truth = tl.transport(rng.random((1000, 3)), rng.lognormal(0, 0.5, 1000), unit_box(3), tol=1e-10)
    tess = tl.fit(truth.centroids, truth.volumes, unit_box(3), t=1e4, separation=0)
    assert rms(tess.centroids - truth.centroids, truth.volumes) < 1e-3 * 0.1


def test_noisy_grains_each_get_a_cell(rng):
    truth = tl.transport(rng.random((1950, 3)), rng.lognormal(0, 0.7, 1950), unit_box(3))
    centroids = truth.centroids.numpy() + rng.normal(0, 2000 ** (-1 / 3) / 3, (1950, 3))
    rows = np.r_[np.arange(1950), np.arange(45), [0] * 5]
    volumes = truth.volumes.numpy()[rows] * rng.uniform(0.5, 1.5, 2000)
    assert (centroids > 1).any()
    tess = tl.fit(centroids[rows], volumes, unit_box(3))
    assert tess.groups.tolist() == list(range(2000))
    sizes, _ = pysdot_cells(tess.seeds, tess.weights, [0] * 3, [1] * 3)
    assert sizes == pytest.approx(volumes / volumes.sum(), rel=1e-5)


@pytest.mark.parametrize(("measure", "eps"), [(unit_box(2), "auto"), (unit_box(2).sample(4096), 0)])
def test_equal_rows_are_split_by_a_fixed_rule(measure, eps):
    first, again = (tl.fit([[0.3, 0.3]] * 4, [1, 2, 3, 4], measure, eps=eps) for _ in range(2))
    assert torch.equal(first.seeds, again.seeds)
    counts = first.rasterize(300).flatten().bincount() / 300**2
    assert counts.tolist() == pytest.approx([0.1, 0.2, 0.3, 0.4], abs=0.03)
