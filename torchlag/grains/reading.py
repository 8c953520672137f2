"""Measured grains from a table or a label image."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ..io.images import plain
from ..io.images.hdf5 import read_hdf5
from ..io.images.matrix import read_matrix
from ..io.images.neper import read_tesr
from ..io.images.placing import layer_rotation
from ..io.images.tiff import read_tiff
from ..io.images.vti import read_vti
from ..io.labels import LabelImage
from ..io.reading import reading
from ..io.tables.choice import Columns
from ..io.tables.foreign import refuse_other_formats
from ..io.tables.reader import GrainTable, read_table
from ..io.tables.selection import Selection
from .boxes import voronoi_volumes
from .images import from_image
from .record import Grains, Periodic, as_axes
from .supplying import Axes, Lattices, Supply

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


def _refuse(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} does not apply to {kind}: leave it out")


def _from_table(table: GrainTable, periodic: Periodic) -> Grains:
    return Grains(
        table.centroids,
        voronoi_volumes(table.centroids) if table.volumes is None else table.volumes,
        tuple(table.ids),
        table.columns,
        tuple(table.skipped),
        tuple(table.notes),
        warnings=tuple(table.warnings),
        covariances=table.covariances,
        periodic=as_axes(periodic, table.centroids.shape[1]),
        unit=table.unit,
        has_sizes=table.volumes is not None,
        **table.crystals._asdict(),
    )


def read_file(
    file: Path,
    columns: Columns,
    *,
    skip_invalid: bool,
    decimal: str | None,
    dataset: str | None,
    spacing: float | Sequence[float] | None,
    background: int | None,
    select: Selection,
    as_image: bool,
    periodic: Periodic,
) -> tuple[Grains, Axes]:
    """The grains as the file has them, and the axes of their orientations, for a ``Supply``."""
    suffix = file.suffix.lower()
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}")
    if not isinstance(background, int | np.integer | None):
        raise ValueError(f"background must be a whole number, but is {background!r}")
    with reading(file):
        text = suffix not in _IMAGES and suffix not in _CONTAINERS
        if text:
            refuse_other_formats(file)
        if text and not as_image:
            _refuse("a table", dataset=dataset)
            _refuse(
                "a table (for a matrix of labels, add --as-image)",
                spacing=spacing,
                background=background,
            )
            table = read_table(file, columns, skip_invalid, decimal, select)
            return _from_table(table, periodic), Axes(table.maker)
        _refuse("an image", columns=columns, decimal=decimal, select=select)
        if suffix in _CONTAINERS:
            source = _CONTAINERS[suffix](file, dataset)
        else:
            _refuse(f"a {suffix} file", dataset=dataset)
            source = _IMAGES.get(suffix, read_matrix)(file)
        return from_image(source, spacing, background, periodic), Axes(layer=layer_rotation(source))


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
    unit: str | None = None,
    lattice: Lattices = None,
    side_table: str | os.PathLike[str] | None = None,
    side_columns: Columns = None,
    frame: str | None = None,
    crystal_x: str | None = None,
) -> Grains:
    """The grains in a table or a label image: their moments, ids, orientations and phases.

    A table's columns are found by name. ``columns`` gives their roles in order, as in
    ``"id,x,y,area"``, or settles a choice, as in ``"x=XM,y=YM"`` or a dict. An invalid row raises
    ``ValueError`` unless ``skip_invalid`` is set. ``decimal`` is ``"."`` or ``","``, for a table
    that leaves it open. ``select`` keeps only the rows with a value, as in ``"Slice=1"`` or a dict.

    A table with no sizes gives a warning and ``has_sizes=False``. Its ``volumes`` are those of the
    Voronoi cells of its centroids.

    ``covariances`` are those of an image's voxel centres, or of a table's ellipses, or else None.
    The roles ``major``, ``minor`` and ``angle`` name an ellipse, and may state its convention, as
    in ``"id,x,y,area,major:semi,minor,angle:deg:x+y"``.

    An image is known by its suffix. ``dataset`` names its array, ``spacing`` is a voxel's side or
    its sides x, y[, z], and ``background`` is the label of no grain: 0 by default, −1 for none.
    ``as_image`` says that a text file is a matrix of labels.

    ``periodic`` is True, a flag for each axis, or axes such as ``"xy"``. An image's grains are then
    unwrapped before their moments are taken, and ``domain()`` is a periodic box.

    The rest supply what the file lacks, or overrule it. ``unit`` is that of its lengths, which are
    not converted. ``lattice`` is a symbol such as ``"cF"``, or a dict with one for each phase.
    ``side_table`` has orientations or phases by id, in the roles of ``side_columns`` if it has no
    header, as in ``"id,phi1:deg,phi,phi2,phase"``. ``columns`` takes those roles too.

    Orientations are returned in the axes of the positions, with a hexagonal crystal's x along a.
    ``frame`` says how the file's lie in those axes: ``"map"``, ``"edax1"`` to ``"edax4"``, or
    ``"oxford"``. ``crystal_x`` is ``"a"`` or ``"a*"``, along which the file has a hexagonal x. Each
    defaults to the usual convention of the file's maker.

    Whatever looks wrong gives a ``UserWarning``, and is kept in the result's ``warnings``.
    """
    file, supply = Path(path), Supply.of(unit, lattice, side_table, side_columns, frame, crystal_x)
    grains, axes = read_file(
        file,
        columns,
        skip_invalid=skip_invalid,
        decimal=decimal,
        dataset=dataset,
        spacing=spacing,
        background=background,
        select=select,
        as_image=as_image,
        periodic=periodic,
    )
    grains = supply.added_to(grains, axes)
    for warning in grains.warnings:
        warnings.warn(f"{file}: {warning}", stacklevel=2)
    return grains
