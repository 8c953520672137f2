"""Records with one entry for each item, from which some items can be taken and put back."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ...kernels.runtime.jit import Array
from ...kernels.softmax.base import send


class Table:
    """Its tensors, arrays and tables have the items first, and are never changed in place.

    The first is no table. ``rows`` are rising, so as many as there are items are all of them.
    """

    def __len__(self) -> int:
        return int(next(iter(vars(self).values())).shape[0])

    def but(self, **changes: Any) -> Self:
        """A copy with other fields."""
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__ | changes
        return other

    def _mapped(self, function: Callable[[str, Any], Any]) -> Self:
        fields = vars(self).items()
        return self.but(**{n: function(n, x) for n, x in fields if isinstance(x, _BY_ITEM)})

    def take(self, rows: Array) -> Self:
        """Those items."""
        return self if len(rows) == len(self) else self._mapped(lambda _, own: take(own, rows))

    def put(self, rows: Array, part: Self) -> Self:
        """With those items replaced."""
        if len(rows) == len(self):
            return part
        return self._mapped(lambda name, own: put(own, rows, vars(part)[name]))


_BY_ITEM = Tensor, np.ndarray, Table


def take(values: Any, rows: Array) -> Any:
    """Some items of a tensor, an array or a table."""
    if len(rows) == len(values):
        return values
    if isinstance(values, Tensor):
        return values.index_select(0, send(rows, values))
    return values.take(rows) if isinstance(values, Table) else values[rows]


def joined(parts: Sequence[Any]) -> Any:
    """The items of several, end to end."""
    first = parts[0]
    if len(parts) == 1 or not isinstance(first, _BY_ITEM):
        return first
    if isinstance(first, Table):
        return first.but(**{name: joined([vars(x)[name] for x in parts]) for name in vars(first)})
    return torch.cat(list(parts)) if isinstance(first, Tensor) else np.concatenate(parts)


def put(values: Any, rows: Array, part: Any) -> Any:
    """A copy of one, with some items replaced."""
    if len(rows) == len(values):
        return part
    if isinstance(values, Tensor):
        return torch.index_copy(values, 0, send(rows, values), part)
    if isinstance(values, Table):
        return values.put(rows, part)
    values = values.copy()
    values[rows] = part
    return values
