"""Pictures show the cells that are there."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d import proj3d
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import torchlag as tl
from torchlag.tessellation.palettes import colours


def made(d):
    points = np.random.default_rng(0).random((8, d)) * [3, 2, 1][:d]
    return tl.transport(points, None, tl.Box([0] * d, [3, 2, 1][:d]))


def colours_at(ax, places):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    if ax.name == "3d":
        places = np.column_stack(proj3d.proj_transform(*places.T, ax.get_proj())[:2])
    x, y = ax.transData.transform(places).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][y, x, :3] / 255


@pytest.mark.parametrize(
    ("d", "plane"), [(1, {}), (2, {}), (3, {"z": 0.4}), (3, {"x": 3}), (3, {"y": 0})]
)
def test_each_place_has_its_cells_colour(d, plane):
    tess, ax = made(d), Figure().add_subplot()
    assert tess.plot(ax=ax, **plane) is ax
    points = places = tess.measure.sample(200, "random").points.numpy()
    for name, at in plane.items():
        points[:, "xyz".index(name)] = at
        places = np.delete(points, "xyz".index(name), 1)
    shown = colours_at(ax, np.pad(places, ((0, 0), (0, int(d == 1))), constant_values=0.5))
    assert (np.abs(shown - colours(tess.labels(points).numpy())).max(1) < 0.01).mean() > 0.85


@pytest.mark.parametrize(("elevation", "z"), [(30, 1), (-30, 0)])
def test_a_solid_shows_the_side_that_faces_the_viewer(elevation, z):
    tess, ax = made(3), Figure().add_subplot(projection="3d", elev=elevation)
    points = tess.measure.sample(200, "random").points.numpy()
    points[:, 2] = z
    shown, wanted = colours_at(tess.plot(ax), points), colours(tess.labels(points).numpy())
    assert (np.ptp(shown / wanted, axis=1) < 0.02).mean() > 0.9  # the same, but for the shading


@pytest.mark.parametrize("leftover", [1e6, np.finfo(float).max])
def test_a_solid_does_not_depend_on_what_memory_held(leftover, monkeypatch):
    tess, ax, empty = made(3), Figure().add_subplot(projection="3d"), np.empty

    def dirty(*args, **options):
        array = empty(*args, **options)
        if array.dtype == float:
            array.fill(leftover)
        return array

    monkeypatch.setattr(np, "empty", dirty)
    FigureCanvasAgg(tess.plot(ax).figure).draw()
    assert np.abs(ax.xy_dataLim.extents).max() < 3.001


def test_centroids_are_marked():
    tess = made(2)
    measured, fitted = tess.plot(Figure().add_subplot(), measured=tess.centroids + 0.1).lines
    assert_allclose(fitted.get_xydata(), tess.centroids)
    assert_allclose(measured.get_xydata(), tess.centroids + 0.1)


@pytest.mark.parametrize(
    ("d", "options", "message"),
    [
        (2, {"z": 0.5}, "in 3D"),
        (3, {"x": 1, "y": 1}, "one of x, y and z"),
        (3, {"z": 2}, "z must lie from 0 to 1"),
        (3, {}, 'projection="3d"'),
        (2, {"measured": [[0, 0]]}, "measured must"),
        (2, {"colour": "red"}, "colour must be one of"),
        (2, {"colour": "error"}, "no measured centroids"),
        (2, {"colour": "orientation"}, "no orientations"),
    ],
)
def test_bad_arguments(d, options, message):
    with pytest.raises(ValueError, match=message):
        made(d).plot(Figure().add_subplot(), **options)


def with_crystals(tess, turns, lattice):
    phases = ("a", "$b^$") * 4
    return replace(tess, orientations=turns, phases=phases, lattices=(lattice,) * 8, unit="µm")


@pytest.mark.parametrize(
    ("lattice", "directions"),
    [
        ("cF", [[0, -1, 0], [-1, 1, 0], [1, -1, -1]]),
        ("hP", [[0, 0, -1], [-1, 3**0.5, 0], [0, -1, 0]]),
        ("tI", [[0, 0, -1], [0, 1, 0], [-1, -1, 0]]),
    ],
)
def test_orientations_have_the_colours_of_an_inverse_pole_figure(lattice, directions):
    rows = np.arange(8) % 3
    turns = [Rotation.align_vectors([0, 0, 1], directions[k])[0].as_matrix() for k in rows]
    tess = with_crystals(made(2), np.array(turns), lattice)
    ax = tess.plot(Figure().add_subplot(), colour="orientation")
    assert_allclose(colours_at(ax, tess.centroids.numpy()), np.eye(3)[rows], atol=0.01)
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.child_axes)) == ("x (µm)", "y (µm)", 1)


def test_phases_and_errors_have_their_colours_and_keys():
    tess = with_crystals(made(2), None, "cF")
    ax = tess.plot(Figure().add_subplot(), colour="phase")
    shown, key = colours_at(ax, tess.centroids.numpy()), ax.child_axes[0].get_legend()
    for text, patch in zip(key.get_texts(), key.get_patches(), strict=True):
        own = shown[np.array(tess.phases) == text.get_text()]
        assert_allclose(own, [patch.get_facecolor()[:3]] * 4, atol=0.01)
    measured = tess.centroids.numpy() + np.arange(8)[:, None] * [0.01, 0]
    ax = tess.plot(Figure().add_subplot(), measured=measured, colour="error")
    assert (np.diff(ax.collections[0].get_facecolor()[:, 1]) < 0).all()
    assert_allclose(ax.child_axes[0].get_ylim(), [0, 0.07])


@pytest.mark.parametrize("curved", [False, True])
def test_a_solid_has_the_borders_of_its_front_and_no_others(curved):
    tess = tl.transport([[0, 0, 0], [1, 0, 0]], None, tl.Box([0, 0, 0], [2, 1, 1]))
    if curved:
        tess = tl.fit_anisotropic(tess.centroids, None, tess.covariances, tess.measure)
    ax = tess.plot(Figure(dpi=400).add_subplot(projection="3d"))
    places = np.array([[1, 0.3, 1], [1, 0, 0.3], [1, 0.3, 0], [1, 1, 0.3], [0.5, 0.5, 1]])
    assert (colours_at(ax, places).max(1) < 0.4).tolist() == [True, True, False, False, False]
