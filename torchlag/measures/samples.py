"""Weighted samples as a measure."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import TensorLike, as_floats, as_masses, as_points, widen
from ..integrators.soft import SoftIntegrator
from ..kernels.runtime.jit import Array
from .base import Measure


class Samples(Measure):
    """Points (M, d) with weights (M,), in any dimension. Without weights, each has 1/M.

    Pass an ``nn.Parameter`` to learn either. Any tensor that requires a gradient gets one.
    ``width``, which sets the automatic ``eps``, is fixed here and does not follow the points. A
    solve warns once it is off by more than a factor of two.

    >>> Samples([[0.0], [1.0]], [1.0, 3.0]).barycentre
    tensor([0.7500], dtype=torch.float64)
    """

    _kind, _fields, _extras = "samples", ("points", "weights"), ("width",)
    points: Tensor
    weights: Tensor
    # The box that the samples came from, and their width then. No state_dict holds these, so they
    # are not buffers, which ``to_empty`` would wipe.
    _source_bounds: Tensor | None = None
    _source_width = 0.0

    def __init__(self, points: TensorLike, weights: TensorLike | None = None) -> None:
        super().__init__()
        points = as_points(points, "points")
        count, self.dimension = points.shape
        if weights is None:
            weights = torch.full_like(widen(points.detach()[:, 0]), 1 / count)
        weights = as_masses(weights, "weights", count, "point")
        self._keep("points", points)
        self._keep("weights", weights)
        points, weights = (tensor.detach() for tensor in self._tensors())
        squares = (points - self.barycentre.detach()).square().mean(1)
        width = (12 * (weights * squares).sum() / weights.sum()).sqrt()
        if not 1e-140 < width < 1e140:
            raise ValueError(
                f"points must spread out, but their width is {float(width):g}: "
                "give at least two different points with weight"
            )
        self.register_buffer("width", width)

    @classmethod
    def from_image(cls, density: TensorLike, box: Any = None) -> "Samples":
        """One sample at the centre of each non-zero pixel or voxel of an image ``[z,] y, x``.

        ``box`` is the image's extent, a ``Box`` or ``(lower, upper)``; by default a pixel has the
        side 1. A sample's weight is its density times the pixel's size.

        >>> Samples.from_image([[0, 1, 1], [0, 0, 0]]).points.tolist()
        [[1.5, 0.5], [2.5, 0.5]]
        """
        image = widen(as_floats(density, "density"))
        if image.ndim == 0 or image.numel() == 0:
            raise ValueError(f"density must be an image, but has the shape {tuple(image.shape)}")
        for bad, rule in ((~image.isfinite(), "be finite"), (image < 0, "not be negative")):
            if bad.any():
                raise ValueError(f"density must {rule}, as at {tuple(bad.nonzero()[0].tolist())}")
        if not image.any():
            raise ValueError("density is all zero, so the measure has no mass")
        counts = image.new_tensor(image.shape[::-1])
        if box is None:
            box = [np.zeros(image.ndim), image.shape[::-1]]
        bounds = widen(box.bounds if isinstance(box, Measure) else as_floats(box, "box"), image)
        if (
            bounds.shape != (2, image.ndim)
            or not (bounds.isfinite() & (bounds[0] < bounds[1])).all()
        ):
            raise ValueError(
                f"box must be a Box or (lower, upper), finite and not empty, in the image's "
                f"{image.ndim} dimensions, but is {bounds.tolist()}"
            )
        spacing, inside = (bounds[1] - bounds[0]) / counts, image != 0
        points = bounds[0] + (inside.nonzero().flip(1).to(torch.float64) + 0.5) * spacing
        return drawn_from(cls(points, image[inside] * spacing.prod()), bounds)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_source_bounds" in self._buffers:  # as pickles of format version 1 have it
            self._source_bounds = self._buffers.pop("_source_bounds")
            self._source_width = float(self.width)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        """Forget the box if the loaded samples are not from it."""
        super()._load_from_state_dict(*arguments)
        if self._source_bounds is not None and not self.points.is_meta:
            points = self.points.detach().cpu()
            lower, upper = self._source_bounds.to(points)
            alike = math.isclose(float(self.width), self._source_width, rel_tol=0.2)
            if not (alike and ((lower <= points) & (points <= upper)).all()):
                self._source_bounds = None

    @property
    def barycentre(self) -> Tensor:
        points, weights = self._tensors()
        corner = points[0].detach()
        return corner + weights @ (points - corner) / weights.sum()

    @property
    def total(self) -> Tensor:
        return widen(self.weights).sum()

    @property
    def bounds(self) -> Tensor:
        """The box that the samples were drawn from, if it is known; or else the one round them."""
        if self._source_bounds is not None:
            return widen(self._source_bounds, self.points)
        points = widen(self.points.detach())
        return torch.stack([points.amin(0), points.amax(0)])

    def _tensors(self) -> tuple[Tensor, ...]:
        points = widen(self.points)
        return points, widen(self.weights, points)

    @classmethod
    def _integrator(cls, frame: Array, *fields: Array) -> SoftIntegrator:
        points, weights = fields
        if np.isfinite(frame).all():  # if not, the fault is in the samples: let it be named there
            points = (points - frame[:-1]) / frame[-1]
        as_points(points, "the samples' points")  # training may have spoilt them since
        as_masses(weights, "the samples' weights", len(points), "point")
        return SoftIntegrator.of_samples(points, weights)

    def _saved(self) -> dict[str, Tensor]:
        bounds = self._source_bounds
        return super()._saved() | ({} if bounds is None else {"bounds": bounds})

    @classmethod
    def _restored(cls, saved: Mapping[str, Tensor]) -> "Samples":
        samples = cls(saved["points"], saved["weights"])
        samples.width = saved["width"]
        return drawn_from(samples, saved.get("bounds"))

    def extra_repr(self) -> str:
        return f"count={len(self.points)}, dimension={self.dimension}"


def drawn_from(samples: Samples, bounds: Tensor | None) -> Samples:
    """Take note of the box (2, d) that some samples came from."""
    samples._source_bounds = None if bounds is None else bounds.detach().cpu().clone()
    samples._source_width = float(samples.width)
    return samples
