"""The way down the path. Nothing else changes μ, the floor, the blur or the noise's strength.

The barrier's weight is μ = κ × scale × (cell size)² / N. Volumes far below the mean are raised to a
floor that falls with it, since a speck of a cell would cut every step short. A blur fades out
first, while μ is high, because the cells have far to go as it does. Transport has only the blur.
Noisy volumes give way little at first, since their aims are exponential in a start's errors.
"""

from ....ops.runtime.jit import helper, inline
from .. import constants as K
from ..noise import fill_domain, widest_exponent
from ..step.barrier import barrier_unit, recentre
from ..step.iterate import accept, evaluate, try_step
from .state import Path, Report


@helper
def _set_floor(path: Path, floor: float) -> None:
    targets, volumes, raised, total = path.targets, path.newton.volumes, False, 0.0
    for target in targets:
        raised, total = raised or target < floor, total + max(target, floor)
    for i in range(len(targets)):
        volumes[i] = max(targets[i], floor) / total if raised else targets[i]
    path.schedule.floor = floor if raised else 0.0
    fill_domain(path.newton.noise, path.newton.cells.affine, volumes)
    evaluate(path.newton)


@helper
def first_level(path: Path) -> None:
    """Start high on the path, or where the earlier solve left it."""
    schedule, newton, terms = path.schedule, path.newton, path.terms
    schedule.unit = barrier_unit(path, path.scale) if terms.optimises_generators else 0.0
    schedule.last_mu = terms.separation * schedule.unit
    schedule.rate, schedule.lowered = K.SLOWEST, False
    mu, floor = K.FIRST_KAPPA * schedule.unit, 0.0
    if newton.is_warm:
        mu = min(path.start.mu, mu)
        if schedule.last_mu == 0:
            mu = max(mu, K.WARM_KAPPA * schedule.unit)
    elif terms.optimises_generators:
        mu *= K.CAUTION if path.is_cautious else 1.0 if terms.dilation > 0 else K.BRISK
        mu *= path.early / path.scale
        floor = K.FIRST_FLOOR / path.n
    newton.mu = max(mu, schedule.last_mu)
    if not newton.is_warm:
        widest = widest_exponent(newton.noise, newton.cells.affine)
        newton.noise.strength = K.FIRST_EXPONENT / max(widest, K.FIRST_EXPONENT)
    _set_floor(path, floor)


@helper
def _fade_blur(path: Path) -> None:
    """Lower the blur as far as the cells bear: to nothing, if they are ready."""
    newton, blur = path.newton, path.newton.cells.blur
    for share, kept in K.FADES:
        if blur > 0 and try_step(newton, newton.descent, 0.0, share * blur, kept):
            accept(newton)
            return


@helper
def next_level(path: Path, report: Report) -> None:
    """Go down after a whole step that left the masses near their targets."""
    schedule, newton, error = path.schedule, path.newton, path.newton.error
    if newton.mu == 0:
        if error < K.FADE_ERROR:
            _fade_blur(path)
        return
    whole, centred = K.LOOSELY if newton.mu > K.EARLY * schedule.unit else K.CLOSELY
    is_whole = report.length > whole or report.idle
    is_ready = is_whole and error < centred * (K.FLOOR_SLACK if schedule.floor else 1)
    if not is_ready or (report.lagging and schedule.lowered):
        schedule.rate, schedule.lowered = min(schedule.rate**K.WAITING, K.SLOWEST), False
        return
    _fade_blur(path)
    if newton.cells.blur > 0:
        return
    if error > K.WELL_CENTRED:
        schedule.rate = min(schedule.rate ** (1 / K.HASTE), K.SLOWEST)
    elif schedule.lowered and not path.is_cautious:
        schedule.rate = max(schedule.rate**K.HASTE, K.FASTEST)
    # No tie is merged until the floor is gone, so μ waits for it where float64 would lose them.
    waits = report.arrived or newton.noise.strength < K.GIVEN
    if not (waits or (schedule.floor and newton.nearest < path.resolved)):
        lower = newton.mu * schedule.rate
        newton.mu = lower if lower > K.LAST_MU * schedule.last_mu else schedule.last_mu
    if schedule.floor or newton.noise.strength < 1:
        newton.noise.strength = min(K.GIVING * newton.noise.strength, 1.0)
        _set_floor(
            path, schedule.floor * (K.FLOOR_RATE if newton.mu > schedule.last_mu else K.FASTEST)
        )
    schedule.lowered = True


@helper
def after_merge(path: Path, is_clear: bool) -> None:
    """With no doubt left about the ties, there is little use for the barrier.

    A merge that could not wait may upset the cells, and they need more of it to recover.
    """
    newton = path.newton
    _set_floor(path, 0.0)
    if is_clear or newton.error > K.CENTRED:
        newton.mu *= K.AFTER_CLEAR if is_clear else K.AFTER_UPSET
        recentre(newton.barrier, newton.mu)


@inline
def is_tame(path: Path) -> bool:
    """Whether facets now turn so little in a step that its second-order terms can be trusted."""
    return path.newton.mu <= K.TAME * path.schedule.unit


@inline
def closest(path: Path) -> float:
    """The least share of a slack that a step must leave."""
    return K.CLOSEST * (path.schedule.rate if is_tame(path) else 1.0)
