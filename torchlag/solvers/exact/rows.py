"""For each item: drop masked rows, merge duplicates, solve, and scatter the result to the rows."""

import math

from ...ops.cells.groups import Groups, average, begin
from ...ops.cells.trees import sort_rows
from ...ops.linalg.vectors import clear, copy
from ...ops.runtime.jit import Array, Float2D, Float3D, Int1D, draw, helper, kernel
from ...ops.runtime.structs import Struct, floats, ints, serve
from ..constants import COARSEST_TOL, COINCIDENT, FAR_FROM_C, LEAST_SEPARATION
from ..interface import Solutions, StartArrays, Status
from . import constants as K
from .item import BatchSettings, ExactItem, select_box
from .noise import Noise, copy_noise, take_noise
from .precision import check_precision
from .start import generator_scale, has_lost_digits, keep_heights, spread_of
from .ties import merge_close, split_anchors


class ActiveRows(Struct):
    """The rows of one item that have a volume."""

    d: int
    n: int
    places = ints("n")  # where each stands in the batch
    volumes = floats("n")
    points = floats("n d")  # less the mean generator
    mean = floats("d")
    noise: Noise
    owners: Groups  # each row's cell
    table = floats("n d+1")  # work space


class BatchWorker(Struct):
    """What one thread needs to solve items of a batch."""

    d: int
    rows: ActiveRows
    item: ExactItem
    listed: int  # the pairs of its items' barriers
    places = ints("listed 2")  # item and rank
    pairs = ints("listed 2")


@helper
def gather_rows(
    rows: ActiveRows, settings: BatchSettings, points: Array, volumes: Array, noise: Array
) -> None:
    """Gather the rows in use, less the mean generator. The table of ``noise`` may have no lines.

    C lies in the plane where the mean point is the barycentre, so the mean of Y is known, except
    with noise or along a periodic axis.
    """
    rows.n, n, d = len(volumes), 0, rows.d
    places, shares, offsets, mean = rows.places, rows.volumes, rows.points, rows.mean
    for place in range(len(volumes)):
        if volumes[place] > 0:
            places[n], shares[n], n = place, volumes[place], n + 1
    take_noise(rows.noise, noise, points, places[:n], settings.dilation)
    for a in range(d):
        mean[a] = 0.0
        for i in range(n):
            offsets[i, a] = points[places[i], a]
        if rows.noise.n > 0 or settings.torus.periods[a] > 0:
            continue
        for _ in range(K.MAX_CENTRINGS):
            total = 0.0
            for i in range(n):
                total += shares[i] * offsets[i, a]
            shift = total - settings.barycentre[a] if settings.optimises_generators else total
            mean[a] += shift
            for i in range(n):
                offsets[i, a] -= shift
            if abs(shift) <= 1:  # so its rounding is no more than that of the measure's own points
                break
    rows.n = n


@helper
def _make_cells(rows: ActiveRows, item: ExactItem) -> None:
    """Give one cell to rows that are sure to be tied, and put many cells in spatial order."""
    settings, owners, groups, largest = item.settings, rows.owners, item.groups, 0.0
    begin(owners, rows.n)
    item.n, labels = rows.n, owners.labels
    copy(rows.points, item.points)
    copy(rows.volumes, item.volumes)
    if not settings.optimises_generators or settings.separation == 0:
        for x in rows.points.flat:
            largest = max(largest, abs(x))
        near = 0.0, settings.tie_distance
        if not settings.optimises_generators:
            near = COINCIDENT * largest, 0.0
        item.n = owners.count = merge_close(groups, item.points, item.volumes, labels, *near)
    if item.n > K.SORTED_FROM:
        groups.n = item.n
        order, ranks = groups.order, groups.marks
        sort_rows(item.points, order, item.d, 4)
        for rank in range(item.n):
            ranks[order[rank]] = rank
        for i in range(rows.n):
            labels[i] = ranks[labels[i]]
    average(owners, rows.volumes, rows.points, item.points)
    copy(owners.masses[: item.n], item.volumes)
    copy_noise(rows.noise, labels, True, item.noise)


@helper
def _take_start(rows: ActiveRows, item: ExactItem, starts: StartArrays, index: int) -> None:
    start, labels, places = item.start, rows.owners.labels, rows.places
    start.n = start.count = 0
    if starts.items == 0 or not starts.on_path[index]:
        return
    start.n, start.mu = item.n, starts.mu[index]
    affine, pairs, table = starts.affine[index], starts.pairs[index], rows.table
    for i in range(rows.n):
        for a in range(rows.d + 1):
            table[i, a] = affine[places[i], a]
    average(rows.owners, rows.volumes, table, start.affine)
    for e in range(len(pairs)):
        i, j = pairs[e, 0], pairs[e, 1]
        if min(i, j) >= 0 and max(i, j) < rows.n:  # the mask may have changed
            start.count += 1
            start.pairs[start.count - 1, 0], start.pairs[start.count - 1, 1] = labels[i], labels[j]


@helper
def _set_scales(rows: ActiveRows, item: ExactItem) -> None:
    settings, progress = item.settings, item.progress
    item.cell_size = rows.n ** (-1 / rows.d)
    scale = settings.dilation if settings.dilation > 0 else 1.0
    item.goal = settings.tolerance * item.cell_size * scale
    item.max_error = max(item.goal, COARSEST_TOL * item.cell_size)
    item.ratio = spread_of(item.points, item.volumes) / settings.spread
    item.scale = item.first_scale = generator_scale(settings, item.ratio)
    if settings.torus.wraps:  # the periods set the scale
        item.scale = item.first_scale = settings.torus.slope
        item.ratio = 1 + settings.dilation
    elif settings.dilation > 0:  # a fit's generators are larger if its centroids are far from C
        item.first_scale = max(item.scale, item.ratio - FAR_FROM_C)
    copy(item.points, item.anchors)
    if settings.separation > 0:
        split_anchors(item)
    progress.steps, progress.gap, progress.error, progress.constant = 0, 0.0, math.inf, 0.0
    for a in range(rows.d):
        progress.constant += rows.mean[a] ** 2 / 2


@helper
def _write_restart(rows: ActiveRows, item: ExactItem, restarts: StartArrays, index: int) -> None:
    """Write the item's warm start. In its pairs, one row of each cell stands for that cell."""
    outcome, restart, labels = item.outcome, item.outcome.restart, rows.owners.labels
    if not item.settings.optimises_generators:
        keep_heights(outcome.affine, outcome.moments, restart.affine)
    affine, pairs, members = restarts.affine[index], restarts.pairs[index], rows.owners.marks
    given, places = restart.affine, rows.places
    for i in range(rows.n):
        members[labels[i]] = i
        for a in range(rows.d + 1):
            affine[places[i], a] = given[labels[i], a]
    for e in range(restart.count):
        pairs[e, 0], pairs[e, 1] = members[restart.pairs[e, 0]], members[restart.pairs[e, 1]]
    restarts.mu[index], restarts.on_path[index] = restart.mu, 1


@helper
def _scatter_rows(rows: ActiveRows, item: ExactItem, out: Solutions, index: int) -> None:
    outcome, owners, d = item.outcome, rows.owners, rows.d
    labels, numbers, means, places = owners.labels, owners.marks, rows.table, rows.places
    anchors, points, answer = out.anchors[index], out.points[index], out.answer[index]
    affine, moments, count = out.affine[index], out.moments[index], 0
    for i in range(rows.n):
        for a in range(d):
            anchors[places[i], a] = item.anchors[labels[i], a]
        labels[i] = outcome.owners[labels[i]]
    owners.count = outcome.n
    average(owners, rows.volumes, rows.points, means)
    clear(numbers)
    is_solved = outcome.status == Status.CONVERGED or outcome.status == Status.IMPRECISE
    from_cells = is_solved and (item.is_far or has_lost_digits(item, outcome.answer))
    found, measured = outcome.answer, outcome.moments
    for i in range(rows.n):
        row, cell = places[i], labels[i]
        if numbers[cell] == 0:
            numbers[cell] = count = count + 1
        out.owners[index, row], out.groups[index, row] = cell, numbers[cell] - 1
        for a in range(d + 1):
            answer[row, a], affine[row, a] = found[cell, a], outcome.affine[cell, a]
            moments[row, a] = measured[cell, a] * (rows.volumes[i] / owners.masses[cell])
        for a in range(d):
            points[row, a] = rows.points[i, a] - found[cell, a]
            if from_cells:
                within = rows.points[i, a] - means[cell, a]
                points[row, a] = within - measured[cell, a] / measured[cell, d]
            answer[row, a] += rows.mean[a]


@kernel
def solve_items(
    worker: BatchWorker, points: Float3D, volumes: Float2D, noise: Float3D, starts: StartArrays,
    out: Solutions, tickets: Int1D,
) -> None:  # fmt: skip
    """Solve the items that no other thread has taken, one after another."""
    rows, item = worker.rows, worker.item
    outcome, progress = item.outcome, item.progress
    worker.listed, separation = 0, item.settings.separation
    while True:
        index = draw(tickets)
        if index >= len(points):
            return
        select_box(item.settings, index)
        gather_rows(rows, item.settings, points[index], volumes[index], noise[index])
        least = LEAST_SEPARATION if rows.noise.n > 0 else 0.0
        item.settings.separation = separation if separation > 0 else least
        _make_cells(rows, item)
        _take_start(rows, item, starts, index)
        _set_scales(rows, item)
        progress.item = index
        serve(item.follow_path)
        _write_restart(rows, item, out.restarts, index)
        _scatter_rows(rows, item, out, index)
        check_precision(item, rows.owners, points[index], rows.places)
        out.steps[index], out.statuses[index] = progress.steps, outcome.status
        out.gaps[index], out.errors[index] = progress.gap, progress.error
        out.mu[index], out.smoothing[index] = outcome.mu, outcome.background_density
        first = worker.listed
        worker.listed += outcome.count
        copy(outcome.pairs, worker.pairs[first:])
        for e in range(outcome.count):
            worker.places[first + e, 0], worker.places[first + e, 1] = index, e
