"""Some grains, and the domain that they fill."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ..io.labels import Array
from ..measures.base import Measure
from ..measures.domains import Box
from ..measures.periods import as_flags
from .boxes import box_round, infer_box
from .regions import mask_measure

Periodic = bool | str | Sequence[bool]


@dataclass(frozen=True, eq=False, repr=False)
class Grains:
    """What ``read_grains`` found, as NumPy arrays in the file's unit of length."""

    centroids: Array  # (N, d)
    volumes: Array  # (N,): areas in 2D
    ids: tuple[str, ...]  # the file's, or row numbers from 1
    columns: dict[str, str] = field(default_factory=dict)  # the column that was read for each role
    skipped: tuple[int, ...] = ()  # the lines that skip_invalid left out
    notes: tuple[str, ...] = ()  # what else was assumed or passed over
    image: Array | None = None  # the file's labels, [z,] y, x
    bounds: Array | None = None  # (2, d): the image's corners
    _labels: Array | None = None  # each row's value in the image
    _inside: Array | None = None  # set if background is left out
    warnings: tuple[str, ...] = ()  # what looks wrong
    covariances: Array | None = None  # (N, d, d), if shapes are known
    periodic: tuple[bool, ...] = ()  # a flag for each axis, if any is periodic
    orientations: Array | None = None  # (N, 3, 3), crystal to sample
    phases: tuple[str, ...] | None = None  # each grain's, by name
    lattices: tuple[str, ...] | None = None  # likewise, or empty
    unit: str | None = None  # of length
    has_sizes: bool = True  # if not, the volumes are those of the centroids' Voronoi cells
    laue_classes: tuple[str, ...] | None = None  # as for lattices

    def __repr__(self) -> str:
        count, d = self.centroids.shape
        optional = "image", "covariances", "orientations", "phases", "lattices"
        known = [name for name in optional if getattr(self, name) is not None]
        return f"Grains(count={count}, dimension={d}, unit={self.unit!r}, has={known})"

    def domain(self) -> Measure:
        """The measure to fit in: the image less its background, or a box inferred from a table."""
        if self.periodic and self.bounds is None:
            raise ValueError("a table does not say what its periods are: give its box, with --box")
        if self.bounds is None:
            if not self.has_sizes:
                return box_round(self.centroids)
            return infer_box(self.centroids, self.volumes, self.covariances)
        if self._inside is None:
            return image_box(self)
        if self.periodic:
            raise ValueError(
                "only a whole box can be periodic, and the image has background that is left out. "
                "If the label 0 is a grain, give --background -1"
            )
        return mask_measure(self._inside, self.bounds, len(self.ids))


def image_box(grains: Grains) -> Box:
    """The whole of the grains' image, whatever its background."""
    assert grains.bounds is not None
    return Box(grains.bounds[0], grains.bounds[1], grains.periodic or False)


def as_axes(periodic: Periodic, d: int) -> tuple[bool, ...]:
    """A flag for each axis, or none if no axis is periodic."""
    if isinstance(periodic, str):
        if not periodic or not set(periodic) <= set("xyz"[:d]):
            raise ValueError(
                f"periodic must name axes out of {'xyz'[:d]}, since the grains are {d}D, "
                f"but is {periodic!r}"
            )
        periodic = [name in periodic for name in "xyz"[:d]]
    flags = as_flags(periodic, d)
    return flags if any(flags) else ()


def row_labels(grains: Grains) -> Array:
    """Each row's value in the grains' image."""
    assert grains._labels is not None
    return grains._labels


def inside_mask(grains: Grains) -> Array | None:
    """The voxels of the grains' domain, if their image has background that is left out."""
    return grains._inside
