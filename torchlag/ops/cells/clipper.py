"""The exact cells at a step of a solve, found from those of the step before."""

import math

from ..linalg.vectors import clear, copy, dot, swept
from ..runtime import threads
from ..runtime.jit import Array, helper, variant
from ..runtime.structs import Service, serve
from .diagram import FIRST_ROOM, room_for_facets, sweep, sweep_run
from .groups import Groups
from .repair import Mender, list_strays
from .runs import Diagram, Hints, Run
from .torus import carry_back, resize, rise
from .trees import plant_together

GRAINS = 2000, 1000, 150  # the cells in 1, 2 and 3 dimensions that make a thread worth waking
_BALANCED_FROM = 5000  # cells, from which each thread takes several runs
# A trial is refused if a seed is further from the middle than so many periods, or widths if that
# is more, since each period costs a search. But a shift has room for few more than the last.
_ADRIFT = 3.0, 200.0
_FAINTEST = 1e-10  # facets keep this much blur, which joins cells across a gap in the domain


class Clipper(Mender):
    """A run over all the cells, which threads may share."""

    box_size: float
    plant: Service
    mend: Service
    spare: Hints


def share_planting(clipper: Run) -> None:
    """Let the clipper search all the cells, in a tree that threads build."""
    plant_together(clipper.tree, clipper.diagram.affine)


def share_cells(clipper: Run) -> None:
    """Sweep with the cells shared among threads. The result is the same to the last bit."""
    whole, d, block = clipper.diagram, clipper.d, clipper.block
    starts, compiled = whole.hints.starts, variant(sweep_run, d)
    names = "region", "share", "background", "facet_background", "hints", "tree", "record"
    same = {name: getattr(clipper, name) for name in (*names, "least", "patience", "d", "block")}
    starved: list[int] = []
    whole.free(*(joined := ("pairs", "shifts", "blocks", "whole_blocks")))
    rows = {
        name: getattr(whole, name) for name in ("affine", "moments", "inertias", "sizes", "torus")
    }

    def find(first: int, last: int) -> tuple[Diagram, slice]:
        facets = room_for_facets(last - first, d)
        part = Diagram(
            block=block,
            facets=facets,
            whole=facets * (clipper.region.count > 0),
            hints=Hints(starts=starts, count=2 * facets),
            **rows,
        )
        sizes = {"first": first, "last": last, "n": part.n, "room": FIRST_ROOM}
        if sum(starved) <= clipper.patience:
            sweep(run := Run(**same, **sizes, diagram=part, sweep=compiled))
            starved.append(run.starved)
        return part, slice(first + 1, last + 1)

    per_thread = 1 if whole.n < _BALANCED_FROM else 4
    parts, runs = zip(*threads.over_ranges(find, whole.n, GRAINS[d - 1], per_thread), strict=True)
    clipper.starved = sum(starved)
    if clipper.starved > clipper.patience:
        return
    for run in runs[1:]:  # each part counted its neighbours from zero
        starts[run] += starts[run.start - 1]
    whole.hints.cells = threads.join([part.hints.cells for part in parts])
    whole.set(
        **{name: threads.join([getattr(part, name) for part in parts]) for name in joined},
        covered=math.fsum(part.covered for part in parts),
    )


@helper
def set_box(clipper: Clipper, bounds: Array) -> None:
    """Cut another box from now on."""
    copy(bounds, clipper.region.bounds)
    resize(clipper.region.torus, bounds)
    clipper.box_size = 1.0
    for a in range(clipper.d):
        clipper.box_size *= bounds[1, a] - bounds[0, a]


@helper
def _is_adrift(diagram: Diagram) -> bool:
    torus, affine = diagram.torus, diagram.affine
    for a in range(diagram.d * torus.wraps):
        period = torus.periods[a]
        furthest = torus.slope * min(_ADRIFT[0] * max(period, 1.0), _ADRIFT[1] * period)
        for i in range(len(affine) if furthest > 0 else 0):
            if not abs(affine[i, a]) <= furthest:
                return True
    return False


@helper
def cut_cells(clipper: Clipper, diagram: Diagram, near: Hints, least: Array) -> bool:
    """Fill in a diagram from its functions and its blur, unless a cell lacks its ``least`` mass.

    A cell that misses a cut is too large. So one that is too small already is refused at once, and
    the cells are all right exactly when they fill the box only once. Cells that the clipper has
    been told to watch are mended first.
    """
    diagram.torus = clipper.region.torus
    if _is_adrift(diagram):
        clipper.watched = 0
        return False
    blur = diagram.blur if clipper.region.count > 0 else 1.0
    clipper.share, clipper.background = 1 - blur, blur / clipper.box_size
    clipper.facet_background = max(blur, _FAINTEST) / clipper.box_size
    clipper.diagram, clipper.hints, clipper.first, clipper.last = diagram, near, 0, diagram.n
    clipper.tree.n, rounding = 0, 1e-15 * (10 + diagram.n ** (1 / diagram.d))
    diagram.is_damped, clipper.guarded = False, len(least)
    copy(least, clipper.least)
    for attempt in range(0 if near.n > 0 else 2, 3):
        if attempt == 2:
            serve(clipper.plant)
        diagram.hints.n = diagram.n
        clipper.patience = clipper.most if clipper.watched > 0 else 0
        serve(clipper.sweep)
        if clipper.watched > 0 and clipper.starved <= clipper.patience and list_strays(clipper):
            serve(clipper.mend)
            if clipper.moved > 0:
                clipper.patience = 0
                serve(clipper.sweep)
        clipper.watched = 0
        if clipper.starved > 0:
            return False
        if attempt == 2 or diagram.covered <= clipper.box_size * (1 + rounding):
            break
        clipper.hints, clipper.spare, diagram.hints = diagram.hints, diagram.hints, clipper.spare
    return True


@helper
def no_hints(clipper: Clipper) -> Hints:
    """The hints for cells that have no earlier diagram."""
    clipper.spare.n = 0
    return clipper.spare


@helper
def merged_hints(clipper: Clipper, hints: Hints, groups: Groups) -> Hints:
    """The neighbours of groups of cells."""
    merged, labels, given = clipper.spare, groups.labels, hints.starts
    merged.n, merged.count = groups.count + 1, hints.count
    ends, cells, others = merged.starts, merged.cells, hints.cells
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
    inertia = 0.0
    for own in diagram.inertias[: diagram.n * diagram.torus.wraps]:
        inertia += diagram.torus.slope * own
    return inertia / 2


@helper
def integral(diagram: Diagram) -> float:
    """That of the winning function. On a torus it is less ½σ|x|², which makes it periodic."""
    return dot(diagram.affine, diagram.moments) - torus_term(diagram)


@helper
def add_curve(diagram: Diagram, scales: Array, sign: float, direction: Array, out: Array) -> None:
    """Add or subtract the cells' Hessian times a direction, given each facet's scale."""
    pairs, shifts, blocks, torus = diagram.pairs, diagram.shifts, diagram.blocks, diagram.torus
    for e in range(len(pairs)):
        i, j, moved = pairs[e, 0], pairs[e, 1], 0.0
        lift = rise(torus, direction, j, shifts[e])
        for r in range(diagram.block):
            moved = sign * scales[e] * swept(blocks, e, r, direction, i, j, lift)
            out[i, r] += moved
            out[j, r] -= moved
        carry_back(torus, out, j, shifts[e], -moved)
