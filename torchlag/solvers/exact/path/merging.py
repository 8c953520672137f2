"""Merge the ties that the endgame has found."""

from ....ops.cells.clipper import cut_cells, merged_hints
from ....ops.cells.groups import average
from ....ops.linalg.vectors import clear, copy
from ....ops.runtime.jit import helper
from .. import constants as K
from ..step.barrier import regroup
from ..step.terms import step_to
from ..ties import absorb
from .endgame import Verdict, is_certain
from .parts import join_firm
from .schedule import after_merge
from .state import Path


@helper
def _try_merged(path: Path, length: float) -> bool:
    """Find the ties' cells after none or all of the step to μ = 0, unless they are far off."""
    newton, ties, here, trial = path.newton, path.ahead.ties, path.newton.cells, path.newton.trial
    is_urgent, least = path.ahead.nearest < K.URGENT * path.resolved, newton.least
    trial.n, trial.blur = here.n, 0.0
    step_to(
        here.affine, path.ahead.change, length, here.moments, path.targets, 0.0, trial.affine, least
    )
    average(ties, path.targets, trial.affine, trial.affine)
    trial.n, masses = ties.count, ties.masses
    for g in range(ties.count):
        least[g] = (K.URGENT_MASS if is_urgent and not length else K.MERGED_MASS[0]) * masses[g]
    hints = merged_hints(newton.clipper, here.hints, ties)
    found = cut_cells(newton.clipper, trial, hints, least[: ties.count])
    for g in range(0 if is_urgent else ties.count):
        found = found and -trial.moments[g, path.d] < K.MERGED_MASS[1] * masses[g]
    return found


@helper
def merge(path: Path) -> Verdict:
    """Merge the ties, unless that upsets the cells and a lower μ can still cure that.

    Returns the verdict as it then stands.
    """
    newton, ahead, ties = path.newton, path.ahead, path.ahead.ties
    has_stepped = ahead.doubt < 1 and _try_merged(path, 1.0)
    if not (has_stepped or _try_merged(path, 0.0)):
        return Verdict.CONTINUE
    join_firm(path)
    clear(ahead.motion)
    absorb(ties, newton.points, path.targets, path.outcome.owners)
    newton.cells, newton.trial = newton.trial, newton.cells
    newton.n = path.cells = ties.count
    if ties.count == 1:  # no step follows, and the one cell is the domain: y = x − its centroid
        for a in range(path.d):
            newton.cells.affine[0, a] = newton.points[0, a] - newton.cells.moments[0, a]
    copy(newton.points, newton.anchors)
    regroup(newton.barrier, ties.labels, newton.cells, newton.anchors)
    after_merge(path, has_stepped and ahead.doubt < K.CLEAR)
    if not (has_stepped and is_certain(path)):
        return Verdict.MERGE
    clear(ahead.change)
    return Verdict.DONE
