"""Merge the ties that the predictor has found, each into one cell."""

from ....ops.cells.clipper import cut_cells, merged_neighbours
from ....ops.cells.groups import average
from ....ops.linalg.vectors import clear, copy
from ....ops.runtime.jit import helper
from .. import constants as K
from ..step.barrier import merge_pairs
from ..step.dual import step_to
from ..ties import merge_groups
from .schedule import after_merge
from .state import CentralPath
from .termination import Decision, meets_gradient_bound
from .tie_parts import join_certified


@helper
def _try_merged(path: CentralPath, length: float) -> bool:
    """Cut the merged cells after none or all of the predictor. Fails if a mass is far off."""
    newton, ties = path.newton, path.predictor.ties
    here, trial, min_masses = newton.cells, newton.trial, newton.min_masses
    is_urgent = path.predictor.nearest < K.URGENT_DISTANCE * path.resolved
    trial.n, trial.background_density = here.n, 0.0
    change, volumes = path.predictor.change, path.cell_volumes
    step_to(here.affine, change, length, here.moments, volumes, 0.0, trial.affine, min_masses)
    average(ties, volumes, trial.affine, trial.affine)
    trial.n, masses = ties.count, ties.masses
    kept = K.URGENT_MASS if is_urgent and length == 0 else K.MERGED_MASS[0]
    for g in range(ties.count):
        min_masses[g] = kept * masses[g]
    neighbours = merged_neighbours(newton.clipper, here.neighbours, ties)
    if not cut_cells(newton.clipper, trial, neighbours, min_masses[: ties.count]):
        return False
    for g in range(ties.count):
        if not (is_urgent or -trial.moments[g, path.d] < K.MERGED_MASS[1] * masses[g]):
            return False
    return True


@helper
def merge(path: CentralPath) -> Decision:
    """Merge the ties, unless that spoils the masses and can wait. Returns the new decision."""
    newton, predictor, ties = path.newton, path.predictor, path.predictor.ties
    has_stepped = predictor.max_turn < 1 and _try_merged(path, 1.0)
    if not (has_stepped or _try_merged(path, 0.0)):
        return Decision.CONTINUE
    join_certified(path)
    clear(predictor.moment_change)
    merge_groups(ties, newton.points, path.cell_volumes, path.outcome.owners)
    newton.cells, newton.trial = newton.trial, newton.cells
    newton.n = path.cells = ties.count
    if ties.count == 1:  # no step follows, and the one cell is the domain: y = x − its centroid
        for a in range(path.d):
            newton.cells.affine[0, a] = newton.points[0, a] - newton.cells.moments[0, a]
    copy(newton.points, newton.anchors)
    merge_pairs(newton.barrier, ties.labels, newton.cells, newton.anchors)
    after_merge(path, has_stepped and predictor.max_turn < K.SETTLED_TURN)
    if not (has_stepped and meets_gradient_bound(path)):
        return Decision.MERGE
    clear(predictor.change)
    return Decision.DONE
