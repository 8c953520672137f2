"""The form of cells that gives a map's shapes."""

from collections.abc import Callable

import numpy as np

from ...io.labels import Array
from .populations import Population

_SIGNIFICANT = 3.0  # standard errors: a smaller elongation may be chance, and is left out
_NEGLIGIBLE = 0.01  # of a logarithm of a stretch
_JITTERS = 0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5  # beyond the last, the seeds are as good as random


def _of_eigenvalues(function: Callable[[Array], Array], matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    found: Array = (vectors * function(values)[..., None, :]) @ vectors.mT
    return found


def mean_stretch(grains: Population) -> Array:
    """The stretch that the grains have in common: the geometric mean of their ellipsoids.

    Its part along the axes, and the part that leans from them, each count only if significant.
    """
    shaped, unit = grains.shaped(), np.eye(grains.d)
    if shaped.covariances is None or len(shaped.rows) == 0:
        return unit
    logs = _of_eigenvalues(np.log, shaped.covariances) / 2
    logs -= logs.trace(axis1=1, axis2=2)[:, None, None] / grains.d * unit
    weights = shaped.numbers() / shaped.numbers().sum()
    mean = np.tensordot(weights, logs, 1)
    variance = np.tensordot(weights, (logs - mean) ** 2, 1)
    errors = np.sqrt(variance * (np.bincount(shaped.rows, weights) ** 2).sum())
    is_clear = np.abs(mean) > np.maximum(_SIGNIFICANT * errors, _NEGLIGIBLE)
    along = np.diag(mean.diagonal() * is_clear.diagonal().any())
    if not (leaning := mean * is_clear * (1 - unit)).any():
        return np.diag(np.exp(along.diagonal()))
    return _of_eigenvalues(np.exp, along + leaning)


def along_axes(stretch: Array) -> Array:
    """A stretch less the part that leans."""
    logs = _of_eigenvalues(np.log, stretch).diagonal()
    return np.diag(np.exp(logs * (np.abs(logs).max() > _NEGLIGIBLE)))


def leaning_of(stretch: Array) -> tuple[float, float]:
    """A stretch's ratio, and the degrees from its longest direction to the nearest axis."""
    factors, directions = np.linalg.eigh(stretch)
    angle = np.arccos(min(np.abs(directions[:, -1]).max(), 1))
    return float(factors[-1] / factors[0]), float(np.degrees(angle))


def with_third_axis(stretch: Array) -> Array:
    """From 2D to 3D. A section tells nothing of z, which is made like its shorter direction."""
    whole = np.pad(stretch, (0, 1))
    whole[2, 2] = np.linalg.eigvalsh(stretch)[0]
    found: Array = whole / whole[2, 2] ** (1 / 3)
    return found


def jitter_for(wanted: float, aspect_ratio_at: Callable[[float], float]) -> float:
    """The jitter at which a rising mean aspect ratio is the one wanted, or comes nearest to it."""
    found: list[float] = []
    for jitter in _JITTERS:
        found.append(aspect_ratio_at(jitter))
        if found[-1] >= wanted:
            break
    return float(np.interp(wanted, np.maximum.accumulate(found), _JITTERS[: len(found)]))
