"""The noise's term on exact cells."""

import math

from ...ops.runtime.jit import Array, helper, inline
from ...ops.runtime.structs import Struct, floats
from ..constants import EXPONENTS, FINEST_MASS, LONE_DAMPING
from . import constants as K


class Noise(Struct):
    """The table of one item. With n = 0 it has no noise."""

    d: int
    n: int
    table = floats("n d+3")
    sites = floats("n d+1")  # z
    strength: float  # the share of each λ that is in force
    tether: float  # if the item is loose, a slight stiffness of each φ, over its volume


@helper
def take_noise(noise: Noise, table: Array, points: Array, places: Array, scale: float) -> None:
    """Take some lines of a table, unless it has none or they all add nothing."""
    d, is_firm, is_loose = noise.d, False, False
    for i in places[: len(table)]:
        is_firm, is_loose = is_firm or table[i, d + 1] > 0, is_loose or table[i, d + 2] > 0
    noise.n = len(places) if is_firm or is_loose else 0
    noise.strength, noise.tether = 1.0, LONE_DAMPING / scale if is_loose else 0.0
    for k in range(noise.n):
        for a in range(d + 3):
            noise.table[k, a] = table[places[k], a]
        for a in range(d + 1):
            noise.sites[k, a] = points[places[k], a] - table[places[k], a] if a < d else -1.0


@helper
def copy_noise(source: Noise, order: Array, is_inverse: bool, out: Noise) -> None:
    """Line k is the source's line order[k]. Or, inversely, line order[k] is its line k."""
    out.n, out.strength, out.tether = min(source.n, len(order)), source.strength, source.tether
    for k in range(out.n):
        i, j = (k, order[k]) if is_inverse else (order[k], k)
        for a in range(out.d + 3):
            out.table[j, a] = source.table[i, a]
        for a in range(out.d + 1):
            out.sites[j, a] = source.sites[i, a]


@inline
def _give(noise: Noise, i: int) -> float:
    """λ."""
    return noise.strength * noise.table[i, noise.d + 2]


@helper
def _exponent(noise: Noise, affine: Array, i: int) -> tuple[float, float]:
    """−λC, and the same within its bounds."""
    height = 0.0
    for a in range(noise.d + 1):
        height += noise.sites[i, a] * (affine[i, a] - noise.table[i, a])
    exponent = -_give(noise, i) * height
    return exponent, min(max(exponent, EXPONENTS[0]), EXPONENTS[1])


@helper
def widest_exponent(noise: Noise, affine: Array) -> float:
    """The greatest |λC|."""
    widest = 0.0
    for i in range(noise.n):
        widest = max(widest, abs(_exponent(noise, affine, i)[0]))
    return widest


@helper
def set_aims(noise: Noise, affine: Array, volumes: Array, aims: Array) -> None:
    """Write the mass that each cell aims at."""
    for i in range(len(volumes)):
        aims[i] = volumes[i]
    for i in range(noise.n):
        aims[i] *= math.exp(_exponent(noise, affine, i)[1])


@helper
def fill_domain(noise: Noise, affine: Array, volumes: Array) -> None:
    """Add the constant to every φ at which the aims sum to 1, by Newton's method on the log."""
    for _ in range(K.FILLINGS if noise.tether > 0 else 0):
        wanted, total, slope = 0.0, 0.0, noise.tether
        for i in range(noise.n):
            if _give(noise, i) > 0:
                aim = volumes[i] * math.exp(_exponent(noise, affine, i)[1])
                wanted, total, slope = (
                    wanted + volumes[i],
                    total + aim,
                    slope + _give(noise, i) * aim,
                )
        excess = math.log(total / wanted)
        if not abs(excess) > FINEST_MASS:
            return
        for i in range(noise.n):
            affine[i, noise.d] -= excess * total / slope


@helper
def noise_terms(
    noise: Noise, affine: Array, moments: Array, volumes: Array, descent: Array, pinned: int
) -> tuple[float, float]:
    """Take the term's gradient from a descent. Returns its value, and the worst error of a mass."""
    d, value, worst = noise.d, 0.0, 0.0
    for i in range(noise.n - pinned):
        exponent, bounded = _exponent(noise, affine, i)
        gain, aim = math.expm1(bounded), volumes[i] * math.exp(bounded)
        if _give(noise, i) > 0:
            value += volumes[i] * (gain - bounded + gain * (exponent - bounded)) / _give(noise, i)
        for a in range(d):
            offset = affine[i, a] - noise.table[i, a]
            force = volumes[i] * noise.table[i, d + 1] * offset
            value += force * offset / 2
            descent[i, a] += volumes[i] * gain * noise.sites[i, a] - force
        if noise.tether > 0:
            descent[i, d] = -moments[i, d] - aim
        worst = max(worst, abs(descent[i, d]) / aim)
    return value, worst


@helper
def noise_blocks(
    noise: Noise, affine: Array, moments: Array, volumes: Array, blocks: Array
) -> None:
    """Write the term's Hessian, a block for each cell, but with √(aim × mass) in place of the aim.

    Those are equal at a solution. Before it, the tangent of an aim can fall below zero, and would
    starve a cell that is too light already.
    """
    for i in range(noise.n):
        exponent, bounded = _exponent(noise, affine, i)
        aim, mass = volumes[i] * math.exp(bounded), max(-moments[i, noise.d], 0.0)
        slope = _give(noise, i) * math.sqrt(aim * mass) * (exponent >= bounded)
        for a in range(noise.d + 1):
            for c in range(noise.d + 1):
                blocks[i, a, c] = slope * noise.sites[i, a] * noise.sites[i, c]
        for a in range(noise.d):
            blocks[i, a, a] += volumes[i] * noise.table[i, noise.d + 1]
