"""The measures of a batch of exact diagrams, with threads that share its items or its cells."""

from typing import NamedTuple

import numpy as np

from ..runtime import threads
from ..runtime.jit import Array, size, variant
from ..runtime.workspaces import borrowed
from .clipper import GRAINS
from .diagram import room_for_facets, sweep_run
from .domain import ExactIntegrator
from .moments import FORWARD, LAPS, REVERSE, RUN, VALUE, CellMoments, measure_runs
from .precise import build_precise_tree, cut_precisely
from .torus import UNITS

NEAR = 2, 8, 18  # the neighbours that a cell caches, in 1, 2 and 3 dimensions
_MAX_POOLED = 2**16  # the most rows in a batch whose work space is kept
_LEAST_FACET = 1e-11  # of the usual area. A smaller one is what rounding left of a point or an edge


def distinct(affine: Array, used: Array) -> Array:
    """The rows in use (..., N) that repeat no earlier one, which would have their cell."""
    hashes = np.sort(np.where(used, affine @ np.sqrt(np.arange(affine.shape[-1]) + 2), np.nan))
    repeats, found = np.diff(hashes) <= 1e-14 * np.abs(hashes[..., 1:]), used.copy()
    for item in map(tuple, np.argwhere(repeats.any(-1))):
        rows, found[item] = np.flatnonzero(used[item]), False
        found[item][rows[np.unique(affine[item][rows] + 0.0, axis=0, return_index=True)[1]]] = True
    return found


class Measures(NamedTuple):
    """Those of each row, or their changes, or a gradient in them. An empty cell's are zero."""

    masses: Array  # (B, N)
    centroids: Array
    covariances: Array
    surfaces: Array
    areas: Array  # (B, E): those of the facets


def _new_job(d: int) -> CellMoments:
    build, sweep, cut = (variant(own, d) for own in (build_precise_tree, sweep_run, cut_precisely))
    return CellMoments(d=d, block=1, records=True, build_tree=build, sweep=sweep, cut_precisely=cut)


def _over_mass(masses: Array) -> Array:
    return np.divide(1, masses, out=np.zeros_like(masses), where=masses > 0)[..., None]


def _parts(table: Array, d: int) -> tuple[Array, Array, Array, Array]:
    """Views of ``CellMoments.measures``: the moments of degree 0, 1 and 2, and the surfaces."""
    moments = table[..., :-1].reshape(*table.shape[:2], d + 1, d + 1)
    return moments[..., d, d], moments[..., d, :d], moments[..., :d, :d], table[..., -1]


class Diagrams(NamedTuple):
    """The cells of rows (y, φ), as (B, N, d + 1), with a neighbour cache (B or 0, N, NEAR)."""

    domain: ExactIntegrator
    affine: Array
    tails: Array  # what the rows lack as double-doubles
    used: Array
    near: Array

    def _table(self) -> Array:
        items, rows, k = self.affine.shape
        return np.zeros((items, rows, k * k + 1))

    def _run(self, mode: int, **arrays: Array) -> list[tuple[Array, Array, Array]]:
        """Each thread's own ``changes``, ``keys`` and ``sizes``."""
        (items, rows, k), (pieces, weights, _) = self.affine.shape, self.domain.walled()
        d, runs = k - 1, -(-rows // RUN)
        normals = np.concatenate([-np.eye(d), np.eye(d), pieces.planes[:, :d]])
        given = {"affine": self.affine, "changes": self.affine, "near": self.near} | arrays
        given["affine_tails"] = self.tails
        given["walls"] = np.column_stack([normals, weights])
        given["used"], given["boxes"] = self.used.astype(np.int64), self.domain.boxes

        def work(first: int, last: int) -> tuple[Array, Array, Array]:
            room = room_for_facets((last - first) * min(rows, RUN), d) if mode == VALUE else 0
            own = given | {"keys": np.empty(room, np.int64), "sizes": np.empty(room)}
            if mode == REVERSE:
                own["changes"] = np.zeros_like(self.affine)
            region = self.domain.new_region(pieces)
            with borrowed(_new_job, (d,), 1, items * rows <= _MAX_POOLED) as (job,):
                job.set(**own, mode=mode, region=region, found=0)
                measure_runs(size(d), job, first, last)
                return job.changes, job.keys, job.sizes

        grain = -(-GRAINS[d - 1] // min(rows, RUN))
        return threads.over_ranges(work, items * runs, grain) if items else []

    def _facets(self, found: list[tuple[Array, Array, Array]]) -> tuple[Array, Array]:
        """The areas (B, E) and each one's row and label (B, E, 2), from the threads' parts."""
        items, rows, k = self.affine.shape
        keys = np.concatenate([np.empty(0, np.int64), *(own[1] for own in found)])
        keys, places = np.unique(keys, return_inverse=True)
        areas = np.bincount(places, np.concatenate([[], *(own[2] for own in found)]))
        usual = self.used.sum(1).clip(1) ** (1 / (k - 1) - 1)
        keys, laps = np.divmod(keys, LAPS ** (k - 1))
        is_real = areas >= _LEAST_FACET * usual[keys // rows**2]
        owners, i, j = np.unravel_index(keys[is_real], (max(items, 1), rows, rows))
        shifts = UNITS[: k - 1] @ (np.indices([LAPS] * (k - 1)).reshape(k - 1, -1) - LAPS // 2)
        j = j + shifts[laps[is_real]]
        counts = np.bincount(owners, minlength=items)
        is_listed = np.arange(counts.max(initial=0)) < counts[:, None]
        table, pairs = np.zeros(is_listed.shape), np.full((*is_listed.shape, 2), -1)
        table[is_listed], pairs[..., 0][is_listed], pairs[..., 1][is_listed] = areas[is_real], i, j
        return table, pairs

    def measures(self) -> tuple[Measures, Array, Array]:
        """The measures, the facets' pairs in order and padded with −1, and the neighbour cache."""
        (items, rows, k), table = self.affine.shape, self._table()
        d, anchors, faced = k - 1, np.zeros((items, rows, k - 1)), np.zeros((items, rows), np.int64)
        met = np.full((items, rows, NEAR[d - 1]), -1)
        none = {"pairs": np.empty((items, 0, 2), np.int64), "areas": np.empty((items, 0))}
        found = self._run(VALUE, measures=table, anchors=anchors, met=met, faced=faced, **none)
        is_empty = table[..., -2] <= d * self.domain.walled().least
        if faced[is_empty].any():  # a flat cell has given its name to the facet of two others
            return self._replace(used=~is_empty).measures()
        table[is_empty] = anchors[is_empty] = 0
        (masses, first, second, surfaces), (areas, pairs) = _parts(table, d), self._facets(found)
        inverse = _over_mass(masses := masses / d)
        means = first * inverse / (d + 1)
        spreads = (second + second.mT) * (inverse / (2 * d + 4))[..., None]
        spreads -= means[..., None] * means[..., None, :]
        return Measures(masses, anchors + means, spreads, surfaces.copy(), areas), pairs, met

    def vjp(self, at: Measures, pairs: Array, on: Measures) -> Array:
        """The gradient in the rows, from one in their measures."""
        table, inverse = self._table(), _over_mass(at.masses)
        masses, first, second, surfaces = _parts(table, at.centroids.shape[2])
        first[:], surfaces[:] = on.centroids * inverse, on.surfaces
        second[:] = on.covariances * inverse[..., None]
        masses[:] = on.masses - np.einsum("bnac,bnac->bn", second, at.covariances)
        inputs = {"measures": table, "anchors": at.centroids, "pairs": pairs, "areas": on.areas}
        return sum((own[0] for own in self._run(REVERSE, **inputs)), np.zeros_like(self.affine))

    def jvp(self, at: Measures, pairs: Array, changes: Array) -> Measures:
        """The change in the measures, from one in the rows. Moments are about the centroids."""
        table, areas, inverse = self._table(), np.zeros_like(at.areas), _over_mass(at.masses)
        outputs = {"measures": table, "anchors": at.centroids, "pairs": pairs, "areas": areas}
        self._run(FORWARD, changes=changes, **outputs)
        masses, first, second, surfaces = _parts(table, at.centroids.shape[2])
        spreads = (second - masses[..., None, None] * at.covariances) * inverse[..., None]
        return Measures(masses.copy(), first * inverse, spreads, surfaces.copy(), areas)
