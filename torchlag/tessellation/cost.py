"""The mean squared distance from a point of the measure to its cell's generator.

Take points x and generators y about the origin, and let ψᵢ = |yᵢ|² − 2φᵢ be a cell's weight. With
the masses m and the centroids b that the cells have, and the volumes v that they should have,

    cost = ∫ |x|² dρ + Σ vᵢ ψᵢ − 2 Σ mᵢ (⟨bᵢ, yᵢ⟩ − φᵢ).

For hard cells that is the dual's value, which errs only by the square of m − v. It is stationary in
φ, so its gradient is that with the cells held fixed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..arguments import widen
from ..autograd.envelope import with_gradients
from ..measures.base import Measure
from ..measures.samples import Samples
from .measuring import CellFunctions, exact_cells


class Plan(NamedTuple):
    """Some cells about an origin. Rows outside a mask have no volume and no mass."""

    spokes: Tensor  # (..., N, d): the generators
    potentials: Tensor
    centroids: Tensor
    volumes: Tensor  # (..., N), summing to 1
    masses: Tensor

    def weights(self) -> Tensor:
        """ψ."""
        return self.spokes.square().sum(-1) - 2 * self.potentials

    def cost(self, mean_square: Tensor) -> Tensor:
        """Given ∫ |x|² dρ."""
        heights = (self.centroids * self.spokes).sum(-1) - self.potentials
        return mean_square + (self.volumes * self.weights() - 2 * self.masses * heights).sum(-1)

    def held_fixed(self, cost: Tensor, weights: Tensor, *others: tuple[Tensor, Tensor]) -> Tensor:
        """The cost, with its gradients in the generators, the volumes and any other inputs."""
        on_spokes = 2 * self.volumes[..., None] * (self.spokes - self.centroids)
        return with_gradients(cost, [(self.spokes, on_spokes), (self.volumes, weights), *others])


def periodic_cost(measure: Measure, functions: CellFunctions, plan: Plan, used: Tensor) -> Tensor:
    """Whole cells leave the box, so its variance says nothing of them, and theirs are measured."""
    fixed = CellFunctions(*(None if x is None else x.detach() for x in functions))  # type: ignore[arg-type]
    assert fixed.weights is not None
    masses, centroids, sizes = exact_cells(measure, "cost", fixed, plan.spokes.detach(), used)
    spreads = sizes.covariances.diagonal(0, -2, -1).sum(-1)
    squares = spreads + (centroids - plan.spokes).square().sum(-1)
    cost = (masses * squares + (plan.volumes - masses) * fixed.weights).sum(-1)
    return plan.held_fixed(cost, fixed.weights)


def sample_gradients(
    samples: Samples, origin: Tensor, plan: Plan, cost: Tensor, rows: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """Those of hard cells, given each sample's mean of the rows (y, φ) by its shares."""
    points, weights = widen(samples.points), widen(samples.weights, rows)
    offsets, total = points.to(rows.device) - origin[..., None, :], widen(samples.total, rows)
    total = torch.where(total > 0, total, 1.0)[..., None]
    powers = (offsets * (offsets - 2 * rows[..., :-1])).sum(-1) + 2 * rows[..., -1]
    mean = cost - (plan.volumes * plan.weights()).sum(-1)
    on_points = 2 * (weights / total)[..., None] * (offsets - rows[..., :-1])
    return [(points, on_points), (weights, (powers - mean[..., None]) / total)]
