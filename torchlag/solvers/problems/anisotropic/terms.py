"""The terms of the objective that belong to single cells, as differentiable torch.

A cell's function is c + ⟨g, u⟩ − ½ uᵀAu of u = x − centroid. With the grain's covariance C, its
term is its volume times

    −(c − ½ tr AC) + R / t + R³ / (3 YIELD²).

The *strain* R measures the way from the grain's own ellipsoid. With the *metric* S, which is C plus
a sample's own variance, Q = AS and Q' = (Q − FLATTEST) / (1 − FLATTEST), it is

    ½ gᵀSg + ¼ tr (Q − I)² + ½ LEVEL (c − (d + 2) tr Q / 2d)² + BARRIER (tr Q' − log det Q' − d).

R is convex and never negative, so the whole is strictly convex, and has a minimum for any moments.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ....ops.quadratic.forms import Parts, inverted, packed, times, unpacked
from ...tables import Table
from . import constants as C


def _trace(one: Tensor, other: Tensor) -> Tensor:
    """That of the product."""
    return (one * other.mT).sum((-2, -1))


def _outer(rows: Tensor) -> Tensor:
    return rows[..., None] * rows[..., None, :]


@dataclass
class CellTerms(Table):
    """Those of some items. A row that is left out has the volume 0. ``t`` broadcasts on rows."""

    volumes: Tensor  # (..., N)
    covariances: Tensor  # (..., N, d, d)
    metrics: Tensor
    floors: Tensor  # the least matrices allowed
    rims: Tensor  # (..., N, k): the moments of a unit mass on each ellipsoid's surface

    @classmethod
    def of(
        cls, volumes: Tensor, covariances: Tensor, density: Tensor, count: Tensor
    ) -> "CellTerms":
        """For grains on ``count`` samples (...,) that are about so dense at most.

        No set of a volume has a covariance with a lesser determinant than the ball's. A grain that
        claims one, such as a flat grain, is widened alike along all axes until it has that.
        """
        d, lightest = covariances.shape[-1], C.LIGHTEST / count[..., None]
        volumes = torch.where(volumes > 0, volumes.clamp(min=lightest), 0.0)
        eye = torch.eye(d, dtype=volumes.dtype, device=volumes.device)
        traces = covariances.diagonal(0, -2, -1).sum(-1)
        own = (density * count)[..., None] ** (-2 / d) / 12 + 2 * C.NEGATIVE * traces
        ball = math.pi ** (d / 2) / math.gamma(d / 2 + 1) * density[..., None]
        least = (torch.where(volumes > 0, volumes, 1.0) / ball) ** (2 / d) / (d + 2)
        metrics = covariances + own[..., None, None] * eye
        for _ in range(C.WIDENINGS):  # Newton's method on the concave det^(1/d) never overshoots
            rate = inverted(metrics).diagonal(0, -2, -1).mean(-1)
            gain = (least / metrics.det() ** (1 / d) - 1).clamp(min=0) / rate
            metrics = metrics + gain[..., None, None] * eye
        none = torch.zeros_like(metrics[..., 0])
        rims = packed(torch.ones_like(volumes), none, (1 + 2 / d) * metrics)
        widened = metrics - own[..., None, None] * eye
        return cls(volumes, widened, metrics, C.FLATTEST * inverted(metrics), rims)

    def targets(self) -> Tensor:
        """The grains' moments (..., N, k) about their centroids."""
        second = self.volumes[..., None, None] * self.covariances
        return packed(self.volumes, torch.zeros_like(second[..., 0]), second)

    def sizes(self, moments: Tensor) -> Tensor:
        """The norms (..., N) of some moments, in the frames in which the grains are round."""
        (mass, first, second), inverse = unpacked(moments), self.floors / C.FLATTEST
        turned = inverse @ second
        squares = mass.square() + (first * times(inverse, first)).sum(-1)
        return (squares + _trace(turned, turned) / 4).clamp_(min=0).sqrt_()

    def strains(self, forms: Tensor) -> Tensor:
        """Each cell's R, (..., N)."""
        (_, slope, matrix), d = Parts.of(forms), self.metrics.shape[-1]
        scaled, trace = matrix @ self.metrics, _trace(matrix, self.metrics)
        squares = (slope * times(self.metrics, slope)).sum(-1) - trace
        squares = squares + (_trace(scaled, scaled) + d) / 2
        squares = squares + C.LEVEL * (self.rims * forms).sum(-1).square()
        room = ((matrix - self.floors) @ self.metrics / (1 - C.FLATTEST)).det()
        return squares / 2 + C.BARRIER * ((trace - d) / (1 - C.FLATTEST) - room.log())

    def _slopes(self, forms: Tensor) -> Tensor:
        """The gradients of R."""
        (height, slope, matrix), metrics = Parts.of(forms), self.metrics
        barrier = inverted(matrix - self.floors) - metrics / (1 - C.FLATTEST)
        second = metrics - metrics @ matrix @ metrics + 2 * C.BARRIER * barrier
        rows = packed(torch.zeros_like(height), times(metrics, slope), second)
        return rows + C.LEVEL * (self.rims * forms).sum(-1, keepdim=True) * self.rims

    def penalty(self, forms: Tensor, t: Tensor) -> Tensor:
        """The terms in R, summed over each item's cells."""
        strains = self.strains(forms)
        return (self.volumes * strains * (1 / t + (strains / C.YIELD) ** 2 / 3)).sum(-1)

    def weights(self, forms: Tensor, t: Tensor) -> Tensor:
        """The penalty's derivative in each cell's R: its volume over a t of its own."""
        return self.volumes * (1 / t + (self.strains(forms) / C.YIELD) ** 2)

    def moments(self, forms: Tensor, t: Tensor) -> Tensor:
        """What the soft cells have at a solution: the targets less the penalty's gradient."""
        return self.targets() - self.weights(forms, t)[..., None] * self._slopes(forms)

    def stiffness(self, forms: Tensor, weights: Tensor, damping: Tensor | float) -> Tensor:
        """The blocks (..., N, k, k) of the penalty's Hessian, with more weight on R's squares."""
        k = forms.shape[-1]
        _, slopes, matrices = Parts.of(torch.eye(k, dtype=forms.dtype, device=forms.device))

        def sandwich(middle: Tensor) -> Tensor:
            turned = middle[..., None, :, :] @ matrices
            return turned.flatten(-2) @ turned.mT.flatten(-2).mT

        squares = slopes @ self.metrics @ slopes.mT + sandwich(self.metrics) / 2
        parts = (
            (weights + damping, squares + C.LEVEL * _outer(self.rims)),
            (C.BARRIER * weights, sandwich(inverted(Parts.of(forms).matrix - self.floors))),
            (2 * self.volumes * self.strains(forms) / C.YIELD**2, _outer(self._slopes(forms))),
        )
        return torch.stack([factor[..., None, None] * blocks for factor, blocks in parts]).sum(0)
