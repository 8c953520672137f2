"""The colour of each cell in a picture, and the key that explains it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arguments import TensorLike, as_floats, refuse_rows, widen
from ..io.crystals import Array, Crystals

COLOURS = "grain", "orientation", "phase", "error"
# The directions that an inverse pole figure shows as red, green and blue, for each Laue class.
# Their triangle has one of each set of equivalent directions.
_TRIANGLES: dict[str, dict[str, list[float]]] = {
    "m-3m": {"001": [0, 0, 1], "101": [1, 0, 1], "111": [1, 1, 1]},
    "m-3": {"001": [0, 0, 1], "100": [1, 0, 0], "111": [1, 1, 1]},
    "6/mmm": {"0001": [0, 0, 1], "2-1-10": [1, 0, 0], "10-10": [3**0.5, 1, 0]},
    "6/m": {"0001": [0, 0, 1], "2-1-10": [1, 0, 0], "11-20": [1, 3**0.5, 0]},
    "-3": {"0001": [0, 0, 1], "2-1-10": [1, 0, 0], "-12-10": [-1, 3**0.5, 0]},
    "4/mmm": {"001": [0, 0, 1], "100": [1, 0, 0], "110": [1, 1, 0]},
    "4/m": {"001": [0, 0, 1], "100": [1, 0, 0], "010": [0, 1, 0]},
}


class Palette(NamedTuple):
    """``draw_key`` puts the key to the right of some axes."""

    tints: Array  # (N, 3)
    draw_key: Callable[[Any], object] = lambda ax: None


def colours(numbers: Array) -> Array:
    """A pale colour for each whole number, far from those of the numbers next to it."""
    from matplotlib.colors import hsv_to_rgb

    spread = (np.asarray(numbers, np.float64)[..., None] * [0.618034, 0.754878, 0.569840]) % 1
    return hsv_to_rgb([0, 0.2, 0.8] + spread * [1, 0.3, 0.2])


def with_unit(name: str, unit: str | None) -> str:
    """The label of a length."""
    return f"{name} ({unit})" if unit else name


def _corners(laue_class: str) -> Array:
    corners = np.array([*_TRIANGLES[laue_class].values()], float)
    return corners / np.linalg.norm(corners, axis=1, keepdims=True)


def _folded(directions: Array, laue_class: str) -> Array:
    """The equivalent of each direction that lies in the triangle."""
    sizes = np.abs(directions)
    if laue_class == "m-3m":
        return np.sort(sizes)[:, [1, 0, 2]]
    if laue_class == "m-3":  # which permutes the axes only cyclically
        return np.take_along_axis(sizes, (sizes.argmin(1)[:, None] + [-1, 0, 1]) % 3, 1)
    x, y, z = np.where(directions[:, 2:] < 0, -directions, directions).T
    blue = _corners(laue_class)[2]
    azimuth, widest = np.arctan2(y, x), np.arctan2(blue[1], blue[0])
    if laue_class.endswith("mmm"):  # the triangle's sides are mirror planes
        azimuth = np.abs((azimuth + widest) % (2 * widest) - widest)
    else:
        azimuth = azimuth % widest
    radius = np.hypot(x, y)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])


def _pole_tints(directions: Array, laue_class: str) -> Array:
    """Directions in the triangle mix its corners' colours."""
    shares = np.maximum(directions @ np.linalg.inv(_corners(laue_class)), 0)
    return np.sqrt(shares / shares.max(1, keepdims=True))


def _draw_triangle(ax: Any, laue_class: str) -> None:
    """In the stereographic projection."""
    corners, steps = _corners(laue_class), np.linspace(0, 1, 60)
    outwards, across = (own[..., None] for own in np.meshgrid(steps, steps))
    rim = corners[1] + across * (corners[2] - corners[1])
    directions = corners[0] + outwards * (rim - corners[0])
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    x, y = np.moveaxis(directions[..., :2] / (1 + directions[..., 2:]), 2, 0)
    tints = _pole_tints(directions.reshape(-1, 3), laue_class).reshape(directions.shape)
    ax.pcolormesh(x, y, tints, shading="gouraud", rasterized=True)
    for name, corner in zip(_TRIANGLES[laue_class], corners, strict=True):
        place, rise = corner[:2] / (1 + corner[2]), 3 if corner[1] else -10
        ax.annotate(name, place, (0, rise), textcoords="offset points", ha="center", size="small")
    ax.set_aspect("equal")
    ax.set_title(f"along z,\n{laue_class}", size="small", pad=14)
    ax.set_axis_off()


def _by_orientation(orientations: Array, laue_classes: Sequence[str]) -> Palette:
    classes, tints = np.array(laue_classes), np.empty((len(laue_classes), 3))
    for own in (found := np.unique(classes).tolist()):
        tints[classes == own] = _pole_tints(_folded(orientations[classes == own, 2], own), own)

    def draw_key(ax: Any) -> None:
        for k, own in enumerate(found):
            column, row = divmod(k, 3)
            place = [1.06 + 0.3 * column, 0.04 + 0.34 * row, 0.17, 0.17]
            _draw_triangle(ax.inset_axes(place), own)

    return Palette(tints, draw_key)


def _by_phase(phases: Sequence[str]) -> Palette:
    from matplotlib.patches import Patch

    names, index = np.unique(phases, return_inverse=True)
    tints = colours(np.arange(1, len(names) + 1)) ** 1.5

    def draw_key(ax: Any) -> None:
        key = ax.inset_axes([1.03, 0, 0.01, 1])
        key.set_axis_off()
        patches = [Patch(color=tint) for tint in tints[:20]]
        title = "phase" if len(names) <= 20 else f"20 of {len(names):,} phases"
        legend = key.legend(patches, names[:20], loc="lower left", frameon=False, title=title)
        for text in legend.get_texts():
            text.set_parse_math(False)

    return Palette(tints[index], draw_key)


def _by_value(values: Array, least: float, colours: str, label: str) -> Palette:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    most = values.max() if values.max() > least else least + max(1, abs(least))
    scale = ScalarMappable(Normalize(least, most), colours)

    def draw_key(ax: Any) -> None:
        ax.figure.colorbar(scale, cax=ax.inset_axes([1.04, 0, 0.03, 1]), label=label)

    return Palette(scale.to_rgba(values)[:, :3], draw_key)


def _checked_values(colour: TensorLike, count: int) -> Array:
    values = widen(as_floats(colour, "colour").detach()).cpu()
    if values.shape != (count,):
        raise ValueError(
            f"colour must have a number for each of the {count} cells, "
            f"but has the shape {tuple(values.shape)}"
        )
    refuse_rows(~values.isfinite(), "colour must be finite, but has NaN or infinity")
    return values.numpy()


def check_colour(colour: str, crystals: Crystals, is_measured: bool) -> None:
    """Refuse to colour by what is not known."""
    if colour not in COLOURS:
        raise ValueError(f"colour must be one of {', '.join(COLOURS)}, but is {colour!r}")
    lacks = {
        "orientation": crystals.orientations is None and "the grains have no orientations",
        "phase": crystals.phases is None and "the grains have no phases",
        "error": not is_measured and "there are no measured centroids",
    }
    if cause := lacks.get(colour):
        raise ValueError(f"cannot colour by {colour}: {cause}")
    if colour == "orientation" and not all(crystals.lattices or [""]):
        raise ValueError(
            "cannot colour by orientation without every grain's lattice: give it, "
            "as in --lattice cF"
        )


def palette_of(
    colour: str | TensorLike, count: int, crystals: Crystals, unit: str | None, errors: Array | None
) -> Palette:
    """That of so many cells."""
    if not isinstance(colour, str):
        values = _checked_values(colour, count)
        return _by_value(values, values.min(), "viridis", "")
    check_colour(colour, crystals, errors is not None)
    if colour == "orientation" and crystals.orientations is not None:
        return _by_orientation(crystals.orientations, crystals.effective_classes())
    if colour == "phase" and crystals.phases:
        return _by_phase(crystals.phases)
    if colour == "error" and errors is not None:
        return _by_value(errors, 0, "YlOrRd", with_unit("centroid error", unit))
    return Palette(colours(np.arange(count)))
