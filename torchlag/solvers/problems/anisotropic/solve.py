"""From a batch's moments to its answers, and the linear solve that their derivatives need."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ....ops.cells.torus import cells_of
from ....ops.runtime.jit import Array
from ....ops.softmax.samples import SoftIntegrator
from ...interface import Problems, derivative_tolerance
from ..entropic.tables import Table, joined
from . import constants as C
from .items import parts_of
from .path import follow


@dataclass
class Fitted(Table):
    """Each item's answer."""

    forms: Tensor  # (B, N, k), about the given centroids
    moments: Tensor  # the soft cells'
    masses: Tensor  # (B, N): the hard cells'
    density: Tensor  # (B,): with ``count``, for ``Terms.of``
    count: Tensor
    gaps: Array
    steps: Array
    statuses: Array
    errors: Array


def solve_for_moments(
    problems: Problems[Tensor, SoftIntegrator], covariances: Tensor, periods: Tensor | None
) -> Fitted:
    """Solve every item."""
    found = []
    for _, items in parts_of(problems, covariances, periods):
        state = follow(items, problems.max_steps)
        weights = items.tiles.weights.view(-1, items.tiles.count * items.tiles.weights.shape[2])
        masses = torch.zeros_like(items.slack)
        masses.scatter_add_(1, cells_of(items.cells(state.forms).winners()), weights[items.which])
        ends = state.gap, state.steps, state.ending, state.error
        found.append(Fitted(state.forms, state.moments, masses, items.density, items.count, *ends))
    fitted: Fitted = joined(found)
    return fitted


def respond(
    problems: Problems[Tensor, SoftIntegrator],
    covariances: Tensor,
    periods: Tensor | None,
    forms: Tensor,
    load: Tensor,
) -> tuple[Tensor, Array]:
    """H⁻¹ load at the solutions, and what each item's linear solve left."""
    tolerance = derivative_tolerance(problems.tolerance)
    found = []
    for part, items in parts_of(problems, covariances, periods):
        t, none = items.send(np.full(len(items), items.t)), torch.zeros_like(items.slack)
        system = items.system(items.cells(forms[part]), t, none, C.FAINT * tolerance)
        found.append(system.solve(load[part], np.full(len(items), tolerance)))
    changes, residuals = map(joined, zip(*found, strict=True))
    return changes, residuals
