"""The clipper, the Cholesky factor and the multigrid, each against a plain reference."""

import itertools
import math

import numba
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from numpy.testing import assert_allclose, assert_array_equal
from peers import circle, lattice
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

from torchlag.ops.cells import trees
from torchlag.ops.cells.clipper import Clipper, add_hessian_product, cut_cells
from torchlag.ops.cells.domain import ExactIntegrator
from torchlag.ops.cells.geometry import NEAR, Diagrams, Measures
from torchlag.ops.cells.reference import cell_moments
from torchlag.ops.cells.runs import Diagram, NeighbourCache
from torchlag.ops.cells.trees import AffineTree, build_tree, build_tree_threaded, spatial_order
from torchlag.ops.linalg.assembly import BarrierHessian, laplacian
from torchlag.ops.linalg.cholesky import Cholesky
from torchlag.ops.linalg.hessian import BlockHessian, PairHessian, conjugate_gradients
from torchlag.ops.linalg.preconditioner import preconditioner
from torchlag.ops.linalg.reference import dense_laplacian
from torchlag.ops.linalg.seams import TorusNodes
from torchlag.ops.linalg.sparse import multiply
from torchlag.ops.runtime.jit import size
from torchlag.solvers.exact import system


@numba.njit
def cut(clipper, cells, neighbours):
    return cut_cells(clipper, cells, neighbours, np.empty(0))


@numba.njit
def solve(own, right):
    system.scale_facets(own)
    system.form_hessian(own)
    system.solve(own, right, 0.0)


@numba.njit
def add_product(cells, scales, direction, out):
    add_hessian_product(cells, scales, 1.0, direction, out)


def power(seeds, weights=0):
    return np.column_stack([seeds, ((seeds**2).sum(1) - weights) / 2])


def clipped(affine, neighbours=None, shared=False):
    """The cells in the unit cube."""
    d = affine.shape[1] - 1
    clipper, cells = Clipper(d=d, block=d + 1), Diagram(d=d, block=d + 1, affine=affine)
    ExactIntegrator.of_box(np.array([[0.0] * d, [1.0] * d])).prepare(clipper, shared)
    assert cut(clipper, cells, neighbours or NeighbourCache())
    return cells


def by_qhull(affine):
    """Each cell's ∫ z, and each facet's ∫ z zᵀ, from all the half-spaces and none of our code."""
    n, d = affine.shape[0], affine.shape[1] - 1
    walls = np.block([[-np.eye(d), np.zeros((d, 1))], [np.eye(d), -np.ones((d, 1))]])
    moments, blocks = np.zeros((n, d + 1)), np.zeros((n, n, d + 1, d + 1))
    for i in range(n):
        others = np.delete(np.arange(n), i)
        planes = np.vstack([(affine[others] - affine[i]) * ([1] * d + [-1]), walls])
        planes /= np.linalg.norm(planes[:, :-1], axis=1, keepdims=True)
        rows = np.c_[planes[:, :-1], np.ones(len(planes))]
        ball = linprog([0] * d + [-1], rows, -planes[:, -1], bounds=(None, None)).x
        if ball[-1] < 1e-9:
            continue
        hull = ConvexHull(HalfspaceIntersection(planes, ball[:-1]).intersections)
        for corners, equation in zip(hull.points[hull.simplices], hull.equations, strict=True):
            volume = abs(np.linalg.det(corners - ball[:-1])) / math.factorial(d)
            moments[i] += volume * np.append((corners.sum(0) + ball[:-1]) / (d + 1), -1)
            plane = np.abs(planes - equation).sum(1).argmin()
            if plane < n - 1:
                area = d * volume / -(equation @ np.append(ball[:-1], 1))
                z = np.c_[corners, -np.ones(d)]
                blocks[i, others[plane]] += (
                    area * (z.T @ z + np.outer(z.sum(0), z.sum(0))) / (d * d + d)
                )
    return moments, blocks


def on_a_sphere(rng, count):
    directions = rng.normal(size=(count, 3))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


CELLS = {
    "random": lambda rng, d: power(rng.random((40, d))),
    "some empty": lambda rng, d: power(rng.random((40, d)), rng.normal(0, 0.04, 40)),
    "a lattice": lambda rng, d: power(lattice(*[4, 3, 2][:d])),
    "all through one point": lambda rng, d: power(
        0.5 + 0.3 * (circle(24) if d == 2 else on_a_sphere(rng, 24))
    ),
    "one with 150 neighbours": lambda rng, d: power(
        0.5 + 0.4 * np.vstack([np.zeros(d), circle(150) if d == 2 else on_a_sphere(rng, 150)])
    ),
    "tiny generators": lambda rng, d: 1e-9 * power(rng.random((20, d))),
}


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("name", CELLS)
def test_the_clipper_matches_qhull(rng, name, d):
    affine = CELLS[name](rng, d)
    moments, blocks = by_qhull(affine)
    stale = clipped(power(rng.random((len(affine), d)))).neighbours
    for neighbours in (None, clipped(affine).neighbours, stale):
        cells, found = clipped(affine, neighbours), np.zeros_like(blocks)
        found[tuple(cells.pairs.T)] = cells.blocks
        assert_allclose(cells.moments, moments, atol=1e-12)
        assert_allclose(found + found.swapaxes(0, 1), blocks, atol=1e-11)


def reference_of(rng, d):
    """Rows (y, φ) of which one has no cell, and their moments' values and Jacobian by autograd."""
    affine = power(rng.random((9, d)), np.r_[-3, rng.normal(0, 0.01, 8)])
    rows, bounds = torch.tensor(affine), torch.tensor([[0.0] * d, [1.0] * d]).double()
    jacobian = torch.func.jacrev(cell_moments)(rows, bounds)
    return affine, cell_moments(rows, bounds).numpy(), jacobian.numpy()


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_moments_and_their_hessian_product_match_the_reference(rng, d):
    affine, moments, jacobian = reference_of(rng, d)
    cells, direction, found = clipped(affine), rng.normal(size=(9, d + 1)), np.zeros((9, d + 1))
    assert_allclose(cells.moments, moments, atol=1e-10)
    scales = 1 / np.linalg.norm(np.subtract(*affine[cells.pairs.T, :-1]), axis=1)
    add_product(cells, scales, direction, found)
    assert_allclose(found, np.tensordot(jacobian, direction), atol=1e-7)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_measures_and_their_gradient_match_the_reference(rng, d):
    affine, moments, jacobian = reference_of(rng, d)
    box = ExactIntegrator.of_box(np.array([[0.0] * d, [1.0] * d]))
    rows, no_cache = affine[None], np.empty((0, 9, NEAR[d - 1]), np.int64)
    diagrams = Diagrams(box, rows, np.zeros_like(rows), np.ones((1, 9), bool), no_cache)
    at, pairs, _ = diagrams.measures()
    masses, centroids, probe = at.masses[0, :, None], at.centroids[0], rng.normal(size=(9, d + 1))
    assert_allclose(np.c_[masses * centroids, -masses], moments, atol=1e-10)
    on = Measures(*map(np.zeros_like, at))
    on.masses[0] = (probe[:, :d] * centroids).sum(1) - probe[:, d]
    on.centroids[0] = probe[:, :d] * masses
    assert_allclose(diagrams.vjp(at, pairs, on)[0], np.tensordot(probe, jacobian), atol=1e-7)


def test_the_clipper_on_an_interval(rng):
    seeds = np.sort(rng.random(30))
    ends, cells = np.r_[0, (seeds[1:] + seeds[:-1]) / 2, 1], clipped(power(seeds[:, None]))
    assert_allclose(cells.moments, np.c_[np.diff(ends**2) / 2, -np.diff(ends)], atol=1e-13)
    assert_allclose(cells.blocks[:, 0, 0], ends[1:-1] ** 2, atol=1e-13)


@pytest.mark.parametrize("d", [2, 3])
def test_a_nearly_degenerate_lattice_is_cut_soundly(rng, d):
    """Rounding gives the vertices where many planes meet any sign."""
    seeds = lattice(*[6, 5, 4][:d])
    for noise in np.repeat(10.0 ** np.arange(-17, -11), 10):
        moments = clipped(power(seeds + noise * rng.normal(size=seeds.shape))).moments
        assert_allclose(moments * len(seeds), np.c_[seeds, -np.ones(len(seeds))], atol=1e-9)


ORDERS = {
    "random": lambda x: x,
    "sorted": lambda x: np.sort(x, 0),
    "reversed": lambda x: np.sort(x, 0)[::-1],
    "up and down": lambda x: np.r_[np.sort(x[::2], 0), np.sort(x[1::2], 0)[::-1]],
    "many ties": lambda x: x.round(1),
    "all equal": np.zeros_like,
}


@pytest.mark.parametrize("d", [1, 2, 3, 5])
@pytest.mark.parametrize("name", ORDERS)
def test_the_spatial_order_halves_every_run_across_its_widest_axis(rng, name, d):
    points = ORDERS[name](rng.random((20_001, d)))
    order = spatial_order(points, 64)
    assert_array_equal(np.sort(order), np.arange(len(points)))
    for half in 64 * 2 ** np.arange(9):
        for first in range(0, len(points) - half, 2 * half):
            run = points[order[first : first + 2 * half]]
            left, right = np.split(run[:, np.ptp(run, axis=0).argmax()], [half])
            assert left.max() <= right.min()


def test_threads_that_share_a_tree_change_no_bit(rng, threads, monkeypatch):
    """Both sides are compiled here, since a kernel from the disk's cache may round otherwise."""
    affine, alone, shared = power(rng.random((20_001, 2))), AffineTree(d=2), AffineTree(d=2)
    numba.njit(lambda axes, tree, rows: build_tree(axes, tree, rows))(size(2), alone, affine)
    bound = trees._bound_level
    fresh = numba.njit(lambda axes, tree, level: bound(axes, tree, level), nogil=True)
    monkeypatch.setattr(trees, "_bound_level", fresh)
    threads(2)
    build_tree_threaded(shared, affine)
    for name in ("order", "place", "rows"):
        assert_array_equal(getattr(alone, name), getattr(shared, name))
    assert_array_equal(alone.nodes[1:, :9], shared.nodes[1:, :9])


@pytest.mark.parametrize(("count", "d"), [(3000, 2), (700, 3)])
def test_threads_that_share_the_cells_change_no_bit(rng, threads, count, d):
    threads(3)
    affine = power(rng.random((count, d)))
    alone, shared = (clipped(affine, shared=flag) for flag in (False, True))
    for name in ("moments", "pairs", "blocks"):
        assert_array_equal(getattr(alone, name), getattr(shared, name))
    assert_array_equal(alone.neighbours.starts, shared.neighbours.starts)
    assert_array_equal(alone.neighbours.cells, shared.neighbours.cells)


def as_scipy(matrix):
    (starts, columns, blocks), k = matrix.half, matrix.half.blocks.shape[1]
    blocks = blocks.copy()
    blocks[starts[:-1]] /= 2
    half = scipy.sparse.bsr_array((blocks, columns, starts), (k * (len(starts) - 1),) * 2).tocsr()
    half = half[(k * matrix.order.ranks[:, None] + np.arange(k)).ravel()]
    return (half + half.T).tocsc()


@pytest.mark.parametrize(("n", "k"), list(itertools.product([1, 2, 63, 64, 65, 200], [1, 2, 3, 4])))
def test_the_laplacian_and_its_factor_match_dense_ones(rng, n, k):
    pairs = rng.integers(n, size=(3 * n, 2))  # with repeats, and perhaps in several parts
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    roots, scales = rng.normal(size=(len(pairs), k, k)), 10 ** rng.uniform(-2, 2, len(pairs))
    barrier = BarrierHessian(
        pairs[::2].copy(), rng.normal(size=(len(pairs[::2]), k - 1)), scales[::2].copy()
    )
    matrix = laplacian(n, pairs, roots @ roots.mT, scales, barrier)
    matrix.half.blocks[matrix.half.starts[:-1]] += np.eye(k)
    given = pairs, roots @ roots.mT, scales, *barrier
    dense = np.eye(n * k) + dense_laplacian(n, *map(torch.tensor, given)).numpy()
    right = rng.normal(size=(n, k))
    assert_allclose(as_scipy(matrix).toarray(), dense, atol=1e-10)
    assert_allclose(multiply(matrix, right).ravel(), dense @ right.ravel(), atol=1e-10)
    assert_allclose(
        Cholesky(matrix)(right).ravel(), np.linalg.solve(dense, right.ravel()), atol=1e-10
    )


def hessian_of(seeds, block):
    cells = clipped(power(seeds))
    scales = 1 / np.linalg.norm(np.subtract(*seeds[cells.pairs.T]), axis=1)
    return cells, BlockHessian(
        PairHessian(cells.pairs, cells.blocks, scales), block, -cells.moments[:, -1]
    )


@pytest.mark.parametrize("block", [1, 3])
def test_the_compiled_system_matches_a_sparse_solver_as_it_grows_and_shrinks(rng, block):
    own = system.ExactSystem(d=2, block=block)
    system.prepare(own)
    for count in (5, 300, 40):
        cells, hessian = hessian_of(rng.random((count, 2)), block)
        right = rng.normal(size=(count, block))
        own.set(cells=cells, volumes=-cells.moments[:, -1])
        solve(own, right)
        wanted = scipy.sparse.linalg.spsolve(as_scipy(hessian.matrix), right.ravel())
        assert_allclose(own.vector.ravel(), wanted, atol=1e-9 * np.abs(wanted).max())


@pytest.mark.parametrize(
    ("count", "d", "block", "most"),
    [(4000, 2, 1, 22), (4000, 2, 3, 19), (800, 3, 1, 18), (800, 3, 4, 16)],
)
def test_the_multigrid_is_a_sound_and_quick_preconditioner(rng, threads, count, d, block, most):
    threads(2)
    _, hessian = hessian_of(rng.random((count, d)), block)
    cycle, matrix, calls = (
        preconditioner(hessian.matrix, TorusNodes(), 1.0),
        as_scipy(hessian.matrix),
        [],
    )
    assert not isinstance(cycle, Cholesky)
    left, right = rng.normal(size=(2, count, block))
    assert np.vdot(left, cycle(right)) == pytest.approx(np.vdot(cycle(left), right), rel=1e-8)
    assert np.vdot(right, cycle(right)) > 0

    def apply(vector):
        calls.append(1)
        return (matrix @ vector.ravel()).reshape(vector.shape)

    found, wanted = np.zeros_like(right), scipy.sparse.linalg.spsolve(matrix, right.ravel())
    assert conjugate_gradients(apply, cycle, right, found, 1e-9) <= 1e-9
    assert_allclose(found.ravel(), wanted, atol=1e-7 * np.abs(wanted).max())
    assert len(calls) <= most
