"""What all measures share as modules, and what the rest of the package may ask of one."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ..arguments import has_float64, refuse_items, widen
from ..ops.cells.domain import ExactIntegrator
from ..ops.runtime.jit import Array
from ..ops.shards import Shards

WIDTHS = 1e-140, 1e140  # between which float64 can hold a measure


def allow_loading(*things: Any) -> None:
    """Let ``torch.load`` with ``weights_only`` name them.

    As a pair each outlasts a user's ``safe_globals``, which forgets its own list when it ends.
    """
    torch.serialization.add_safe_globals([(x, f"{x.__module__}.{x.__qualname__}") for x in things])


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
            wide = widen(value)
            self.register_buffer(name, wide.clone() if wide is value else wide)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        buffers, self._buffers = self._buffers, {}
        try:
            for name, buffer in buffers.items():
                if buffer is not None and buffer.dtype == torch.float64:
                    probe = fn(buffer.new_empty(0, dtype=torch.float32))
                    moved = fn(buffer) if has_float64(probe.device) else buffer
                    buffers[name] = moved if moved.dtype == torch.float64 else widen(buffer, probe)
                elif buffer is not None:
                    buffers[name] = fn(buffer)
            return super()._apply(fn, recurse)
        finally:
            self._buffers = buffers


_PERIODIC = "periodic "  # before the kind of a periodic measure in a file
_KINDS: dict[str, type["Measure"]] = {}
Pick = Callable[[str, int], Tensor]


class Measure(KeepsPrecision):
    """A measure that cells divide: a domain or ``Samples``.

    A ``Box`` or ``Samples`` may be a batch of measures, whose shape is that of ``width``.
    """

    # Each kind describes itself here and in the private methods, and nothing else switches on it.
    _kind: ClassVar[str]  # its name in files and operators
    _fields: ClassVar[tuple[str, ...]]  # the tensors that define it
    _extras: ClassVar[tuple[str, ...]] = ()  # what else a file must hold
    _group = ""  # the name of the process group that shares it, if any
    _periodic: tuple[bool, ...] = ()  # a flag for each axis, if any of them is set
    dimension: int
    width: Tensor  # √(12 × the variance, averaged over the axes)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_kind" in vars(cls):
            _KINDS[cls._kind] = cls
            allow_loading(cls)

    @property
    def barycentre(self) -> Tensor:
        """The mean point, (..., d)."""
        raise NotImplementedError

    @property
    def total(self) -> Tensor:
        """The mass, which a tessellation's volumes sum to."""
        raise NotImplementedError

    @property
    def bounds(self) -> Tensor:
        """The lower and the upper corner of the bounding box, (..., 2, d)."""
        raise NotImplementedError

    def _size(self) -> Tensor | None:
        """The length, area or volume of the region that has mass, if that is known."""
        return None

    def _tensors(self) -> tuple[Tensor, ...]:
        """The fields, as a solve takes them."""
        return tuple(getattr(self, name) for name in self._fields)

    @classmethod
    def _integrator(cls, frame: Array, *fields: Array) -> ExactIntegrator:
        """What a solver sees of a domain with these fields, in a frame."""
        raise NotImplementedError

    @classmethod
    def _check_values(cls, *fields: Tensor) -> None:
        """Refuse a domain's fields, if they were spoilt after it was made."""
        raise NotImplementedError

    def _wrap(self, flags: tuple[bool, ...]) -> None:
        """Make a new measure periodic along some axes of its bounds."""
        raise ValueError(f"a {self._kind} can't be periodic")

    def _picked(self, pick: Pick) -> "Measure":
        """Another batch. ``pick`` gives its attribute of a name, with so many axes of its own."""
        raise ValueError(f"a batch has one {self._kind} for all its items, and these differ")

    def _state(self) -> dict[str, Tensor]:
        """All the tensors that it holds."""
        return {
            name: getattr(self, name) for name in (*self._fields, *self._extras, *self._buffers)
        }

    def _saved(self) -> dict[str, Tensor]:
        """What a file holds."""
        return {name: getattr(self, name) for name in (*self._fields, *self._extras)}

    @classmethod
    def _restored(cls, saved: Mapping[str, Tensor]) -> "Measure":
        """The inverse of ``_saved``."""
        return cls(*(saved[name] for name in cls._fields))


Kind = TypeVar("Kind", bound=Measure)


class Description(NamedTuple):
    """A measure as operators carry it."""

    kind: str
    tensors: tuple[Tensor, ...]
    frame: Tensor  # (..., d + 1): the origin and the unit of length that a solve works in


def kind_of(measure: Measure) -> str:
    """Its name in files and reports."""
    return measure._kind


def describe(measure: Measure) -> Description:
    """What ``integrator`` needs."""
    frame = torch.cat([measure.barycentre.detach(), measure.width[..., None]], -1)
    return Description(measure._kind, measure._tensors(), frame)


def tensors_of(measure: Measure) -> tuple[Tensor, ...]:
    """Its fields, as a solve takes them."""
    return measure._tensors()


def size_of(measure: Measure) -> Tensor | None:
    """The length, area or volume of the region that has mass. Samples do not know theirs."""
    return measure._size()


def group_of(measure: Measure) -> str:
    """The name of the process group that shares it, or nothing."""
    return measure._group


def periodic_axes(measure: Measure) -> tuple[bool, ...]:
    """A flag for each axis, or none at all if no axis is periodic."""
    return measure._periodic


def made_periodic(measure: Kind, flags: tuple[bool, ...]) -> Kind:
    """A new measure, periodic along any axes that are flagged."""
    if any(flags):
        measure._wrap(flags)
    return measure


def together(measure: Any, subject: str = "") -> AbstractContextManager[None]:
    """A stretch of a call. If it raises on one rank that shares a measure, it does on all."""
    if isinstance(measure, Measure) and measure._group:
        return Shards(measure._group, measure.width.device).together(subject)
    return nullcontext()


def _spread(measure: Measure, name: str, axes: int, batch: Sequence[int]) -> Tensor:
    tensor: Tensor = getattr(measure, name)
    return tensor.expand((*batch, *tensor.shape[tensor.ndim - axes :]))


def items_of(measure: Measure, batch: Sequence[int], chosen: Tensor) -> Measure:
    """The measure of some items of a call's batch, which are counted as if it were flat."""

    def pick(name: str, axes: int) -> Tensor:
        whole = _spread(measure, name, axes, batch)
        return whole[torch.unravel_index(chosen.to(whole.device), tuple(batch))]

    return (
        made_periodic(measure._picked(pick), measure._periodic) if measure.width.ndim else measure
    )


def stacked(measures: Sequence[Measure], batch: Sequence[int]) -> Measure:
    """One measure for the results of several calls, each of which had this batch shape."""
    first = measures[0]
    if len(kinds := {own._kind for own in measures}) > 1:
        raise ValueError(f"a batch has one kind of measure, not {' and '.join(sorted(kinds))}")
    if len({own._periodic for own in measures}) > 1:
        raise ValueError("the items of a batch must be periodic along the same axes")

    def is_first(own: Measure) -> bool:
        pairs = ((getattr(own, n), getattr(first, n)) for n in (*own._fields, "width"))
        return own is first or all(not a.requires_grad and torch.equal(a, b) for a, b in pairs)

    def pick(name: str, axes: int) -> Tensor:
        parts = [_spread(own, name, axes, batch) for own in measures]
        if len({part.shape for part in parts}) > 1:
            raise ValueError("the items of a batch must have equally many samples")
        return torch.stack(parts)

    if all(map(is_first, measures)):
        return first
    return made_periodic(first._picked(pick), first._periodic)


def mapped(measure: Kind, change: Callable[[Tensor], Tensor]) -> Kind:
    """A copy with changed tensors, which leaves a module's own measure as it is."""
    tensors = {name: change(tensor) for name, tensor in measure._state().items()}
    if all(tensor is getattr(measure, name) for name, tensor in tensors.items()):
        return measure
    other = object.__new__(type(measure))  # torch.compile can't trace ``copy.copy`` of a module
    other.__dict__.update(measure.__dict__)
    other.__dict__.update({"_parameters": {}, "_buffers": {} if measure._group else tensors})
    if measure._group:
        other.__dict__.update(tensors)
    return other


def kept_with(tensor: Tensor) -> dict[str, Any]:
    """A place for what was worked out from a tensor, which is freed with it.

    An optimiser or a load may have changed the tensor since, so a reader must check what it finds.
    A weak dictionary would run Python as it frees an entry, and lose a Ctrl-C that arrived then.
    """
    memory: dict[str, Any] = vars(tensor.untyped_storage()).setdefault("_torchlag", {})
    return memory


def _is_same(one: Measure, other: Measure) -> bool:
    if one._periodic != other._periodic or one._group != other._group:
        return False
    ours, theirs = one._state(), other._state()
    return ours.keys() == theirs.keys() and all(
        a.device == b.device and a.dtype == b.dtype and torch.equal(a, b)
        for a, b in zip(ours.values(), theirs.values(), strict=True)
    )


def snapshot(measure: Kind) -> Kind:
    """A copy for a result to keep, which no later load or optimiser step changes.

    Results share one for as long as the measure is the same, unless gradients flow through it.
    """
    if torch.compiler.is_exporting() or measure.width.is_meta:
        return measure
    tensors = measure._state().values()
    if torch.compiler.is_compiling() or any(map(_is_tracked, tensors)):
        return mapped(measure, torch.clone)
    memory = kept_with(getattr(measure, measure._fields[0]))
    if "is_snapshot" in memory:  # or a loop that passes a result's measure on would keep a chain
        return measure
    if "snapshot" not in memory or not _is_same(measure, memory["snapshot"]):
        with torch.inference_mode(False):  # a later call may need it in a graph
            memory["snapshot"] = copy = mapped(measure, torch.clone)
        kept_with(getattr(copy, copy._fields[0]))["is_snapshot"] = True
    kept: Kind = memory["snapshot"]
    return kept


def may_need_gradients(measure: Measure) -> bool:
    """Whether a derivative in its fields could be asked for. An exported program's may be later."""
    if torch.compiler.is_exporting():
        return True
    tensors = measure._state().values()
    if torch.compiler.is_compiling():
        return any(tensor.requires_grad for tensor in tensors)
    return any(map(_is_tracked, tensors))


def _is_tracked(tensor: Tensor) -> bool:
    """Whether autograd or a transform such as ``vmap`` follows it."""
    is_dual = torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    return tensor.requires_grad or is_dual or torch._C._are_functorch_transforms_active()


def integrator(
    kind: str, frame: Tensor, tensors: Sequence[Tensor], batch: Sequence[int] = ()
) -> ExactIntegrator:
    """A domain's convex pieces. A batch of domains gets one for each item of the call's."""
    arrays = [tensor.numpy(force=True) for tensor in (frame, *tensors)]
    if frame.ndim > 1 and 0 not in batch:
        arrays = [
            np.broadcast_to(x, (*batch, x.shape[-1])).reshape(-1, x.shape[-1]) for x in arrays
        ]
    memory, contents = kept_with(tensors[0]), [(x.shape, x.dtype, x.tobytes()) for x in arrays]
    known, found = memory.get(kind, (None, None))
    if known != contents:
        _KINDS[kind]._check_values(*(tensor.detach() for tensor in tensors))
        is_sound = frame.isfinite().all(-1) & (frame[..., -1] > 0)
        refuse_items(~is_sound, f"the {kind}'s barycentre or width is spoilt{{}}: make it again")
        found = _KINDS[kind]._integrator(*(array.copy() for array in arrays))
        memory[kind] = contents, found
    return found


def saved_fields(measure: Measure) -> tuple[str, dict[str, Tensor]]:
    """What a file calls a measure, and what it holds of it."""
    if not measure._periodic:
        return measure._kind, measure._saved()
    flags = torch.tensor(measure._periodic, device="cpu")
    return _PERIODIC + measure._kind, measure._saved() | {"periodic": flags}


def required_fields() -> dict[str, tuple[str, ...]]:
    """What a file must hold of each kind."""
    plain = {kind: (*cls._fields, *cls._extras) for kind, cls in _KINDS.items()}
    return plain | {_PERIODIC + kind: (*names, "periodic") for kind, names in plain.items()}


def restored(kind: str, saved: Mapping[str, Tensor], flags: tuple[bool, ...]) -> Measure:
    """The measure that a file holds, given its checked flags."""
    return made_periodic(_KINDS[kind.removeprefix(_PERIODIC)]._restored(saved), flags)
