"""What a solver sees of any measure.

Everything here is in the measure's own frame, where its mass and its width are 1.
Row i of ``affine`` is (yᵢ, φᵢ), so that with z = (x, −1) cell i is where ⟨z, affine[i]⟩ wins. A
cell's ``moments`` are ∫ z over it: its first moment, then minus its mass.

A ``blur`` eases a problem and is lowered along a path. On samples it is the ε that softens the
argmax. On a domain it is a faint density on the bounding box, which keeps cells from emptying.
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
