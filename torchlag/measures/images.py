"""The pixels of an image of a density, as weighted points."""

from typing import Any

import torch
from torch import Tensor

from ..arguments import TensorLike, as_count, as_floats, common_batch, widen
from .base import Measure


def _bounds(box: Any, counts: Tensor) -> Tensor:
    """(..., 2, d)."""
    if box is None:
        return torch.stack([0 * counts, counts])
    given = box.bounds if isinstance(box, Measure) else as_floats(box, "box")
    bounds = widen(
        given if isinstance(box, Measure) or given.ndim < 2 else given.movedim(0, -2), counts
    )
    fits = bounds.shape[-2:] == (2, len(counts))
    if not (fits and bounds.isfinite().all() and (bounds.diff(dim=-2) > 0).all()):
        raise ValueError(
            f"box must be a Box or (lower, upper), finite and not empty, in the image's "
            f"{len(counts)} dimensions, but is {given.tolist()}"
        )
    return bounds


def pixels_of(
    density: TensorLike, box: Any, dimension: int | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The centres, the weights and the image's bounds. A single image leaves its zeros out."""
    image = widen(as_floats(density, "density"))
    d = image.ndim if dimension is None else as_count(dimension, "dimension")
    if not 0 < d <= image.ndim or image.numel() == 0:
        axes = "" if dimension is None else f" with at least {d} axes"
        raise ValueError(f"density must be an image{axes}, but has the shape {tuple(image.shape)}")
    for bad, rule in ((~image.isfinite(), "be finite"), (image < 0, "not be negative")):
        if bad.any():
            raise ValueError(f"density must {rule}, as at {tuple(bad.nonzero()[0].tolist())}")
    shape, values = image.shape[-d:], image.flatten(-d)
    if d == image.ndim and not values.any():
        raise ValueError("density is all zero, so the measure has no mass")
    counts = image.new_tensor(shape[::-1])
    bounds = _bounds(box, counts)
    common_batch(density=values.shape[:-1], box=bounds.shape[:-2])
    inside = image != 0 if d == image.ndim else image.new_ones(shape, dtype=torch.bool)
    spacing = bounds.diff(dim=-2) / counts
    points = bounds[..., :1, :] + (inside.nonzero().flip(1).double() + 0.5) * spacing
    return points, (image[inside] if d == image.ndim else values) * spacing.prod(-1), bounds
