"""The anisotropic fit: its answers, its derivatives, and what it does with poor moments."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from curved import diagram, distances, measured, spoilt
from numpy.testing import assert_allclose, assert_array_equal
from peers import leaf

import torchlag as tl
from torchlag.ops.quadratic import cells, forms, tiles
from torchlag.ops.shards import Shards
from torchlag.solvers import linear
from torchlag.solvers.problems.anisotropic import hessian


@pytest.fixture(scope="module")
def flat():
    return measured(diagram(30, (60, 70)))


def inputs(d=2, count=4):
    own = spoilt(measured(diagram(count, (12, 11) if d == 2 else (6, 7, 6), 1)), 0.02)
    return [torch.tensor(x, requires_grad=True) for x in own[2:]], tl.Samples(own.points)


@pytest.mark.parametrize(("count", "shape"), [(40, (100, 120)), (10, (28, 30, 32))])
def test_a_true_diagram_comes_back(count, shape):
    own = measured(diagram(count, shape))
    assert own.right(own.fit(t=1e4)).mean() >= 0.99


def test_the_answer_minimises_the_documented_objective():
    """cvxpy solves docs/method.md's problem in each grain's own frame, for a metric of C + 1/12."""
    own, t = spoilt(measured(diagram(4, (16, 16), 1)), 0.01), 100
    shares, scores, terms = own.volumes / own.volumes.sum(), [], 0
    for share, centroid, covariance in zip(shares, own.centroids, own.covariances, strict=True):
        frame = np.linalg.inv(np.linalg.cholesky(covariance + np.eye(2) / 12))
        xi = (own.points - centroid) @ frame.T
        c, a, Q = cp.Variable(), cp.Variable(2), cp.Variable((2, 2), symmetric=True)
        scores.append(c + xi @ a - cp.sum(cp.multiply(xi @ Q, xi), 1) / 2)
        room = 2 * Q - np.eye(2)
        strain = cp.sum_squares(a) / 2 + cp.sum_squares(Q - np.eye(2)) / 4
        strain += 0.15 * cp.square(c - cp.trace(Q)) + 3 * (cp.trace(room) - cp.log_det(room) - 2)
        terms += share * (strain / t - c + cp.trace(Q @ frame @ covariance @ frame.T) / 2)
    scores = cp.vstack(scores)
    cp.Problem(cp.Minimize(cp.sum(cp.log_sum_exp(scores, 0)) / 256 + terms)).solve(cp.CLARABEL)
    wanted = torch.tensor(scores.value.T).softmax(1)
    assert_allclose(own.fit(t=t).soft_labels(own.points), wanted, atol=1e-3)
    assert (own.fit(t=t / 2).soft_labels(own.points) - wanted).abs().max() > 0.03


@pytest.mark.parametrize("shape", [(50, 60), (14, 15, 16)])
def test_the_fields_are_those_of_the_cells(shape):
    own = measured(diagram(12, shape))
    tess = own.fit(tl.Samples(own.points, np.ones(len(own.points))))
    far = np.concatenate([own.points, 40 * own.points - 500])
    wanted = distances(far, tess.seeds, tess.matrices, tess.weights).argmin(1)
    assert_array_equal(tess.labels(far), wanted)
    shares = tess.soft_labels(own.points).numpy()
    assert_allclose(tess.volumes, shares.sum(0), rtol=1e-6)
    for row, weights in enumerate(shares.T):
        assert_allclose(tess.centroids[row], np.average(own.points, 0, weights), atol=1e-5)
        spread = np.cov(own.points.T, aweights=weights, bias=True)
        assert_allclose(tess.covariances[row], spread, atol=1e-4)
    hard = np.bincount(tess.labels(own.points), minlength=len(own.volumes))
    assert_allclose(tess.hard_volumes, hard)
    assert_allclose(tess.volume_error, np.abs(hard - own.volumes).sum() / hard.sum())
    assert abs(own.volumes @ tess.matrices.logdet().numpy()) < 1e-8
    assert tess.weights.min() == 0
    assert_array_equal(tess.soft_labels(own.points, 1e-6).argmax(1), tess.labels(own.points))


@pytest.mark.parametrize(("d", "rows"), [(2, 40), (3, 5000)])
def test_the_pruned_hessian_and_its_solve_are_the_dense_ones(monkeypatch, rng, d, rows):
    monkeypatch.setattr(hessian, "dense_rows", lambda device: rows)
    points, origins = torch.rand(700, d).double(), torch.rand(1, 23, d).double()
    roots = 0.03 * (torch.eye(d) + 0.3 * torch.randn(1, 23, d, d)).double()
    given = forms.ellipsoids(spread := roots @ roots.mT + 1e-3 * torch.eye(d))

    def integral(own):
        values = (forms.products(points - origins[0, :, None]) * own[0, :, None]).sum(2)
        return values.logsumexp(0).mean()

    held = tiles.TileTree(
        torch.cat([points.T, points.T[:1]])[None], torch.full((1, 700), 1 / 700.0).double()
    )
    which, slack = torch.zeros(1).long(), torch.full((1, 23), 25.0).double()
    homes = cells.homes_of(held, which, origins, spread, slack > 0)
    soft = cells.QuadraticCells(cells.Sites(held, which, origins, slack, homes), given)
    assert d == 3 or soft.lists.counts.double().mean() < 20
    value, moments = soft.integrals()
    assert_allclose(value[0], integral(given), rtol=1e-6)
    assert_allclose(moments, torch.func.grad(integral)(given), atol=1e-8)
    own, right = (
        torch.diag_embed(1e-3 / given.square().mean(1, True).clamp(min=1)),
        torch.randn_like(given),
    )
    level = hessian.Level(origins, slack, own.expand(1, 23, -1, -1), soft.links(1e-20 * slack))
    matrix = hessian.AnisotropicHessian(level, torch.randperm(23)[None], Shards())
    found = linear.refine(matrix, right * moments, 1e-9)[0]
    image = torch.func.jvp(torch.func.grad(integral), (given,), (found,))[1]
    assert_allclose(image + forms.times(own, found), right * moments, atol=1e-7)


def test_units_places_and_rotations_change_nothing(flat):
    turn = 1e-5 * np.array([[0.6, -0.8], [0.8, 0.6]])
    moved = flat._replace(
        points=flat.points @ turn.T + 3,
        centroids=flat.centroids @ turn.T,  # a shift is taken out
        volumes=7 * flat.volumes,
        covariances=turn @ flat.covariances @ turn.T,
    )
    one, other = flat.fit(), moved.fit()
    assert (one.labels(flat.points) == other.labels(moved.points)).double().mean() > 0.998
    assert_allclose(other.temperature, 1e-10 * one.temperature, rtol=0.02)


def test_a_batch_with_masks_and_measures_is_its_items():
    maps = [measured(diagram(count, (20, 24), count)) for count in (9, 5, 1)]
    padded = [
        np.stack([np.concatenate([np.full((9 - len(x), *x.shape[1:]), np.nan), x]) for x in own])
        for own in list(zip(*maps, strict=True))[2:]
    ]
    sides, mask = np.array([[24, 20], [25, 21], [23, 20.0]]), np.isfinite(padded[1])
    batch = tl.AnisotropicFit(tl.Box([0, 0], sides), samples=900)(*padded, mask=mask)
    assert len(set(batch.iterations.tolist())) > 1
    for k, own in enumerate(maps):
        alone, item = own.fit(tl.Box([0, 0], sides[k]), samples=900), batch[k]
        for name in ("seeds", "matrices", "weights", "volumes", "centroids", "covariances"):
            assert_allclose(
                getattr(item, name)[mask[k]], getattr(alone, name), rtol=1e-3, atol=1e-3
            )
            assert not getattr(item, name)[~mask[k]].any()
        assert_array_equal(item.rasterize(9), alone.rasterize(9) + 9 - len(own.volumes))
        assert not batch.soft_labels(own.points)[k][:, ~mask[k]].any()
    assert tl.fit_anisotropic(*(x[:0] for x in padded), tl.Box([0, 0], [1, 1])).seeds.shape == (
        0,
        9,
        2,
    )


@pytest.mark.parametrize(("d", "t"), [(2, 100), (2, 1e4), (3, 100)])
def test_gradcheck(d, t):
    given, samples = inputs(d, 6 - d)

    def fit(*moments):
        tess = tl.fit_anisotropic(*moments, samples, t=t, tol=1e-11)
        fields = tess.seeds, tess.matrices, tess.weights, tess.volumes, tess.centroids
        return *fields, tess.covariances, tess.soft_labels(samples.points[::20])

    assert torch.autograd.gradcheck(fit, given, check_forward_ad=True, fast_mode=True, atol=1e-6)


def test_gradcheck_of_a_masked_batch_with_a_flat_grain_on_a_domain():
    (centroids, volumes, covariances), _ = inputs()
    thin = torch.tensor([[1.0, 0.1], [0.1, 0.01]]) ** torch.tensor([1, 0, 0, 0])[:, None, None]
    mask = torch.tensor([[True] * 4, [True, False, True, True]])
    fitter = tl.AnisotropicFit(tl.Box([0, 0], [11, 12]), samples=150, tol=1e-11)

    def fit(centroids, volumes, covariances):
        tess = fitter(centroids, volumes, covariances * thin, mask=mask)
        return tess.seeds, tess.matrices, tess.weights, tess.centroids

    assert torch.autograd.gradcheck(fit, (centroids, volumes, covariances), fast_mode=True)


def test_vmap_compile_and_float32():
    (centroids, *rest), samples = inputs()

    def loss(points):
        return tl.fit_anisotropic(points, *rest, samples, tol=1e-9).seeds.square().sum()

    many = torch.stack([centroids, 0.98 * centroids]).detach()
    wanted = torch.stack([torch.func.grad(loss)(own) for own in many])
    assert_allclose(torch.vmap(torch.func.grad(loss))(many).detach(), wanted.detach(), atol=1e-4)
    compiled = torch.autograd.grad(torch.compile(loss, backend="aot_eager")(centroids), centroids)
    assert_allclose(compiled[0], wanted[0].detach(), atol=1e-4)
    tess = tl.fit_anisotropic(*(x.float() for x in (centroids, *rest)), samples)
    assert (tess.centroids.dtype, tess.seeds.dtype) == (torch.float32, torch.float64)


def test_second_derivatives_are_refused():
    given, samples = inputs()
    (first,) = torch.autograd.grad(
        tl.fit_anisotropic(*given, samples).seeds.square().sum(), given[0], create_graph=True
    )
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        first.sum().backward()


@pytest.mark.parametrize(("d", "shift", "batch"), [(2, 0, ()), (2, 1.5, (2,)), (3, 0, ())])
def test_gradcheck_in_the_samples(rng, d, shift, batch):
    given, grid = inputs(d, 6 - d)
    centroids, *rest = (x.detach() for x in given)
    points = leaf(grid.points.numpy() + rng.uniform(-0.3, 0.3, (*batch, *grid.points.shape)))
    weights = leaf(rng.uniform(0.5, 1.5, len(grid.points)))

    def fit(points, weights):
        tess = tl.fit_anisotropic(centroids + shift, *rest, tl.Samples(points, weights), tol=1e-11)
        fields = tess.seeds, tess.matrices, tess.weights, tess.temperature
        return *fields, tess.volumes, tess.centroids, tess.covariances

    options = {"check_forward_ad": True, "fast_mode": True, "atol": 1e-7, "rtol": 1e-5}
    assert torch.autograd.gradcheck(fit, (points, weights), **options)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_start_saves_steps_and_changes_nothing(flat, periodic):
    box = tl.Box([0, 0], flat.points.max(0) + 0.5, periodic)
    earlier, moved = flat.fit(box), spoilt(flat, 0.003)
    if periodic:
        moved = moved._replace(centroids=moved.centroids + box.upper.numpy())
    cold, warm = moved.fit(box, tol=1e-8), moved.fit(box, tol=1e-8, start=earlier)
    assert warm.iterations < cold.iterations - 2
    assert flat.fit(box, start=earlier).iterations <= 2
    for name in ("seeds", "matrices", "weights"):
        assert_allclose(getattr(warm, name), getattr(cold, name), rtol=1e-4, atol=1e-4)


def test_a_start_that_is_far_off_or_masked_does_no_harm(flat):
    mask = torch.ones(2, len(flat.volumes), dtype=torch.bool)
    mask[0, 3] = False
    others = (np.stack([x, x[::-1]]) for x in flat[2:])
    earlier = tl.fit_anisotropic(*others, tl.Samples(flat.points), mask=mask)
    both = flat._replace(centroids=np.stack([flat.centroids] * 2))
    cold, warm = flat.fit(), both.fit(start=earlier)
    assert warm.iterations[1] == cold.iterations
    assert_allclose(warm.seeds, cold.seeds.expand(2, -1, -1), atol=1e-3)
    with pytest.raises(ValueError, match="start must come from centroids of the shape"):
        flat.fit(start=earlier)
    with pytest.raises(ValueError, match="start must be an earlier anisotropic fit"):
        flat.fit(start=flat.centroids)


def poor(kind):
    """A map with a fault, and the pixels of the grains that do not have it."""
    image, rng = diagram(30, (60, 70)), np.random.default_rng(0)
    if kind == "pixels":
        image.flat[rng.choice(image.size, 40, replace=False)] = 100 + np.arange(40)
    if kind == "scattered":
        image[rng.random(image.shape) < 0.02] = 100
    own = measured(image)
    is_sound = image.ravel() < 100
    if kind in ("flat", "zero"):
        own.covariances[::10] *= np.diag([kind == "flat", 0])
        is_sound = own.rows % 10 > 0
    return (spoilt(own, 0.05) if kind == "noisy" else own), is_sound


@pytest.mark.filterwarnings("ignore:no sample is in the hard cell of row 29")  # the scattered one
@pytest.mark.parametrize("t", [1, 100, 1e4, 1e12])
@pytest.mark.parametrize("kind", ["noisy", "pixels", "scattered", "flat", "zero"])
def test_poor_moments_spare_the_other_grains(flat, kind, t):
    own, is_sound = poor(kind)
    ellipsoids = flat.right(flat.fit(t=1e-3))[is_sound].mean()
    assert own.right(tess := own.fit(t=t))[is_sound].mean() > ellipsoids - 0.02 > 0.88
    assert tess.iterations < 60


def test_wrong_volumes_do_not_shift_the_small_grains():
    """Two halves whose volumes are 5% off move the weighted mean by more than a pixel."""
    image = np.ones((20, 120), int)
    image[:, 60:], image[10, 30], image[5, 90] = 2, 3, 4
    own = measured(image)
    own.volumes[:2] *= 1.05, 0.95
    assert_allclose(own.fit().centroids[2:], own.centroids[2:], atol=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ([[4, 1], [0, 4]], "symmetric, but is not in row 3 of batch item 1"),
        ([[4, 5], [5, 4]], "negative eigenvalue, but has one in row 3 of batch item 1"),
        ([[4, 0], [0, -0.01]], "negative eigenvalue, but has one in row 3"),
        ([[4, 0], [0, np.nan]], "covariances must be finite, but has NaN or infinity in row 3"),
        ([[1e200, 0], [0, 1]], "too large for float64 in row 3"),
    ],
)
def test_a_bad_covariance_is_refused_by_row(flat, change, message):
    covariances = np.stack([flat.covariances] * 2)
    covariances[1, 3] = change
    with pytest.raises(ValueError, match=message):
        flat._replace(covariances=covariances).fit()


def test_a_lost_cell_and_a_far_centroid_are_named(flat):
    twice = [np.concatenate([own, own[[flat.volumes.argmax()]]]) for own in flat[2:]]
    twice[1][-1] /= 4  # so that rounding does not decide between the two
    with pytest.warns(UserWarning, match=f"no sample is in the hard cell of row {len(flat[2])}"):
        assert not tl.fit_anisotropic(*twice, tl.Samples(flat.points)).hard_volumes.all()
    twice[0][4] += 300
    with pytest.raises(ValueError, match=r"far outside it in row 4$"):
        tl.fit_anisotropic(*twice, tl.Samples(flat.points))


@pytest.mark.parametrize("row", range(4))
@pytest.mark.parametrize(("leaves_a_hole", "steps"), [(False, 40), (True, 100)])
def test_a_grain_far_lighter_than_a_sample_holds_nothing_up(flat, row, leaves_a_hole, steps):
    centroids, volumes, covariances = (np.concatenate([own, own[[row]]]) for own in flat[2:])
    volumes[[row] * leaves_a_hole + [-1]] *= 1e-12
    tess = tl.fit_anisotropic(centroids, volumes, covariances, tl.Samples(flat.points))
    assert tess.iterations < steps
    assert round(float(tess.hard_volumes[-1]) * len(flat.points)) <= leaves_a_hole  # samples


def test_a_matrix_near_its_floor_can_turn(shared):
    """On straight steps one grain of this map creeps along the barrier for hundreds of them."""
    own = measured(tl.read_grains(shared / "data/titanium/elongated359.npz").image + 1)
    tess = spoilt(own, 0.05, 1).fit(t=1e9)
    assert tess.iterations < 70
    assert own.right(tess).mean() > 0.93


def test_bad_arguments_and_failures_are_named(flat):
    for covariances in (None, flat.covariances[1:], flat.covariances[:, 0]):
        with pytest.raises(ValueError, match="covariances"):
            flat._replace(covariances=covariances).fit()
    for name, value in (("t", 0), ("samples", 50), ("tol", -1), ("on_failure", "hide")):
        with pytest.raises(ValueError, match=f"^{name} "):
            flat.fit(**{name: value})
    with pytest.raises(ValueError, match="2 or 3 dimensions"):
        tl.AnisotropicFit(tl.Box([0], [1]))
    with pytest.raises(tl.ConvergenceError, match=r"used all its 2 steps.*a lower t"):
        flat.fit(max_iter=2)
    with pytest.warns(tl.ConvergenceWarning):
        assert not flat.fit(max_iter=2, on_failure="warn").converged


@pytest.mark.parametrize(
    ("name", "least", "from_table"),
    [
        ("titanium/equiaxed81.npz", 0.98, 0.96),
        ("titanium/elongated359.npz", 0.965, 0.945),
    ],
)
def test_measured_maps(shared, name, least, from_table):
    own = measured(image := tl.read_grains(shared / "data" / name).image)
    assert own.right(own.fit(t=1e4)).mean() >= least
    assert own.right(own.fit(tl.Box([0, 0], image.shape[::-1]))).mean() >= from_table
