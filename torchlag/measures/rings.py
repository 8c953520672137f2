"""Check that an outline and its holes make a simple polygon."""

from itertools import pairwise

import numpy as np

from ..ops.runtime.jit import Array
from .shapes import cross


def clean_ring(ring: Array, name: str) -> Array:
    """The ring without vertices that repeat the next one, such as a closing vertex."""
    ring = ring[(ring != np.roll(ring, -1, 0)).any(1)]
    if len(ring) < 3:
        raise ValueError(f"{name} must have at least 3 different vertices, but has {len(ring)}")
    extents = np.linalg.svd(ring - ring.mean(0), compute_uv=False)
    if extents[1] <= 1e-12 * extents[0]:
        raise ValueError(f"{name} is flat: its vertices lie on one line")
    return ring


def _first_meeting(starts: Array, ends: Array, following: Array) -> tuple[int, int] | None:
    """Two edges that share a point and do not simply follow each other."""
    low, high, edges = np.minimum(starts, ends), np.maximum(starts, ends), ends - starts
    folded = (cross(edges, edges[following]) == 0) & ((edges * edges[following]).sum(1) < 0)
    if folded.any():
        return int(folded.argmax()), int(following[folded.argmax()])
    order = np.argsort(low[:, 0])
    reach = np.searchsorted(low[order, 0], high[order, 0], side="right") - np.arange(len(order))
    ranks = np.arange(len(order))
    for gap in range(1, reach.max()):  # only edges that overlap along x can meet
        ranks = ranks[reach[ranks] > gap]
        i, j = order[ranks], order[ranks + gap]
        meets = (low[i, 1] <= high[j, 1]) & (low[j, 1] <= high[i, 1])
        meets &= (following[i] != j) & (following[j] != i)
        for a, b in ((i, j), (j, i)):
            sides = (np.sign(cross(edges[a], tip[b] - starts[a])) for tip in (starts, ends))
            meets &= next(sides) * next(sides) <= 0
        if meets.any():
            return int(i[meets][0]), int(j[meets][0])
    return None


def _contains(ring: Array, point: Array) -> bool:
    starts, ends = ring - point, np.roll(ring, -1, 0) - point
    spans = (starts[:, 1] > 0) != (ends[:, 1] > 0)
    return bool((spans & ((cross(starts, ends) > 0) == (ends[:, 1] > 0))).sum() % 2)


def check_rings(rings: list[Array], names: list[str]) -> None:
    """Raise unless no two edges meet, and each hole is inside the outline and outside the rest."""
    starts, sizes = np.concatenate(rings), [len(ring) for ring in rings]
    owner = np.repeat(np.arange(len(rings)), sizes)
    indices = np.split(np.arange(len(starts)), np.cumsum(sizes)[:-1])
    following = np.concatenate([np.roll(ring, -1) for ring in indices])
    if meeting := _first_meeting(starts, starts[following], following):
        i, j = sorted(meeting)
        other = "itself" if owner[i] == owner[j] else names[owner[i]]
        raise ValueError(
            f"the polygon is not simple: {names[owner[j]]} crosses or touches {other}, at the "
            f"edges that start from {tuple(starts[i].tolist())} and {tuple(starts[j].tolist())}"
        )
    lows, highs = (np.array([bound(ring, 0) for ring in rings]) for bound in (np.min, np.max))
    for k in range(1, len(rings)):
        point = rings[k][0]
        if not _contains(rings[0], point):
            raise ValueError(f"{names[k]} lies outside the polygon")
        for m in np.flatnonzero(((lows < point) & (point < highs)).all(1)):
            if m not in (0, k) and _contains(rings[m], point):
                raise ValueError(f"{names[k]} lies inside {names[m]}")


def are_ring_ends(ends: list[int], count: int) -> bool:
    """Whether they cut so many vertices into rings of three or more."""
    marks = [0, *ends]
    return marks[-1] == count and all(last - first >= 3 for first, last in pairwise(marks))
