"""Load KeOps quietly, and run its reductions on the tile-cell pairs that survive pruning."""

import contextlib
import functools
import io
import os
import shutil
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cells.prune import Candidates
from ..runtime.jit import Array, announce_compiling
from .tiles import TILE, Tiles

_lock = threading.RLock()  # KeOps keeps each formula's arguments in shared state
_ready: set[tuple[object, ...]] = set()


@contextlib.contextmanager
def _may_compile() -> Iterator[None]:
    """KeOps prints as it compiles, and two processes that write its cache at once corrupt it.

    It only prints a compiler's errors too, and then fails to load what was not built.
    """
    from filelock import FileLock

    folder = Path(os.environ.get("KEOPS_CACHE_FOLDER") or Path.home() / ".cache")
    folder.mkdir(parents=True, exist_ok=True)
    notice, printed = threading.Timer(3.0, announce_compiling, ["KeOps formulas"]), io.StringIO()
    with FileLock(folder / "torchlag-keops.lock"), contextlib.redirect_stdout(printed):
        import keopscore

        verbose, keopscore.verbose = keopscore.verbose, True
        notice.start()
        try:
            yield
        except (ImportError, OSError) as error:
            said = printed.getvalue().partition("There were warnings or errors :")[2].strip()
            raise RuntimeError(
                'KeOps could not compile its code. backend="numba" needs no compiler. '
                + (f"The compiler said:\n{said[:4000]}" if said else "The compiler gave no message")
            ) from error
        finally:
            keopscore.verbose = verbose
            notice.cancel()


@functools.cache
def _lazy_tensor() -> Any:
    with _may_compile():
        from pykeops.torch import LazyTensor
    return LazyTensor


@functools.cache
def missing(device: torch.device) -> str | None:
    """What KeOps lacks to run on a device, if anything."""
    from importlib.util import find_spec

    if find_spec("pykeops") is None:
        return "the package pykeops, which is not installed and does not run on native Windows"
    compiler = os.environ.get("CXX") or "g++"
    if shutil.which(compiler.split()[0]) is None:
        return f"a C++ compiler at run time, and {compiler!r} was not found: install g++ or set CXX"
    if device.type == "cuda":
        _lazy_tensor()
        from pykeops.config import gpu_available

        if not gpu_available:  # it would run its CPU code on the device's pointers
            return "a CUDA toolkit for samples on a GPU, and found no libnvrtc on the library path"
    return None


def padded(table: Tensor, width: int) -> Tensor:
    """Add columns of zeros. Few widths mean few formulas, and each takes seconds to compile."""
    return torch.nn.functional.pad(table, (0, width - table.shape[1])).contiguous()


def padded_width(columns: int) -> int:
    """The width that serves so many columns."""
    return -(-columns // 4) * 4


def reduce(
    formula: Callable[..., Any],
    outer: list[Tensor],
    inner: list[Tensor],
    ranges: tuple[Tensor, ...],
) -> Tensor:
    """``formula(*outer, *inner, how)``: a reduction over the rows of the inner tables."""
    device = outer[0].device
    key = (formula, device, *(table.shape[1] for table in outer + inner))
    # Left to itself, KeOps sends CPU tensors to the first GPU.
    how = {"dim": 1, "ranges": ranges, "backend": "GPU" if device.type == "cuda" else "CPU"}
    with _lock:
        lazy = _lazy_tensor()
        tables = [lazy(table[:, None]) for table in outer] + [lazy(table[None]) for table in inner]
        with contextlib.nullcontext() if key in _ready else _may_compile():
            result: Tensor = formula(*tables, how)
        _ready.add(key)
    return result


def block_ranges(
    near: Candidates, cells: int, device: torch.device
) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    """KeOps ``ranges`` for reductions over the cells, and for those over the samples."""
    tiles = np.arange(len(near.starts) - 1)
    by_cell = np.repeat(tiles, np.diff(near.starts))[np.argsort(near.cells, kind="stable")]

    def spans(items: Array, length: int) -> Array:
        return np.stack([items * length, (items + 1) * length], 1)

    parts = [
        spans(tiles, TILE), near.starts[1:], spans(near.cells, 1),
        spans(np.arange(cells), 1), np.bincount(near.cells, minlength=cells).cumsum(),
        spans(by_cell, TILE),
    ]  # fmt: skip
    ranges = tuple(torch.as_tensor(part, dtype=torch.int64, device=device) for part in parts)
    return ranges, ranges[3:] + ranges[:3]


def resident_samples(tiles: Tiles, device: torch.device) -> tuple[Tensor, Tensor]:
    """z (M, width) and the weights (M, 1) on the device. They are sent once."""
    if str(device) not in tiles.on_device:
        z = padded(torch.from_numpy(tiles.z.T).to(device), padded_width(len(tiles.z)))
        tiles.on_device[str(device)] = z, torch.from_numpy(tiles.weights).to(device)[:, None]
    resident: tuple[Tensor, Tensor] = tiles.on_device[str(device)]
    return resident


def _argmax(z: Any, affine: Any, how: Any) -> Any:
    return (z | affine).argmax(**how)


def winners(z: Tensor, affine: Tensor, ranges: tuple[Tensor, ...]) -> Tensor:
    """The hard argmax. Pruning leaves every tile its winner, so no row is empty."""
    return reduce(_argmax, [z], [affine], ranges)[:, 0].long()


def label_tiles(tiles: Tiles, affine: Array, device: torch.device) -> Array:
    """The cell of each sample, in the samples' own order."""
    z, _ = resident_samples(tiles, device)
    ranges, _ = block_ranges(tiles.candidates(affine, np.zeros(len(affine))), len(affine), device)
    table = padded(torch.from_numpy(affine).to(device), z.shape[1])
    return tiles.restore(winners(z, table, ranges).cpu().numpy()).astype(np.int64)
