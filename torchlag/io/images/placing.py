"""Where a label image lies: its axes, its spacing and its origin."""

import numpy as np

from ..crystals import Crystals
from ..labels import Array, LabelImage


def _sides(given: object, axes: list[int], full: int, name: str) -> Array:
    """A voxel's sides along some of x, y, z: from one number, one for each, or one for all."""
    try:
        sides = np.array(given, np.float64).ravel()
    except (TypeError, ValueError):
        sides = np.empty(0)
    d = len(axes)
    sides = sides[axes] if len(sides) == full else sides
    if len(sides) not in (1, d) or not (np.isfinite(sides) & (sides > 0)).all():
        raise ValueError(f"{name} must be one positive number or {d}, x first, but is {given}")
    return np.broadcast_to(sides, d)


def crystals_at(source: LabelImage, labels: Array) -> Crystals:
    """Those of some labels, in the file's axes."""
    if source.described is None:
        return Crystals()
    rows = {label: row for row, label in enumerate(source.described.tolist())}
    return source.crystals.at(np.array([rows.get(label, -1) for label in labels.tolist()]))


def layer_rotation(source: LabelImage) -> Array | None:
    """From the file's axes to those that ``place`` gives an image of one layer."""
    shape = source.labels.shape[:3]
    if len(shape) < 3 or 1 not in shape:
        return None
    x, y = np.delete(np.eye(3), 2 - shape.index(1), 0)
    return np.array([x, y, np.cross(x, y)])


def place(source: LabelImage, spacing: object) -> tuple[Array, Array, Array, list[str]]:
    """The labels less an axis of one layer, a voxel's sides, the lower corner, and notes."""
    image = source.labels[..., 0] if source.labels.ndim == 4 else source.labels
    full, axes = image.ndim, list(range(image.ndim))
    notes = [] if source.dataset is None else [f"the labels are the array {source.dataset}"]
    notes += source.notes
    if full == 3 and 1 in image.shape:
        flat = image.shape.index(1)
        image = image.squeeze(flat)
        axes.remove(2 - flat)
        if flat:
            notes.append(
                f"the image has one layer along {'zyx'[flat]}, so it is 2D, with its "
                f"{' and '.join('xyz'[axis] for axis in axes)} as x and y"
            )
    sides, own = np.ones(len(axes)), None
    origin = np.zeros(len(axes)) if source.origin is None else source.origin.ravel()
    origin = origin[axes] if len(origin) == 3 else origin
    if origin.shape != sides.shape or not np.isfinite(origin).all():
        raise ValueError(f"the origin must be {len(axes)} finite numbers, but is {origin.tolist()}")
    if source.spacing is not None and (spacing is None or origin.any()):
        name = "without --spacing, the file's spacing" if spacing is None else "the file's spacing"
        sides = own = _sides(source.spacing, axes, 3, name)
    if spacing is not None:
        sides = _sides(spacing, axes, full, "spacing")
    elif source.spacing is None:
        notes.append("no spacing was read from the file, so lengths are in voxels (see --spacing)")
    return image, sides, origin if own is None else origin * (sides / own), notes
