"""The colour of each cell in a picture, and the key that explains it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..io.crystals import LATTICES, Array, Crystals

COLOURS = "grain", "orientation", "phase", "error"
# The directions that an inverse pole figure shows as red, green and blue.
_TRIANGLES: dict[str, dict[str, list[float]]] = {
    "cubic": {"001": [0, 0, 1], "101": [1, 0, 1], "111": [1, 1, 1]},
    "hexagonal": {"0001": [0, 0, 1], "2-1-10": [1, 0, 0], "10-10": [3**0.5, 1, 0]},
    "tetragonal": {"001": [0, 0, 1], "100": [1, 0, 0], "110": [1, 1, 0]},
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


def _corners(symmetry: str) -> Array:
    corners = np.array([*_TRIANGLES[symmetry].values()], float)
    return corners / np.linalg.norm(corners, axis=1, keepdims=True)


def _pole_tints(directions: Array, symmetry: str) -> Array:
    """Directions in the crystal are folded into the triangle, and mix its corners' colours."""
    corners = _corners(symmetry)
    if symmetry == "cubic":
        folded = np.sort(np.abs(directions))[:, [1, 0, 2]]
    else:
        (x, y, z), widest = directions.T, np.arctan2(corners[2, 1], corners[2, 0])
        turn = np.abs((np.arctan2(y, x) + widest) % (2 * widest) - widest)
        radius = np.hypot(x, y)
        folded = np.column_stack([radius * np.cos(turn), radius * np.sin(turn), np.abs(z)])
    shares = np.maximum(folded @ np.linalg.inv(corners), 0)
    return np.sqrt(shares / shares.max(1, keepdims=True))


def _draw_triangle(ax: Any, symmetry: str) -> None:
    """In the stereographic projection."""
    corners, steps = _corners(symmetry), np.linspace(0, 1, 60)
    outwards, across = (own[..., None] for own in np.meshgrid(steps, steps))
    rim = corners[1] + across * (corners[2] - corners[1])
    directions = corners[0] + outwards * (rim - corners[0])
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    x, y = np.moveaxis(directions[..., :2] / (1 + directions[..., 2:]), 2, 0)
    tints = _pole_tints(directions.reshape(-1, 3), symmetry).reshape(directions.shape)
    ax.pcolormesh(x, y, tints, shading="gouraud", rasterized=True)
    for name, corner in zip(_TRIANGLES[symmetry], corners, strict=True):
        place, rise = corner[:2] / (1 + corner[2]), 3 if corner[1] else -10
        ax.annotate(name, place, (0, rise), textcoords="offset points", ha="center", size="small")
    ax.set_aspect("equal")
    ax.set_title(f"along z,\n{symmetry}", size="small", pad=14)
    ax.set_axis_off()


def _by_orientation(orientations: Array, lattices: Sequence[str]) -> Palette:
    symmetries, tints = np.array([LATTICES[own] for own in lattices]), np.empty((len(lattices), 3))
    for own in (found := np.unique(symmetries).tolist()):
        tints[symmetries == own] = _pole_tints(orientations[symmetries == own, 2], own)

    def draw_key(ax: Any) -> None:
        for k, own in enumerate(found):
            _draw_triangle(ax.inset_axes([1.06, 0.04 + 0.34 * k, 0.17, 0.17]), own)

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


def _by_error(errors: Array, unit: str | None) -> Palette:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    scale = ScalarMappable(Normalize(0, errors.max() or 1), "YlOrRd")

    def draw_key(ax: Any) -> None:
        bar = ax.inset_axes([1.04, 0, 0.03, 1])
        ax.figure.colorbar(scale, cax=bar, label=with_unit("centroid error", unit))

    return Palette(scale.to_rgba(errors)[:, :3], draw_key)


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
    colour: str, count: int, crystals: Crystals, unit: str | None, errors: Array | None
) -> Palette:
    """That of so many cells."""
    check_colour(colour, crystals, errors is not None)
    if colour == "orientation" and crystals.orientations is not None and crystals.lattices:
        return _by_orientation(crystals.orientations, crystals.lattices)
    if colour == "phase" and crystals.phases:
        return _by_phase(crystals.phases)
    if colour == "error" and errors is not None:
        return _by_error(errors, unit)
    return Palette(colours(np.arange(count)))
