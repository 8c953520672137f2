"""What each command does, from its options to its report."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from ..grains.fitting import domain_for, fit_and_report
from ..grains.methods import Request
from ..grains.record import Grains
from ..grains.synthetic.generating import log_normal, turned_at_random
from ..io.crystals import crystals_of
from ..measures.base import Measure
from ..measures.domains import Box
from ..quantization import quantize
from ..tessellation.anisotropic import AnisotropicTessellation
from ..tessellation.base import Partition, exporter
from ..tessellation.loading import load
from .compiling import run_compile
from .generating import run_generate
from .inputs import given_domain, measured, supply_of, with_drawn_orientations
from .outputs import Outputs
from .progress import showing_steps
from .report import Report, describe


def _fit(
    grains: Grains, measure: Measure, source: str, request: Request
) -> tuple[Partition, Report]:
    with showing_steps("fit"):
        tess, report = fit_and_report(grains, measure, request, source == "image")
    described = describe(tess, grains, source)
    return tess, described | report | {"warnings": described["warnings"] + report["warnings"]}


def run_fit(options: Namespace) -> Report:
    """Fit the grains of a file."""
    noise = options.centroid_noise, options.volume_noise
    request = Request(options.anisotropic, options.exact_volumes, options.t, *noise).checked()
    given, outputs = given_domain(options), Outputs(options, options.file, options.anisotropic)
    grains = measured(options, options.file, options.periodic)
    grains = with_drawn_orientations(grains, options.random_orientations)
    if given is None:
        source = "inferred" if grains.image is None else "image"
    else:
        source = "--box" if options.box else "--cylinder"
    measure = domain_for(grains, given, source)
    outputs.prepare(measure, grains, is_fit=True, on_image=source == "image")
    tess, report = _fit(grains, measure, source, request)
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


def run_convert(options: Namespace) -> Report:
    """Write a saved tessellation in other formats."""
    if not (options.output or options.plot or options.damask):
        raise ValueError("there is nothing to write: give -o, --damask or --plot")
    supply, tess = supply_of(options), load(options.file)
    outputs = Outputs(options, options.file, isinstance(tess, AnisotropicTessellation))
    export = exporter(tess, False)
    rows = tess.centroids.numpy(), tess.volumes.numpy(), tuple(export.ids)
    grains = supply.added_to(Grains(*rows, unit=tess.unit, **crystals_of(tess)._asdict()))
    grains = with_drawn_orientations(grains, options.random_orientations)
    outputs.prepare(tess.measure, grains)
    report = describe(tess, grains, "saved") | {"file": str(options.file)}
    outputs.write(tess.with_grains(grains), None, report)
    return report


def run_demo(options: Namespace) -> Report:
    """Make 150 grains, keep only their centroids and areas, and fit those."""
    outputs, box = Outputs(options), Box([0, 0], [100, 100])
    grains = turned_at_random(log_normal(150, 2, 0.4, 0), 0)
    note = "the fit sees only their centroids and areas"
    grains = replace(grains, notes=(note,), unit="µm", lattices=("cubic",) * len(grains.ids))
    outputs.prepare(box, grains, is_fit=True)
    made = quantize(grains.volumes, box, tol=0.2, progress=False)
    grains = replace(grains, centroids=made.centroids.numpy(), volumes=made.volumes.numpy())
    tess, report = _fit(grains, box, "default", Request())
    outputs.write(tess, grains, report)
    return report


COMMANDS = {
    "fit": run_fit,
    "generate": run_generate,
    "convert": run_convert,
    "demo": run_demo,
    "compile": run_compile,
}
