"""Exact cells of a domain that is made of convex pieces."""

import numpy as np

from ..kernels.cells.diagram import plant_tree, sweep_run
from ..kernels.cells.runs import Pieces, Record, Region, Run
from ..kernels.cells.trees import box_tree
from ..kernels.runtime.jit import Array, size
from .clipper import Clipper, share_cells


class ExactIntegrator:
    """The ``Integrator`` of a domain."""

    smooth = False

    def __init__(self, pieces: Pieces, barycentre: Array, spread: float) -> None:
        self.pieces, self.bounds = pieces, pieces.bounds
        self.quantiles = np.ascontiguousarray(pieces.bounds.T)
        self.barycentre, self.spread, self.dimension = barycentre, spread, len(barycentre)
        sides = self.bounds[1] - self.bounds[0]
        self.box_size = float(sides.prod())
        self.fills_bounds = len(pieces.density) == 0
        # A plane parts two cells that are not tied. A mass v on one side of it has its barycentre
        # at least v / (2 × density × section) from it, and the points are further apart than the
        # barycentres. No section of a box is larger than the norm of its faces' areas.
        densest = 1 / self.box_size if self.fills_bounds else pieces.density.max()
        self.tie_distance = float(0.5 / (densest * np.linalg.norm(self.box_size / sides)))
        self.region = _region(pieces)

    @classmethod
    def of_box(cls, bounds: Array) -> "ExactIntegrator":
        """The uniform measure on a box (2, d)."""
        nothing = bounds[:0]
        planes = np.empty((0, bounds.shape[1] + 1))
        pieces = Pieces(bounds, box_tree(nothing, nothing), np.zeros(1, int), planes, np.empty(0))
        spread = np.linalg.norm(bounds[1] - bounds[0]) / np.sqrt(12)
        return cls(pieces, bounds.mean(0), float(spread))

    def prepare(self, clipper: Clipper, shared: bool) -> None:
        """Let a clipper cut this domain: on its own thread, or with its cells ``shared``."""
        axes = size(self.dimension)
        clipper.set(
            region=self.region,
            box_size=self.box_size,
            plant=Run.compiled(plant_tree, axes),
            sweep=share_cells if shared else Run.compiled(sweep_run, axes),
        )

    def _searching(self, affine: Array) -> Run:
        """A run that measures these cells and their facets with the density 1."""
        axes = size(self.dimension)
        run = Run(
            d=self.dimension,
            block=1,
            region=_region(self.pieces._replace(density=np.ones_like(self.pieces.density))),
            share=1.0,
            background=self.fills_bounds,
            facet_background=self.fills_bounds,
            last=len(affine),
            sweep=Run.compiled(sweep_run, axes),
        )
        run.diagram.affine, run.diagram.hints.n = np.ascontiguousarray(affine), len(affine)
        plant_tree(run, axes)
        return run

    def faces(self, affine: Array) -> Record:
        """The faces of every convex part of every cell."""
        run = self._searching(affine)
        run.records = True
        sweep_run(run, size(self.dimension))
        return run.record

    def facets(self, affine: Array, least: float = 1e-11) -> tuple[Array, Array]:
        """The pairs of cells with a facet of ``least`` times the usual area, and those areas."""
        run = self._searching(affine)
        share_cells(run)
        areas = run.diagram.blocks[:, 0, 0]
        real = areas >= least * len(affine) ** (1 / self.dimension - 1)
        return run.diagram.pairs[real], areas[real]


def _region(pieces: Pieces) -> Region:
    return Region(**{name: np.ascontiguousarray(x) for name, x in pieces._asdict().items()})
