"""The first cells of a solve on a domain, and the point that it leaves for a later one."""

from ...integrators.clipper import cut_cells, no_hints
from ...kernels.linear.vectors import copy
from ...kernels.runtime.jit import helper
from .. import constants as K
from ..linear.system import weigh_facets
from ..newton.barrier import offer, reset
from ..start import first_affine, is_near, warm_affine
from ..ties import reopen_ties
from .schedule import first_level
from .state import Path


@helper
def _cut(path: Path, blur: float, again: bool) -> None:
    """Find the cells of the functions in hand, however light some are."""
    newton, cells = path.newton, path.newton.trial
    cells.blur, hints = blur, no_hints(newton.clipper)
    if again:
        hints, cells.hints = cells.hints, hints
        newton.clipper.spare = hints
    cut_cells(newton.clipper, cells, hints, newton.least[:0])


@helper
def _cold_cells(path: Path) -> None:
    """Cells in the domain's bounds, blurred if some of them miss the domain itself."""
    cells, starved = path.newton.trial, path.is_cautious
    if path.is_cautious and path.terms.dilation > 0:
        path.early = max(path.early, 1.0)
    first_affine(path, path.early, cells.affine)
    _cut(path, 0.0, False)
    for i in range(path.n):
        starved |= -cells.moments[i, path.d] < K.STARVED * min(path.volumes[i], 1 / path.n)
    if starved and not path.terms.fills_bounds:
        _cut(path, K.FIRST_BLUR, True)


@helper
def _warm_cells(path: Path) -> bool:
    """The earlier solve's cells, if they are near enough."""
    cells, cold, d = path.newton.trial, path.table, path.d
    affine = cells.affine
    warm_affine(path, affine)
    if path.terms.moves:
        reopen_ties(path, affine, path.start.mu * path.n / path.cell_size)  # a tie's width at μ
        _cut(path, 0.0, False)
        return path.start.mu > 0 and is_near(cells.moments, path.volumes, K.WARM_LIGHTEST[0])
    # For fixed generators, the potentials that leave no cell empty form a convex set.
    for share in K.TOWARDS_COLD:
        if share > 0:
            first_affine(path, path.scale, cold)
            for i in range(path.n):
                affine[i, d] += share * (cold[i, d] - affine[i, d])
        _cut(path, 0.0, share > 0)
        if is_near(cells.moments, path.volumes, K.WARM_LIGHTEST[1]):
            return True
    return False


@helper
def begin_path(path: Path, is_warm: bool) -> bool:
    """Set a solve up. A warm start may turn out to be of no use."""
    newton, outcome, n = path.newton, path.outcome, path.n
    newton.n = newton.trial.n = path.cells = outcome.given = n
    newton.is_warm = is_warm
    copy(path.points, newton.points)
    copy(path.anchors, newton.anchors)
    copy(path.volumes, path.targets)
    for i in range(n):
        outcome.owners[i] = i
    if not is_warm:
        _cold_cells(path)
    elif not _warm_cells(path):
        return False
    newton.cells, newton.trial = newton.trial, newton.cells
    first_level(path)
    reset(newton.barrier, n)
    keep_restart(path, newton.mu)
    if is_warm and path.terms.moves and path.schedule.last_mu == 0:
        for pairs in (path.start.pairs, newton.cells.pairs):  # with the forces that they had
            offer(newton.barrier, pairs, newton.cells.affine, newton.anchors, newton.mu)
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
