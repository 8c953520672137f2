"""The Newton system on exact cells, as a compiled solve sees it.

A small one is factorised without leaving compiled code. A large one goes to ``Hessian``.
"""

import math

from ...ops.cells.curvature import Curvature
from ...ops.cells.runs import Diagram
from ...ops.linalg.assembly import Springs, anchor, fill_rows, find_pattern
from ...ops.linalg.cholesky import eliminate, factorize_rows, substitute
from ...ops.linalg.hessian import Hessian
from ...ops.linalg.seams import add_seams
from ...ops.linalg.sparse import mirror
from ...ops.linalg.vectors import clear, copy, pair_products
from ...ops.runtime.jit import Array, ExactSide, helper, service, variant
from ...ops.runtime.structs import Service, Struct, floats, ints, serve
from ..constants import TINY
from . import constants as K
from .noise import Noise, noise_blocks


class Factor(Struct):
    """The arrays of a ``Matrix``, of its ``Graph`` and of its ``Cholesky`` factor."""

    block: int
    n: int
    entries: int
    starts = ints("n+1")
    columns = ints("entries")
    blocks = floats("entries block block")
    rows = ints("n")
    links: int
    whole_starts = ints("n+2")
    whole_columns = ints("links")
    whole_entries = ints("links")
    size: int
    fill_starts = ints("n+1")
    fill = ints("size")
    upper = floats("size block block")
    sums = floats("n block block+1")
    words: int
    bits = ints("words")
    room: int
    work = ints("room")


class System(Struct):
    """The volumes on the generators' diagonal, the cells' curvature, the springs and the noise."""

    d: int
    block: int  # the unknowns of a cell: (y, φ), or φ alone
    n: int
    pinned: int  # the last cells, which stay as they are
    volumes = floats("n")
    cells: Diagram
    facets: int
    scales = floats("facets")  # what each facet's block is multiplied by
    nearest: float  # the least distance between the generators of a facet
    springs: int
    ends = ints("springs 2")
    directions = floats("springs d")
    stiffness = floats("springs")
    noise: Noise
    noisy: int  # n, or 0 if there is no noise
    diagonal = floats("noisy block block")  # its blocks
    loose: int  # n, or 0 if a constant added to every φ changes nothing
    tethers = floats("loose")
    vector = floats("n block")  # a right-hand side, and then its solution
    tolerance: float
    residual: float  # what the last solve reached
    is_factored: bool
    is_sequel: bool  # whether the last Hessian was of the step before
    factorize: Service
    substitute: Service
    precondition: Service
    iterate: Service
    factor: Factor


@service
def factorize_system(system: System, side: ExactSide) -> None:
    own, pairs, n = system.factor, system.cells.pairs, system.n
    edges = len(pairs) + system.springs
    own.n, own.entries, own.room = n, n + edges + 1, 6 * n + 2 * edges
    own.links, own.words = n + 2 * edges, (n + 1) * ((n + 63) // 64)
    rows, starts, columns = own.rows, own.starts, own.columns
    for i in range(n):
        rows[i] = i
    find_pattern(pairs, system.ends, rows, rows, starts, columns, own.work)
    fill_rows(
        side, 0, n, own.work, system.cells.blocks, system.scales, system.directions,
        system.stiffness, rows, starts, columns, own.blocks,
    )  # fmt: skip
    add_seams(system.cells, system.scales, rows, starts, columns, own.blocks)
    for i in range(system.noisy):
        for a in range(system.block):
            for c in range(system.block):
                own.blocks[starts[i], a, c] += system.diagonal[i, a, c]
    anchor(rows, starts, own.blocks, system.volumes, system.tethers, system.pinned)
    mirror(starts, columns, own.whole_starts, own.whole_columns, own.whole_entries)
    starts, columns = own.whole_starts[: n + 1], own.whole_columns
    eliminate(starts, columns, own.bits, own.work, own.fill_starts)
    own.size = own.fill_starts[n]
    clear(own.sums)
    factorize_rows(
        side, starts, columns, own.whole_entries, own.blocks, own.bits, own.work, own.fill_starts,
        own.fill, own.upper, own.sums,
    )  # fmt: skip


@service
def substitute_system(system: System, side: ExactSide) -> None:
    own = system.factor
    substitute(side, own.work, own.fill_starts, own.fill, own.upper, system.vector)


def _precondition(system: System) -> None:
    vars(system).pop("hessian", None)  # free the last one first
    cells, diagonal = system.cells, system.diagonal if system.noisy else None
    wrapped = cells if cells.torus.wraps else None
    curvature = Curvature(cells.pairs, cells.blocks, system.scales, diagonal, wrapped)
    springs = Springs(system.ends, system.directions, system.stiffness)
    if not system.is_sequel:
        system.kept = []
    system.hessian = Hessian(
        curvature, system.block, system.volumes, springs, system.tethers, kept=system.kept
    )


def _iterate(system: System) -> None:
    system.vector[:] = system.hessian.solve(system.vector, system.tolerance)
    system.residual = system.hessian.residual


def prepare(system: System) -> None:
    """Give a new system its ways to solve."""
    system.set(
        factorize=variant(factorize_system, system.block),
        substitute=variant(substitute_system, system.block),
        precondition=_precondition,
        iterate=_iterate,
    )


@helper
def weigh_facets(system: System) -> None:
    """Set each facet's scale to 1 / |yᵢ − yⱼ|."""
    system.facets = system.cells.facets
    cells, scales, nearest = system.cells, system.scales, math.inf
    affine, pairs, shifts, torus = cells.affine, cells.pairs, cells.shifts, cells.torus
    for e in range(len(pairs)):
        span = pair_products(affine, affine, pairs[e, 0], pairs[e, 1], torus, shifts[e])[0]
        distance = math.sqrt(span)
        scales[e], nearest = 1 / (distance + TINY), min(nearest, distance)
    system.nearest = nearest


@helper
def form(system: System) -> None:
    """Make ready to solve with the present cells, scales and springs."""
    noise = system.noise
    system.noisy, system.loose = noise.n, noise.n if noise.tether > 0 else 0
    noise_blocks(noise, system.cells.affine, system.cells.moments, system.volumes, system.diagonal)
    for i in range(system.loose):
        system.tethers[i] = noise.tether * system.volumes[i]
    system.is_factored = system.n <= K.FACTORISED_WHOLE[system.d - 1]
    if system.is_factored:
        serve(system.factorize)
    else:
        serve(system.precondition)
    system.is_sequel = not system.is_factored


@helper
def solve(system: System, right: Array, tolerance: float) -> None:
    """Leave the solution in ``vector``."""
    copy(right, system.vector)
    system.tolerance, system.residual = tolerance, 0.0
    if system.is_factored:
        serve(system.substitute)
    else:
        serve(system.iterate)
