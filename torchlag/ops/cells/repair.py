"""Bring single cells back to a sound mass, each by its own potential.

That is a step of coordinate descent on the dual. It costs a few cuts of one cell, so a long step
that suits nearly all cells need not be given up for the rest.
"""

import math

from ..runtime.jit import HUGE, Axes, Size, helper, pointer, scratch, service
from ..runtime.structs import floats, ints
from .convex import NO_ROOM
from .diagram import add_moments, make_room
from .runs import Run
from .search import clip_cell
from .torus import cell_of, plane_between

_NEAR_ENOUGH = 0.05  # of a cell's size
_TRIES = 40  # cuts of one cell
_EFFORT = 4, 200  # cuts in all: for each cell of the diagram, and besides


class Mender(Run):
    """A run whose diagram is filled in, and whose hints leave no cell out."""

    watched: int  # n, or 0 to mend nothing
    sound = floats("watched 2")  # the least and the greatest mass that each cell should have
    waiting = ints("watched 2")  # a ring of cells to look at, and whether each is in it
    band: float  # the factor by which a mass may stray beyond those
    most: int  # if more cells stray, they are left as they are
    strays: int
    cuts: int
    moved: int  # the potentials that it changed


@helper
def _weigh(axes: Size, run: Mender, i: int) -> tuple[float, int]:
    """A cell's mass, and the number of its faces, which are left listed."""
    moments = scratch(axes)
    while True:
        run.cuts += 1
        n = clip_cell(axes, run, i, run.n + run.cuts)
        count = add_moments(axes, run, n, moments) if n > 0 else n
        if count != NO_ROOM:
            return max(-moments[len(axes)], 0.0) if count > 0 else 0.0, count
        run.room, run.cuts = 2 * run.room, run.cuts - 1
        make_room(axes, run)


@helper
def _first_move(axes: Size, run: Mender, i: int, aim: float) -> float:
    """A change in a cell's potential that moves its stiffest facet by a tenth of its size."""
    affine, hints, nearest, plane = run.diagram.affine, run.hints, HUGE, scratch(axes)
    for label in hints.cells[hints.starts[i] : hints.starts[i + 1]]:
        j, square = cell_of(label), 0.0
        own, other = pointer(affine[i]), pointer(affine[j])
        plane_between(axes, run.region.torus, own, other, label - j, plane)
        for a in range(len(axes)):
            square += plane[a] ** 2
        nearest = min(nearest, square) if square > 0 else nearest
    return 0.1 * math.sqrt(nearest) * aim ** (1 / len(axes)) if nearest < HUGE else 0.0


@helper
def _restore(axes: Size, run: Mender, i: int, mass: float, aim: float) -> int:
    """Bracket the potential that gives a mass, and close in. Returns the number of faces listed."""
    affine, d = run.diagram.affine, len(axes)
    near, near_size = affine[i, d], (mass / aim) ** (1 / d)
    move = _first_move(axes, run, i, aim) * (1 if mass > aim else -1)
    far, far_size = near, -1.0
    for _ in range(_TRIES):
        affine[i, d] = near + move
        mass, count = _weigh(axes, run, i)
        size = (mass / aim) ** (1 / d)
        if abs(size - 1) < _NEAR_ENOUGH:
            return count
        if (size > 1) == (near_size > 1):
            near, near_size = affine[i, d], size
        else:
            far, far_size = affine[i, d], size
        if far_size < 0:
            move *= 3
        else:
            move = (far - near) * min(max((1 - near_size) / (far_size - near_size), 0.2), 0.8)
    affine[i, d] = near
    return 0


@helper
def list_strays(run: Mender) -> bool:
    """Queue the cells whose masses stray. Returns whether there are some, and few enough."""
    sound, waiting, band, moments = run.sound, run.waiting, run.band, run.diagram.moments
    d, count = run.d, 0
    for i in range(run.watched):
        waiting[i, 1] = not sound[i, 0] / band <= -moments[i, d] <= sound[i, 1] * band
        waiting[count, 0], count = i, count + waiting[i, 1]
    run.strays = count
    return 0 < count <= run.most


@service
def mend_cells(run: Mender, axes: Axes) -> None:
    """Mend the cells that ``list_strays`` found, and then the neighbours that this makes stray."""
    n, sound, waiting, band = run.watched, run.sound, run.waiting, run.band
    first, end = 0, run.strays
    run.cuts = run.moved = 0
    make_room(axes, run)
    while first < end and run.cuts < _EFFORT[0] * n + _EFFORT[1]:
        i, first = waiting[first % n, 0], first + 1
        mass, waiting[i, 1] = _weigh(axes, run, i)[0], 0
        aim = min(max(mass, sound[i, 0]), sound[i, 1])
        if not aim / band <= mass <= aim * band:
            run.moved += 1
            for face in range(_restore(axes, run, i, mass, aim)):
                j = cell_of(pointer(run.links)[19 * run.room + 2 * face + 1])
                if j >= 0 and not waiting[j, 1]:
                    waiting[end % n, 0], waiting[j, 1], end = j, 1, end + 1
