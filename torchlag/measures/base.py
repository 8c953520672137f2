"""What all measures share as modules, and what the rest of the package may ask of one."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..arguments import widen
from ..integrators.exact import ExactIntegrator
from ..integrators.soft import SoftIntegrator
from ..kernels.runtime.jit import Array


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


_KINDS: dict[str, type["Measure"]] = {}


class Measure(KeepsPrecision):
    """A measure that cells divide: a domain or ``Samples``."""

    # Each kind describes itself here and in the private methods, and nothing else switches on it.
    _kind: ClassVar[str]  # its name in files and operators
    _fields: ClassVar[tuple[str, ...]]  # the tensors that define it
    _extras: ClassVar[tuple[str, ...]] = ()  # what else a file must hold
    dimension: int
    width: Tensor  # √(12 × the variance, averaged over the axes)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_kind" in vars(cls):
            _KINDS[cls._kind] = cls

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

    def _tensors(self) -> tuple[Tensor, ...]:
        """The fields, as a solve takes them."""
        return tuple(getattr(self, name) for name in self._fields)

    @classmethod
    def _integrator(cls, frame: Array, *fields: Array) -> ExactIntegrator | SoftIntegrator:
        """What a solver sees of a measure with these fields, in a frame."""
        raise NotImplementedError

    def _saved(self) -> dict[str, Tensor]:
        """What a file holds."""
        return {name: getattr(self, name) for name in (*self._fields, *self._extras)}

    @classmethod
    def _restored(cls, saved: Mapping[str, Tensor]) -> "Measure":
        """The inverse of ``_saved``."""
        return cls(*(saved[name] for name in cls._fields))


class Description(NamedTuple):
    """A measure as operators carry it."""

    kind: str
    tensors: tuple[Tensor, ...]
    frame: Tensor  # (d + 1,): the origin and the unit of length that a solve works in


def kind_of(measure: Measure) -> str:
    """Its name in files and reports."""
    return measure._kind


def describe(measure: Measure) -> Description:
    """What ``integrator`` needs."""
    frame = torch.cat([measure.barycentre.detach(), measure.width.reshape(1)])
    return Description(measure._kind, measure._tensors(), frame)


_recent: deque[tuple[str, list[Array], ExactIntegrator | SoftIntegrator]] = deque(maxlen=4)


def integrator(
    kind: str, frame: Tensor, tensors: Sequence[Tensor]
) -> ExactIntegrator | SoftIntegrator:
    """A measure's sorted tiles or convex pieces, looked up by its tensors' content.

    Unlike state on the module, that stays right after an optimiser step, a copy or a load.
    """
    arrays = [tensor.detach().cpu().numpy() for tensor in (frame, *tensors)]
    for known_kind, known, found in tuple(_recent):
        if known_kind == kind and all(map(np.array_equal, known, arrays)):
            return found
    built = _KINDS[kind]._integrator(*arrays)
    _recent.appendleft((kind, [array.copy() for array in arrays], built))
    return built


def saved_fields(measure: Measure) -> dict[str, Tensor]:
    """What a file holds of a measure."""
    return measure._saved()


def required_fields() -> dict[str, tuple[str, ...]]:
    """What a file must hold of each kind."""
    return {kind: (*cls._fields, *cls._extras) for kind, cls in _KINDS.items()}


def restored(kind: str, saved: Mapping[str, Tensor]) -> Measure:
    """The measure that a file holds."""
    return _KINDS[kind]._restored(saved)
