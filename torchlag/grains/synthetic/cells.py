"""Cells with given volumes that are round, irregular or elongated."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...diagrams import diagram
from ...fitting import transport
from ...io.labels import Array
from ...measures.base import Measure, periodic_axes
from ...measures.domains import Box, Mesh, Polygon, Polytope
from ...quantization import quantize
from ...tessellation.anisotropic import AnisotropicTessellation
from ...tessellation.result import Tessellation
from ..ellipsoids import diameters

Cells = Tessellation | AnisotropicTessellation

_SHARP = 1e-2  # the temperature of stretched periodic cells, over the squared cell size


class Form(NamedTuple):
    """How cells depart from round ones."""

    stretch: Array  # (d, d), symmetric with the determinant 1. Diagonal in a periodic box
    jitter: float = 0.0  # the standard deviation of a move of each seed, over its cell's diameter
    tol: float = 1e-2  # that of the relaxation before it


def jittered(cells: Tessellation, volumes: Array, jitter: float, seed: int) -> Tessellation:
    """Cells with the same volumes, whose seeds have left their centroids at random."""
    if jitter == 0:
        return cells
    moves = torch.from_numpy(np.random.default_rng([seed, 2]).normal(size=cells.seeds.shape))
    sizes = diameters(cells.volumes, cells.measure.dimension)
    return transport(cells.seeds + jitter * sizes[:, None] * moves, volumes, cells.measure)


def _squashed(domain: Measure, squash: Tensor) -> Measure:
    """The domain under a linear map, with its barycentre at 0."""

    def moved(points: Tensor) -> Tensor:
        return (points - domain.barycentre) @ squash

    if isinstance(domain, Polygon):
        outline, *holes = moved(domain.vertices).tensor_split(domain.ring_ends[:-1])
        return Polygon(outline, holes)
    if isinstance(domain, Mesh):
        return Mesh(moved(domain.vertices), domain.simplices, domain.density)
    if isinstance(domain, Polytope):
        return Polytope(moved(domain.vertices))
    if squash.count_nonzero() > len(squash):
        return Polytope(moved(torch.cartesian_prod(*domain.bounds.T)))
    lower, upper = moved(domain.bounds)
    return Box(lower, upper, periodic_axes(domain) or False)


def relaxed(volumes: Array, domain: Measure, form: Form, seed: int) -> tuple[Cells, int]:
    """Cells of that form, and the steps that relaxing them took.

    They are relaxed in the squashed domain. With S the stretch, about the domain's centre,
    |S⁻¹x − s|² − w is least where |x − S⁻¹s|² − (w + |S⁻¹s|² − |s|²) is. That does not hold among a
    seed's periodic images, so periodic cells keep the metric S⁻².
    """
    stretch, centre = torch.from_numpy(form.stretch), domain.barycentre
    squash, is_round = stretch.inverse(), np.array_equal(form.stretch, np.eye(len(stretch)))
    squashed = domain if is_round else _squashed(domain, squash)
    centroidal = quantize(volumes, squashed, seed=seed, tol=form.tol)
    made, steps = jittered(centroidal, volumes, form.jitter, seed), int(centroidal.iterations)
    if is_round:
        return made, steps
    if not periodic_axes(domain):
        offsets = made.seeds @ squash
        weights = made.weights + (offsets**2 - made.seeds**2).sum(1)
        return diagram(centre + offsets, weights - weights.min(), domain), steps
    return AnisotropicTessellation(
        seeds=centre + made.seeds @ stretch,
        matrices=(squash @ squash).repeat(len(volumes), 1, 1),
        weights=made.weights - made.weights.min(),
        temperature=_SHARP * made.volumes.mean() ** (2 / len(stretch)),
        volumes=made.volumes,
        centroids=centre + made.centroids @ stretch,
        covariances=stretch @ made.covariances @ stretch,
        hard_volumes=made.volumes,
        volume_error=torch.zeros_like(made.gap),
        gap=made.gap,
        iterations=made.iterations,
        converged=made.converged,
        measure=domain,
    ), steps


def unstretched(cells: Cells) -> tuple[Tessellation, Array]:
    """Flat cells, and the stretch that makes them those that ``relaxed`` gave.

    Their sections are exact, where those of curved cells are summed over a grid.
    """
    if isinstance(cells, Tessellation):
        return cells, np.eye(cells.measure.dimension)
    squash = cells.matrices[0].sqrt()
    seeds = (cells.seeds - cells.measure.barycentre) @ squash
    return diagram(seeds, cells.weights, _squashed(cells.measure, squash)), squash.inverse().numpy()
