"""Stiffen the facets in a domain's gaps. That changes the steps, and not where they lead.

The Hessian knows only the facets that cross some mass. Left at that, a cell that reaches across a
gap meets no resistance until it lands on the other side, and the line search cuts the whole step.
But a damped step no longer takes each mass straight towards its target, so it can starve a cell
and be cut for that. Transport loses more by this than it gains, and is not damped.
"""

from ....ops.runtime.jit import helper
from ...constants import TINY
from .. import constants as K
from .iterate import Newton


@helper
def adapt(newton: Newton, length: float) -> None:
    """Damp less after a long step, and more after a short one, unless the most has not helped."""
    if length > K.BOLD:
        newton.damping *= K.EASING
    elif newton.is_undamped or (newton.damping == 1 and length < K.STUCK):
        newton.damping = 0.0
    else:
        newton.damping = min(max(K.TIGHTENING * newton.damping, K.LEAST_DAMPING), 1.0)


@helper
def damp(newton: Newton) -> None:
    """Where a facet lacks mass, give it the density of its cells' volumes over their whole size."""
    cells, clipper, volumes, last = newton.cells, newton.clipper, newton.volumes, newton.block - 1
    pairs, blocks, whole, sizes = cells.pairs, cells.blocks, cells.whole_blocks, cells.sizes
    if cells.is_damped:
        return
    cells.is_damped, densest = True, 0.0
    for density in clipper.region.density:
        densest = max(densest, (1 - cells.blur) * density + cells.blur / clipper.box_size)
    for e in range(len(whole)):
        density = 0.0
        for i in pairs[e]:
            density = max(density, volumes[i] / (sizes[i] + TINY))
        lack = 1 - blocks[e, last, last] / (densest * whole[e, last, last] + TINY)
        weight = newton.damping * min(density, densest) * lack
        for a in range(newton.block if weight > 0 else 0):
            for c in range(newton.block):
                blocks[e, a, c] += weight * whole[e, a, c]
