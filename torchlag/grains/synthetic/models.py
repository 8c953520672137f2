"""What a measured map or volume says of the grains that are to be made."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...io.crystals import Crystals, crystals_of
from ...io.labels import Array
from ...measures.base import periodic_axes
from ...measures.domains import Box
from ..ellipsoids import ball_volume, diameters
from ..record import Grains
from ..statistics import covariances_of, rough_bounds, statistics
from .cells import Form, jittered, relaxed
from .drawing import apportioned, dealt, drawn_volumes
from .forms import jitter_for, mean_stretch
from .populations import Population, of_cells, of_sections, sliced, uncut
from .unfolding import kernel_of, kernel_of_balls, unfolded

LOOSE = 0.1  # the tol of the relaxation. Measured grains are less round than any tighter one gives
_PILOT_CELLS, _PILOT_PLANES = 400, 12


def unplaced(volumes: Array, d: int) -> Grains:
    """Grains that have only their volumes so far."""
    ids = tuple(str(row + 1) for row in range(len(volumes)))
    return Grains(np.zeros((len(volumes), d)), volumes, ids)


def _sides_between_walls(like: Any) -> Array:
    """Those of a map, with infinity along a periodic axis."""
    if not isinstance(like, Grains):
        bounds, flags = like.measure.bounds.numpy(force=True), periodic_axes(like.measure)
    else:
        bounds, flags = rough_bounds(like), like.periodic
    return np.where(flags or False, np.inf, bounds[1] - bounds[0])


class Measured(NamedTuple):
    """The grains to be imitated."""

    volumes: Array  # (M,), with 0 for a row that is empty
    phases: Array  # (M,): each row's, counted from 0
    crystals: Crystals
    unit: str | None
    population: Population  # in the lower of their own dimension and the one to be made
    stretch: Array  # that which those grains have in common

    @classmethod
    def of(cls, like: Any, d: int) -> "Measured":
        """From ``Grains`` or a single tessellation, for grains in d dimensions."""
        found, own, crystals = statistics(like), like.centroids.shape[1], crystals_of(like)
        volumes = ball_volume(own) * found.diameter.double().numpy(force=True) ** own
        phases = np.unique(crystals.phases or [""] * len(volumes), return_inverse=True)[1]
        population = Population.of(volumes, covariances_of(found), own)
        if own < d and found.touches_wall is not None:
            is_cut = found.touches_wall.numpy(force=True)
            population = uncut(population, is_cut, phases, _sides_between_walls(like))
        elif own > d:
            population = sliced(population)
        stretch = mean_stretch(population)
        if own > d:  # an ellipsoid's sections are rounder than its grain's
            population = population._replace(covariances=None)
        return cls(volumes, phases, crystals, like.unit, population, stretch)

    def shares(self) -> Array:
        """Each phase's, of the area or the volume. The one estimates the other."""
        found: Array = np.bincount(self.phases, self.volumes) / self.volumes.sum()
        return found


class Pilot:
    """A small periodic polycrystal with about the measured sizes, on which forms are tried."""

    def __init__(self, measured: Population, d: int) -> None:
        sizes = measured.resolved() if measured.d == d else unfolded(measured, kernel_of_balls())
        self.volumes = drawn_volumes(sizes, _PILOT_CELLS)
        box, self.d = Box([0] * d, [1] * d, periodic=True), measured.d
        self.cells: Any = relaxed(self.volumes, box, Form(np.eye(d), tol=LOOSE), 0)[0]

    def seen(self, stretch: Array, jitter: float) -> Population:
        """Its cells in that form, or their sections if the measured grains are sections."""
        cells = jittered(self.cells, self.volumes, jitter, 0)
        found = of_cells(cells) if self.d == len(stretch) else of_sections(cells, _PILOT_PLANES)
        return found.stretched(stretch[: self.d, : self.d])

    def jitter_for(self, wanted: float, stretch: Array) -> float:
        """That which gives this mean aspect ratio, under the stretch."""
        return jitter_for(wanted, lambda own: self.seen(stretch, own).mean_aspect_ratio() or 1.0)

    def kernel(self, form: Form) -> Array:
        """That of its sections, for ``unfolded``."""
        sizes = diameters(self.cells.volumes.numpy(), 3)
        return kernel_of(self.seen(form.stretch, form.jitter), sizes)


class Model(NamedTuple):
    """The distributions to draw from."""

    measured: Measured
    form: Form
    sizes: dict[int, Population]  # for each phase, from the one with the largest share on

    @classmethod
    def of(cls, measured: Measured, own_stretch: Array, stretch: Array) -> "Model":
        """The cells get ``stretch``, and are as irregular as the grains are under their own."""
        population, d = measured.population, len(stretch)
        form, wanted = Form(stretch, tol=LOOSE), population.mean_aspect_ratio()
        shares, phases = measured.shares(), measured.phases[population.rows]
        present = [int(own) for own in np.argsort(-shares, kind="stable") if shares[own] > 0]
        sizes = {phase: population.where(phases == phase) for phase in present}
        if wanted is None and population.d == d:
            return cls(measured, form, sizes)
        pilot = Pilot(population, d)
        if wanted is not None:
            form = form._replace(jitter=pilot.jitter_for(wanted, own_stretch))
        if population.d < d:
            kernel = pilot.kernel(form)
            sizes = {phase: unfolded(own, kernel) for phase, own in sizes.items()}
        return cls(measured, form, sizes)

    def drawn(self, count: int) -> tuple[Array, Array]:
        """So many volumes, and for each the measured row whose phase and orientation it has."""
        measured, phases = self.measured, list(self.sizes)[:count]
        shares, turns = measured.shares()[phases], measured.crystals.orientations
        means = np.concatenate([drawn_volumes(self.sizes[phase], 1) for phase in phases])
        total, volumes, rows = count / (shares / means).sum(), [], []
        counts = apportioned(count, shares / means)
        for phase, share, number in zip(phases, shares, counts, strict=True):
            own = drawn_volumes(self.sizes[phase], number)
            volumes.append(own * (share * total / own.sum()))
            among = np.flatnonzero((measured.phases == phase) & (measured.volumes > 0))
            choices = measured.volumes[among], None if turns is None else turns[among]
            rows.append(among[dealt(own, *choices)])
        return np.concatenate(volumes), np.concatenate(rows)

    def grains(self, count: int, seed: int) -> Grains:
        """Those, in a random order and with no places yet."""
        order = np.random.default_rng(seed).permutation(count)
        volumes, rows = (own[order] for own in self.drawn(count))
        crystals = self.measured.crystals.at(rows)._asdict()
        return replace(
            unplaced(volumes, len(self.form.stretch)), unit=self.measured.unit, **crystals
        )
