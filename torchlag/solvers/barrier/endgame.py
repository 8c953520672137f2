"""The step from a point on the barrier's path to its end, μ = 0, and what that step shows.

It closes a tie fully, against halfway for a pair that is about to open. With no tie left, it
measures how far the point is from the answer.
"""

import math

import numpy as np

from ...kernels.barrier import closings
from ...kernels.cells.pairs import connected_groups
from ...kernels.runtime.jit import Array
from ...kernels.steps import settle
from ..blur.newton import Newton, Step
from ..linear.hessian import Hessian, Merged

_LINEAR = 0.006  # the tolerance of an iterative solve
_TIED = 0.2  # the step leaves less than this of a tied pair's distance


class Ahead:
    """The step to μ = 0, seen on the pairs of cells that share a facet."""

    def __init__(self, newton: Newton, pairs: Array, hessian: Hessian | Merged) -> None:
        self.newton, self.pairs, self.hessian = newton, pairs, hessian
        descent = newton.descent(0.0)
        change = hessian.solve(descent, _LINEAR)
        self.step = Step(change, *settle(change, descent, newton.volumes))
        table = np.empty((3, len(pairs)))
        self.nearest, self.growth = closings(newton.cells.affine, change, pairs, table)
        self.now, self.left, self.changes = table
        self.closed = self.left < _TIED * self.now
        self.groups: Array | None = None

    def tie(self, tied: Array) -> None:
        """Believe that these of the pairs are ties, and group their cells."""
        if tied.any():
            self.groups = connected_groups(self.pairs[tied], len(self.newton.volumes))
            self.nearest = float(self.now[tied].min())

    def doubt(self) -> float:
        """The greatest relative change that the step makes in yᵢ − yⱼ, between groups."""
        if self.groups is None:
            return float(self.changes.max(initial=0))
        ends = self.groups.take(self.pairs)
        return float(self.changes[ends[:, 0] != ends[:, 1]].max(initial=0))

    def are_firm(self, forces: Array, cell_size: float) -> bool:
        """Whether the closed pairs, which bear these forces, hold their groups together.

        An error e in the volumes puts the forces off by about e², so no group may hang on pairs
        with less force than that.
        """
        ties, volumes = self.pairs[self.closed], self.newton.volumes
        reach = forces[self.closed] * (1 / volumes[ties]).sum(1)
        firm = reach > min(self.newton.error**2, 1e-3) * cell_size
        if firm.all():
            return True
        some, every = (connected_groups(part, len(volumes)).max() for part in (ties[firm], ties))
        return bool(some == every)

    def remainder(self, cell_size: float) -> float:
        """The error left after the step. A facet turned by θ, or a volume off by θ, costs θ²."""
        volumes = self.newton.volumes
        turns = self.changes**2 - (self.left / self.now - 1) ** 2
        rest = volumes[self.pairs[:, 0]] @ turns**2 + volumes @ self.newton.mass_errors() ** 4
        return min(math.sqrt(rest) * cell_size, 30 * self.step.size)
