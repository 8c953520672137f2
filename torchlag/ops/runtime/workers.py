"""Compile several entry points side by side, in this process and in workers that fill the cache.

A worker is a new interpreter that imports nothing of the user's program, so that needs no
``__main__`` guard, and a daemon process may start one. This process goes down a list and the
workers go up it, each taking the entries that no other has locked. Whatever a worker leaves undone
is compiled here.
"""

import contextlib
import importlib
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence

from numba.core import config

from . import cache, notices
from .clock import compiling
from .dispatchers import ENTRY_POINTS, Variant

_PER_PROCESS = 2  # the fewest entries that repay a worker's start
_MOST_PROCESSES = 8  # each takes some hundreds of MB, and a container may see all its host's cores
# The package's ``__init__`` would import torch, which takes longer than most kernels to compile.
_PROGRAM = """
import gc, sys, types
gc.set_threshold(1_000_000)
sys.path[:] = {path!r}
sys.modules["torchlag"] = types.ModuleType("torchlag")
sys.modules["torchlag"].__path__ = {package!r}
from torchlag.ops.runtime.workers import work
work(sys.argv[1:])
"""


def every_variant() -> list[Variant]:
    """Each entry point with each of its declared signatures, in order of entry point."""
    return [variant for entry in ENTRY_POINTS.values() for variant in entry.variants()]


def _find(key: str) -> Variant:
    """Import only the module that has it."""
    name = key.rpartition("-")[0]
    importlib.import_module(f"torchlag.{name.rpartition('.')[0]}")
    (found,) = (variant for variant in ENTRY_POINTS[name].variants() if variant.key() == key)
    return found


def work(keys: Sequence[str]) -> None:
    """What a worker does. It stops when the cache takes no more, or its parent has gone."""
    parent = os.getppid()
    for key in keys:
        if os.getppid() != parent:
            return
        was_built = not cache.read(key) and _find(key).try_to_build(patience=0)
        if was_built and not cache.read(key):
            return


@contextlib.contextmanager
def _workers(count: int, variants: Sequence[Variant]) -> Iterator[None]:
    """Of the processes that share a cache, only one has workers at a time."""
    folder = cache.writable_folder()
    if count < 1 or folder is None or getattr(sys, "frozen", False):
        yield
        return
    package = [*sys.modules["torchlag"].__path__]
    program = _PROGRAM.format(path=[*map(str, sys.path)], package=package)
    command = [sys.executable, "-c", program, *(variant.key() for variant in reversed(variants))]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(config.CACHE_DIR)}
    null = subprocess.DEVNULL
    with cache.locked(folder, "workers", patience=0) as is_free, contextlib.ExitStack() as stack:
        if not is_free:
            count = 0
        with contextlib.suppress(OSError):  # no process can be started
            for _ in range(count):
                worker = subprocess.Popen(
                    command, env=environment, stdin=null, stdout=null, stderr=null
                )
                stack.callback(worker.wait)
                stack.callback(worker.kill)
        yield


def compile_together(what: str, variants: Sequence[Variant], processes: int) -> None:
    """Bring some kernels into memory, with at most so many processes.

    List the slowest at the two ends, and those that share helpers next to each other.
    """
    with compiling():
        missing = [variant for variant in variants if not variant.load()]
        if not missing:
            return
        workers = min(processes, _MOST_PROCESSES, len(missing) // _PER_PROCESS) - 1
        with notices.progress(what, len(missing)) as show, _workers(workers, missing):
            locked: list[Variant] = []
            for place, variant in enumerate(missing):
                show(variant.entry.name, place - len(locked))
                if not variant.try_to_build(patience=0):
                    locked.append(variant)
            for place, variant in enumerate(locked, len(missing) - len(locked)):
                show(variant.entry.name, place)
                variant.build()
