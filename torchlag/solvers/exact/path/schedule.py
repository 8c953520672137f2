"""The schedule. Nothing else changes μ, the floor, the background density or the noise's strength.

The barrier's weight is μ = κ × scale × (cell size)² / N. Volumes far below the mean are raised to a
floor that falls with it, since a tiny cell would cut every step short. The background density goes
first, while μ is high, because the cells move far as it falls. Transport has only that density.
The noise's strength starts low, since its targets are exponential in a start's errors.
"""

from ....ops.runtime.jit import helper, inline
from .. import constants as K
from ..noise import normalise_targets, widest_exponent
from ..step.barrier import barrier_unit, recentre
from ..step.iterate import accept, evaluate, try_step
from .state import CentralPath, StepReport


@helper
def _set_floor(path: CentralPath, floor: float) -> None:
    cell_volumes, volumes, raised, total = path.cell_volumes, path.newton.volumes, False, 0.0
    for target in cell_volumes:
        raised, total = raised or target < floor, total + max(target, floor)
    for i in range(len(cell_volumes)):
        volumes[i] = max(cell_volumes[i], floor) / total if raised else cell_volumes[i]
    path.schedule.floor = floor if raised else 0.0
    normalise_targets(path.newton.noise, path.newton.cells.affine, volumes)
    evaluate(path.newton)


@helper
def first_level(path: CentralPath) -> None:
    """Set the first μ: a high one, or that of the warm start."""
    schedule, newton, settings = path.schedule, path.newton, path.settings
    schedule.unit = barrier_unit(path, path.scale) if settings.optimises_generators else 0.0
    schedule.last_mu = settings.separation * schedule.unit
    schedule.rate, schedule.lowered = K.MAX_RATE, False
    mu, floor = K.FIRST_KAPPA * schedule.unit, 0.0
    if newton.is_warm:
        mu = min(path.start.mu, mu)
        if schedule.last_mu == 0:
            mu = max(mu, K.MIN_WARM_KAPPA * schedule.unit)
    elif settings.optimises_generators:
        if path.is_retry:
            mu *= K.RETRY_KAPPA
        elif settings.dilation == 0:
            mu *= K.PROJECTION_KAPPA
        mu *= path.first_scale / path.scale
        floor = K.FIRST_FLOOR / path.n * min(path.first_scale / (K.FLOOR_SCALE * path.cell_size), 1)
    newton.mu = max(mu, schedule.last_mu)
    if not newton.is_warm:
        widest = widest_exponent(newton.noise, newton.cells.affine)
        newton.noise.strength = K.FIRST_EXPONENT / max(widest, K.FIRST_EXPONENT)
    _set_floor(path, floor)


@helper
def _lower_background(path: CentralPath) -> None:
    """Lower the background density as far as the cells' masses allow, if possible to 0."""
    newton, density = path.newton, path.newton.cells.background_density
    for share, kept in K.BACKGROUND_RATES:
        if density > 0 and try_step(newton, newton.descent, 0.0, share * density, kept):
            accept(newton)
            return


@helper
def next_level(path: CentralPath, report: StepReport) -> None:
    """Lower μ, if the last step was a full one and left the masses near their targets."""
    schedule, newton, error = path.schedule, path.newton, path.newton.error
    if newton.mu == 0:
        if error < K.BACKGROUND_ERROR:
            _lower_background(path)
        return
    whole, centred = K.FULL_STEP[1], K.WELL_CENTRED
    if newton.mu > K.EARLY_KAPPA * schedule.unit:
        whole, centred = K.FULL_STEP[0], K.CENTRED
    is_whole = report.length > whole or report.is_rounding
    is_ready = is_whole and error < centred * (K.FLOOR_ERROR if schedule.floor else 1)
    if not is_ready or (report.lagging and schedule.lowered):
        schedule.rate, schedule.lowered = min(schedule.rate**K.WAIT_POWER, K.MAX_RATE), False
        return
    _lower_background(path)
    if newton.cells.background_density > 0:
        return
    if error > K.WELL_CENTRED:
        schedule.rate = min(schedule.rate ** (1 / K.EASY_POWER), K.MAX_RATE)
    elif schedule.lowered and not path.is_retry:
        schedule.rate = max(schedule.rate**K.EASY_POWER, K.MIN_RATE)
    # No tie is merged until the floor is gone, so μ waits for it where float64 would lose them.
    waits = report.holds_mu or newton.noise.strength < K.MIN_STRENGTH
    if not (waits or (schedule.floor and newton.nearest < path.resolved)):
        lower = newton.mu * schedule.rate
        newton.mu = lower if lower > K.LAST_MU_MARGIN * schedule.last_mu else schedule.last_mu
    if schedule.floor or newton.noise.strength < 1:
        newton.noise.strength = min(K.STRENGTH_RATE * newton.noise.strength, 1.0)
        rate = K.FLOOR_RATE if newton.mu > schedule.last_mu else K.MIN_RATE
        _set_floor(path, rate * schedule.floor)
    schedule.lowered = True


@helper
def after_merge(path: CentralPath, is_settled: bool) -> None:
    """Lower μ if no tie is left in doubt. Raise it if the merge has spoilt the masses."""
    newton = path.newton
    _set_floor(path, 0.0)
    if is_settled or newton.error > K.CENTRED:
        newton.mu *= K.MERGE_FALL if is_settled else K.MERGE_RISE
        recentre(newton.barrier, newton.mu)


@inline
def uses_correctors(path: CentralPath) -> bool:
    """Whether facets now turn so little in a step that its second-order terms can be trusted."""
    return path.newton.mu <= K.CORRECTOR_KAPPA * path.schedule.unit


@inline
def kept_slack(path: CentralPath) -> float:
    """The fraction-to-boundary rule: the least share of a slack that a step must leave."""
    return K.KEPT_SLACK * (path.schedule.rate if uses_correctors(path) else 1.0)
