"""What a solver sees of a measure: integrals over the cells of given affine functions.

Everything here is on the host, in the measure's own frame, where its mass and its width are 1.
Row i of ``affine`` is (yᵢ, φᵢ), so that with z = (x, −1) cell i is where ⟨z, affine[i]⟩ wins.
"""

from typing import NamedTuple, Protocol

from ..kernels.runtime.jit import Array


class Curvature(NamedTuple):
    """A sparse Hessian: Σ scale (uᵢ − uⱼ)ᵀ block (uᵢ − uⱼ) over pairs, plus a diagonal part."""

    pairs: Array
    blocks: Array
    scales: Array
    diagonal: Array | None = None  # it stands for pairs that are left out

    @property
    def complete(self) -> bool:
        """Whether it has every pair. If not, it is only a preconditioner for ``Cells.curve``."""
        return self.diagonal is None


class Cells(Protocol):
    """The integral of maxᵢ ⟨z, affine[i]⟩ at one point, and its derivatives there."""

    affine: Array
    blur: float
    value: float
    noise: float  # the error in the value, beyond its rounding
    moments: Array  # the gradient, ∫ z over each cell: its first moment, then minus its mass

    def curvature(self, block: int) -> Curvature:
        """The Hessian in the last ``block`` columns: all d + 1, or the potentials alone."""

    def curve(self, direction: Array) -> Array:
        """The whole Hessian times a direction of shape (N, d + 1)."""


class Integrator(Protocol):
    """A measure, ready to be cut into cells.

    ``blur`` eases the problem and is lowered along a path. On samples it is the ε that softens the
    argmax. On a domain it is a faint density on the bounding box, which keeps cells from emptying.
    """

    fills_bounds: bool  # whether it has mass everywhere in its bounds
    smooth: bool  # whether blur removes the kinks where generators coincide
    tie_distance: float  # points closer than this times their summed volumes are always tied
    dimension: int
    barycentre: Array
    spread: float  # the root of the summed variances
    bounds: Array  # (2, d)
    quantiles: Array  # (d, k): even quantiles along each axis, or a rough stand-in for them

    def cells(
        self,
        affine: Array,
        blur: float,
        volumes: Array,
        *,
        near: Cells | None = None,
        least: Array | None = None,
        block: int | None = None,
        groups: Array | None = None,
    ) -> Cells | None:
        """Integrate over the cells, or return None if one has less than its ``least`` mass.

        ``near`` is a similar set of cells, which speeds the search. If those have since been
        merged, ``groups`` gives the new row of each. With ``block=1`` the result need only know the
        curvature in the potentials.
        """

    def coarsened(self, spacing: float, cells: int) -> "Integrator":
        """A cheaper measure that is as good where nothing finer than ``spacing`` matters."""
