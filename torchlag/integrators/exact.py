"""Exact cells of a domain that is made of convex pieces."""

import numpy as np

from ..kernels.cells.diagram import Diagram, Hints, Pieces, Record, laguerre_diagram
from ..kernels.cells.pairs import distances
from ..kernels.cells.trees import box_tree
from ..kernels.linear.sparse import laplacian, multiply
from ..kernels.runtime.jit import Array
from ..kernels.steps import dot, heavy_enough
from .cells import Cells, Curvature

_FAINTEST = 1e-10  # facets keep this much blur, which joins cells across a gap in the domain


class ExactCells:
    """Cells with their facets. A facet's block is ∫ z zᵀ over it, divided by |yᵢ − yⱼ|."""

    noise = 0.0

    def __init__(self, affine: Array, blur: float, diagram: Diagram) -> None:
        self.affine, self.blur, self.diagram = affine, blur, diagram
        self.moments = diagram.moments
        self.value = dot(affine, diagram.moments)

    def curvature(self, block: int) -> Curvature:
        pairs, blocks = self.diagram.pairs, self.diagram.blocks
        if blocks.shape[1] != block:
            blocks = blocks[:, -1:, -1:].copy()
        return Curvature(pairs, blocks, 1 / distances(self.affine, pairs))

    def curve(self, direction: Array) -> Array:
        n, b = direction.shape
        return multiply(laplacian(n, *self.curvature(b)[:3]), direction)


class ExactIntegrator:
    """The ``Integrator`` of a domain."""

    smooth = False

    def __init__(self, pieces: Pieces, barycentre: Array, spread: float) -> None:
        self.pieces, self.bounds = pieces, pieces.bounds
        self.quantiles = pieces.bounds.T
        self.barycentre, self.spread, self.dimension = barycentre, spread, len(barycentre)
        sides = self.bounds[1] - self.bounds[0]
        self.box_size = float(sides.prod())
        self.fills_bounds = len(pieces.density) == 0
        # A plane parts two cells that are not tied. A mass v on one side of it has its barycentre
        # at least v / (2 × density × section) from it, and the points are further apart than the
        # barycentres. No section of a box is larger than the norm of its faces' areas.
        densest = 1 / self.box_size if self.fills_bounds else pieces.density.max()
        self.tie_distance = float(0.5 / (densest * np.linalg.norm(self.box_size / sides)))

    @classmethod
    def of_box(cls, bounds: Array) -> "ExactIntegrator":
        """The uniform measure on a box (2, d)."""
        nothing = bounds[:0]
        planes = np.empty((0, bounds.shape[1] + 1))
        pieces = Pieces(bounds, box_tree(nothing, nothing), np.zeros(1, int), planes, np.empty(0))
        spread = np.linalg.norm(bounds[1] - bounds[0]) / np.sqrt(12)
        return cls(pieces, bounds.mean(0), float(spread))

    def _diagram(
        self,
        affine: Array,
        blur: float,
        hints: Hints | None,
        search: bool,
        block: int,
        records: list[Record] | None = None,
    ) -> Diagram:
        pieces = self.pieces
        background = (1 / self.box_size,) * 2
        if not self.fills_bounds:
            background = blur / self.box_size, max(blur, _FAINTEST) / self.box_size
            pieces = pieces._replace(density=(1 - blur) * pieces.density)
        return laguerre_diagram(
            affine,
            pieces,
            hints,
            search=search,
            background=background,
            block=block,
            records=records,
        )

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
    ) -> ExactCells | None:
        hints = near.diagram.hints if isinstance(near, ExactCells) else None
        if hints is not None and groups is not None:
            hints = hints.merged(groups)
        # A cell that misses a cut is too large. So one that is too small already is refused at
        # once, and the cells are all right exactly when they fill the box only once.
        rounding = 1e-15 * (10 + len(affine) ** (1 / self.dimension))
        for search in (True,) if hints is None else (False, False, True):
            diagram = self._diagram(affine, blur, hints, search, block or self.dimension + 1)
            if least is not None and not heavy_enough(diagram.moments, least):
                return None
            if diagram.covered <= self.box_size * (1 + rounding):
                break
            hints = diagram.hints
        return ExactCells(affine, blur, diagram)

    def coarsened(self, spacing: float, cells: int) -> "ExactIntegrator":
        return self

    def faces(self, affine: Array) -> list[Record]:
        """The faces of every convex part of every cell."""
        records: list[Record] = []
        self._diagram(affine, 0.0, None, True, 1, records)
        return records

    def facets(self, affine: Array) -> tuple[Array, Array]:
        """The pairs of cells that share more than a point or an edge, and their facets' areas."""
        pieces = self.pieces._replace(density=np.ones_like(self.pieces.density))
        background = (float(self.fills_bounds),) * 2
        found = laguerre_diagram(affine, pieces, None, search=True, background=background, block=1)
        areas = found.blocks[:, 0, 0]
        real = areas > 1e-11 * len(affine) ** (1 / self.dimension - 1)
        return found.pairs[real], areas[real]
