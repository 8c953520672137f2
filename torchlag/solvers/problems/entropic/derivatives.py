"""The derivatives of ``solvers/derivatives.py`` on samples, where each row is a cell of its own."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.runtime.jit import Array
from ....ops.softmax.on_torch import spans
from ....ops.softmax.samples import SoftIntegrator
from ...interface import LinearizationPoint, Problems, Wanted, derivative_tolerance
from .barrier import Barrier
from .inverses import Others
from .items import Items, make_items
from .noise import noise_blocks
from .system import Ladder, System
from .tables import joined, take


class Linearization:
    """The optimality conditions of some items, at their solutions."""

    def __init__(self, items: Items, at: LinearizationPoint[Tensor]) -> None:
        self.affine, self.mu, springs = at.affine, at.mu[:, None], None
        if items.task.separation:
            items = items.but(barrier=(barrier := Barrier.of_pairs(at.anchors, at.pairs)))
            springs = self.mu / barrier.slacks(at.affine) ** 2
        self.items, self.used = items, 1 - items.unused[..., None]
        self.cells = items.cells(
            at.affine, items.read(at.smoothing)[0], np.zeros(len(items), np.int64)
        )
        others = Others(items.floor, springs, noise_blocks(items, at.affine))
        self.system = System(items, self.cells, others, Ladder(items))
        self.by_volume = pad(at.affine[..., :-1] - items.points, (0, 1), value=1.0)  # ∂R/∂v

    def respond(self, load: Tensor) -> Tensor:
        """H⁻¹ load in the free columns, less what no change in the potentials could answer."""
        items, right = self.items, load[..., -self.items.block :].clone()
        excess = right[..., -1].sum(1, keepdim=True)
        if items.is_loose.any():
            excess *= items.send(~items.is_loose, 2)
        right[..., -1].addcmul_(excess, items.volumes, value=-1)
        tolerance = derivative_tolerance(items.tolerance)
        found = self.system.solve(right, np.full(len(items), tolerance), is_checked=True)
        return pad(found, (load.shape[2] - items.block, 0)) * self.used

    def turned(self, rows: Tensor, change: Tensor, is_adjoint: bool) -> Tensor:
        """Add how the barrier's forces turn with the points: f = μ Δx / ⟨Δx, Δy⟩ on each pair."""
        if (barrier := self.items.barrier) is None:
            return rows
        slacks = barrier.slacks(self.affine)[..., None]
        ends = barrier.directions, pad(barrier.across(self.affine)[..., :-1], (0, 1)) / slacks
        measured, moved = ends if is_adjoint else ends[::-1]
        across = pad(barrier.across(change)[..., :-1], (0, 1))
        turns = across - moved * (across * measured).sum(2, keepdim=True)
        return barrier.spread(rows, turns * (self.mu / barrier.lengths)[..., None] / slacks)

    def forces(self) -> Tensor:
        """The barrier's on each cell: minus the derivative of the conditions in log μ."""
        forces = torch.zeros_like(self.affine)
        if (barrier := self.items.barrier) is None:
            return forces
        return barrier.push(forces, self.mu / barrier.slacks(self.affine))

    def softening(self) -> Tensor:
        """The derivative of the moments in log ε. They depend only on affine / ε."""
        return -self.cells.curve(self.affine)


def vjp(
    at: Linearization, on_answer: Tensor, on_moments: Tensor, *, wants: Wanted
) -> tuple[Tensor, ...]:
    """From gradients in the rows' (Y, φ) and moments, those in X, v and the samples.

    Those in (log ε, log μ) and in a load follow.
    """
    items, cells = at.items, at.cells
    if not items.projects:  # whose moments no result shows
        on_answer = on_answer + cells.curve(on_moments)
    u = at.respond(on_answer)
    if items.task.optimises_generators:
        on_points = at.turned(items.stiff * u, u, True)
    else:
        on_points = (on_answer - cells.curve(u)) * at.used
    on_samples = on_points[:, :0, :-1], on_points[:, :0, 0]
    if wants.samples or items.measure.shards.name:
        on_samples = cells.vjp(on_moments - u, wants.samples)
    on_regularisers = u.new_zeros(len(u), 2)
    if wants.regularisers or items.measure.shards.name:
        terms = (on_moments - u) * at.softening(), u * at.forces()
        on_regularisers = torch.stack(terms, 1).sum((2, 3))
    return on_points[..., :-1], -(u * at.by_volume).sum(2), *on_samples, on_regularisers, -u


def jvp(
    at: Linearization,
    in_points: Tensor,
    in_volumes: Tensor,
    in_load: Tensor,
    in_regularisers: Tensor,
    *in_samples: Tensor,
) -> tuple[Tensor, ...]:
    """The adjoint of that, which gives the changes in (Y, φ) and the moments."""
    items, cells, moves = at.items, at.cells, pad(in_points, (0, 1))
    direct = cells.jvp(*in_samples) if in_samples else torch.zeros_like(moves)
    in_eps, in_mu = in_regularisers[..., None, None].unbind(1)
    direct = direct.addcmul(in_eps, at.softening())
    load = direct.addcmul(in_volumes[..., None], at.by_volume) - in_mu * at.forces()
    if in_load.numel():
        load += in_load
    if items.task.optimises_generators:
        change = -at.respond(load - at.turned(items.stiff * moves, moves, False))
    else:
        change = moves - at.respond(load + cells.curve(moves))
    return change, (direct + cells.curve(change)) * at.used


def differentiate(
    problems: Problems[Tensor, SoftIntegrator],
    at: LinearizationPoint[Tensor],
    mode: Callable[..., tuple[Tensor, ...]],
    given: Sequence[Tensor],
) -> tuple[list[Tensor], Array]:
    """What one of those two finds, and what each item's linear solve left."""
    items, found, residuals = make_items(problems), [], []
    for part in spans(len(items), Ladder(items).room):
        rows = np.arange(part.start, part.stop)
        state = Linearization(items.take(rows), LinearizationPoint(*(take(x, rows) for x in at)))
        found.append(mode(state, *(x[part] for x in given)))
        residuals.append(state.system.residual)
    return [joined(parts) for parts in zip(*found, strict=True)], np.concatenate(residuals)
