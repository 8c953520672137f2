"""The choice of the reductions on samples."""

import functools

import torch

from ..kernels.softmax import keops
from ..kernels.softmax.on_numba import NumbaSoftmax
from .soft import Backend


def uses_keops(backend: str, device: torch.device) -> bool:
    """On a CPU the numba kernels are the faster, so ``"auto"`` means KeOps only on a GPU."""
    if backend == "auto":
        return device.type == "cuda" and keops.missing(device) is None
    if backend == "keops" and (lack := keops.missing(device)):
        raise RuntimeError(f'backend="keops" needs {lack}. backend="numba" runs without it')
    return backend == "keops"


def softmax_backend(backend: str, device: torch.device) -> Backend:
    """The reductions for samples on a device."""
    if not uses_keops(backend, device):
        return NumbaSoftmax
    from ..kernels.softmax.on_keops import KeopsSoftmax

    return functools.partial(KeopsSoftmax, device=device)
