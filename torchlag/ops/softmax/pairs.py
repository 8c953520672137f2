"""The Hessian of soft cells as a list of pairs, from the tiles in which they meet."""

from ..linalg.vectors import clear
from ..runtime.jit import (
    HUGE,
    Array,
    Float1D,
    Float2D,
    Float3D,
    Int1D,
    Int2D,
    Pointer,
    helper,
    inline,
    kernel,
    offset,
    pointer,
)
from ..runtime.lanes import Lanes, highest, store, total
from .lanes import TILE, load
from .pruned import Batch, Frame, begin, enter, row, share_out

_FAINT = 1e-5  # of a cell's usual stiffness: a pair with less in a tile is left out
_LEADING = 0.2  # of either cell's overlap in a tile: a pair with more is listed in any case
_PRESENT = 0.01  # of the largest overlap in a tile: cells with less do not make it crowded
_DILUTE = 1e-5  # times the cells in a crowded tile: the least share of its overlap for a pair


@helper
def _moments(frame: Frame, block: int, out: Pointer) -> None:
    """Write weight × z zᵀ / ε for the last columns of z, as a triangle that ends with the 1."""
    z, weight, _, sharpness, _, _ = frame
    for a in range(z[2] - block, z[2]):
        scaled = load(weight) * sharpness * load(row(z, a))
        for c in range(z[2] - block, a + 1):
            store(out, scaled * load(row(z, c)))
            out = offset(out, TILE)


@inline
def _add(shares: Lanes, moments: Pointer, entries: int, triangle: Pointer) -> None:
    for e in range(entries):
        triangle[e] += total(shares * load(offset(moments, e * TILE)))


@inline
def _place(slots: Array, pairs: Array, i: int, j: int, first: int) -> int:
    """The slot of a hash table that holds a pair, or should. One below ``first`` is free."""
    slot = (i * 40503 + j) * 2654435761 >> 16 & len(slots) - 1
    while slots[slot] >= first and (pairs[slots[slot], 0] != i or pairs[slots[slot], 1] != j):
        slot = slot + 1 & len(slots) - 1
    return slot


@helper
def _note(frame: Frame, work: Pointer, weights: Pointer, notes: Array) -> tuple[float, float, int]:
    """Note each candidate's overlap and peak share. Returns the overlaps' sum, top and number."""
    count, summed, largest, present = frame[5], 0.0, 1 / HUGE, 0
    for k in range(count):
        p = load(offset(work, k * TILE))
        notes[0, k], notes[1, k] = total(load(weights) * p * (1.0 - p)), highest(p)
        summed, largest = summed + notes[0, k], max(largest, notes[0, k])
    for k in range(count):
        present += notes[0, k] > _PRESENT * largest
    return summed, largest, present


@helper
def _add_tile(
    frame: Frame, work: Pointer, moments: Pointer, notes: Array, crowd: int, usual: Array,
    unit: float, rest: Array, slots: Array, pairs: Array, sums: Array, first: int, used: int,
) -> int:  # fmt: skip
    """Returns the number of pairs now listed, or −1."""
    (_, _, _, _, cells, count), entries = frame, rest.shape[1]
    weights = offset(moments, (entries - 1) * TILE)
    summed, largest, present = _note(frame, work, weights, notes)
    overlap, peak, is_crowded = pointer(notes[0]), pointer(notes[1]), present > crowd
    # A crowd lists a pair only if one of the two has a share this large, so a tie costs no count².
    bar = is_crowded * min(_LEADING, _DILUTE * present * summed / largest)
    for k in range(count):
        p, i = load(offset(work, k * TILE)), cells[k]
        if is_crowded:
            _add(p * (1.0 - p), moments, entries, pointer(rest[i]))
        for m in range(count if crowd > 0 and peak[k] >= bar else 0):
            if m >= k and peak[m] >= bar:
                continue
            j, strong = cells[m], _DILUTE * present * summed
            if not is_crowded:
                strong = _FAINT * min(largest, min(usual[i], usual[j]) / unit)
            least = min(strong, _LEADING * min(overlap[k], overlap[m]))
            weight = min(peak[k] * overlap[m], peak[m] * overlap[k])  # a bound on it
            if weight >= least:
                weight = total(p * load(offset(work, m * TILE)) * load(weights))
            if weight <= least:
                if not is_crowded:  # a group of cells may hang on such a pair alone
                    rest[i, entries - 1] += weight
                    rest[j, entries - 1] += weight
                continue
            both = p * load(offset(work, m * TILE))
            low, high = (j, i) if m < k else (i, j)
            slot = _place(slots, pairs, low, high, first)
            if slots[slot] < first:
                if used == len(pairs):
                    return -1
                slots[slot], pairs[used, 0], pairs[used, 1] = used, low, high
                clear(sums[used])
                used += 1
            triangle = pointer(sums[slots[slot]])
            for e in range(entries):
                term = total(both * load(offset(moments, e * TILE)))
                triangle[e] += term
                if is_crowded:
                    rest[i, e] -= term
                    rest[j, e] -= term
    return used


@kernel
def list_pairs(
    batch: Batch, part: int, parts: int, space: Float1D, slack: Float1D, lists: Int2D, sizes: Int1D,
    block: int, notes: Float2D, crowd: int, rest: Float3D, slots: Int1D, pairs: Int2D,
    sums: Float2D,
) -> int:  # fmt: skip
    """Count the pairs and write their blocks as triangles, or return −1 if they need more room.

    Cells are numbered through the items. A tile with more than a ``crowd`` of them lists only its
    strong pairs, or none if that is 0, and all that is left out adds to the ``rest``. The hash
    table's length is a power of two, above that of the list.
    """
    work, used, volumes, unit = pointer(space), 0, batch[5], batch[7]
    moments = offset(work, len(slack) * TILE)
    for item in range(len(rest)):
        tiles, height = begin(batch, item, slack, lists, sizes)
        first, before = tiles * part // parts, used
        for leaf in range(first, tiles * (part + 1) // parts):
            frame = enter(batch, item, leaf, leaf == first, slack, lists[:height], sizes)
            if frame[5] > 1:
                share_out(frame, work, False)
                _moments(frame, block, moments)
                used = _add_tile(
                    frame, work, moments, notes, crowd, volumes[item], unit[item],
                    rest[item], slots, pairs, sums, before, used,
                )  # fmt: skip
                if used < 0:
                    return -1
        for e in range(before, used):
            pairs[e, 0] += item * len(slack)
            pairs[e, 1] += item * len(slack)
    return used
