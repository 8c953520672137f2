"""From measured grains to their cells, with a report on how well those match."""

import warnings
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..calls.noise import is_auto
from ..calls.options import check_measure
from ..io.saved import NOISES
from ..kernels.runtime.clock import timed
from ..measures.base import Measure
from ..tessellation.anisotropic import AnisotropicTessellation
from ..tessellation.base import Partition
from ..tessellation.result import Tessellation
from .comparison import compare, voxel_agreement
from .doubts import doubts_about
from .methods import Method, Noise, Request, cells_by
from .record import Grains


def domain_for(grains: Grains, given: Measure | None, name: str) -> Measure:
    """The grains' own domain, or one that suits them, which the user knows by this name."""
    if given is None:
        return grains.domain()
    if (d := grains.centroids.shape[1]) != check_measure(given).dimension:
        raise ValueError(f"the grains are {d}D, but {name} is {given.dimension}D")
    if grains.periodic and grains.bounds is not None:
        near = 1e-6 * np.ptp(grains.bounds, axis=0)
        if not np.allclose(given.bounds.numpy(), grains.bounds, 0, near):
            raise ValueError(
                f"--periodic takes an image's periods from its voxels: leave {name} out"
            )
    return given


def _settings(method: Method, tess: Partition) -> dict[str, Any]:
    """An estimate differs from row to row, and is given as its mean by volume."""
    found = {"method": method.name, "anisotropic": method.name == "anisotropic", "t": method.t}
    for name in NOISES:
        if (used := getattr(tess, name, None)) is not None:
            mean = float(used @ tess.volumes / tess.volumes.sum())
            found[name] = mean if is_auto(given := getattr(method, name)) else given
    return found


def fit_and_report(
    grains: Grains, domain: Measure, request: Request, on_image: bool
) -> tuple[Partition, dict[str, Any]]:
    """The cells, and the report's keys on the fit. ``on_image`` says that the domain is one."""
    methods = request.methods(grains, on_image)
    fits, seconds = timed(lambda: [cells_by(own, grains, domain, on_image) for own in methods])
    report: dict[str, Any] = {"iterations": sum(int(own.iterations) for own in fits)}
    best = 0
    if len(fits) > 1:
        scores = [voxel_agreement(own, grains) for own in fits]
        best = int(np.argmax(scores))
        report["tried"] = {own.name: score for own, score in zip(methods, scores, strict=True)}
    method, tess = methods[best], fits[best]
    if not grains.has_sizes:
        grains = replace(grains, volumes=tess.volumes.numpy())
    report |= _settings(method, tess) | compare(tess, grains, method) | {"seconds": seconds}
    report["warnings"] = doubts_about(report, grains, domain)
    return tess.with_grains(grains), report


def fit_grains(
    grains: Grains,
    domain: Measure | None = None,
    *,
    anisotropic: bool = False,
    exact_volumes: bool = False,
    t: float | None = None,
    centroid_noise: Noise | None = None,
    volume_noise: Noise | None = None,
) -> Tessellation | AnisotropicTessellation:
    """The cells that ``torchlag fit`` gives some grains, with its options and its warnings.

    ``domain`` defaults to ``grains.domain()``. The noise of a table is estimated, unless it is
    given or ``exact_volumes`` is set. An image gets that fit or the one with exact volumes,
    whichever has more voxels right. The result has the grains' ids, orientations and phases.

    >>> import numpy as np, torchlag as tl
    >>> grains = tl.Grains(np.array([[0.5, 0.5], [2.5, 0.5]]), np.array([1.0, 3.0]), ("a", "b"))
    >>> tess = tl.fit_grains(grains, exact_volumes=True)
    >>> tess.ids, tess.volumes.round(decimals=3).tolist()
    (('a', 'b'), [1.0, 3.0])
    """
    if not isinstance(grains, Grains):
        raise ValueError(
            f"grains must come from read_grains, but is of the type {type(grains).__name__}"
        )
    request = Request(anisotropic, exact_volumes, t, centroid_noise, volume_noise).checked()
    on_image = domain is None and grains.image is not None
    tess, report = fit_and_report(grains, domain_for(grains, domain, "domain"), request, on_image)
    for doubt in report["warnings"]:
        warnings.warn(doubt, stacklevel=2)
    return cast(Tessellation | AnisotropicTessellation, tess)
