"""The bodies of the operators: unpack tensors into problems, and solve them side by side.

Tensors here are float64, in the measure's frame, with any leading dimensions. Rows that the mask
leaves out are zero in every result, and −1 in results that number cells.
"""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arguments import refuse_rows
from ..calls.options import Options, decode
from ..errors import ConvergenceError, ConvergenceWarning, name_rows, unconverged
from ..integrators.cells import Integrator
from ..integrators.soft import SoftIntegrator, auto_blur
from ..kernels.runtime import threads
from ..kernels.runtime.jit import Array
from ..measures.prepare import integrator, softmax_backend
from ..solvers.problem import Problem, Restart, Solution
from ..solvers.solve import solve
from .derivatives import Linearization

Geometry = tuple[Tensor, Tensor, Tensor, Tensor]  # a measure's three tensors, and its frame
MU, BLUR, GAP, STEPS, CONVERGED = range(5)  # the columns of ``Solved.numbers``


class Solved(NamedTuple):
    """What the solve returns. The first two are differentiable."""

    answer: Tensor  # (..., N, d + 1): Y and φ
    moments: Tensor  # (..., N, d + 1)
    points: Tensor  # (..., N, d): P
    groups: Tensor  # (..., N)
    restart: Tensor  # (..., N + 1, d + 1): a point on the path, then a row with its μ and blur
    links: Tensor  # (..., N + 1, 2): that point's pairs, filled up with −1
    history: Tensor  # (..., steps, 3)
    numbers: Tensor  # (..., 5)
    affine: Tensor  # (..., N, d + 1): with the rest, where to linearise
    owners: Tensor  # (..., N)
    pairs: Tensor  # (..., E, 2), filled up with −1


def _host(tensor: Tensor, trailing: int) -> Array:
    shape = tensor.shape
    items = math.prod(shape[: len(shape) - trailing])
    return tensor.detach().cpu().numpy().reshape(items, *shape[len(shape) - trailing :])


class _Batch:
    """The problems in some tensors."""

    def __init__(
        self,
        points: Tensor,
        volumes: Tensor,
        mask: Tensor,
        geometry: Geometry,
        settings: str,
        single: bool,
    ) -> None:
        self.options, self.device = decode(settings), points.device
        self.shape, self.rows = tuple(points.shape[:-2]), points.shape[-2]
        self.points, self.volumes, self.mask = _host(points, 2), _host(volumes, 1), _host(mask, 1)
        self.tolerance, self.width = self.options.tolerance(single), float(geometry[3][-1])
        self.measure: Integrator = integrator(self.options.kind, *geometry)
        self.spacing = 0.0
        if isinstance(self.measure, SoftIntegrator):
            self.spacing = self.measure.tiles.samples ** (-1 / self.measure.dimension)
            reach = min(max(2 - math.log(self.tolerance), 15), 37)  # skip only what tol can't see
            backend = softmax_backend(self.options.backend, geometry[0].device)
            self.measure = replace(self.measure, backend=backend, reach=reach)

    def problem(self, item: int) -> Problem:
        options, kept = self.options, self.mask[item]
        cell_size = np.count_nonzero(kept) ** (-1 / self.measure.dimension)
        blur = auto_blur(self.measure.dimension, self.spacing, cell_size) * options.scale
        return Problem(
            options.task,
            self.measure,
            self.points[item, kept],
            self.volumes[item, kept],
            cell_size,
            self.tolerance,
            options.steps,
            blur if options.eps is None else options.eps / self.width**2,
            options.scale,
            options.separation,
            options.solver,
            keeps_history=options.history,
        )

    def each(self, function: Any) -> list[Any]:
        return threads.each(function, range(len(self.points)))

    def tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array.reshape((*self.shape, *array.shape[1:]))).to(self.device)

    def spread(self, parts: list[Array], *trailing: int, fill: float = 0.0) -> Tensor:
        """Put each item's rows back among those that the mask left out."""
        out = np.full((len(parts), self.rows, *trailing), fill)
        if parts:
            out[self.mask] = np.concatenate(parts)
        return self.tensor(out)

    def name(self, item: int) -> str:
        index = tuple(int(k) for k in np.unravel_index(item, self.shape))
        return str(index[0] if len(index) == 1 else index)


def check(points: Tensor, volumes: Tensor, mask: Tensor, name: str) -> Tensor:
    """Refuse rows that no solve could take. Returns the mask, so that compilers keep the call."""
    if not math.isfinite(float(points.sum()) + float(volumes.log().sum())):  # look closer
        finite = torch.isfinite(points).all(-1)
        refuse_rows(mask & ~finite, f"{name} must be finite, but has NaN or infinity")
        refuse_rows(
            mask & ~torch.isfinite(volumes), "volumes must be finite, but has NaN or infinity"
        )
        refuse_rows(mask & (volumes <= 0), "volumes must be positive, but is zero or negative")
    if not (used := mask.any(-1)).all():
        where = f" in batch item {str((~used).nonzero()[0].tolist())[1:-1]}" if used.ndim else ""
        raise ValueError(f"mask must keep at least one row, but keeps none{where}")
    return mask.clone(memory_format=torch.contiguous_format)


def _check_width(batch: _Batch) -> None:
    """The frame's unit is the width that the samples had at first, and ``"auto"`` relies on it."""
    if batch.options.eps is None and isinstance(batch.measure, SoftIntegrator):
        width = batch.measure.spread * math.sqrt(12 / batch.measure.dimension)
        if not 0.5 <= width <= 2:
            warnings.warn(  # without the present width, so that Python shows it only once
                f'eps="auto" uses the width {batch.width:.3g}, but the samples have moved, and '
                "that is off by more than a factor of two. Give eps a number, or renew it with "
                "samples.width = torchlag.Samples(samples.points, samples.weights).width",
                stacklevel=2,
            )


def _report(batch: _Batch, solutions: list[Solution]) -> None:
    failed = [item for item, solution in enumerate(solutions) if not solution.converged]
    if not failed:
        return
    options: Options = batch.options
    progress = solutions[failed[0]].progress
    message = f"the solve did not reach tol={batch.tolerance:g}"
    if batch.shape:
        message += f" for {name_rows([batch.name(item) for item in failed], 'batch item')}"
    spent = progress.is_spent
    ending = f"{'used all its' if spent else 'stalled after'} {progress.steps} steps"
    if math.isfinite(progress.error):
        ending += f", with an error of about {progress.error * batch.tolerance:.1e}"
    advice = ["a larger max_iter"] * spent + ["a looser tol"]
    advice += ['solver="newton"'] if options.solver != "newton" else []
    advice += ["a larger eps"] if batch.spacing and options.solver == "newton" else []
    advice += ["a larger separation"] if options.task == "fit" else []
    message += f": it {ending}. Try {' or '.join(advice)}"
    if options.on_failure == "raise":
        raise unconverged(f'{message}; on_failure="warn" returns the last iterate', ending)
    warnings.warn(message, ConvergenceWarning, stacklevel=2)


def _ragged(parts: list[Array], columns: int, fill: int | None) -> Array:
    """Stack tables of different lengths. The shorter end in ``fill``, or repeat their last row."""
    out = np.zeros(
        (len(parts), max(map(len, parts), default=0), columns), float if fill is None else int
    )
    for table, part in zip(out, parts, strict=True):
        if len(part):
            table[: len(part)] = part
        table[len(part) :] = fill if fill is not None else part[-1] if len(part) else 0
    return out


def solve_batch(
    points: Tensor,
    volumes: Tensor,
    mask: Tensor,
    start: Tensor,
    first: Tensor,
    second: Tensor,
    third: Tensor,
    frame: Tensor,
    settings: str,
    single: bool,
) -> tuple[Tensor, ...]:
    """Solve every item. ``start`` has no rows, or is an earlier restart, maybe beside its links."""
    batch = _Batch(points, volumes, mask, (first, second, third, frame), settings, single)
    if not np.abs(batch.points).max(initial=0) < 1e100 or not batch.volumes[batch.mask].all():
        refuse_rows(~(points.abs() < 1e100).all(-1), "points are too far out for float64")
        refuse_rows(mask & (volumes == 0), "volumes are too small beside the others for float64")
    _check_width(batch)
    starts, b = _host(start, 2), points.shape[-1] + 1

    def solve_item(item: int) -> Solution:
        problem, earlier = batch.problem(item), starts[item]
        if len(earlier):
            links = earlier[:, b:].reshape(-1, 2).astype(np.int64)
            affine = earlier[:-1, :b][batch.mask[item]]
            restart = Restart(affine, earlier[-1, 0], earlier[-1, 1], links[links[:, 0] >= 0])
            problem = replace(problem, start=restart)
        return solve(problem)

    solutions: list[Solution] = batch.each(solve_item)
    _report(batch, solutions)
    restart = np.zeros((len(solutions), batch.rows + 1, b))
    links = np.full((len(solutions), batch.rows + 1, 2), -1.0)
    for table, pairs, kept, solution in zip(restart, links, batch.mask, solutions, strict=True):
        pairs[: len(solution.restart.pairs)] = solution.restart.pairs
        table[:-1][kept] = solution.restart.affine
        table[-1, :2] = solution.restart.mu, solution.restart.blur
    numbers = [(s.mu, s.blur, s.progress.gap, s.progress.steps, s.converged) for s in solutions]
    return tuple(
        Solved(
            batch.spread([s.answer for s in solutions], b),
            batch.spread([s.moments for s in solutions], b),
            batch.spread([s.points for s in solutions], b - 1),
            batch.spread([s.groups for s in solutions], fill=-1),
            batch.tensor(restart),
            batch.tensor(links),
            batch.tensor(_ragged([np.array(s.progress.history or ()) for s in solutions], 3, None)),
            batch.tensor(np.array(numbers, float).reshape(-1, 5)),
            batch.spread([s.affine for s in solutions], b),
            batch.spread([s.owners for s in solutions], fill=-1),
            batch.tensor(_ragged([s.pairs for s in solutions], 2, -1)),
        )
    )


def _linearizer(
    batch: _Batch, numbers: Tensor, affine: Tensor, owners: Tensor, pairs: Tensor
) -> Any:
    levels, affines = _host(numbers, 1), _host(affine, 2)
    all_owners, all_pairs = _host(owners, 1), _host(pairs, 2)

    def linearize(item: int) -> Linearization:
        problem, kept, listed = batch.problem(item), batch.mask[item], all_pairs[item]
        if problem.solver == "newton":
            at = affines[item, kept], all_owners[item, kept], listed[listed[:, 0] >= 0]
            return Linearization(problem, *at, levels[item, MU], levels[item, BLUR])
        # The paper's solvers stop too early to show the ties, so Newton's method finishes first.
        tolerance = min(problem.tolerance, 1e-6)
        problem = replace(problem, solver="newton", tolerance=tolerance, max_steps=500)
        found = solve(problem)
        if not found.converged:
            raise ConvergenceError("Newton's method could not finish the solve for its derivative")
        return Linearization(problem, found.affine, found.owners, found.pairs, found.mu, found.blur)

    return linearize


def _all_finite(*arrays: Array) -> bool:
    """The kernels assume so. An item that is not gets NaN, which a gradient scaler looks for."""
    return all(np.isfinite(array).all() for array in arrays)


def pull_back_batch(
    points: Tensor,
    volumes: Tensor,
    mask: Tensor,
    numbers: Tensor,
    affine: Tensor,
    owners: Tensor,
    pairs: Tensor,
    on_answer: Tensor,
    on_moments: Tensor,
    first: Tensor,
    second: Tensor,
    third: Tensor,
    frame: Tensor,
    settings: str,
    single: bool,
    wants_samples: bool,
) -> tuple[Tensor, ...]:
    """Each item's gradients in its points and volumes, and in the samples' points and weights."""
    batch = _Batch(points, volumes, mask, (first, second, third, frame), settings, single)
    linearize, d = _linearizer(batch, numbers, affine, owners, pairs), points.shape[-1]
    answers, moments = _host(on_answer, 2), _host(on_moments, 2)
    count = len(first) if wants_samples else 0
    on_points, on_weights = np.zeros((len(answers), count, d)), np.zeros((len(answers), count))

    def pull_back(item: int) -> tuple[Array, Array]:
        kept = batch.mask[item]
        upstream = answers[item, kept], moments[item, kept]
        if not _all_finite(*upstream):
            on_points[item] = on_weights[item] = np.nan
            spoilt = np.full_like(upstream[0], np.nan)
            return spoilt[:, :-1], spoilt[:, -1]
        *rows, samples = linearize(item).pull_back(*upstream, wants_samples)
        if samples is not None:
            on_points[item], on_weights[item] = samples
        return rows[0], rows[1]

    results = batch.each(pull_back)
    sample_points, sample_weights = batch.tensor(on_points), batch.tensor(on_weights)
    if wants_samples:  # back from the frame, and from weights that sum to 1
        weights, total = second.to(batch.device), float(second.sum())
        mean = (sample_weights * weights).sum(-1, keepdim=True) / total
        sample_points, sample_weights = sample_points / batch.width, (sample_weights - mean) / total
    return (
        batch.spread([result[0] for result in results], d),
        batch.spread([result[1] for result in results]),
        sample_points,
        sample_weights,
    )


def push_forward_batch(
    points: Tensor,
    volumes: Tensor,
    mask: Tensor,
    numbers: Tensor,
    affine: Tensor,
    owners: Tensor,
    pairs: Tensor,
    in_points: Tensor,
    in_volumes: Tensor,
    in_first: Tensor,
    in_second: Tensor,
    first: Tensor,
    second: Tensor,
    third: Tensor,
    frame: Tensor,
    settings: str,
    single: bool,
) -> tuple[Tensor, ...]:
    """Each item's changes in its answer and moments. Changes in the samples may have no rows."""
    batch = _Batch(points, volumes, mask, (first, second, third, frame), settings, single)
    linearize, b = _linearizer(batch, numbers, affine, owners, pairs), points.shape[-1] + 1
    moves, growths = _host(in_points, 2), _host(in_volumes, 1)
    drifts, gains = _host(in_first, 2), _host(in_second, 1)

    def push_forward(item: int) -> tuple[Array, Array]:
        kept, samples = batch.mask[item], None
        if not _all_finite(moves[item, kept], growths[item, kept], drifts[item], gains[item]):
            spoilt = np.full((np.count_nonzero(kept), b), np.nan)
            return spoilt, spoilt
        if drifts[item].any() or gains[item].any():
            weights = second.detach().cpu().numpy()
            shares = gains[item] - weights * (gains[item].sum() / weights.sum())
            samples = drifts[item] / batch.width, shares / weights.sum()
        result: tuple[Array, Array] = linearize(item).push_forward(
            moves[item, kept], growths[item, kept], samples
        )
        return result

    results = batch.each(push_forward)
    return tuple(batch.spread([result[k] for result in results], b) for k in range(2))
