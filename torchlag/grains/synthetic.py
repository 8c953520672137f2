"""Polycrystals that are made up: their grains, and cells that are round or elongated."""

from dataclasses import replace

import numpy as np
import torch

from ..diagrams import diagram
from ..io.crystals import crystals_of
from ..io.labels import Array
from ..measures.base import Measure, periodic_axes
from ..measures.domains import Box, Polytope
from ..quantization import quantize
from ..tessellation.anisotropic import AnisotropicTessellation
from ..tessellation.base import Partition
from .record import Grains
from .statistics import diameters

_SHARP = 1e-2  # the temperature of stretched periodic cells, over the squared cell size


def _unplaced(volumes: Array, d: int) -> Grains:
    ids = tuple(str(row + 1) for row in range(len(volumes)))
    return Grains(np.zeros((len(volumes), d)), volumes, ids)


def log_normal(count: int, d: int, sigma: float, seed: int) -> Grains:
    """Grains with no places yet. The logarithms of their diameters have the deviation sigma."""
    return _unplaced(np.random.default_rng(seed).lognormal(0, sigma * d, count), d)


def drawn_like(measured: Grains, count: int, d: int, seed: int) -> Grains:
    """Copies of measured grains, with their diameters in d dimensions and no places yet.

    Each grain is drawn once before any is drawn again.
    """
    random, (own, given) = np.random.default_rng(seed), measured.centroids.shape
    rows = np.concatenate([random.permutation(own) for _ in range(-(-count // own))])[:count]
    volumes = (diameters(measured.volumes[rows], given) / diameters(np.ones(1), d)) ** d
    crystals = crystals_of(measured).at(rows)._asdict()
    return replace(_unplaced(volumes, d), unit=measured.unit, **crystals)


def relaxed(volumes: Array, domain: Measure, stretch: Array, seed: int) -> tuple[Partition, int]:
    """Centroidal cells, elongated by these factors whose product is 1, and the steps taken.

    The cells are relaxed in the squashed domain. With S the stretch, about the domain's centre,
    |S⁻¹x − s|² − w is least where |x − S⁻¹s|² − (w + |S⁻¹s|² − |s|²) is. That does not hold among a
    seed's periodic images, so periodic cells keep the metric S⁻².
    """
    if (stretch == 1).all():
        return (plain := quantize(volumes, domain, seed=seed)), int(plain.iterations)
    centre, factors, flags = domain.barycentre, torch.from_numpy(stretch), periodic_axes(domain)
    if isinstance(domain, Polytope):
        squashed: Measure = Polytope((domain.vertices - centre) / factors)
    else:
        lower, upper = (domain.bounds - centre) / factors
        squashed = Box(lower, upper, flags or False)
    made = quantize(volumes, squashed, seed=seed)
    if not flags:
        offsets = made.seeds / factors
        weights = made.weights + (offsets**2 - made.seeds**2).sum(1)
        return diagram(centre + offsets, weights - weights.min(), domain), int(made.iterations)
    return AnisotropicTessellation(
        seeds=centre + made.seeds * factors,
        matrices=torch.diag(factors**-2).repeat(len(volumes), 1, 1),
        weights=made.weights - made.weights.min(),
        temperature=_SHARP * made.volumes.mean() ** (2 / len(stretch)),
        volumes=made.volumes,
        centroids=centre + made.centroids * factors,
        covariances=made.covariances * factors.outer(factors),
        hard_volumes=made.volumes,
        volume_error=torch.zeros_like(made.gap),
        gap=made.gap,
        iterations=made.iterations,
        converged=made.converged,
        measure=domain,
    ), int(made.iterations)
