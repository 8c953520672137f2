"""The log barrier −μ Σ log sᵢⱼ, with sᵢⱼ = ⟨nᵢⱼ, yᵢ − yⱼ⟩ and nᵢⱼ the direction from xⱼ to xᵢ.

Every solution has sᵢⱼ ≥ 0, so the barrier leaves the limit alone. It keeps generators apart, and
so off the kinks of the dual. Besides its slack s, each pair has a force, which tends to μ / s, and
a rate d log s / d log μ, which is 1 in a tie and 0 for a pair that stays apart.
"""

import numpy as np

from ...integrators.cells import Curvature
from ...kernels import barrier as loops
from ...kernels.barrier import FORCE, ROWS, SLACK
from ...kernels.linear.sparse import Springs
from ...kernels.runtime.jit import Array, size
from ..problem import Problem

FIRST_KAPPA = 0.1
UNCORRECTED = np.empty(0)  # the extra forces of a plain Newton step
_FAINT = 0.05  # a weak spring's stiffness, over the lesser volume at its ends
_DRAG = 0.04  # about a facet's own resistance to turning, over its stiffness and its size²


def barrier_unit(problem: Problem, scale: float) -> float:
    """μ at κ = 1. Cells have about 2.5 times as many neighbours in 3D as in 2D."""
    n, d = problem.points.shape
    return scale * problem.cell_size**2 / n / (2.5 if d >= 3 else 1.0)


class Barrier:
    """The pairs of cells that are kept apart."""

    def __init__(self, anchors: Array) -> None:
        self.anchors, self.heads = anchors, np.full(len(anchors), -1)
        self.pairs, self.directions = np.empty((0, 2), np.int64), anchors[:0]
        self.links, self.state = np.empty(0, np.int64), np.empty((ROWS, 0))
        self.buffers: tuple[Array, Array] = self.pairs, self.directions
        self.places = self.links  # where the last pairs offered stand, or −1
        self.former = self.pairs  # the pairs that no longer share a facet, but still bear weight
        self.volumes = np.empty(0)  # the cells', if a move may close ties that μ gave no sign of
        self.swinging = False  # whether some facet has just been turning too far
        self.stretches = (0.0, 0.0)  # the least and greatest of the last step noted

    def _make_room(self, room: int) -> None:
        count = len(self.pairs)
        pairs, directions = np.empty((room, 2), np.int64), np.empty((room, self.anchors.shape[1]))
        links, state = np.empty(room, np.int64), np.empty((ROWS, room))
        pairs[:count], directions[:count] = self.pairs, self.directions
        links[:count], state[:, :count] = self.links[:count], self.state[:, :count]
        self.buffers, self.links, self.state = (pairs, directions), links, state

    def offer(self, pairs: Array, affine: Array, mu: float) -> None:
        """Take on those of the pairs that are new and have a positive slack."""
        if len(self.pairs) + len(pairs) > len(self.links):
            self._make_room(len(self.pairs) + 3 * len(pairs))
        self.places = np.empty(len(pairs), np.int64)
        count = loops.offer(
            pairs, affine, self.anchors, mu, len(self.pairs), self.heads, self.links, *self.buffers,
            self.state, self.places,
        )  # fmt: skip
        self.pairs, self.directions = self.buffers[0][:count], self.buffers[1][:count]

    def springs(self) -> Springs:
        """The barrier's part of the Hessian."""
        count = len(self.pairs)
        stiffness = self.state[FORCE, :count] / self.state[SLACK, :count]
        return Springs(self.pairs, self.directions, stiffness)

    def brace(
        self, curvature: Curvature, volumes: Array, mu: float, most: float, cell_size: float
    ) -> Springs:
        """The springs for a step to μ, given the curvature whose pairs were offered last.

        A step moves a facet by the change in the two functions over the *new* |yᵢ − yⱼ|. With the
        old distance in the Hessian, a step that closes a tie fivefold overshoots fivefold. So this
        multiplies the curvature's scales by the closing that it expects, up to ``most``.

        A few close generators can also overshoot each other for many steps, while D as a whole
        falls. So a pair whose facet has been swinging gets a drag on any change in yᵢ − yⱼ.

        A weak spring between cells that share no facet is left out, as it would only add fill.
        """
        pairs, directions = np.empty_like(self.pairs), np.empty_like(self.directions)
        springs = np.empty((3, len(pairs)))
        former, count = loops.brace(
            *curvature[1:3], self.places, self.pairs, self.directions, self.state, mu, most,
            _DRAG * cell_size**2, _FAINT, volumes, pairs, directions, springs,
        )  # fmt: skip
        self.former = pairs[:former]
        return Springs(pairs[:count], directions[:count], springs[0, :count], springs[1, :count])

    def second_order(
        self, affine: Array, step: Array, curvature: Curvature, mu: float, closest: float,
        extra: Array, excess: Array,
    ) -> Array:  # fmt: skip
        """The right-hand side that corrects the noted step for how far it closes each pair.

        A tie whose force triples should keep a third of its slack, but the linear step takes it
        to −1 times that, and so is cut in half. An extra force holds such a pair back. And a facet
        moves too far if its pair closes more than ``brace`` expected.
        """
        right = np.zeros(step.shape)
        loops.second_order(
            size(step.shape[1]), affine, step, *curvature[:3], self.places, self.pairs,
            self.directions, self.state, mu, closest, extra, excess, right,
        )  # fmt: skip
        return right

    def forces(self) -> Array:
        """The force on each of the last pairs offered."""
        return np.where(self.places >= 0, self.state[FORCE, self.places], 0.0)

    def least_slacks(self) -> Array:
        """The least slack among each cell's pairs. A cell with none gets the greatest of all."""
        slacks = self.state[SLACK, : len(self.pairs)]
        least = np.full(len(self.anchors), slacks.max(initial=1e-300))
        np.minimum.at(least, self.pairs, slacks[:, None])
        return least

    def push(self, out: Array, mu: float) -> None:
        """Add minus the barrier's gradient to ``out``."""
        loops.repel(out, self.pairs, self.directions, self.state, mu)

    def note(self, step: Array) -> None:
        """Find the relative change that a step makes in each slack, for ``growth`` and ``move``."""
        self.stretches = loops.stretch(step, self.pairs, self.directions, self.state)

    def growth(self, length: float) -> tuple[float, float]:
        """The change in Σ log s over part of the noted step, and its slope at the end."""
        return loops.log_growth(self.state, len(self.pairs), length)

    def move(self, affine: Array, length: float, mu: float, extra: Array = UNCORRECTED) -> None:
        """Follow the noted step, which was taken for ``length`` of its way."""
        loops.move(affine, self.pairs, self.directions, self.state, extra, self.volumes, length, mu)

    def recentre(self, mu: float) -> None:
        """Forget the forces, and take those of the path."""
        self.state[FORCE, : len(self.pairs)] = mu / self.state[SLACK, : len(self.pairs)]

    def note_swings(self, affine: Array, step: Array, offered: Array) -> None:
        """See how far a step would turn the facets of the last pairs offered."""
        self.swinging = loops.note_swings(affine, step, offered, self.places, self.state) > 0.3

    def merged(self, groups: Array, anchors: Array, affine: Array, mu: float) -> "Barrier":
        """The barrier between groups of cells. Pairs that become one add their forces."""
        barrier, forces = Barrier(anchors), self.state[FORCE, : len(self.pairs)]
        barrier.offer(groups.take(self.pairs), affine, mu)
        count = len(barrier.pairs)
        barrier.state[FORCE, :count] = np.bincount(barrier.places + 1, forces, count + 1)[1:]
        return barrier
