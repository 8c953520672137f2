"""A call's points, volumes and mask, checked and brought to one shape."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..arguments import TensorLike, as_floats, as_tensor, common_batch, widen
from ..autograd import operators
from ..measures.base import Measure


class Rows(NamedTuple):
    """Checked input, broadcast to one batch shape, in float64, and zero outside the mask."""

    points: Tensor  # (..., N, d)
    volumes: Tensor  # (..., N), summing to 1
    mask: Tensor  # (..., N)
    given: Tensor  # the points as they came, whose type and device results take
    noise: Tensor | None = None  # (..., N, 2): the standard deviations of centroids and log volumes
    slack: float = 0.0  # of the points' width: an offset of their mean that a fit never shifts away
    has_mask: bool = True  # if not, the mask is known to keep every row

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean (..., 1, k) of values (..., N, k)."""
        return (self.volumes[..., None] * values).sum(-2, keepdim=True)

    def kept(self, values: Tensor) -> Tensor:
        """Values (..., N, k), with zeros outside the mask."""
        if not self.has_mask and values.shape[:-1] == self.mask.shape:
            return values
        return torch.where(self.mask[..., None], values, 0.0)

    def beside(self, values: Tensor, name: str, each: str, *own: int) -> tuple["Rows", Tensor]:
        """The rows and some values (..., N, *own) for them, in one batch shape."""
        shape = self.mask.shape[-1], *own
        if values.shape[-len(shape) :] != shape:
            raise ValueError(
                f"{name} must have the shape (..., {', '.join(map(str, shape))}), one for each "
                f"{each}, but has {tuple(values.shape)}"
            )
        batches = {f"{each}s": self.mask.shape[:-1], name: values.shape[: -len(shape)]}
        batch = common_batch(**batches)
        volumes, mask = self.volumes.expand(*batch, -1), self.mask.expand(*batch, -1)
        rows = Rows(self.points.expand(*batch, -1, -1), volumes, mask, self.given)
        return rows, widen(values, self.points).expand(*batch, *shape)

    def narrow(self, values: Tensor) -> Tensor:
        """Values in the type and on the device of the points."""
        return values.to(self.given.dtype).to(self.given.device)


def _broadcast_shape(
    shape: torch.Size, tensor: Tensor, label: str, name: str, given: Tensor
) -> torch.Size:
    """The rows' shape (..., N), with the batch dimensions of their volumes or their mask."""
    pairs = zip(tensor.shape[::-1], shape[::-1], strict=False)
    if tensor.shape[-1:] != shape[-1:] or any(a != b and a != 1 and b != 1 for a, b in pairs):
        raise ValueError(
            f"{label} must have the shape (..., {shape[-1]}) and match the {name}, which have "
            f"{tuple(given.shape)}, but has {tuple(tensor.shape)}"
        )
    if tensor.ndim == 1:
        return shape
    found: torch.Size = torch.broadcast_tensors(tensor, given[..., 0].expand(shape))[0].shape
    return found


def check_rows(
    name: str,
    points: TensorLike,
    volumes: TensorLike | None,
    mask: TensorLike | None,
    measure: Measure,
) -> Rows:
    """Check a call's points, which the user knows as ``name``, and their volumes and mask."""
    given, dimension = as_floats(points, name), measure.dimension
    if given.ndim < 2 or given.shape[-1] != dimension or given.shape[-2] == 0:
        raise ValueError(
            f"{name} must have the shape (..., N, {dimension}) with N ≥ 1, since the measure is "
            f"{dimension}-dimensional, but has {tuple(given.shape)}"
        )
    wide, shape = widen(given), given.shape[:-1]
    sizes = None if volumes is None else widen(as_floats(volumes, "volumes"), wide)
    kept = None if mask is None else as_tensor(mask, "mask")
    if kept is not None and kept.dtype != torch.bool:
        raise ValueError(f"mask must be boolean, True for the rows to use, but is {kept.dtype}")
    for label, tensor in (("volumes", sizes), ("mask", kept)):
        if tensor is not None:
            shape = _broadcast_shape(shape, tensor, label, name, given)
    if measures := measure.width.shape:
        shape = torch.Size((*common_batch(**{name: shape[:-1], "measure": measures}), shape[-1]))
    if shape != given.shape[:-1]:
        wide = wide.expand(*shape, dimension)

    if sizes is None and kept is None:
        kept, sizes = operators.check_points(wide.detach(), name), wide.new_ones(shape) / shape[-1]
    else:
        sizes = wide.new_ones(shape) if sizes is None else sizes.expand(shape)
        kept = wide.new_ones(shape, dtype=torch.bool) if kept is None else kept.to(wide.device)
        kept = operators.check(wide.detach(), sizes.detach(), kept.expand(shape), name)
        if mask is not None:
            sizes = torch.where(kept, sizes, 0.0)
        sizes = sizes / sizes.detach().amax(-1, keepdim=True)  # so that the sum can't overflow
        sizes = sizes / sizes.sum(-1, keepdim=True)
    if mask is None:  # a copy, since results keep it and the caller may change their own
        return Rows(wide.clone(), sizes, kept, given, has_mask=False)
    return Rows(torch.where(kept[..., None], wide, 0.0), sizes, kept, given)
