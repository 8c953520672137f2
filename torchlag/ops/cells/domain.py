"""Exact cells of a domain that is made of convex pieces."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..runtime.jit import Array, size, variant
from .clipper import Clipper, share_cells, share_tree_build
from .diagram import build_run_tree, sweep_run
from .precise import build_precise_tree, cut_precisely
from .raster import density_on_grid
from .repair import repair_cells
from .runs import Pieces, Record, Region, Run, Walled
from .torus import Torus
from .trees import box_tree


class ExactIntegrator:
    """A domain, as a solver sees it. Points nearer than ``tie_distance`` × their volumes tie."""

    def __init__(
        self, pieces: Pieces, barycentre: Array, spread: float, walled: Callable[[], Walled],
        periodic: Array | bool = False,
    ) -> None:  # fmt: skip
        self.pieces, self.bounds, self.walled = pieces, pieces.bounds, cache(walled)
        self.barycentre, self.spread, self.dimension = barycentre, spread, len(barycentre)
        self.box_size = float(np.prod(self.bounds[1] - self.bounds[0]))
        self.fills_bounds = len(pieces.density) == 0
        densest = 1.0 if self.fills_bounds else pieces.density.max() * self.box_size
        self.tie_distance = float(_tie_distance(self.bounds) / densest)
        self.periodic = np.full(self.dimension, periodic, bool)
        self.periods = np.where(self.periodic, self.bounds[1] - self.bounds[0], 0.0)
        self.wraps = bool(self.periodic.any())
        self.region = self.new_region(pieces)
        self.boxes, self.tie_distances = self.bounds[None][:0], np.empty(0)  # one for each item

    @classmethod
    def of_box(cls, bounds: Array, periodic: Array | bool = False) -> "ExactIntegrator":
        """The uniform measure on a box (2, d), or on one for each item (B, 2, d).

        A box that is ``periodic`` along some axes (d,) must have its middle at 0.
        """
        if bounds.ndim == 3:
            first = cls.of_box(bounds[0], periodic)
            first.boxes, first.tie_distances = np.ascontiguousarray(bounds), _tie_distance(bounds)
            return first
        nothing = bounds[:0]
        planes = np.empty((0, bounds.shape[1] + 1))
        pieces = Pieces(bounds, box_tree(nothing, nothing), np.zeros(1, int), planes, np.empty(0))
        spread = np.linalg.norm(bounds[1] - bounds[0]) / np.sqrt(12)
        walled = Walled(pieces, np.ones(bounds.size), 0.0)
        return cls(pieces, bounds.mean(0), float(spread), lambda: walled, periodic)

    def of_item(self, item: int) -> "ExactIntegrator":
        """For a batch that is only that item."""
        return self.of_box(self.boxes[item], self.periodic) if len(self.boxes) else self

    def new_region(self, pieces: Pieces, slope: float = 1.0) -> Region:
        """Some pieces for a clipper, which may change their bounds and periods."""
        arrays = {name: np.ascontiguousarray(x) for name, x in pieces._asdict().items()}
        torus = Torus(wraps=self.wraps, slope=slope, periods=self.periods.copy())
        return Region(**arrays | {"bounds": pieces.bounds.copy()}, torus=torus)

    def prepare(self, clipper: Clipper, shared: bool, slope: float = 1.0) -> None:
        """Let a clipper cut this domain: on its own thread, or with its cells ``shared``."""
        is_constant = not (len(self.boxes) or self.wraps)
        clipper.set(
            region=self.region if is_constant else self.new_region(self.pieces, slope),
            box_size=self.box_size,
            build_tree=share_tree_build if shared else variant(build_run_tree, self.dimension),
            repair=variant(repair_cells, self.dimension),
            sweep=share_cells if shared else variant(sweep_run, self.dimension),
        )

    def covers(self, axes: list[Array]) -> Array:
        """Which points of a grid over its bounds are in the domain, as an image [z,] y, x."""
        if self.fills_bounds:
            return np.ones([len(axis) for axis in reversed(axes)], bool)
        return density_on_grid(self.pieces, axes, np.ones(len(self.pieces.density), np.uint8)) > 0

    def _searching(self, affine: Array) -> Run:
        """A run that measures these cells and their facets with the density 1. It has no tree."""
        d, inside = self.dimension, self.fills_bounds
        region = self.new_region(self.pieces._replace(density=np.ones_like(self.pieces.density)))
        run = Run(d=d, block=1, region=region, last=len(affine), sweep=variant(sweep_run, d))
        run.set(share=1.0, background=inside, facet_background=inside)
        run.diagram.affine, run.diagram.neighbours.n = np.ascontiguousarray(affine), len(affine)
        return run

    def faces(self, heads: Array, tails: Array) -> Record:
        """The faces of every convex part of every cell, from double-double rows."""
        run, axes = self._searching(heads), size(self.dimension)
        cut = variant(cut_precisely, self.dimension)
        run.set(records=True, tails=np.ascontiguousarray(tails), cut_precisely=cut)
        build_precise_tree(run, axes)
        sweep_run(run, axes)
        return run.record

    def facets(self, affine: Array) -> Array:
        """The pairs of cells that share a facet within the bounds, however small."""
        run = self._searching(affine)
        build_run_tree(run, size(self.dimension))
        share_cells(run)
        return run.diagram.pairs


def _tie_distance(bounds: Array) -> Array:
    """That of the uniform measure on boxes (..., 2, d).

    A plane parts two cells that are not tied. A mass v on one side of it has its barycentre at
    least v / (2 × density × section) from it, and the points are further apart than the
    barycentres. No section of a box is larger than the norm of its faces' areas.
    """
    return 0.5 / np.linalg.norm(1 / (bounds[..., 1, :] - bounds[..., 0, :]), axis=-1)
