"""Load KeOps quietly, find out whether it works, and run its reductions safely."""

import contextlib
import functools
import io
import os
import shutil
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..runtime.notices import announce
from .keops_cache import building, import_keops

_lock = threading.RLock()  # KeOps keeps each formula's arguments in shared state
_ready: set[tuple[object, ...]] = set()


@contextlib.contextmanager
def _may_compile() -> Iterator[None]:
    """KeOps prints as it compiles.

    It only prints a compiler's errors too, and then fails to load what was not built.
    """
    notice, printed = threading.Timer(3.0, announce, ["KeOps formulas"]), io.StringIO()
    notice.start()
    try:
        with contextlib.redirect_stdout(printed):
            yield
    except (ImportError, OSError) as error:
        said = printed.getvalue().partition("There were warnings or errors :")[2].strip()
        raise RuntimeError(
            'KeOps could not compile its code. backend="torch" needs no compiler. '
            + (f"The compiler said:\n{said[:4000]}" if said else f"The cause: {error}")
        ) from error
    finally:
        notice.cancel()


@contextlib.contextmanager
def _new_formula() -> Iterator[None]:
    """A quiet KeOps would not even print the compiler's errors."""
    import keopscore

    verbose, keopscore.verbose = keopscore.verbose, True
    try:
        with _may_compile(), building():
            yield
    finally:
        keopscore.verbose = verbose


@functools.cache
def _lazy_tensor() -> Any:
    with _may_compile():
        import_keops()
        from pykeops.torch import LazyTensor
    return LazyTensor


@functools.cache
def missing(device: torch.device) -> str | None:
    """What KeOps lacks to run on a device, if anything."""
    from importlib.util import find_spec

    if device.type not in ("cpu", "cuda"):
        return f"samples on a CPU or a CUDA device, and these are on {device}"
    if find_spec("pykeops") is None:
        return "the package pykeops, which is not installed and does not run on native Windows"
    compiler = os.environ.get("CXX") or "g++"
    if shutil.which(compiler.split()[0]) is None:
        return f"a C++ compiler at run time, and {compiler!r} was not found: install g++ or set CXX"
    if device.type == "cuda":
        try:
            _lazy_tensor()
        except TypeError:  # it compares the version of a libcudart that it did not find
            return "a CUDA toolkit for samples on a GPU, and found no libcudart on the library path"
        from pykeops.config import gpu_available

        if not gpu_available:  # it would run its CPU code on the device's pointers
            return "a CUDA toolkit for samples on a GPU, and found no libnvrtc on the library path"
    return None


@functools.cache
def works(device: torch.device) -> bool:
    """Whether KeOps can build a formula for a device, and gets it right."""
    try:
        if missing(device):
            return False
        table = torch.eye(4, dtype=torch.float64, device=device)
        return winners(table[None, None], table[None, None]).flatten().tolist() == [0, 1, 2, 3]
    except Exception:  # its ways to fail are many, and none should stop a solve that can do without
        return False


def padded(table: Tensor) -> Tensor:
    """Add columns of zeros. Few widths mean few formulas, and each takes seconds to compile."""
    return torch.nn.functional.pad(table, (0, -table.shape[-1] % 4)).contiguous()


def reduce(formula: Callable[..., Any], outer: list[Tensor], inner: list[Tensor]) -> Tensor:
    """``formula(*outer, *inner, how)``: a reduction over the rows of the inner tables.

    Each table has two batch axes, which broadcast, then its rows and its columns.
    """
    device, on_gpu = outer[0].device, outer[0].is_cuda
    key = (formula, device, *(table.shape[-1] for table in outer + inner))
    # Left to itself, KeOps sends CPU tensors to the first GPU.
    how = {"dim": 3, "backend": "GPU" if on_gpu else "CPU"}
    with _lock, torch.cuda.device(device) if on_gpu else contextlib.nullcontext():
        lazy = _lazy_tensor()
        tables = [lazy(table.contiguous()[:, :, :, None]) for table in outer]
        tables += [lazy(table.contiguous()[:, :, None]) for table in inner]
        if on_gpu:  # it launches on the null stream, which does not wait for torch's side streams
            torch.cuda.current_stream().synchronize()
        with contextlib.nullcontext() if key in _ready else _new_formula():
            result: Tensor = formula(*tables, how)
        _ready.add(key)
    return result


def _argmax(z: Any, affine: Any, how: Any) -> Any:
    return (z | affine).argmax(**how)


def winners(z: Tensor, affine: Tensor) -> Tensor:
    """The hard argmax, in a last axis of its own."""
    return reduce(_argmax, [z], [affine]).long()
