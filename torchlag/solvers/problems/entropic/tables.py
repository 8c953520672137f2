"""Records with one entry for each item, from which some items can be taken and put back."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ....ops.runtime.jit import Array
from ....ops.softmax.base import send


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

    def take(self, rows: Array) -> Self:
        """Those items."""
        return self if len(rows) == len(self) else _Rows(rows).take(self)

    def put(self, rows: Array, part: Self) -> Self:
        """With those items replaced."""
        return part if len(rows) == len(self) else _Rows(rows).put(self, part)


_BY_ITEM = Tensor, np.ndarray, Table


def _fields(table: Table) -> list[tuple[str, Any]]:
    return [(name, own) for name, own in vars(table).items() if isinstance(own, _BY_ITEM)]


class _Rows:
    """Some items. Their numbers go to a device once, however many fields need them there."""

    def __init__(self, rows: Array) -> None:
        self.rows, self.sent = rows, dict[torch.device, Tensor]()

    def _beside(self, values: Tensor) -> Tensor:
        if (device := values.device) not in self.sent:
            self.sent[device] = send(self.rows, values)
        return self.sent[device]

    def take(self, values: Any) -> Any:
        if isinstance(values, Tensor):
            return values.index_select(0, self._beside(values))
        if isinstance(values, Table):
            return values.but(**{name: self.take(own) for name, own in _fields(values)})
        return values[self.rows]

    def put(self, values: Any, part: Any) -> Any:
        if isinstance(values, Tensor):
            return torch.index_copy(values, 0, self._beside(values), part)
        if isinstance(values, Table):
            return values.but(**{n: self.put(own, vars(part)[n]) for n, own in _fields(values)})
        values = values.copy()
        values[self.rows] = part
        return values


def take(values: Any, rows: Array) -> Any:
    """Some items of a tensor, an array or a table."""
    return values if len(rows) == len(values) else _Rows(rows).take(values)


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
    return part if len(rows) == len(values) else _Rows(rows).put(values, part)
