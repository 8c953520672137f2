"""What results do as tensors do: move, detach, index and collate."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map
from torch.utils.data._utils.collate import default_collate_fn_map

from ..arguments import has_float64
from ..measures.base import Measure, allow_loading, items_of, mapped, stacked
from .pytrees import register_pytree

Class = TypeVar("Class", bound="type[Result]")


def _values(result: Any) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in fields(result)}


def _replaced(result: Any, values: dict[str, Any]) -> Any:
    return replace(result, **values)


class Result:
    """A frozen dataclass of tensors, other results and perhaps a measure."""

    _narrow: ClassVar[tuple[str, ...]] = ()  # the fields that have the type of a call's points

    def _described(self) -> list[str]:
        """The parts of its ``repr``: by default, the shape of each public tensor."""
        values = _values(self).items()
        return [
            f"{name}={tuple(own.shape)}"
            for name, own in values
            if isinstance(own, Tensor) and not name.startswith("_")
        ]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._described())})"

    def _mapped(self, change: Callable[[Tensor, bool], Tensor]) -> Self:
        """``change`` is also told whether a tensor is one of the narrow."""
        values = _values(self)
        for name, value in values.items():
            if isinstance(value, Tensor):
                values[name] = change(value, name in self._narrow)
            elif isinstance(value, Result):
                values[name] = value._mapped(change)
            elif isinstance(value, Measure):
                values[name] = mapped(value, lambda tensor: change(tensor, False))
        return _replaced(self, values)

    def to(self, *arguments: Any, **options: Any) -> Self:
        """The result on another device or in another type, with the arguments of ``Tensor.to``.

        Gradients flow through it. Its measure moves too, as a copy. A type applies to what has the
        type of the call's points: generators, seeds and weights stay in float64.
        """

        def change(tensor: Tensor, is_narrow: bool) -> Tensor:
            probe = tensor.new_empty(0, dtype=torch.float32).to(*arguments, **options)
            if not probe.is_floating_point():
                raise TypeError(f"a result needs a floating-point type, not {probe.dtype}")
            if is_narrow:
                return tensor.to(*arguments, **options)
            return tensor.to(probe.device if has_float64(probe.device) else "cpu")

        return self._mapped(change)

    def detach(self) -> Self:
        """The result cut from the graph, as is its measure."""
        return self._mapped(lambda tensor, _: tensor.detach())

    @classmethod
    def _filled(cls, name: str, tensor: Tensor, shape: Sequence[int]) -> Tensor:
        """A field with more rows, which are as those outside a mask."""
        whole = tensor.new_full(shape, 0 if tensor.is_floating_point() else -1)
        whole[tuple(map(slice, tensor.shape))] = tensor
        return whole

    @classmethod
    def _collated(cls, results: Sequence[Any]) -> Self:
        """A batch of them. A field that some lack is left out, as are names that differ."""
        values: dict[str, Any] = {}
        for name, first in _values(results[0]).items():
            own = [getattr(result, name) for result in results]
            if any(value is None for value in own):
                values[name] = None
            elif isinstance(first, Tensor):
                shape = tuple(map(max, zip(*(x.shape for x in own), strict=True)))
                filled = [x if x.shape == shape else cls._filled(name, x, shape) for x in own]
                values[name] = torch.stack(filled)
            elif isinstance(first, Result):
                values[name] = first._collated(own)
            elif isinstance(first, Measure):
                values[name] = stacked(own, results[0].converged.shape)
            else:
                values[name] = first if len(set(own)) == 1 or name == "_backend" else None
        return cls(**values)


class Batched(Result):
    """A result whose tensors all begin with the dimensions of a batch."""

    converged: Tensor

    def _described(self) -> list[str]:
        parts = [f"dimension={getattr(self, self._narrow[0]).shape[-1]}"]
        if self.converged.ndim:
            parts.append(f"batch={tuple(self.converged.shape)}")
        return [*parts, f"converged={self.converged.all()!r}"]

    def __len__(self) -> int:
        if self.converged.ndim == 0:
            name = type(self).__name__.removeprefix("Anisotropic").lower()
            raise TypeError(
                f"this is a single {name}, and only a batch can be indexed or has a len"
            )
        return len(self.converged)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        len(self)
        batch = self.converged.shape
        chosen = torch.arange(batch.numel(), device=self.converged.device).reshape(batch)[index]
        some = tree_map(lambda t: t.flatten(0, len(batch) - 1)[chosen.to(t.device)], self)
        measures = {n: v for n, v in _values(self).items() if isinstance(v, Measure)}
        return _replaced(some, {n: items_of(v, batch, chosen) for n, v in measures.items()})

    @classmethod
    def _collated(cls, results: Sequence[Any]) -> Self:
        shapes = {(*x.converged.shape, getattr(x, cls._narrow[0]).shape[-1]) for x in results}
        if len(shapes) > 1:
            raise ValueError(
                "results must have one batch shape and one dimension to be collated, but have "
                + " and ".join(f"{shape[:-1]} in {shape[-1]}D" for shape in sorted(shapes))
            )
        return super()._collated(results)


def register_result(*static: str) -> Callable[[Class], Class]:
    """Make a result known to pytrees, ``default_collate`` and ``torch.load``.

    The fields named are not leaves of its tree.
    """

    def register(cls: Class) -> Class:
        def collate(results: Sequence[Any], **options: Any) -> Any:
            if kinds := {type(result).__name__ for result in results if type(result) is not cls}:
                raise TypeError(f"a {cls.__name__} can't be collated with a {kinds.pop()}")
            return cls._collated(results)

        register_pytree(cls, static)
        default_collate_fn_map[cls] = collate
        allow_loading(cls)
        return cls

    return register
