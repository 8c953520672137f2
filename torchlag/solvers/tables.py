"""Records of tensors with one entry for each item of a batch."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor


class Table:
    """Its tensors and nested tables have the items first, and are never changed in place.

    Its other fields are common to all the items. ``rows`` are distinct and rising.
    """

    def __len__(self) -> int:
        first = next(iter(vars(self).values()))
        return first.shape[0] if isinstance(first, Tensor) else len(first)

    def but(self, **changes: Any) -> Self:
        """A copy with other fields."""
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__ | changes
        return other

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply a function to each tensor, and to those in the same place in the others."""
        changes: dict[str, Any] = {}
        for name, own in vars(self).items():
            if isinstance(own, Tensor):
                changes[name] = function(own, *(vars(other)[name] for other in others))
            elif isinstance(own, Table):
                changes[name] = own.map(function, *(vars(other)[name] for other in others))
        return self.but(**changes)

    def tensors(self) -> list[Tensor]:
        """All of them, in the order of ``map``."""
        found: list[Tensor] = []

        def collect(own: Tensor) -> Tensor:
            found.append(own)
            return own

        self.map(collect)
        return found

    def take(self, rows: Tensor) -> Self:
        """Those items. Indexing would wake torch's threads, which spin on the kernels' cores."""
        return self if len(rows) == len(self) else self.map(lambda own: own.index_select(0, rows))

    def put(self, rows: Tensor, part: Self) -> Self:
        """With those items replaced."""
        if len(rows) == len(self):
            return part
        return self.map(lambda own, new: own.index_copy(0, rows, new), part)

    def where(self, flags: Tensor, other: Self) -> Self:
        """Its items where the flags (B, 1, 1) are set, and the other's elsewhere."""
        return self.map(lambda own, rest: torch.where(flags, own, rest), other)


def joined(parts: Sequence[Any]) -> Any:
    """The items of several arrays, tensors or tables, end to end."""
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    if isinstance(parts[0], Tensor):
        return torch.cat(list(parts))
    return parts[0].map(lambda *tensors: torch.cat(tensors), *parts[1:])


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Each item's inner product (B, 1, 1) of rows (B, N, k)."""
    return (left * right).sum((1, 2), keepdim=True)
