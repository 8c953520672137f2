"""Register the solve and its two linear solves as operators, each with a fake and a vmap rule.

This uses the low-level library interface: ``torch.library.custom_op`` imports the compiler on its
first call, which takes longer than most solves.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..calls.options import decode
from . import batch

_library = torch.library.Library("torchlag", "DEF")


def _stack(parts: tuple[Tensor, ...]) -> Tensor:
    if any(part.shape != parts[0].shape for part in parts):
        raise RuntimeError(
            "vmap over a measure's tensors can't return a history or a fit's barrier"
        )
    return torch.stack(parts)


def _define(
    name: str,
    per_item: str,
    shared: str,
    outputs: int,
    body: Callable[..., Any],
    fake: Callable[..., Any],
) -> Any:
    """``per_item`` names the tensors that have the batch dimensions. ``shared`` is the rest."""
    tensors = ", ".join(f"Tensor {argument}" for argument in per_item.split())
    returns = "Tensor" if outputs == 1 else f"({', '.join(['Tensor'] * outputs)})"
    _library.define(f"{name}({tensors}, {shared}) -> {returns}")
    _library.impl(name, body, "CompositeExplicitAutograd")
    operator, count = getattr(torch.ops.torchlag, name).default, len(per_item.split())

    def over_vmap(info: Any, dims: tuple[int | None, ...], *arguments: Any) -> Any:
        if all(dim is None for dim in dims[count:]):  # one more leading dimension
            leading = (
                value.expand(info.batch_size, *value.shape)
                if dim is None
                else value.movedim(dim, 0)
                for value, dim in zip(arguments[:count], dims, strict=False)
            )
            return operator(*leading, *arguments[count:]), 0 if outputs == 1 else (0,) * outputs
        results = [
            operator(
                *(
                    a if dim is None else a.select(dim, k)
                    for a, dim in zip(arguments, dims, strict=True)
                )
            )
            for k in range(info.batch_size)
        ]
        return tuple(_stack(parts) for parts in zip(*results, strict=True)), (0,) * outputs

    torch.library.register_fake(f"torchlag::{name}", fake, lib=_library)
    torch.library.register_vmap(f"torchlag::{name}", over_vmap, lib=_library)
    return operator


def _fake_solve(points: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    *items, n, d = points.shape
    options = decode(rest[-2])

    def floats(*shape: Any) -> Tensor:
        return points.new_empty((*items, *shape))

    def ints(*shape: Any) -> Tensor:
        return points.new_empty((*items, *shape), dtype=torch.int64)

    steps = torch.library.get_ctx().new_dynamic_size() if options.history else 0
    pairs = torch.library.get_ctx().new_dynamic_size() if options.separation else 0
    return tuple(
        batch.Solved(
            floats(n, d + 1),
            floats(n, d + 1),
            floats(n, d),
            ints(n),
            floats(n + 1, d + 1),
            floats(n + 1, 2),
            floats(steps, 3),
            floats(5),
            floats(n, d + 1),
            ints(n),
            ints(pairs, 2),
        )
    )


def _fake_pull_back(points: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    *items, n, d = points.shape
    count = rest[-7].shape[0] if rest[-1] else 0
    shapes = (n, d), (n,), (count, d), (count,)
    return tuple(points.new_empty((*items, *shape)) for shape in shapes)


def _fake_push_forward(points: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    return tuple(points.new_empty((*points.shape[:-1], points.shape[-1] + 1)) for _ in range(2))


_MEASURE = "Tensor first, Tensor second, Tensor third, Tensor frame, str settings, bool single"
_SOLUTION = "points volumes mask numbers affine owners pairs"

check = _define(
    "check",
    "points volumes mask",
    "str name",
    1,
    batch.check,
    lambda points, volumes, mask, name: mask.new_empty(mask.shape),
)
solve = _define(
    "solve",
    "points volumes mask start",
    _MEASURE,
    len(batch.Solved._fields),
    batch.solve_batch,
    _fake_solve,
)
pull_back = _define(
    "pull_back",
    f"{_SOLUTION} on_answer on_moments",
    f"{_MEASURE}, bool wants_samples",
    4,
    batch.pull_back_batch,
    _fake_pull_back,
)
push_forward = _define(
    "push_forward",
    f"{_SOLUTION} in_points in_volumes in_first in_second",
    _MEASURE,
    2,
    batch.push_forward_batch,
    _fake_push_forward,
)
