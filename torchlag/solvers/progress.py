"""A solve's step count and history, its progress callback, and its check for Ctrl-C."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from ..ops.runtime import threads
from ..ops.runtime.jit import Array, gil_kernel, helper
from ..ops.runtime.structs import Service, Struct, floats, ints, serve
from . import constants as K
from .interface import padded


class Progress(Struct):
    """The progress of the current item, and the history of all this thread's items."""

    item: int
    steps: int
    limit: int
    gap: float
    error: float  # the last estimate, as a multiple of what is allowed
    constant: float  # ½|mean Y|², which the solvers leave out of their values
    keeps_history: bool
    logged: int
    places = ints("logged 2")  # item and step
    history = floats("logged 3")  # ½‖Y‖², −D and the gap
    work: int  # cells times steps, since Python last ran
    poll: Service
    is_watched: bool
    watch: Service

    def begin(self, keeps_history: bool) -> None:
        """Get ready for a batch, on the thread that will solve it."""
        self.set(keeps_history=keeps_history, logged=0, work=0, is_watched=False)
        self.poll = lambda _: threads.stop_if_asked()
        if (callback := watcher()) is not None:
            self.set(is_watched=True, watch=lambda own: callback(own.error))


_watcher: ContextVar[Callable[[float], object] | None] = ContextVar("watcher", default=None)


def watcher() -> Callable[[float], object] | None:
    """The callback that ``watching`` has set, if any."""
    return _watcher.get()


@contextmanager
def watching(callback: Callable[[float], object] | None) -> Iterator[None]:
    """Call back with the error after each step of the solves that this thread runs."""
    token = _watcher.set(callback)
    try:
        yield
    finally:
        _watcher.reset(token)


@helper
def note_work(progress: Progress, cells: int) -> None:
    """Count work, and now and then return to Python, so that it can handle Ctrl-C."""
    progress.work += cells
    if progress.work >= K.POLL_WORK:
        progress.work = 0
        serve(progress.poll)


@gil_kernel
def record(
    progress: Progress, cells: int, objective: float, dual: float, gap: float, error: float
) -> None:
    """Count one step on so many cells."""
    if progress.keeps_history:
        row = progress.logged
        progress.logged += 1
        places, history = progress.places, progress.history
        places[row, 0], places[row, 1], history[row, 2] = progress.item, progress.steps, gap
        history[row, 0], history[row, 1] = objective + progress.constant, dual + progress.constant
    progress.steps, progress.gap, progress.error = progress.steps + 1, gap, error
    if progress.is_watched:
        serve(progress.watch)
    note_work(progress, cells)


def histories(team: Sequence[Progress], steps: Array) -> Array:
    """The ``history_tables`` of what some threads have solved."""
    places = np.concatenate([progress.places for progress in team])
    return history_tables(places, np.concatenate([own.history for own in team]), steps)


def history_tables(places: Array, lines: Array, steps: Array) -> Array:
    """The items' histories (B, most steps, 3). One that ended early repeats its last row."""
    tables = padded(places, lines, len(steps), 0.0)
    last = np.maximum(steps - 1, 0)[:, None]
    return np.take_along_axis(tables, np.minimum(np.arange(tables.shape[1]), last)[..., None], 1)
