"""When ε and μ fall, and how far. Nothing else sets them after the start."""

import numpy as np

from ....ops.runtime.jit import Array
from . import constants as C
from .items import Items
from .state import Report, State

_HASTE, _KEPT = np.array(C.EPS_HASTE), np.array(C.LOWERING_MASS)


def has_arrived(items: Items, state: State) -> Array:
    """Whether each item is on its last level."""
    return (state.point.blur <= items.last_blur) & (state.mu <= state.last_mu)


def is_centred(items: Items, state: State, report: Report) -> Array:
    """The decrement is weighed against the mass that cells share, a few samples at small ε."""
    share = np.where(state.point.blur > items.grainy_blur, *C.DECREMENT)
    allowed = state.point.blur * (share * report.shared + C.LEAST_DECREMENT)
    return (state.point.error < C.CENTRED) & (report.decrement < allowed)


def begin_level(state: State, lowers: Array) -> State:
    """Set the rate of those that lower ε, from the steps that their last level took."""
    taken = np.minimum(np.maximum(state.steps - state.level_start, 1), len(_HASTE))
    rate = state.rate ** np.where(state.level_start > 0, _HASTE[taken - 1], 1.0)
    rate = np.minimum(np.maximum(rate, C.EPS_RATES[0]), C.EPS_RATES[1])
    return state.but(
        rate=np.where(lowers, rate, state.rate),
        level_start=np.where(lowers, state.steps, state.level_start),
    )


def next_mu(state: State, lowers: Array) -> Array:
    """A fit lowers its barrier along with ε."""
    return np.where(lowers, np.maximum(state.mu * 0.2, state.last_mu), state.mu)


def next_blur(items: Items, state: State, tries: int) -> tuple[Array, float]:
    """The ε of a try at the next level, and the mass that it must leave. Each goes half as far."""
    blur, last = state.point.blur, items.last_blur
    lower = blur * np.maximum(state.rate, last / blur * (tries > 0)) ** (0.5**tries)
    return np.where(lower > C.LAST_LEVEL * last, lower, last), _KEPT[tries]
