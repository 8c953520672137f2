"""Stiffen the facets that understate what a step can do. That changes the steps, not their goal.

The Hessian knows only the facets as they are. A cell that reaches across a gap in the domain meets
no resistance until it lands on the other side. And D is as flat as |yᵢ − yⱼ| is along that vector,
so a near tie whose facet has turned too far is thrown from side to side.
"""

import math

from ...kernels.linear.vectors import pair_products
from ...kernels.runtime.jit import helper
from .. import constants as K
from .iterate import Newton


@helper
def note_step(newton: Newton, length: float) -> None:
    """Learn from the part of the step that is about to be taken."""
    affine, pairs, sways = newton.cells.affine, newton.barrier.pairs, newton.barrier.sways
    for e in range(len(pairs)):
        span, along, square = pair_products(affine, newton.change, pairs[e, 0], pairs[e, 1])
        after = span + length * (2 * along + length * square)
        turn = 1 - (span + length * along) / math.sqrt(max(span * after, K.TINY))
        sways[e] = max(turn - K.CALM, 0.0)
    if length > K.BOLD:
        newton.damping *= K.EASING
    else:
        newton.damping = min(max(K.TIGHTENING * newton.damping, K.LEAST_DAMPING), 1.0)


@helper
def _bridge_gaps(newton: Newton) -> None:
    """Where a facet lacks mass, give it the density of its cells' volumes over their whole size."""
    cells, clipper, volumes, last = newton.cells, newton.clipper, newton.volumes, newton.block - 1
    pairs, blocks, whole, sizes = cells.pairs, cells.blocks, cells.whole_blocks, cells.sizes
    densest = 0.0
    for density in clipper.region.density:
        densest = max(densest, (1 - cells.blur) * density + cells.blur / clipper.box_size)
    for e in range(len(whole)):
        density = 0.0
        for i in pairs[e]:
            density = max(density, volumes[i] / (sizes[i] + K.TINY))
        lack = 1 - blocks[e, last, last] / (densest * whole[e, last, last] + K.TINY)
        weight = newton.damping * min(density, densest) * lack
        for a in range(newton.block if weight > 0 else 0):
            for c in range(newton.block):
                blocks[e, a, c] += weight * whole[e, a, c]


@helper
def _steady_pairs(newton: Newton) -> None:
    """Hold the length of each yᵢ − yⱼ that has swung, about as stiffly as its direction is held."""
    cells, d, places, sways = newton.cells, newton.d, newton.barrier.places, newton.barrier.sways
    pairs, blocks, affine, scales = cells.pairs, cells.blocks, cells.affine, newton.scales
    for k in range(len(places)):
        sway = sways[places[k]] if places[k] >= 0 else K.CROSSED_SWAY * newton.damping
        if sway > 0:
            i, j, tension = pairs[k, 0], pairs[k, 1], 0.0
            for a in range(d):  # the facet's second moment about its centre
                tension += blocks[k, a, a] - blocks[k, a, d] ** 2 / (blocks[k, d, d] + K.TINY)
            weight = K.STEADYING * sway * max(tension, 0.0)
            for a in range(d):
                for c in range(d):
                    along = (affine[i, a] - affine[j, a]) * scales[k]
                    blocks[k, a, c] += weight * along * (affine[i, c] - affine[j, c]) * scales[k]


@helper
def damp(newton: Newton) -> None:
    """Add to the blocks of the present cells, once. Their facets must have been weighed."""
    if not newton.cells.is_damped:
        newton.cells.is_damped = True
        _bridge_gaps(newton)
        _steady_pairs(newton)
