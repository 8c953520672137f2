"""DAMASK's load file: a tensile test along an axis that the grains can carry."""

from typing import Any

import numpy as np

from .labels import Array

_END = 0.1  # the share of the sample's length that counts as one of its ends
# An axis carries a load if its ends are this full, relative to the best axis. On a grid of
# cubes the sides of a cylinder reach at most 0.75.
_FULL_ENOUGH = 0.8
_UNLOADED = {"dot_F": 0, "L": 0, "F": 1, "dot_P": 0, "P": 0}  # each tensor's diagonal at rest
_LOAD = """\
# Tension along {axis} at 1e-3 per second, to a strain of 1%. The other two directions are free.
solver:
  mechanical: spectral_basic

loadstep:
  - boundary_conditions:
      mechanical:
        dot_F: [[{0}, 0, 0], [0, {1}, 0], [0, 0, {2}]]
        P: [[{3}, x, x], [x, {4}, x], [x, x, {5}]]
    discretization:
      t: 10
      N: 40
    f_out: 10
"""


def carrying_axes(inside: Array) -> tuple[str, bool]:
    """The axes along which to pull a sample, and whether it spans the grid along them.

    ``inside`` marks its voxels, as [z,] y, x. A cylinder has its whole cross-section at the ends
    of its axis, and dwindles to a line at its sides. So an axis is judged by the sample's
    cross-section at its thinner end, relative to the mean one.
    """
    solid = inside.reshape((-1, *inside.shape[-2:])).T
    fullness, spans = {}, {}
    for axis, others in zip("xyz", ((1, 2), (0, 2), (0, 1)), strict=True):
        sections = solid.sum(others)
        spans[axis] = bool(sections.all())
        sections = np.trim_zeros(sections) if sections.any() else sections + 1
        depth = max(1, int(_END * len(sections)))
        fullness[axis] = min(sections[:depth].mean(), sections[-depth:].mean()) / sections.mean()
    best = [axis for axis in "xyz" if fullness[axis] >= _FULL_ENOUGH * max(fullness.values())]
    spanning = [axis for axis in best if spans[axis]]
    return "".join(spanning or best), bool(spanning)


def tension_along(axis: str) -> bytes:
    """The load file. In it an x marks a component that is not prescribed."""
    rates = ["1.0e-3" if own == axis else "x" for own in "xyz"]
    stresses = ["x" if own == axis else "0" for own in "xyz"]
    return _LOAD.format(*rates, *stresses, axis=axis).encode()


def loaded_axes(load: Any) -> str:
    """Those along which a parsed load file pulls or pushes, as far as it can be understood."""
    found = set()
    try:
        for step in load["loadstep"]:
            conditions = step["boundary_conditions"]["mechanical"]
            if "R" in conditions:  # the tensors are in other axes than the grid's
                return ""
            for name in conditions.keys() & _UNLOADED:
                for k, axis in enumerate("xyz"):
                    value = conditions[name][k][k]
                    if value != "x" and float(value) != _UNLOADED[name]:
                        found.add(axis)
    except (LookupError, TypeError, ValueError, AttributeError):
        return ""
    return "".join(sorted(found))
