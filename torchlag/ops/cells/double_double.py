"""Double-double arithmetic, on NumPy arrays and in kernels alike.

A number is the sum of a *head*, which is that number rounded to float64, and a *tail*. It has
about 32 digits. The sums are Knuth's and the products Dekker's, which need no fused multiply-add.
"""

from typing import Any

import numba

from ..runtime.dispatchers import Helper
from ..runtime.jit import Function

DoubleDouble = tuple[Any, Any]  # the head and the tail

_SPLITTER = 2.0**27 + 1


def _as_written(function: Function) -> Function:
    """Python runs the function itself. Kernels get a helper that rounds just as that does."""
    body = Helper(function, forceinline=True, fastmath=False)
    vars(function).update(body=body, _numba_type_=numba.typeof(body))
    return function


@_as_written
def two_sum(a: Any, b: Any) -> DoubleDouble:
    """The exact sum of two floats."""
    head = a + b
    part = head - a
    return head, (a - (head - part)) + (b - part)


@_as_written
def _halves(a: Any) -> tuple[Any, Any]:
    """Two floats of 26 bits whose sum is a."""
    scaled = _SPLITTER * a
    upper = scaled - (scaled - a)
    return upper, a - upper


@_as_written
def two_product(a: Any, b: Any) -> DoubleDouble:
    """The exact product of two floats."""
    head = a * b
    a_upper, a_lower = _halves(a)
    b_upper, b_lower = _halves(b)
    tail = (a_upper * b_upper - head) + a_upper * b_lower + a_lower * b_upper + a_lower * b_lower
    return head, tail


@_as_written
def add(x: DoubleDouble, y: DoubleDouble) -> DoubleDouble:
    """x + y."""
    head, tail = two_sum(x[0], y[0])
    return two_sum(head, tail + (x[1] + y[1]))


@_as_written
def subtract(x: DoubleDouble, y: DoubleDouble) -> DoubleDouble:
    """x − y."""
    return add(x, (-y[0], -y[1]))


@_as_written
def difference(x: DoubleDouble, y: DoubleDouble) -> Any:
    """x − y as a float, which is right to about its last digit however near the two are."""
    return (x[0] - y[0]) + (x[1] - y[1])


@_as_written
def multiply(x: DoubleDouble, y: DoubleDouble) -> DoubleDouble:
    """x y."""
    head, tail = two_product(x[0], y[0])
    return two_sum(head, tail + (x[0] * y[1] + x[1] * y[0]))
