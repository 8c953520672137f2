"""Loops over pairs and groups of cells."""

import functools
import math

import numpy as np

from ..runtime.jit import Array, brief, inline


@brief
def _distances(affine: Array, pairs: Array, out: Array) -> None:
    for e in range(len(pairs)):
        total = 0.0
        for a in range(affine.shape[1] - 1):
            total += (affine[pairs[e, 0], a] - affine[pairs[e, 1], a]) ** 2
        out[e] = math.sqrt(total)


def distances(affine: Array, pairs: Array) -> Array:
    """|yᵢ − yⱼ| for each pair of rows (y, φ)."""
    out = np.empty(len(pairs))
    _distances(affine, pairs, out)
    return out


@inline
def pair_along(rows: Array, i: int, j: int, directions: Array, e: int) -> float:
    """⟨directions[e], yᵢ − yⱼ⟩."""
    total = 0.0
    for a in range(directions.shape[1]):
        total += directions[e, a] * (rows[i, a] - rows[j, a])
    return total


@brief
def _along(affine: Array, pairs: Array, directions: Array, out: Array) -> None:
    for e in range(len(pairs)):
        out[e] = pair_along(affine, pairs[e, 0], pairs[e, 1], directions, e)


def along(affine: Array, pairs: Array, directions: Array) -> Array:
    """⟨direction, yᵢ − yⱼ⟩ for each pair."""
    out = np.empty(len(pairs))
    _along(affine, pairs, directions, out)
    return out


@inline
def pair_push(out: Array, i: int, j: int, directions: Array, e: int, force: float) -> None:
    """Add force × directions[e] to row i, and take it from row j."""
    for a in range(directions.shape[1]):
        out[i, a] += force * directions[e, a]
        out[j, a] -= force * directions[e, a]


@brief
def push(out: Array, pairs: Array, directions: Array, forces: Array) -> None:
    """The adjoint of ``along``."""
    for e in range(len(pairs)):
        pair_push(out, pairs[e, 0], pairs[e, 1], directions, e, forces[e])


@brief
def _gather(points: Array, radii: Array, keys: Array, order: Array, leaders: Array) -> None:
    n = len(order)
    for rank in range(n):
        i = order[rank]
        for way in range(-1, 2, 2):
            other = rank + way
            while 0 <= other < n and leaders[i] == i:
                j, other = order[other], other + way
                if abs(keys[j] - keys[i]) > 2.001 * radii[i]:
                    break
                distance = 0.0
                for a in range(points.shape[1]):
                    distance += (points[i, a] - points[j, a]) ** 2
                if leaders[j] == j and distance <= (radii[i] + radii[j]) ** 2:
                    leaders[j] = i


@brief
def _connect(pairs: Array, leaders: Array) -> None:
    for e in range(len(pairs)):
        i, j = pairs[e, 0], pairs[e, 1]
        while leaders[i] != i or leaders[j] != j:
            leaders[i], leaders[j] = leaders[leaders[i]], leaders[leaders[j]]
            i, j = leaders[i], leaders[j]
        leaders[max(i, j)] = min(i, j)
    for i in range(len(leaders)):
        leaders[i] = leaders[leaders[i]]


@brief
def _renumber(labels: Array, numbers: Array, out: Array) -> None:
    count = 0
    for i in range(len(labels)):
        if numbers[labels[i]] == 0:
            count += 1
            numbers[labels[i]] = count
        out[i] = numbers[labels[i]] - 1


def number_groups(labels: Array) -> Array:
    """Renumber labels below N from 0, in the order of their first appearance."""
    out = np.empty(len(labels), np.int64)
    _renumber(labels, np.zeros(len(labels), np.int64), out)
    return out


def connected_groups(pairs: Array, cells: int) -> Array:
    """The number of each cell's connected component."""
    leaders = np.arange(cells)
    _connect(pairs, leaders)
    return number_groups(leaders)


@brief
def _average(groups: Array, volumes: Array, values: Array, masses: Array, means: Array) -> None:
    for i in range(len(groups)):
        g = groups[i]
        masses[g] += volumes[i]
        for a in range(values.shape[1]):
            if masses[g] == volumes[i]:
                means[g, a] = values[i, a]
            else:
                means[g, a] += (values[i, a] - means[g, a]) * (volumes[i] / masses[g])


def group_means(groups: Array, volumes: Array, values: Array) -> Array:
    """Each group's weighted mean, which is exact where its members are equal."""
    means = np.empty((groups.max() + 1, values.shape[1]))
    _average(groups, volumes, np.ascontiguousarray(values), np.zeros(len(means)), means)
    return means


@functools.cache
def _oblique(d: int) -> list[float]:
    """A unit vector that fits no lattice."""
    direction = np.sqrt(np.arange(2.0, d + 2)) * np.pi % 1
    return (direction / np.linalg.norm(direction)).tolist()


def close_groups(points: Array, radii: Array) -> Array | None:
    """Groups of points whose balls touch, or None if none do. A chain may come out in parts."""
    n, d = points.shape
    keys = np.zeros(n)
    for a, weight in enumerate(_oblique(d)):  # a matrix product may round equal rows differently
        keys += points[:, a] * weight
    leaders = np.arange(n)
    _gather(points, radii, keys, np.argsort(keys, kind="stable"), leaders)
    joined = np.flatnonzero(leaders != np.arange(n))
    return connected_groups(np.stack([joined, leaders[joined]], 1), n) if len(joined) else None
