"""The exact cells at a step of a solve, found from those of the step before."""

import math

from ..linalg.vectors import clear, copy, dot, facet_product
from ..runtime import threads
from ..runtime.jit import Array, helper, variant
from ..runtime.structs import Service, serve
from .diagram import FIRST_ROOM, room_for_facets, sweep, sweep_run
from .groups import Groups
from .repair import RepairRun, queue_repairs
from .runs import Diagram, NeighbourCache, Run
from .torus import lift_adjoint, potential_lift, resize
from .trees import build_tree_threaded

GRAINS = 2000, 1000, 150  # the cells in 1, 2 and 3 dimensions that make a thread worth waking
_BALANCED_FROM = 5000  # cells, from which each thread takes several runs
# A trial is refused if a seed is further from the middle than so many periods, or widths if that
# is more, since each period costs a search. But a shift has room for few more than the last.
_MAX_PERIODS = 3.0, 200.0
_MIN_FACET_BACKGROUND = 1e-10  # it joins cells across a gap in the domain


class Clipper(RepairRun):
    """A run over all the cells, which threads may share."""

    box_size: float
    build_tree: Service
    repair: Service
    spare: NeighbourCache


def share_tree_build(clipper: Run) -> None:
    """Build the clipper's search tree, with the work shared among threads."""
    build_tree_threaded(clipper.tree, clipper.diagram.affine)


def share_cells(clipper: Run) -> None:
    """Sweep with the cells shared among threads. The result is the same to the last bit."""
    whole, d, block = clipper.diagram, clipper.d, clipper.block
    starts, compiled = whole.neighbours.starts, variant(sweep_run, d)
    inputs = ["d", "block", "region", "share", "background", "facet_background", "neighbours"]
    inputs += ["tree", "record", "min_masses", "max_light"]
    same = {name: getattr(clipper, name) for name in inputs}
    light_cells: list[int] = []
    whole.free(*(joined := ("pairs", "shifts", "blocks", "whole_blocks")))
    names = "affine", "moments", "inertias", "sizes", "torus"
    rows = {name: getattr(whole, name) for name in names}

    def find(first: int, last: int) -> tuple[Diagram, slice]:
        facets = room_for_facets(last - first, d)
        cache = NeighbourCache(starts=starts, count=2 * facets)
        in_box = facets if clipper.region.count > 0 else 0
        part = Diagram(block=block, facets=facets, whole=in_box, neighbours=cache, **rows)
        sizes = {"first": first, "last": last, "n": part.n, "room": FIRST_ROOM}
        if sum(light_cells) <= clipper.max_light:
            sweep(run := Run(**same, **sizes, diagram=part, sweep=compiled))
            light_cells.append(run.light_cells)
        return part, slice(first + 1, last + 1)

    per_thread = 1 if whole.n < _BALANCED_FROM else 4
    parts, runs = zip(*threads.over_ranges(find, whole.n, GRAINS[d - 1], per_thread), strict=True)
    clipper.light_cells = sum(light_cells)
    if clipper.light_cells > clipper.max_light:
        return
    for run in runs[1:]:  # each part counted its neighbours from zero
        starts[run] += starts[run.start - 1]
    whole.neighbours.cells = threads.join([part.neighbours.cells for part in parts])
    whole.set(**{name: threads.join([getattr(part, name) for part in parts]) for name in joined})
    whole.covered = math.fsum(part.covered for part in parts)


@helper
def set_box(clipper: Clipper, bounds: Array) -> None:
    """Cut another box from now on."""
    copy(bounds, clipper.region.bounds)
    resize(clipper.region.torus, bounds)
    clipper.box_size = 1.0
    for a in range(clipper.d):
        clipper.box_size *= bounds[1, a] - bounds[0, a]


@helper
def _is_out_of_range(diagram: Diagram) -> bool:
    torus, affine = diagram.torus, diagram.affine
    for a in range(diagram.d):
        period = torus.periods[a]
        if period > 0:
            furthest = min(_MAX_PERIODS[0] * max(period, 1.0), _MAX_PERIODS[1] * period)
            for i in range(len(affine)):
                if not abs(affine[i, a]) <= torus.slope * furthest:
                    return True
    return False


@helper
def cut_cells(clipper: Clipper, diagram: Diagram, near: NeighbourCache, min_masses: Array) -> bool:
    """Fill in a diagram from its rows and its background density. Fails if a cell is too light.

    A cell that misses a cut is too large. So one below its ``min_masses`` fails at once, and the
    cells are all right exactly when their sizes sum to the box's. Two sweeps try only cached
    neighbours, and a third searches the tree. Monitored cells are repaired first.
    """
    diagram.torus = clipper.region.torus
    if diagram.torus.wraps and _is_out_of_range(diagram):
        clipper.monitored = 0
        return False
    uniform = diagram.background_density if clipper.region.count > 0 else 1.0
    clipper.share, clipper.background = 1 - uniform, uniform / clipper.box_size
    clipper.facet_background = max(uniform, _MIN_FACET_BACKGROUND) / clipper.box_size
    clipper.diagram, clipper.neighbours, clipper.first, clipper.last = diagram, near, 0, diagram.n
    clipper.tree.n, rounding = 0, 1e-15 * (10 + diagram.n ** (1 / diagram.d))
    diagram.is_damped, clipper.bounded = False, len(min_masses)
    copy(min_masses, clipper.min_masses)
    first_attempt = 0 if near.n > 0 else 2
    for attempt in range(first_attempt, 3):
        if attempt == 2:
            serve(clipper.build_tree)
        diagram.neighbours.n = diagram.n
        clipper.max_light = clipper.max_repairs if clipper.monitored > 0 else 0
        serve(clipper.sweep)
        can_repair = clipper.monitored > 0 and clipper.light_cells <= clipper.max_light
        if can_repair and queue_repairs(clipper):
            serve(clipper.repair)
            if clipper.moved > 0:
                clipper.max_light = 0
                serve(clipper.sweep)
        clipper.monitored = 0
        if clipper.light_cells > 0:
            return False
        if attempt == 2 or diagram.covered <= clipper.box_size * (1 + rounding):
            break
        clipper.neighbours = diagram.neighbours
        clipper.spare, diagram.neighbours = diagram.neighbours, clipper.spare
    return True


@helper
def no_neighbours(clipper: Clipper) -> NeighbourCache:
    """An empty cache, for cells that have no earlier diagram."""
    clipper.spare.n = 0
    return clipper.spare


@helper
def merged_neighbours(clipper: Clipper, cache: NeighbourCache, groups: Groups) -> NeighbourCache:
    """The neighbours of groups of cells."""
    merged, labels, given = clipper.spare, groups.labels, cache.starts
    merged.n, merged.count = groups.count + 1, cache.count
    ends, cells, others = merged.starts, merged.cells, cache.cells
    clear(ends)
    for i in range(len(labels)):
        ends[labels[i] + 2] += given[i + 1] - given[i]
    for g in range(groups.count):
        ends[g + 2] += ends[g + 1]
    for i in range(len(labels)):
        for e in range(given[i], given[i + 1]):
            cells[ends[labels[i] + 1]] = labels[others[e]]
            ends[labels[i] + 1] += 1
    merged.n = groups.count
    return merged


@helper
def torus_term(diagram: Diagram) -> float:
    """∫ ½σ|x|² over the cells of a torus, and 0 without periods."""
    if not diagram.torus.wraps:
        return 0.0
    inertia = 0.0
    for own in diagram.inertias:
        inertia += diagram.torus.slope * own
    return inertia / 2


@helper
def integral(diagram: Diagram) -> float:
    """∫ maxᵢ (⟨x, yᵢ⟩ − φᵢ) dρ. On a torus the integrand is less ½σ|x|², so it is periodic."""
    return dot(diagram.affine, diagram.moments) - torus_term(diagram)


@helper
def add_hessian_product(cells: Diagram, scales: Array, sign: float, u: Array, out: Array) -> None:
    """Add ± the product of that integral's Hessian with u, given each facet's scale."""
    pairs, shifts, blocks, torus = cells.pairs, cells.shifts, cells.blocks, cells.torus
    for e in range(len(pairs)):
        i, j, moved = pairs[e, 0], pairs[e, 1], 0.0
        lift = potential_lift(torus, u, j, shifts[e])
        for r in range(cells.block):
            moved = sign * scales[e] * facet_product(blocks, e, r, u, i, j, lift)
            out[i, r] += moved
            out[j, r] -= moved
        lift_adjoint(torus, out, j, shifts[e], -moved)
