"""The Hessian of ∫ maxᵢ ⟨z, affine[i]⟩ dρ, or of its softmax, as blocks on pairs of cells.

Row i of ``affine`` is (yᵢ, φᵢ), and z = (x, −1). The gradient in that row is the cell's moments.
"""

from typing import NamedTuple

from ..runtime.jit import Array
from .runs import Diagram


class Curvature(NamedTuple):
    """A sparse Hessian: Σ scale (uᵢ − uⱼ)ᵀ block (uᵢ − uⱼ) over pairs, plus a diagonal part."""

    pairs: Array
    blocks: Array
    scales: Array
    diagonal: Array | None = None  # it stands for pairs that are left out
    wrapped: Diagram | None = None  # the cells that the pairs are from, if they lie on a torus
