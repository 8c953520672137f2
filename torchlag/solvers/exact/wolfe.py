"""Wolfe's method for the point of a convex set that is nearest to the origin.

The caller supplies points of the set, each the furthest in the direction opposite to ``nearest``.
The method keeps the few of them whose convex hull holds the nearest point so far.
"""

import math

from ...ops.linalg.vectors import clear, copy
from ...ops.runtime.jit import Array, helper
from ...ops.runtime.structs import Struct, floats
from ..constants import TINY
from . import constants as K

_WIDTH = 4 * K.MAX_PARTS  # the most coordinates: d + 1 for each part of a tie


class Simplex(Struct):
    """Affinely independent points, and the convex combination of them with the least norm."""

    size: int  # the coordinates in use
    count: int
    points = floats(f"{_WIDTH + 1} {_WIDTH}")
    weights = floats(f"{_WIDTH + 1}")
    nearest = floats(f"{_WIDTH}")
    affine_weights = floats(f"{_WIDTH + 1}")  # the rest is work space
    basis = floats(f"{_WIDTH + 2} {_WIDTH + 1}")
    upper = floats(f"{_WIDTH + 2} {_WIDTH + 2}")


@helper
def inner(left: Array, right: Array, size: int) -> float:
    """The inner product of the first coordinates of two vectors."""
    total = 0.0
    for a in range(size):
        total += left[a] * right[a]
    return total


@helper
def _find_affine_weights(simplex: Simplex) -> None:
    """Those of the least point of the affine hull, by modified Gram-Schmidt.

    They are proportional to the least-squares solution of Σ wⱼ (pⱼ, 1) = (0, 1).
    """
    basis, upper, weights = simplex.basis, simplex.upper, simplex.affine_weights
    size, count, points = simplex.size, simplex.count, simplex.points
    for j in range(count + 1):
        for a in range(size):
            basis[j, a] = points[j, a] if j < count else 0.0
        basis[j, size] = 1.0
        for i in range(j):
            upper[i, j] = inner(basis[i], basis[j], size + 1) / upper[i, i]
            for a in range(size + 1):
                basis[j, a] -= upper[i, j] * basis[i, a]
        upper[j, j] = inner(basis[j], basis[j], size + 1) + TINY
    total = 0.0
    for i in range(count - 1, -1, -1):
        weights[i] = upper[i, count]
        for j in range(i + 1, count):
            weights[i] -= upper[i, j] * weights[j]
        total += weights[i]
    for i in range(count):
        weights[i] /= total


@helper
def add_point(simplex: Simplex) -> float:
    """Take on the point in row ``count``, and drop those of no more use. Returns the least norm."""
    points, weights, wanted = simplex.points, simplex.weights, simplex.affine_weights
    weights[simplex.count] = 0.0
    simplex.count += 1
    while True:
        _find_affine_weights(simplex)
        length, dropped = 1.0, -1
        for j in range(simplex.count):
            if weights[j] + length * (wanted[j] - weights[j]) < 0:
                length, dropped = weights[j] / (weights[j] - wanted[j]), j
        for j in range(simplex.count):
            weights[j] = max(weights[j] + length * (wanted[j] - weights[j]), 0.0)
        if dropped < 0:
            break
        simplex.count -= 1
        weights[dropped] = weights[simplex.count]
        copy(points[simplex.count], points[dropped])
    nearest = simplex.nearest
    clear(nearest)
    for j in range(simplex.count):
        for a in range(simplex.size):
            nearest[a] += weights[j] * points[j, a]
    return math.sqrt(inner(nearest, nearest, simplex.size))
