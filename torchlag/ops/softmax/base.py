"""The reductions that a backend supplies, for a batch of items on their samples.

Shapes name G measures, B items, N cells, M samples and k = d + 1 columns. A sample is z = (x, −1),
and its *share* p[i, s] is the softmax over the cells i of ⟨z[s], affine[i]⟩ / ε. A *block* is the
number of last columns that are unknowns: all k, or in transport the potential alone.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..runtime.jit import Array


class Precision(NamedTuple):
    """The least types in which to work. Logits are float64 until the winner's is taken off."""

    shares: torch.dtype = torch.float64
    hessian: torch.dtype = torch.float64


class SoftFunctions(NamedTuple):
    """The cells of some items."""

    affine: Tensor  # (B, N, k)
    volumes: Tensor  # (B, N, 1)
    unused: Tensor  # (B, N, 1): 1 for a cell with no volume, which takes no sample
    eps: Tensor  # (B, 1, 1)
    usual: Tensor  # (B, N, 1): about a cell's stiffness ∂mass/∂φ, if it is in no tie
    which: Tensor  # (B,): each item's measure
    level: Tensor | None = None  # (B, 1): how many times its samples may be merged, if at all
    scores: Tensor | None = None  # ``Backend.scores`` of these generators
    precision: Precision = Precision()
    may_read: bool = False  # whether the host may look at the shares, to skip work


class Approximation(enum.IntEnum):
    """How much of the Hessian is formed, from the least to the most."""

    ROUGH_BLOCKS = 0  # the diagonal blocks, from the samples that each cell shares most
    BLOCKS = 1  # the same from all
    STRONG_PAIRS = 2  # a dense matrix of the pairs of cells that share most
    DENSE = 3
    SPARSE = 4  # a list of nearly all the pairs


class Overlaps(NamedTuple):
    """The Hessian Σ weight × (diag p − p pᵀ) ⊗ z zᵀ / ε, in its last b columns.

    It is a graph Laplacian whose pair (i, j) weighs pᵢ pⱼ.
    """

    links: Tensor | None  # (B, N, b, N, b): the Laplacian of some of the pairs
    rest: Tensor | None  # (B, N, b, b): what any others add to the diagonal


class PairList(NamedTuple):
    """The same as a list on the host, for some items whose cells are numbered through.

    Any *hubs* follow the cells. They are extra nodes, whose elimination gives about the pairs that
    are not listed.
    """

    items: slice
    pairs: Array  # (E, 2): one may be listed several times, each with a part of its block
    blocks: Array  # (E, b, b)
    rest: Array  # (cells, b, b)
    hubs: int


Covariate = tuple[Tensor | None, Tensor] | None


class Softmax(Protocol):
    """Sums over p, in float64. Arrays with an entry for each sample have the samples last.

    A ``covariate`` (c, e) puts the factor ⟨c[s], e[i]⟩ − Σⱼ p[j, s] ⟨c[s], e[j]⟩ on each term. None
    in place of c stands for z.
    """

    def integrals(self, block: int) -> tuple[Tensor, Tensor]:
        """Σ weight × ε log Σ exp (B, 1, 1), and the moments Σ weight × p × z (B, N, block)."""

    def to_cells(self, payload: Tensor | None, covariate: Covariate = None) -> Tensor:
        """Σₛ p[i, s] × payload[:, s] for each cell. None stands for weight × z."""

    def to_samples(self, payload: Tensor, covariate: Covariate = None) -> Tensor:
        """Σᵢ p[i, s] × payload[i] for each sample."""

    def overlaps(self, block: int, approximation: Approximation) -> Overlaps:
        """The Hessian, or a part of it."""

    def pair_lists(self, block: int) -> Sequence[PairList]:
        """The sparse Hessian, if the backend gives that a price."""


class Backend(Protocol):
    """Samples z (G, k, M) with weights (G, M), in the form that a backend works on."""

    depth: int  # the highest level of merged samples that it has

    def softmax(self, functions: SoftFunctions) -> Softmax:
        """The sums for some cells. Nothing is computed until one is asked for."""

    def scores(self, generators: Tensor, which: Tensor) -> Tensor | None:
        """Anything (B, ...) that is worth keeping for generators (B, N, d) that will not change."""

    def prices(self, cells: int, block: int) -> tuple[float, ...]:
        """What each ``Approximation`` costs, in Hessian-vector products. ∞ declines one."""


def send(array: Array, like: Tensor) -> Tensor:
    """Some numbers of the host, on a tensor's device."""
    tensor = torch.from_numpy(array)
    return tensor if like.is_cpu else tensor.to(like.device)


def diagonal_blocks(links: Tensor) -> Tensor:
    """A view (B, N, b, b) of a matrix (B, N, b, N, b)."""
    return links.diagonal(0, 1, 3).permute(0, 3, 1, 2)


def as_laplacian(links: Tensor) -> Tensor:
    """Fill in the diagonal blocks from the others, in place. Row sums lose none of their digits."""
    diagonal_blocks(links).zero_().sub_(links.sum(3))
    return links


def laplacian_of_pairs(one_way: Tensor) -> Tensor:
    """That of pairs' blocks (B, N, N, b, b), of which each part stands on one side."""
    return as_laplacian((-one_way - one_way.transpose(1, 2)).transpose(2, 3).contiguous())
