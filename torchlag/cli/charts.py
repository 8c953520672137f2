"""The row of a picture that sets generated grains beside measured ones."""

from typing import Any

import numpy as np

from ..grains.synthetic.likeness import Likeness, Side
from ..io.labels import Array
from ..io.symmetry import LATTICES
from ..tessellation.palettes import with_unit

_COLOURS = {"measured": "#c81e1e", "generated": "#1f5fa8"}
_INK_OF_POLES = 5000  # the markers' areas add up to this, in points²


def _draw_cumulative(ax: Any, name: str, values: Array, weights: Array) -> None:
    order = np.argsort(values)
    below = np.cumsum(weights[order]) / weights.sum()
    ax.step(values[order], below, where="post", color=_COLOURS[name], label=name)


def _draw_poles(ax: Any, name: str, side: Side, phase: str) -> None:
    """A phase's [001], or a cubic one's three ⟨100⟩, seen along z in the equal-area projection."""
    from matplotlib.patches import Circle

    turns, phases, lattices, _ = side.crystals
    ax.set_axis_off()
    if turns is None:
        ax.text(0.5, 0.5, f"no orientations\nwere {name}", ha="center", transform=ax.transAxes)
        return
    rows = np.flatnonzero(np.array(phases or [""] * len(turns)) == phase)
    is_cubic = lattices is not None and LATTICES.get(lattices[rows[0]]) == "cubic"
    poles, index = np.unique(turns[rows].mT[:, 0 if is_cubic else 2 :], axis=0, return_inverse=True)
    volumes = np.repeat(np.bincount(index.ravel(), side.volumes[rows]), poles.shape[1])
    x, y, z = poles.reshape(-1, 3).T
    scale = np.where(z < 0, -1, 1) / np.sqrt(1 + np.abs(z))
    areas = _INK_OF_POLES * volumes / volumes.sum()
    ax.scatter(scale * x, scale * y, areas, _COLOURS[name], alpha=0.5, linewidths=0)
    ax.add_patch(Circle((0, 0), 1, fill=False, linewidth=0.8))
    ax.text(1.04, 0, "x", va="center")
    ax.text(0, 1.04, "y", ha="center")
    ax.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")
    title = f"{name} {'{100}' if is_cubic else '[001]'} {phase}"
    ax.set_title(title, size="medium", parse_math=False)


def draw_likeness(figure: Any, likeness: Likeness, unit: str | None) -> None:
    """The distributions of diameters and aspect ratios, and the largest phase's pole figures."""
    sizes, shapes, *poles = figure.subplots(1, 4)
    shares = likeness.generated.numbers()["phase_shares"] or {"": 1}
    for ax, name, side in zip(poles, _COLOURS, likeness[:2], strict=True):
        grains, shaped = side.population, side.population.shaped()
        _draw_cumulative(sizes, name, grains.diameters, grains.shares)
        if len(shaped.rows):
            _draw_cumulative(shapes, name, shaped.aspect_ratios(), shaped.numbers())
        _draw_poles(ax, name, side, max(shares, key=shares.__getitem__))
    of = " in sections" if likeness.is_sectioned else ""
    whole = "area" if likeness.measured.population.d == 2 else "volume"
    sizes.set(xlabel=with_unit(f"diameter{of}", unit), ylabel=f"share of the {whole} below it")
    shapes.set(xlabel=f"aspect ratio{of}", ylabel="share of the grains below it")
    shapes.set_xlim(1, min(shapes.get_xlim()[1], 10))
    sizes.legend(frameon=False)
