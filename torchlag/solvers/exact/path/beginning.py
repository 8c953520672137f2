"""The first cells of a solve on a domain, and the point that it leaves for a later one."""

import math

from ....ops.cells.clipper import cut_cells, integral, no_hints
from ....ops.cells.groups import begin
from ....ops.linalg.vectors import copy
from ....ops.runtime.jit import helper
from ...constants import MISPLACED, TINY
from .. import constants as K
from ..noise import copy_noise, fill_domain, set_aims
from ..start import first_affine, misplaced, warm_affine
from ..step.barrier import offer, reset
from ..step.iterate import evaluate
from ..step.search import few
from ..step.terms import objective
from ..system import weigh_facets
from ..ties import reopen_ties
from .schedule import first_level
from .state import Path


@helper
def _cut(path: Path, blur: float, again: bool) -> bool:
    """Find the cells of the functions in hand, however light some are, unless they are adrift."""
    newton, cells = path.newton, path.newton.trial
    cells.blur, hints = blur, no_hints(newton.clipper)
    if again:
        hints, cells.hints = cells.hints, hints
        newton.clipper.spare = hints
    return cut_cells(newton.clipper, cells, hints, newton.least[:0])


@helper
def _first_cells(path: Path, is_ranked: bool) -> float:
    """Cut a start's cells, and return the terms of D that tell starts apart."""
    cells = path.newton.trial
    first_affine(path, path.early, cells.affine, is_ranked)
    _cut(path, 0.0, False)
    value = integral(cells)
    for i in range(path.n):
        value += path.volumes[i] * cells.affine[i, path.d]
    return value


@helper
def _count_light(path: Path, share: float) -> int:
    moments, count = path.newton.trial.moments, 0
    for i in range(path.n):
        count += -moments[i, path.d] < share * min(path.volumes[i], 1 / path.n)
    return count


@helper
def _choose_cells(path: Path) -> None:
    """Voronoi cells suit a map of grains, and ranked ones suit any points in a box."""
    newton, terms = path.newton, path.terms
    is_ranked = path.is_cautious or (terms.fills_bounds and terms.dilation == 0)
    is_ranked |= abs(path.ratio / (1 + terms.dilation) - 1) > K.MAP_LIKE
    value = _first_cells(path, is_ranked)
    if not is_ranked and misplaced(newton.trial.moments, path.volumes, 0.0) > K.POOR:
        hungry = max(_count_light(path, K.HUNGRY), few(path.n))
        newton.cells, newton.trial = newton.trial, newton.cells
        newton.trial.n = path.n
        if not (_first_cells(path, True) < value and _count_light(path, K.HUNGRY) <= hungry):
            newton.cells, newton.trial = newton.trial, newton.cells


@helper
def _cold_cells(path: Path) -> None:
    """Cells in the domain's bounds, blurred if many of them miss the domain itself."""
    clipper = path.newton.clipper
    if path.is_cautious and path.terms.dilation > 0 and not path.terms.torus.wraps:
        path.early = max(path.early, 1.0)
    _choose_cells(path)
    if 0 < _count_light(path, K.HUNGRY) <= few(path.n):
        clipper.watched = clipper.most = path.n
        clipper.band, sound = K.FED / K.HUNGRY, clipper.sound
        for i in range(path.n):
            sound[i, 0], sound[i, 1] = K.FED * min(path.volumes[i], 1 / path.n), 1.0
        _cut(path, 0.0, True)
        if _count_light(path, K.STARVED) > 0:  # it gave up, and may have emptied others
            _choose_cells(path)
    if not path.terms.fills_bounds and (path.is_cautious or _count_light(path, K.STARVED) > 0):
        outside = 1.0 if path.is_cautious else _count_light(path, K.HUNGRY) / path.n
        _cut(path, min(K.FIRST_BLUR, outside), True)


@helper
def _rescale(path: Path) -> None:
    """Shrink all the functions by the factor that lowers D most. The cells stay as they are."""
    newton = path.newton
    affine, square = newton.cells.affine, 2 * objective(newton.cells.affine, newton.volumes)
    slope, push = newton.value - square / 2, newton.mu * newton.cells.facets
    root = math.sqrt(slope**2 + 4 * square * push)
    factor = 2 * push / (root + slope) if slope > 0 else (root - slope) / (2 * square + TINY)
    if 0 < factor < 1:
        for i in range(newton.n):
            for a in range(path.d + 1):
                affine[i, a] *= factor
        evaluate(newton)


@helper
def _warm_cells(path: Path) -> bool:
    """The earlier solve's cells, if they are near enough."""
    cells, cold, d = path.newton.trial, path.table, path.d
    affine = cells.affine
    warm_affine(path, affine)
    if path.terms.optimises_generators:
        reopen_ties(path, affine, path.start.mu * path.n / path.cell_size)  # a tie's width at μ
        if not _cut(path, 0.0, False):
            return False
        aims = path.newton.aims
        fill_domain(path.noise, affine, path.volumes)
        set_aims(path.noise, affine, path.volumes, aims)
        return path.start.mu > 0 and misplaced(cells.moments, aims, K.WARM_LIGHTEST[0]) < MISPLACED
    # For fixed generators, the potentials that leave no cell empty form a convex set.
    for share in K.TOWARDS_COLD:
        if share > 0:
            first_affine(path, path.scale, cold, True)
            for i in range(path.n):
                affine[i, d] += share * (cold[i, d] - affine[i, d])
        _cut(path, 0.0, share > 0)
        if misplaced(cells.moments, path.volumes, K.WARM_LIGHTEST[1]) < MISPLACED:
            return True
    return False


@helper
def begin_path(path: Path, is_warm: bool) -> bool:
    """Set a solve up. A warm start may turn out to be of no use."""
    newton, outcome, n = path.newton, path.outcome, path.n
    newton.n = newton.trial.n = path.cells = outcome.given = n
    newton.is_warm, newton.is_sequel = is_warm, False
    copy(path.points, newton.points)
    copy(path.anchors, newton.anchors)
    copy(path.volumes, path.targets)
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
    if not is_warm and newton.mu > 0 and newton.noise.n == 0 and not path.terms.torus.wraps:
        _rescale(path)
    reset(newton.barrier, n)
    keep_restart(path, newton.mu)
    if is_warm and path.terms.optimises_generators and path.schedule.last_mu == 0:
        cells = newton.cells
        for pairs in (path.start.pairs, cells.pairs):  # with the forces that they had
            offer(newton.barrier, pairs, cells.shifts[:0], cells, newton.anchors, newton.mu)
    weigh_facets(newton)
    return newton.nearest > 0 or not is_warm


@helper
def keep_restart(path: Path, mu: float) -> None:
    """Note the present point, with the barrier's pairs that bear weight but share no facet."""
    newton, restart, barrier = path.newton, path.outcome.restart, path.newton.barrier
    restart.n, restart.mu, restart.blur, restart.count = newton.n, mu, 0.0, newton.n
    copy(newton.cells.affine, restart.affine)
    pairs, count, held = restart.pairs, 0, barrier.pairs
    for e in range(len(held) - 1, -1, -1):
        if newton.expected[e] < 0 and count < newton.n:
            pairs[count, 0], pairs[count, 1] = held[e, 0], held[e, 1]
            count += 1
    restart.count = count
