"""Seeds that nearly coincide or lie far away, and identities that their cells must satisfy."""

import itertools
from fractions import Fraction

import numpy as np
import torch
from numpy.testing import assert_allclose

import torchlag as tl

KINDS = "box", "periodic", "film", "convex", "bent", "mesh"
GAPS = 0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4  # 0 stands for a rounding or two


def domain_of(kind, d, corner):
    """One within the unit cube at a corner, and the area of its walls."""
    lower, upper = np.full(d, corner), np.full(d, corner + 1.0)
    if kind in ("box", "periodic", "film"):
        flags = [kind == "periodic" or (kind == "film" and a == 0) for a in range(d)]
        return tl.Box(lower, upper, periodic=flags), 2.0 * flags.count(False)
    if kind == "convex":
        walls = 2.0, 2 + np.sqrt(2), 1.5 + np.sqrt(3) / 2
        return tl.Polytope(corner + np.vstack([np.zeros(d), np.eye(d)])), walls[d - 1]
    if kind == "bent" and d == 2:
        outline = np.array([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]])
        return tl.Polygon(corner + outline / 2), 4.0
    cubes = list(itertools.product(range(2), repeat=d))[: -1 if kind == "bent" else None]
    steps = [np.eye(d, dtype=int)[list(axes)] for axes in itertools.permutations(range(d))]
    paths = [np.vstack([cube, cube + own.cumsum(0)]) for cube in cubes for own in steps]
    simplices = np.array(paths) @ 3 ** np.arange(d)[::-1]
    vertices = corner + np.array(list(itertools.product(range(3), repeat=d))) / 2
    return tl.Mesh(vertices, simplices), 2.0 * d


def clusters(rng, d, corner, gaps=GAPS):
    """Clusters of up to five seeds, and each seed's cluster. Some are on a line or a lattice."""
    centres = corner + rng.random((rng.integers(2, 6), d))
    if rng.random() < 0.2:
        centres = corner + np.array(list(itertools.product([0.25, 0.75], repeat=d)))[:4]
    seeds, owners = [], []
    for owner, centre in enumerate(centres):
        gap, line, is_straight = rng.choice(gaps), rng.normal(size=d), rng.random() < 0.3
        own = [centre]
        for _ in range(rng.integers(5)):
            gap = rng.choice(gaps) if rng.random() < 0.3 else gap
            way = line * rng.normal() if is_straight else rng.normal(size=d)
            step = gap * way if gap else rng.integers(-2, 3, d) * np.spacing(centre)
            own.append(own[rng.integers(len(own))] + step)
        seeds, owners = seeds + own, owners + [owner] * len(own)
    order = rng.permutation(len(seeds))
    return np.array(seeds)[order], np.array(owners)[order]


def weights_for(rng, seeds, owners):
    """None, or one for each cluster, or with differences that move the borders inside it."""
    choice = rng.integers(3)
    weights = 0.05 * rng.random(owners.max() + 1)[owners] * (choice > 0)
    if choice == 2:
        distances = np.abs(seeds[:, None] - seeds).max(-1)
        weights += 0.3 * rng.normal(size=len(seeds)) * np.where(distances > 0, distances, 1).min(1)
    return weights


def moved_away(rng, seeds, weights, corner, distance):
    """Far seeds, with weights that give them about the same cells."""
    way = distance * rng.normal(size=seeds.shape[1])
    far = seeds + way
    return far, weights + 2 * (far - way - corner) @ way


def _rational(array):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(array, np.float64))


def exact_rows(tess):
    """Rows (y, φ) in rational numbers for functions of x, each with its row, and nearby images."""
    generators = _rational(tess.generators.detach())
    if tess._weights is None:
        potentials = _rational(tess._potentials.detach()) + generators @ _rational(tess._origin)
        return generators, potentials, np.arange(len(generators))
    if tess._seed_tails is not None:
        generators += _rational(tess._seed_tails)
    lower, upper = _rational(tess.measure.bounds)
    flags = np.array(getattr(tess.measure, "periodic", [False] * len(lower)))
    homes = generators - (generators - lower) // (upper - lower) * (upper - lower) * flags
    laps = np.array(list(itertools.product(*(range(-flag, flag + 1) for flag in flags.tolist()))))
    seeds = (homes[:, None] + laps.astype(object) * (upper - lower)).reshape(-1, len(lower))
    rows = np.repeat(np.arange(len(homes)), len(laps))
    return seeds, ((seeds**2).sum(1) - _rational(tess.weights.detach())[rows]) / 2, rows


def exact_labels(tess, points):
    slopes, potentials, rows = exact_rows(tess)
    return rows[(_rational(points) @ slopes.T - potentials).argmax(1)]


def exact_lengths(tess):
    """The lengths (N, N) of the facets in a 2D box, each cut from its line in rational numbers."""
    slopes, potentials, rows = exact_rows(tess)
    lower, upper = _rational(tess.measure.bounds)
    table, lengths = np.column_stack([slopes, potentials]), np.zeros((len(rows), len(rows)))
    walls = [[-1, 0, -lower[0]], [0, -1, -lower[1]], [1, 0, upper[0]], [0, 1, upper[1]]]
    kept = [i for i in rows if not (table[:i] == table[i]).all(1).any()]
    for i, j in itertools.combinations(kept, 2):
        a, b, c = table[j] - table[i]
        if a or b:
            planes = np.vstack([table - table[i], walls])
            rates = planes[:, :2] @ [-b, a]
            room = planes[:, 2] - planes[:, :2] @ [a, b] * c / (a * a + b * b)
            if (room[rates == 0] >= 0).all():
                span = min(room[rates > 0] / rates[rates > 0]) - max(
                    room[rates < 0] / rates[rates < 0]
                )
                lengths[i, j] = lengths[j, i] = max(float(span), 0) * np.hypot(float(a), float(b))
    return lengths


def facet_table(tess):
    facets, table = tess.neighbours, np.zeros((len(tess.volumes),) * 2)
    np.add.at(table, tuple(facets.pairs.T.numpy()), facets.areas.numpy())
    return table + table.T


def measured_cells(tess):
    """The volumes (N,) of ``cells()``, and the areas (N, N) of their faces against each other."""
    count, d = tess.generators.shape
    volumes, table = np.zeros(count), np.zeros((count, count + 1))
    for row, cell in enumerate(tess.cells()):
        for part in cell.parts:
            for face, other in zip(part.faces, part.across, strict=True):
                corners = part.vertices[face] - part.vertices[0]
                if d == 1:
                    size, cone = 1.0, abs(corners[0, 0])
                elif d == 2:
                    size, cone = np.linalg.norm(corners[1] - corners[0]), np.linalg.det(corners) / 2
                else:
                    normal = np.cross(corners, np.roll(corners, -1, 0)).sum(0) / 2
                    size, cone = np.linalg.norm(normal), normal @ corners[0] / 3
                volumes[row] += cone
                table[row, other] += size
    return volumes, table[:, :-1]


def voxel_centres(tess, side):
    lower, upper = tess.measure.bounds.numpy()
    indices = np.indices([side] * len(lower)).reshape(len(lower), -1).T[:, ::-1]
    return lower + (upper - lower) * (indices + 0.5) / side


def check_identities(rng, tess, walls, slack=0.0):
    """``slack`` is how far float64 lets a solve's own volumes be from those of its cells."""
    (count, d), total = tess.generators.shape, float(tess.measure.total)
    rounding = 1e-9 + 20 * np.spacing(float(tess.measure.bounds.abs().max()))
    volumes, table, surfaces = tess.volumes.numpy(), facet_table(tess), tess.surface_areas.numpy()
    assert_allclose(volumes.sum(), total, 1e-9, err_msg="total")
    assert_allclose(surfaces.sum() - table.sum(), walls, atol=1e-8, err_msg="walls")
    assert (surfaces >= table.sum(1) - 1e-8).all(), "surfaces"
    if not any(getattr(tess.measure, "periodic", ())):
        mean = volumes @ (tess.centroids - tess.measure.barycentre).numpy()
        assert_allclose(mean, 0, atol=rounding, err_msg="centroids")
        if d == 2 and isinstance(tess.measure, tl.Box):
            lengths = exact_lengths(tess)
            if lengths[volumes == 0].sum() < 1e-9:  # no cell as thin as a rounding has been dropped
                assert_allclose(table, lengths, atol=1e-9, err_msg="lengths")
    sizes, faces = measured_cells(tess)
    assert_allclose(sizes, volumes, atol=rounding + slack, err_msg="cells")
    is_fat = sizes > 1e-9 + rounding  # ``cells`` welds the vertices of a sliver
    if is_fat[volumes > 0].all():
        assert_allclose(faces, table, atol=10 * rounding, err_msg="faces")

    side = (2003, 211, 41)[d - 1]
    image, centres = tess.rasterize(side).flatten().numpy(), voxel_centres(tess, side)
    voxel = float(tess.measure.bounds.diff(dim=0).prod()) / side**d
    counted = np.bincount(image + 1, minlength=count + 1)[1:] * voxel
    assert_allclose(counted, volumes, atol=2 / side + slack, err_msg="raster")
    some = rng.choice(np.flatnonzero(image >= 0), 6)
    points = centres[some] + 0.01 * rng.random((len(some), d)) / side
    assert (tess.labels(points).numpy() == exact_labels(tess, points)).all(), "labels"
    differs = tess.labels(torch.from_numpy(centres)).numpy() != image
    assert (differs & (image >= 0)).mean() <= 2 / side, "labels against the raster"
