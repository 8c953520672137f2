"""Polygons, polytopes and meshes."""

import numpy as np
import pytest
import torch
from peers import circle, lattice, rms, star, unit_box
from scipy.spatial import Delaunay

import torchlag as tl

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HOLE = [[0.3, 0.3], [0.7, 0.3], [0.7, 0.8], [0.3, 0.8]]


def meshed_cube(d, density=lambda middles: np.ones(len(middles))):
    vertices = (lattice(*[5] * d) - 0.1) / 0.8
    simplices = Delaunay(vertices).simplices
    return tl.Mesh(vertices, simplices, density(vertices[simplices].mean(1)))


def two_squares():
    vertices = np.r_[SQUARE, np.add(SQUARE, [2.5, 0.5])]
    return tl.Mesh(vertices, [[0, 1, 2], [0, 2, 3], [4, 5, 6], [4, 6, 7]])


DOMAINS = {
    "star": star,
    "hole": lambda: tl.Polygon(SQUARE, [HOLE]),
    "cylinder": lambda: tl.Polytope(np.c_[np.tile(circle(48), (2, 1)), np.repeat([0, 2], 48)]),
    "graded": lambda: meshed_cube(2, lambda middles: np.exp(4 * middles[:, 0])),
    "graded in 3D": lambda: meshed_cube(3, lambda middles: middles[:, 2] ** 2),
    "two pieces": two_squares,
}


def test_totals_barycentres_and_widths():
    assert float(star().total) == pytest.approx(5 * 0.45 * np.sin(np.pi / 5))
    assert float(DOMAINS["cylinder"]().total) == pytest.approx(48 * np.sin(np.pi / 24))
    assert DOMAINS["hole"]().barycentre.tolist() == pytest.approx([0.5, (0.5 - 0.2 * 0.55) / 0.8])
    for cube in (unit_box(3), meshed_cube(3), tl.Polygon(SQUARE), tl.Polytope([[4], [5], [4.5]])):
        assert float(cube.width) == pytest.approx(1)


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize(
    ("rule", "error"), [("sobol", 2e-3), ("grid", 2e-2), ("gauss", 1e-12), ("random", 3e-2)]
)
def test_every_rule_samples_every_domain(name, rule, error):
    domain = DOMAINS[name]()
    samples = domain.sample(20_000, rule)
    assert len(samples.points) == pytest.approx(20_000, rel=0.25)
    assert float(samples.total) == pytest.approx(float(domain.total))
    assert (samples.barycentre - domain.barycentre).abs().max() < error * domain.width
    assert float(samples.width) == pytest.approx(float(domain.width), rel=max(error, 1e-3))


@pytest.mark.parametrize("name", DOMAINS)
def test_sampled_answers_approach_the_exact_one(rng, name):
    domain = DOMAINS[name]()
    d, width = domain.dimension, float(domain.width)
    points, volumes = 0.6 * width * rng.normal(size=(12, d)), rng.random(12) + 0.3
    exact = tl.ConvexOrderProjection(domain, volumes)(points)
    coarse, fine = (
        rms(tl.ConvexOrderProjection(domain.sample(count), volumes)(points) - exact, volumes)
        for count in (2**9, 2**16)
    )
    assert fine < min(coarse / 3, 0.6 * width * 2 ** (-16 / d))


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("aligned", [False, True])
def test_a_meshed_cube_is_the_box(rng, d, aligned):
    """On a grid, the cells' facets lie exactly on those of the mesh."""
    mesh = meshed_cube(d) if d > 1 else tl.Mesh([[0], [0.25], [1]], [[0, 1], [2, 1]])
    points = 2 * lattice(*[4] * d) if aligned else rng.normal(0.5, 0.5, (20, d))
    found, wanted = (
        torch.func.jacrev(tl.ConvexOrderProjection(m, tol=1e-10))(torch.tensor(points))[0]
        for m in (mesh, unit_box(d))
    )
    # Rounding eps which simplex holds a facet that lies within 1e-12 of one of theirs.
    assert torch.allclose(found, wanted, atol=1e-5 if aligned else 1e-7)
    found, wanted = (tl.transport(points, None, m, tol=1e-11) for m in (mesh, unit_box(d)))
    assert torch.allclose(found.centroids, wanted.centroids, atol=1e-9)
    assert torch.equal(found.neighbours.pairs, wanted.neighbours.pairs)


@pytest.mark.parametrize(
    ("volumes", "expected"),
    [([1, 1], [[0.5, 0.5], [3, 1]]), ([1, 3], [[0.25, 0.5], [2.25, 2.5 / 3]])],
)
def test_two_pieces_are_split_in_the_gap_or_across_one(volumes, expected):
    tess = tl.transport([[0, 0], [1, 0]], volumes, two_squares(), tol=1e-10)
    assert tess.centroids.numpy() == pytest.approx(np.array(expected), abs=1e-9)
    points = np.add(expected, [[-5, 0], [5, 0]])
    found = tl.ConvexOrderProjection(two_squares(), volumes)(points)
    assert found.numpy() == pytest.approx(np.array(expected), abs=1e-6)


@pytest.mark.parametrize("name", DOMAINS)
def test_a_fit_recovers_cells_in_any_domain(rng, name):
    domain = DOMAINS[name]()
    seeds = domain.sample(150, "random").points
    truth = tl.transport(seeds, rng.lognormal(0, 0.5, 150), domain)
    tess = tl.fit(truth.centroids, truth.volumes, domain)
    cell_size = float(domain.width) * 150 ** (-1 / domain.dimension)
    assert rms(tess.centroids - truth.centroids, truth.volumes) < 0.02 * cell_size
    assert torch.allclose(tess.volumes, truth.volumes, rtol=2e-6, atol=0)


@pytest.mark.parametrize("seed", range(20))
def test_transport_carries_cells_across_a_gap(seed):
    rng = np.random.default_rng(seed)
    volumes, angles = 10 ** rng.uniform(-4, 0, 12), rng.uniform(0, 2 * np.pi, 12)
    tess = tl.transport(np.c_[np.cos(angles), np.sin(angles)], volumes, two_squares())
    assert tess.volumes.numpy() == pytest.approx(2 * volumes / volumes.sum(), rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_cells_round_a_hole_project_on_themselves(seed):
    rng = np.random.default_rng(seed)
    volumes, angles = rng.lognormal(0, 1, 80), rng.uniform(0, 2 * np.pi, 80)
    layer = tl.ConvexOrderProjection(DOMAINS["hole"](), volumes)
    once = layer(0.5 + 0.6 * np.c_[np.cos(angles), np.sin(angles)])
    assert rms(layer(once) - once, volumes) < 2e-6 * 80**-0.5


def test_winding_and_a_closing_vertex_do_not_matter(rng):
    points = rng.normal(size=(8, 2))
    wanted = tl.ConvexOrderProjection(tl.Polygon(SQUARE, [HOLE]), tol=1e-10)(points)
    for outline, hole in ((SQUARE[::-1], HOLE), (SQUARE + SQUARE[:1], (HOLE + HOLE[:1])[::-1])):
        found = tl.ConvexOrderProjection(tl.Polygon(outline, [hole]), tol=1e-10)(points)
        assert torch.allclose(found, wanted, atol=1e-9)


TRIANGLES = [[0, 1, 2], [0, 2, 3]]
FAULTS = {
    "crosses or touches itself": lambda: tl.Polygon([[0, 0], [1, 1], [1, 0], [0, 1]]),
    "vertices crosses": lambda: tl.Polygon(circle(5)[[0, 2, 4, 1, 3]]),
    r"holes\[0\] crosses or touches vertices": lambda: tl.Polygon(SQUARE, [np.add(HOLE, 0.5)]),
    r"holes\[0\] lies outside": lambda: tl.Polygon(SQUARE, [np.add(HOLE, 5)]),
    r"holes\[1\] lies inside holes\[0\]": lambda: tl.Polygon(SQUARE, [HOLE, 0.5 + circle(4, 0.1)]),
    "at least 3": lambda: tl.Polygon([[0, 0], [1, 1], [0, 0]]),
    "vertices is flat": lambda: tl.Polygon([[0, 0], [1, 1], [2, 2]]),
    "polytope is flat": lambda: tl.Polytope(np.c_[SQUARE, np.sum(SQUARE, 1)]),
    "1, 2 or 3 columns": lambda: tl.Polytope(np.eye(5, 4)),
    "bad index in row 1": lambda: tl.Mesh(SQUARE, [[0, 1, 2], [0, 2, 4]]),
    "bad index in row 0": lambda: tl.Mesh(SQUARE, [[0, 1, -1]]),
    r"shape \(count, 3\)": lambda: tl.Mesh(SQUARE, [[0, 1, 2, 3]]),
    "mesh is flat": lambda: tl.Mesh(SQUARE, [[0, 1, 1]]),
    "must not overlap": lambda: tl.Mesh(SQUARE, [[0, 1, 2], [2, 1, 0]]),
    "density must not be negative, but is in row 1": lambda: tl.Mesh(SQUARE, TRIANGLES, [1, -1]),
    "density is all zero": lambda: tl.Mesh(SQUARE, TRIANGLES, [0, 0]),
    "density is all zero, so": lambda: tl.Samples.from_image(np.zeros((3, 3))),
    r"not be negative, as at \(0, 1\)": lambda: tl.Samples.from_image([[1, -1]]),
    "box is empty.*row 1": lambda: tl.Box([0, 1], [1, 1]),
    "upper must be finite": lambda: tl.Box([0], [np.inf]),
    "lower and upper": lambda: tl.Box([0, 0], [1]),
    "requires a gradient": lambda: tl.Box([0.0], torch.ones(1, requires_grad=True)),
    "points must be finite.*row 2": lambda: tl.Samples([[0], [1], [np.nan]]),
    "points spread too far or too little": lambda: tl.Samples([[0, 0], [1e-150, 0]]),
    "count is too large: 10,000,000,000,000 samples": lambda: unit_box(2).sample(10**13),
    r"weights must have the shape \(2,\)": lambda: tl.Samples([[0], [1]], [1]),
    "rule must be one of": lambda: unit_box(2).sample(10, "halton"),
    "count must be a whole number": lambda: unit_box(2).sample(0),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_bad_measure_says_what_is_wrong(message):
    with pytest.raises(ValueError, match=message):
        FAULTS[message]()
