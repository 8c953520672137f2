"""The log barrier −μ Σ log sᵢⱼ, with sᵢⱼ = ⟨nᵢⱼ, yᵢ − yⱼ⟩ and nᵢⱼ the direction from xⱼ to xᵢ.

Every solution has sᵢⱼ ≥ 0, so the barrier leaves the limit alone. It keeps generators apart, and
so off the kinks of the dual. Each pair has a force of its own, which tends to μ / sᵢⱼ.
"""

import numpy as np

from ..kernels.jit import Array
from ..kernels.pairs import along, match, push
from .hessian import Springs
from .problem import Problem

FIRST_KAPPA = 0.1
_DRIFT = 100.0  # how far force × slack may stray from μ, as a factor


class Barrier:
    """The pairs of cells that are kept apart, with their slacks and forces."""

    def __init__(self, anchors: Array) -> None:
        self.anchors = anchors
        self.pairs, self.directions = np.empty((0, 2), np.int64), anchors[:0]
        self.slacks: Array = np.empty(0)
        self.forces: Array = np.empty(0)
        self.rates = np.empty(0)  # d log s / d log μ: 1 in a tie, 0 for a pair that stays apart
        self.widest = 0.0  # the last step's greatest relative growth in a slack
        self.places = np.empty(0, np.int64)  # where the last pairs offered stand, or −1

    def offer(self, pairs: Array, affine: Array, mu: float) -> None:
        """Take on those of the pairs that are new and have a positive slack."""
        self.places = match(self.pairs, pairs, len(affine))
        new = np.flatnonzero(self.places < 0)
        if len(new) == 0:
            return
        directions = self.anchors[pairs[new, 0]] - self.anchors[pairs[new, 1]]
        directions /= np.sqrt(np.einsum("ij,ij->i", directions, directions))[:, None] + 1e-300
        slacks = along(affine, pairs[new], directions)
        kept = slacks > 0
        new, slacks = new[kept], slacks[kept]
        self.places[new] = len(self.pairs) + np.arange(len(new))
        self.pairs = np.concatenate([self.pairs, pairs[new]])
        self.directions = np.concatenate([self.directions, directions[kept]])
        self.slacks = np.concatenate([self.slacks, slacks])
        self.forces = np.concatenate([self.forces, mu / slacks])
        self.rates = np.concatenate([self.rates, np.zeros(len(new))])

    def springs(self) -> Springs:
        """The barrier's part of the Hessian."""
        return self.pairs, self.directions, self.forces / self.slacks

    def push(self, out: Array, mu: float) -> None:
        """Add minus the barrier's gradient to ``out``."""
        push(out, self.pairs, self.directions, mu / self.slacks)

    def stretches(self, step: Array) -> Array:
        """The relative change that a step makes in each slack."""
        return along(step, self.pairs, self.directions) / self.slacks

    def move(self, affine: Array, stretches: Array, length: float, mu: float) -> None:
        """Follow a step that was taken for ``length`` of its way."""
        forces = self.forces + length * (mu / self.slacks - self.forces * (1 + stretches))
        before = self.forces * self.slacks
        self.slacks = along(affine, self.pairs, self.directions)
        centre = mu / self.slacks
        self.forces = np.minimum(np.maximum(forces, centre / _DRIFT), centre * _DRIFT)
        change = self.forces * self.slacks / before - 1
        np.divide(length * stretches, change, out=self.rates, where=change < -0.4)
        self.widest = stretches.max(initial=0.0)

    def recentre(self, mu: float) -> None:
        """Forget the forces, and take those of the path."""
        self.forces = mu / self.slacks

    def stiffening(self, mu: float, most: float) -> Array:
        """By what factor a step to ``mu`` should bring together each of the last pairs offered.

        A step moves a facet by the change in the two functions over the *new* |yᵢ − yⱼ|. With the
        old distance in the Hessian, a step that closes a tie fivefold overshoots fivefold.
        """
        rates = np.minimum(np.maximum(self.rates, 0), 1)
        shrinks = np.ones(len(rates) + 1)  # the last serves the pairs that were not taken on
        shrinks[:-1] -= rates * np.maximum(1 - mu / (self.forces * self.slacks), 0)
        return 1 / np.maximum(shrinks[self.places], 1 / most)

    def merged(self, groups: Array, anchors: Array, affine: Array, mu: float) -> "Barrier":
        """The barrier between groups of cells. Pairs that become one add their forces."""
        pairs, count = np.sort(groups[self.pairs], 1), len(anchors)
        apart = pairs[:, 0] != pairs[:, 1]
        keys, inverse = np.unique(pairs[apart, 0] * count + pairs[apart, 1], return_inverse=True)
        barrier = Barrier(anchors)
        barrier.offer(np.stack(np.divmod(keys, count), 1), affine, mu)
        barrier.forces = np.bincount(inverse, self.forces[apart], len(keys))[barrier.places >= 0]
        return barrier


def barrier_unit(problem: Problem, scale: float) -> float:
    """μ at κ = 1. Cells have about 2.5 times as many neighbours in 3D as in 2D."""
    n, d = problem.points.shape
    return scale * problem.cell_size**2 / n / (2.5 if d >= 3 else 1.0)
