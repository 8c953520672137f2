"""The grains in a label image."""

import numpy as np

from ..errors import name_rows
from ..io.images.diagnostics import is_like_a_grain, wrapping
from ..io.images.placing import crystals_at, place
from ..io.images.unwrapping import measure_periodic
from ..io.labels import LabelImage
from .record import Grains, Periodic, as_axes
from .regions import fill_stray, is_stray


def from_image(
    source: LabelImage, spacing: object, background: int | None, periodic: Periodic
) -> Grains:
    """Their moments, with notes on the background and warnings of what wraps round."""
    image, sides, origin, notes = place(source, spacing)
    background = source.background if background is None else background
    assumed, background = background is None, background or 0
    flags = as_axes(periodic, image.ndim)
    (labels, counts, centroids, covariances), joins = measure_periodic(image, flags, background)
    kept, inside = (labels >= 0) & (labels != background), None
    if not kept.any():
        raise ValueError("the image holds only background")
    names, warnings, wraps = source.names or {}, list(source.warnings), wrapping(image)
    wrapped = {axis: np.intersect1d(own, labels[kept]).astype(int) for axis, own in wraps.items()}
    seen = [axis for axis, own in wrapped.items() if len(own)]
    asked = {axis for axis, flag in zip("xyz", flags, strict=False) if flag}
    if missed := [axis for axis in seen if axis not in asked]:
        found = np.unique(np.concatenate([wrapped[axis] for axis in missed])).tolist()
        warnings.append(
            f"the image looks periodic along {', '.join(missed)}, with "
            f"{name_rows([names.get(k, k) for k in found], 'grain')} wrapping round it. Such "
            f"grains fit badly without --periodic {''.join(sorted({*seen, *asked}))}"
        )
    for axis, own in sorted(joins.items()):
        warnings.append(
            f"{name_rows([names.get(k, k) for k in own], 'grain')} "
            f"{'joins itself' if len(own) == 1 else 'join themselves'} round the box along {axis}. "
            "Such a grain has no one centroid, and is cut where it is thinnest"
        )
    if not kept.all():
        outside = image == background
        if assumed and (zero := labels == 0).any():
            beside = labels[0] < 0 or any(0 in wraps[axis] for axis in seen)
            if beside or is_like_a_grain(outside, centroids[zero][0], counts[kept]):
                warnings.append(
                    "the label 0 is taken for background, but looks like one more grain. "
                    "If it is one, give --background -1"
                )
        if labels[0] < 0:
            outside |= image < 0
        note = (
            f"{int(counts[~kept].sum()):,} voxels ({counts[~kept].sum() / image.size:.2%}) are "
            f"background, with the label {' or '.join(map(str, labels[~kept][:3]))}"
        )
        if is_stray(outside):
            notes.append(f"{note}: they are stray, and count for the grains beside them")
            moments, _ = measure_periodic(fill_stray(image, outside), flags)
            _, counts[kept], centroids[kept], covariances[kept] = moments
        else:
            notes.append(f"{note}: they are left out")
            inside = np.logical_not(outside, out=outside)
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
        warnings=tuple(warnings),
        covariances=covariances[kept] * np.outer(sides, sides),
        periodic=flags,
        unit=source.unit if spacing is None else None,
        **crystals_at(source, labels[kept])._asdict(),
    )
