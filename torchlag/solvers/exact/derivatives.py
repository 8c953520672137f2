"""Derivatives of a solution, from its optimality condition.

With W = (Y, φ), G(W) the cells' moments and θ the samples, a solution satisfies

    R = G(W, θ) + (v (Y − X), v) + the barrier's gradient = 0.

So H dW = −∂R, where H is the Hessian and ∂R the change in R at fixed W, and dG = G′ dW + ∂G.
Forward mode solves that system. Reverse mode solves it for the upstream gradient, since H is
symmetric. In transport only the φ rows hold, and dY is given. Tied rows share one cell, and so one
dW; each row's own x and v enter that cell's R, which is how equal points keep their own gradients.

Both modes ask the same of a measure. For a load a and a shift b, they need u = H⁻¹(a + G′b), and
then b − u and its image under G′. The kernels here are for exact cells.

Noise adds its gradient to R, and its blocks to H. Its part of ∂R comes and goes as a *load*.
"""

from ...ops.cells.clipper import set_box
from ...ops.cells.groups import average
from ...ops.cells.torus import cell_of, way
from ...ops.linalg.vectors import clear, copy, pair_along
from ...ops.runtime.jit import Array, Float2D, Float3D, Int1D, draw, helper, inline, kernel
from ...ops.runtime.structs import Struct, floats, ints, serve
from ..progress import Progress, note_work
from .item import Terms, take_box
from .noise import copy_noise
from .response import Response
from .rows import Rows, take_rows
from .step.barrier import orient


class Solved(Struct):
    """A batch of problems, and where ``LinearizationPoint`` says to linearise them."""

    d: int
    items: int
    rows: int
    width: int
    lines: int  # the rows, or 0 if there is no noise
    points = floats("items rows d")
    volumes = floats("items rows")
    noise = floats("items lines d+3")
    affine = floats("items rows d+1")
    owners = ints("items rows")
    anchors = floats("items rows d")
    pairs = ints("items width 2")
    mu = floats("items")
    smoothing = floats("items")
    residuals = floats("items")  # what their linear solves reached


class Linearization(Struct):
    """The optimality condition of one item, linearised at its solution."""

    d: int
    terms: Terms
    rows: Rows
    response: Response
    progress: Progress
    n: int
    anchors = floats("n d")
    moves = floats("n d+1")  # work space, like the turns
    turns = floats("n d")
    pairs: int
    spans = floats("pairs d")  # each pair's yᵢ − yⱼ, over its slack
    turning = floats("pairs")


@helper
def _linearize(state: Linearization, solved: Solved, item: int) -> None:
    rows, response, owners, d = state.rows, state.response, state.rows.owners, state.d
    take_box(state.terms, item)
    if state.terms.count > 0:
        set_box(response.clipper, state.terms.bounds)
    take_rows(rows, state.terms, solved.points[item], solved.volumes[item], solved.noise[item])
    owners.n, places, count = rows.n, rows.places, 0
    for i in range(rows.n):
        owners.labels[i] = solved.owners[item, places[i]]
        count = max(count, owners.labels[i] + 1)
    state.n = response.n = response.cells.n = owners.count = count
    labels, affine, anchors = owners.labels, response.cells.affine, state.anchors
    average(owners, rows.volumes, rows.points, anchors)
    copy(owners.masses[:count], response.volumes)
    copy_noise(rows.noise, labels, True, response.noise)
    response.cells.blur = solved.smoothing[item]
    for i in range(rows.n):
        copy(solved.affine[item, places[i]], affine[labels[i]])
        copy(solved.anchors[item, places[i]], anchors[labels[i]])
    pairs, mu, count = solved.pairs[item], solved.mu[item], 0
    while count < len(pairs) and pairs[count, 0] >= 0:
        count += 1
    state.pairs = response.springs = count
    ends, directions, spans = response.ends, response.directions, state.spans
    response.cells.torus = torus = state.terms.torus
    for e in range(count):
        ends[e, 0], ends[e, 1] = i, j = pairs[e, 0], cell_of(pairs[e, 1])
        shift = pairs[e, 1] - j
        distance, offset = orient(response.cells, anchors, i, j, shift, directions[e])
        slack = pair_along(affine, i, j, directions, e) - offset
        for a in range(d):
            spans[e, a] = (affine[i, a] - affine[j, a] - torus.slope * way(torus, shift, a)) / slack
        response.stiffness[e], state.turning[e] = mu / slack**2, mu / (slack * distance)
    clear(response.load)
    clear(response.shift)


@helper
def _turn(state: Linearization, change: Array, measured: Array, moved: Array) -> None:
    """The barrier's forces turn with the points: f = μ Δx / ⟨Δx, Δy⟩ on each pair."""
    ends, turns, turning = state.response.ends, state.turns, state.turning
    clear(turns)
    for e in range(len(ends)):
        i, j = ends[e, 0], ends[e, 1]
        along = pair_along(change, i, j, measured, e)
        for a in range(state.d):
            force = turning[e] * (change[i, a] - change[j, a] - moved[e, a] * along)
            turns[i, a] += force
            turns[j, a] -= force


@inline
def _by_volume(state: Linearization, i: int, a: int) -> float:
    """∂R/∂v for a row."""
    if a == state.d:
        return 1.0
    return state.response.cells.affine[state.rows.owners.labels[i], a] - state.rows.points[i, a]


@helper
def _next_item(state: Linearization, solved: Solved, tickets: Array) -> int:
    """Linearise an item that no other thread has taken. Returns −1 if none is left."""
    item = draw(tickets)
    if item >= solved.items:
        return -1
    _linearize(state, solved, item)
    note_work(state.progress, state.n)
    return item


@kernel
def vjp(
    state: Linearization, solved: Solved, tickets: Int1D, on_answer: Float3D, on_moments: Float3D,
    on_points: Float3D, on_volumes: Float2D, on_load: Float3D,
) -> None:  # fmt: skip
    """From gradients in the rows' (Y, φ) and moments, those in X, v and any load."""
    rows, response, d = state.rows, state.response, state.d
    while True:
        item = _next_item(state, solved, tickets)
        if item < 0:
            return
        labels, places, volumes = rows.owners.labels, rows.places, rows.volumes
        load, shift, masses = response.load, response.shift, response.volumes
        for i in range(rows.n):
            for a in range(d + 1):
                load[labels[i], a] += on_answer[item, places[i], a]
                shift[labels[i], a] += (
                    volumes[i] / masses[labels[i]] * on_moments[item, places[i], a]
                )
        response.wants_image = not state.terms.optimises_generators
        serve(response.respond)
        u, image, solved.residuals[item] = response.solution, response.image, response.residual
        _turn(state, u, response.directions, state.spans)
        for i in range(rows.n):
            cell = labels[i]
            for a in range(d):
                on_points[item, places[i], a] = (
                    volumes[i] * u[cell, a] + state.turns[cell, a]
                    if state.terms.optimises_generators
                    else volumes[i] / masses[cell] * (load[cell, a] + image[cell, a])
                )
            for a in range(d + 1):
                on_volumes[item, places[i]] -= u[cell, a] * _by_volume(state, i, a)
                if solved.lines > 0:
                    on_load[item, places[i], a] = -u[cell, a]


@kernel
def jvp(
    state: Linearization, solved: Solved, tickets: Int1D, in_points: Float3D, in_volumes: Float2D,
    in_load: Float3D, in_answer: Float3D, in_moments: Float3D,
) -> None:  # fmt: skip
    """From changes in X, v and any load, those in the rows' (Y, φ) and moments."""
    rows, response, d = state.rows, state.response, state.d
    while True:
        item = _next_item(state, solved, tickets)
        if item < 0:
            return
        labels, places, volumes, moves = rows.owners.labels, rows.places, rows.volumes, state.moves
        load, shift, masses = response.load, response.shift, response.volumes
        clear(moves)
        for i in range(rows.n):
            for a in range(d + 1):
                load[labels[i], a] += in_volumes[item, places[i]] * _by_volume(state, i, a)
                if solved.lines > 0:
                    load[labels[i], a] += in_load[item, places[i], a]
            for a in range(d):
                moves[labels[i], a] += (
                    volumes[i] / masses[labels[i]] * in_points[item, places[i], a]
                )
        _turn(state, moves, state.spans, response.directions)
        for cell in range(state.n):
            for a in range(d):
                if state.terms.optimises_generators:
                    load[cell, a] -= masses[cell] * moves[cell, a] + state.turns[cell, a]
                else:
                    shift[cell, a] = moves[cell, a]
        response.wants_image = True
        serve(response.respond)
        u, image, solved.residuals[item] = response.solution, response.image, response.residual
        for i in range(rows.n):
            cell = labels[i]
            for a in range(d + 1):
                in_answer[item, places[i], a] = shift[cell, a] - u[cell, a]
                in_moments[item, places[i], a] = volumes[i] / masses[cell] * image[cell, a]
