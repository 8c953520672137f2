"""The noise's part of the Hessian on samples."""

from typing import NamedTuple

from torch import Tensor

from .items import Items


class NoiseBlocks(NamedTuple):
    """A block for each cell, and its two parts."""

    whole: Tensor  # (B, N, d + 1, d + 1)
    diagonal: Tensor  # (B, N, d + 1)
    couplings: Tensor  # the rest


def noise_blocks(items: Items, affine: Tensor) -> NoiseBlocks | None:
    """Those at some functions, if there is noise."""
    if (term := items.term(affine)) is None:
        return None
    whole = term.blocks()
    diagonal = whole.diagonal(0, 2, 3)
    return NoiseBlocks(whole, diagonal, whole - diagonal.diag_embed())
