"""The choice of the reductions on samples. docs/samples.md says what it rests on."""

from typing import Any

import torch
from torch import Tensor

from . import keops, on_keops, on_torch
from .base import Backend
from .on_numba import WIDEST, NumbaBackend

_PRUNED = WIDEST - 1  # the most dimensions in which the pruned kernels have a sparse Hessian
_FUSED = 16, 2**21  # beyond that, they win up to this d once torch can't keep N × M shares
_LAZY = 7, 2**26  # KeOps: its most d, and a guess at the least N × M that outlasts its calls


def choose(backend: str, device: torch.device, d: int, cells: int, samples: int) -> str:
    """The backend that a name stands for. Only one that was asked for by name can be lacking."""
    if backend == "keops" and (lack := keops.missing(device)):
        raise RuntimeError(f'backend="keops" needs {lack}. backend="torch" runs without it')
    if samples == 0:  # a rank with no share
        return "torch"
    if backend != "auto":
        return backend
    if device.type == "cpu":
        is_large = d <= _FUSED[0] and cells * samples >= _FUSED[1]
        return "numba" if d <= _PRUNED or is_large else "torch"
    is_large = device.type == "cuda" and d <= _LAZY[0] and cells * samples >= _LAZY[1]
    return "keops" if is_large and keops.works(device) else "torch"


def hold(backend: str, z: Tensor, weights: Tensor, reach: float, memory: dict[str, Any]) -> Backend:
    """The samples in the form that a chosen backend works on."""
    if backend == "numba":
        return NumbaBackend(z, weights, reach, memory)
    return (on_keops.KeopsBackend if backend == "keops" else on_torch.TorchBackend)(
        z, weights, reach
    )


def label_on_device(backend: str, points: Tensor, affine: Tensor) -> Tensor:
    """The hard argmax at points (M, d), by KeOps or torch."""
    return (on_keops if backend == "keops" else on_torch).label_points(points, affine)
