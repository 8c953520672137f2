"""Derivatives of a solution, from its optimality condition.

With W = (Y, φ), G(W) the cells' moments and θ the samples, a solution satisfies

    R = G(W, θ) + (v (Y − X), v) + the barrier's gradient = 0.

So H dW = −∂R, where H is the Hessian and ∂R the change in R at fixed W, and dG = G′ dW + ∂G.
Forward mode solves that system. Reverse mode solves it for the upstream gradient, since H is
symmetric. In transport only the φ rows hold, and dY is given. Tied rows share one cell, and so one
dW; each row's own x and v enter that cell's R, which is how equal points keep their own gradients.

Both modes make one adjoint solve. For a right-hand side a and a shift b, they need
u = H⁻¹(a + G′b), and then b − u and G′(b − u).

Noise adds its gradient to R, and its blocks to H. Its part of ∂R is the caller's, and is passed as
a term of the right-hand side.
"""

from ...ops.cells.clipper import set_box
from ...ops.cells.groups import average
from ...ops.cells.torus import cell_of, translation
from ...ops.linalg.vectors import clear, copy, pair_dot
from ...ops.runtime.jit import Array, Float2D, Float3D, Int1D, draw, helper, inline, kernel
from ...ops.runtime.structs import Struct, floats, ints, serve
from ..progress import Progress, note_work
from .adjoint import AdjointSystem
from .item import BatchSettings, select_box
from .noise import copy_noise
from .rows import ActiveRows, gather_rows
from .step.barrier import pair_direction


class SolvedBatch(Struct):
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
    residuals = floats("items")  # those of the adjoint solves


class LinearizedItem(Struct):
    """The optimality condition of one item, linearised at its solution."""

    d: int
    settings: BatchSettings
    rows: ActiveRows
    adjoint: AdjointSystem
    progress: Progress
    n: int
    anchors = floats("n d")
    moves = floats("n d+1")  # work space, like ``mixed``
    mixed = floats("n d")
    pairs: int
    spans = floats("pairs d")  # each pair's yᵢ − yⱼ, over its slack
    mixed_scales = floats("pairs")  # μ / (s |xᵢ − xⱼ|)


@helper
def _linearize(state: LinearizedItem, solved: SolvedBatch, item: int) -> None:
    rows, adjoint, owners, d = state.rows, state.adjoint, state.rows.owners, state.d
    select_box(state.settings, item)
    if state.settings.count > 0:
        set_box(adjoint.clipper, state.settings.bounds)
    gather_rows(rows, state.settings, solved.points[item], solved.volumes[item], solved.noise[item])
    owners.n, places, count = rows.n, rows.places, 0
    for i in range(rows.n):
        owners.labels[i] = solved.owners[item, places[i]]
        count = max(count, owners.labels[i] + 1)
    state.n = adjoint.n = adjoint.cells.n = owners.count = count
    labels, affine, anchors = owners.labels, adjoint.cells.affine, state.anchors
    average(owners, rows.volumes, rows.points, anchors)
    copy(owners.masses[:count], adjoint.volumes)
    copy_noise(rows.noise, labels, True, adjoint.noise)
    adjoint.cells.background_density = solved.smoothing[item]
    for i in range(rows.n):
        copy(solved.affine[item, places[i]], affine[labels[i]])
        copy(solved.anchors[item, places[i]], anchors[labels[i]])
    pairs, mu, count = solved.pairs[item], solved.mu[item], 0
    while count < len(pairs) and pairs[count, 0] >= 0:
        count += 1
    state.pairs = adjoint.barrier_terms = count
    ends, directions, spans = adjoint.ends, adjoint.directions, state.spans
    adjoint.cells.torus = torus = state.settings.torus
    for e in range(count):
        ends[e, 0], ends[e, 1] = i, j = pairs[e, 0], cell_of(pairs[e, 1])
        shift = pairs[e, 1] - j
        distance, offset = pair_direction(adjoint.cells, anchors, i, j, shift, directions[e])
        slack = pair_dot(affine, i, j, directions, e) - offset
        for a in range(d):
            apart = affine[i, a] - affine[j, a] - torus.slope * translation(torus, shift, a)
            spans[e, a] = apart / slack
        adjoint.stiffness[e], state.mixed_scales[e] = mu / slack**2, mu / (slack * distance)
    clear(adjoint.rhs)
    clear(adjoint.shift)


@helper
def _mixed_product(state: LinearizedItem, change: Array, measured: Array, moved: Array) -> None:
    """Write to ``mixed`` a product with ∂f/∂X, or with its transpose.

    f = μ Δx / ⟨Δx, Δy⟩ is minus the barrier's gradient in yᵢ, for a pair with Δx = xᵢ − xⱼ.
    """
    ends, mixed, mixed_scales = state.adjoint.ends, state.mixed, state.mixed_scales
    clear(mixed)
    for e in range(len(ends)):
        i, j = ends[e, 0], ends[e, 1]
        along = pair_dot(change, i, j, measured, e)
        for a in range(state.d):
            change_in_f = mixed_scales[e] * (change[i, a] - change[j, a] - moved[e, a] * along)
            mixed[i, a] += change_in_f
            mixed[j, a] -= change_in_f


@inline
def _by_volume(state: LinearizedItem, i: int, a: int) -> float:
    """∂R/∂v for a row."""
    if a == state.d:
        return 1.0
    return state.adjoint.cells.affine[state.rows.owners.labels[i], a] - state.rows.points[i, a]


@helper
def _next_item(state: LinearizedItem, solved: SolvedBatch, tickets: Array) -> int:
    """Linearise an item that no other thread has taken. Returns −1 if none is left."""
    item = draw(tickets)
    if item >= solved.items:
        return -1
    _linearize(state, solved, item)
    note_work(state.progress, state.n)
    return item


@kernel
def vjp(
    state: LinearizedItem, solved: SolvedBatch, tickets: Int1D, on_answer: Float3D,
    on_moments: Float3D, on_points: Float3D, on_volumes: Float2D, on_rhs: Float3D,
) -> None:  # fmt: skip
    """From gradients in the rows' (Y, φ) and moments, those in X, v and the noise's ∂R."""
    rows, adjoint, d = state.rows, state.adjoint, state.d
    while True:
        item = _next_item(state, solved, tickets)
        if item < 0:
            return
        labels, places, volumes = rows.owners.labels, rows.places, rows.volumes
        rhs, shift, masses = adjoint.rhs, adjoint.shift, adjoint.volumes
        for i in range(rows.n):
            share = volumes[i] / masses[labels[i]]
            for a in range(d + 1):
                rhs[labels[i], a] += on_answer[item, places[i], a]
                shift[labels[i], a] += share * on_moments[item, places[i], a]
        adjoint.wants_product = not state.settings.optimises_generators
        serve(adjoint.solve_adjoint)
        u, product, solved.residuals[item] = adjoint.solution, adjoint.product, adjoint.residual
        _mixed_product(state, u, adjoint.directions, state.spans)
        for i in range(rows.n):
            cell = labels[i]
            for a in range(d):
                if state.settings.optimises_generators:
                    gradient = volumes[i] * u[cell, a] + state.mixed[cell, a]
                else:
                    gradient = volumes[i] / masses[cell] * (rhs[cell, a] + product[cell, a])
                on_points[item, places[i], a] = gradient
            for a in range(d + 1):
                on_volumes[item, places[i]] -= u[cell, a] * _by_volume(state, i, a)
                if solved.lines > 0:
                    on_rhs[item, places[i], a] = -u[cell, a]


@kernel
def jvp(
    state: LinearizedItem, solved: SolvedBatch, tickets: Int1D, in_points: Float3D,
    in_volumes: Float2D, in_rhs: Float3D, in_answer: Float3D, in_moments: Float3D,
) -> None:  # fmt: skip
    """From changes in X, v and the noise's ∂R, those in the rows' (Y, φ) and moments."""
    rows, adjoint, d = state.rows, state.adjoint, state.d
    while True:
        item = _next_item(state, solved, tickets)
        if item < 0:
            return
        labels, places, volumes, moves = rows.owners.labels, rows.places, rows.volumes, state.moves
        rhs, shift, masses = adjoint.rhs, adjoint.shift, adjoint.volumes
        clear(moves)
        for i in range(rows.n):
            for a in range(d + 1):
                rhs[labels[i], a] += in_volumes[item, places[i]] * _by_volume(state, i, a)
                if solved.lines > 0:
                    rhs[labels[i], a] += in_rhs[item, places[i], a]
            share = volumes[i] / masses[labels[i]]
            for a in range(d):
                moves[labels[i], a] += share * in_points[item, places[i], a]
        _mixed_product(state, moves, state.spans, adjoint.directions)
        for cell in range(state.n):
            for a in range(d):
                if state.settings.optimises_generators:
                    rhs[cell, a] -= masses[cell] * moves[cell, a] + state.mixed[cell, a]
                else:
                    shift[cell, a] = moves[cell, a]
        adjoint.wants_product = True
        serve(adjoint.solve_adjoint)
        u, product, solved.residuals[item] = adjoint.solution, adjoint.product, adjoint.residual
        for i in range(rows.n):
            cell = labels[i]
            for a in range(d + 1):
                in_answer[item, places[i], a] = shift[cell, a] - u[cell, a]
                in_moments[item, places[i], a] = volumes[i] / masses[cell] * product[cell, a]
