"""Make result classes pytrees, so that they pass through ``vmap`` and ``torch.compile``."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from torch.utils import _pytree

Class = TypeVar("Class", bound=type)


def register_result(*static: str) -> Callable[[Class], Class]:
    """Register a dataclass. The fields named, and those that are None, are not leaves."""

    def register(cls: Class) -> Class:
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
            return cls(**dict(zip(free, leaves, strict=True)), **dict(fixed))

        _pytree.register_pytree_node(
            cls,
            flatten,
            unflatten,
            serialized_type_name=f"torchlag.{cls.__name__}",
            flatten_with_keys_fn=flatten_with_keys,
        )
        return cls

    return register
