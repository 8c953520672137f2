"""The measures of a batch of exact diagrams, with threads that share its items or its cells."""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.cells.diagram import plant_tree, sweep_run
from ..kernels.cells.runs import Run
from ..kernels.cells.survey import FORWARD, REVERSE, RUN, VALUE, Survey, survey_runs
from ..kernels.runtime import threads
from ..kernels.runtime.jit import Array, size
from .clipper import GRAINS
from .exact import ExactIntegrator, region_of

NEAR = 2, 8, 18  # the neighbours that a cell keeps as hints, in 1, 2 and 3 dimensions
_LEAST_FACET = 1e-11  # of the usual area. A smaller one is what rounding left of a point or an edge


def distinct(affine: Array, used: Array) -> Array:
    """The rows in use (..., N) that repeat no earlier one, which would have their cell."""
    hashes = np.sort(np.where(used, affine @ np.sqrt(np.arange(affine.shape[-1]) + 2), np.nan))
    repeats, found = np.diff(hashes) <= 1e-14 * np.abs(hashes[..., 1:]), used.copy()
    for item in map(tuple, np.argwhere(repeats.any(-1))):
        rows, found[item] = np.flatnonzero(used[item]), False
        found[item][rows[np.unique(affine[item][rows] + 0.0, axis=0, return_index=True)[1]]] = True
    return found


class Diagrams(NamedTuple):
    """The cells of rows (y, φ), as (B, N, d + 1). ``near`` (B, N, NEAR) has hints, or no items."""

    domain: ExactIntegrator
    affine: Array
    used: Array
    near: Array

    def _survey(self, mode: int, **arrays: Any) -> list[Survey]:
        """Each thread's survey, once it is done. Gradients and new facets are its own."""
        (items, rows, k), (pieces, weights, _) = self.affine.shape, self.domain.walled()
        d, runs, used = k - 1, -(-rows // RUN), distinct(self.affine, self.used).astype(np.int64)
        normals = np.concatenate([-np.eye(d), np.eye(d), pieces.planes[:, :d]])
        walls = np.column_stack([normals, np.append(np.ones(2 * d), weights)])
        given = {"affine": self.affine, "used": used, "near": self.near, "walls": walls} | arrays

        def work(first: int, last: int) -> Survey:
            survey = Survey(
                d=d,
                block=1,
                mode=mode,
                records=True,
                region=region_of(pieces._replace(bounds=pieces.bounds.copy())),
                boxes=self.domain.boxes,
                plant=Run.compiled(plant_tree, size(d)),
                sweep=Run.compiled(sweep_run, size(d)),
                **given | ({"changes": np.zeros_like(self.affine)} if mode == REVERSE else {}),
            )
            survey_runs(size(d), survey, first, last)
            return survey

        grain = -(-GRAINS[d - 1] // min(rows, RUN))
        return threads.over_ranges(work, items * runs, grain) if items else []

    def measures(self) -> tuple[Array, Array, Array]:
        """Each row's ``Survey.measures``, its anchor, and its hints for a later diagram."""
        items, rows, k = self.affine.shape
        measures, anchors = np.zeros((items, rows, k * k + 1)), np.zeros((items, rows, k - 1))
        met = np.full((items, rows, NEAR[k - 2]), -1)
        self._survey(VALUE, measures=measures, anchors=anchors, met=met)
        degrees = np.arange(k) < k - 1
        measures[..., :-1] /= (k - 1 + degrees[:, None] + degrees).ravel()
        measures[measures[..., -2] <= self.domain.walled().least] = 0
        return measures, anchors, met

    def facets(self) -> tuple[Array, Array]:
        """The ``Survey.keys`` of the facets, in order, and their areas."""
        found, (_, rows, k) = self._survey(VALUE), self.affine.shape
        keys = np.concatenate([np.empty(0, np.int64), *(survey.keys for survey in found)])
        keys, places = np.unique(keys, return_inverse=True)
        areas = np.bincount(places, np.concatenate([[], *(survey.areas for survey in found)]))
        usual = self.used.sum(1).clip(1) ** (1 / (k - 1) - 1)
        is_real = areas >= _LEAST_FACET * usual[keys // rows**2]
        return keys[is_real], areas[is_real].astype(float)

    def pull_back(self, **loads: Array) -> Array:
        """The gradient in the rows, from one in ``measures`` or ``areas`` and what places it."""
        found = (survey.changes for survey in self._survey(REVERSE, **loads))
        return sum(found, np.zeros_like(self.affine))

    def push_forward(self, changes: Array, **outputs: Array) -> None:
        """The reverse, which is added to ``measures`` or ``areas``."""
        self._survey(FORWARD, changes=changes, **outputs)
