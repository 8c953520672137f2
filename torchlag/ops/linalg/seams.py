"""What the facets between a cell and another's image add to a block Laplacian.

Their form is (uᵢ − Tuⱼ)ᵀ B (uᵢ − Tuⱼ), with the T of ``cells.torus``. If c is B's last column, and
κ = (k, 0), that is the usual form less 2 ⟨c, uᵢ − uⱼ⟩ ⟨κ, uⱼ⟩, plus c's last entry times ⟨κ, uⱼ⟩².
"""

import math
from typing import NamedTuple

import numpy as np

from ..cells.runs import Diagram
from ..cells.torus import translation
from ..runtime.jit import Array, Float1D, Float3D, Int1D, gil_kernel, inline


class TorusNodes(NamedTuple):
    """Where the nodes of a matrix are on a torus. Without periods, that does not matter."""

    seeds: Array = np.empty((0, 0))  # (n, d)
    periods: Array = np.empty(0)  # (d,)

    def of(self, nodes: Array) -> "TorusNodes":
        """Those of some nodes."""
        return TorusNodes(self.seeds[nodes], self.periods) if len(self.periods) else self


@inline
def seam_translation(seeds: Array, periods: Array, i: int, j: int, axis: int) -> float:
    """The translation along an axis from node j's image nearest to node i, to j itself."""
    period = periods[axis]
    if not period > 0:
        return 0.0
    return period * math.floor((seeds[j, axis] - seeds[i, axis]) / period + 0.5)


@gil_kernel
def add_seams(
    cells: Diagram, scales: Float1D, ranks: Int1D, starts: Int1D, columns: Int1D, out: Float3D
) -> None:
    """Add those terms to the rows of a ``Matrix``. A matrix in φ alone has none."""
    pairs, shifts, blocks, d = cells.pairs, cells.shifts, cells.blocks, out.shape[1] - 1
    if not cells.torus.wraps:
        return
    for e in range(len(pairs)):
        if shifts[e] == 0:
            continue
        i, j = pairs[e, 0], pairs[e, 1]
        own, is_later = out[starts[ranks[j]]], ranks[i] > ranks[j]
        entry = starts[max(ranks[i], ranks[j])]
        while columns[entry] != (j if is_later else i):
            entry += 1
        for a in range(d):
            k = scales[e] * translation(cells.torus, shifts[e], a)
            for c in range(d):
                own[a, c] += k * blocks[e, d, d] * translation(cells.torus, shifts[e], c)
            if i == j:
                continue
            for r in range(d + 1):
                term = k * blocks[e, r, d]
                own[r, a] += term
                own[a, r] += term
                out[entry, r if is_later else a, a if is_later else r] -= term
