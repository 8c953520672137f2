"""What each command does, from its options to its report."""

import itertools
import warnings
from argparse import Namespace

import numpy as np

from ..arguments import as_count
from ..grains.comparison import compare
from ..grains.reading import Grains, as_axes, read_grains
from ..grains.regions import cylinder
from ..io.labels import Array
from ..io.limits import MOST_ROWS
from ..kernels.runtime.jit import timed
from ..measures.base import Measure, kind_of, periodic_axes
from ..measures.domains import Box
from ..quantization import quantize
from ..tessellation.base import Partition
from .doubts import doubts_about
from .methods import Method, named
from .outputs import Outputs
from .progress import showing_steps
from .report import Report


def _given_domain(options: Namespace) -> Measure | None:
    if (numbers := options.box) is not None:
        if len(numbers) not in (4, 6):
            raise ValueError("--box takes X0 Y0 X1 Y1, or X0 Y0 Z0 X1 Y1 Z1")
        lower, upper = np.reshape(numbers, (2, -1))
        if not (np.isfinite(numbers).all() and (lower < upper).all()):
            raise ValueError(
                "--box takes the lower corner and then the upper one, both finite, "
                f"but has {lower.tolist()} and {upper.tolist()}"
            )
        return Box(lower, upper, as_axes(options.periodic, len(lower)) or False)
    if (numbers := options.cylinder) is not None:
        if options.periodic:
            raise ValueError("--periodic needs a box, and --cylinder is none")
        shaped = len(numbers) == 3 or (len(numbers) == 5 and numbers[3] < numbers[4])
        if not (shaped and np.isfinite(numbers).all() and numbers[2] > 0):
            raise ValueError(
                "--cylinder takes X Y RADIUS Z0 Z1, or X Y RADIUS in 2D, "
                "with RADIUS above 0 and Z1 above Z0"
            )
        return cylinder(*numbers)
    return None


def _describe(tess: Partition, source: str, seconds: float) -> Report:
    lower, upper = tess.measure.bounds.tolist()
    domain = {"kind": kind_of(tess.measure), "source": source, "lower": lower, "upper": upper}
    if flags := periodic_axes(tess.measure):
        domain["periodic"] = "".join(itertools.compress("xyz", flags))
    return {
        "cells": len(tess.volumes),
        "dimension": tess.measure.dimension,
        "domain": domain,
        "iterations": int(tess.iterations),
        "seconds": seconds,
        "notes": [],
        "warnings": [],
    }


def _fit(grains: Grains, measure: Measure, source: str, method: Method) -> tuple[Partition, Report]:
    with showing_steps("fit"):
        (tess, settings), seconds = timed(lambda: method.fit(grains, measure, source == "image"))
    report = settings | compare(tess, grains, (method.centroid_noise, method.volume_noise))
    tess = named(tess, grains, measure)
    report = _describe(tess, source, seconds) | report
    doubts = [*grains.warnings, *doubts_about(report, grains)]
    return tess, report | {"notes": list(grains.notes), "warnings": doubts}


def run_fit(options: Namespace) -> Report:
    """Fit the grains of a file."""
    method, given = Method.of(options), _given_domain(options)
    outputs = Outputs(options, options.file, method.is_anisotropic)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the report has them
        grains = read_grains(
            options.file,
            options.columns,
            skip_invalid=options.skip_invalid,
            decimal=options.decimal,
            dataset=options.dataset,
            spacing=options.spacing,
            background=options.background,
            select=dict(options.select) or None,
            as_image=options.as_image,
            periodic=options.periodic,
        )
    if given is None:
        measure, source = grains.domain(), "inferred" if grains.image is None else "image"
    else:
        measure, source = given, "--box" if options.box else "--cylinder"
    if (d := grains.centroids.shape[1]) != measure.dimension:
        raise ValueError(f"the grains are {d}D, but {source} is {measure.dimension}D")
    if grains.periodic and grains.bounds is not None:
        near = 1e-6 * np.ptp(grains.bounds, axis=0)
        if not np.allclose(measure.bounds.numpy(), grains.bounds, 0, near):
            raise ValueError("--periodic takes an image's periods from its voxels: leave --box out")
    outputs.choose_grid(measure, len(grains.ids), grains if given is None else None)
    tess, report = _fit(grains, measure, source, method)
    report["file"] = str(options.file)
    if grains.image is None or grains.bounds is None:
        report |= {"columns": grains.columns, "skipped_lines": list(grains.skipped)}
    else:
        counts = grains.image.shape[::-1]
        report |= {
            "voxels": counts,
            "spacing": (np.diff(grains.bounds, axis=0)[0] / counts).tolist(),
        }
    outputs.write(tess, grains, report)
    return report


def _log_normal(count: int, sigma: float, seed: int, measure: Measure) -> Array:
    """Volumes that fill a measure. The logarithms of their diameters have the deviation sigma."""
    volumes = np.random.default_rng(seed).lognormal(0, sigma * measure.dimension, count)
    return volumes * (float(measure.total) / volumes.sum())


def run_generate(options: Namespace) -> Report:
    """Make a centroidal tessellation with log-normal volumes."""
    count, seed = as_count(options.grains, "GRAINS"), as_count(options.seed, "--seed", 0)
    if count > MOST_ROWS:
        raise ValueError(f"GRAINS must be at most {MOST_ROWS:,}, but is {count:,}")
    if not 0 <= options.sigma <= 2:
        raise ValueError(f"--sigma must lie from 0 to 2, but is {options.sigma:g}")
    given, outputs = _given_domain(options), Outputs(options)
    measure = given or Box([0, 0, 0], [1, 1, 1], as_axes(options.periodic, 3) or False)
    outputs.choose_grid(measure, count)
    volumes = _log_normal(count, options.sigma, seed, measure)
    tess, seconds = timed(lambda: quantize(volumes, measure, seed=seed))
    source = "default" if given is None else "--box" if options.box else "--cylinder"
    report = _describe(tess, source, seconds) | {"sigma": options.sigma, "seed": seed}
    report["max_volume_error"] = float(np.abs(tess.volumes.numpy() / volumes - 1).max())
    outputs.write(tess, None, report)
    return report


def run_demo(options: Namespace) -> Report:
    """Make 150 grains, keep only their centroids and areas, and fit those."""
    outputs, box = Outputs(options), Box([0, 0], [100, 100])
    volumes = _log_normal(150, 0.4, 0, box)
    outputs.choose_grid(box, len(volumes))
    made = quantize(volumes, box, tol=0.2, progress=False)
    ids = tuple(str(row + 1) for row in range(len(volumes)))
    note = "the fit sees only their centroids and areas"
    grains = Grains(made.centroids.numpy(), made.volumes.numpy(), ids, notes=(note,))
    tess, report = _fit(grains, box, "default", Method())
    outputs.write(tess, grains, report)
    return report


COMMANDS = {"fit": run_fit, "generate": run_generate, "demo": run_demo}
