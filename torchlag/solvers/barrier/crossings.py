"""Neighbours that have met in the wrong order, with ⟨xᵢ − xⱼ, yᵢ − yⱼ⟩ ≤ 0.

The barrier cannot take on such a pair. Most turn round by themselves. The others close in on the
kink at yᵢ = yⱼ, and each step is cut shorter than the last. There the two cells act as one, which
can be cut again, the right way round, with little effect on the rest.
"""

import numpy as np

from ...kernels.cells.pairs import distances
from ...kernels.runtime.jit import Array
from ..blur.newton import Newton

_NEAR = 0.3  # of the least slack that either cell has: a pair this close acts as one cell
_TRIED = 3  # pairs, the closest first
_OPENINGS = _NEAR / 5.0 ** np.arange(8)  # a wide one can swallow a small cell next door


def uncross(newton: Newton, pairs: Array) -> bool:
    """Turn round one close pair among those that the barrier has just refused, if there is one."""
    barrier, cells = newton.barrier, newton.cells
    assert barrier is not None
    crossed = pairs[barrier.places < 0]
    if not len(crossed):
        return False
    room = barrier.least_slacks()[crossed].min(1)
    gaps = distances(cells.affine, crossed) / room
    for k in np.argsort(gaps)[: min(_TRIED, np.count_nonzero(gaps < _NEAR))]:
        light, heavy = crossed[k, np.argsort(newton.volumes[crossed[k]])]
        both = cells.moments[light] + cells.moments[heavy]
        way = barrier.anchors[light] - barrier.anchors[heavy]
        way /= np.linalg.norm(way) + 1e-300
        cut = np.append(way, way @ both[:-1] / -both[-1])  # through their joint centroid
        change = np.zeros_like(cells.affine)
        for opening in room[k] * _OPENINGS:
            change[light] = cells.affine[heavy] + opening * cut - cells.affine[light]
            if turned := newton.cells_at(change, 1.0, cells.blur):
                barrier.note(change)
                barrier.move(turned.affine, 1.0, newton.mu)
                newton.adopt(turned)
                return True
    return False
