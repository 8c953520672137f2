"""Sampling and quadrature rules. Each gives points (M, d) and weights that sum to 1."""

import os

import numpy as np
import torch

from ..ops.cells.raster import density_on_grid, grid_axes
from ..ops.runtime.jit import Array
from .shapes import Shape

RULES = ("sobol", "grid", "gauss", "random")
_COPIES = 5  # of the samples, which are in memory at once while they are drawn and measured


def check_room(count: int, d: int, name: str = "count") -> None:
    """Refuse more samples than fit in memory. Unix would grant it, and then kill the process."""
    if not hasattr(os, "sysconf"):  # Windows refuses the allocation itself
        return
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if (needed := _COPIES * 8 * (d + 1) * count) > memory:
        raise ValueError(
            f"{name} is too large: {count:,} samples in {d}D need at least {needed // 10**9:,} GB, "
            f"and this machine has {memory // 10**9:,} GB of memory"
        )


def _unit_points(count: int, d: int, rule: str, seed: int) -> Array:
    if rule == "random":
        return np.random.default_rng(seed).random((count, d))
    engine = torch.quasirandom.SobolEngine(d, scramble=True, seed=seed)
    return engine.draw(count, dtype=torch.float64).cpu().numpy()


def grid_counts(sides: Array, count: float) -> list[int]:
    """Cells along each axis for about ``count`` in all, as near to cubes as they can be."""
    counts, order = [1] * len(sides), np.argsort(sides)
    for rank, axis in enumerate(order):
        rest = sides[order[rank:]] / sides[axis]
        counts[axis] = max(1, round((count / rest.prod()) ** (1 / len(rest))))
        count /= counts[axis]
    return counts


def _product(axes: list[Array]) -> Array:
    """All combinations, with the first axis changing fastest."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], -1).reshape(-1, len(axes))


def _gauss(counts: list[int]) -> tuple[Array, Array]:
    """Gauss-Legendre panels of two points on the unit cube; one has three if a count is odd."""
    nodes, weights = [], []
    for count in counts:
        orders = [2] * (count // 2 - 1) + [2 + count % 2] if count > 1 else [1]
        panels = {order: np.polynomial.legendre.leggauss(order) for order in set(orders)}
        starts = np.cumsum([0, *orders[:-1]])
        nodes.append(
            np.concatenate(
                [s + k * (panels[k][0] + 1) / 2 for s, k in zip(starts, orders, strict=True)]
            )
            / count
        )
        weights.append(np.concatenate([k * panels[k][1] / 2 for k in orders]) / count)
    return _product(nodes), _product(weights).prod(1)


def sample_box(bounds: Array, count: int, rule: str, seed: int) -> tuple[Array, Array]:
    """A rule on a box (2, d)."""
    sides = bounds[1] - bounds[0]
    if rule == "gauss":
        unit, weights = _gauss(grid_counts(sides, count))
        return bounds[0] + sides * unit, weights
    if rule == "grid":
        points = _product(grid_axes(bounds, grid_counts(sides, count)))
    else:
        points = bounds[0] + sides * _unit_points(count, len(sides), rule, seed)
    return points, np.full(len(points), 1 / len(points))


def _collapse(simplices: Array, unit: Array) -> Array:
    """Map the unit cube onto simplices. The Jacobian is the product of uₐ^(d − 1 − a)."""
    edges = np.diff(simplices, axis=-2)
    return simplices[..., 0, :] + np.einsum("...a,...ak->...k", np.cumprod(unit, -1), edges)


def sample_shape(shape: Shape, count: int, rule: str, seed: int) -> tuple[Array, Array]:
    """A rule on simplices."""
    simplices, d = shape.simplices, shape.simplices.shape[2]
    shares, powers = shape.masses / shape.masses.sum(), np.arange(d, 0, -1)
    if rule == "grid":
        sides = np.diff(shape.bounds, axis=0)[0]
        filled = (shape.masses / shape.density).sum() / sides.prod()
        axes = grid_axes(shape.bounds, grid_counts(sides, min(count / filled, 1000 * count)))
        density = density_on_grid(shape.pieces(), axes)
        inside = np.nonzero(density)
        if len(inside[0]) == 0:
            raise ValueError(f"count is too small: a grid for {count} samples misses the domain")
        points = np.stack([axis[k] for axis, k in zip(axes, inside[::-1], strict=True)], 1)
        return points, density[inside] / density[inside].sum()
    if rule == "gauss":
        orders = np.maximum(2, np.rint((count * shares) ** (1 / d))).astype(int)
        parts = []
        for order in np.unique(orders):
            unit, weights = _gauss([order] * d)
            weights = weights * (powers * unit ** (powers - 1)).prod(1)
            points = _collapse(simplices[orders == order, None], unit[None])
            parts.append(
                (points.reshape(-1, d), np.outer(shares[orders == order], weights).ravel())
            )
        return np.concatenate([p for p, _ in parts]), np.concatenate([w for _, w in parts])
    # The first coordinate picks the simplex, and what is left of it serves again.
    unit, ends = _unit_points(count, d, rule, seed), np.cumsum(shares)
    chosen = np.minimum(np.searchsorted(ends, unit[:, 0], side="right"), len(ends) - 1)
    unit[:, 0] = np.clip(1 - (ends[chosen] - unit[:, 0]) / shares[chosen], 0, 1)
    return _collapse(simplices[chosen], unit ** (1 / powers)), np.full(count, 1 / count)
