"""Cells and measured grains have the same statistics, and results say briefly what they are."""

import numpy as np
import pytest
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import torchlag as tl

BRICKS = [[x, y] for y in (0.5, 1.5, 2.5) for x in (1.5, 4.5, 7.5)]
AT_WALL = [True] * 4 + [False] + [True] * 4


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_bricks_have_their_closed_forms_however_they_are_given(read):
    tess = tl.diagram(BRICKS, None, tl.Box([0, 0], [9, 3]))
    tess.save("a.npy", resolution=36)
    axes = 4 / 12**0.5 * np.array([3, 1])
    rows = "".join(f"{x},{y},3,{axes[0]},{axes[1]},0\n" for x, y in BRICKS)
    table = read(rows, "x,y,area,major:full,minor,angle:deg")
    for given in tess, tl.read_grains("a.npy", spacing=0.25), table:
        found = tl.statistics(given)
        assert_allclose(found.diameter, (12 / np.pi) ** 0.5)
        assert_allclose(found.aspect_ratio, 3)
        assert_allclose(found.axes, [axes] * 9)
        assert_allclose(found.directions.abs(), [np.eye(2)] * 9, atol=1e-9)
        assert found.touches_wall.tolist() == AT_WALL
        if given is not table:
            assert found.neighbours.tolist() == [2, 3, 2, 3, 4, 3, 2, 3, 2]
    bare = tl.statistics(read(rows, "x,y,area"))
    assert bare.neighbours is bare.aspect_ratio is bare.axes is None


@pytest.mark.parametrize(("periodic", "aspect"), [(False, None), ("x", None), ("y", 2)])
def test_cells_have_those_of_their_image(periodic, aspect):
    tess = tl.generate(25, dimension=2, periodic=periodic, aspect=aspect)
    tess.save("a.npy", resolution=400)
    found = tl.statistics(tess)
    wanted = tl.statistics(tl.read_grains("a.npy", spacing=1 / 400, periodic=periodic))
    for name in "diameter", "aspect_ratio", "axes":
        assert_allclose(getattr(found, name), getattr(wanted, name), rtol=0.02)
    assert_array_equal(found.touches_wall, wanted.touches_wall)
    assert (found.neighbours != wanted.neighbours).sum() <= 2  # a border under a pixel long


def test_lines_between_grains_part_no_neighbours():
    image = np.kron(1 + np.arange(9).reshape(3, 3), np.ones((20, 20), int))
    image[[20, 40]] = 0
    np.save("a.npy", image)
    found = tl.statistics(tl.read_grains("a.npy"))
    assert found.touches_wall.tolist() == AT_WALL
    assert found.neighbours[4] >= 4


def test_empty_and_masked_rows_have_zeros_and_finite_gradients(rng):
    seeds = torch.tensor(rng.random((2, 6, 3)), requires_grad=True)
    weights = torch.tensor([0, 0, 0, 0, 0, -9.0], dtype=torch.float64)
    mask, box = torch.arange(6) != torch.tensor([[0], [9]]), tl.Box([0] * 3, [1] * 3, True)

    def smooth(seeds):
        found = tl.statistics(tl.diagram(seeds, weights, box, mask=mask))
        return found.diameter, found.aspect_ratio, found.axes

    assert torch.autograd.gradcheck(smooth, seeds)
    found = tl.statistics(tl.diagram(seeds.float(), weights, box, mask=mask))
    assert found.axes.dtype == torch.float32
    assert found.neighbours.tolist() == [[0, 3, 3, 3, 3, 0], [4, 4, 4, 4, 4, 0]]
    assert not any(own[:, 5].any() or own[0, 0].any() for own in vars(found).values())
    assert not found.touches_wall.any()


def test_samples_have_them_in_any_dimension(rng):
    flat = tl.transport(BRICKS, None, tl.Box([0, 0], [9, 3]).sample(2700, "grid"))
    assert_allclose(tl.statistics(flat).aspect_ratio, 3, rtol=0.05)
    assert tl.statistics(flat).touches_wall.tolist() == AT_WALL
    found = tl.statistics(tl.transport(rng.random((3, 5)), None, tl.Samples(rng.random((200, 5)))))
    assert (found.axes.shape, found.neighbours) == ((3, 5), None)
    with pytest.raises(ValueError, match="takes a tessellation or Grains"):
        tl.statistics(flat.centroids)


def test_with_grains_takes_arrays_and_keeps_the_rest():
    made = tl.generate(3, dimension=2)
    tess = made.with_grains(ids=torch.tensor([5, 7, 9]), phases=np.array([2, 1, 2]), unit="micron")
    tess = tess.with_grains(lattices="cF").with_grains(lattices={2: "hcp"})
    tess.save("a.npz")
    loaded = tl.load("a.npz")
    assert (loaded.ids, loaded.phases, loaded.unit) == (("5", "7", "9"), ("2", "1", "2"), "µm")
    assert loaded.lattices == ("hP", "cF", "hP")
    assert_array_equal(loaded.orientations, made.orientations)
    assert made.with_grains(tess, unit="mm").phases == tess.phases
    for given, message in [
        ({"ids": [1, 1, 2]}, "ids must all differ"),
        ({"phases": ["a", "b"]}, "phases must have one for each of the 3 cells"),
        ({"lattices": "round"}, "lattices has 'round'"),
        ({"lattices": {"tin": "tI"}}, "lattices names 'tin'"),
        ({"orientations": np.ones((3, 3))}, r"must have the shape \(3, 3, 3\)"),
        ({"orientations": np.ones((3, 3, 3))}, "must be rotation matrices"),
        ({"unit": "furlong"}, "unit must be"),
        ({"grains": np.ones(3)}, "Give arrays by name"),
    ]:
        with pytest.raises(ValueError, match=message):
            tess.with_grains(**given)


def test_a_plot_is_coloured_by_any_values():
    tess = tl.diagram(BRICKS, None, tl.Box([0, 0], [9, 3]))
    values = torch.linspace(-3, 5, 9, requires_grad=True)
    ax = tess.plot(Figure().add_subplot(), colour=values)
    assert_allclose(ax.collections[0].get_facecolors(), colormaps["viridis"](np.arange(9) / 8))
    assert ax.child_axes[0].get_ylim() == (-3, 5)
    assert tess.plot(Figure().add_subplot(), colour=[7] * 9).child_axes[0].get_ylim()[0] == 7
    for bad, message in ([1, 2], "each of the 9 cells"), ([0, np.nan] + [1] * 7, "NaN.* row 1"):
        with pytest.raises(ValueError, match=message):
            tess.plot(Figure().add_subplot(), colour=bad)


def test_results_have_a_short_repr(rng, read):
    box, points = tl.Box([0, 0], [1, 1]), rng.random((3, 50, 2))
    tess = tl.diagram(points, None, box)
    assert repr(tess) == (
        f"Tessellation(cells=50, dimension=2, batch=(3,), converged=tensor(True), measure={box})"
    )
    solved = tl.ConvexOrderProjection(box, history=True).solve(points)
    curved = tl.generate(9, dimension=2, periodic=True, aspect=2)
    grains = read("x,y,area\n" + "".join(f"{x},{y},1\n" for x, y in points[0]))
    parts = solved.history, tess.neighbours, tl.statistics(tess), tess[0].cells()[0]
    assert max(len(repr(own)) for own in (solved, curved, grains, *parts)) < 170
