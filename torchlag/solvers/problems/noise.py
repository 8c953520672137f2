"""The term that a fit of noisy data adds to the dual. ``exact/noise.py`` has it compiled.

Each row has a line (p, φ₀, e, λ) of a table. The usual guess at its function W = (y, φ) is (p, φ₀),
and its measured centroid is b = x − p. With C the height of its function over that guess at b,

    C = ⟨z, W − (p, φ₀)⟩,  z = (b, −1),    the term is  v (½ e |y − p|² + (exp(−λC) − 1 + λC) / λ).

So e holds the generator to the guess, and the cell's mass aims at v exp(−λC) in place of v. Outside
``EXPONENTS`` the exponential goes on along its tangent, which keeps the term convex.

If some λ is positive the item is *loose*. A constant added to every φ then changes the aims, and
the solve finds the one at which they sum to 1.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...ops.runtime.jit import Array
from .. import constants as K


def as_tensor(rows: Array | Tensor) -> Tensor:
    """A solver's rows, in the memory that they have."""
    return rows if isinstance(rows, Tensor) else torch.from_numpy(rows)


def kinds_of(table: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each item has any noise, and whether it is loose."""
    return (table[..., -2:] > 0).any(2).any(1), (table[..., -1] > 0).any(1)


@dataclass
class NoiseTerm:
    """The term at some functions. A number for each row is (B, N, 1)."""

    volumes: Tensor
    firmness: Tensor  # e
    give: Tensor  # λ
    sites: Tensor  # (B, N, d + 1): z
    offsets: Tensor  # (B, N, d + 1): (y − p, 0)
    heights: Tensor  # C
    exponents: Tensor  # −λC, within its bounds

    @classmethod
    def at(cls, table: Tensor, points: Tensor, volumes: Tensor, affine: Tensor) -> Self:
        """For functions (B, N, d + 1). NumPy arrays will do too."""
        table, points, volumes, affine = map(as_tensor, (table, points, volumes, affine))
        guess, firmness, give = table.split([affine.shape[2], 1, 1], 2)
        sites, offsets = pad(points - guess[..., :-1], (0, 1), value=-1.0), affine - guess
        heights = (sites * offsets).sum(2, keepdim=True)
        offsets[..., -1] = 0
        exponents = (-give * heights).clamp_(*K.EXPONENTS)
        return cls(volumes[..., None], firmness, give, sites, offsets, heights, exponents)

    def aims(self) -> Tensor:
        """The masses (B, N) that the cells aim at."""
        return (self.volumes * self.exponents.exp())[..., 0]

    def value(self) -> Tensor:
        """(B, 1, 1)."""
        gains, beyond = self.exponents.expm1(), -self.give * self.heights - self.exponents
        loose = (gains - self.exponents + gains * beyond) / self.give.clamp(min=K.TINY)
        firm = self.firmness / 2 * self.offsets.square().sum(2, keepdim=True)
        return (self.volumes * (firm + loose)).sum(1, keepdim=True)

    def by_volume(self) -> Tensor:
        """The gradient (B, N, d + 1), over each row's volume."""
        return self.firmness * self.offsets - self.exponents.expm1() * self.sites

    def _slopes(self) -> Tensor:
        """How fast each aim rises with its exponent."""
        return self.volumes * self.exponents.exp() * (self.exponents > K.EXPONENTS[0])

    def blocks(self) -> Tensor:
        """The Hessian, (B, N, d + 1, d + 1)."""
        blocks = (self._slopes() * self.give * self.sites)[..., None] * self.sites[..., None, :]
        blocks.diagonal(0, 2, 3)[..., :-1].add_(self.volumes * self.firmness)
        return blocks

    def jvp(self, in_points: Tensor, in_volumes: Tensor, in_table: Tensor) -> Tensor:
        """The change in the gradient at fixed functions."""
        in_guess, in_firmness, in_give = in_table.split([self.sites.shape[2], 1, 1], 2)
        in_generators = pad(in_guess[..., :-1], (0, 1))
        in_sites = pad(in_points, (0, 1)) - in_generators
        in_heights = (in_sites * self.offsets - self.sites * in_guess).sum(2, keepdim=True)
        fall = self._slopes() * (in_give * self.heights + self.give * in_heights)
        firm = in_firmness * self.offsets - self.firmness * in_generators
        own = self.volumes * (firm - self.exponents.expm1() * in_sites)
        return in_volumes[..., None] * self.by_volume() + own + fall * self.sites

    def vjp(self, on_gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The adjoint of that: gradients in the points, the volumes and the table."""
        on_fall = self._slopes() * (on_gradient * self.sites).sum(2, keepdim=True)
        weighted, on_heights = self.volumes * on_gradient, on_fall * self.give
        on_sites = (on_heights * self.offsets - self.exponents.expm1() * weighted)[..., :-1]
        on_generators = on_sites + self.firmness * weighted[..., :-1]
        on_guess = -pad(on_generators, (0, 1)) - on_heights * self.sites
        on_firmness = (weighted * self.offsets).sum(2, keepdim=True)
        on_table = torch.cat([on_guess, on_firmness, on_fall * self.heights], 2)
        return on_sites, (on_gradient * self.by_volume()).sum(2), on_table
