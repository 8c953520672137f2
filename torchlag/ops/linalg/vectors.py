"""Arithmetic on rows (y, φ), and on pairs of them."""

from ..cells.torus import Torus, translation
from ..runtime.jit import Array, Float2D, gil_kernel, helper, inline, pointer


@gil_kernel
def dot(left: Float2D, right: Float2D) -> float:
    """The inner product of two (N, k) arrays. Unlike BLAS it wakes no threads of its own."""
    total, x, y = 0.0, pointer(left), pointer(right)
    for e in range(left.size):
        total += x[e] * y[e]
    return total


@gil_kernel
def add_scaled(out: Float2D, factor: float, vector: Float2D) -> None:
    """out += factor × vector, with no array in between."""
    x, y = pointer(vector), pointer(out)
    for e in range(out.size):
        y[e] += factor * x[e]


@helper
def copy(source: Array, target: Array) -> None:
    """Copy an array to the start of another."""
    x, y = pointer(source), pointer(target)
    for e in range(source.size):
        y[e] = x[e]


@helper
def clear(target: Array) -> None:
    """Fill an array with zeros."""
    y = pointer(target)
    for e in range(target.size):
        y[e] = 0


@inline
def pair_products(
    affine: Array, step: Array, i: int, j: int, torus: Torus, shift: int
) -> tuple[float, float, float]:
    """For u, which is yᵢ less an image of yⱼ, and the step's change w in it: |u|², ⟨u, w⟩, |w|²."""
    span, along, change = 0.0, 0.0, 0.0
    for a in range(affine.shape[1] - 1):
        apart, moved = affine[i, a] - affine[j, a], step[i, a] - step[j, a]
        if shift != 0:
            apart -= torus.slope * translation(torus, shift, a)
        span, along, change = span + apart**2, along + apart * moved, change + moved**2
    return span, along, change


@inline
def facet_product(blocks: Array, e: int, r: int, step: Array, i: int, j: int, lift: float) -> float:
    """Row r of a facet's block times the step's difference across it, with φⱼ's lifted."""
    moved = -lift * blocks[e, r, blocks.shape[2] - 1]
    for c in range(blocks.shape[2]):
        moved += blocks[e, r, c] * (step[i, c] - step[j, c])
    return moved


@inline
def pair_dot(rows: Array, i: int, j: int, directions: Array, e: int) -> float:
    """⟨directions[e], yᵢ − yⱼ⟩."""
    total = 0.0
    for a in range(directions.shape[1]):
        total += directions[e, a] * (rows[i, a] - rows[j, a])
    return total


@inline
def pair_scatter(out: Array, i: int, j: int, directions: Array, e: int, amount: float) -> None:
    """The adjoint of ``pair_dot``: row i gains amount × directions[e], and row j loses it."""
    for a in range(directions.shape[1]):
        out[i, a] += amount * directions[e, a]
        out[j, a] -= amount * directions[e, a]
