"""The noise's term of ``problems/noise.py``, on exact cells.

A cell's target mass is v exp(−λC). λ is its compliance, and C = ⟨z, row − the usual guess's row⟩.
"""

import math

from ...ops.runtime.jit import Array, helper, inline
from ...ops.runtime.structs import Struct, floats
from ..constants import EXPONENTS, FINEST_MASS, POTENTIAL_RIDGE
from . import constants as K


class Noise(Struct):
    """The table of one item. With n = 0 it has no noise."""

    d: int
    n: int
    table = floats("n d+3")
    sites = floats("n d+1")  # z
    strength: float  # the continuation's factor on every λ, which rises to 1
    ridge: float  # with volume noise, what φ's diagonal gains for a unit of volume


@helper
def take_noise(noise: Noise, table: Array, points: Array, places: Array, scale: float) -> None:
    """Take some lines of a table, unless it has none or they all add nothing."""
    d, in_centroids, in_volumes = noise.d, False, False
    for i in places[: len(table)]:
        in_centroids |= table[i, d + 1] > 0
        in_volumes |= table[i, d + 2] > 0
    noise.n = len(places) if in_centroids or in_volumes else 0
    noise.strength, noise.ridge = 1.0, POTENTIAL_RIDGE / scale if in_volumes else 0.0
    for k in range(noise.n):
        for a in range(d + 3):
            noise.table[k, a] = table[places[k], a]
        for a in range(d + 1):
            noise.sites[k, a] = points[places[k], a] - table[places[k], a] if a < d else -1.0


@helper
def copy_noise(source: Noise, order: Array, is_inverse: bool, out: Noise) -> None:
    """Line k is the source's line order[k]. Or, inversely, line order[k] is its line k."""
    out.n, out.strength, out.ridge = min(source.n, len(order)), source.strength, source.ridge
    for k in range(out.n):
        i, j = (k, order[k]) if is_inverse else (order[k], k)
        for a in range(out.d + 3):
            out.table[j, a] = source.table[i, a]
        for a in range(out.d + 1):
            out.sites[j, a] = source.sites[i, a]


@inline
def _compliance(noise: Noise, i: int) -> float:
    """λ, at the present strength."""
    return noise.strength * noise.table[i, noise.d + 2]


@helper
def _exponent(noise: Noise, affine: Array, i: int) -> tuple[float, float]:
    """−λC, and the same within its bounds."""
    height = 0.0
    for a in range(noise.d + 1):
        height += noise.sites[i, a] * (affine[i, a] - noise.table[i, a])
    exponent = -_compliance(noise, i) * height
    return exponent, min(max(exponent, EXPONENTS[0]), EXPONENTS[1])


@helper
def widest_exponent(noise: Noise, affine: Array) -> float:
    """The greatest |λC|."""
    widest = 0.0
    for i in range(noise.n):
        widest = max(widest, abs(_exponent(noise, affine, i)[0]))
    return widest


@helper
def set_targets(noise: Noise, affine: Array, volumes: Array, targets: Array) -> None:
    """Write each cell's target mass."""
    for i in range(len(volumes)):
        targets[i] = volumes[i]
    for i in range(noise.n):
        targets[i] *= math.exp(_exponent(noise, affine, i)[1])


@helper
def normalise_targets(noise: Noise, affine: Array, volumes: Array) -> None:
    """Add the constant to every φ at which the targets sum to 1, by Newton on the log."""
    if noise.ridge == 0:
        return
    for _ in range(K.MAX_NORMALISING):
        wanted, total, slope = 0.0, 0.0, noise.ridge
        for i in range(noise.n):
            if _compliance(noise, i) > 0:
                target = volumes[i] * math.exp(_exponent(noise, affine, i)[1])
                wanted, total = wanted + volumes[i], total + target
                slope += _compliance(noise, i) * target
        excess = math.log(total / wanted)
        if not abs(excess) > FINEST_MASS:
            return
        for i in range(noise.n):
            affine[i, noise.d] -= excess * total / slope


@helper
def noise_terms(
    noise: Noise, affine: Array, moments: Array, volumes: Array, descent: Array, pinned: int
) -> tuple[float, float]:
    """Subtract the term's gradient. Returns its value, and the worst error of a mass."""
    d, value, worst = noise.d, 0.0, 0.0
    for i in range(noise.n - pinned):
        exponent, bounded = _exponent(noise, affine, i)
        gain, target = math.expm1(bounded), volumes[i] * math.exp(bounded)
        compliance = _compliance(noise, i)
        if compliance > 0:
            value += volumes[i] * (gain - bounded + gain * (exponent - bounded)) / compliance
        for a in range(d):
            offset = affine[i, a] - noise.table[i, a]
            gradient = volumes[i] * noise.table[i, d + 1] * offset
            value += gradient * offset / 2
            descent[i, a] += volumes[i] * gain * noise.sites[i, a] - gradient
        if noise.ridge > 0:
            descent[i, d] = -moments[i, d] - target
        worst = max(worst, abs(descent[i, d]) / target)
    return value, worst


@helper
def noise_blocks(
    noise: Noise, affine: Array, moments: Array, volumes: Array, blocks: Array
) -> None:
    """Write the term's Hessian, a block to a cell, with √(target × mass) in place of the target.

    Those are equal at a solution. Before it, the linearised target can be negative, and would
    shrink a cell that is too light already.
    """
    for i in range(noise.n):
        exponent, bounded = _exponent(noise, affine, i)
        target, mass = volumes[i] * math.exp(bounded), max(-moments[i, noise.d], 0.0)
        slope = _compliance(noise, i) * math.sqrt(target * mass) if exponent >= bounded else 0.0
        for a in range(noise.d + 1):
            for c in range(noise.d + 1):
                blocks[i, a, c] = slope * noise.sites[i, a] * noise.sites[i, c]
        for a in range(noise.d):
            blocks[i, a, a] += volumes[i] * noise.table[i, noise.d + 1]
