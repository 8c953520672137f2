"""The command that makes a polycrystal."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from ..arguments import as_count
from ..grains.record import Grains, as_axes
from ..grains.synthetic import drawn_like, log_normal, relaxed
from ..io.labels import Array
from ..io.limits import MOST_ROWS
from ..measures.base import Measure
from ..measures.domains import Box
from ..ops.runtime.clock import timed
from ..tessellation.formats import FLAT_SUFFIXES
from .inputs import given_domain, measured, supply_of, turned_at_random
from .options import READING
from .outputs import Outputs
from .report import Report, describe

_USUAL_SIGMA, _MOST_ASPECT = 0.35, 100


def _stretch(options: Namespace, d: int) -> Array:
    """The factors along the axes, whose product is 1."""
    given = options.aspect or [1.0]
    lengths = np.array([*given, *[1.0] * (d - 1)] if len(given) == 1 else given)
    is_sound = len(lengths) == d and np.isfinite(lengths).all() and lengths.min() > 0
    if not (is_sound and lengths.max() <= _MOST_ASPECT * lengths.min()):
        raise ValueError(
            f"--aspect takes one positive number or {d}, with ratios of at most {_MOST_ASPECT}, "
            f"but has {given}"
        )
    if lengths.min() == lengths.max():
        return np.ones(d)
    needs_seeds = any(path.suffix.lower() in FLAT_SUFFIXES for path in options.output)
    if options.periodic and (needs_seeds or options.seeds_in_box):
        raise ValueError(
            "--aspect with --periodic makes anisotropic cells, "
            f"which have no {', no '.join(FLAT_SUFFIXES)} and no --seeds-in-box"
        )
    return lengths / np.exp(np.log(lengths).mean())


def _by_sigma(options: Namespace, count: int, d: int) -> tuple[Grains, Report]:
    for name in READING:
        if (value := getattr(options, name)) is not None and value is not False and value != []:
            raise ValueError(f"--{name.replace('_', '-')} is for the file of --like")
    if options.side_table is None and (options.frame or options.crystal_x):
        raise ValueError("--frame and --crystal-x are for the file of --like or --side-table")
    sigma = _USUAL_SIGMA if options.sigma is None else options.sigma
    if not 0 <= sigma <= 2:
        raise ValueError(f"--sigma must lie from 0 to 2, but is {sigma:g}")
    grains = supply_of(options).added_to(log_normal(count, d, sigma, options.seed))
    if options.damask is not None and grains.unit is None:
        grains = replace(grains, unit="m", notes=(*grains.notes, "lengths are metres (see --unit)"))
    return grains, {"sigma": sigma}


def _by_likeness(options: Namespace, count: int, given: Measure | None) -> tuple[Grains, Report]:
    model = measured(options, options.like, bool(options.periodic))
    if not model.has_sizes:
        raise ValueError(
            f"{options.like}: --like draws the grains' sizes, and the table has none. If a column "
            "is a size, give it the role area, volume, diameter or radius in --columns"
        )
    own, notes, warnings = model.centroids.shape[1], list(model.notes), list(model.warnings)
    d = own if given is None else given.dimension
    grains = drawn_like(model, count, d, options.seed)
    if d != own:
        warnings.append(
            f"the {d}D grains take the diameters of {own}D ones, "
            "with no allowance for a section being smaller than its grain"
        )
    if given is not None:
        scale = (float(given.total) / grains.volumes.sum()) ** (1 / d)
        notes.append(f"the diameters are multiplied by {scale:.4g}, to fill the domain")
    grains = replace(grains, notes=tuple(notes), warnings=tuple(warnings))
    return grains, {"sigma": None, "like": str(options.like)}


def run_generate(options: Namespace) -> Report:
    """Make a centroidal tessellation, with log-normal sizes or those of measured grains."""
    count, seed = as_count(options.grains, "GRAINS"), as_count(options.seed, "--seed", 0)
    if count > MOST_ROWS:
        raise ValueError(f"GRAINS must be at most {MOST_ROWS:,}, but is {count:,}")
    given, outputs = given_domain(options), Outputs(options, options.like)
    if options.like is None:
        grains, settings = _by_sigma(options, count, 3 if given is None else given.dimension)
    else:
        grains, settings = _by_likeness(options, count, given)
    if grains.orientations is None:
        grains = turned_at_random(grains, seed)
    d = grains.centroids.shape[1]
    side = 1.0 if options.like is None else grains.volumes.sum() ** (1 / d)
    measure = given or Box([0] * d, [side] * d, as_axes(options.periodic, d) or False)
    stretch = _stretch(options, d)
    outputs.prepare(measure, grains)
    volumes = grains.volumes * (float(measure.total) / grains.volumes.sum())
    (tess, steps), seconds = timed(lambda: relaxed(volumes, measure, stretch, seed))
    tess = tess.with_grains(grains)
    source = "default" if given is None else "--box" if options.box else "--cylinder"
    report = describe(tess, grains, source) | settings | {"seed": seed}
    report |= {"aspect": (stretch / stretch.min()).tolist()}
    report |= {"iterations": steps, "seconds": seconds}
    report["max_volume_error"] = float(np.abs(tess.volumes.numpy() / volumes - 1).max())
    outputs.write(tess, None, report)
    return report
