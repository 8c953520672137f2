"""The softmax of polynomials over a grid of pixels, a tile at a time.

A *form* has the factors of 1, x, y, z and perhaps xx, xy, xz, yy, yz, zz, where a pixel's
coordinates are its indices. The grid is halved down to tiles, and each box drops the cells that
stay far below its centre's winner. So a tile costs a few cells, however many there are.
"""

from ..runtime.jit import HUGE, Array, Pointer, helper, inline, kernel, offset, pointer
from ..runtime.lanes import Lanes, greater, store, total
from ..runtime.structs import Struct, floats, ints
from .lanes import TILE, exp, fill, load, log

LOSS, RENDER, FORWARD, REVERSE = range(4)
FACTORS = (0, 0), (0, 1), (0, 2), (0, 3), (1, 1), (1, 2), (1, 3), (2, 2), (2, 3), (3, 3)


class Canvas(Struct):
    """A batch of images, each laid out as tiles along z, y and x, and the cells that paint them."""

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
    changes = floats("items rows terms")  # in the forms, or a gradient in them
    gains = floats("items rows channels")  # the same for the values
    images = floats("items tiles channels 64")  # what is painted, its change, or a gradient in it
    labelled: int  # the items, or 0 if the mode is not LOSS
    labels = ints("labelled tiles 64")
    losses = floats("items")
    depth: int
    lists = ints("depth rows")  # the rest is work space: each level's cells,
    boxes = ints("depth 8")  # the boxes that wait: their corners, their level and its size,
    slots = ints("rows")  # each listed cell's place,
    shares = floats("rows 64")
    spare = floats("rows 64")
    local = floats("rows terms")  # and their forms about the box's centre
    work = floats("3 10")


@inline
def _move(terms: int, centre: Pointer, form: Pointer, out: Pointer) -> None:
    """A form about the centre, which is (1, x, y, z)."""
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
def _add_moments(canvas: Canvas, weights: Pointer, out: Pointer) -> None:
    """Add the sums of the weights times each product, about the grid's first pixel."""
    centre, sums, own = pointer(canvas.work[0]), pointer(canvas.work[2]), load(weights)
    for m in range(canvas.terms):
        sums[m] = total(own * load(pointer(canvas.basis[m])))
        out[m] += sums[m]
    for m in range(1, canvas.terms):
        a, b = FACTORS[m]
        out[m] += centre[a] * centre[b] * sums[0]
        out[m] += centre[a] * sums[b] + centre[b] * sums[a] if a > 0 else 0.0


@helper
def _filter(canvas: Canvas, item: int, box: Pointer) -> int:
    """List a box's cells at the next level, with their local forms, and count them."""
    terms, cells, count = canvas.terms, pointer(canvas.lists[box[6]]), box[7]
    centre, half, local = pointer(canvas.work[0]), pointer(canvas.work[1]), pointer(canvas.local)
    centre[0] = half[0] = 1.0
    for a in range(3):
        centre[a + 1] = ((box[a] + box[a + 3]) * canvas.sides[a] - 1) / 2
        half[a + 1] = centre[a + 1] - box[a] * canvas.sides[a]
    forms, top, best, winner = pointer(canvas.forms[item]), pointer(canvas.work[2]), -HUGE, 0
    for k in range(count):
        _move(terms, centre, offset(forms, cells[k] * terms), offset(local, k * terms))
        winner, best = k if local[k * terms] > best else winner, max(local[k * terms], best)
    for m in range(terms):
        top[m] = local[winner * terms + m]
    kept, out = 0, pointer(canvas.lists[box[6] + 1])
    for k in range(count):
        lead = local[k * terms] - top[0]
        for m in range(1, terms):
            (a, b), more = FACTORS[m], local[k * terms + m] - top[m]
            lead += (max(more, 0.0) if a == b else abs(more)) * half[a] * half[b]
        for m in range(terms):
            local[kept * terms + m] = local[k * terms + m]
        out[kept] = cells[k]
        kept += lead >= -canvas.reach
    return kept


@inline
def _evaluate(canvas: Canvas, form: Pointer) -> Lanes:
    scores = fill(form[0])
    for m in range(1, canvas.terms):
        scores += form[m] * load(pointer(canvas.basis[m]))
    return scores


@helper
def _score(canvas: Canvas, count: int) -> None:
    """Leave the listed cells' scores in ``shares``, less the winner's."""
    top, shares = fill(-HUGE), pointer(canvas.shares)
    for k in range(count):
        scores = _evaluate(canvas, pointer(canvas.local[k]))
        store(offset(shares, k * TILE), scores)
        top = greater(scores, top)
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
def _add_loss(canvas: Canvas, item: int, tile: int, cells: Pointer, count: int) -> None:
    """The cross-entropy and its gradient. A label's cell is listed, however far below it is."""
    labels, slots, shares = canvas.labels[item, tile], canvas.slots, canvas.shares
    weights, centre = pointer(canvas.spare), pointer(canvas.work[0])
    for k in range(count):
        slots[cells[k]] = k
    for s in range(TILE):
        label, weights[s] = labels[s], labels[s] >= 0
        if label >= 0 and not (0 <= slots[label] < count and cells[slots[label]] == label):
            form = pointer(canvas.forms[item, label])
            _move(canvas.terms, centre, form, pointer(canvas.local[count]))
            slots[label], cells[count], count = count, label, count + 1
    _score(canvas, count)
    loss = 0.0
    for s in range(TILE):
        loss -= shares[slots[labels[s]], s] if labels[s] >= 0 else 0.0
    canvas.losses[item] += loss + _share(canvas, count, weights)
    for s in range(TILE):
        if labels[s] >= 0:
            shares[slots[labels[s]], s] -= 1
    for k in range(count):
        _add_moments(canvas, pointer(shares[k]), pointer(canvas.changes[item, cells[k]]))


@helper
def _paint(canvas: Canvas, values: Array, cells: Pointer, count: int, image: Array) -> None:
    for c in range(canvas.channels):
        colour = load(pointer(image[c]))
        for k in range(count):
            colour += values[cells[k], c] * load(pointer(canvas.shares[k]))
        store(pointer(image[c]), colour)


@helper
def _render(canvas: Canvas, item: int, tile: int, cells: Pointer, count: int) -> None:
    """The image, or a derivative. A change e in the scores changes the shares by p (e − Σ p e)."""
    mode, shares, image = canvas.mode, canvas.shares, canvas.images[item, tile]
    values, centre, spare = canvas.values[item], pointer(canvas.work[0]), canvas.spare
    store(pointer(spare), fill(1.0))
    _score(canvas, count)
    _share(canvas, count, pointer(spare))
    if mode != REVERSE:
        _paint(canvas, values if mode == RENDER else canvas.gains[item], cells, count, image)
    if mode == RENDER:
        return
    mean = fill(0.0)
    for k in range(count):
        own, change = load(pointer(shares[k])), fill(0.0)
        if mode == FORWARD:
            local = pointer(canvas.local[k])
            _move(canvas.terms, centre, pointer(canvas.changes[item, cells[k]]), local)
            change = _evaluate(canvas, local)
        for c in range(canvas.channels if mode == REVERSE else 0):
            change += values[cells[k], c] * load(pointer(image[c]))
            canvas.gains[item, cells[k], c] += total(own * load(pointer(image[c])))
        store(pointer(spare[k]), change)
        mean += own * change
    for k in range(count):
        store(pointer(shares[k]), load(pointer(shares[k])) * (load(pointer(spare[k])) - mean))
        if mode == REVERSE:
            _add_moments(canvas, pointer(shares[k]), pointer(canvas.changes[item, cells[k]]))
    if mode == FORWARD:
        _paint(canvas, values, cells, count, image)


@kernel
def paint_slabs(canvas: Canvas, axis: int, first: int, last: int) -> None:
    """Work through some layers of tiles along an axis, which are counted through the items."""
    counts, boxes, lists, layers = canvas.counts, canvas.boxes, canvas.lists, canvas.counts[axis]
    for item in range(first // layers, -(-last // layers)):
        count = 0
        for row in range(canvas.rows):
            lists[0, count] = row
            count += canvas.used[item, row]
        for a in range(3):
            boxes[0, a], boxes[0, a + 3] = 0, counts[a]
        boxes[0, axis] = max(first - item * layers, 0)
        boxes[0, axis + 3] = min(last - item * layers, layers)
        boxes[0, 6], boxes[0, 7], top = 0, count, 0
        while top >= 0:
            box, longest, length = pointer(boxes[top]), -1, 0
            box[7], box[6] = _filter(canvas, item, box), box[6] + 1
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
                _add_loss(canvas, item, tile, pointer(lists[box[6]]), box[7])
            else:
                _render(canvas, item, tile, pointer(lists[box[6]]), box[7])
