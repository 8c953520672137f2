"""Register operators, each with a fake and a vmap rule: here the solve and its linear solves.

This uses the low-level library interface: ``torch.library.custom_op`` imports the compiler on its
first call, which takes longer than most solves.
"""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.utils._pytree import tree_leaves, tree_map

from . import forward, linear
from .settings import decode

_library = torch.library.Library("torchlag", "DEF")
_TYPES = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    list[Tensor]: "Tensor[]",
    str: "str",
    bool: "bool",
}


def _stack(parts: tuple[Tensor, ...]) -> Tensor:
    if any(part.shape != parts[0].shape for part in parts):
        raise RuntimeError(
            "vmap over a measure's tensors can't return a history, facets or a fit's barrier"
        )
    return torch.stack(parts)


def _untraced(body: Callable[..., Any]) -> Callable[..., Any]:
    """Where the compiler breaks its graph at an operator, it would go on into the NumPy inside."""
    hidden: list[Callable[..., Any]] = []

    def run(*arguments: Any) -> Any:
        if not hidden and "torch._dynamo" in sys.modules:
            hidden.append(torch.compiler.disable(body))
        return (hidden[0] if hidden else body)(*arguments)

    return run


def _bare(ctx: Any, *gradients: Any) -> Any:
    """The backward pass of an operator outside its ``Rule``. torch's own would give zeros."""
    raise NotImplementedError(
        "run_decompositions leaves torchlag's calls without derivatives: train the program as "
        "torch.export.export gave it"
    )


def define(body: Callable[..., Any], shared: str, outputs: int, fake: Callable[..., Any]) -> Any:
    """The arguments before the one named ``shared`` have the batch dimensions.

    So does an optional last one, which a stored program may lack. ``fake`` gets the arguments
    by name.
    """
    name, parameters = body.__name__, inspect.signature(body).parameters
    optional = {p.name: None for p in parameters.values() if p.default is None}
    schema = ", ".join(f"{_TYPES[p.annotation]} {p.name}" for p in parameters.values())
    schema += "=None" if optional else ""
    returns = "Tensor" if outputs == 1 else f"({', '.join(['Tensor'] * outputs)})"
    _library.define(f"{name}({schema}) -> {returns}", tags=(torch.Tag.cudagraph_unsafe,))
    _library.impl(name, _untraced(body), "CompositeExplicitAutograd")
    operator, count = getattr(torch.ops.torchlag, name).default, list(parameters).index(shared)

    def over_vmap(info: Any, dims: tuple[Any, ...], *arguments: Any) -> Any:
        def leading(value: Tensor | None, dim: int | None) -> Tensor | None:
            if value is None:
                return None
            return (
                value.expand(info.batch_size, *value.shape)
                if dim is None
                else value.movedim(dim, 0)
            )

        def one(k: int) -> Any:
            return operator(
                *tree_map(lambda a, dim: a if dim is None else a.select(dim, k), arguments, dims)
            )

        end = len(parameters) - len(optional)
        if all(dim is None for dim in tree_leaves(dims[count:end])):  # one more leading dimension
            found = operator(
                *tree_map(leading, arguments[:count], dims[:count]),
                *arguments[count:end],
                *tree_map(leading, arguments[end:], dims[end:]),
            )
            return found, 0 if outputs == 1 else (0,) * outputs
        results = map(one, range(info.batch_size))
        if outputs == 1:
            return _stack(tuple(results)), 0
        return tuple(_stack(parts) for parts in zip(*results, strict=True)), (0,) * outputs

    def by_name(*arguments: Any) -> Any:
        return fake(**optional | dict(zip(parameters, arguments, strict=False)))

    torch.library.register_fake(f"torchlag::{name}", by_name, lib=_library)
    torch.library.register_autograd(f"torchlag::{name}", _bare, lib=_library)
    torch.library.register_vmap(f"torchlag::{name}", over_vmap, lib=_library)
    return operator


def _fake_solve(
    points: Tensor, noise: Tensor | None, settings: str, **rest: Any
) -> tuple[Tensor, ...]:
    *items, n, d = points.shape
    given = decode(settings)

    def new(*shape: Any, dtype: torch.dtype = torch.float64) -> Tensor:
        return points.new_empty((*items, *shape), dtype=dtype)

    steps, pairs = (  # a meta tensor has no such sizes
        torch.library.get_ctx().new_dynamic_size() if varies and is_fake(points) else 0
        for varies in (given.history, given.separation or noise is not None)
    )
    return tuple(
        forward.SolveOutputs(
            answer=new(n, d + 1),
            moments=new(n, d + 1),
            points=new(n, d),
            groups=new(n, dtype=torch.int64),
            gap=new(),
            steps=new(dtype=torch.int64),
            converged=new(dtype=torch.bool),
            history=new(steps, 3),
            start_affine=new(n, d + 1),
            start_mu=new(),
            start_smoothing=new(),
            start_pairs=new(n, 2, dtype=torch.int64),
            start_on_path=new(dtype=torch.bool),
            affine=new(n, d + 1),
            owners=new(n, dtype=torch.int64),
            anchors=new(n, d),
            pairs=new(pairs, 2, dtype=torch.int64),
            mu=new(),
            smoothing=new(),
        )
    )


def _fake_vjp(
    points: Tensor, noise: Tensor | None, measure: list[Tensor], wants_samples: bool, **rest: Any
) -> tuple[Tensor, ...]:
    *items, n, d = points.shape
    count = measure[0].shape[-2] if wants_samples else 0
    shapes = (n, d), (n,), (count, d), (count,), (2,), (0 if noise is None else n, d + 3)
    return tuple(points.new_empty((*items, *shape)) for shape in shapes)


def _fake_jvp(affine: Tensor, **rest: Any) -> tuple[Tensor, ...]:
    return affine.new_empty(affine.shape), affine.new_empty(affine.shape)


def _fake_check(mask: Tensor, **rest: Any) -> Tensor:
    return mask.new_empty(mask.shape)


check = define(forward.check, "name", 1, _fake_check)
check_points = define(
    forward.check_points,
    "name",
    1,
    lambda points, **rest: points.new_empty(points.shape[:-1], dtype=torch.bool),
)
check_noise = define(forward.check_noise, "name", 1, _fake_check)
check_samples = define(
    forward.check_samples, "points", 1, lambda weights, **rest: weights.new_empty(())
)
solve = define(forward.solve, "frame", len(forward.SolveOutputs._fields), _fake_solve)
vjp = define(linear.vjp, "frame", 6, _fake_vjp)
jvp = define(linear.jvp, "frame", 2, _fake_jvp)
