"""From measured grains to their cells, with a report on how well those match."""

import warnings
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..calls.noise import is_auto
from ..calls.options import check_measure
from ..io.saved import NOISES
from ..measures.base import Measure
from ..ops.runtime.clock import timed
from ..tessellation.anisotropic import AnisotropicTessellation
from ..tessellation.base import Partition
from ..tessellation.result import Tessellation
from .comparison import compare, voxel_agreement
from .diagnostics import diagnose
from .methods import Method, Noise, Request, cells_by, exact_if_clean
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


def best_fit(
    methods: list[Method], grains: Grains, domain: Measure, on_image: bool
) -> tuple[Method, Partition, dict[str, Any]]:
    """One method and its cells, and the report's keys on the choice."""
    first, last = methods[0], methods[-1]
    if len(methods) > 1 and grains.image is not None:
        fits = [cells_by(method, grains, domain, on_image) for method in methods]
        scores = [voxel_agreement(tess, grains) for tess in fits]
        best, names = int(np.argmax(scores)), [method.name for method in methods]
        return methods[best], fits[best], {"tried": dict(zip(names, scores, strict=True))}
    if len(methods) > 1 and first.t and (tess := exact_if_clean(grains, domain, first.t)):
        return first, tess, {}
    return last, cells_by(last, grains, domain, on_image), {}


def fit_and_report(
    grains: Grains, domain: Measure, request: Request, on_image: bool
) -> tuple[Partition, dict[str, Any]]:
    """The cells, and the report's keys on the fit. ``on_image`` says that the domain is one."""
    methods = request.methods(grains, on_image)
    (method, tess, report), seconds = timed(lambda: best_fit(methods, grains, domain, on_image))
    report["iterations"] = int(tess.iterations)
    if not grains.has_sizes:
        grains = replace(grains, volumes=tess.volumes.numpy())
    report |= _settings(method, tess) | compare(tess, grains, method) | {"seconds": seconds}
    report["warnings"] = diagnose(report, grains, domain)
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

    ``domain`` defaults to ``grains.domain()``. With no options, a table's volumes are held exactly
    if its centroids can be met too, and otherwise its noise is estimated. An image gets whichever
    of those fits has more voxels right. The result has the grains' ids, orientations and phases.

    >>> import numpy as np, torchlag as tl
    >>> grains = tl.Grains(np.array([[0.5, 0.5], [2.5, 0.5]]), np.array([1.0, 3.0]), ("a", "b"))
    >>> tess = tl.fit_grains(grains, tl.Box([0, 0], [4, 1]))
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
    for warning in report["warnings"]:
        warnings.warn(warning, stacklevel=2)
    return cast(Tessellation | AnisotropicTessellation, tess)
