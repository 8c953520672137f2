"""Label images as TIFF, with ImageJ's calibration or OME's."""

import re
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np

from ..extras import require
from ..labels import Array, LabelImage
from ..units import conversions, symbol
from .plain import COLOURS, check_image


def _pixels(tiff: Any) -> LabelImage:
    series, page = tiff.series, tiff.pages[0]
    shape, axes, imagej = series[0].shape, series[0].axes, tiff.imagej_metadata or {}
    planes = tiff.is_shaped and page.planarconfig == 2  # tifffile's way with 3 or 4 layers
    tinted = "C" in axes and imagej.get("mode") in ("composite", "color")
    if (page.samplesperpixel > 1 and not planes) or tinted:
        raise ValueError(COLOURS)
    if len(series) > 1:  # written page by page
        if tiff.is_ome or len({(own.shape, own.dtype) for own in series}) > 1:
            raise ValueError(f"this TIFF holds {len(series)} separate images: save one by itself")
        check_image(((len(series), *shape), series[0].dtype))
        return LabelImage(np.stack([own.asarray() for own in series]))
    if sum(n > 1 for n in shape) > 3:
        raise ValueError(
            f"this TIFF has the axes {axes} of the sizes {shape}: save the labels of one channel "
            "and one time by themselves"
        )
    check_image((shape, series[0].dtype))
    image = LabelImage(series[0].asarray())
    if imagej.get("images", 1) > image.labels.size // page.size:
        raise ValueError(f"this stack of {imagej['images']} pages is cut short")
    if set(axes) <= set("ZYX"):
        image.labels = image.labels.transpose([axes.index(a) for a in "ZYX" if a in axes])
    elif "T" in axes:
        image.warnings.append(
            f"the file calls its {shape[axes.index('T')]} layers frames in time, and they are "
            "taken for depth. If they are a time lapse, save one frame and fit that"
        )
    elif "C" in axes:
        count = shape[axes.index("C")]
        (image.notes if count > 4 else image.warnings).append(
            f"the file calls its {count} layers channels, and they are taken for depth"
        )
    return image


def _calibrate(image: LabelImage, sides: dict[str, tuple[float | None, str]]) -> None:
    """Set the spacing from each axis's side and unit, in one unit."""
    axes = "xyz"[: image.labels.ndim]
    factors = dict.fromkeys(axes, 1.0)
    if len({sides[axis][1] for axis in axes}) > 1:
        try:
            found, notes = conversions({axis: sides[axis][1] for axis in axes})
        except ValueError as error:
            image.warnings.append(f"the file's spacing is not used, since {error}")
            return
        factors |= found
        image.notes += notes
    if lacking := [axis for axis in axes if sides[axis][0] is None]:
        image.notes.append(f"found no spacing along {' or '.join(lacking)}, and took 1")
    image.spacing = np.array([(sides[axis][0] or 1.0) * factors[axis] for axis in axes])
    image.unit = symbol(sides["x"][1])


def _from_imagej(image: LabelImage, fields: dict[str, Any], page: Any) -> None:
    """ImageJ counts its origin in pixels, to the place where the coordinates are 0."""

    def unit(key: str, default: str) -> str:
        text = str(fields.get(key, default))
        return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), text)

    if "unit" in fields or "xspacing" in fields:
        first = unit("unit", "")
        x, y = (
            fields.get(f"{axis}spacing") or 1 / count
            for axis, count in zip("xy", page.resolution, strict=True)
        )
        sides = {"x": (x, first), "y": (y, unit("yunit", first))}
        _calibrate(image, sides | {"z": (fields.get("spacing"), unit("zunit", first))})
    origin = np.array([fields.get(f"{axis}origin", 0.0) for axis in "xyz"[: image.labels.ndim]])
    if origin.any():
        if image.spacing is None:
            image.spacing = np.ones(len(origin))
            image.notes.append("lengths and the origin are in voxels (see --spacing)")
        image.origin = 0.0 - origin * image.spacing
    image.background = fields.get("background")


def _from_ome(image: LabelImage, text: str) -> None:
    pixels = ElementTree.fromstring(text).find(".//{*}Pixels")
    fields = {} if pixels is None else pixels.attrib
    sides = {}
    for axis in "xyz":
        side = fields.get(name := f"PhysicalSize{axis.upper()}")
        sides[axis] = None if side is None else float(side), fields.get(f"{name}Unit", "µm")
    if any(side for side, _ in sides.values()):
        _calibrate(image, sides)
    if re.search(r"\bPosition[XYZ]=", text):
        image.notes.append("the file's stage positions are not used, so the image starts at 0")


def read_tiff(path: Path) -> LabelImage:
    """A page or a stack."""
    with require("tifffile", "TIFF files").TiffFile(path) as tiff:
        image, page = _pixels(tiff), tiff.pages[0]
        if tiff.is_ome:
            _from_ome(image, tiff.ome_metadata)
        elif tiff.is_imagej:
            _from_imagej(image, tiff.imagej_metadata, page)
        if image.spacing is None and tuple(page.resolution) != (1, 1):
            image.notes.append(
                f"the TIFF's resolution of {page.resolution[0]:g} is not used, since that is often "
                "a printer's"
            )
        if any(name in page.tags for name in ("XPosition", "YPosition", "ModelPixelScaleTag")):
            image.notes.append("the TIFF's tags of position and scale are not used")
        if page.tags.valueof("Orientation", 1) != 1:
            image.warnings.append("the TIFF's Orientation is not used: y rises with the row")
    return image


def _per_unit(side: float) -> tuple[int, int]:
    """1 / side as a ratio of 32-bit numbers."""
    ratio = Fraction(min(side, 1 / side)).limit_denominator(2**32 - 1).as_integer_ratio()
    return ratio if side > 1 else (ratio[1], ratio[0])


def write_tiff(file: BinaryIO, image: Array, bounds: Array, outside: int, unit: str | None) -> None:
    """Labels with ImageJ's calibration, which tifffile would write only for narrow types.

    The resolution tags are ratios of 32-bit numbers, so the description has the exact sides too.
    """
    spacing = (bounds[1] - bounds[0]) / image.shape[::-1]
    fields: dict[str, object] = {"ImageJ": "1.11a", "images": 1}
    if image.ndim == 3:
        fields |= {"images": len(image), "slices": len(image), "spacing": spacing[2]}
    options = {}
    if (abs(np.log10(spacing[:2])) < 9.6).all():
        fields["unit"], options["resolution"] = "unit", tuple(map(_per_unit, spacing[:2]))
    if unit is not None:  # the description is ASCII
        fields["unit"] = {"µm": "micron", "Å": "angstrom"}.get(unit, unit)
    fields |= {f"{axis}spacing": side for axis, side in zip("xy", spacing, strict=False)}
    fields |= {f"{a}origin": -at for a, at in zip("xyz", bounds[0] / spacing, strict=False) if at}
    fields["background"] = outside
    description = "".join(f"{name}={value}\n" for name, value in fields.items())
    require("tifffile", "TIFF files").imwrite(
        file,
        image,
        photometric="minisblack",
        description=description,
        metadata=None,
        resolutionunit="NONE",
        **options,
    )
