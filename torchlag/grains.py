"""Measured grains from a table or a label image."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .io import images
from .io.columns import Columns
from .io.labels import Array, LabelImage, measure_labels
from .io.neper import read_tesr
from .io.reading import reading
from .io.tables import read_table
from .io.vtk_reader import read_vti
from .measures.base import Measure
from .measures.domains import Box
from .regions import infer_box, is_stray, mask_measure

_IMAGES: dict[str, Callable[[Path], LabelImage]] = {
    ".npy": images.read_npy,
    ".png": images.read_png,
    ".tif": images.read_tiff,
    ".tiff": images.read_tiff,
    ".tesr": read_tesr,
}
_CONTAINERS: dict[str, Callable[[Path, str | None], LabelImage]] = {
    ".npz": images.read_npz,
    ".vti": read_vti,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".dream3d"), images.read_hdf5),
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

    def domain(self) -> Measure:
        """The measure to fit in: the image less its background, or a box inferred from a table."""
        if self.bounds is None:
            return infer_box(self.centroids, self.volumes)
        if self._inside is None:
            return Box(*self.bounds)
        return mask_measure(self._inside, self.bounds, len(self.ids))


def _spacing(given: object, d: int, name: str) -> Array:
    try:
        sides = np.array(given, np.float64).ravel()
    except (TypeError, ValueError):
        sides = np.empty(0)
    if len(sides) not in (1, d) or not (np.isfinite(sides) & (sides > 0)).all():
        raise ValueError(f"{name} must be one positive number or {d}, x first, but is {given}")
    return np.broadcast_to(sides, d)


def _from_image(source: LabelImage, spacing: object, background: int | None) -> Grains:
    image = source.labels[..., 0] if source.labels.ndim == 4 else source.labels
    image = image[0] if image.ndim == 3 and len(image) == 1 else image
    d, notes = image.ndim, []
    if source.dataset is not None:
        notes.append(f"the labels are the array {source.dataset}")
    if spacing is not None:
        sides = _spacing(spacing, d, "spacing")
    elif source.spacing is not None:
        sides = _spacing(source.spacing.ravel()[:d], d, "without --spacing, the file's spacing")
    else:
        sides = np.ones(d)
        notes.append("the file gives no spacing, so lengths are in voxels (see --spacing)")
    origin = np.zeros(d) if source.origin is None else source.origin.ravel()[:d]
    if spacing is not None and source.spacing is not None and origin.any():
        origin = origin * sides / _spacing(source.spacing.ravel()[:d], d, "the file's spacing")
    if origin.shape != (d,) or not np.isfinite(origin).all():
        raise ValueError(f"the origin must be {d} finite numbers, but is {origin.tolist()}")
    background = source.background if background is None else background
    labels, counts, centroids = measure_labels(image)
    kept, inside = (labels >= 0) & (labels != background), None
    if not kept.any():
        raise ValueError("the image holds only background")
    if not kept.all():
        outside = image == background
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
    names = source.names or {}
    return Grains(
        origin + centroids[kept] * sides,
        counts[kept] * sides.prod(),
        tuple(names.get(label, str(label)) for label in labels[kept].tolist()),
        notes=tuple(notes),
        image=image,
        bounds=np.array([origin, origin + sides * image.shape[::-1]]),
        _labels=labels[kept],
        _inside=inside,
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
) -> Grains:
    """The centroids, volumes and ids of the grains in a table or a label image.

    A table's columns are found by name. ``columns`` gives their roles in order, as in
    ``"id,x,y,area"``, or settles a choice, as in ``"x=XM,y=YM"`` or a dict. An invalid row raises
    ``ValueError`` unless ``skip_invalid`` is set. ``decimal`` is ``"."`` or ``","``, for a table
    that leaves it open.

    An image is known by its suffix. ``dataset`` names its array, ``spacing`` is a voxel's side or
    its sides x, y[, z], and ``background`` is the label of no grain: 0 by default, −1 for none.
    """
    file = Path(path)
    suffix = file.suffix.lower()
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}")
    if not isinstance(background, int | np.integer | None):
        raise ValueError(f"background must be a whole number, but is {background!r}")
    with reading(file):
        if suffix in _IMAGES or suffix in _CONTAINERS:
            _refuse("an image", columns=columns, decimal=decimal)
            if suffix in _CONTAINERS:
                return _from_image(_CONTAINERS[suffix](file, dataset), spacing, background)
            _refuse(f"a {suffix} file", dataset=dataset)
            return _from_image(_IMAGES[suffix](file), spacing, background)
        _refuse("a table", dataset=dataset, spacing=spacing, background=background)
        table = read_table(file, columns, skip_invalid, decimal)
        return Grains(
            table.centroids,
            table.volumes,
            tuple(table.ids),
            table.columns,
            tuple(table.skipped),
            tuple(table.notes),
        )
