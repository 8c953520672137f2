"""The Hessian of soft cells as a list of pairs, from the tiles in which they meet.

A *crowded* tile has too many cells to list all their pairs. A sample's pairs add up to the variance
Σ pᵢ (uᵢ − ū)², and that is the least Σ pᵢ (uᵢ − m)² over a free m. So what is left out can be
linked to a *hub*, an extra node that stands for m among samples with about the same shares. On the
diagonal it would hold m at 0, and resist the smooth directions that many cells have.

A sample's hub is named by the cell with the greatest share times a fixed random priority. So a
hub's samples reach about as far as a soft cell or a tie does, and cross no sharp border.
"""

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
from ..runtime.lanes import Lanes, greater, highest, store, total
from .lanes import (
    TILE,
    fill,
    if_above,
    load,
    load_packed,
    pack,
    pack_shares,
    packed_dot,
    packed_product,
)
from .pruned import Batch, Frame, begin, enter, row, write_shares

_FAINT = 1e-5  # of a cell's usual stiffness: a pair with less in a tile is left out
_LEADING = 0.2  # of either cell's overlap in a tile: a pair with more is listed in any case
_PRESENT = 0.01  # of the largest overlap in a tile: cells with less do not make it crowded
_DILUTE = 1e-5  # times the cells in a crowded tile: the least share of its overlap for a pair
_LINKED = 1e-4  # of a cell's usual stiffness: with less in a crowded tile, it needs no hub there
_NEARLY = 1 - 1e-12  # of a maximum: only the number that gave it is above this

# A hash table of places in the list, the list's pairs and triangles, and the item's first place.
Listing = tuple[Array, Array, Array, int]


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
def _place(listing: Listing, n: int, i: int, j: int, used: int) -> int:
    """Where a pair is listed. A new one goes to the place ``used``, or gets −1 if there is no room.

    A slot below the first place is free. Few cells' pairs lie close together in the hash table. The
    factor is twice an odd number, which spreads the rest.
    """
    slots, pairs, sums, first = listing
    slot = i * ((n | 3) + 3) + j & len(slots) - 1
    while slots[slot] >= first and (pairs[slots[slot], 0] != i or pairs[slots[slot], 1] != j):
        slot = slot + 1 & len(slots) - 1
    if slots[slot] < first:
        if used == len(pairs):
            return -1
        slots[slot], pairs[used, 0], pairs[used, 1] = used, i, j
        clear(sums[used])
    return int(slots[slot])


@helper
def _note(frame: Frame, work: Pointer, weights: Pointer, notes: Array) -> tuple[float, float, int]:
    """Note each candidate's overlap and peak share. Returns the overlaps' sum, top and number."""
    count, summed, largest, present = frame[5], 0.0, 1 / HUGE, 0
    for k in range(count):
        p = load(offset(work, k * TILE))
        notes[0, k], notes[1, k] = total(load(weights) * p * (1.0 - p)), highest(p)
        notes[2, k] = -1
        summed, largest = summed + notes[0, k], max(largest, notes[0, k])
    for k in range(count):
        present += notes[0, k] > _PRESENT * largest
    return summed, largest, present


@helper
def _link_hubs(
    frame: Frame, work: Pointer, priorities: Array, notes: Array, usual: Array, listing: Listing,
    used: int,
) -> int:  # fmt: skip
    """List each candidate with the hub of its greatest share, and note the places."""
    (_, _, _, _, cells, count), best, hubs = frame, fill(0.0), fill(0.0)
    for k in range(count):
        best = greater(best, load(offset(work, k * TILE)) * priorities[cells[k]])
    for k in range(count):
        ranked = load(offset(work, k * TILE)) * priorities[cells[k]]
        hubs = greater(hubs, if_above(ranked, best * _NEARLY, fill(1.0 + cells[k])))
    for k in range(count):
        if notes[0, k] > _LINKED * usual[cells[k]]:
            hub = highest(if_above(load(offset(work, k * TILE)), notes[1, k] * _NEARLY, hubs))
            place = _place(listing, len(usual), cells[k], -int(hub), used)
            if place < 0:
                return -1
            notes[2, k], used = place, max(used, place + 1)
    return used


@inline
def _left_out(notes: Array, k: int, own: Array, sums: Array) -> Pointer:
    """The triangle for the rest of a candidate's pairs: that with its hub, or else its own."""
    if notes[2, k] < 0:
        return pointer(own)
    return pointer(sums[int(notes[2, k])])


@helper
def _add_tile(
    frame: Frame, work: Pointer, moments: Pointer, notes: Array, crowd: int, is_single: bool,
    priorities: Array, usual: Array, rest: Array, listing: Listing, used: int,
) -> int:  # fmt: skip
    """Returns the number of pairs now listed, or −1."""
    (_, _, _, _, cells, count), entries, sums = frame, rest.shape[1], listing[2]
    weights, terms = offset(moments, (entries - 1) * TILE), offset(moments, entries * TILE)
    summed, largest, present = _note(frame, work, weights, notes)
    overlap, peak, is_crowded, bar = pointer(notes[0]), pointer(notes[1]), present > crowd, 0.0
    if is_crowded:
        if len(priorities):
            used = _link_hubs(frame, work, priorities, notes, usual, listing, used)
        if used < 0:
            return -1
        for k in range(count):
            p = load(offset(work, k * TILE))
            _add(p * (1.0 - p), moments, entries, _left_out(notes, k, rest[cells[k]], sums))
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
            place = _place(listing, len(rest), low, high, used)
            if place < 0:
                return -1
            triangle, used = offset(pointer(sums), place * entries), max(used, place + 1)
            for e in range(entries):
                triangle[e] += terms[e]
            if is_crowded:
                one, other = _left_out(notes, k, rest[i], sums), _left_out(notes, m, rest[j], sums)
                for e in range(entries):
                    one[e] -= terms[e]
                    other[e] -= terms[e]
    return used


@kernel
def list_pairs(
    batch: Batch, part: int, parts: int, space: Float1D, slack: Float1D, lists: Int2D, sizes: Int1D,
    block: int, notes: Float2D, crowd: int, is_single: bool, priorities: Float1D, rest: Float3D,
    slots: Int1D, pairs: Int2D, sums: Float2D,
) -> int:  # fmt: skip
    """Count the pairs and write their blocks as triangles, or return −1 if they need more room.

    Cells are numbered through the items. A tile with more than a ``crowd`` of them lists only its
    strong pairs, or none if that is 0. What is left out goes to hubs if the cells have
    ``priorities``, and else to the ``rest``. The hub that cell c names is −1 − c. The hash table's
    length is a power of two, above that of the list.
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
                    frame, work, moments, notes, crowd, is_single, priorities, usual[item],
                    rest[item], (slots, pairs, sums, before), used,
                )  # fmt: skip
                if used < 0:
                    return -1
        for e in range(before, used):
            pairs[e, 0] += item * len(slack)
            pairs[e, 1] += item * len(slack) * (1 if pairs[e, 1] >= 0 else -1)
    return used
