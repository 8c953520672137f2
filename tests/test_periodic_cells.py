"""What flat and curved tessellations of a periodic box answer."""

import dataclasses
import functools

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from peers import gradcheck
from scipy.spatial import ConvexHull
from tilings import AXES, box_of, laps, periods, pixels, powers, random_cells, scattered, tiled
from torch.nn.functional import cross_entropy

import torchlag as tl
from torchlag.ops.cells.domain import ExactIntegrator
from torchlag.tessellation.wrapping import reaching_images


def facets(neighbours, keys):
    """The areas, by rows and shift. Each facet is listed from both its sides."""
    found = {}
    for (i, j, *shift), area in zip(keys.tolist(), neighbours.areas.tolist(), strict=True):
        found[i, j, *shift] = found[j, i, *(-k for k in shift)] = area
    return found


def by_shift(neighbours):
    return facets(neighbours, torch.cat([neighbours.pairs, neighbours.shifts], 1))


@pytest.mark.parametrize("count", [1, 2, 3, 300])
@pytest.mark.parametrize("axes", AXES)
def test_a_diagram_is_the_middle_of_its_tiling(rng, axes, count):
    box = box_of(axes, lower=-0.4)
    seeds, weights = random_cells(rng, box, count)
    weights, own = 50 * weights, rng.integers(-3, 4, seeds.shape) * box.periodic
    whole, ways = tiled(seeds, weights, box), own * periods(box)
    tess = tl.diagram(seeds + ways, weights, box)
    again = tl.diagram(seeds, weights, box, start=tess)
    for name in ("volumes", "covariances", "surface_areas"):
        for found in (tess, again):
            assert_allclose(getattr(found, name), getattr(whole, name)[:count], atol=1e-9)
    assert_allclose(tess.centroids.numpy() - ways, whole.centroids[:count], atol=1e-9)
    assert_allclose(
        tess.potentials.diff(), ((tess.seeds.square().sum(1) - tess.weights) / 2).diff(), atol=1e-9
    )

    i, j = whole.neighbours.pairs.numpy().T
    keys = np.c_[i, j % count, laps(box)[j // count] + own[i % count] - own[j % count]]
    wanted = facets(tl.Neighbours(None, whole.neighbours.areas[i < count]), keys[i < count])
    assert by_shift(tess.neighbours) == pytest.approx(wanted, abs=1e-9)
    assert len(tess.neighbours) == len(wanted) / 2
    for cell, other, way in zip(tess.cells(), whole.cells(), ways, strict=False):
        assert len(cell.parts) == len(other.parts)
        for part, wanted in zip(cell.parts, other.parts, strict=True):
            assert_allclose(np.sort(part.vertices - way, 0), np.sort(wanted.vertices, 0), atol=1e-9)
            assert sorted(part.across) == sorted(
                np.where(wanted.across < 0, -1, wanted.across % count)
            )


@pytest.mark.parametrize("axes", ["xy", "xyz"])
def test_a_lattice_on_the_seams_has_its_cubes(axes):
    d = len(axes)
    tess = tl.diagram(np.argwhere(np.ones([3] * d)), None, box_of(axes, np.full(3, 3.0)))
    assert_allclose(tess.volumes, 1)
    assert_allclose(tess.surface_areas, 2 * d)
    assert_allclose(tess.neighbours.areas, np.ones(d * 3**d))


@pytest.mark.parametrize(("axes", "count"), [("x", 2), ("xy", 1), ("y.", 4), ("xyz", 3)])
def test_gradcheck_of_the_measures(rng, axes, count):
    box = box_of(axes)
    seeds, weights = random_cells(rng, box, count)

    def outputs(*given):
        tess = tl.diagram(*given, box)
        return (
            tess.volumes,
            tess.centroids,
            tess.covariances,
            tess.surface_areas,
            tess.neighbours.areas,
        )

    given = [torch.tensor(x, requires_grad=True) for x in (scattered(rng, seeds, box), weights)]
    assert gradcheck(outputs, given, can_vmap=False)


def test_plain_cells_have_no_shifts():
    shifts = tl.diagram([[0.2, 0.3], [0.7, 0.8]], None, box_of("..")).neighbours.shifts
    assert (shifts.tolist(), shifts.dtype) == ([[0, 0]], torch.int64)


def test_only_a_rim_of_images_is_labelled_with(rng):
    seeds = rng.random((20_000, 2)) - 0.5
    box = ExactIntegrator.of_box(np.array([[-0.5] * 2, [0.5] * 2]), True)
    assert 20_000 < len(reaching_images(box, np.c_[seeds, (seeds**2).sum(1) / 2])[0]) < 23_000


@functools.cache
def curved(axes, count):
    """A random periodic anisotropic diagram, its voxels' labels, and the fit to its moments."""
    rng, box, d = np.random.default_rng(count), box_of(axes), len(axes)
    seeds, weights = random_cells(rng, box, count)
    roots = np.linalg.qr(rng.normal(size=(count, d, d)))[0] * rng.lognormal(0, 0.2, (count, 1, d))
    shape = (104, 80) if d == 2 else (14, 26, 20)
    spokes = (points := pixels(box, shape))[:, None] - seeds
    images = spokes + (laps(box) * periods(box))[:, None, None]
    scores = (np.einsum("kmna,nab->kmnb", images, roots) ** 2).sum(-1) - weights
    labels = scores.min(0).argmin(1)
    places = images[
        scores.argmin(0)[np.arange(len(labels)), labels], np.arange(len(labels)), labels
    ]
    grains = [places[labels == row] for row in range(count)]
    centroids = scattered(rng, seeds + [own.mean(0) for own in grains], box)
    moments = centroids, np.bincount(labels), np.array([np.cov(x.T, bias=True) for x in grains])
    samples = tl.Samples.from_image(np.ones(shape), box)
    tess = tl.fit_anisotropic(*moments, samples, t=1e4)
    return dataclasses.replace(tess, measure=box), points, labels, moments


def either(rng, axes, count, is_curved):
    if is_curved:
        tess = curved(axes, count)[0]
        return tess, tess.matrices
    seeds, weights = random_cells(rng, box := box_of(axes), count)
    return tl.diagram(scattered(rng, seeds, box), 100 * weights, box), None


CURVED = [("xy", 2), ("xy", 30), ("y.", 9), ("xyz", 9)]
FLAT = [("x", 5), ("xy", 1), ("xy", 2), ("y.", 40), ("xyz", 3), ("xz.", 60)]
both_kinds = pytest.mark.parametrize(
    ("axes", "count", "is_curved"), [*((*x, False) for x in FLAT), *((*x, True) for x in CURVED)]
)


@both_kinds
def test_labels_logits_and_rasters_are_those_of_the_nearest_images(rng, axes, count, is_curved):
    (tess, matrices), box, shape = (
        either(rng, axes, count, is_curved),
        box_of(axes),
        (13, 9, 11)[: len(axes)],
    )
    points = np.r_[
        scattered(rng, rng.random((500, len(axes))) * box.upper.numpy(), box), pixels(box, shape)
    ]
    wanted = powers(points, tess.seeds, tess.weights, box, matrices)
    assert_array_equal(tess.labels(points), wanted.argmin(1))
    assert_array_equal(tess.rasterize(shape).ravel(), wanted[500:].argmin(1))
    assert_allclose(tess.logits(points, 0.5), -2 * wanted, atol=1e-9)
    with pytest.raises(ValueError, match=r"points must be finite.* row 1"):
        tess.labels([[0.0] * len(axes), [np.inf] * len(axes)])


@pytest.mark.parametrize("temperature", [1e-4, 0.3])
@both_kinds
def test_soft_images_and_their_derivatives_are_the_dense_ones(
    rng, axes, count, is_curved, temperature
):
    tess, box, shape = (
        either(rng, axes, count, is_curved)[0],
        box_of(axes),
        (18, 9, 11)[: len(axes)],
    )
    labels = torch.tensor(
        np.where(rng.random(shape) < 0.9, tess.rasterize(shape), rng.integers(-1, count, shape))
    )
    values, points = torch.tensor(rng.normal(size=(count, 2))), torch.tensor(pixels(box, shape))

    def moved(seeds, weights):
        return (
            dataclasses.replace(tess, seeds=seeds, weights=weights)
            if is_curved
            else tl.diagram(seeds, weights, box)
        )

    def ours(seeds, weights, values):
        own = moved(seeds, weights)
        return own.render(values, shape, temperature).flatten(1), own.pixel_loss(
            labels, temperature
        )

    def dense(seeds, weights, values):
        logits = moved(seeds, weights).logits(points, temperature)
        return (logits.softmax(1) @ values).T, cross_entropy(
            logits, labels.ravel().long(), ignore_index=-1
        )

    given = tess.seeds, tess.weights, values
    changes, loads = (tuple(map(torch.randn_like, x)) for x in (given, dense(*given)))
    found = [
        (*torch.func.jvp(f, given, changes), torch.func.vjp(f, *given)[1](loads))
        for f in (ours, dense)
    ]
    torch.testing.assert_close(*found, atol=1e-9 / temperature, rtol=1e-7)


@pytest.mark.parametrize(("axes", "count"), CURVED)
def test_curved_cells_come_back_from_their_moments(axes, count):
    tess, points, labels, (centroids, _, covariances) = curved(axes, count)
    assert np.mean(tess.labels(points).numpy() == labels) > 0.98
    assert_allclose(tess.centroids, centroids, atol=3e-3)
    assert_allclose(tess.covariances, covariances, atol=2e-3)


def test_a_curved_fit_moves_with_its_input_and_has_its_gradient(rng):
    box, given = box_of("xy"), [torch.tensor(x).double() for x in curved("xy", 2)[3]]
    boxes = tl.Box([0, 0], box.upper * torch.tensor([[1.0], [1.1]]), True)

    def outputs(x, v, c, measure=box):
        tess = tl.fit_anisotropic(x, v, (c + c.mT) / 2, measure, samples=520, t=10, tol=1e-10)
        return tess.seeds, tess.matrices, tess.weights

    wanted, way = outputs(*given), box.upper * torch.tensor([7 / 20, -40 / 26], dtype=torch.float64)
    seeds, *rest = outputs(given[0] + way, *given[1:], boxes)
    torch.testing.assert_close((seeds[0] - way, *(x[0] for x in rest)), wanted, atol=1e-7, rtol=0)
    torch.testing.assert_close(
        rest[0][1], outputs(given[0] + way, *given[1:], tl.Box([0, 0], boxes.upper[1], True))[1]
    )
    given = [x.requires_grad_() for x in given]
    assert torch.autograd.gradcheck(
        outputs, given, atol=1e-4, fast_mode=True, check_forward_ad=True
    )


def test_a_curved_fit_of_many_cells_is_as_quick_as_between_walls(rng):
    steps = []
    for box in (box_of(".."), box_of("xy")):
        cells = tl.diagram(random_cells(rng, box, 300)[0], None, box)
        tess = tl.fit_anisotropic(
            cells.centroids, cells.volumes, cells.covariances, box, samples=30_000
        )
        assert (tess.rasterize(99) == cells.rasterize(99)).double().mean() > 0.93
        steps.append(tess.iterations)
    assert steps[1] <= steps[0] + 2


@pytest.mark.parametrize(("axes", "count"), [("xy", 1), ("xy", 3), ("y.", 8), ("xyz", 2)])
def test_curved_cells_that_are_flat_have_the_exact_neighbours(rng, axes, count):
    flat, d = either(rng, axes, count, False)[0], len(axes)
    same = {
        name: getattr(flat, name)
        for name in ("seeds", "weights", "volumes", "centroids", "covariances", "measure")
    }
    tess = dataclasses.replace(
        curved("xy", 2)[0], **same, matrices=torch.eye(d).double().expand(count, d, d)
    )
    found, wanted = by_shift(tess.neighbours), by_shift(flat.neighbours)
    assert len(found) == 2 * len(tess.neighbours)
    assert max(abs(found.get(key, 0) - wanted.get(key, 0)) for key in found | wanted) < 0.02


@pytest.mark.parametrize("is_curved", [False, True])
def test_a_saved_one_is_periodic_again_and_older_releases_know_to_refuse_it(
    tmp_path, rng, is_curved
):
    tess = curved("y.", 9)[0] if is_curved else tl.fit(3 * rng.random((9, 2)), None, box_of("y."))
    for measure in (tess.measure, tess.measure.sample(50))[: 1 + is_curved]:
        dataclasses.replace(tess, measure=measure).save(tmp_path / "a.npz")
        loaded, arrays = tl.load(tmp_path / "a.npz"), dict(np.load(tmp_path / "a.npz"))
        assert str(arrays["measure"]) in ("periodic box", "periodic samples")
        assert_array_equal(loaded.rasterize(30), tess.rasterize(30))
        assert_array_equal(loaded.neighbours.shifts, tess.neighbours.shifts)
    np.savez(tmp_path / "a.npz", **arrays | {"measure_periodic": np.array([True] * 3)})
    with pytest.raises(ValueError, match="measure_periodic must be"):
        tl.load(tmp_path / "a.npz")


def test_files_have_whole_cells_and_seeds_that_only_periods_move(tmp_path, rng):
    import meshio

    box = box_of("xyz")
    tess = tl.transport(scattered(rng, rng.random((7, 3)), box), None, box)
    tess.save(tmp_path / "a.vtu")
    mesh = meshio.read(tmp_path / "a.vtu")
    sizes = [
        ConvexHull(mesh.points[np.concatenate(x)]).volume for own in mesh.cells for x in own.data
    ]
    assert_allclose(sizes, np.full(7, float(box.total) / 7), rtol=1e-5)
    tess.save(tmp_path / "a.csv", seeds_in_box=True)
    table = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)
    assert_allclose(table[:, 1:4], tess.seeds % box.upper, atol=1e-12)
    assert_array_equal(table[:, 4], tess.weights)
    with pytest.raises(ValueError, match="beyond a wall in row 1"):
        tl.diagram([[0.5, 9], [1.5, 0]], None, box_of("y.")).save(
            tmp_path / "a.csv", seeds_in_box=True
        )


def test_a_picture_shows_the_box_with_each_cell_in_its_parts(rng):
    tess, box = either(rng, "xy", 9, False)[0], box_of("xy")
    ax = tess.plot(Figure().add_subplot(), measured=scattered(rng, tess.centroids.numpy(), box))
    polygons = [path.vertices for path in ax.collections[0].get_paths()]
    rows = tess.labels([own.mean(0) for own in polygons])
    assert len(polygons) > 9
    assert_allclose(np.bincount(rows, [ConvexHull(x).volume for x in polygons], 9), tess.volumes)
    for line in ax.lines:
        assert_allclose(line.get_xydata(), tess.centroids % box.upper, atol=1e-12)
