"""Keep the time that compiling takes out of the times that are reported."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

Result = TypeVar("Result")

_lock = threading.RLock()
_seconds = 0.0

if hasattr(os, "register_at_fork"):  # a child must not inherit a compilation that is half done
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Compile or load kernels, which one thread does at a time."""
    global _seconds
    with _lock:
        before, started = _seconds, time.perf_counter()
        try:
            yield
        finally:
            _seconds = before + time.perf_counter() - started


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """A result and its seconds, less those spent on compiling kernels or loading them."""
    started, before = time.perf_counter(), _seconds
    result = work()
    return result, time.perf_counter() - started - (_seconds - before)
