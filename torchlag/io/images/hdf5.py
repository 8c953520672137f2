"""Label images in HDF5, with the geometry that each program keeps on or above them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Header
from ..extras import require
from ..labels import Array, LabelImage
from .crystals import read_crystals
from .plain import choose_dataset, note_unused

_AXES = ("axistags", "axes", "axis_order", "dimension_order", "DIMENSION_LABELS")
# DREAM.3D writes 10, the metre, where it was told no unit.
_DREAM3D_UNITS = {4: "pm", 5: "nm", 6: "µm", 7: "mm", 8: "cm", 21: "Å", 23: "inch"}


class _Surroundings:
    """The attributes of a dataset, and the attributes and small arrays of the groups above it."""

    def __init__(self, dataset: Any) -> None:
        self.nodes, self.used = [dataset], set[str]()
        while self.nodes[-1].name != "/":
            self.nodes.append(self.nodes[-1].parent)

    def numbers(self, *names: str, least: int = 1) -> Array | None:
        """The nearest numbers, up to three, that have one of these names."""
        for node in self.nodes:
            for name in names:
                found = node.attrs.get(name)
                if found is None and node is not self.nodes[0]:
                    found = node.get(name)
                if least <= getattr(found, "size", 0) <= 3 and found.dtype.kind in "iuf":
                    self.used.add(name)
                    return np.array(found, np.float64).ravel()
        return None

    def unused(self) -> Iterator[str]:
        """The names of the rest."""
        for node in self.nodes:
            members = {} if node is self.nodes[0] else node
            small = [name for name in members if 0 < (getattr(node.get(name), "size", 0) or 0) < 10]
            yield from (name for name in [*node.attrs, *small] if name not in self.used)


def _axes(around: _Surroundings, image: LabelImage) -> None:
    """pymicro gives its ``dimension`` from x on, and marks the arrays that it has turned round."""
    attributes, counts = around.nodes[0].attrs, around.numbers("dimension", least=2)
    if counts is None and (nodes := around.numbers("nodes_dimension", least=2)) is not None:
        counts = nodes - 1  # older files have the dimension as a pickle
    unused = []
    if counts is not None and "transpose_indices" not in attributes:
        wanted, shape = [*counts.tolist(), 1][:3], image.labels.shape
        if [*shape, 1][:3] == wanted:
            image.labels = np.ascontiguousarray(image.labels.T)
            image.notes.append("the array is indexed x first, as the file's dimension shows")
        elif [*shape[::-1], 1][:3] != wanted:
            unused.append("dimension")
    for name in _AXES:
        text = str(attributes.get(name, "")).lower()
        order = re.findall(r'"key":\s*"([xyz])"' if name == "axistags" else "[xyz]", text)
        if not "zyx".endswith("".join(order)):
            unused.append(name)
    image.warnings += [
        f"the file's {name} is not used, and the array is taken to be indexed [z,] y, x"
        for name in unused
    ]


def _unit(around: _Surroundings) -> str | None:
    if around.nodes[0].name.startswith("/LabDCT/"):  # GrainMapper3D
        return "mm"
    geometries = [own.get("_SIMPL_GEOMETRY", own) for own in around.nodes[1:]]
    for number in (own.attrs["Units"] for own in geometries if "Units" in own.attrs):
        if unit := _DREAM3D_UNITS.get(np.ravel(number)[0]):
            around.used.add("Units")
            return unit
    return None


def _spacing(around: _Surroundings, image: LabelImage) -> None:
    image.spacing = around.numbers("spacing", "Spacing", "_SPACING", "_SIMPL_GEOMETRY/SPACING")
    if image.spacing is not None:
        image.unit = _unit(around)
        return
    if (sides := around.numbers("element_size_um")) is not None:  # Fiji and ilastik
        image.spacing, image.unit = sides[::-1], "µm"
    elif around.nodes[0].parent.name.endswith("/maps"):  # ImageD11's TensorMap
        sides = around.numbers("step")
        image.spacing = None if sides is None else sides[::-1]


def _origin(around: _Surroundings, image: LabelImage) -> None:
    image.origin = around.numbers("origin", "Origin", "_ORIGIN", "_SIMPL_GEOMETRY/ORIGIN", least=2)
    if image.origin is not None or image.spacing is None or image.labels.ndim != 3:
        return
    if (centre := around.numbers("Center", least=3)) is not None:  # GrainMapper3D
        sides, extent = image.spacing * image.labels.shape[::-1], around.numbers("Extent")
        if extent is None or (np.abs(extent - sides) <= 1.01 * image.spacing).all():
            image.origin = centre - sides / 2
        else:
            image.notes.append(
                "the file's Extent is not that of this array, which may be cropped, so its Center "
                "is not used and the image starts at 0"
            )


def read_hdf5(path: Path, dataset: str | None) -> LabelImage:
    """One dataset, as GrainMapper3D, DREAM.3D, pymicro, ImageD11 or Fiji lays it out."""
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
        around = _Surroundings(node)
        image = LabelImage(node[..., 0] if node.ndim == 4 else node[()], dataset=name)
        read_crystals(image, node)
        _axes(around, image)
        _spacing(around, image)
        _origin(around, image)
        note_unused(image, dict.fromkeys(around.unused()))
    return image
