"""The error of a projection whose points are so far out that float64 can't give Y to the goal.

P is then read from the cells. A change in Y moves a centroid by no more than itself, and by far
less if the cell's generator is far from its neighbours'.
"""

import math

from ....ops.linalg.vectors import clear
from ....ops.runtime.jit import helper
from ..precision import rounding_of
from .state import Path


@helper
def find_stiffness(path: Path) -> None:
    """Leave in ``least`` how fast each cell's mass falls as its own potential rises."""
    newton = path.newton
    pairs, blocks, last = newton.cells.pairs, newton.cells.blocks, newton.block - 1
    clear(newton.least)
    for e in range(len(pairs)):
        if pairs[e, 0] != pairs[e, 1]:
            for i in pairs[e]:
                newton.least[i] += newton.scales[e] * blocks[e, last, last]


@helper
def centroid_rounding(path: Path) -> float:
    """The weighted RMS error that the rounding of the points leaves in the centroids."""
    volumes, stiffness, square = path.newton.volumes, path.newton.least, 0.0
    find_stiffness(path)
    for i in range(len(volumes)):
        square += volumes[i] * min(stiffness[i] * volumes[i] ** (1 / path.d - 1), 1.0) ** 2
    return rounding_of(path.points) * math.sqrt(square)


@helper
def centroid_step(path: Path) -> float:
    """The size of the step to μ = 0, in each centroid or its generator, whichever is less."""
    newton, change, motion, d = path.newton, path.ahead.change, path.ahead.motion, path.d
    volumes, moments, square = newton.volumes, newton.cells.moments, 0.0
    for i in range(newton.n):
        of_centroid, of_generator = 0.0, 0.0
        for a in range(d):
            of_centroid += (motion[i, a] - moments[i, a] / moments[i, d] * motion[i, d]) ** 2
            of_generator += change[i, a] ** 2
        square += min(of_centroid / volumes[i], of_generator * volumes[i])
    return math.sqrt(square)
