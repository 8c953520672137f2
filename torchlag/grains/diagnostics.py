"""What looks wrong in a fit's report, and what to try."""

import math
from typing import Any

import numpy as np

from ..errors import name_rows
from ..measures.base import Measure, periodic_axes
from ..measures.samples import Samples
from .record import Grains

Report = dict[str, Any]  # as --json prints it

_MAX_CENTROID_ERROR = 0.04  # RMS, of a cell size. Clean, equiaxed maps leave half of this
_NOISE_FACTOR = 2.0  # times the error that the noise accounts for
_ASPECT_FACTOR = 1.3  # grains whose aspect ratio is so many times their cells' are not like them


def _domain_warnings(report: Report, grains: Grains, domain: Measure) -> list[str]:
    """Signs that the domain is not the one that the grains came from."""
    found, fill = [], 1 / report["volume_scale"]
    if not 0.9 <= fill <= 1.1:
        found.append(
            f"the grains fill {100 * fill:.3g}% of the domain, so their volumes are multiplied by "
            f"{1 / fill:.3g}. Check the units, and the domain (--box, --cylinder)"
        )
    if (shift := math.hypot(*report["centroid_shift"])) > report["cell_size"]:
        found.append(
            f"the grains' mean is {shift:.3g} from the domain's centre, and is moved there"
        )
    lower, upper = domain.bounds.numpy()
    centroids = grains.centroids + report["centroid_shift"]
    beyond = np.maximum(lower - centroids, centroids - upper) > report["cell_size"]
    beyond[:, list(periodic_axes(domain))] = False
    if ids := [grains.ids[row] for row in np.flatnonzero(beyond.any(1))]:
        found.append(
            f"the centroid is over a cell size outside the domain for {name_rows(ids, 'grain')}. "
            "Check the domain (--box, --cylinder)"
        )
    if report.get("voxel_agreement", 1) < 0.5:
        wraps = "" if grains.periodic else "periodic (--periodic), "
        found.append(
            f"most voxels are in the wrong cell: the grains may be {wraps}far from convex, "
            "or grey levels and not labels"
        )
    if isinstance(domain, Samples) and not report["anisotropic"]:
        found.append(
            "the background is too ragged for exact cells: volumes are approximate, "
            "and the cells of a .vtu or a picture run on through the background"
        )
    return found


def _remedy(report: Report, grains: Grains) -> str:
    """An image's moments have no noise, so only the grains' shapes can be at fault."""
    if report["anisotropic"]:
        if grains.image is not None:
            return "Check for labels that lie in several pieces, or lower --t"
        return "Check the ellipses' convention (--columns) and the domain, or lower --t"
    if grains.image is not None:
        return "Flat faces do not suit these grains: try --anisotropic"
    remedy = "If the grains are elongated, try --anisotropic"
    if grains.covariances is None:
        remedy += ", which needs their ellipses"
    if report["method"] == "estimated":
        return remedy
    return (
        f"{remedy}. If the table has noise, it is estimated when you give none of "
        "--exact-volumes, --centroid-noise and --volume-noise"
    )


def _cell_warnings(report: Report, grains: Grains) -> list[str]:
    """Signs that the cells are not like the grains."""
    found, size = [], report["cell_size"]
    if ids := report["slivers"]:
        found.append(
            f"{len(ids):,} of the cells {'is a sliver' if len(ids) == 1 else 'are slivers'}, "
            f"far longer than measured ({name_rows(ids, 'grain')})"
        )
    noise = report.get("centroid_noise", 0) * math.sqrt(grains.centroids.shape[1])
    measured, fitted = report["aspect_ratios"]["measured"], report["aspect_ratios"]["fitted"]
    if report["centroid_rms"] > _MAX_CENTROID_ERROR * size + _NOISE_FACTOR * noise:
        found.append(f"the centroids are off by {report['centroid_rms'] / size:.0%} of a cell size")
    elif (
        report["method"] == "estimated"
        and measured
        and measured["p50"] > _ASPECT_FACTOR * fitted["p50"]
    ):
        found.append(  # an estimate takes elongated grains for noise
            f"the cells' median aspect ratio is {fitted['p50']:.1f}, "
            f"and the grains' is {measured['p50']:.1f}"
        )
    found = [f"{warning}. {_remedy(report, grains)}" for warning in found]
    if report["method"] == "estimated" and (ids := report["shrunken"]):
        found.append(
            f"the cells have under a tenth of the measured volume for {name_rows(ids, 'grain')}. "
            "--exact-volumes holds every volume, but noise in them then displaces the cells"
        )
    if ids := report["empty_cells"]:
        found.append(
            f"no sample is in the cell of {name_rows(ids, 'grain')}. Such a grain may be smaller "
            "than a few samples, repeat another, or lie in many pieces"
        )
    return found


def diagnose(report: Report, grains: Grains, domain: Measure) -> list[str]:
    """The warnings that a fit's report calls for."""
    if not grains.has_sizes:
        return []
    return _domain_warnings(report, grains, domain) + _cell_warnings(report, grains)
