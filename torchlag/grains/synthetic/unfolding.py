"""The sizes of 3D grains, from those of their sections.

Pick a point of a plane at random. The logarithm of its section's diameter is that of its grain's,
which is drawn by volume, plus a term that depends on the grain's shape and hardly on its size. The
distribution of that term is the *kernel*. The grains' distribution is taken to be a mixture of
log-normal ones, whose convolution with the kernel makes the measured sections most likely.
"""

import math
from typing import NamedTuple

import numpy as np

from ...io.labels import Array
from .populations import Population, quantiles

_BINS = 80  # of the sections' log diameters
_LEVELS = (np.arange(64) + 0.5) / 64  # of the kernel's quantiles
_MOST_COMPONENTS = 3
_LEAST_SPREAD, _MOST_SPREAD = 0.03, 1.2  # of a component's log diameters
_POINTS = 4096  # at which the answer is tabulated


class Mixture(NamedTuple):
    """Normal distributions of the log diameter, by volume."""

    means: Array
    spreads: Array
    shares: Array

    @classmethod
    def of(cls, parameters: Array) -> "Mixture":
        """From the means, the spreads and the shares' logarithms, one after another."""
        means, spreads, logits = parameters.reshape(3, -1)
        return cls(means, spreads, np.exp(logits) / np.exp(logits).sum())

    def density(self, logs: Array) -> Array:
        """At any log diameters."""
        scores = (logs[..., None] - self.means) / self.spreads
        found: Array = np.exp(-(scores**2) / 2) @ (self.shares / self.spreads)
        return found / math.sqrt(2 * math.pi)


def kernel_of_balls() -> Array:
    """Its quantiles for balls, whose section at the height h has 1 − h² of the greatest area."""
    heights = (np.arange(_POINTS) + 0.5) / _POINTS
    return quantiles(np.log(1 - heights**2) / 2, 1 - heights**2, _LEVELS)


def kernel_of(sections: Population, diameters: Array) -> Array:
    """Its quantiles, from the sections of some cells that have these diameters.

    Small cells are a little less round than large ones, so each counts as it does in the fit.
    """
    own = diameters[sections.rows]
    return quantiles(np.log(sections.diameters / own), sections.shares / own, _LEVELS)


def _fitted(sections: Population, kernel: Array) -> Mixture:
    """Components are added for as long as they lower the Bayesian information criterion.

    Sections are weighted by their diameters. By number, specks would rule the fit, and by area a
    few large grains would.
    """
    from scipy.optimize import minimize

    logs = np.log(sections.diameters)
    weights = sections.numbers() * sections.diameters
    count = min(weights.sum() ** 2 / (weights**2).sum(), len(np.unique(sections.rows)))
    found, edges = np.histogram(logs, _BINS, (logs.min(), logs.max() + 0.5), weights=weights)
    middles, found = (edges[1:] + edges[:-1]) / 2, found / found.sum()

    def cross_entropy(parameters: Array) -> float:
        by_area = Mixture.of(parameters).density(middles[:, None] - kernel).mean(1) + 1e-9
        chances = by_area * np.exp(edges[0] - middles)
        return float(-found @ np.log(chances / chances.sum()))

    best, least = None, math.inf
    for k in range(1, _MOST_COMPONENTS + 1):
        means = quantiles(logs, sections.shares, (np.arange(k) + 0.5) / k) - np.median(kernel)
        start = np.concatenate([means, np.full(k, 0.3 / k), np.zeros(k)])
        limits = (logs.min(), logs.max() - kernel.mean()), (_LEAST_SPREAD, _MOST_SPREAD), (-5, 5)
        fit = minimize(cross_entropy, start, method="L-BFGS-B", bounds=np.repeat(limits, k, 0))
        if (criterion := 2 * count * fit.fun + 3 * k * math.log(count + 1)) >= least:
            break
        best, least = Mixture.of(fit.x), criterion
    assert best is not None
    return best


def unfolded(sections: Population, kernel: Array) -> Population:
    """The 3D sizes. None is under the smallest section, or over twice the largest."""
    mixture = _fitted(sections.resolved(), kernel)
    least, most = sections.diameters.min(), 2 * sections.diameters.max()
    logs = np.linspace(np.log(least), np.log(most), _POINTS) - kernel.mean()
    shares = mixture.density(logs)
    return Population(3, np.arange(_POINTS), np.exp(logs), shares, None).where(shares > 1e-12)
