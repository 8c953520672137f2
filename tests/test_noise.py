"""Fits that are told the noise in their centroids and volumes."""

import math
import pickle

import noise as benchmark
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from peers import gradcheck, leaf, star, unit_box
from scipy.spatial import Delaunay, HalfspaceIntersection
from scipy.spatial.distance import cdist
from torch import func, nn

import torchlag as tl
from torchlag.solvers import constants

G, T = 0.03, 100
MEASURES = {
    "interval": lambda: unit_box(1),
    "square": lambda: tl.Box([1, 2], [4, 4]),
    "cube": lambda: unit_box(3),
    "star": star,
    "samples": lambda: tl.Box([1, 2], [4, 4]).sample(512),
    "samples in 4D": lambda: unit_box(4).sample(256),
}
both = pytest.mark.parametrize("name", ["square", "samples"])


def cell_size(measure, count):
    return float(measure.width) * count ** (-1 / measure.dimension)


def measured(rng, measure, count, share=0.05, of_volumes=0.1):
    """The centroids and volumes of true cells with noise, and its two standard deviations."""
    seeds, sizes = rng.random((count, measure.dimension)), rng.random(count) + 4
    for _ in range(10):  # towards round cells, whose fit has few ties
        truth = tl.transport(seeds, sizes, measure)
        seeds = truth.centroids.numpy()
    of_centroids = share * cell_size(measure, count)
    centroids = seeds + (of_centroids * rng.normal(size=seeds.T.shape)).T
    volumes = truth.volumes.numpy() * rng.lognormal(0, of_volumes, count)
    noise = {"centroid_noise": of_centroids, "volume_noise": of_volumes}
    return centroids, volumes * float(measure.total) / volumes.sum(), noise


def rates(measure, count, centroid_noise, volume_noise):
    """Each row's r and κ."""
    unit = G * cell_size(measure, count) ** 2 * np.ones(count)
    return 1 / (T - 1) + centroid_noise**2 / unit, volume_noise**2 / unit


def squared_radii(volumes, d):
    return (volumes * math.gamma(d / 2 + 1) / math.pi ** (d / 2)) ** (2 / d)


def functions(tess):
    """The slopes and intercepts of functions whose slopes are the seeds that the fit chose."""
    slopes = (T - 1) * tess.generators + tess.measure.barycentre
    return slopes.numpy(), -(T - 1) * tess.potentials.numpy()


def qhull_cells(slopes, intercepts, box, inside):
    """The volumes and centroids of the cells of some functions, each of which holds a point."""
    (lower, upper), d, volumes, centroids = box.bounds.numpy(), box.dimension, [], []
    walls = np.r_[np.c_[-np.eye(d), lower], np.c_[np.eye(d), -upper]]
    for i, point in enumerate(inside):
        others = np.delete(np.c_[slopes - slopes[i], intercepts - intercepts[i]], i, 0)
        corners = HalfspaceIntersection(np.r_[others, walls], point).intersections
        simplices = corners[Delaunay(corners).simplices]
        sizes = np.abs(np.linalg.det(np.diff(simplices, axis=1))) / math.factorial(d)
        volumes.append(sizes.sum())
        centroids.append(sizes @ simplices.mean(1) / sizes.sum())
    return np.array(volumes), np.array(centroids)


@pytest.mark.parametrize("rows", ["alike", "their own", "centroids only", "volumes only"])
@pytest.mark.parametrize(("name", "count"), [("square", 30), ("cube", 20), ("cube", 320)])
def test_exact_cells_are_stationary(rng, name, count, rows):
    box = MEASURES[name]()
    levels = {"centroids only": (0.05, 0.0), "volumes only": (0.0, 0.1)}.get(rows, (0.05, 0.1))
    if rows == "their own":
        levels = [x * rng.integers(0, 3, count) for x in levels]
    centroids, volumes, noise = measured(rng, box, count, *levels)
    tess = tl.fit(centroids, volumes, box, **noise, separation=0, tol=1e-9)
    (r, kappa), (seeds, intercepts) = rates(box, count, **noise), functions(tess)
    masses, middles = qhull_cells(seeds, intercepts, box, tess.centroids.numpy())
    assert_allclose(tess.volumes, masses, rtol=1e-7)
    forces = masses[:, None] * (middles - centroids) + (volumes * r)[:, None] * (seeds - centroids)
    tied = cdist(seeds, seeds) < 1e-3 * cell_size(box, count)  # only their sum need balance
    assert tied.sum() < 1.1 * count
    assert_allclose(tied @ forces / volumes[:, None], 0, atol=1e-6 * cell_size(box, count))
    guess = ((centroids**2).sum(1) + squared_radii(volumes, box.dimension)) / 2
    heights = (seeds * centroids).sum(1) + intercepts - guess
    losses = np.log(volumes / masses)
    constant = (losses - kappa * heights).sum() / max(kappa.sum(), 1e-300) * kappa.any()
    assert_allclose(losses, kappa * (heights + constant), atol=1e-6)
    assert (np.abs(losses).max() > 0.02) == (rows != "centroids only")


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_samples_against_cvxpy(rng, backend):
    import cvxpy

    samples, count = tl.Box([0, 0], [2, 1]).sample(128), 6
    centroids, volumes, noise = measured(rng, samples, count)
    noise = {key: x * np.array([0, 1, 2, 1, 3, 1]) for key, x in noise.items()}
    noise["centroid_noise"] = noise["centroid_noise"][::-1]
    tess = tl.fit(centroids, volumes, samples, **noise, separation=0, eps=0, backend=backend)
    (r, kappa), shares = rates(samples, count, **noise), volumes / volumes.sum()
    spread = 12 * np.cov(centroids.T, aweights=shares, ddof=0)
    area = np.linalg.det(spread + cell_size(samples, count) ** 2 * np.eye(2)) ** 0.5
    points, a, c = samples.points.numpy(), cvxpy.Variable((count, 2)), cvxpy.Variable(count)
    guess = points @ centroids.T + (squared_radii(area * shares, 2) - (centroids**2).sum(1)) / 2
    rises = [(points - centroids[i]) @ a[i] + c[i] for i in range(count)]
    total = cvxpy.sum(cvxpy.max(guess.T + cvxpy.vstack(rises), 0)) / 128
    for i, share in enumerate(shares):
        loose = (cvxpy.exp(-kappa[i] * c[i]) - 1) / kappa[i] if kappa[i] else -c[i]
        total += share * (r[i] / 2 * cvxpy.sum_squares(a[i]) + loose)
    cvxpy.Problem(cvxpy.Minimize(total)).solve("CLARABEL")
    assert_allclose(functions(tess)[0], centroids + a.value, atol=1e-3)
    assert_allclose(tess.volumes, volumes * np.exp(-kappa * c.value), rtol=1e-4)


def test_a_mesh_of_any_density_is_its_box(rng):
    box = tl.Box([0, 0], [3, 1])
    corners = [[0, 0], [3, 0], [0, 1], [3, 1], [5, 0]]
    mesh = tl.Mesh(corners, [[0, 1, 2], [1, 2, 3], [1, 3, 4]], [7, 7, 0])
    *data, noise = measured(rng, box, 12)
    found, wanted = (tl.fit(*data, measure, **noise) for measure in (mesh, box))
    assert_allclose(found.volumes, 7 * wanted.volumes, rtol=1e-3)


def cells(tess):
    return tess.centroids, tess.volumes, tess.generators, tess.potentials, tess.seeds, tess.weights


def check(function, *inputs):
    assert gradcheck(function, inputs, eps=1e-5, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "separation"), [*((name, None) for name in MEASURES), ("square", 0), ("samples", 0)]
)
def test_gradients_in_the_data_and_the_noise(rng, name, separation):
    measure = MEASURES[name]()
    *data, noise = measured(rng, measure, 4)
    rows = [x * (rng.random(4) + 0.5) for x in noise.values()]
    options = {"t": 10, "separation": separation, "tol": 1e-11}

    def solve(b, v, x, s):
        return cells(tl.fit(b, v, measure, centroid_noise=x, volume_noise=s, **options))

    check(solve, *map(leaf, (*data, *rows)))


@both
def test_gradients_with_a_mask_exact_rows_and_an_offset_that_is_partly_shifted(rng, name):
    measure, mask = MEASURES[name](), torch.tensor([True, False, True, True, True])
    centroids, volumes, _ = measured(rng, measure, 4, 0.0, 0.0)
    centroids, volumes = np.insert(centroids, 1, 9, 0) + 0.02, np.insert(volumes, 1, 1)
    layer = tl.LaguerreFit(
        measure,
        centroid_noise=[[0.008], [0.0], [0.0]],
        volume_noise=[[0] * 5, [0, 0, 0.2, 0.1, 0], [0] * 5],
        tol=1e-11,
    )
    check(lambda b, v: cells(layer(b, v, mask=mask))[:3], leaf(centroids), leaf(volumes))


def test_gradients_in_the_samples(rng):
    measure = unit_box(2).sample(16)
    *data, noise = measured(rng, unit_box(2), 4)

    def solve(samples, weights):
        measure.points, measure.weights = samples, weights
        tess = tl.fit(*data, measure, t=5, tol=1e-12, **noise)
        return *cells(tess), tess.coupling()

    check(solve, leaf(measure.points), leaf(rng.random(16) + 0.5))


@pytest.mark.parametrize("backend", ["exact", "numba", "torch"])
def test_derivatives_by_conjugate_gradients(rng, backend):
    count, measure = (350 if backend == "exact" else 160), unit_box(3)
    *data, noise = measured(rng, measure, count)
    if backend != "exact":
        measure, noise["backend"] = measure.sample(20 * count), backend

    def solve(b, v):
        return tl.fit(b, v, measure, **noise, tol=1e-10).volumes

    inputs = tuple(map(leaf, data))
    ways = tuple(torch.randn_like(x) * x.detach().mean() for x in inputs)
    with torch.no_grad():
        ahead, behind = (
            solve(*(x + step * way for x, way in zip(inputs, ways, strict=True)))
            for step in (1e-7, -1e-7)
        )
    wanted = (ahead - behind) / 2e-7
    assert (func.jvp(solve, inputs, ways)[1] - wanted).norm() < 1e-4 * wanted.norm()
    gradients = torch.autograd.grad(solve(*inputs), inputs, wanted)
    found = sum((gradient * way).sum() for gradient, way in zip(gradients, ways, strict=True))
    assert_allclose(found, wanted @ wanted, rtol=1e-4)


@both
@pytest.mark.parametrize("separation", [None, 0])
def test_no_noise_is_the_plain_fit(rng, name, separation):
    measure, centroids = MEASURES[name](), rng.random((12, 2))
    centroids[1] = centroids[0]
    wanted = tl.fit(centroids, None, measure, separation=separation)
    for zero in (0, np.zeros(12)):
        noise = {"centroid_noise": zero, "volume_noise": zero}
        found = tl.fit(centroids, None, measure, separation=separation, **noise)
        assert all(map(torch.equal, cells(found), cells(wanted)))
        assert torch.equal(found.groups, wanted.groups)


@both
def test_slight_noise_is_nearly_the_plain_fit(rng, name):
    measure = MEASURES[name]()
    *data, _ = measured(rng, measure, 12, 0.01, 0.02)
    for slight in (1e-6, 1e-30):
        found = tl.fit(*data, measure, centroid_noise=slight, volume_noise=slight)
        assert_allclose(found.centroids, tl.fit(*data, measure).centroids, atol=1e-3)
        assert_allclose(found.volumes, data[1], rtol=1e-5)


@both
@pytest.mark.parametrize("separation", [None, 0])
def test_a_batch_with_masks_equals_its_items(rng, name, separation):
    measure, options = MEASURES[name](), {"separation": separation, "tol": 1e-9}
    centroids, volumes, _ = measured(rng, measure, 12)
    mask = np.arange(12) != np.array([[12], [3], [0], [7]])
    of_centroids = np.where(mask, np.array([[0.1], [0], [0], [0.05]]), np.nan)
    of_volumes = np.array([[0.1], [0], [0.3], [0]]) * rng.random(12)
    noise = {"centroid_noise": of_centroids, "volume_noise": of_volumes}
    batch = tl.fit(centroids, volumes, measure, mask=mask, **noise, **options)
    assert_allclose(batch.volumes.sum(-1), 6)
    for item, kept in enumerate(mask):
        own = {key: x[item, kept] for key, x in noise.items()}
        single = tl.fit(centroids[kept], volumes[kept], measure, **own, **options)
        for found, wanted in zip(cells(batch[item]), cells(single), strict=True):
            assert_allclose(found[kept], wanted, atol=1e-7)
            assert not found[~kept].any()


def test_each_item_has_the_cell_size_of_its_own_box(rng):
    centroids, volumes, noise = measured(rng, unit_box(2), 12)
    scales = np.array([[1.0], [1000.0]])
    noise["centroid_noise"] = noise["centroid_noise"] * scales
    boxes = tl.Box(5 * scales * [1, 1], 6 * scales * [1, 1])
    tess = tl.fit((centroids + 5) * scales[..., None], volumes, boxes, **noise)
    assert_allclose(tess.centroids[1], 1000 * tess.centroids[0], rtol=1e-7)


@both
def test_an_offset_that_noise_cannot_explain_is_shifted_away(rng, name):
    measure = MEASURES[name]()
    centroids, volumes, noise = measured(rng, measure, 20)
    centroids += measure.barycentre.numpy() - volumes @ centroids / volumes.sum()
    found, wanted = (tl.fit(centroids + by, volumes, measure, **noise) for by in (100, 0))
    assert_allclose(found.centroids, wanted.centroids, atol=1e-5)


@both
def test_starts(rng, name):
    measure = MEASURES[name]()
    centroids, volumes, noise = measured(rng, measure, 25)
    layer = tl.LaguerreFit(measure, **noise)
    cold, near = layer(centroids, volumes), layer(centroids + 1e-3 * rng.random((25, 2)), volumes)
    warm = layer(centroids, volumes, start=near)
    assert warm.iterations <= cold.iterations / 2
    for tess in (warm, layer(centroids, volumes, start=tl.fit(centroids, volumes, measure))):
        assert_allclose(tess.centroids, cold.centroids, atol=1e-3)


@both
def test_a_grain_inside_a_large_one_keeps_a_cell(name):
    centroids, volumes = [[2, 3], [2.05, 3], [3.5, 3]], [4, 0.01, 2]
    tess = tl.fit(centroids, volumes, MEASURES[name](), centroid_noise=1, volume_noise=3)
    least = 6 * 0.01 / 6.01 * math.exp(constants.EXPONENTS[0])
    assert_allclose(tess.volumes[1], least, rtol=1e-5)


def test_many_cells_in_spatial_order_keep_their_own_noise(rng):
    centroids, volumes, noise = measured(rng, unit_box(2), 1200, 0.1, 0.3)
    is_exact = rng.random(1200) < 0.3
    noise["volume_noise"] *= ~is_exact
    tess = tl.fit(centroids, volumes, unit_box(2), **noise)
    assert tess.iterations <= 50
    assert_allclose(tess.volumes[is_exact], volumes[is_exact], rtol=2e-6)
    assert np.log(tess.volumes.numpy() / volumes)[~is_exact].std() > 0.1


def test_seeds_weights_and_files_give_the_same_cells(rng, tmp_path):
    *data, noise = measured(rng, unit_box(2), 20, 0.1, 0.3)
    tess, points = tl.fit(*data, unit_box(2), **noise), torch.tensor(rng.random((500, 2)))
    powers = torch.cdist(points, tess.seeds) ** 2 - tess.weights
    assert torch.equal(powers.argmin(1), tess.labels(points))
    tess.save(tmp_path / "fit.npz")
    assert all(map(torch.equal, cells(tl.load(tmp_path / "fit.npz")), cells(tess)))


def test_the_module_learns_and_pickles_its_noise(rng):
    *data, noise = measured(rng, unit_box(2), 8)
    noise["volume_noise"] = nn.Parameter(torch.full((8,), 0.1))
    layer = pickle.loads(pickle.dumps(tl.LaguerreFit(unit_box(2), **noise)))
    assert torch.equal(layer(*data).volumes, tl.fit(*data, unit_box(2), **noise).volumes)
    layer(*data).volumes.square().sum().backward()
    assert all(own.grad.all() for own in layer.parameters())
    assert "volume_noise of the shape (8,)" in repr(layer)
    assert list(tl.LaguerreFit(unit_box(2), volume_noise=[0.1] * 8).state_dict()) == list(
        tl.LaguerreFit(unit_box(2)).state_dict()
    )


@both
def test_vmap_and_compile(rng, name):
    measure = MEASURES[name]()
    *data, _ = measured(rng, measure, 6)
    centroids, volumes, levels = map(torch.tensor, (*data, np.array([0.0, 0.1, 0.3])))

    def loss(b, level):
        tess = tl.fit(b, volumes, measure, centroid_noise=0.05, volume_noise=level, tol=1e-9)
        return (tess.volumes * tess.centroids[..., 0] ** 2).sum()

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    mapped = func.vmap(func.grad(loss, (0, 1)), (None, 0))(centroids, levels)
    for item, level in enumerate(levels):
        inputs = leaf(centroids), leaf(level)
        found, wanted = (torch.autograd.grad(f(*inputs), inputs) for f in (compiled, loss))
        torch.testing.assert_close(found, wanted)
        torch.testing.assert_close([x[item] for x in mapped], list(wanted), atol=1e-6, rtol=1e-5)
    with pytest.raises(ValueError, match="volume_noise must not be negative"):
        compiled(leaf(centroids), leaf(-0.1))


@pytest.mark.parametrize("name", ["centroid_noise", "volume_noise"])
@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-0.1, "must be a finite number at least 0, but is -0.1"),
        (math.nan, "must be a finite number at least 0, but is nan"),
        (None, "must be a finite number"),
        ("some", 'must be "auto", a number'),
        ([0, -1, 0], "must not be negative, but is in row 1"),
        ([[0, 0, 0], [0, 0, math.inf]], "must be finite, .* in row 2 of batch item 1"),
        ([0.1, 0.1], r"must be a number or have the shape \(..., 3\), .* but has \(2,\)"),
        (np.zeros((4, 3)), ""),
    ],
)
def test_bad_values_are_refused_by_name(rng, name, value, message):
    centroids = rng.random((2, 3, 2))
    with pytest.raises(ValueError, match=f"{name} ?{message}"):
        tl.fit(centroids, None, unit_box(2), **{name: value})
    with pytest.raises(ValueError, match=f"{name} ?{message}"):
        tl.LaguerreFit(unit_box(2), **{name: value})(centroids)


@pytest.mark.parametrize(
    ("name", "level", "least"),
    [
        ("Titanium, 81", (0.1, 0.03), 0.892),
        ("Titanium, 81", (0.1, 0.1), 0.842),
        ("Titanium, 359", (0.1, 0.03), 0.709),
        ("Titanium, 359", (0.3, 0.2), 0.6),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_measured_grains(shared, name, level, least):
    truth = benchmark.measured(shared / "data" / benchmark.MAPS[name])
    found = benchmark.scores(truth, benchmark.Case(*level), range(5))
    assert found.told >= max(least, found.guess - benchmark.MOST_LOSS, found.exact)
    assert found.steps <= benchmark.MOST_STEPS
