"""Label images in general formats: NumPy, TIFF, PNG and HDF5."""

from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

import numpy as np

from ..errors import listing
from .arrays import Archive, Header, read_header
from .extras import require
from .labels import Array, LabelImage
from .limits import check_voxels

_LABEL_NAMES = {"labels", "label", "grainid", "grainids", "featureids", "grainmap", "material"}
_COLOURS = (
    "this is a colour picture, not a label image: "
    "export one whole number per grain, as 16-bit greyscale"
)


def _is_image(header: Header) -> bool:
    shape, dtype = header
    return dtype.kind in "iuf" and (len(shape) in (2, 3) or (len(shape) == 4 and shape[3] == 1))


def _check(header: Header) -> None:
    if not _is_image(header):
        raise ValueError(
            f"a label image has whole numbers in 2 or 3 dimensions, but this has the shape "
            f"{header[0]} and the type {header[1]}"
        )
    check_voxels(header[0], header[1].itemsize)


def choose_dataset(headers: Mapping[str, Header], dataset: str | None) -> str:
    """The array that the user named, or the only one that can be the labels."""
    images = [name for name, header in headers.items() if _is_image(header)]
    if dataset is None:
        ends = {name: PurePosixPath(name).name.lower().replace("_", "") for name in images}
        named = [name for name in images if ends[name] in _LABEL_NAMES]
        found = named or [name for name in images if headers[name][1].kind != "f"] or images
        if not found:
            raise ValueError("the file holds no array in 2 or 3 dimensions")
        if len(found) > 1:
            raise ValueError(f"choose the labels with --dataset, out of: {listing(found, 20)}")
        dataset = found[0]
    dataset = dataset.strip("/")
    if dataset not in headers:
        raise ValueError(f"there is no dataset {dataset!r}. The images are: {listing(images, 20)}")
    _check(headers[dataset])
    return dataset


def read_npy(path: Path) -> LabelImage:
    """A bare array."""
    with path.open("rb") as file:
        _check(read_header(file, path.stat().st_size))
    return LabelImage(np.load(path, allow_pickle=False))


def read_npz(path: Path, dataset: str | None) -> LabelImage:
    """One array of an archive, with its ``spacing`` if there is one."""
    with Archive(path) as archive:
        if "torchlag_format" in archive.headers:
            raise ValueError("this is a saved tessellation, not grains: open it with tl.load")
        name = choose_dataset(archive.headers, dataset)
        spacing = archive.array("spacing") if "spacing" in archive.headers else None
        return LabelImage(archive.array(name), spacing, dataset=name)


def read_png(path: Path) -> LabelImage:
    """Grey levels or palette indices."""
    from PIL.PngImagePlugin import PngImageFile  # Image.open has a lower limit of its own

    with PngImageFile(path) as picture:
        check_voxels(picture.size, 4)
        if getattr(picture, "n_frames", 1) > 1:
            raise ValueError("this PNG has several frames: save a stack as TIFF")
        deep = ";16" in str(picture.tile[0][3])  # Pillow keeps only 8 bits of such colours
        pixels = np.asarray(picture)
    if pixels.ndim == 3:
        colours = pixels[..., : 3 if pixels.shape[2] > 2 else 1]
        if deep or (colours != colours[..., :1]).any():
            raise ValueError(_COLOURS)
        pixels = pixels[..., 0]
    return LabelImage(pixels.astype(np.uint8) if pixels.dtype == bool else pixels)


def read_tiff(path: Path) -> LabelImage:
    """A page or a stack, with ImageJ's calibration if it has one."""
    with require("tifffile", "TIFF files").TiffFile(path) as tiff:
        series, page = tiff.series, tiff.pages[0]
        planes = tiff.is_shaped and page.planarconfig == 2  # tifffile's way with 3 or 4 layers
        if (page.samplesperpixel > 1 and not planes) or "C" in series[0].axes:
            raise ValueError(_COLOURS)
        if len(series) == 1:
            _check((series[0].shape, series[0].dtype))
            labels = series[0].asarray()
        elif len({(own.shape, own.dtype) for own in series}) == 1:  # written page by page
            _check(((len(series), *series[0].shape), series[0].dtype))
            labels = np.stack([own.asarray() for own in series])
        else:
            raise ValueError(f"this TIFF holds {len(series)} images of different shapes or types")
        imagej, spacing = tiff.imagej_metadata or {}, None
        if imagej.get("images", 1) > labels.size // page.size:
            raise ValueError(f"this stack of {imagej['images']} pages is cut short")
        if "unit" in imagej:
            sides = [*(1 / r for r in page.resolution), imagej.get("spacing", 1.0)]
            spacing = np.array(sides[: labels.ndim])
    return LabelImage(labels, spacing)


def write_tiff(file: BinaryIO, image: Array, spacing: Array) -> None:
    """A stack of 16 bits carries ImageJ's calibration. ImageJ has no wider integers."""
    options: dict[str, Any] = {"photometric": "minisblack"}
    if image.dtype == np.uint16 and image.nbytes < 2**31 and (abs(np.log10(spacing)) < 9).all():
        metadata = {"axes": "ZYX"[-image.ndim :], "unit": "unit", "spacing": float(spacing[-1])}
        options |= {"imagej": True, "resolution": tuple(1 / spacing[:2]), "metadata": metadata}
    require("tifffile", "TIFF files").imwrite(file, image, **options)


def _nearest(dataset: Any, names: tuple[str, ...]) -> Array | None:
    """A few numbers kept under one of these names, on a dataset or in a group above it."""
    node = dataset
    while True:
        for name in names:
            found = node.attrs.get(name)
            if found is None and node is not dataset:
                found = node.get(name)
            if getattr(found, "size", 0) in (1, 2, 3) and found.dtype.kind in "iuf":
                return np.array(found, np.float64)
        if node.name == "/":
            return None
        node = node.parent


def read_hdf5(path: Path, dataset: str | None) -> LabelImage:
    """One dataset, with the spacing that GrainMapper3D or DREAM.3D keeps above it."""
    h5py = require("h5py", "HDF5 files")
    headers: dict[str, Header] = {}

    def note(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            headers[name] = node.shape, node.dtype

    with h5py.File(path, "r") as file:
        file.visititems(note)
        name = choose_dataset(headers, dataset)
        node = file[name]
        if node.external:
            raise ValueError(f"{name} keeps its voxels in another file: copy them into this one")
        spacing = _nearest(node, ("spacing", "Spacing", "_SPACING", "_SIMPL_GEOMETRY/SPACING"))
        origin = _nearest(node, ("_ORIGIN", "_SIMPL_GEOMETRY/ORIGIN"))
        return LabelImage(node[()], spacing, origin, dataset=name)
