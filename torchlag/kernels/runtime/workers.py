"""Compile several entry points side by side, in this process and in workers that fill the cache.

A worker is a new interpreter that imports torchlag and nothing of the user's program, so it needs
no ``__main__`` guard, and a daemon process may start one. Each process goes down the same list and
takes the entries that no other has locked. Whatever a worker leaves undone is compiled here.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence

from numba.core import config

from . import cache, notices
from .clock import compiling
from .dispatchers import ENTRY_POINTS, Variant

_PER_PROCESS = 2  # the fewest entries that repay a worker's start


def every_variant() -> list[Variant]:
    """Each entry point with each of its declared signatures. The solvers, the slowest, lead."""
    return [variant for entry in reversed(ENTRY_POINTS.values()) for variant in entry.variants()]


def work(keys: Sequence[str]) -> None:
    """What a worker does. It stops when the cache takes no more, or its parent has gone."""
    parent, variants = os.getppid(), {variant.key(): variant for variant in every_variant()}
    for key in keys:
        if os.getppid() != parent:
            return
        was_built = not cache.read(key) and variants[key].try_to_build(patience=0)
        if was_built and not cache.read(key):
            return


@contextlib.contextmanager
def _workers(count: int, variants: Sequence[Variant]) -> Iterator[None]:
    """Of the processes that share a cache, only one has workers at a time."""
    folder = cache.writable_folder()
    if count < 1 or folder is None or getattr(sys, "frozen", False):
        yield
        return
    program = (
        f"import gc, sys; gc.disable(); sys.path[:] = {[*map(str, sys.path)]!r}; "
        f"from {__name__} import work; gc.freeze(); gc.enable(); work(sys.argv[1:])"
    )
    command = [sys.executable, "-c", program, *(variant.key() for variant in variants)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(config.CACHE_DIR)}
    null = subprocess.DEVNULL
    with cache.locked(folder, "workers", patience=0) as is_free, contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # no process can be started
            for _ in range(count if is_free else 0):
                worker = subprocess.Popen(
                    command, env=environment, stdin=null, stdout=null, stderr=null
                )
                stack.callback(worker.wait)
                stack.callback(worker.kill)
        yield


def compile_together(what: str, variants: Sequence[Variant], processes: int) -> None:
    """Bring some kernels into memory, with at most so many processes. List the slowest first."""
    with compiling():
        missing = [variant for variant in variants if not variant.load()]
        if not missing:
            return
        workers = min(processes, len(missing) // _PER_PROCESS) - 1
        with notices.progress(what, len(missing)) as show, _workers(workers, missing):
            locked: list[Variant] = []
            for place, variant in enumerate(missing):
                show(variant.entry.name, place - len(locked))
                if not variant.try_to_build(patience=0):
                    locked.append(variant)
            for place, variant in enumerate(locked, len(missing) - len(locked)):
                show(variant.entry.name, place)
                variant.build()
