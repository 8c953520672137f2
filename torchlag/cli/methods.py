"""Which fit the options ask for, and its settings."""

import warnings
from argparse import Namespace
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..anisotropic import fit_anisotropic
from ..arguments import as_number
from ..fitting import fit
from ..grains.record import Grains, image_box, row_labels
from ..measures.base import Measure
from ..measures.samples import Samples
from ..tessellation.anisotropic import AnisotropicTessellation
from ..tessellation.base import Partition
from .report import Report

_USUAL_T, _EXACT_T = 100.0, 1e4  # the second is for moments from the very samples
_MOST_VOXELS = 2**23  # that serve as samples themselves, in about 4 GB


def _refuse_without_ellipses(grains: Grains) -> None:
    if grains.covariances is None:
        causes = [f" ({note})" for note in grains.notes if note.startswith("no covariances")]
        raise ValueError(
            f"--anisotropic needs each grain's ellipse, and the table gave none{''.join(causes)}. "
            "Name their columns, as in --columns id,x,y,area,major,minor,angle"
        )


class Method(NamedTuple):
    """The options --anisotropic, --t, --centroid-noise and --volume-noise."""

    is_anisotropic: bool = False
    t: float | None = None
    centroid_noise: float = 0.0
    volume_noise: float = 0.0

    @classmethod
    def of(cls, options: Namespace) -> "Method":
        """Checked."""
        noise = [
            as_number(getattr(options, f"{name}_noise"), f"--{name}-noise", 0, strict=False)
            for name in ("centroid", "volume")
        ]
        if options.anisotropic and any(noise):
            raise ValueError(
                "--centroid-noise and --volume-noise are for flat cells. "
                "With --anisotropic, a lower --t allows for noise"
            )
        t = None if options.t is None else as_number(options.t, "--t", 1)
        return cls(options.anisotropic, t, *noise)

    def fit(self, grains: Grains, domain: Measure, is_image: bool) -> tuple[Partition, Report]:
        """The cells, and the settings for the report. ``is_image`` says that the domain is one."""
        rows, t = (grains.centroids, grains.volumes), self.t or _USUAL_T
        if not self.is_anisotropic:
            noise: Report = {
                "centroid_noise": self.centroid_noise,
                "volume_noise": self.volume_noise,
            }
            return fit(*rows, domain, t=t, **noise), {"anisotropic": False, "t": t} | noise
        _refuse_without_ellipses(grains)
        assert grains.covariances is not None
        if is_image and grains.image is not None and grains.image.size <= _MOST_VOXELS:
            domain = Samples.from_image(
                np.isin(grains.image, row_labels(grains)), image_box(grains)
            )
            t = self.t or _EXACT_T
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the report has them
            tess = fit_anisotropic(*rows, grains.covariances, domain, t=t)
        return tess, {"anisotropic": True, "t": t}


def filling(tess: Partition, domain: Measure) -> Partition:
    """Cells that were fitted on an image's voxels go on to fill its domain."""
    if isinstance(tess, AnisotropicTessellation):
        scale = domain.total / tess.measure.total
        volumes = {"volumes": scale * tess.volumes, "hard_volumes": scale * tess.hard_volumes}
        tess = replace(tess, measure=domain, **volumes)  # type: ignore[arg-type]
    return tess
