"""The Newton system on exact cells, as a compiled solve sees it.

A small one is factorised without leaving compiled code. A large one goes to ``Hessian``.
"""

import math
from typing import TYPE_CHECKING

from ...ops.cells.runs import Diagram
from ...ops.linalg.assembly import BarrierHessian, add_diagonal, fill_rows, find_pattern
from ...ops.linalg.cholesky import eliminate, factorize_rows, substitute
from ...ops.linalg.hessian import BlockHessian, PairHessian
from ...ops.linalg.preconditioner import CoarseLevel
from ...ops.linalg.seams import add_seams
from ...ops.linalg.sparse import mirror
from ...ops.linalg.vectors import clear, copy, pair_products
from ...ops.runtime.jit import Array, ExactSide, helper, service, variant
from ...ops.runtime.structs import Service, Struct, floats, ints, serve
from ..constants import TINY
from . import constants as K
from .noise import Noise, noise_blocks


class FactorArrays(Struct):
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


class ExactSystem(Struct):
    """The Hessian: the volumes on Y's diagonal, and the cells', barrier's and noise's terms."""

    d: int
    block: int  # the unknowns of a cell: (y, φ), or φ alone
    n: int
    pinned: int  # the last cells, which stay as they are
    volumes = floats("n")
    cells: Diagram
    facets: int
    scales = floats("facets")  # what each facet's block is multiplied by
    nearest: float  # the least distance between the generators of a facet
    barrier_terms: int  # each adds stiffness × ⟨direction, δyᵢ − δyⱼ⟩², for its ends i and j
    ends = ints("barrier_terms 2")
    directions = floats("barrier_terms d")
    stiffness = floats("barrier_terms")
    noise: Noise
    noisy: int  # n, or 0 if there is no noise
    diagonal = floats("noisy block block")  # its blocks
    ridged: int  # n with volume noise, or else 0
    ridges = floats("ridged")
    vector = floats("n block")  # a right-hand side, and then its solution
    tolerance: float
    residual: float  # what the last solve reached
    is_factored: bool
    reuses_levels: bool  # whether the last step's coarse levels may serve again
    factorize: Service
    substitute: Service
    precondition: Service
    iterate: Service
    factor: FactorArrays
    if TYPE_CHECKING:  # plain attributes, which kernels don't see
        hessian: BlockHessian
        kept: list[CoarseLevel]


@service
def factorize_system(system: ExactSystem, side: ExactSide) -> None:
    own, pairs, n = system.factor, system.cells.pairs, system.n
    edges = len(pairs) + system.barrier_terms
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
    add_diagonal(rows, starts, own.blocks, system.volumes, system.ridges, system.pinned)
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
def substitute_system(system: ExactSystem, side: ExactSide) -> None:
    own = system.factor
    substitute(side, own.work, own.fill_starts, own.fill, own.upper, system.vector)


def _precondition(system: ExactSystem) -> None:
    vars(system).pop("hessian", None)  # free the last one first
    cells, diagonal = system.cells, system.diagonal if system.noisy else None
    wrapped = cells if cells.torus.wraps else None
    curvature = PairHessian(cells.pairs, cells.blocks, system.scales, diagonal, wrapped)
    barrier_terms = BarrierHessian(system.ends, system.directions, system.stiffness)
    if not system.reuses_levels:
        system.kept = []
    system.hessian = BlockHessian(
        curvature, system.block, system.volumes, barrier_terms, system.ridges, kept=system.kept,
        dilation=cells.affine if system.block > 1 else None,
    )  # fmt: skip


def _iterate(system: ExactSystem) -> None:
    system.vector[:] = system.hessian.solve(system.vector, system.tolerance)
    system.residual = system.hessian.residual


def prepare(system: ExactSystem) -> None:
    """Give a new system its direct and its iterative solver."""
    system.set(factorize=variant(factorize_system, system.block), precondition=_precondition)
    system.set(substitute=variant(substitute_system, system.block), iterate=_iterate)


@helper
def scale_facets(system: ExactSystem) -> None:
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
def form_hessian(system: ExactSystem) -> None:
    """Factorise the Hessian of the present cells, scales and barrier, or set up its multigrid."""
    noise = system.noise
    system.noisy, system.ridged = noise.n, noise.n if noise.ridge > 0 else 0
    noise_blocks(noise, system.cells.affine, system.cells.moments, system.volumes, system.diagonal)
    for i in range(system.ridged):
        system.ridges[i] = noise.ridge * system.volumes[i]
    system.is_factored = system.n <= K.MAX_FACTORISED[system.d - 1]
    if system.is_factored:
        serve(system.factorize)
    else:
        serve(system.precondition)
    system.reuses_levels = not system.is_factored


@helper
def solve(system: ExactSystem, rhs: Array, tolerance: float) -> None:
    """Leave the solution in ``vector``."""
    copy(rhs, system.vector)
    system.tolerance, system.residual = tolerance, 0.0
    if system.is_factored:
        serve(system.substitute)
    else:
        serve(system.iterate)
