"""Levenberg-Marquardt damping of the facets in a domain's gaps. It does not change the solution.

The Hessian has only the facets that cross some mass. So nothing in it resists a cell that reaches
across a gap until it lands on the other side, and the line search cuts the whole step. But a damped
step no longer takes each mass straight towards its target, so it can empty a cell and be cut for
that. Transport loses more by this than it gains, and is not damped.
"""

from ....ops.runtime.jit import helper
from ...constants import TINY
from .. import constants as K
from .iterate import NewtonState


@helper
def update_damping(newton: NewtonState, length: float) -> None:
    """Damp less after a long step, and more after a short one, unless the most has not helped."""
    if length > K.DAMPED_BELOW:
        newton.damping *= K.DAMPING_FALL
    elif newton.is_undamped or (newton.damping == 1 and length < K.BLOCKED_STEP):
        newton.damping = 0.0
    else:
        newton.damping = min(max(K.DAMPING_RISE * newton.damping, K.MIN_DAMPING), 1.0)


@helper
def damp_gaps(newton: NewtonState) -> None:
    """Where a facet lacks mass, give it the density of its cells' volumes over their whole size."""
    cells, clipper, volumes, last = newton.cells, newton.clipper, newton.volumes, newton.block - 1
    pairs, blocks, whole, sizes = cells.pairs, cells.blocks, cells.whole_blocks, cells.sizes
    if cells.is_damped:
        return
    cells.is_damped, densest, background = True, 0.0, cells.background_density
    for density in clipper.region.density:
        densest = max(densest, (1 - background) * density + background / clipper.box_size)
    for e in range(len(whole)):
        density = 0.0
        for i in pairs[e]:
            density = max(density, volumes[i] / (sizes[i] + TINY))
        lack = 1 - blocks[e, last, last] / (densest * whole[e, last, last] + TINY)
        weight = newton.damping * min(density, densest) * lack
        if weight > 0:
            for a in range(newton.block):
                for c in range(newton.block):
                    blocks[e, a, c] += weight * whole[e, a, c]
