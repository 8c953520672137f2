"""A few grains that stand for a distribution: how many of each phase, their sizes and texture."""

import numpy as np

from ...io.labels import Array
from ..ellipsoids import ball_volume
from .populations import Population

_WINDOW = 64  # the fewest measured grains, next in size, among which an orientation is chosen


def apportioned(count: int, numbers: Array) -> Array:
    """Whole numbers in about those proportions, which add up to a count of at least one each."""
    quotas = count * numbers / numbers.sum()
    counts = np.maximum(np.floor(quotas + 1e-9), 1).astype(int)
    while counts.sum() < count:
        counts[np.argmax(quotas / counts)] += 1
    while counts.sum() > count:
        counts[np.argmin(np.where(counts > 1, quotas / counts, np.inf))] -= 1
    return counts


def drawn_volumes(sizes: Population, count: int) -> Array:
    """The mean volumes of so many classes of size with equally many grains, in falling order.

    Each class keeps its share of the volume, which a random draw of few large grains would not.
    """
    order = np.argsort(sizes.diameters, kind="stable")
    numbers = sizes.numbers()[order] / sizes.numbers().sum()
    volumes = numbers * ball_volume(sizes.d) * sizes.diameters[order] ** sizes.d
    ends = np.linspace(0, 1, count + 1)
    below = np.interp(ends, np.append(0, numbers.cumsum()), np.append(0, volumes.cumsum()))
    return count * np.diff(below)[::-1]


def kearns_factors(orientations: Array, volumes: Array) -> Array:
    """The mean squared cosine between each sample axis and crystal axis, by volume, (3, 3)."""
    found: Array = np.average(orientations**2, 0, volumes)
    return found


def _texture_moments(orientations: Array) -> Array:
    """For each crystal axis a, the tensor a ⊗ a. Then the sum of a ⊗ a ⊗ a ⊗ a, for cubic ones."""
    second = np.einsum("nia,nja->naij", orientations, orientations).reshape(-1, 3, 9)
    return np.hstack([second.reshape(-1, 27), (second.mT @ second).reshape(-1, 81) / 2])


def dealt(volumes: Array, measured: Array, orientations: Array | None) -> Array:
    """For each volume, in falling order, the measured grain whose orientation it takes.

    Both lists are laid end to end from the largest grain on, so that large grains take the
    orientations of large ones. A measured grain is *owed* what has been passed of its length, less
    what it was given. Each volume goes where it most lowers the squares of those debts and of the
    debt in the texture's moments, as in kernel herding.
    """
    order = np.argsort(-measured, kind="stable")
    lengths, steps = measured[order] / measured.sum(), volumes / volumes.sum()
    starts, given = lengths.cumsum() - lengths, np.zeros(len(order))
    moments = np.zeros((len(order), 0)) if orientations is None else _texture_moments(orientations)
    moments = moments[order]
    before = np.cumsum(lengths[:, None] * moments, 0) - lengths[:, None] * moments
    window, spent = max(_WINDOW, 4 * len(order) // len(steps)), np.zeros(moments.shape[1])
    chosen = np.empty(len(steps), int)
    for row, (step, passed) in enumerate(zip(steps, steps.cumsum(), strict=True)):
        last = starts.searchsorted(passed * (1 - 1e-9)) - 1
        near = slice(max(last + 1 - window, 0), last + 1)
        owed = np.minimum(passed - starts[near], lengths[near]) - given[near]
        debt = before[last] + (passed - starts[last]) * moments[last] - spent
        chosen[row] = best = near.start + np.argmax(owed + moments[near] @ debt)
        given[best] += step
        spent += step * moments[best]
    found: Array = order[chosen]
    return found
