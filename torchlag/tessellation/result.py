"""A Laguerre tessellation of a measure, and the questions that it answers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..arguments import refuse_rows, widen
from ..autograd.geometry import check_untied, checked_functions, untied
from ..calls.coupling import mean_rows, shares_of, soft_moments
from ..calls.frames import absolute_potentials
from ..calls.results import register_result
from ..calls.starts import Restartable, WarmStart
from ..io.saved import NOISES
from ..measures.base import Measure, group_of, may_need_gradients, periodic_axes, together
from ..measures.periods import in_box, wrapped_rows
from ..measures.samples import Samples, mean_square_of
from ..ops.cells.domain import ExactIntegrator
from ..ops.runtime.jit import Array
from ..ops.shards import Shards
from .base import NAMES, Partition, outside_graph
from .checks import checked_flat, float_fields
from .cost import Plan, periodic_cost, sample_gradients
from .exporting import Export
from .geometry import Cell
from .hard import HardCells
from .measuring import CellFunctions, Neighbours, Sizes, exact_cells, exact_region
from .powers import check_powers, power_fields
from .sections import Cut, flat_rows
from .shapes import Drawable, Polytopes
from .soft import Scores
from .ties import Ties

SAVED_TENSORS = "generators", "volumes", "centroids", "groups", "gap", "iterations", "converged"
SAVED_LOCAL = "origin", "local_potentials", "local_centroids", "shares"  # the fields of ``Local``
_ONE_POINT = 1e-28  # of their mean's square: centroids with a lower variance differ by rounding


@register_result("measure", "_backend", "_is_hard", *NAMES)
@dataclass(frozen=True, eq=False, repr=False)
class Tessellation(Partition, Restartable):
    """Cell i is where ⟨x, generators[i]⟩ − potentials[i] is greatest.

    ``fit``, ``transport`` and ``diagram`` make one. Its tensors are differentiable, and may have
    leading batch dimensions; ``tess[i]`` is then the single one that plots and files need.
    Rows outside a mask are zero, have the group −1 and own no cell.

    On a periodic box the generators are the seeds, and each cell is whole, though it may reach out
    of the box. Its images, moved by whole periods, are the same cell.
    """

    generators: Tensor  # (..., N, d) in float64
    volumes: Tensor  # (..., N), measured from the cells; they sum to the measure's total
    centroids: Tensor  # (..., N, d), measured from the cells
    groups: Tensor  # (..., N): tied generators share a number
    gap: Tensor  # (...,)
    iterations: Tensor  # (...,)
    converged: Tensor  # (...,)
    measure: Measure
    # These refer to ``_origin``, so that they keep their digits however far away the measure is.
    _potentials: Tensor  # on a periodic box, of the seeds' images in it
    _offsets: Tensor  # the centroids
    _origin: Tensor
    _shares: Tensor  # the volumes asked for, summing to 1
    _start: WarmStart
    _backend: str
    ids: tuple[str, ...] | None = None  # the cells' names in a file
    eps: Tensor | None = None  # (...,): the ε used, which is 0 for hard cells
    _logits: Tensor | None = None  # for ``coupling``
    _weights: Tensor | None = None  # if the generators are the seeds
    _sizes: Sizes | None = None  # what it found with the volumes
    orientations: Tensor | None = None  # (..., N, 3, 3)
    phases: tuple[str, ...] | None = None
    lattices: tuple[str, ...] | None = None
    unit: str | None = None
    # What rounding took from the seeds of a periodic fit, which counts in a box far from 0.
    _seed_tails: Tensor | None = None
    # (..., N): the noise that a fit allowed for.
    centroid_noise: Tensor | None = None
    volume_noise: Tensor | None = None
    laue_classes: tuple[str, ...] | None = None
    # A transport's: its cells' shares of the mass, and whether it was asked for hard cells.
    _masses: Tensor | None = None
    _is_hard: bool = False
    # (..., 2), from a distribution: its mean square about the origin, and the ``volume_error``.
    _held_out: Tensor | None = None

    _narrow = "centroids", "volumes"

    @classmethod
    def _collated(cls, results: Sequence[Any]) -> Self:
        if len({own._weights is None for own in results}) > 1:
            raise ValueError("a diagram keeps its seeds, so it can't be collated with a solve")
        if len({own._held_out is None for own in results}) > 1:
            raise ValueError("a transport from a Distribution can only be collated with its like")
        return super()._collated(results)

    @property
    def _used(self) -> Tensor:
        return self.groups >= 0

    def _checked(self) -> Tensor:
        tensors, names = float_fields(self)
        if self._sizes is not None:
            more, their_names = float_fields(self._sizes)
            tensors, names = tensors + more, names + their_names
        width = self.measure.width.detach().expand(self.converged.shape)
        used: Tensor = checked_flat(self.groups, width, tensors, names)
        return used

    def coupling(self) -> Tensor:
        """Each sample's shares in the cells, (..., M, N), which sum to 1. It is differentiable."""
        samples = self.measure.points if isinstance(self.measure, Samples) else None
        group = group_of(self.measure)
        return self._narrowed(shares_of(samples, self._origin, self._logits, self._used, group))

    @property
    def potentials(self) -> Tensor:
        """The paper's φ, (..., N), with Σ v φ = 0."""
        origin, potentials = self._origin[..., None, :], self._potentials
        if periodic_axes(self.measure):
            spokes, slopes = self._spokes(), self._slopes()
            potentials = potentials + ((spokes - slopes) * (spokes + slopes)).sum(-1) / 2
        return absolute_potentials(self.generators, potentials, origin, self._shares, self._used)

    def _slopes(self) -> Tensor:
        """Those of the functions that ``_potentials`` belong to."""
        return wrapped_rows(self.measure, self._spokes())[0]

    def _spokes(self) -> Tensor:
        """The generators less a point among them, which has the same cells and more digits."""
        if self._weights is not None:
            return self.generators - self._origin[..., None, :]
        return self.generators - (self._shares[..., None] * self.generators).sum(-2, keepdim=True)

    def _power(self) -> tuple[Tensor, Tensor]:
        """The seeds less the origin, and the potentials that go with them."""
        spokes = self._slopes()
        if self._weights is not None:
            return spokes, self._potentials
        shares = self._shares[..., None]
        mean = (shares * self._offsets).sum(-2, keepdim=True)
        wanted, found = ((shares * x**2).sum((-2, -1)) for x in (self._offsets - mean, spokes))
        has_extent = wanted > _ONE_POINT * mean.square().sum((-2, -1))
        apart = (self.groups.amax(-1) > 0) & has_extent
        dilation = (torch.where(apart, wanted, 1.0) / torch.where(apart, found, 1.0)).sqrt()
        return mean + dilation[..., None, None] * spokes, dilation[..., None] * self._potentials

    @property
    def seeds(self) -> Tensor:
        """The generators, dilated and shifted to the weighted mean and spread of the centroids.

        Those of ``diagram``, and those on a periodic box, are the generators themselves.
        """
        if self._weights is not None:
            return self.generators
        seeds = self._origin[..., None, :] + self._power()[0]
        return torch.where(self.groups[..., None] >= 0, seeds, 0.0)

    @property
    def weights(self) -> Tensor:
        """The w for which cell i is where |x − seeds[i]|² − w[i] is least.

        The smallest is 0, but those of ``diagram`` are as they were given.
        """
        if self._weights is not None:
            return self._weights
        spokes, potentials = self._power()
        origin, exact = self._origin.detach()[..., None, :], spokes.detach()
        # Far from 0 the seeds are rounded. Each function then keeps its value at its centroid.
        misses = (origin + exact) - origin - exact
        gains = (misses * (misses + 2 * (exact - self._offsets.detach()))).sum(-1)
        return self._from_zero(spokes.square().sum(-1) - 2 * potentials + gains)

    def _from_zero(self, weights: Tensor) -> Tensor:
        least = torch.where(self._used, weights, math.inf).amin(-1, keepdim=True)
        return torch.where(self._used, weights - least, 0.0)

    def _powers(self) -> tuple[Tensor, Tensor, None]:
        return self.seeds, self.weights, None

    def _scores_about(self, point: Tensor) -> Scores:
        (seeds, potentials), weights = self._power(), self._weights
        if weights is None:
            weights = self._from_zero(seeds.square().sum(-1) - 2 * potentials)
        spokes = seeds - (point - self._origin[..., None, :])
        return Scores(weights - spokes.square().sum(-1), 2 * spokes, None)

    def _functions(self) -> CellFunctions:
        return CellFunctions(
            self.generators, self._potentials, self._origin, self._weights, self._seed_tails
        )

    def _measured(self, what: str) -> Sizes:
        """The hard cells' sizes. They are not kept, since a graph serves only one backward pass."""
        used = self._checked()
        if self._sizes is not None:
            return self._sizes
        used = untied(torch.where(used, self.groups, -1), what)
        return exact_cells(self.measure, what, self._functions(), self._spokes(), used)[2]

    def _plan(self) -> Plan:
        masses = self._masses
        if masses is None:
            volumes = widen(self.volumes, self._shares)
            masses = volumes / volumes.sum(-1, keepdim=True).clamp(min=1e-300)
        spokes = self.generators - self._origin[..., None, :]
        return Plan(spokes, self._potentials, self._offsets, self._shares, masses)

    def _rows_at_samples(self, samples: Samples, plan: Plan) -> Tensor:
        """Each sample's mean (y, φ) over the cells that it is sent to."""
        rows = torch.cat([plan.spokes, plan.potentials[..., None]], -1).detach()
        if self._logits is not None:
            return mean_rows(samples.points, self._origin, self._logits, self._used, rows)
        return rows.take_along_dim(self.labels(samples.points).to(rows.device)[..., None], -2)

    @property
    def cost(self) -> Tensor:
        """The mean squared distance from a point of the measure to its cell's generator, (...,).

        For hard cells that is W₂² between the measure and the generators with their volumes, and
        its gradient needs no linear solve. Soft cells count each sample by its shares, with no
        term for the entropy. It is differentiable in the generators, the volumes and the samples.
        """
        if self.centroid_noise is not None:
            raise ValueError(
                "cost is for the result of transport or diagram, and a fit's generators are no "
                "places. torchlag.transport(tess.centroids, tess.volumes, measure) has one"
            )
        used, plan, measure = self._checked(), self._plan(), self.measure
        if periodic_axes(measure):
            return self._narrowed(periodic_cost(measure, self._functions(), plan, used))
        if not isinstance(measure, Samples):
            cost = plan.cost(widen(measure.width, used) ** 2 * measure.dimension / 12)
            return self._narrowed(plan.held_fixed(cost, plan.weights()))
        with together(measure, "cost"):
            if self._held_out is None:
                cost = plan.cost(mean_square_of(measure, self._origin).to(used.device))
            else:
                cost = plan.cost(self._held_out[..., 0])
            if not self._is_hard:
                return self._narrowed(cost)
            others = []
            if may_need_gradients(measure):
                rows = self._rows_at_samples(measure, plan)
                others = sample_gradients(measure, self._origin, plan, cost, rows)
        return self._narrowed(plan.held_fixed(cost, plan.weights(), *others))

    def _hard_shares(self) -> Tensor:
        """The hard cells' shares of the mass, in float64."""
        if not isinstance(self.measure, Samples):
            self._checked()
            return widen(self.volumes.detach()) / widen(self.measure.total, self.volumes)[..., None]
        with together(self.measure, "hard_volumes"):
            labels = self.labels(self.measure.points).to(self._shares.device)
            weights = widen(self.measure.weights.detach(), labels).expand_as(labels)
            masses = torch.zeros_like(self._shares.detach()).scatter_add(-1, labels, weights)
            (masses,) = Shards(group_of(self.measure), self.measure.points.device).sum(masses)
        return masses / masses.sum(-1, keepdim=True).clamp(min=1e-300)

    @property
    def hard_volumes(self) -> Tensor:
        """The weight of the samples that ``labels`` gives each cell, (..., N).

        On a domain or a distribution these are the ``volumes``. They have no gradient, and are
        found each time that they are asked for. Ranks that share some samples must ask together.
        """
        if not isinstance(self.measure, Samples) or self._held_out is not None:
            self._checked()
            return self.volumes.detach()
        shares = self._hard_shares()
        return self._narrowed(shares * widen(self.measure.total.detach(), shares)[..., None])

    @property
    def volume_error(self) -> Tensor:
        """The relative error of ``hard_volumes`` in the mean by volume, (...,).

        That is Σ |hard − asked| / total. A ``diagram`` counts its ``volumes`` as those asked for.
        A distribution's is measured on draws that the solve did not use, less their own noise.
        """
        if self._held_out is not None:
            self._checked()
            return self._narrowed(self._held_out[..., 1])
        shares = self._hard_shares()
        return self._narrowed((shares - widen(self._shares.detach(), shares)).abs().sum(-1))

    @property
    def covariances(self) -> Tensor:
        """Each cell's, about its centroid and under the measure, (..., N, d, d).

        On a domain they are exact. On samples they are those of the soft cells, as the centroids.
        """
        if isinstance(self.measure, Samples):
            moments = soft_moments(self.measure, self._origin, self._logits, self._checked(), 2)
            return self._narrowed(moments[2])
        return self._narrowed(self._measured("covariances").covariances)

    @property
    def surface_areas(self) -> Tensor:
        """The area of each cell's boundary, (..., N): its facets, and its part of the walls.

        In 2D that is its perimeter, and in 1D the number of its ends. A density plays no part, and
        a periodic side is no wall.
        """
        if isinstance(self.measure, Samples):
            raise ValueError(
                "surface_areas needs a domain, since samples have no walls. "
                "torchlag.diagram(tess.seeds, tess.weights, domain) gives these cells on one"
            )
        return self._narrowed(self._measured("surface_areas").surface_areas)

    @property
    def neighbours(self) -> Neighbours:
        """The pairs of cells that share a facet within the domain, and the facets' areas.

        On samples they are those of the hard cells within the samples' bounds.
        """
        return self._measured("neighbours").neighbours(self.centroids)

    def _section(self, cut: Cut) -> Self:
        used = untied(torch.where(self._checked(), self.groups, -1), "section")
        seeds, weights = flat_rows(self.measure, cut, self.seeds, self.weights)
        rows, weights = check_powers(seeds, weights, used, cut.domain)
        section = type(self)(**power_fields(rows, weights, cut.domain, None, None))
        return section.to(self.centroids.dtype)

    def _frame(self, what: str) -> Array:
        self._refuse_batch(what)
        is_sampled = isinstance(self.measure, Samples)  # their barycentre would need every rank
        origin = self._origin if is_sampled else self.measure.barycentre
        return np.append(origin.numpy(force=True), float(self.measure.width.detach()))

    def _hard(self, what: str, frame: Array) -> HardCells:
        """The cells of a single tessellation that has been checked."""
        functions, centre = self._functions(), self.generators.new_tensor(frame[:-1])
        given = functions.arguments(self.measure, functions.laps(self.measure, centre))
        return HardCells(
            checked_functions(*given, frame[None]),
            Ties(self.groups.numpy(force=True), self._shares.numpy(force=True)),
            0.0 if self.eps is None else max(float(self.eps.detach()), 0.0),
            frame,
            self._exact(what, frame) if periodic_axes(self.measure) else None,
        )

    def _check_whole(self) -> None:
        self._checked()
        self._hard("save", self._frame("save"))
        is_finite = self.seeds.isfinite().all(1) & self.weights.isfinite()
        refuse_rows(~is_finite, "the tessellation's seed or weight is too large for float64")

    def _label_points(self, points: Tensor) -> Tensor:
        cells = self._hard("labels", self._frame("labels"))
        return cells.label_points(in_box(self.measure, points), self._backend)

    def _label_grid(self, axes: list[Array]) -> Tensor:
        cells = self._hard("rasterize", self._frame("rasterize"))
        return cells.label_grid(axes, self.generators.device)

    def _in_region(self, what: str) -> tuple[HardCells, ExactIntegrator]:
        """The cells and the region that they are cut from, for a shape for each row."""
        self._refuse_batch(what)
        self._checked()
        check_untied(self.groups, what)
        frame = exact_region(self.measure, what).frame.numpy(force=True)
        return self._hard(what, frame), self._exact(what, frame)

    def cells(self) -> list[Cell]:
        """Each row's cell, as polygons or polyhedra in NumPy arrays. A periodic one is whole."""
        return outside_graph(self._cells)

    def _cells(self) -> list[Cell]:
        cells, region = self._in_region("cells")
        is_empty = self._shares.numpy(force=True) == 0  # as ``volumes`` has it
        if isinstance(self.measure, Samples):
            is_empty[:] = False
        return cells.cells(region, is_empty)

    def _shapes(self) -> Drawable:
        cells, region = self._in_region("plot")
        found = cells.cells_in_bounds(region)
        return Polytopes([(row, part) for row, cell in enumerate(found) for part in cell.parts])

    def _export(self, ids: Sequence[object] | None, seeds_in_box: bool) -> Export:
        names = *SAVED_TENSORS, "seeds", "weights", "potentials", "eps", *NOISES
        tensors = {name: getattr(self, name) for name in names} | {"logits": self._logits}
        tensors |= {"given_weights": self._weights, "seed_tails": self._seed_tails}
        tensors |= {"held_out": self._held_out}
        tensors |= dict(zip(SAVED_LOCAL, local_of(self), strict=True))
        return Export(self, tensors, ids, seeds_in_box)


class Local(NamedTuple):
    """What a tessellation holds about an origin near its measure."""

    origin: Tensor  # (..., d)
    potentials: Tensor  # of the functions ⟨x − origin, y⟩ − φ
    centroids: Tensor
    shares: Tensor  # the volumes asked for, summing to 1


def local_of(tess: Tessellation) -> Local:
    """For the package's own calls, which need those digits."""
    return Local(tess._origin, tess._potentials, tess._offsets, tess._shares)


def sizes_of(tess: Tessellation, what: str) -> Sizes:
    """All that the hard cells have, from one pass over them."""
    return tess._measured(what)


def neighbour_cache_of(start: Restartable, like: Tensor) -> Tensor | None:
    """An earlier diagram's likely neighbours, for the rows of a mask."""
    if not isinstance(start, Tessellation):
        return None
    used = start._checked()
    if start._sizes is None:
        return None
    near = torch.where(used[..., None], start._sizes.near, -1)
    return near.to(like.device).expand(*like.shape, -1)


def assemble(local: Local, start: WarmStart, backend: str, **public: Any) -> Tessellation:
    """A tessellation from its parts."""
    return Tessellation(
        **public,
        _origin=local.origin,
        _potentials=local.potentials,
        _offsets=local.centroids,
        _shares=local.shares,
        _start=start,
        _backend=backend,
    )
