"""The orientations and phases that go with a label image, as each program keeps them in HDF5."""

from collections.abc import Callable, Mapping
from itertools import zip_longest
from typing import Any

import numpy as np

from .. import crystals
from ..crystals import Array, Crystals
from ..labels import LabelImage, runs, slabs
from ..symmetry import Symmetry
from ..text import decode

Read = Callable[[Array], Array]  # from a file's numbers to orientations

_TRIED = 9  # voxels of each grain, among which its typical one is chosen
_ALIKE = np.radians(10)  # beyond this, voxels may be twins or equal by symmetry
_DREAM3D_CLASSES = dict(  # by their numbers in CrystalStructures
    enumerate(["6/mmm", "m-3m", "6/m", "m-3", "-1", "2/m", "mmm", "4/m", "4/mmm", "-3", "-3m"])
)


def _tried_voxels(labels: Array, defined: Array | None) -> tuple[Array, Array]:
    """The labels, and for each the flat places (_TRIED,) of the middles of its longest runs.

    Runs of voxels that are not ``defined`` come last.
    """

    def longest(values: Array, lengths: Array, places: Array) -> list[Array]:
        order = np.lexsort([-lengths, values])
        ranks = np.arange(len(order)) - np.searchsorted(values[order], values[order])
        return [own[order[ranks < _TRIED]] for own in (values, lengths, places)]

    found = []
    for slab in slabs(labels):
        if defined is None:
            starts, lengths, values = runs(labels[slab])
            middles = starts + lengths // 2
        else:  # a run also ends where the flag changes
            starts, lengths, codes = runs(2 * labels[slab].astype(np.int64) + defined[slab])
            values, middles = codes // 2, starts + lengths // 2
            lengths = np.where(codes % 2 == 1, lengths, 0)
        found.append(longest(values, lengths, slab.start * labels[0].size + middles))
    values, _, places = longest(*map(np.concatenate, zip(*found, strict=True)))
    names, firsts, counts = np.unique(values, return_index=True, return_counts=True)
    return names, places[firsts[:, None] + np.arange(_TRIED) % counts[:, None]]


def at_voxels(field: Any, labels: Array, places: Array) -> Array:
    """An array's values at flat places of the labels. It is read a slab at a time."""
    if field.shape[: labels.ndim] != labels.shape:
        raise ValueError(f"they have the shape {field.shape}, and the labels {labels.shape}")
    layer = labels[0].size
    found = np.empty((*places.shape, field.size // labels.size), field.dtype)
    for slab in slabs(labels):
        is_in = (slab.start * layer <= places) & (places < slab.stop * layer)
        found[is_in] = field[slab].reshape(-1, found.shape[-1])[places[is_in] - slab.start * layer]
    return found


def from_voxels(image: LabelImage, field: Any, read: Read, defined: Array | None = None) -> Array:
    """Give each grain the orientation of a typical voxel, and return those voxels' flat places.

    That voxel is the nearest to some others in the grain. A mean would need the crystal's symmetry.
    Only voxels that are ``defined`` count, since the numbers of the others are placeholders.
    """
    names, places = _tried_voxels(image.labels, defined)
    values = at_voxels(field, image.labels, places)
    rotations = read(values.reshape(places.size, -1)).reshape(*places.shape, 9)
    if defined is not None:
        rotations[~defined.ravel()[places]] = np.nan
    angles = np.arccos(np.clip((rotations @ rotations.mT - 1) / 2, -1, 1))
    best = np.arange(len(names)), np.fmin(angles, _ALIKE).sum(2).argmin(1)
    image.crystals, image.described = Crystals(rotations[best].reshape(-1, 3, 3)), names
    if np.degrees(np.nan_to_num(angles[names > 0])).max(initial=0) > 0.01:
        image.notes.append("orientations vary within grains, so each has that of a typical voxel")
    return places[best]


def _text(value: Any) -> str:
    text = np.asarray(value).ravel()[0]
    if not isinstance(text, bytes):  # h5py keeps an attribute's odd bytes as surrogates
        text = str(text).encode(errors="surrogateescape")
    try:
        return decode(bytes(text)).strip()
    except UnicodeError:
        raise UnicodeError(f"the name {bytes(text)!r} is in no known encoding: use UTF-8") from None


def _name_phases(
    image: LabelImage, numbers: Array, known: Mapping[int, tuple[str, Symmetry]]
) -> None:
    """``known`` has phases' names and symmetries. Any that share a name also get their numbers."""
    names = [name for name, _ in known.values()]
    found = {}
    for number in np.unique(numbers).tolist():
        name, symmetry = known.get(number, ("", Symmetry()))
        if not name or names.count(name) > 1:
            name = f"{name} {number}".strip()
        found[number] = name, symmetry
    phases, symmetries = zip(*(found[number] for number in numbers.ravel().tolist()), strict=True)
    image.crystals = image.crystals._replace(phases=phases).with_symmetries(symmetries)


def _indexed(phases: Any, labels: Array) -> Array | None:
    """The voxels that have a phase, where the number 0 marks some as unindexed."""
    if phases is None or phases.size != labels.size:
        return None
    found = np.empty(labels.shape, bool)
    for slab in slabs(labels):
        found[slab] = phases[slab].reshape(labels[slab].shape) > 0
    return found if found.any() else None


def _grainmapper(image: LabelImage, cells: Any) -> None:
    indexed = _indexed(cells.get("PhaseId"), image.labels)
    places = from_voxels(image, cells["Rodrigues"], crystals.from_rodrigues, indexed)
    known = {
        int(name.removeprefix("Phase")): (
            _text(phase.get("Name", "")),
            Symmetry.of_space_group(int(_text(phase.get("SpaceGroup", 0)))),
        )
        for name, phase in cells.file.get("PhaseInfo", {}).items()
        if name.removeprefix("Phase").isdecimal()
    }
    if "PhaseId" in cells:
        _name_phases(image, at_voxels(cells["PhaseId"], image.labels, places), known)


def _pymicro(image: LabelImage, file: Any) -> None:
    table = file["GrainData/GrainDataTable"][()]
    if not len(table):
        return
    image.crystals = Crystals(crystals.from_rodrigues(table["orientation"]))
    image.described = table["idnumber"]
    known = {
        int(own.attrs["phase_id"]): (
            _text(own.attrs.get("name", "")),
            Symmetry.named(_text(own.attrs.get("symmetry", ""))),
        )
        for own in file.get("PhaseData", {}).values()
    }
    numbers = table["phase"] if "phase" in table.dtype.names else np.zeros(len(table))
    if not numbers.any():
        numbers = np.ones(len(table))  # as pymicro does
    _name_phases(image, numbers.astype(int), known)


def _bunge(angles: Array) -> Array:
    if np.abs(angles[np.isfinite(angles)]).max(initial=0) > 4.001 * np.pi:  # 4π marks bad voxels
        raise ValueError("DREAM.3D's Euler angles should be radians, but these go beyond a turn")
    return crystals.from_bunge(np.where(angles > 3.999 * np.pi, np.nan, angles))


def _dream3d(image: LabelImage, cells: Any) -> None:
    groups = [own for own in cells.parent.values() if hasattr(own, "keys") and own != cells]
    lists = {
        n: own[n][()] for own in groups for n in ("PhaseName", "CrystalStructures") if n in own
    }
    names = map(_text, lists.get("PhaseName", ()))
    classes = (_DREAM3D_CLASSES.get(k, "") for k in np.ravel(lists.get("CrystalStructures", ())))
    known = {
        number: (name, Symmetry.named(laue_class))
        for number, (name, laue_class) in enumerate(zip_longest(names, classes, fillvalue=""))
    }
    quaternions, most = crystals.from_dream3d_quaternions, image.labels.max()
    forms = {"AvgEulerAngles": _bunge, "EulerAngles": _bunge, "AvgQuats": quaternions}
    for name, read in forms.items():
        tables = [own for own in groups if name in own and own[name].ndim == 2]
        tables = [own for own in tables if len(own[name]) > most]
        if len(tables) > 1:  # the features of other labels have theirs too
            tables = [own for own in tables if len(own[name]) == most + 1]
        if len(tables) == 1:
            image.crystals = Crystals(read(tables[0][name][()]))
            image.described = np.arange(len(tables[0][name]))
            if "Phases" in tables[0]:
                _name_phases(image, tables[0]["Phases"][()], known)
            return
    if name := next((own for own in ("EulerAngles", "Quats") if own in cells), ""):
        read = quaternions if name == "Quats" else _bunge
        places = from_voxels(image, cells[name], read, _indexed(cells.get("Phases"), image.labels))
        if "Phases" in cells:
            _name_phases(image, at_voxels(cells["Phases"], image.labels, places), known)


def read_crystals(image: LabelImage, dataset: Any) -> None:
    """Fill in what the file says of the grains whose labels are this dataset, as it is stored."""
    cells = dataset.parent
    with crystals.unless_unreadable(image.warnings):
        if "GrainData/GrainDataTable" in dataset.file:
            _pymicro(image, dataset.file)
        elif "FeatureData/R_vectors" in dataset.file:  # pymicro's older layout
            features = dataset.file["FeatureData"]
            image.described = features["grain_ids"][()]
            image.crystals = Crystals(crystals.from_rodrigues(features["R_vectors"][()]))
        elif "Rodrigues" in cells:
            _grainmapper(image, cells)
        elif dataset.name.endswith("/FeatureIds"):
            _dream3d(image, cells)
