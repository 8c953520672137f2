"""The hard argmax at fresh draws, which is nearly all the work of a transport from a distribution.

The draws lie near the origin. Above 3D no cell is small beside that distance, so float32 will do.
"""

import numpy as np
import torch
from torch import Tensor

from ..cells import raster
from .backends import choose, label_on_device
from .fused import label_densely

_BINNED, _FUSED = 3, 64  # the most dimensions for each kernel. Beyond, the product is all the cost
_BULK, _GLANCE = 0.99, 2000  # the share of the draws that are binned together, as so many tell it


def _label_in_bins(points: Tensor, affine: Tensor) -> Tensor:
    """The bins are even, so a few draws far out would leave all the others in a few of them."""
    given, labels = points.double().numpy(), np.empty(len(points), np.int64)
    sizes, origin = np.einsum("ma,ma->m", given, given), np.zeros(given.shape[1])
    is_far = sizes > np.quantile(sizes[:_GLANCE], _BULK)
    for rows in (np.flatnonzero(is_far), np.flatnonzero(~is_far)):
        if len(rows):
            labels[rows] = raster.label_points(given.take(rows, 0), origin, affine.numpy())
    return torch.from_numpy(labels)


def label_draws(backend: str, points: Tensor, affine: Tensor) -> Tensor:
    """At points (M, d), for rows (y, φ) on their device. ``backend`` may be "auto"."""
    (count, d), is_compiled = points.shape, points.is_cpu and backend in ("auto", "numba")
    if is_compiled and d <= _BINNED:
        return _label_in_bins(points, affine)
    if is_compiled and d <= _FUSED:
        return torch.from_numpy(label_densely(points.numpy(), affine.numpy()))
    backend = choose(backend, points.device, d, len(affine), count)
    kind = torch.float64 if d <= _BINNED else torch.float32
    return label_on_device(backend, points.to(kind), affine.to(kind))
