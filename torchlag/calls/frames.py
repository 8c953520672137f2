"""The way into the measure's frame, through the solve, and back to the user's units."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arguments import widen
from ..autograd.forward import Solved
from ..autograd.functions import Call, apply_solve
from ..measures.base import Measure, describe
from .options import Options
from .rows import Rows
from .starts import WarmStart, start_tensors


class Answer(NamedTuple):
    """A solve's results in the user's units. Points and potentials refer to ``origin``."""

    origin: Tensor  # (d,)
    generators: Tensor
    potentials: Tensor  # of the functions ⟨x − origin, y⟩ − φ, with Σ v φ = 0
    solved: Solved
    width: Tensor

    def status(self) -> dict[str, Any]:
        """The fields that every result has."""
        solved = self.solved
        return {
            "groups": solved.groups,
            "gap": solved.gap * self.width**2,
            "iterations": solved.steps,
            "converged": solved.converged,
        }

    def start(self) -> WarmStart:
        """Where a later solve can go on from."""
        solved = self.solved
        point = solved.start_affine, solved.start_mu, solved.start_blur, solved.start_pairs
        return WarmStart(*point, solved.start_on_path)


def run(options: Options, measure: Measure, rows: Rows, start: Any) -> Answer:
    """Solve the task that the options name, in the measure's frame."""
    _, tensors, frame = describe(measure)
    settings = options.settings(rows.given.dtype)
    origin, width = widen(frame[:-1], rows.points), widen(frame[-1], rows.points)
    offsets = rows.points - origin
    if not settings.moves:
        offsets = rows.points - rows.mean(rows.points).detach()
    elif settings.dilation:
        barycentre = widen(measure.barycentre, rows.points) - origin
        offsets = barycentre + (1 + settings.dilation) * (offsets - rows.mean(offsets))
    warm = start_tensors(start, rows, settings.solver, width)
    call = Call(
        rows.kept(offsets / width), rows.volumes, rows.mask, *warm, frame, settings.encode()
    )
    if torch.compiler.is_dynamo_compiling():
        from ..autograd.compiling import traced_solve

        solved = Solved(*traced_solve(*call, *tensors))
    else:
        solved = Solved(*apply_solve(*call, *tensors))
    generators = solved.answer[..., :-1] * width if settings.moves else rows.points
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
