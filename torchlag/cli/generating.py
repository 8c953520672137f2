"""The command that makes a polycrystal."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from ..grains.record import Grains
from ..grains.statistics import statistics, summaries
from ..grains.synthetic.generating import (
    USUAL_SIGMA,
    Plan,
    Recipe,
    checked_count,
    read_unwrapped,
    turned_at_random,
)
from ..ops.runtime.clock import timed
from ..tessellation.formats import FLAT_SUFFIXES
from .inputs import given_domain, measured, supply_of
from .options import READING
from .outputs import Outputs
from .report import Report, describe


def _like(options: Namespace) -> Grains | None:
    """The grains of --like."""
    if options.like is None:
        for name in READING:
            if (value := getattr(options, name)) is not None and value is not False and value != []:
                raise ValueError(f"--{name.replace('_', '-')} is for the file of --like")
        if options.side_table is None and (options.frame or options.crystal_x):
            raise ValueError("--frame and --crystal-x are for the file of --like or --side-table")
        return None
    like = read_unwrapped(lambda axes: measured(options, options.like, axes))
    if not like.has_sizes:
        raise ValueError(
            f"{options.like}: --like draws the grains' sizes, and the table has none. If a column "
            "is a size, give it the role area, volume, diameter or radius in --columns"
        )
    return like


def _recipe(options: Namespace, count: int, like: Grains | None) -> Recipe:
    is_flat = any(path.suffix.lower() in FLAT_SUFFIXES for path in options.output)
    sigma = USUAL_SIGMA if options.sigma is None else options.sigma
    given = options.dimension, options.periodic, sigma, options.aspect, options.seed
    return Recipe(count, given_domain(options), like, *given, "--", is_flat or options.seeds_in_box)


def _grains(options: Namespace, plan: Plan) -> Grains:
    """The plan's, with what the options add and all the notes."""
    grains, like = plan.grains, plan.recipe.like
    if like is not None:
        grains = replace(grains, notes=(*like.notes, *plan.notes), warnings=like.warnings)
    else:
        grains = supply_of(options).added_to(grains)
    if like is None and options.damask is not None and grains.unit is None:
        grains = replace(grains, unit="m", notes=(*grains.notes, "lengths are metres (see --unit)"))
    return turned_at_random(grains, plan.seed) if grains.orientations is None else grains


def run_generate(options: Namespace) -> Report:
    """Make a polycrystal, with log-normal sizes or like measured grains."""
    count, outputs = checked_count(options.grains, "GRAINS"), Outputs(options, options.like)
    recipe = _recipe(options, count, _like(options))
    plan, planning = timed(lambda: Plan(recipe))
    factors = plan.form.stretch.diagonal()
    if options.periodic and recipe.needs_flat_faces and factors.max() > factors.min():
        raise ValueError(
            "--aspect with --periodic makes anisotropic cells, "
            f"which have no {', no '.join(FLAT_SUFFIXES)} and no --seeds-in-box"
        )
    grains = _grains(options, plan)
    outputs.prepare(plan.domain, grains)
    (tess, steps), seconds = timed(lambda: plan.cells(grains))
    likeness, warnings = plan.judged(tess)
    source = "default" if recipe.domain is None else "--box" if options.box else "--cylinder"
    report = describe(tess, grains, source) | summaries(generated=statistics(tess))
    report |= {
        "sigma": recipe.sigma,
        "seed": plan.seed,
        "aspect": (factors / factors.min()).tolist(),
    }
    report |= {"iterations": steps, "seconds": planning + seconds}
    report["warnings"] += warnings
    if likeness is not None:
        report |= {"sigma": None, "like": str(options.like), "grains_needed": plan.enough}
        report |= likeness.report()
    wanted = grains.volumes * plan.scale ** len(factors)
    report["max_volume_error"] = float(np.abs(tess.volumes.numpy() / wanted - 1).max())
    outputs.write(tess, None, report, likeness)
    return report
