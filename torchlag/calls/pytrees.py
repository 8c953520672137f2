"""Make result classes pytrees, so that they pass through ``vmap``, compilers and ``export``."""

import base64
import dataclasses
import io
from collections.abc import Sequence
from typing import Any

import torch
from torch.utils import _pytree

from .. import stored


def _dumped(fixed: Any) -> str:
    """An exported program holds these as text."""
    torch.save(fixed, file := io.BytesIO())
    return base64.b64encode(file.getvalue()).decode()


def _loaded(text: str) -> Any:
    return torch.load(io.BytesIO(base64.b64decode(text)), weights_only=True)


def register_pytree(cls: type, static: Sequence[str]) -> None:
    """Register a dataclass. The fields named, and those that are None, are not leaves."""
    names = [field.name for field in dataclasses.fields(cls)]

    def flatten(result: Any) -> tuple[list[Any], Any]:
        values = {name: getattr(result, name) for name in names}
        fixed = {name: v for name, v in values.items() if name in static or v is None}
        return [v for name, v in values.items() if name not in fixed], tuple(fixed.items())

    def flatten_with_keys(result: Any) -> tuple[list[Any], Any]:
        leaves, fixed = flatten(result)
        keys = [_pytree.GetAttrKey(name) for name in names if name not in dict(fixed)]
        return list(zip(keys, leaves, strict=True)), fixed

    def unflatten(leaves: Any, fixed: Any) -> Any:
        free = [name for name in names if name not in dict(fixed)]
        return cls(**stored.named_leaves(free, leaves), **dict(fixed))

    _pytree.register_pytree_node(
        cls,
        flatten,
        unflatten,
        serialized_type_name=f"torchlag.{cls.__name__}",
        to_dumpable_context=_dumped,
        from_dumpable_context=_loaded,
        flatten_with_keys_fn=flatten_with_keys,
    )
