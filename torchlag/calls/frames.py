"""The way from a public call's arguments to the solve and back: shapes, units and frames."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arguments import TensorLike, as_floats, as_tensor, widen
from ..autograd import operators
from ..autograd.batch import CONVERGED, GAP, STEPS, Solved
from ..autograd.functions import apply_solve
from ..measures.base import Measure
from .options import Options


class Rows(NamedTuple):
    """Checked input, broadcast to one batch shape, in float64, and zero outside the mask."""

    points: Tensor  # (..., N, d)
    volumes: Tensor  # (..., N), summing to 1
    mask: Tensor  # (..., N)
    given: Tensor  # the points as they came, whose type and device results take

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean (..., 1, k) of values (..., N, k)."""
        return (self.volumes[..., None] * values).sum(-2, keepdim=True)

    def kept(self, values: Tensor) -> Tensor:
        """Values (..., N, k), with zeros outside the mask."""
        return torch.where(self.mask[..., None], values, 0.0)

    def narrow(self, values: Tensor) -> Tensor:
        """Values in the type and on the device of the points."""
        return values.to(self.given.dtype).to(self.given.device)


def check_rows(
    name: str,
    points: TensorLike,
    volumes: TensorLike | None,
    mask: TensorLike | None,
    dimension: int,
) -> Rows:
    """Check a call's points, which the user knows as ``name``, and their volumes and mask."""
    given = as_floats(points, name)
    if given.ndim < 2 or given.shape[-1] != dimension or given.shape[-2] == 0:
        raise ValueError(
            f"{name} must have the shape (..., N, {dimension}) with N ≥ 1, since the measure is "
            f"{dimension}-dimensional, but has {tuple(given.shape)}"
        )
    wide, shape = widen(given), given.shape[:-1]
    sizes = (
        wide.new_ones(shape[-1]) if volumes is None else widen(as_floats(volumes, "volumes"), wide)
    )
    kept = wide.new_ones(shape[-1], dtype=torch.bool) if mask is None else as_tensor(mask, "mask")
    if kept.dtype != torch.bool:
        raise ValueError(f"mask must be boolean, True for the rows to use, but is {kept.dtype}")
    for label, tensor in (("volumes", sizes), ("mask", kept)):
        pairs = zip(tensor.shape[::-1], shape[::-1], strict=False)
        if tensor.shape[-1:] != shape[-1:] or any(a != b and a != 1 and b != 1 for a, b in pairs):
            raise ValueError(
                f"{label} must have the shape (..., {shape[-1]}) and match the {name}, which have "
                f"{tuple(given.shape)}, but has {tuple(tensor.shape)}"
            )
        shape = torch.broadcast_tensors(tensor, wide[..., 0].expand(shape))[0].shape
    wide, sizes = wide.expand(*shape, dimension), sizes.expand(shape)
    kept = operators.check(wide.detach(), sizes.detach(), kept.to(wide.device).expand(shape), name)
    sizes = torch.where(kept, sizes, 0.0)
    sizes = sizes / sizes.detach().amax(-1, keepdim=True)  # so that the sum can't overflow
    return Rows(
        torch.where(kept[..., None], wide, 0.0), sizes / sizes.sum(-1, keepdim=True), kept, given
    )


def _restart(start: Any, rows: Rows, options: Options, width: Tensor) -> Tensor:
    *items, n, d = rows.points.shape
    if start is None:
        return rows.points.new_empty((*items, 0, d + 1))
    restart = getattr(start, "_restart", None)
    if restart is None and options.solver != "newton":  # the first generators, marked by μ < 0
        generators = torch.atleast_2d(widen(as_floats(start, "start"), rows.points)) / width
        restart = torch.nn.functional.pad(generators, (0, 1, 0, 1), value=-1.0)
    if not isinstance(restart, Tensor):
        raise ValueError(
            f"start must be an earlier solve's result, but is of the type {type(start).__name__}"
        )
    earlier = restart.shape[:-2]
    if (
        restart.shape[-2:] != (n + 1, d + 1)
        or earlier != rows.points.shape[len(items) - len(earlier) : -2]
    ):
        raise ValueError(
            f"start must come from points of the shape {tuple(rows.points.shape)}, but came from "
            f"{(*earlier, restart.shape[-2] - 1, restart.shape[-1] - 1)}"
        )
    if (links := getattr(start, "_links", None)) is not None:
        restart = torch.cat([restart, links], -1)
    return widen(restart.detach(), rows.points).expand(*items, n + 1, -1)


class Answer(NamedTuple):
    """A solve's results in the user's units. Points and potentials refer to ``origin``."""

    origin: Tensor  # (d,)
    generators: Tensor
    potentials: Tensor  # of the functions ⟨x − origin, y⟩ − φ, with Σ v φ = 0
    solved: Solved
    width: Tensor

    def status(self) -> dict[str, Any]:
        """The fields that every result has."""
        numbers = self.solved.numbers
        return {
            "groups": self.solved.groups,
            "gap": numbers[..., GAP] * self.width**2,
            "iterations": numbers[..., STEPS].long(),
            "converged": numbers[..., CONVERGED] > 0,
            "_restart": self.solved.restart,
        }


def run(options: Options, measure: Measure, rows: Rows, start: Any) -> Answer:
    """Solve the task that the options name, in the measure's frame."""
    frame = measure._frame()
    origin, width = widen(frame[:-1], rows.points), widen(frame[-1], rows.points)
    offsets = rows.points - origin
    if options.task == "transport":
        offsets = rows.points - rows.mean(rows.points).detach()
    elif options.task == "fit":
        barycentre = widen(measure.barycentre, rows.points) - origin
        offsets = barycentre + (1 + options.scale) * (offsets - rows.mean(offsets))
    arguments = (
        rows.kept(offsets / width),
        rows.volumes,
        rows.mask,
        _restart(start, rows, options, width),
        *measure._geometry(),
        frame,
        options.encode(),
        rows.given.dtype != torch.float64,
    )
    if torch.compiler.is_dynamo_compiling():
        from ..autograd.compiling import traced_solve

        solved = Solved(*traced_solve(*arguments))
    else:
        solved = Solved(*apply_solve(*arguments))
    generators = rows.points if options.task == "transport" else solved.answer[..., :-1] * width
    potentials = solved.answer[..., -1:] * width**2
    return Answer(
        origin, generators, rows.kept(potentials - rows.mean(potentials))[..., 0], solved, width
    )


def absolute_potentials(
    generators: Tensor, potentials: Tensor, origin: Tensor, volumes: Tensor
) -> Tensor:
    """The paper's φ, from potentials that refer to an origin. Masked rows have no volume."""
    mean = (volumes[..., None] * generators).sum(-2, keepdim=True)
    return torch.where(volumes > 0, potentials + ((generators - mean) * origin).sum(-1), 0.0)
