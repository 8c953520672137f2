"""Quadratic functions as rows of k = (d + 1)(d + 2) / 2 numbers.

With z = (x − origin, 1), a *form* holds the factors of the products zₐ z_b for a ≤ b, and *moments*
hold their integrals. The constant, or the mass, comes last. Each cell has its own origin: about a
common one, a grain of one pixel would lose all its digits.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime.jit import Array
from ..softmax.base import send

_PLACES = {d: [(a, b) for a in range(d + 1) for b in range(a, d + 1)] for d in (2, 3)}
_DIMENSIONS = {len(places): d for d, places in _PLACES.items()}


def products(offsets: Tensor, axis: int = -1) -> Tensor:
    """The k products, in place of the d coordinates along an axis."""
    z, d = offsets.unbind(axis), offsets.shape[axis]
    terms = [z[a] if b == d else z[a] * z[b] for a, b in _PLACES[d][:-1]]
    return torch.stack([*terms, torch.ones_like(z[0])], axis)


def _basis(d: int) -> Array:
    table = np.zeros((len(_PLACES[d]), d + 1, d + 1))
    for m, (a, b) in enumerate(_PLACES[d]):
        table[m, a, b] += 0.5
        table[m, b, a] += 0.5
    return table


def _shifts(d: int) -> Array:
    """Product m of u + δ is Σ table[n, m, r] × product n of δ × product r of u."""
    place, k = {pair: m for m, pair in enumerate(_PLACES[d])}, len(_PLACES[d])
    table = np.zeros((k, k, k))
    for m, pair in enumerate(_PLACES[d]):
        for one, other in itertools.product(*({(a, d), (d, a)} for a in pair)):
            n, r = (place[min(both), max(both)] for both in zip(one, other, strict=True))
            table[n, m, r] += 1
    return table


_BASES, _SHIFTS = ({d: table(d) for d in _PLACES} for table in (_basis, _shifts))


def basis(like: Tensor, d: int) -> Tensor:
    """The symmetric E (k, d + 1, d + 1) for which product m is zᵀ E[m] z."""
    return send(_BASES[d], like)


def shifts(offsets: Tensor) -> Tensor:
    """The L (..., k, k) that takes moments about a point to the origin that it has offsets from.

    Its transpose takes forms the other way.
    """
    table = send(_SHIFTS[offsets.shape[-1]], offsets)
    return (products(offsets) @ table.flatten(1)).unflatten(-1, table.shape[1:])


def times(matrices: Tensor, rows: Tensor) -> Tensor:
    """Each matrix (..., k, k) times its row (..., k)."""
    return (matrices @ rows[..., None])[..., 0]


def inverted(matrices: Tensor) -> Tensor:
    """Their inverses, without the check that would wait for the device."""
    inverses: Tensor = torch.linalg.inv_ex(matrices).inverse
    return inverses


class Parts(NamedTuple):
    """The function height + ⟨slope, u⟩ − ½ uᵀ matrix u of u = x − origin."""

    height: Tensor
    slope: Tensor
    matrix: Tensor

    @classmethod
    def of(cls, forms: Tensor) -> "Parts":
        """Those of forms (..., k)."""
        d = _DIMENSIONS[forms.shape[-1]]
        square = (forms @ basis(forms, d).flatten(1)).unflatten(-1, (d + 1, d + 1))
        return cls(forms[..., -1], 2 * square[..., :d, d], -2 * square[..., :d, :d])

    def forms(self) -> Tensor:
        """The reverse."""
        rows = packed(self.height, self.slope / 2, -self.matrix / 2)
        d = self.slope.shape[-1]
        return rows / basis(rows, d).square().sum((1, 2))

    def summit(self) -> tuple[Tensor, Tensor, Tensor]:
        """Where it is greatest, its value there, and the matrix's inverse."""
        inverse = inverted(self.matrix)
        place = times(inverse, self.slope)
        return place, self.height + (place * self.slope).sum(-1) / 2, inverse


def packed(mass: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Moments (..., k), from those of the orders 0, 1 and 2."""
    upper = torch.cat([second, first[..., None]], -1)
    square = torch.cat([upper, torch.cat([first, mass[..., None]], -1)[..., None, :]], -2)
    return square.flatten(-2) @ basis(first, first.shape[-1]).flatten(1).mT


def unpacked(moments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The reverse."""
    d = _DIMENSIONS[moments.shape[-1]]
    table = basis(moments, d).flatten(1).ceil()
    square = (moments @ table).unflatten(-1, (d + 1, d + 1))
    return moments[..., -1], square[..., :d, d], square[..., :d, :d]


def ellipsoids(covariances: Tensor) -> Tensor:
    """The forms that are 0 on the solid ellipsoids with these covariances, and positive inside."""
    height = torch.full_like(covariances[..., 0, 0], covariances.shape[-1] / 2 + 1)
    return Parts(height, torch.zeros_like(covariances[..., 0]), inverted(covariances)).forms()
