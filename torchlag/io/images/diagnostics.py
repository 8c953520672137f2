"""Signs in a label image that its grains are not what they will be taken for."""

import numpy as np

from ..labels import Array

_LAYERS = 64  # the most that are searched for a gap in a grain


def wrapping(image: Array) -> dict[str, Array]:
    """For each axis, the labels that meet themselves across its ends and have a gap between."""
    found = {}
    for name, axis in zip("xyz", reversed(range(image.ndim)), strict=False):
        layers = np.moveaxis(image, axis, 0)
        labels = whole = np.unique(layers[0][layers[0] == layers[-1]])
        for layer in layers[1 : -1 : -(-len(layers) // _LAYERS)]:
            if len(whole):
                whole = whole[np.isin(whole, layer)]
        found[name] = np.setdiff1d(labels, whole)
    return found


def is_like_a_grain(mask: Array, centroid: Array, sizes: Array) -> bool:
    """Whether voxels are one lump round their centroid, of a size like the grains' ``sizes``."""
    count = np.count_nonzero(mask)
    if not (
        sizes.min() / 2 <= count <= 2 * sizes.max() and mask[tuple(centroid[::-1].astype(int))]
    ):
        return False
    from scipy import ndimage

    lump = mask[ndimage.find_objects(mask.view(np.uint8))[0]]
    if count < 0.15 * lump.size:
        return False
    return bool(np.bincount(ndimage.label(lump)[0][lump]).max() >= 0.9 * count)
