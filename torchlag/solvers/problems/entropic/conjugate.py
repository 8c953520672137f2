"""Conjugate gradients on all the items of a batch at once, on their device."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ....ops.runtime import threads
from ....ops.runtime.jit import Array
from ....ops.softmax.base import send
from ... import constants as K


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], tuple[Tensor, Tensor]],
    right: Tensor,
    found: Tensor | None,
    tolerance: Array,
    most: int,
    read: Callable[[Tensor], Array],
) -> tuple[Tensor, Array]:
    """The solutions (B, N, k), from ``found`` or from zero, and the relative residuals.

    ``precondition`` also gives a residual's squared sizes (norms, B, 1, 1), which must all fall.
    The first is in its own norm.
    """
    residual, (direction, sizes) = right, precondition(right)
    first, allowed = sizes.abs() + K.TINY, send(tolerance[:, None, None] ** 2, right)
    if found is None:
        found = torch.zeros_like(right)
    else:
        residual = right - apply(found)
        direction, sizes = precondition(residual)
    check = 1
    for spent in range(most + 1):
        left = (sizes.abs() / first).amax(0)
        if spent >= min(check, most):
            reached = np.sqrt(read(left.flatten())[0])
            check = spent + 1 + spent // 2 * (not right.is_cpu)  # a device is seldom asked
            if spent == most or not (reached > tolerance).any():
                break
        threads.stop_if_asked()
        image = apply(direction)
        curvature = (direction * image).sum((1, 2), keepdim=True)
        length = torch.where((left > allowed) & (curvature > 0), sizes[0] / curvature, 0.0)
        found, residual = found.addcmul(length, direction), residual.addcmul(length, -image)
        previous, (following, sizes) = sizes[0], precondition(residual)
        direction = following.addcmul_(torch.where(length > 0, sizes[0] / previous, 0.0), direction)
    return found, reached
