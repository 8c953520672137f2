"""Groups of rows: joined in pairs or by nearness, and averaged."""

import math

from ..runtime.jit import Array, helper, inline
from ..runtime.structs import Struct, floats, ints
from .trees import sort_keys


class Groups(Struct):
    """A group for each of n rows, numbered in the order in which they first appear."""

    n: int
    count: int
    labels = ints("n")  # until ``close``, a row of the same group that is no later
    masses = floats("n")  # each group's volume, after ``average``
    keys = floats("n 1")  # the rest is work space
    order = ints("n")
    marks = ints("n")


@inline
def begin(groups: Groups, n: int) -> None:
    """Make each row a group of its own, ready for ``join``."""
    groups.n = groups.count = n
    labels = groups.labels
    for i in range(n):
        labels[i] = i


@inline
def join(labels: Array, i: int, j: int) -> None:
    """Make one group of those of two rows."""
    while labels[i] != i or labels[j] != j:
        labels[i], labels[j] = labels[labels[i]], labels[labels[j]]
        i, j = labels[i], labels[j]
    labels[max(i, j)] = min(i, j)


@helper
def close(groups: Groups) -> None:
    """Number the groups that ``join`` made."""
    labels, count = groups.labels, 0
    for i in range(len(labels)):
        is_first = labels[i] == i
        labels[i] = count if is_first else labels[labels[i]]
        count += is_first
    groups.count = count


@helper
def average(groups: Groups, volumes: Array, values: Array, means: Array) -> None:
    """Each group's weighted mean, which is exact where its members are equal.

    ``means`` may be ``values`` if no row's group has a higher number than the row.
    """
    labels, masses = groups.labels, groups.masses
    for g in range(groups.count):
        masses[g] = 0.0
    for i in range(len(labels)):
        g = labels[i]
        is_first = masses[g] == 0
        masses[g] += volumes[i]
        share = volumes[i] / masses[g]
        for a in range(values.shape[1]):
            moved = means[g, a] + (values[i, a] - means[g, a]) * share
            means[g, a] = values[i, a] if is_first else moved


@helper
def gather(
    groups: Groups, points: Array, volumes: Array, distance: float, per_volume: float
) -> None:
    """Group points nearer than distance + per_volume × their summed volumes.

    Each point takes those near it that are not yet taken, so a chain may come out in parts.
    """
    n, d = points.shape
    begin(groups, n)
    labels, keys, order, taken = groups.labels, groups.keys, groups.order, groups.marks
    for i in range(n):
        key = 0.0
        for a in range(d):  # along a direction that fits no lattice, and is shorter than 1
            key += points[i, a] * (1 / math.sqrt((a + math.e) * (a + 1)))
        keys[i, 0], taken[i] = key, 0
    sort_keys(keys, order)
    for rank in range(n):
        i = order[rank]
        for step in range(-1, 2, 2):
            other, reach = rank + step, distance + 2 * per_volume * volumes[i]
            while 0 <= other < n and not taken[i] and abs(keys[other, 0] - keys[rank, 0]) <= reach:
                j, other, square = order[other], other + step, 0.0
                for a in range(d):
                    square += (points[i, a] - points[j, a]) ** 2
                near = distance + per_volume * (volumes[i] + volumes[j])
                if not taken[j] and square <= near**2:
                    taken[j] = 1
                    join(labels, i, j)
    close(groups)
