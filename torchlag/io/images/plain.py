"""Label images as NumPy arrays and PNG, and what the readers of all formats share."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath

import numpy as np

from ...errors import listing
from ..arrays import Archive, Header, read_header
from ..labels import LabelImage
from ..limits import check_voxels

_LABEL_NAMES = {"labels", "label", "grainid", "grainids", "featureids", "grainmap", "material"}
_GEOMETRY = re.compile(
    r"spac(e|ing)|step|resol|(voxel|pixel|element|cell)_?size|scale|^d[xyz]$|origin(?!al)|offset|"
    r"cent(er|re)|extent|bounds|units?$",
    re.IGNORECASE,
)
COLOURS = (
    "this is a colour picture, not a label image: "
    "export one whole number per grain, as 16-bit greyscale"
)


def _is_image(header: Header) -> bool:
    shape, dtype = header
    return dtype.kind in "iuf" and (len(shape) in (2, 3) or (len(shape) == 4 and shape[3] == 1))


def check_image(header: Header) -> None:
    """Refuse an array that cannot be labels, or is past the limits."""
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
    check_image(headers[dataset])
    return dataset


def note_unused(image: LabelImage, names: Iterable[str]) -> None:
    """Tell of a file's other fields whose names suggest a spacing, an origin or a unit."""
    if unused := [name for name in names if _GEOMETRY.search(name)]:
        image.notes.append(f"not used from the file: {listing(unused)}")


def read_npy(path: Path) -> LabelImage:
    """A bare array."""
    with path.open("rb") as file:
        check_image(read_header(file, path.stat().st_size))
    return LabelImage(np.load(path, allow_pickle=False))


def read_npz(path: Path, dataset: str | None) -> LabelImage:
    """One array of an archive, with its ``spacing`` and ``origin`` if they are there."""
    with Archive(path) as archive:
        if "torchlag_format" in archive.headers:
            raise ValueError(
                "this is a saved tessellation, not grains: open it with tl.load or torchlag convert"
            )
        name = choose_dataset(archive.headers, dataset)
        image, others = LabelImage(archive.array(name), dataset=name), dict(archive.headers)
        del others[name]
        if others.pop("spacing", None):
            image.spacing = archive.array("spacing")
        if "origin" in others and others["origin"][0] == (image.labels.ndim,):
            del others["origin"]
            image.origin = archive.array("origin")
        note_unused(image, others)
        return image


def read_png(path: Path) -> LabelImage:
    """Grey levels or palette indices."""
    from PIL.PngImagePlugin import PngImageFile  # Image.open has a lower limit of its own

    with PngImageFile(path) as picture:
        check_voxels(picture.size, 4)
        if getattr(picture, "n_frames", 1) > 1:
            raise ValueError("this PNG has several frames: save a stack as TIFF")
        deep = ";16" in str(picture.tile[0][3])  # Pillow keeps only 8 bits of such colours
        pixels, dpi = np.asarray(picture), picture.info.get("dpi")
    if pixels.ndim == 3:
        colours = pixels[..., : 3 if pixels.shape[2] > 2 else 1]
        if deep or (colours != colours[..., :1]).any():
            raise ValueError(COLOURS)
        pixels = pixels[..., 0]
    image = LabelImage(pixels.astype(np.uint8) if pixels.dtype == bool else pixels)
    if dpi:
        image.notes.append(
            f"the PNG's {dpi[0]:.0f} dpi is not used, since that is often a screen's"
        )
    return image
