"""Measured grains from a table or a label image."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..errors import name_rows
from ..io.images import plain
from ..io.images.doubts import is_like_a_grain, wrapping
from ..io.images.hdf5 import read_hdf5
from ..io.images.matrix import read_matrix
from ..io.images.neper import read_tesr
from ..io.images.placing import place
from ..io.images.tiff import read_tiff
from ..io.images.unwrapping import measure_periodic
from ..io.images.vti import read_vti
from ..io.labels import Array, LabelImage
from ..io.reading import reading
from ..io.tables.columns import Columns
from ..io.tables.foreign import refuse_other_formats
from ..io.tables.reader import read_table
from ..measures.base import Measure
from ..measures.domains import Box
from ..measures.periods import as_flags
from .regions import infer_box, is_stray, mask_measure

Periodic = bool | str | Sequence[bool]
_IMAGES: dict[str, Callable[[Path], LabelImage]] = {
    ".npy": plain.read_npy,
    ".png": plain.read_png,
    ".tif": read_tiff,
    ".tiff": read_tiff,
    ".tesr": read_tesr,
}
_CONTAINERS: dict[str, Callable[[Path, str | None], LabelImage]] = {
    ".npz": plain.read_npz,
    ".vti": read_vti,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".dream3d"), read_hdf5),
}


@dataclass(frozen=True, eq=False)
class Grains:
    """What ``read_grains`` found, as NumPy arrays in the file's unit of length."""

    centroids: Array  # (N, d)
    volumes: Array  # (N,): areas in 2D
    ids: tuple[str, ...] = field(repr=False)  # the file's, or row numbers from 1
    columns: dict[str, str] = field(default_factory=dict)  # the column that was read for each role
    skipped: tuple[int, ...] = ()  # the lines that skip_invalid left out
    notes: tuple[str, ...] = ()  # what else was assumed or passed over
    image: Array | None = field(default=None, repr=False)  # the file's labels, [z,] y, x
    bounds: Array | None = None  # (2, d): the image's corners
    _labels: Array | None = field(default=None, repr=False)  # each row's value in the image
    _inside: Array | None = field(default=None, repr=False)  # set if background is left out
    warnings: tuple[str, ...] = ()  # what looks wrong
    covariances: Array | None = field(default=None, repr=False)  # (N, d, d), if shapes are known
    periodic: tuple[bool, ...] = ()  # a flag for each axis, if any is periodic

    def domain(self) -> Measure:
        """The measure to fit in: the image less its background, or a box inferred from a table."""
        if self.periodic and self.bounds is None:
            raise ValueError("a table does not say what its periods are: give its box, with --box")
        if self.bounds is None:
            return infer_box(self.centroids, self.volumes)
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


def _from_image(
    source: LabelImage, spacing: object, background: int | None, periodic: Periodic
) -> Grains:
    image, sides, origin, notes = place(source, spacing)
    background = source.background if background is None else background
    assumed, background = background is None, background or 0
    flags = as_axes(periodic, image.ndim)
    (labels, counts, centroids, covariances), joins = measure_periodic(image, flags, background)
    kept, inside = (labels >= 0) & (labels != background), None
    if not kept.any():
        raise ValueError("the image holds only background")
    names, doubts, wraps = source.names or {}, list(source.warnings), wrapping(image)
    wrapped = {axis: np.intersect1d(own, labels[kept]).astype(int) for axis, own in wraps.items()}
    seen = [axis for axis, own in wrapped.items() if len(own)]
    asked = {axis for axis, flag in zip("xyz", flags, strict=False) if flag}
    if missed := [axis for axis in seen if axis not in asked]:
        found = np.unique(np.concatenate([wrapped[axis] for axis in missed])).tolist()
        doubts.append(
            f"the image looks periodic along {', '.join(missed)}, with "
            f"{name_rows([names.get(k, k) for k in found], 'grain')} wrapping round it. Such "
            f"grains fit badly without --periodic {''.join(sorted({*seen, *asked}))}"
        )
    for axis, own in sorted(joins.items()):
        doubts.append(
            f"{name_rows([names.get(k, k) for k in own], 'grain')} "
            f"{'joins itself' if len(own) == 1 else 'join themselves'} round the box along {axis}. "
            "Such a grain has no one centroid, and is cut where it is thinnest"
        )
    if not kept.all():
        outside = image == background
        if assumed and (zero := labels == 0).any():
            beside = labels[0] < 0 or any(0 in wraps[axis] for axis in seen)
            if beside or is_like_a_grain(outside, centroids[zero][0], counts[kept]):
                doubts.append(
                    "the label 0 is taken for background, but looks like one more grain. "
                    "If it is one, give --background -1"
                )
        if labels[0] < 0:
            outside |= image < 0
        inside = None if is_stray(outside) else np.logical_not(outside, out=outside)
        notes.append(
            f"{int(counts[~kept].sum()):,} voxels ({counts[~kept].sum() / image.size:.2%}) are "
            f"background, with the label {' or '.join(map(str, labels[~kept][:3]))}: "
            + ("they are stray, and cells cover them" if inside is None else "they are left out")
        )
    if kept.sum() == 1:
        notes.append("there is only one label: a mask needs its grains numbered first")
    return Grains(
        origin + centroids[kept] * sides,
        counts[kept] * sides.prod(),
        tuple(names.get(label, str(label)) for label in labels[kept].tolist()),
        notes=tuple(notes),
        image=image,
        bounds=np.array([origin, origin + sides * image.shape[::-1]]),
        _labels=labels[kept],
        _inside=inside,
        warnings=tuple(doubts),
        covariances=covariances[kept] * np.outer(sides, sides),
        periodic=flags,
    )


def _refuse(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} does not apply to {kind}: leave it out")


def read_grains(
    path: str | os.PathLike[str],
    columns: Columns = None,
    *,
    skip_invalid: bool = False,
    decimal: str | None = None,
    dataset: str | None = None,
    spacing: float | Sequence[float] | None = None,
    background: int | None = None,
    select: str | Mapping[str, object] | None = None,
    as_image: bool = False,
    periodic: Periodic = False,
) -> Grains:
    """The centroids, volumes, covariances and ids of the grains in a table or a label image.

    A table's columns are found by name. ``columns`` gives their roles in order, as in
    ``"id,x,y,area"``, or settles a choice, as in ``"x=XM,y=YM"`` or a dict. An invalid row raises
    ``ValueError`` unless ``skip_invalid`` is set. ``decimal`` is ``"."`` or ``","``, for a table
    that leaves it open. ``select`` keeps only the rows with a value, as in ``"Slice=1"`` or a dict.

    ``covariances`` are those of an image's voxel centres, or of a table's ellipses, or else None.
    The roles ``major``, ``minor`` and ``angle`` name an ellipse, and may state its convention, as
    in ``"id,x,y,area,major:semi,minor,angle:deg:x+y"``.

    An image is known by its suffix. ``dataset`` names its array, ``spacing`` is a voxel's side or
    its sides x, y[, z], and ``background`` is the label of no grain: 0 by default, −1 for none.
    ``as_image`` says that a text file is a matrix of labels.

    ``periodic`` is True, a flag for each axis, or axes such as ``"xy"``. An image's grains are then
    unwrapped before their moments are taken, and ``domain()`` is a periodic box.

    Whatever looks wrong gives a ``UserWarning``, and is kept in the result's ``warnings``.
    """
    file = Path(path)
    suffix = file.suffix.lower()
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}")
    if not isinstance(background, int | np.integer | None):
        raise ValueError(f"background must be a whole number, but is {background!r}")
    with reading(file):
        text = suffix not in _IMAGES and suffix not in _CONTAINERS
        if text:
            refuse_other_formats(file)
        if as_image or not text:
            _refuse("an image", columns=columns, decimal=decimal, select=select)
            if suffix in _CONTAINERS:
                source = _CONTAINERS[suffix](file, dataset)
            else:
                _refuse(f"a {suffix} file", dataset=dataset)
                source = _IMAGES.get(suffix, read_matrix)(file)
            grains = _from_image(source, spacing, background, periodic)
        else:
            _refuse("a table", dataset=dataset)
            _refuse(
                "a table (for a matrix of labels, add --as-image)",
                spacing=spacing,
                background=background,
            )
            table = read_table(file, columns, skip_invalid, decimal, select)
            grains = Grains(
                table.centroids,
                table.volumes,
                tuple(table.ids),
                table.columns,
                tuple(table.skipped),
                tuple(table.notes),
                warnings=tuple(table.warnings),
                covariances=table.covariances,
                periodic=as_axes(periodic, table.centroids.shape[1]),
            )
    for doubt in grains.warnings:
        warnings.warn(f"{file}: {doubt}", stacklevel=2)
    return grains
