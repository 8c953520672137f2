"""Cells at pixels and points in plain torch: every cell at each, a chunk at a time.

This is what the compiled kernels are tested against, and what runs on any device but the CPU.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..cells.double_double import difference
from ..cells.torus import UNITS
from ..softmax.on_torch import chunk_size, spans
from .compiled import FACTORS


def grid_points(places: Tensor, axes: Sequence[Tensor]) -> Tensor:
    """The points (m, d) at some flat places of an image [z,] y, x with these axes x, y, …"""
    columns = []
    for axis in axes:
        columns.append(axis[places % len(axis)])
        places = places // len(axis)
    return torch.stack(columns, 1)


def best_laps(
    spokes: Tensor, matrices: Tensor | None, periods: Tensor, periodic: Sequence[bool]
) -> Tensor:
    """The whole periods k that minimise uᵀ matrix u, for u = spoke − k × periods.

    ``spokes`` are (..., M, N, d), ``matrices`` (..., N, d, d) or None for the identity, and
    ``periods`` (..., 1, d), with 0 between walls. It tries the nearest image and those next to it.
    """
    sides = periods[..., None, :]
    laps = torch.where(sides > 0, (spokes / sides + 0.5).floor(), 0.0)
    if matrices is None:
        return laps
    steps = spokes.new_tensor([*itertools.product(*[(0, -1, 1) if x else (0,) for x in periodic])])
    ways = (steps * periods)[..., None, :, :]
    slopes = ways @ matrices  # a step w adds wᵀ matrix w − 2 wᵀ matrix u
    changes = torch.einsum("...mna,...nka->...mnk", spokes - laps * sides, -2 * slopes)
    return laps + steps[changes.add_((slopes * ways).sum(-1)[..., None, :, :]).argmin(-1)]


class DenseRenderer(NamedTuple):
    """The softmax of forms (B, N, terms), as ``compiled`` has them, over images of a shape."""

    shape: tuple[int, ...]
    forms: Tensor
    used: Tensor
    periodic: tuple[bool, ...] = ()  # along x, y, …, if at all
    seeds: Tensor | None = None  # (B, N, d), if periodic: where each form is greatest,
    matrices: Tensor | None = None  # and minus its Hessian, if the cells are curved

    def _chunks(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Some pixels, the forms' monomials (B or 1, m, N or 1, terms) and the logits (B, m, N)."""
        forms, d, terms = self.forms, len(self.shape), self.forms.shape[2]
        axes = [torch.arange(n, device=forms.device).to(forms) for n in self.shape[::-1]]
        each = self.used.numel() * (max(3**d, terms) if self.periodic else 1)
        for part in spans(math.prod(self.shape), chunk_size(forms.device) // max(each, terms)):
            places = torch.arange(part.start, part.stop, device=forms.device)
            u = grid_points(places, axes)[None, :, None]
            if self.seeds is not None:
                periods = u.new_tensor([self.shape[::-1]]) * u.new_tensor(self.periodic)
                spokes = u - self.seeds[:, None]
                u = u - periods * best_laps(spokes, self.matrices, periods, self.periodic)
            z = pad(pad(u, (1, 0), value=1.0), (0, 3 - d)).unbind(-1)
            monomials = torch.stack([z[a] * z[b] for a, b in FACTORS[:terms]], -1)
            logits = torch.einsum("bmnt,bnt->bmn", monomials, forms)
            yield part, monomials, logits.masked_fill_(~self.used[:, None], -math.inf)

    def loss(self, labels: Tensor) -> list[Tensor]:
        """The summed cross-entropy (B,) with labels (B, *shape), and its gradient in the forms."""
        sums, gradient = self.forms.new_zeros(len(labels)), torch.zeros_like(self.forms)
        rows, labels = torch.arange(gradient.shape[1], device=labels.device), labels.flatten(1)
        for part, monomials, logits in self._chunks():
            own, logs = labels[:, part, None], logits.log_softmax(2)
            sums -= logs.where(own == rows, 0.0).sum((1, 2))
            errors = (logs.exp_() - (own == rows).to(logs)).masked_fill_(own < 0, 0.0)
            gradient += torch.einsum("bmnt,bmn->bnt", monomials, errors)
        return [sums, gradient]

    def render(self, values: Tensor) -> Tensor:
        """The images (B, C, *shape) of the cells' values (B, N, C)."""
        images = values.new_empty(len(values), values.shape[2], math.prod(self.shape))
        for part, _, logits in self._chunks():
            images[..., part] = values.mT @ logits.softmax(2).mT
        return images.unflatten(2, self.shape)

    def jvp(self, values: Tensor, d_forms: Tensor, d_values: Tensor) -> Tensor:
        """Their tangent. A change e in the logits changes the shares by p (e − Σ p e)."""
        images = values.new_empty(len(values), values.shape[2], math.prod(self.shape))
        for part, monomials, logits in self._chunks():
            p, e = logits.softmax(2), torch.einsum("bmnt,bnt->bmn", monomials, d_forms)
            d_shares = p * (e - (p * e).sum(2, keepdim=True))
            images[..., part] = values.mT @ d_shares.mT + d_values.mT @ p.mT
        return images.unflatten(2, self.shape)

    def vjp(self, values: Tensor, cotangent: Tensor) -> list[Tensor]:
        """The gradients in the forms and the values, from one in the images."""
        on_forms, on_values = torch.zeros_like(self.forms), torch.zeros_like(values)
        cotangent = cotangent.flatten(2)
        for part, monomials, logits in self._chunks():
            p, e = logits.softmax(2), cotangent[..., part].mT @ values.mT
            on_logits = p * (e - (p * e).sum(2, keepdim=True))
            on_forms += torch.einsum("bmnt,bmn->bnt", monomials, on_logits)
            on_values += p.mT @ cotangent[..., part].mT
        return [on_forms, on_values]


def label_curved(
    points: Tensor, seeds: Tensor, weights: Tensor, matrices: Tensor, periods: Tensor | None,
    periodic: Sequence[bool],
) -> Tensor:  # fmt: skip
    """The cell where uᵀ matrix u − weight is least at points (M, d), plus its image's shift."""
    labels, d = points.new_empty(len(points), dtype=torch.int64), points.shape[1]
    each = len(seeds) * (3**d if periodic else d)
    for part in spans(len(points), chunk_size(points.device) // each):
        u, shifts = points[part, None] - seeds, torch.arange(len(seeds), device=points.device)
        if periods is not None:
            laps = best_laps(u, matrices, periods, periodic)
            u = u - laps * periods
            shifts = shifts + (laps.long() * shifts.new_tensor(UNITS[:d])).sum(2)
        powers = (u * torch.einsum("mna,nab->mnb", u, matrices)).sum(2) - weights
        labels[part] = shifts.expand_as(powers).gather(1, powers.argmin(1, keepdim=True))[:, 0]
    return labels


def refine_labels(points: Tensor, labels: Tensor, heads: Tensor, tails: Tensor) -> Tensor:
    """argmaxᵢ ⟨x, yᵢ⟩ − φᵢ for double-double rows, from the labels that their heads give.

    Each row is compared with the winner so far by their difference. The second pass parts rows that
    are far nearer to each other than to that first winner.
    """
    z, labels = pad(points, (0, 1), value=-1.0)[..., None], labels.clone()
    for part in spans(len(points), chunk_size(points.device) // heads.numel()):
        for _ in range(2):
            winner = heads[labels[part], None], tails[labels[part], None]
            labels[part] = (difference((heads, tails), winner) @ z[part])[..., 0].argmax(1)
    return labels
