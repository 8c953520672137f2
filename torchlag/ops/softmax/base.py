"""The reductions that a backend supplies, for a batch of items on their samples.

Shapes name G measures, B items, N cells, M samples and k = d + 1 columns. A sample is z = (x, −1),
and p[i, s] is the softmax over the cells i of ⟨z[s], affine[i]⟩ / ε.
"""

import enum
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..runtime.jit import Array


class Functions(NamedTuple):
    """The cells of some items. One with no volume takes no sample."""

    affine: Tensor  # (B, N, k)
    volumes: Tensor  # (B, N)
    blur: Array  # (B,): ε
    unit: Array  # (B,): about a cell's volume over its stiffness, if it is in no tie
    which: Array  # (B,): each item's measure
    level: Array  # (B,): how many times its samples may be merged


class Effort(enum.IntEnum):
    """How much of the Hessian is formed."""

    ROUGH = 0  # the diagonal blocks, from the samples that each cell shares most
    BLOCKS = 1  # the same from all
    STRONG = 2  # the pairs of cells that share most
    WHOLE = 3


class Overlaps(NamedTuple):
    """The Hessian Σ weight × (diag p − p pᵀ) ⊗ z zᵀ / ε, in its last b columns.

    It is a graph Laplacian whose pair (i, j) weighs pᵢ pⱼ.
    """

    links: Tensor | None  # (B, N, b, N, b): the Laplacian of some of the pairs
    rest: Tensor  # (B, N, b, b): what the others add to the diagonal


Covariate = tuple[Tensor | None, Tensor] | None


class Softmax(Protocol):
    """Sums over p. Arrays with an entry for each sample have the samples last.

    A ``covariate`` (c, e) puts the factor ⟨c[s], e[i]⟩ − Σⱼ p[j, s] ⟨c[s], e[j]⟩ on each term. None
    in place of c stands for z.
    """

    def integrals(self) -> tuple[Tensor, Tensor]:
        """Σ weight × ε log Σ exp (B,), and the moments Σ weight × p × z (B, N, k)."""

    def to_cells(self, payload: Tensor | None, covariate: Covariate = None) -> Tensor:
        """Σₛ p[i, s] × payload[:, s] for each cell. None stands for weight × z."""

    def to_samples(self, payload: Tensor, covariate: Covariate = None) -> Tensor:
        """Σᵢ p[i, s] × payload[i] for each sample."""

    def overlaps(self, block: int, effort: Effort) -> Overlaps:
        """The Hessian, or a part of it."""


class Backend(Protocol):
    """Samples z (G, k, M) with weights (G, M), in the form that a backend works on."""

    depth: int  # the highest level of merged samples that it has

    def softmax(self, functions: Functions) -> Softmax:
        """The sums for some cells. Nothing is computed until one is asked for."""

    def prices(self, cells: int, block: int) -> tuple[float, ...]:
        """What each ``Effort`` costs, about, in products of the Hessian with a vector."""


def send(array: Array, like: Tensor) -> Tensor:
    """Some numbers of the host, on a tensor's device."""
    tensor = torch.from_numpy(array)
    return tensor if like.is_cpu else tensor.to(like.device)


def diagonal_blocks(links: Tensor) -> Tensor:
    """A view (B, N, b, b) of a matrix (B, N, b, N, b)."""
    return links.diagonal(0, 1, 3).permute(0, 3, 1, 2)


def as_laplacian(shared: Tensor) -> Tensor:
    """From what each two cells share, in place. Row sums lose none of a diagonal's digits."""
    own = diagonal_blocks(shared).zero_()
    own.sub_(shared.sum(3))
    return shared.neg_()


def laplacian_of_pairs(one_way: Tensor) -> Tensor:
    """The same from (B, N, N, b, b), in which each part of a pair's sum stands on one side."""
    return as_laplacian((one_way + one_way.transpose(1, 2)).transpose(2, 3).contiguous())
