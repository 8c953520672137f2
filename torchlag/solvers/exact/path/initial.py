"""The initial point of a solve on a domain, cold or warm, and the warm start that it leaves."""

import math

from ....ops.cells.clipper import cut_cells, integral, no_neighbours
from ....ops.cells.groups import begin
from ....ops.linalg.vectors import copy
from ....ops.runtime.jit import helper
from ...constants import TINY, WARM_MISMATCH
from .. import constants as K
from ..noise import copy_noise, normalise_targets, set_targets
from ..start import first_affine, mass_mismatch, warm_affine
from ..step.barrier import add_pairs, reset
from ..step.dual import objective
from ..step.iterate import evaluate
from ..step.linesearch import max_repairs
from ..system import scale_facets
from ..ties import reopen_ties
from .schedule import first_level
from .state import CentralPath


@helper
def _cut(path: CentralPath, background_density: float, again: bool) -> bool:
    """Cut the trial cells, with no bound on their masses. Fails if a seed is out of range."""
    newton, cells = path.newton, path.newton.trial
    cells.background_density, neighbours = background_density, no_neighbours(newton.clipper)
    if again:
        neighbours, cells.neighbours = cells.neighbours, neighbours
        newton.clipper.spare = neighbours
    return cut_cells(newton.clipper, cells, neighbours, newton.min_masses[:0])


@helper
def _first_cells(path: CentralPath, is_ranked: bool) -> float:
    """Cut a start's cells, and return the terms of D that tell starts apart."""
    cells = path.newton.trial
    first_affine(path, path.first_scale, cells.affine, is_ranked)
    _cut(path, 0.0, False)
    value = integral(cells)
    for i in range(path.n):
        value += path.volumes[i] * cells.affine[i, path.d]
    return value


@helper
def _count_light(path: CentralPath, share: float) -> int:
    moments, count = path.newton.trial.moments, 0
    for i in range(path.n):
        count += -moments[i, path.d] < share * min(path.volumes[i], 1 / path.n)
    return count


@helper
def _choose_cells(path: CentralPath) -> None:
    """Voronoi cells suit a map of grains, and ranked ones suit any points in a box."""
    newton, settings = path.newton, path.settings
    is_ranked = path.is_retry or (settings.fills_bounds and settings.dilation == 0)
    is_ranked |= abs(path.ratio / (1 + settings.dilation) - 1) > K.VORONOI_SPREAD
    value = _first_cells(path, is_ranked)
    if not is_ranked and mass_mismatch(newton.trial.moments, path.volumes, 0.0) > K.VORONOI_ERROR:
        allowed = max(_count_light(path, K.LIGHT_MASS), max_repairs(path.n))
        newton.cells, newton.trial = newton.trial, newton.cells
        newton.trial.n = path.n
        if not (_first_cells(path, True) < value and _count_light(path, K.LIGHT_MASS) <= allowed):
            newton.cells, newton.trial = newton.trial, newton.cells


@helper
def _cold_cells(path: CentralPath) -> None:
    """Cells in the domain's bounds, with a background density if many miss the domain."""
    clipper = path.newton.clipper
    if path.is_retry and path.settings.dilation > 0 and not path.settings.torus.wraps:
        path.first_scale = max(path.first_scale, 1.0)
    _choose_cells(path)
    if 0 < _count_light(path, K.LIGHT_MASS) <= max_repairs(path.n):
        clipper.monitored = clipper.max_repairs = path.n
        clipper.band, mass_range = K.REPAIRED_MASS / K.LIGHT_MASS, clipper.mass_range
        for i in range(path.n):
            mass_range[i, 0] = K.REPAIRED_MASS * min(path.volumes[i], 1 / path.n)
            mass_range[i, 1] = 1.0
        _cut(path, 0.0, True)
        if _count_light(path, K.EMPTY_MASS) > 0:  # the repair gave up, and may have emptied others
            _choose_cells(path)
    if not path.settings.fills_bounds and (path.is_retry or _count_light(path, K.EMPTY_MASS) > 0):
        outside = 1.0 if path.is_retry else _count_light(path, K.LIGHT_MASS) / path.n
        _cut(path, min(K.MAX_BACKGROUND, outside), True)


@helper
def _rescale(path: CentralPath) -> None:
    """Shrink all the functions by the factor that lowers D most. The cells stay as they are."""
    newton = path.newton
    affine, square = newton.cells.affine, 2 * objective(newton.cells.affine, newton.volumes)
    slope, weight = newton.value - square / 2, newton.mu * newton.cells.facets
    root = math.sqrt(slope**2 + 4 * square * weight)
    factor = 2 * weight / (root + slope) if slope > 0 else (root - slope) / (2 * square + TINY)
    if 0 < factor < 1:
        for i in range(newton.n):
            for a in range(path.d + 1):
                affine[i, a] *= factor
        evaluate(newton)


@helper
def _warm_cells(path: CentralPath) -> bool:
    """The earlier solve's cells, if they are near enough."""
    cells, cold, d = path.newton.trial, path.table, path.d
    affine = cells.affine
    warm_affine(path, affine)
    if path.settings.optimises_generators:
        reopen_ties(path, affine, path.start.mu * path.n / path.cell_size)  # a tie's width at μ
        if not _cut(path, 0.0, False):
            return False
        targets = path.newton.targets
        normalise_targets(path.noise, affine, path.volumes)
        set_targets(path.noise, affine, path.volumes, targets)
        mismatch = mass_mismatch(cells.moments, targets, K.MIN_WARM_MASS[0])
        return path.start.mu > 0 and mismatch < WARM_MISMATCH
    # For fixed generators, the potentials that leave no cell empty form a convex set.
    for share in K.COLD_SHARES:
        if share > 0:
            first_affine(path, path.scale, cold, True)
            for i in range(path.n):
                affine[i, d] += share * (cold[i, d] - affine[i, d])
        _cut(path, 0.0, share > 0)
        if mass_mismatch(cells.moments, path.volumes, K.MIN_WARM_MASS[1]) < WARM_MISMATCH:
            return True
    return False


@helper
def begin_path(path: CentralPath, is_warm: bool) -> bool:
    """Set the initial point. Returns False for a warm start that is of no use."""
    newton, outcome, n = path.newton, path.outcome, path.n
    newton.n = newton.trial.n = path.cells = outcome.given = n
    newton.is_warm, newton.reuses_levels = is_warm, False
    copy(path.points, newton.points)
    copy(path.anchors, newton.anchors)
    copy(path.volumes, path.cell_volumes)
    for i in range(n):
        outcome.owners[i] = i
    begin(path.parts, n)
    copy_noise(path.noise, outcome.owners, False, newton.noise)
    if not is_warm:
        _cold_cells(path)
    elif not _warm_cells(path):
        return False
    newton.cells, newton.trial = newton.trial, newton.cells
    first_level(path)
    newton.damping, newton.is_undamped = 0.0 if is_warm else 1.0, False
    if not is_warm and newton.mu > 0 and newton.noise.n == 0 and not path.settings.torus.wraps:
        _rescale(path)
    reset(newton.barrier, n)
    save_restart(path, newton.mu)
    if is_warm and path.settings.optimises_generators and path.schedule.last_mu == 0:
        cells = newton.cells
        for pairs in (path.start.pairs, cells.pairs):  # each with the multiplier μ / s
            add_pairs(newton.barrier, pairs, cells.shifts[:0], cells, newton.anchors, newton.mu)
    scale_facets(newton)
    return newton.nearest > 0 or not is_warm


@helper
def save_restart(path: CentralPath, mu: float) -> None:
    """Keep the iterate as a warm start, with the barrier's active pairs that have no facet."""
    newton, restart, barrier = path.newton, path.outcome.restart, path.newton.barrier
    restart.n, restart.mu, restart.count = newton.n, mu, newton.n
    copy(newton.cells.affine, restart.affine)
    pairs, count, barred = restart.pairs, 0, barrier.pairs
    for e in range(len(barred) - 1, -1, -1):
        if newton.expected[e] < 0 and count < newton.n:
            pairs[count, 0], pairs[count, 1] = barred[e, 0], barred[e, 1]
            count += 1
    restart.count = count
