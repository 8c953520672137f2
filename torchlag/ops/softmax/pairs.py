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
from .lanes import TILE, load, load_packed, pack, pack_shares, packed_dot, packed_product
from .pruned import Batch, Frame, begin, enter, row, write_shares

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


@helper
def _pack(work: Pointer, count: int, moments: Pointer, entries: int) -> None:
    """Turn the shares and the moments into float32, each in the first half of its place."""
    for k in range(count):
        store(offset(work, k * TILE), pack_shares(load(offset(work, k * TILE))))
    for e in range(entries):
        store(offset(moments, e * TILE), pack(load(offset(moments, e * TILE))))


@inline
def _pair_sums(
    one: Pointer, other: Pointer, moments: Pointer, entries: int, is_packed: bool, out: Pointer
) -> None:
    """Write Σ pᵢ pⱼ × each of the moments."""
    if is_packed:
        packed = packed_product(load_packed(one), load_packed(other))
        for e in range(entries):
            out[e] = packed_dot(packed, load_packed(offset(moments, e * TILE)))
    else:
        both = load(one) * load(other)
        for e in range(entries):
            out[e] = total(both * load(offset(moments, e * TILE)))


@inline
def _place(slots: Array, pairs: Array, n: int, i: int, j: int, first: int) -> int:
    """The slot of a hash table that holds a pair, or should. One below ``first`` is free.

    Few cells' pairs lie close together. The factor is twice an odd number, which spreads the rest.
    """
    slot = i * ((n | 3) + 3) + j & len(slots) - 1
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
    frame: Frame, work: Pointer, moments: Pointer, notes: Array, crowd: int, is_single: bool,
    usual: Array, rest: Array, slots: Array, pairs: Array, sums: Array, first: int, used: int,
) -> int:  # fmt: skip
    """Returns the number of pairs now listed, or −1."""
    (_, _, _, _, cells, count), entries = frame, rest.shape[1]
    weights, terms = offset(moments, (entries - 1) * TILE), offset(moments, entries * TILE)
    summed, largest, present = _note(frame, work, weights, notes)
    overlap, peak, is_crowded, bar = pointer(notes[0]), pointer(notes[1]), present > crowd, 0.0
    if is_crowded:
        for k in range(count):
            p = load(offset(work, k * TILE))
            _add(p * (1.0 - p), moments, entries, pointer(rest[cells[k]]))
        # It lists a pair only if one of the two has a share this large, so a tie costs no count².
        bar = min(_LEADING, _DILUTE * present * summed / largest)
    if crowd == 0:
        return used
    if is_single:
        _pack(work, count, moments, entries)
    for k in range(count):
        if peak[k] < bar:
            continue
        p, i = offset(work, k * TILE), cells[k]
        for m in range(count):
            if m >= k and peak[m] >= bar:
                continue
            q, j, strong = offset(work, m * TILE), cells[m], _DILUTE * present * summed
            if not is_crowded:
                strong = _FAINT * min(largest, min(usual[i], usual[j]))
            least = min(strong, _LEADING * min(overlap[k], overlap[m]))
            weight = min(peak[k] * overlap[m], peak[m] * overlap[k])  # a bound on it
            if weight >= least:
                _pair_sums(p, q, moments, entries, is_single, terms)
                weight = terms[entries - 1]
            if weight <= least:
                if not is_crowded:  # a group of cells may hang on such a pair alone
                    rest[i, entries - 1] += weight
                    rest[j, entries - 1] += weight
                continue
            low, high = (j, i) if m < k else (i, j)
            slot = _place(slots, pairs, len(rest), low, high, first)
            if slots[slot] < first:
                if used == len(pairs):
                    return -1
                slots[slot], pairs[used, 0], pairs[used, 1] = used, low, high
                clear(sums[used])
                used += 1
            triangle = offset(pointer(sums), slots[slot] * entries)
            for e in range(entries):
                triangle[e] += terms[e]
                if is_crowded:
                    rest[i, e] -= terms[e]
                    rest[j, e] -= terms[e]
    return used


@kernel
def list_pairs(
    batch: Batch, part: int, parts: int, space: Float1D, slack: Float1D, lists: Int2D, sizes: Int1D,
    block: int, notes: Float2D, crowd: int, is_single: bool, rest: Float3D, slots: Int1D,
    pairs: Int2D, sums: Float2D,
) -> int:  # fmt: skip
    """Count the pairs and write their blocks as triangles, or return −1 if they need more room.

    Cells are numbered through the items. A tile with more than a ``crowd`` of them lists only its
    strong pairs, or none if that is 0, and all that is left out adds to the ``rest``. The hash
    table's length is a power of two, above that of the list.
    """
    work, used, usual = pointer(space), 0, batch[7]
    moments = offset(work, len(slack) * TILE)
    for item in range(len(rest)):
        tiles, height = begin(batch, item, slack, lists, sizes)
        first, before = tiles * part // parts, used
        for leaf in range(first, tiles * (part + 1) // parts):
            frame = enter(batch, item, leaf, leaf == first, slack, lists[:height], sizes)
            if frame[5] > 1:
                write_shares(frame, work, batch[10], False)
                _moments(frame, block, moments)
                used = _add_tile(
                    frame, work, moments, notes, crowd, is_single, usual[item],
                    rest[item], slots, pairs, sums, before, used,
                )  # fmt: skip
                if used < 0:
                    return -1
        for e in range(before, used):
            pairs[e, 0] += item * len(slack)
            pairs[e, 1] += item * len(slack)
    return used
