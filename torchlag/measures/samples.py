"""Weighted samples as a measure."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import stored
from ..arguments import TensorLike, as_floats, common_batch, refuse_items, refuse_rows, widen
from ..ops.shards import Shards, name_of, summed
from ..ops.softmax.backends import choose
from ..ops.softmax.samples import SoftIntegrator
from .base import WIDTHS, Measure, Pick, kept_with, made_periodic, periodic_axes
from .images import pixels_of
from .spread import Covariance, covariance_of, normalised, width_of

_NO_MASS = "weights is all zero, so the measure has no mass"


def check_values(points: Tensor, weights: Tensor, whose: str = "") -> None:
    """Refuse what no sample may be. Sound ones cost three reductions and one read."""
    if points.is_meta or weights.numel() == 0:
        return
    points, weights = points.detach(), weights.detach()
    if not math.isfinite(points.norm() + weights.sum() + weights.amin().sqrt()):
        finite = "must be finite, but has NaN or infinity"
        refuse_rows(~points.isfinite().all(-1), f"{whose}points {finite}")
        refuse_rows((points.abs() > 1e150).any(-1), f"{whose}points are too far out for float64")
        refuse_rows(~weights.isfinite(), f"{whose}weights {finite}")
        refuse_rows(weights < 0, f"{whose}weights must not be negative, but is")


def _as_samples(
    points: TensorLike, weights: TensorLike | None, shards: Shards
) -> tuple[Tensor, Tensor]:
    points = as_floats(points, "points")
    if points.ndim < 2 or 0 in points.shape[:-2] + points.shape[-1 if shards.name else -2 :]:
        raise ValueError(
            "points must have the shape (count, d) or (..., count, d) with at least one row, "
            f"but has {tuple(points.shape)}"
        )
    count = points.shape[-2]
    (whole,) = shards.sum(torch.tensor(count, device="cpu"))
    if weights is None:
        weights = torch.full_like(
            widen(points.detach()[(0,) * (points.ndim - 2)][:, 0]), 1 / max(int(whole), 1)
        )
    weights = as_floats(weights, "weights")
    if weights.shape[-1:] != (count,) or 0 in weights.shape[:-1]:
        raise ValueError(
            f"weights must have the shape ({count},) or (..., {count}), one for each point, "
            f"but has {tuple(weights.shape)}"
        )
    common_batch(points=points.shape[:-2], weights=weights.shape[:-1])
    check_values(points, widen(weights, points) if weights.device != points.device else weights)
    return points, weights


class Samples(Measure):
    """Points (..., M, d) with weights (..., M), in any dimension. Without weights, each has 1/M.

    Leading dimensions broadcast, and give each item of a batch its own measure. Pass an
    ``nn.Parameter`` to learn either. Any tensor that requires a gradient gets one. ``width`` is
    measured here, and is 1 for a single point. Each solve measures the samples again. An item of a
    batch may have no mass, and its solve then fails.

    With a ``torch.distributed`` process ``group``, these are this rank's share of one measure, and
    M may differ from rank to rank, or be 0. All its ranks must then make each call together.

    >>> Samples([[0.0], [1.0]], [1.0, 3.0]).barycentre
    tensor([0.7500], dtype=torch.float64)
    """

    _kind, _fields, _extras = "samples", ("points", "weights"), ("width",)
    points: Tensor
    weights: Tensor
    # The box that the samples came from, and their width then. No state_dict holds these, so they
    # are not buffers, which ``to_empty`` would wipe.
    _source_bounds: Tensor | None = None
    _source_width: float | Tensor = 0.0

    def __init__(
        self, points: TensorLike, weights: TensorLike | None = None, *, group: Any = None
    ) -> None:
        super().__init__()
        self._group = name_of(group)
        shards = Shards(self._group, points.device if isinstance(points, Tensor) else None)
        with shards.together("samples"):
            points, weights = _as_samples(points, weights, shards)
            self.dimension = points.shape[-1]
            self._keep("points", points)
            self._keep("weights", weights)
            self.register_buffer("width", self._width(shards))
        if self._group:
            self._hide()
            if isinstance(points, nn.Parameter) or isinstance(weights, nn.Parameter):
                warnings.warn(
                    "a rank's share is left out of parameters(), so that DDP neither overwrites "
                    "nor averages it: give it to the optimiser yourself. A plain tensor that "
                    "requires a gradient does the same without this warning",
                    stacklevel=2,
                )

    def _width(self, shards: Shards) -> Tensor:
        points = widen(self.points.detach())
        if shards.name:  # no rank can tell the bounds by itself later
            ends = points.new_full((*points.shape[:-2], 2, self.dimension), -math.inf)
            if points.numel():
                ends = torch.stack([-points.amin(-2), points.amax(-2)], -2)
            self._source_bounds = (shards.most(ends) * ends.new_tensor([[-1], [1]])).cpu()
        if self.total.ndim == 0:
            refuse_items(self.total == 0, _NO_MASS)
        width = spread_of(self).width.detach()
        is_sound = (width > WIDTHS[0]) & (width < WIDTHS[1])
        refuse_items(~is_sound, "points spread too far or too little for float64{}: rescale them")
        return width

    @classmethod
    def from_image(
        cls, density: TensorLike, box: Any = None, *, dimension: int | None = None
    ) -> "Samples":
        """One sample at the centre of each non-zero pixel or voxel of an image ``[z,] y, x``.

        ``box`` is the image's extent, a ``Box`` or ``(lower, upper)``; by default a pixel has the
        side 1. A sample's weight is its density times the pixel's size. With a ``dimension``, the
        axes before the last so many are a batch, and every pixel is a sample. A periodic box
        makes the samples periodic.

        >>> Samples.from_image([[0, 1, 1], [0, 0, 0]]).points.tolist()
        [[1.5, 0.5], [2.5, 0.5]]
        """
        points, weights, bounds = pixels_of(density, box, dimension)
        flags = periodic_axes(box) if isinstance(box, Measure) else ()
        return made_periodic(drawn_from(cls(points, weights), bounds), flags)

    def _wrap(self, flags: tuple[bool, ...]) -> None:
        if self._source_bounds is None:
            raise ValueError("periodic samples must have the bounds of their box")
        self._periodic = flags

    def _hide(self) -> None:
        """Make a share's tensors plain attributes, which DDP does not see."""
        for table in (self._parameters, self._buffers):
            vars(self).update(table)
            table.clear()

    @contextmanager
    def _shown(self) -> Iterator[None]:
        """Undo that for a while, so that they are moved, saved and loaded as any others."""
        for name in (*self._fields, *self._extras) if self._group else ():
            own = vars(self).pop(name)
            (self._parameters if isinstance(own, nn.Parameter) else self._buffers)[name] = own
        try:
            yield
        finally:
            if self._group:
                self._hide()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        with self._shown():
            return super()._apply(fn, recurse)

    def _save_to_state_dict(self, *arguments: Any) -> None:
        with self._shown():
            super()._save_to_state_dict(*arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(stored.samples_state(state))

    def _load_from_state_dict(self, *arguments: Any) -> None:
        """Forget the box if the loaded samples are not from it."""
        with self._shown():
            super()._load_from_state_dict(*arguments)
        if self._source_bounds is not None and not self.points.is_meta and not self._group:
            points, width = self.points.detach().cpu(), self.width.cpu()
            lower, upper = self._source_bounds.to(points)[..., None, :].unbind(-3)
            alike = (width - self._source_width).abs() <= 0.2 * width.clamp(min=self._source_width)
            if not (alike.all() and ((lower <= points) & (points <= upper)).all()):
                self._source_bounds, self._periodic = None, ()

    def _summed(self, tensor: Tensor) -> Tensor:
        return summed(tensor, Shards(self._group, tensor.device)) if self._group else tensor

    @property
    def barycentre(self) -> Tensor:
        points, weights = self._tensors()
        corner = (self._box(points) if self._group else points.detach())[..., :1, :]
        moment = self._summed(weights[..., None, :] @ (points - corner))
        total = self._summed(weights.sum(-1))[..., None, None]
        has_mass = total != 0
        mean = corner + moment / torch.where(has_mass, total, 1.0)
        return torch.where(has_mass, mean, 0.0)[..., 0, :]

    @property
    def total(self) -> Tensor:
        total = self._summed(widen(self.weights, self.points).sum(-1))
        return total.expand(common_batch(points=self.points.shape[:-2], weights=total.shape))

    def _box(self, points: Tensor) -> Tensor:
        if self._source_bounds is not None:
            return widen(self._source_bounds, points)
        return widen(torch.stack(points.detach().aminmax(dim=-2), -2))

    @property
    def bounds(self) -> Tensor:
        """The box that the samples were drawn from, if it is known; or else the one round them."""
        return self._box(self.points).expand(*self.width.shape, 2, -1)

    def _tensors(self) -> tuple[Tensor, ...]:
        points = widen(self.points)
        return points, widen(self.weights, points)

    def _picked(self, pick: Pick) -> "Samples":
        some = Samples.__new__(Samples)  # with nothing to check, and no other rank to ask
        Measure.__init__(some)
        some.dimension, some._group = self.dimension, self._group
        for name, axes in (("points", 2), ("weights", 1), ("width", 0)):
            some.register_buffer(name, pick(name, axes))
        if self._group:
            some._hide()
        return drawn_from(some, None if self._source_bounds is None else pick("bounds", 2))

    def _saved(self) -> dict[str, Tensor]:
        if self._group:
            raise ValueError(
                "an .npz file holds the whole measure, and this rank has only a share of it: "
                "save the seeds and weights as .csv"
            )
        bounds = self._source_bounds
        return super()._saved() | ({} if bounds is None else {"bounds": bounds})

    @classmethod
    def _restored(cls, saved: Mapping[str, Tensor]) -> "Samples":
        samples = cls(saved["points"], saved["weights"])
        samples.width = saved["width"]
        return drawn_from(samples, saved.get("bounds"))

    def extra_repr(self) -> str:
        batch = f"batch={tuple(self.width.shape)}, " if self.width.ndim else ""
        rest = f", periodic={self._periodic}" if self._periodic else ""
        return f"{batch}count={self.points.shape[-2]}, dimension={self.dimension}{rest}"


def drawn_from(samples: Samples, bounds: Tensor | None) -> Samples:
    """Take note of the box (..., 2, d) that some samples came from."""
    samples._source_bounds = None if bounds is None else bounds.detach().cpu().clone()
    samples._source_width = samples.width.cpu().clone()
    return samples


def count_of(samples: Samples) -> Tensor:
    """How many have weight, on all ranks."""
    return samples._summed((samples.weights > 0).sum(-1))


def mean_square_of(samples: Samples, origin: Tensor) -> Tensor:
    """The mean of |x − origin|² on all ranks, for origins (..., d). It is differentiable."""
    points, weights = samples._tensors()
    squares = (points - origin.to(points.device)[..., None, :]).square().sum(-1)
    total = samples.total
    return samples._summed((weights * squares).sum(-1)) / torch.where(total > 0, total, 1.0)


class Spread(NamedTuple):
    """What samples measure now, which training may have changed. It is differentiable."""

    barycentre: Tensor  # (..., d)
    width: Tensor  # (...,)
    covariance: Covariance | None


def spread_of(samples: Samples, with_covariance: bool = False) -> Spread:
    """The covariance costs d² for each sample, so it must be asked for."""
    (points, weights), barycentre, add = samples._tensors(), samples.barycentre, samples._summed
    offsets, shares = points - barycentre.detach()[..., None, :], normalised(weights, add)
    width = width_of(offsets, shares, add)
    if not with_covariance:
        return Spread(barycentre, width, None)
    return Spread(barycentre, width, covariance_of(offsets, shares, add, not samples._group))


def soft_integrator(
    frame: Tensor, points: Tensor, weights: Tensor, batch: Sequence[int], shards: Shards,
    backend: str, tolerance: float, cells: int,
) -> SoftIntegrator:  # fmt: skip
    """Samples in their frame. A batch of measures gets one for each item of the call's."""
    count, d = points.shape[-2:]
    shape = frame.shape[:-1]
    if shape.numel() > 1 and 0 not in batch:
        shape = torch.Size(batch)
    backend = choose(backend, points.device, d, cells, count)
    origin, width = frame[..., None].split_with_sizes([d, 1], -2)
    z = points.new_full((*shape, d + 1, count), -1.0)
    torch.sub(points.mT.expand(*shape, d, count), origin, out=z[..., :-1, :]).div_(width)
    home, measures = "cpu" if backend == "numba" else z.device, math.prod(shape)
    found = SoftIntegrator(
        z.view(measures, d + 1, count).to(home),
        weights.expand(*shape, count).reshape(measures, count).to(home),
        shards,
        backend,
        tolerance,
        kept_with(points),
    )
    if frame.ndim == 1 and found.is_empty.any():
        raise ValueError(f"the samples' {_NO_MASS}")
    return found
