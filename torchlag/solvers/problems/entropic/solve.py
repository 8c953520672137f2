"""From a batch's rows on samples to their paths, and from the paths' ends to the answers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.runtime.jit import Array
from ....ops.softmax.on_torch import spans
from ....ops.softmax.samples import SoftIntegrator
from ... import constants as K
from ...interface import Found, LinearizationPoint, Problems, Start, Status
from ...progress import history_tables, watcher
from . import constants as C
from .compiling import compile_sparse
from .items import Items, make_items
from .neighbours import barrier_for
from .path import follow
from .point import Point
from .start import cold, warm
from .state import State
from .system import Ladder
from .tables import joined, take
from .ties import averaged, leaders, numbered

Watch = Callable[[State], None]


def _begin(
    items: Items, place: Array, point: Point, is_warm: Array, steps: Array, most: int
) -> tuple[Items, State]:
    """A warm start gets some steps of its own, and is at the last μ from the first."""
    last_mu, zeros = items.mu(items.task.separation, items.scale), np.zeros(len(items))
    mu, slacks = last_mu, items.volumes[:, :0]
    forces = slacks
    if items.barrier is not None:
        mu = np.maximum(last_mu, ~is_warm * items.mu(C.FIRST_KAPPA, items.early))
        items = items.but(barrier=(barrier := items.barrier.holding(point.affine)))
        slacks = barrier.slacks(point.affine)
        forces = items.send(mu, 2) / slacks
    return items, State(
        place=place,
        point=point,
        answer=point.affine,
        restart=point.affine,
        restart_blur=point.blur,
        slacks=slacks,
        forces=forces,
        mu=mu,
        last_mu=last_mu,
        rate=zeros + C.EPS_RATE,
        level_start=0 * steps,
        was_cut=zeros > 0,
        sizes=np.full((len(items), 2), np.inf),
        steps=steps,
        limit=steps + np.where(is_warm, min(most, K.WARM_STEPS), most),
        gap=zeros,
        error=zeros + np.inf,
        ending=0 * steps + Status.RUNNING.value,
    )


def _first_points(items: Items, start: Start[Tensor] | None) -> tuple[Point, Array]:
    """Each item's, and whether it is warm."""
    if start is None:
        return cold(items), np.zeros(len(items), bool)
    sound = start.on_path & (start.affine.sum((1, 2)) + start.smoothing).isfinite()
    blur, usable = items.read(start.smoothing.where(sound, 0.0), sound.double())
    point, serves = warm(items, start.affine.where(sound[:, None, None], 0.0), blur)
    serves &= usable > 0
    if len(rows := np.flatnonzero(~serves)):
        point = point.put(rows, cold(items.take(rows)))
    return point, serves


def _solve_some(
    items: Items, place: Array, start: Start[Tensor] | None, most: int, watch: Watch
) -> tuple[Items, State]:
    """A warm start that fails gives way to a cold one."""
    point, is_warm = _first_points(items, start)
    held, state = _begin(items, place, point, is_warm, 0 * place, most)
    state = follow(held, state, watch)
    if len(rows := np.flatnonzero(is_warm & (state.ending != Status.CONVERGED.value))):
        some = items.take(rows)
        some, again = _begin(some, place[rows], cold(some), rows < 0, state.steps[rows], most)
        return held.put(rows, some), state.put(rows, follow(some, again, watch))
    return held, state


def _tie(items: Items, answer: Tensor) -> tuple[Tensor, Tensor]:
    """The groups, and the answer with their generators equal. Soft cells tie if their points do."""
    firsts, generators = None, answer[..., :-1]
    if not items.task.optimises_generators:
        firsts = leaders(items, generators, K.COINCIDENT * items.scale)
    elif not items.task.separation:
        given = generators if (items.wanted == 0).all() else items.points
        if items.noise is not None:  # equal points may then have different generators
            given = torch.where(items.send(items.is_noisy), generators, given)
        distance = items.goal * ((items.wanted == 0) | items.is_noisy)
        if (firsts := leaders(items, given, distance)) is not None:
            answer = torch.cat([averaged(items, firsts, generators), answer[..., -1:]], 2)
    return numbered(items, firsts), answer


def _found(items: Items, state: State, history: Array) -> Found:
    point, used, (count, n) = state.point, 1 - items.unused[..., None], items.volumes.shape
    groups, answer = _tie(items, state.answer)
    projected, restart, barrier = items.points - answer[..., :-1], state.restart, items.barrier
    from_cells = items.is_far & (state.ending == Status.CONVERGED.value)
    if from_cells.any() or not items.task.optimises_generators:
        centroids = point.moments[..., :-1] / (-point.moments[..., -1:]).clamp_(min=K.TINY)
        projected = torch.where(items.send(from_cells), centroids, projected)
        if (
            not items.task.optimises_generators
        ):  # a later transport needs each function's height at its centroid
            heights = (centroids * point.affine[..., :-1]).sum(2) - point.affine[..., -1]
            restart = torch.cat([centroids, heights[..., None]], 2)
    places = torch.arange(n, device=groups.device).expand(count, n)
    none = torch.full((count, n, 2), -1, device=groups.device)
    return Found(
        answer=(answer + pad(items.mean, (0, 1))) * used,
        moments=point.moments * used,
        points=projected * used,
        groups=groups,
        gaps=state.gap,
        steps=state.steps,
        statuses=np.where(items.floor_error > 1, Status.IMPRECISE.value, state.ending),
        errors=np.where(items.floor_error > 1, items.floor_error, state.error),
        history=history,
        restarts=Start[Any](
            restart * used, np.zeros(count), state.restart_blur, none, np.ones(count, bool)
        ),
        at=LinearizationPoint[Any](
            affine=(state.answer if (items.wanted > 0).all() else point.affine) * used,
            owners=places.where(groups >= 0, -1),
            anchors=items.points if barrier is None else barrier.anchors,
            pairs=none[:, :0] if barrier is None else barrier.pairs,
            mu=state.mu,
            smoothing=point.blur,
        ),
    )


def solve_on_samples(problems: Problems[Tensor, SoftIntegrator]) -> Found:
    """Solve every item, as many at a time as their Hessians have room for."""
    items, lines, listener = make_items(problems), list[Array](), watcher()
    ladder = Ladder(items)
    if not ladder.rungs:
        compile_sparse(items.block)
    if problems.task.separation:
        items.barrier = barrier_for(items)

    def watch(state: State) -> None:
        if problems.keeps_history:
            own = items.take(state.place)
            square = own.read((own.stiff * state.point.affine.square()).sum((1, 2)))[0]
            values = square / 2, -state.point.value, state.gap
            lines.append(np.stack([state.place, state.steps - 1, *values], 1))
        if listener is not None:
            listener(float(state.error.max()))

    parts = []
    for part in spans(len(items), ladder.room):
        rows = np.arange(part.start, part.stop)
        start = problems.starts and Start(*(take(x, rows) for x in problems.starts))
        parts.append(_solve_some(items.take(rows), rows, start, problems.max_steps, watch))
    held, ended = map(joined, zip(*parts, strict=True))
    history = np.empty((len(items), 0, 3))
    if problems.keeps_history:
        table = np.concatenate(lines)
        history = history_tables(table[:, :2].astype(np.int64), table[:, 2:], ended.steps)
        history[..., :2] += items.read(items.mean.square().sum((1, 2)) / 2).T[..., None]
    return _found(held, ended, history)
