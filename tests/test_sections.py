"""A section has the cells that the volume has in its plane."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torchlag as tl
from torchlag.grains.regions import cylinder, mask_measure

LOWER, UPPER = np.array([-1.0, 100, 0]), np.array([1.0, 103, 2.5])
FLAGS = [False, True, (True, False, True)]


def flat(rng, measure, shape=(40,), **options):
    lower, upper = measure.bounds.reshape(-1, 2, 3)[0].numpy()
    seeds = torch.tensor(rng.uniform(lower, upper, (*shape, 3)))
    return tl.diagram(seeds, 0.1 * rng.random(shape), measure, **options)


def curved(rng, measure, count=40, slant=0.15):
    """Its moments are only those of flat cells, which a section takes as a rough guide."""
    guide = flat(rng, measure, (count,))
    roots = torch.eye(3) + slant * torch.tensor(rng.normal(size=(count, 3, 3)))
    shared = "seeds weights volumes centroids covariances hard_volumes volume_error gap iterations"
    return tl.AnisotropicTessellation(
        **{name: getattr(guide, name) for name in [*shared.split(), "converged", "measure"]},
        matrices=roots @ roots.mT,
        temperature=torch.tensor(0.01, dtype=torch.float64),
    )


def assert_same_labels(tess, axis, position):
    section = tess.section(axis, position)
    points = section.measure.sample(1500, "random").points
    in_space = np.insert(points.numpy(), axis, position, 1)
    assert_array_equal(section.labels(points), tess.labels(in_space))
    assert_allclose(section.volumes.sum(), section.measure.total)
    return section


@pytest.mark.parametrize("periodic", FLAGS)
@pytest.mark.parametrize("make", [flat, curved])
def test_labels_are_those_of_the_volume(rng, make, periodic):
    tess = make(rng, tl.Box(LOWER, UPPER, periodic))
    for axis in range(3):
        section = assert_same_labels(tess, axis, LOWER[axis] + 0.03 * axis)
    assert type(section) is type(tess)
    image = tess.rasterize((5, 60, 40))[3]
    assert_array_equal((section := tess.section("z", 1.75)).rasterize((60, 40)), image)
    assert_allclose(section.volumes, image.flatten().bincount(minlength=40) / 400, atol=0.03)
    assert (section.volumes == 0).any()


def test_the_sections_of_solved_cells_add_up_to_their_volumes(rng):
    for periodic in False, True:
        box = tl.Box(LOWER, UPPER, periodic)
        tess = tl.fit(rng.uniform(LOWER, UPPER, (15, 3)), rng.random(15) + 0.5, box)
        assert_same_labels(tess, 1, 101.2)
        areas = tess.section("y", 100 + (torch.arange(300) + 0.5) / 100).volumes
        assert_allclose(areas.sum(0) / 100, tess.volumes, rtol=2e-3)
    assert_allclose(tess.section("y", 95.2).volumes, tess.section("y", 101.2).volumes, atol=1e-9)


def test_other_domains_are_cut_too(rng):
    tess = flat(rng, cylinder(0, 0, 1, 0, 2))
    assert_allclose(tess.section("z", [0, 0.4, 2]).volumes.sum(1), np.pi)
    assert_allclose(assert_same_labels(tess, 0, 0.6).measure.total, 2 * 1.6, rtol=1e-3)
    with pytest.raises(ValueError, match="position must be one number"):
        tess.section("x", [0.1, 0.2])
    mask = np.ones((4, 4, 4), bool)
    mask[:2, 1:3, 1:3] = False
    tess = flat(rng, mask_measure(mask, np.array([[0.0] * 3, [4.0] * 3]), 40))
    for position, area in (0, 12), (0.7, 12), (2, 16), (4, 16):
        assert_allclose(assert_same_labels(tess, 2, position).measure.total, area)
    assert_same_labels(curved(rng, tess.measure), 2, 1.3)
    assert_same_labels(flat(rng, tl.Box(LOWER, UPPER).sample(500)), 0, 0.2)


def test_positions_broadcast_with_a_batch(rng):
    boxes = tl.Box(LOWER, np.array([UPPER, UPPER + 1]))
    mask = torch.arange(12) < torch.tensor([[12], [7]])
    one, other = (curved(rng, tl.Box(LOWER, UPPER + k), 12 - 5 * k) for k in (0, 1))
    positions = torch.tensor([[0.5], [2.0]])
    for tess in (
        flat(rng, boxes, (2, 12), mask=mask),
        torch.utils.data.default_collate([one, other]),
    ):
        sections = tess.to(torch.float32).section(2, positions)
        assert (sections.volumes.shape, sections.volumes.dtype) == ((2, 2, 12), torch.float32)
        assert_allclose(sections[0, 1].volumes, tess[1].section(2, 0.5).volumes, atol=1e-5)
        assert_allclose(sections.volumes.sum(2), [[6, 12]] * 2, rtol=1e-6)
        assert not sections.volumes[:, 1, 7:].any()


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("make", [flat, curved])
def test_gradients(rng, make, periodic):
    box = tl.Box(LOWER, UPPER, periodic)
    tess = make(rng, box)

    def moments(seeds, weights, position, roots):
        moved = tl.diagram(seeds, weights, box)
        if make is curved:
            moved = replace(tess, seeds=seeds, weights=weights, matrices=roots @ roots.mT)
        section = moved.section("y", position)
        weighted = section.volumes[:, None, None] * section.covariances
        return section.volumes, section.volumes[:, None] * section.centroids, weighted

    roots = torch.linalg.cholesky(tess.matrices) if make is curved else torch.zeros(1).double()
    given = tess.seeds, tess.weights, torch.tensor(101.1).double(), roots
    inputs = [own.clone().requires_grad_() for own in given]
    assert torch.autograd.gradcheck(moments, inputs, fast_mode=True)
    assert torch.autograd.grad(moments(*inputs)[0].square().sum(), inputs[2])[0].abs() > 1e-3


def test_gradients_pass_through_a_solve_and_the_statistics(rng):
    seeds, box = rng.random((8, 3)), tl.Box([0, 0, 0], [1, 1, 1], periodic=True)

    def diameters(volumes):
        sections = tl.transport(seeds, volumes, box, tol=1e-11).section("z", [0.2, 0.6])
        return tl.statistics(sections).diameter

    assert torch.autograd.gradcheck(diameters, torch.tensor(rng.random(8) + 1).requires_grad_())


def test_a_section_knows_its_grains_in_its_own_axes():
    tess = tl.generate(4).with_grains(ids=list("abcd"), phases="α", unit="mm")
    for axis, kept in enumerate(([1, 2], [0, 2], [0, 1])):
        section = tess.section(axis, [0.3, 0.6])[1]
        assert (section.ids, section.phases, section.unit) == (tess.ids, ("α",) * 4, "mm")
        assert_allclose(section.orientations[:, :2], tess.orientations[:, kept])
        assert_allclose(section.orientations.det(), 1)


def test_what_has_no_section_is_refused(rng):
    tess = flat(rng, box := tl.Box(LOWER, UPPER))
    for given, message in {
        ("w", 0): "axis must be",
        (3, 0): "axis must be",
        ("y", 0): "position must lie from 100 to 103",
        ("x", (0, np.nan)): "position must be finite, but is not in batch item 1",
    }.items():
        with pytest.raises(ValueError, match=message):
            tess.section(*given)
    with pytest.raises(ValueError, match="in 3D, not in 2D"):
        tess.section(0, 0).section(0, 101)
    with pytest.raises(ValueError, match="section needs a cell for each row"):
        tl.transport([LOWER, LOWER, UPPER], None, box).section(0, 0)
    long = curved(rng, tl.Box([0, 0, 0], [4, 4, 0.3], periodic=True), 6, slant=0.4)
    with pytest.raises(ValueError, match="meets the plane twice"):
        long.section("z", 0.1)
