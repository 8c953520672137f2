"""The softmax of polynomials over a grid of pixels, a tile at a time.

A *form* has the factors of 1, x, y, z and perhaps xx, xy, xz, yy, yz, zz, where a pixel's
coordinates are its indices. The grid is halved down to tiles, and each box drops the cells that
stay far below its centre's winner. So a tile costs a few cells, however many there are.

On a periodic grid the lists hold labels of ``cells.torus``, and at each pixel a cell counts with
its best image.
"""

import math

from ..cells.torus import cell_of, lap_of, unit
from ..runtime.jit import (
    HUGE,
    Array,
    Pointer,
    helper,
    inline,
    kernel,
    offset,
    pointer,
    scratch,
    size,
)
from ..runtime.lanes import Lanes, greater, store, total
from ..runtime.structs import Struct, floats, ints
from ..softmax.lanes import TILE, exp, fill, load, log

LOSS, RENDER, JVP, VJP = range(4)
FACTORS = (0, 0), (0, 1), (0, 2), (0, 3), (1, 1), (1, 2), (1, 3), (2, 2), (2, 3), (3, 3)
_FOUR = size(1)  # numbers of scratch


class Canvas(Struct):
    """A batch of images, each laid out as tiles along z, y and x, and the cells in them."""

    mode: int
    reach: float  # a cell that is further below the winner has no share
    items: int
    rows: int
    terms: int
    channels: int
    tiles: int
    counts = ints("3")  # tiles along x, y and z
    sides = ints("3")  # a tile's pixels along them
    basis = floats("terms 64")  # the products at a tile's pixels, about its centre
    forms = floats("items rows terms")
    used = ints("items rows")
    values = floats("items rows channels")
    d_forms = floats("items rows terms")  # a tangent of the forms, or a gradient in them
    d_values = floats("items rows channels")  # the same for the values
    images = floats("items tiles channels 64")  # the result, its tangent or its cotangent
    labelled: int  # the items, or 0 if the mode is not LOSS
    labels = ints("labelled tiles 64")
    losses = floats("items")
    wrapped: int  # the items, or 0 if no axis is periodic
    seeds = floats("wrapped rows 3")  # where each form is greatest
    periods = floats("3")
    # In periods, and 0 between walls: how far from a pixel a cell's best image can be if it has a
    # share there, and if it has none.
    margins = floats("2 3")
    depth: int
    room: int  # for all the images that a list can have
    met: int
    lists = ints("depth room")  # the rest is work space: each level's labels,
    boxes = ints("depth 8")  # the boxes that wait: their corners, their level and its size,
    marks = ints("rows")  # ± the last tile in which each cell had pixels, counted from 1,
    slots = ints("rows")  # its first place in that list,
    picks = ints("64")  # the place of each pixel's own,
    shares = floats("met 64")
    spare = floats("met 64")
    local = floats("room terms")  # and the listed forms about the box's centre
    work = floats("3 10")


@helper
def _list_images(
    canvas: Canvas, item: int, row: int, box: Pointer, margins: Array, out: Pointer, count: int
) -> int:
    """Append a row's labels that are within so many periods of a box. Returns the new count."""
    first, out[count], count = count, row, count + 1
    if not canvas.wrapped:
        return count
    for a in range(3):
        seed, period, margin = canvas.seeds[item, row, a], canvas.periods[a], margins[a]
        if margin > 0:
            low, high = box[a] * canvas.sides[a], min(box[a + 3] * canvas.sides[a], period) - 1
            least, end = math.ceil((low - seed) / period - margin), count
            for laps in range(least + 1, math.floor((high - seed) / period + margin) + 1):
                for k in range(first, end):
                    out[count], count = out[k] + laps * unit(a), count + 1
            for k in range(first, end):
                out[k] += least * unit(a)
    return count


@inline
def _centre(canvas: Canvas, label: int, out: Pointer) -> None:
    """Write the box's centre (1, x, y, z), moved back by a label's shift."""
    for a in range(4):
        out[a] = pointer(canvas.work)[a]
    if label != cell_of(label):
        for a in range(3):
            out[a + 1] -= lap_of(label, a) * canvas.periods[a]


@inline
def _move(canvas: Canvas, forms: Pointer, label: int, out: Pointer) -> None:
    """A label's form about the box's centre."""
    terms, centre = canvas.terms, scratch(_FOUR)
    _centre(canvas, label, centre)
    form = offset(forms, cell_of(label) * terms)
    for m in range(terms):
        out[m] = form[m]
    for a in range(1, 4):
        out[0] += form[a] * centre[a]
    for m in range(4, terms):
        a, b = FACTORS[m]
        out[0] += form[m] * centre[a] * centre[b]
        out[a] += form[m] * centre[b]
        out[b] += form[m] * centre[a]


@helper
def _add_moments(canvas: Canvas, item: int, label: int, weights: Pointer) -> None:
    """Add to a label's gradient the sums of the weights times each product."""
    centre, sums = scratch(_FOUR), pointer(canvas.work[2])
    _centre(canvas, label, centre)
    out, own = pointer(canvas.d_forms[item, cell_of(label)]), load(weights)
    for m in range(canvas.terms):
        sums[m] = total(own * load(pointer(canvas.basis[m])))
        out[m] += sums[m]
    for m in range(1, canvas.terms):
        a, b = FACTORS[m]
        out[m] += centre[a] * centre[b] * sums[0]
        if a > 0:
            out[m] += centre[a] * sums[b] + centre[b] * sums[a]


@helper
def _filter(
    canvas: Canvas, item: int, box: Pointer, cells: Pointer, count: int, reach: float, out: Pointer,
    local: Pointer,
) -> int:  # fmt: skip
    """List and count the labels that come within reach of the best, with their local forms."""
    terms, centre, half = canvas.terms, pointer(canvas.work[0]), pointer(canvas.work[1])
    centre[0] = half[0] = 1.0
    for a in range(3):
        centre[a + 1] = ((box[a] + box[a + 3]) * canvas.sides[a] - 1) / 2
        half[a + 1] = centre[a + 1] - box[a] * canvas.sides[a]
    forms, top, best, winner = pointer(canvas.forms[item]), pointer(canvas.work[2]), -HUGE, 0
    for k in range(count):
        _move(canvas, forms, cells[k], offset(local, k * terms))
        winner, best = k if local[k * terms] > best else winner, max(local[k * terms], best)
    for m in range(terms):
        top[m] = local[winner * terms + m]
    kept = 0
    for k in range(count):
        lead = local[k * terms] - top[0]
        for m in range(1, terms):
            (a, b), more = FACTORS[m], local[k * terms + m] - top[m]
            lead += (max(more, 0.0) if a == b else abs(more)) * half[a] * half[b]
        for m in range(terms):
            local[kept * terms + m] = local[k * terms + m]
        out[kept] = cells[k]
        kept += lead >= -reach  # no branch: this is the hot loop, and the test is unpredictable
    return kept


@inline
def _evaluate(canvas: Canvas, form: Pointer) -> Lanes:
    scores = fill(form[0])
    for m in range(1, canvas.terms):
        scores += form[m] * load(pointer(canvas.basis[m]))
    return scores


@helper
def _keep_best_images(shares: Array, cells: Pointer, count: int) -> None:
    """Those of one cell follow one another."""
    for k in range(1, count):
        other = k - 1
        while other >= 0 and cell_of(cells[other]) == cell_of(cells[k]):
            earlier, own, other = pointer(shares[other]), pointer(shares[k]), other - 1
            for s in range(TILE):
                one, two = earlier[s], own[s]
                earlier[s], own[s] = -HUGE if two > one else one, two if two > one else -HUGE


@helper
def _score(canvas: Canvas, cells: Pointer, count: int) -> None:
    """Leave the listed cells' scores in ``shares``, less the winner's."""
    canvas.met = count
    top, shares = fill(-HUGE), pointer(canvas.shares)
    for k in range(count):
        scores = _evaluate(canvas, pointer(canvas.local[k]))
        store(offset(shares, k * TILE), scores)
        top = greater(scores, top)
    if canvas.wrapped:
        _keep_best_images(canvas.shares, cells, count)
    for k in range(count):
        store(offset(shares, k * TILE), load(offset(shares, k * TILE)) - top)


@helper
def _share(canvas: Canvas, count: int, weights: Pointer) -> float:
    """Turn the scores into their softmax times the weights. Returns Σ weights × log Σ exp."""
    sums, shares = fill(0.0), pointer(canvas.shares)
    for k in range(count):
        powers = exp(load(offset(shares, k * TILE)))
        store(offset(shares, k * TILE), powers)
        sums += powers
    scale = load(weights) / sums
    for k in range(count):
        store(offset(shares, k * TILE), load(offset(shares, k * TILE)) * scale)
    return total(load(weights) * log(sums)) if canvas.mode == LOSS else 0.0


@helper
def _list_labelled(canvas: Canvas, item: int, tile: int, box: Pointer) -> int:
    """List anew the cells that have pixels in a tile, however far below they are. Counts all."""
    labels, marks, mark = canvas.labels[item, tile], canvas.marks, item * canvas.tiles + tile + 1
    cells, local = pointer(canvas.lists[box[6]]), pointer(canvas.local)
    terms, count = canvas.terms, 0
    for row in labels:
        if row >= 0:
            marks[row] = -mark
    for k in range(box[7]):
        for m in range(terms):
            local[count * terms + m] = local[k * terms + m]
        cells[count] = cells[k]
        if marks[cell_of(cells[k])] != -mark:
            count += 1
    for row in labels:
        if row >= 0 and marks[row] != mark:
            marks[row], canvas.slots[row], own = mark, count, offset(cells, count)
            found = _list_images(canvas, item, row, box, canvas.margins[1], own, 0)
            count += _filter(canvas, item, box, own, found, 0.0, own, offset(local, count * terms))
    return count


@helper
def _add_loss(canvas: Canvas, item: int, tile: int, box: Pointer) -> None:
    """The cross-entropy and its gradient."""
    labels, slots, picks = canvas.labels[item, tile], canvas.slots, canvas.picks
    cells, count = pointer(canvas.lists[box[6]]), _list_labelled(canvas, item, tile, box)
    _score(canvas, cells, count)
    shares, weights, loss = canvas.shares, pointer(canvas.spare), 0.0
    for s in range(TILE):
        weights[s] = labels[s] >= 0
        if labels[s] >= 0:
            k = slots[labels[s]]
            while shares[k, s] < -HUGE / 2:  # another image is better
                k += 1
            picks[s], loss = k, loss - shares[k, s]
    canvas.losses[item] += loss + _share(canvas, count, weights)
    for s in range(TILE):
        if labels[s] >= 0:
            shares[picks[s], s] -= 1
    for k in range(count):
        _add_moments(canvas, item, cells[k], pointer(shares[k]))


@helper
def _blend(canvas: Canvas, values: Array, cells: Pointer, count: int, image: Array) -> None:
    for c in range(canvas.channels):
        colour = load(pointer(image[c]))
        for k in range(count):
            colour += values[cell_of(cells[k]), c] * load(pointer(canvas.shares[k]))
        store(pointer(image[c]), colour)


@helper
def _render(canvas: Canvas, item: int, tile: int, cells: Pointer, count: int) -> None:
    """The image, or a derivative. A change e in the scores changes the shares by p (e − Σ p e)."""
    _score(canvas, cells, count)
    mode, shares, image = canvas.mode, canvas.shares, canvas.images[item, tile]
    values, spare = canvas.values[item], canvas.spare
    store(pointer(spare), fill(1.0))
    _share(canvas, count, pointer(spare))
    if mode != VJP:
        _blend(canvas, values if mode == RENDER else canvas.d_values[item], cells, count, image)
    if mode == RENDER:
        return
    mean = fill(0.0)
    for k in range(count):
        own, change, row = load(pointer(shares[k])), fill(0.0), cell_of(cells[k])
        if mode == JVP:
            local = pointer(canvas.local[k])
            _move(canvas, pointer(canvas.d_forms[item]), cells[k], local)
            change = _evaluate(canvas, local)
        else:
            for c in range(canvas.channels):
                change += values[row, c] * load(pointer(image[c]))
                canvas.d_values[item, row, c] += total(own * load(pointer(image[c])))
        store(pointer(spare[k]), change)
        mean += own * change
    for k in range(count):
        store(pointer(shares[k]), load(pointer(shares[k])) * (load(pointer(spare[k])) - mean))
        if mode == VJP:
            _add_moments(canvas, item, cells[k], pointer(shares[k]))
    if mode == JVP:
        _blend(canvas, values, cells, count, image)


@kernel
def render_slabs(canvas: Canvas, axis: int, first: int, last: int) -> None:
    """Work through some layers of tiles along an axis, which are counted through the items."""
    counts, boxes, lists, layers = canvas.counts, canvas.boxes, canvas.lists, canvas.counts[axis]
    local = pointer(canvas.local)
    for item in range(first // layers, -(-last // layers)):
        for a in range(3):
            boxes[0, a], boxes[0, a + 3] = 0, counts[a]
        boxes[0, axis] = max(first - item * layers, 0)
        boxes[0, axis + 3] = min(last - item * layers, layers)
        count = 0
        for row in range(canvas.rows):
            if canvas.used[item, row]:
                box, margins = pointer(boxes), canvas.margins[0]
                count = _list_images(canvas, item, row, box, margins, pointer(lists), count)
        boxes[0, 6], boxes[0, 7], top = 0, count, 0
        while top >= 0:
            box, longest, length = pointer(boxes[top]), -1, 0
            cells, out = pointer(lists[box[6]]), pointer(lists[box[6] + 1])
            box[7] = _filter(canvas, item, box, cells, box[7], canvas.reach, out, local)
            box[6] += 1
            for a in range(3):
                if box[a + 3] - box[a] > max(length, 1):
                    longest, length = a, box[a + 3] - box[a]
            if longest >= 0:
                top += 1
                for k in range(8):
                    boxes[top, k] = box[k]
                box[longest] = boxes[top, longest + 3] = box[longest] + length // 2
                continue
            tile, top = (box[2] * counts[1] + box[1]) * counts[0] + box[0], top - 1
            if canvas.mode == LOSS:
                _add_loss(canvas, item, tile, box)
            else:
                _render(canvas, item, tile, pointer(lists[box[6]]), box[7])
