"""Repair of nearly empty or swollen cells: restore each one's mass by moving its own potential.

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

_SIZE_TOL = 0.05  # of a cell's size
_MAX_CELL_CUTS = 40  # cuts of one cell
_MAX_CUTS = 4, 200  # cuts in all: for each cell of the diagram, and besides


class RepairRun(Run):
    """A run whose diagram is filled in, and whose cache has every cell's neighbours."""

    monitored: int  # n, or 0 to repair nothing
    mass_range = floats("monitored 2")  # the least and the greatest mass that each cell should have
    queue = ints("monitored 2")  # a circular queue of cells, and whether each cell is in it
    band: float  # the factor by which a mass may lie outside its range
    max_repairs: int  # if more cells are out of range, they are left as they are
    queued: int
    cuts: int
    moved: int  # the potentials that it changed


@helper
def _cell_mass(axes: Size, run: RepairRun, i: int) -> tuple[float, int]:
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
def _first_move(axes: Size, run: RepairRun, i: int, target: float) -> float:
    """A change in a cell's potential that moves its stiffest facet by a tenth of its size."""
    affine, neighbours, nearest, plane = run.diagram.affine, run.neighbours, HUGE, scratch(axes)
    for label in neighbours.cells[neighbours.starts[i] : neighbours.starts[i + 1]]:
        j, square = cell_of(label), 0.0
        own, other = pointer(affine[i]), pointer(affine[j])
        plane_between(axes, run.region.torus, own, other, label - j, plane)
        for a in range(len(axes)):
            square += plane[a] ** 2
        nearest = min(nearest, square) if square > 0 else nearest
    return 0.1 * math.sqrt(nearest) * target ** (1 / len(axes)) if nearest < HUGE else 0.0


@helper
def _solve_potential(axes: Size, run: RepairRun, i: int, mass: float, target: float) -> int:
    """Find the φ that gives a mass, by bracketing and regula falsi. Returns the faces' count."""
    affine, d = run.diagram.affine, len(axes)
    near, near_size = affine[i, d], (mass / target) ** (1 / d)
    move = _first_move(axes, run, i, target) * (1 if mass > target else -1)
    far, far_size = near, -1.0
    for _ in range(_MAX_CELL_CUTS):
        affine[i, d] = near + move
        mass, count = _cell_mass(axes, run, i)
        size = (mass / target) ** (1 / d)
        if abs(size - 1) < _SIZE_TOL:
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
def queue_repairs(run: RepairRun) -> bool:
    """Queue the cells whose masses are out of range. Returns whether to repair them."""
    mass_range, queue, band, moments = run.mass_range, run.queue, run.band, run.diagram.moments
    d, count = run.d, 0
    for i in range(run.monitored):
        queue[i, 1] = not mass_range[i, 0] / band <= -moments[i, d] <= mass_range[i, 1] * band
        if queue[i, 1]:
            queue[count, 0], count = i, count + 1
    run.queued = count
    return 0 < count <= run.max_repairs


@service
def repair_cells(run: RepairRun, axes: Axes) -> None:
    """Repair the queued cells, and then any neighbour that this puts out of range."""
    n, mass_range, queue, band = run.monitored, run.mass_range, run.queue, run.band
    first, end = 0, run.queued
    run.cuts = run.moved = 0
    make_room(axes, run)
    while first < end and run.cuts < _MAX_CUTS[0] * n + _MAX_CUTS[1]:
        i, first = queue[first % n, 0], first + 1
        mass, queue[i, 1] = _cell_mass(axes, run, i)[0], 0
        target = min(max(mass, mass_range[i, 0]), mass_range[i, 1])
        if not target / band <= mass <= target * band:
            run.moved += 1
            for face in range(_solve_potential(axes, run, i, mass, target)):
                j = cell_of(pointer(run.links)[19 * run.room + 2 * face + 1])
                if j >= 0 and not queue[j, 1]:
                    queue[end % n, 0], queue[j, 1], end = j, 1, end + 1
