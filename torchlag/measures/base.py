"""What all measures share as modules."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..arguments import widen


class KeepsPrecision(nn.Module):
    """A module whose buffers follow ``.to(device)``, but not ``.float()`` or ``.half()``.

    Those would round a boundary or a volume for good. Parameters are converted as usual.
    """

    def _keep(self, name: str, value: Tensor | None) -> None:
        """Hold a parameter as one, a tensor with a gradient as it is, and a copy of any other."""
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        elif value is None or value.requires_grad:
            self.register_buffer(name, value)
        else:
            self.register_buffer(name, widen(value).clone())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        buffers, self._buffers = self._buffers, {}
        try:
            for name, buffer in buffers.items():
                if buffer is not None and buffer.dtype == torch.float64:
                    probe = fn(buffer.new_empty(0, dtype=torch.float32))
                    moved = buffer if probe.device.type == "mps" else fn(buffer)
                    buffers[name] = moved if moved.dtype == torch.float64 else widen(buffer, probe)
                elif buffer is not None:
                    buffers[name] = fn(buffer)
            return super()._apply(fn, recurse)
        finally:
            self._buffers = buffers


class Measure(KeepsPrecision):
    """A measure that cells divide: a domain or ``Samples``."""

    _kind: str  # names the way from ``_geometry`` to an integrator
    dimension: int
    width: Tensor  # √(12 × the variance, averaged over the axes)

    @property
    def barycentre(self) -> Tensor:
        """The mean point, (d,)."""
        raise NotImplementedError

    @property
    def total(self) -> Tensor:
        """The mass, which a tessellation's volumes sum to."""
        raise NotImplementedError

    @property
    def bounds(self) -> Tensor:
        """The lower and the upper corner of the bounding box, (2, d)."""
        raise NotImplementedError

    def _geometry(self) -> tuple[Tensor, Tensor, Tensor]:
        """The tensors that define the measure."""
        raise NotImplementedError

    def _frame(self) -> Tensor:
        """The origin and the unit of length that a solve works in, (d + 1,)."""
        return torch.cat([self.barycentre.detach(), self.width.reshape(1)])
