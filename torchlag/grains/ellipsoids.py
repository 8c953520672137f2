"""The balls and ellipsoids that stand for grains."""

import math
from typing import TypeVar

import numpy as np
from torch import Tensor

from ..io.labels import Array

Values = TypeVar("Values", Array, Tensor)
_CORNERS = 1.15  # how much further than its ellipsoid a grain reaches


def ball_volume(d: int) -> float:
    """That of a ball with the diameter 1."""
    return float((math.pi / 4) ** (d / 2) / math.gamma(d / 2 + 1))


def diameters(volumes: Values, d: int) -> Values:
    """Those of the balls with these volumes."""
    return (volumes / ball_volume(d)) ** (1 / d)


def ball_covariances(volumes: Array, d: int) -> Array:
    """Those of the same balls. A solid ellipsoid's semi-axis is √(d + 2) standard deviations."""
    return (diameters(volumes, d)[:, None, None] / 2) ** 2 / (d + 2) * np.eye(d)


def reaches(covariances: Array) -> Array:
    """About how far each grain goes from its centroid along each axis, (N, d)."""
    return _CORNERS * np.sqrt((covariances.shape[-1] + 2) * covariances.diagonal(0, 1, 2))
