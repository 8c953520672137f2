"""The argument types of an entry point, as its annotations declare them.

They say what to compile before any call has been made.
"""

import inspect
import itertools
import typing
from types import UnionType
from typing import Annotated, Any

from numba.core import types

Signature = tuple[Any, ...]  # numba's type for each argument

NUMBERS = {int: types.int64, float: types.float64, bool: types.boolean}


def _choices(annotation: Any) -> list[Any]:
    """numba's types for an annotation."""
    origin, members = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        return list(members[1:])
    if origin in (typing.Union, UnionType):
        return [kind for member in members for kind in _choices(member)]
    if origin is tuple:
        return [*map(types.BaseTuple.from_types, itertools.product(*map(_choices, members)))]
    return [NUMBERS.get(annotation) or annotation._numba_type_]


def declared(function: Any) -> list[Signature]:
    """Every combination of the types that a function's arguments may have."""
    parameters = inspect.signature(function).parameters.values()
    return list(itertools.product(*(_choices(own.annotation) for own in parameters)))
