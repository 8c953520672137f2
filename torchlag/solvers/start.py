"""Starting points in which no cell is empty.

If φᵢ = f(yᵢ) for a strictly convex f, cell i contains the point ∇f(yᵢ). Any increasing map along
each axis is such a gradient, so one can send the generators to sites inside the measure's bounds.
"""

import math

import numpy as np

from ..integrators.cells import Cells, Integrator
from ..kernels.runtime.jit import Array
from .problem import Problem

_SMALLEST_SCALE = 0.05  # of the generators, where the points may well be inside C
_STARVED = 1e-3  # a start must give every cell this much of its target or of the mean mass


def spread_of(points: Array, volumes: Array) -> float:
    """The weighted RMS distance from the mean."""
    offsets = points - np.einsum("i,ij->j", volumes, points)
    return math.sqrt(np.einsum("i,ij,ij->", volumes, offsets, offsets))


def voronoi_affine(generators: Array, measure: Integrator, bounds: Array, stretch: float) -> Array:
    """Voronoi cells of the sites barycentre + stretch × y, shrunk along each axis to fit."""
    room = 0.999 * (bounds - measure.barycentre)
    reach = np.maximum(generators.min(0) / room[0], generators.max(0) / room[1])
    sites = measure.barycentre + generators / np.maximum(reach, 1 / stretch) / 2
    return np.column_stack([generators, np.einsum("ij,ij->i", generators, sites)])


def ranked_affine(generators: Array, volumes: Array, quantiles: Array) -> Array:
    """Cells whose sites follow the measure along each axis, however the generators cluster."""
    potentials = np.zeros(len(generators))
    for axis, table in enumerate(quantiles):
        order = generators[:, axis].argsort(kind="stable")
        ranked, below = generators[order, axis], volumes[order[:-1]].cumsum()
        sites = np.interp(below * (len(table) - 1), np.arange(len(table)), table)
        potentials[order[1:]] += (sites * (ranked[1:] - ranked[:-1])).cumsum()
    return np.column_stack([generators, potentials - np.einsum("i,i->", volumes, potentials)])


def generator_scale(problem: Problem) -> float:
    """A guess at the generators' spread over the measure's."""
    if problem.task == "fit":
        return problem.scale
    ratio = spread_of(problem.points, problem.volumes) / problem.measure.spread
    return ratio if problem.task == "transport" else max(ratio - 1, _SMALLEST_SCALE)


def first_scale(problem: Problem, scale: float) -> float:
    """The scale to start from. A fit's generators are larger if its centroids are far from C."""
    if problem.task != "fit":
        return scale
    ratio = spread_of(problem.points, problem.volumes) / problem.measure.spread
    return max(scale, ratio - 1.1, 1.0 if problem.cautious else 0.0)


def first_affine(problem: Problem, anchors: Array, scale: float) -> Array:
    """Generators proportional to the anchors, with potentials that leave no cell empty."""
    measure, volumes = problem.measure, problem.volumes
    if problem.task == "transport":
        return ranked_affine(problem.points, volumes, measure.quantiles)
    offsets = anchors - measure.barycentre
    ratio = spread_of(anchors, volumes) / measure.spread
    if ratio < 1e-14:  # all one point, but for rounding
        return np.zeros((len(anchors), measure.dimension + 1))
    generators = offsets * (scale / ratio)
    if problem.task == "fit" and not measure.smooth and abs(ratio / (1 + scale) - 1) < 0.2:
        return voronoi_affine(generators, measure, measure.bounds, ratio / scale / (1 + scale))
    return ranked_affine(generators, volumes, measure.quantiles)


def warm_affine(problem: Problem) -> Array | None:
    """The earlier solve's functions, if there was one and they fit this problem's generators."""
    if problem.start is None:
        return None
    earlier = problem.start.affine
    if problem.task != "transport":
        return earlier.copy()
    # Each function keeps its height at its cell's old centroid.
    potentials = np.einsum("ij,ij->i", problem.points, earlier[:, :-1]) - earlier[:, -1]
    return np.column_stack([problem.points, potentials - potentials.mean()])


def is_near(cells: Cells | None, volumes: Array, factor: float) -> bool:
    """Whether no cell is lighter than its target by this factor, and all are near on average."""
    if cells is None:
        return False
    masses = -cells.moments[:, -1]
    return bool((masses * factor > volumes).all() and np.abs(masses - volumes).sum() < 0.3)


def is_recent(problem: Problem, cells: Cells) -> bool:
    """Whether X − Y is within a fraction of a cell of the centroids, as it is at a solution."""
    if problem.task == "transport":
        return True
    centroids = cells.moments[:, :-1] / -cells.moments[:, -1:]
    misfit = problem.points - cells.affine[:, :-1] - centroids
    return spread_of(misfit, problem.volumes) < 0.5 * problem.cell_size * max(
        1, generator_scale(problem)
    )


def is_starved(cells: Cells, volumes: Array) -> bool:
    """Whether some cell is too light for Newton's method to start."""
    return bool((-cells.moments[:, -1] < _STARVED * np.minimum(volumes, 1 / len(volumes))).any())


def first_cells(problem: Problem, affine: Array, block: int) -> Cells:
    """The cells of a domain, blurred if some of them miss it, or may have to cross a gap in it."""
    measure, volumes = problem.measure, problem.volumes
    cells = measure.cells(affine, 0.0, volumes, block=block)
    assert cells is not None
    if not measure.fills_bounds and (problem.cautious or is_starved(cells, volumes)):
        cells = measure.cells(affine, 0.5, volumes, near=cells, block=block)
        assert cells is not None
    return cells
