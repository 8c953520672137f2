"""The ways to fit cells to grains, and which of them some options ask for."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..anisotropic import fit_anisotropic
from ..arguments import as_number
from ..calls.noise import is_auto, shift_of, with_noise
from ..calls.rows import check_rows
from ..diagrams import diagram
from ..errors import ConvergenceError, name_rows
from ..fitting import fit
from ..io.tables.shapes import advice_on_shapes
from ..measures.base import Measure
from ..measures.samples import Samples
from ..tessellation.base import Partition
from .boxes import usual_guess
from .record import Grains, image_box, inside_mask

Noise = float | str  # a number, or "auto"

_USUAL_T, _EXACT_T = 100.0, 1e4  # the second is for moments from the very samples
_MOST_VOXELS = 2**23  # that serve as samples themselves, in about 4 GB
_CLEAN = 0.09  # of the guess's error in the centroids: an exact fit of noisy data leaves more
_CLEAN_STEPS = 40  # and takes more


class Method(NamedTuple):
    """One fit. The names are those of the report."""

    name: str  # exact, estimated, stated, anisotropic or voronoi
    t: float | None = None
    centroid_noise: Noise = 0.0
    volume_noise: Noise = 0.0


class Request(NamedTuple):
    """The options of a fit, checked. Those that were left out are None."""

    is_anisotropic: bool = False
    exact_volumes: bool = False
    t: float | None = None
    centroid_noise: Noise | None = None
    volume_noise: Noise | None = None

    def checked(self) -> "Request":
        """Refuse what no grains could make sense of."""
        given = {"--centroid-noise": self.centroid_noise, "--volume-noise": self.volume_noise}
        for name, noise in given.items():
            if noise is not None and not is_auto(noise):
                as_number(noise, name, 0, strict=False)
        if self.is_anisotropic and (any(given.values()) or self.exact_volumes):
            raise ValueError(
                "--centroid-noise, --volume-noise and --exact-volumes are for flat cells. "
                "With --anisotropic, a lower --t allows for noise"
            )
        if self.exact_volumes and self.volume_noise:
            raise ValueError("--exact-volumes allows no --volume-noise: leave one of them out")
        if self.t is not None:
            as_number(self.t, "--t", 1)
        return self

    def methods(self, grains: Grains, on_image: bool) -> list[Method]:
        """The fit to make, or by default the exact and the estimated one, to choose from."""
        if not grains.has_sizes:
            if self != Request():
                raise ValueError(
                    "the table has no sizes, so its cells are Voronoi cells, and there is no fit "
                    "to give options to. If a column is a size, name it in --columns"
                )
            return [Method("voronoi")]
        if self.is_anisotropic:
            _refuse_without_shapes(grains)
            is_exact = _fits_on_voxels(grains, on_image)
            return [Method("anisotropic", self.t or (_EXACT_T if is_exact else _USUAL_T))]
        given, t = (self.centroid_noise, self.volume_noise), self.t or _USUAL_T
        default: Noise = 0.0 if self.exact_volumes else "auto"
        noise = [default if own is None else own for own in given]
        name = "estimated" if "auto" in noise else "stated" if any(noise) else "exact"
        if given == (None, None) and not self.exact_volumes:
            return [Method("exact", t), Method(name, t, *noise)]
        return [Method(name, t, *noise)]


def _fits_on_voxels(grains: Grains, on_image: bool) -> bool:
    """Whether an anisotropic fit takes the image's voxels as its samples."""
    return on_image and grains.image is not None and grains.image.size <= _MOST_VOXELS


def _refuse_without_shapes(grains: Grains) -> None:
    if grains.covariances is None:
        causes = [f" ({note})" for note in grains.notes if note.startswith("no covariances")]
        raise ValueError(
            f"--anisotropic needs each grain's ellipse, and the table gave none{''.join(causes)}. "
            f"{advice_on_shapes(grains.centroids.shape[1])}"
        )


def _voronoi_cells(grains: Grains, domain: Measure) -> Partition:
    tess = diagram(grains.centroids, None, domain)
    if empty := [grains.ids[row] for row in np.flatnonzero(tess.volumes.numpy() == 0)]:
        raise ValueError(
            f"no Voronoi cell is left for {name_rows(empty, 'grain')}, whose centroid repeats "
            "another or lies outside the domain. Remove such rows, or give a larger domain"
        )
    return tess


def _curved_cells(grains: Grains, domain: Measure, t: float, on_image: bool) -> Partition:
    """Cells that are fitted on an image's own voxels go on to fill its domain."""
    assert grains.covariances is not None
    measure = domain
    if _fits_on_voxels(grains, on_image):
        assert grains.image is not None
        inside = inside_mask(grains)
        voxels = np.ones(grains.image.shape, bool) if inside is None else inside
        measure = Samples.from_image(voxels, image_box(grains))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the report has them
        tess = fit_anisotropic(grains.centroids, grains.volumes, grains.covariances, measure, t=t)
    scale = domain.total / tess.measure.total
    volumes, hard_volumes = scale * tess.volumes, scale * tess.hard_volumes
    return replace(tess, measure=domain, volumes=volumes, hard_volumes=hard_volumes)


def exact_if_clean(grains: Grains, domain: Measure, t: float) -> Partition | None:
    """The fit with exact volumes, if it has the centroids too. Noise would not let it."""
    try:
        tess = fit(grains.centroids, grains.volumes, domain, t=t, max_iter=_CLEAN_STEPS)
    except ConvergenceError:
        return None
    volumes, fitted = tess.volumes.numpy(), tess.centroids.numpy()
    rows = with_noise(check_rows("centroids", grains.centroids, volumes, None, domain), 0, "auto")
    centroids = grains.centroids + shift_of(rows, domain)[0].numpy()  # a small offset is an error
    guessed = usual_guess(centroids, volumes, domain).centroids.numpy()
    ours, theirs = (volumes @ ((own - centroids) ** 2).sum(1) for own in (fitted, guessed))
    return tess if ours <= _CLEAN**2 * theirs else None


def cells_by(method: Method, grains: Grains, domain: Measure, on_image: bool) -> Partition:
    """The grains' cells. ``on_image`` says that the domain is their image."""
    if method.t is None:
        return _voronoi_cells(grains, domain)
    if method.name == "anisotropic":
        return _curved_cells(grains, domain, method.t, on_image)
    return fit(
        grains.centroids,
        grains.volumes,
        domain,
        t=method.t,
        centroid_noise=method.centroid_noise,
        volume_noise=method.volume_noise,
    )
