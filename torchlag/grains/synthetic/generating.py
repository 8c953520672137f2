"""From a request for a polycrystal to its cells, with a report on them."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from ...arguments import as_count, as_floats
from ...io.crystals import random_orientations
from ...io.images.diagnostics import wrapping
from ...io.labels import Array
from ...io.limits import MOST_ROWS
from ...measures.base import Measure, periodic_axes
from ...measures.domains import Box, Domain
from ...tessellation.base import Partition
from ..reading import read_grains
from ..record import Grains, Periodic, as_axes
from .cells import Cells, Form, relaxed
from .forms import along_axes, leaning_of, with_third_axis
from .likeness import Likeness, too_few
from .models import Measured, Model, unplaced

USUAL_SIGMA = 0.35
_MOST_SIGMA, _MOST_ASPECT = 2, 100
_CLEAR_RATIO, _CLEAR_ANGLE = 1.2, 15  # of an elongation that leans enough to be missed, in degrees


class Recipe(NamedTuple):
    """What is asked for. The messages name an argument with ``prefix`` before it."""

    grain_count: int
    domain: Measure | None
    like: Any  # ``Grains``, a tessellation or None
    dimension: int | None
    periodic: Periodic
    sigma: float
    aspect: Any
    seed: int
    prefix: str = ""
    needs_flat_faces: bool = False


def log_normal(count: int, d: int, sigma: float, seed: int) -> Grains:
    """Grains with no places yet. The logarithms of their diameters have the deviation sigma."""
    return unplaced(np.random.default_rng(seed).lognormal(0, sigma * d, count), d)


def turned_at_random(grains: Grains, seed: int) -> Grains:
    """With random orientations in place of any that they have."""
    note = f"the orientations are random, from the seed {seed}"
    rotations = random_orientations(len(grains.ids), seed)
    return replace(grains, orientations=rotations, notes=(*grains.notes, note))


def read_unwrapped(read: Callable[[Periodic], Grains]) -> Grains:
    """A file's grains, as periodic along any axes round which an image's grains wrap."""
    grains = read(False)
    wraps = {} if grains.image is None else wrapping(grains.image)
    axes = "".join(axis for axis, labels in wraps.items() if (labels > 0).any())
    return read(axes) if axes else grains


def _dimension(recipe: Recipe) -> int:
    name, d, domain = f"{recipe.prefix}dimension", recipe.dimension, recipe.domain
    if d is not None and d not in (2, 3):
        raise ValueError(f"{name} must be 2 or 3, but is {d!r}")
    if domain is None:
        return int(d or (3 if recipe.like is None else recipe.like.centroids.shape[1]))
    if not isinstance(domain, Domain) or domain.width.ndim or domain.dimension not in (2, 3):
        raise ValueError("domain must be a single Box, Polygon, Polytope or Mesh, in 2D or 3D")
    if d not in (None, domain.dimension):
        raise ValueError(f"{name} is {d}, but the domain is {domain.dimension}D")
    return domain.dimension


def _given_domain(recipe: Recipe, flags: tuple[bool, ...]) -> Measure | None:
    if (domain := recipe.domain) is None or not flags:
        return domain
    if not isinstance(domain, Box) or periodic_axes(domain) not in ((), flags):
        raise ValueError("periodic needs a Box that has no other periodic axes, or no domain")
    return Box(domain.lower, domain.upper, flags)


def _given_stretch(recipe: Recipe, d: int) -> Array:
    """One number is the factor along x, and d numbers are ratios."""
    name = f"{recipe.prefix}aspect"
    given = as_floats(1 if recipe.aspect is None else recipe.aspect, name).reshape(-1).tolist()
    lengths = np.array([*given, *[1.0] * (d - 1)] if len(given) == 1 else given)
    is_sound = len(lengths) == d and np.isfinite(lengths).all() and lengths.min() > 0
    if not (is_sound and lengths.max() <= _MOST_ASPECT * lengths.min()):
        raise ValueError(
            f"{name} takes one positive number or {d}, with ratios of at most {_MOST_ASPECT}, "
            f"but has {given}"
        )
    if lengths.min() == lengths.max():
        return np.eye(d)
    return np.diag(lengths / np.exp(np.log(lengths).mean()))


class Plan:
    """The grains and the domain of a recipe, which are known before the cells are."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.seed = recipe, as_count(recipe.seed, f"{recipe.prefix}seed", 0)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.model: Model | None = None
        self.has_too_few = False
        self.enough: int | None = None  # a count that would do instead
        d = _dimension(recipe)
        flags, stretch = as_axes(recipe.periodic, d), _given_stretch(recipe, d)
        domain = _given_domain(recipe, flags)
        if recipe.like is None:
            self.form, self.grains, side = Form(stretch), self._by_sigma(d), 1.0
        else:
            wraps = bool(flags if domain is None else periodic_axes(domain))
            self.model = self._model(stretch, wraps)
            self.form = self.model.form
            self.grains = self.model.grains(recipe.grain_count, self.seed)
            few, self.enough = too_few(self.model, recipe.grain_count)
            self.warnings, self.has_too_few = self.warnings + few, bool(few)
            side = self.grains.volumes.sum() ** (1 / d)
        self.domain = Box([0] * d, [side] * d, flags or False) if domain is None else domain
        self.scale = (float(self.domain.total) / self.grains.volumes.sum()) ** (1 / d)
        if self.model is not None and domain is not None:
            self.notes.append(
                f"the diameters are multiplied by {self.scale:.4g}, to fill the domain. About "
                f"{max(round(recipe.grain_count * self.scale**d), 1):,} grains would keep them"
            )

    def _by_sigma(self, d: int) -> Grains:
        count, sigma = self.recipe.grain_count, self.recipe.sigma
        if not (isinstance(sigma, int | float | np.number) and 0 <= sigma <= _MOST_SIGMA):
            name = f"{self.recipe.prefix}sigma"
            raise ValueError(f"{name} must lie from 0 to {_MOST_SIGMA}, but is {sigma!r}")
        return log_normal(count, d, sigma, self.seed)

    def _model(self, given: Array, wraps: bool) -> Model:
        recipe, d = self.recipe, len(given)
        measured, name = Measured.of(recipe.like, d), f"{recipe.prefix}aspect"
        own = measured.stretch
        ratio, angle = leaning_of(own)
        if wraps:
            own = along_axes(own)
        if measured.population.d < d:
            own = with_third_axis(own)
        if recipe.aspect is not None:
            return Model.of(measured, own, given)
        if measured.population.d < d:
            self.notes.append(
                f"a map tells nothing of z: the grains are made as thick as they are wide ({name} "
                "overrules that)"
            )
        if wraps and recipe.needs_flat_faces and np.ptp(own.diagonal()) > 0:
            self.warnings.append(
                f"the grains are elongated {ratio:.2f}:1, and the cells are not, since periodic "
                "ones would then have no flat faces for the outputs. Write voxels to keep that"
            )
            own = np.eye(d)
        elif wraps and ratio > _CLEAR_RATIO and angle > _CLEAR_ANGLE:
            self.warnings.append(
                f"the grains are elongated at {angle:.0f}° to an axis, and periodic cells can only "
                "be along the axes. A box with walls keeps that direction"
            )
        return Model.of(measured, own, own)

    def cells(self, grains: Grains) -> tuple[Cells, int]:
        """The cells of its grains, to which a caller may have added, and the steps they took."""
        cells, steps = relaxed(grains.volumes, self.domain, self.form, self.seed)
        return cells.with_grains(grains), steps

    def judged(self, cells: Cells) -> tuple[Likeness | None, list[str]]:
        """The cells beside any measured grains, and all the warnings."""
        if self.model is None:
            return None, self.warnings
        likeness, found = Likeness.of(self.model, cells), list(self.warnings)
        if not self.has_too_few:
            found += likeness.size_warnings(self.scale)
            found += likeness.shape_warnings() if self.recipe.aspect is None else []
        return likeness, found


def checked_count(count: Any, name: str) -> int:
    """A number of grains that can be made."""
    if as_count(count, name) > MOST_ROWS:
        raise ValueError(f"{name} must be at most {MOST_ROWS:,}, but is {count:,}")
    return int(count)


def _read(path: str | os.PathLike[str]) -> Grains:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        grains = read_unwrapped(lambda axes: read_grains(path, periodic=axes))
    for warning in grains.warnings:
        warnings.warn(f"{path}: {warning}", stacklevel=4)
    return grains


def _checked_like(like: Any, sigma: float) -> Grains | Partition:
    if isinstance(like, str | os.PathLike):
        like = _read(like)
    if not isinstance(like, Grains | Partition):
        raise ValueError(
            f"like must be Grains, a file of them or a tessellation, not {type(like).__name__}"
        )
    if like.centroids.ndim != 2 or like.centroids.shape[1] not in (2, 3):
        raise ValueError("like must be a single map or volume, in 2D or 3D")
    if isinstance(like, Grains) and not like.has_sizes:
        raise ValueError("like must have the grains' sizes, and its table has none")
    if sigma != USUAL_SIGMA:
        raise ValueError("like gives the sizes, so leave sigma out")
    return like


def generate(
    count: int,
    domain: Measure | None = None,
    *,
    like: Grains | Partition | str | os.PathLike[str] | None = None,
    dimension: int | None = None,
    periodic: Periodic = False,
    sigma: float = USUAL_SIGMA,
    aspect: float | Sequence[float] | None = None,
    seed: int = 0,
) -> Cells:
    """The polycrystal that ``torchlag generate`` makes, with its warnings. It has no gradient.

    By default its ``count`` grains fill the unit cube, or the unit square with ``dimension=2``.
    Their log diameters have the standard deviation ``sigma``, and their orientations are random.

    ``like`` is some ``Grains``, a file of them, or a tessellation. The cells then have its phases'
    shares, its texture, its sizes and any shapes, in the cube or the square that those sizes fill.
    From a map with ``dimension=3``, it is their sections across z that have its sizes and shapes,
    and the grains are made as thick along z as they are wide. A ``domain`` scales the sizes.

    ``aspect`` elongates the grains so many times along x, or in the ratios x, y[, z], in place of
    any measured elongation. ``periodic`` is True, a flag for each axis, or axes such as ``"xy"``.
    Periodic cells that are elongated are an ``AnisotropicTessellation``.

    >>> import torchlag as tl
    >>> tess = tl.generate(20, dimension=2, periodic=True)
    >>> tess.orientations.shape, round(float(tess.volumes.sum()), 6)
    (torch.Size([20, 3, 3]), 1.0)
    """
    model = None if like is None else _checked_like(like, sigma)
    given = domain, model, dimension, periodic, sigma, aspect, seed
    with torch.no_grad():
        plan = Plan(Recipe(checked_count(count, "count"), *given))
        grains = plan.grains
        if grains.orientations is None:
            grains = turned_at_random(grains, plan.seed)
        cells = plan.cells(grains)[0]
        for warning in plan.judged(cells)[1]:
            warnings.warn(warning, stacklevel=2)
    return cells
