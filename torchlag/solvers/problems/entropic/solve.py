"""From a batch's rows on samples to the engine, and from the ends of its paths to the answers."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.runtime.jit import Array
from ....ops.softmax.on_torch import spans
from ... import constants as K
from ... import newton
from ...interface import Found, LinearizationPoint, Start, Status
from ...progress import history_tables
from ...tables import joined
from .dual import Dual, PathIterate, PathStep
from .multiscale import multiscale
from .neighbours import barrier_for
from .preconditioners import PreconditionerPolicy
from .problem import EntropicProblem
from .scales import OnSamples, dual_of
from .start import warm
from .ties import merge_ties

PathState = newton.State[PathIterate, PathStep]


def parts_of(dual: Dual) -> Iterator[tuple[slice, EntropicProblem]]:
    """As many items at a time as their Hessians have room for."""
    policy = PreconditionerPolicy(dual)
    for items in spans(len(dual), policy.room):
        some = dual if len(dual) <= policy.room else dual.take(dual.places[items])
        yield items, EntropicProblem(**vars(some), policy=policy)


def _gaps(dual: Dual, state: PathState) -> Tensor:
    """Half the decrement, and a bound on what the rest of the path adds."""
    eps = state.iterate.point.eps
    rest = eps if dual.is_hard else eps - dual.scales.last_eps
    return (rest * dual.scales.count.log()).add_(state.step.decrement, alpha=0.5)


def _history_lines(dual: Dual, state: PathState) -> Array:
    """For each item its place, its step, ½‖Y‖², −D and the gap."""
    constant = dual.mean.square().sum(2, keepdim=True) / 2
    objective = dual.size_of(state.iterate.point.x).square() / 2
    places = dual.places.double()[:, None, None], state.steps - 1
    values = objective + constant, constant - state.iterate.value, _gaps(dual, state)
    return dual.shards.read(*places, *values).reshape(5, -1).T


def _found(solved: newton.Solved, rounding_errors: Array, lines: list[Array]) -> Found:
    dual, state, outcomes = solved
    point, step, (count, n, _) = state.iterate.point, state.step, dual.volumes.shape
    steps, statuses, errors = outcomes["steps"].copy(), outcomes["status"], outcomes["error"]
    answer = last = dual.affine(point.x)
    has_converged, used = state.error <= 1, 1 - dual.unused
    if dual.projects:  # its error was estimated for the end of the step
        rest = step.direction if step.to_limit is None else step.to_limit
        answer = torch.where(has_converged, last + rest, last)
    groups, answer = merge_ties(dual, answer)
    points, restart = dual.points - answer[..., :-1], step.restart or point
    moments, restart_rows = pad(points, (0, 1), value=-1.0).mul_(dual.volumes), restart.x
    if dual.has_far or not dual.projects:
        moments = dual.cells(last, point.eps).integrals(last.shape[2])[1]
        centroids = moments[..., :-1] / (-moments[..., -1:]).clamp_(min=K.TINY)
        points = torch.where(has_converged & (dual.scales.is_far > 0), centroids, points)
        if not dual.task.optimises_generators:  # a later transport needs the heights there
            heights = (centroids * dual.points).sum(2, keepdim=True) - point.x
            restart_rows = torch.cat([centroids, heights], 2)
    history = np.empty((count, 0, 3))
    if lines:
        table = np.concatenate(lines)
        history = history_tables(table[:, :2].astype(np.int64), table[:, 2:], steps)
    none, is_imprecise = groups.new_full((count, n, 2), -1), rounding_errors > 1
    return Found(
        answer=(answer + pad(dual.mean, (0, 1))) * used,
        moments=moments,
        points=points * used,
        groups=groups,
        gaps=_gaps(dual, state).view(-1).nan_to_num(math.inf),
        steps=steps,
        statuses=np.where(is_imprecise, Status.IMPRECISE.value, statuses),
        errors=np.where(is_imprecise, rounding_errors, errors),
        history=history,
        restarts=Start[Any](
            restart_rows * used, np.zeros(count), restart.eps.view(-1), none, np.ones(count, bool)
        ),
        at=LinearizationPoint[Any](
            affine=(last if dual.is_hard else answer) * used,
            owners=torch.arange(n, device=groups.device).where(groups >= 0, -1),
            anchors=dual.points if dual.barrier is None else dual.barrier.anchors,
            pairs=none[:, :0] if dual.barrier is None else dual.barrier.pairs,
            mu=np.zeros(count) if point.barrier is None else point.barrier.mu.view(-1),
            smoothing=point.eps.view(-1),
        ),
    )


def solve_on_samples(problems: OnSamples) -> Found:
    """Solve every item."""
    (dual, rounding_errors), lines, parts = dual_of(problems), list[Array](), []
    if problems.task.separation:
        dual.barrier = barrier_for(dual)

    def watch(problem: Any, state: PathState) -> None:
        lines.append(_history_lines(problem, state))

    for items, problem in parts_of(dual):
        starts = problems.starts
        first = None if starts is None else warm(problem, Start(*(x[items] for x in starts)))
        watcher = watch if problems.keeps_history else None
        parts.append(newton.solve(problem, multiscale, first, problems.max_steps, watcher))
    return _found(newton.Solved(*map(joined, zip(*parts, strict=True))), rounding_errors, lines)
