"""Apply a rule, in eager mode or while a compiler traces it."""

import torch
from torch import Tensor

from .functions import Rule, call

# ``torch.export`` would record the operators inside a function and lose its derivative. It keeps
# this one whole.
_library = torch.library.Library("torchlag", "FRAGMENT")
_library.define("call(str name, str settings, Tensor?[] inputs) -> Tensor[]")
_library.impl(
    "call",
    lambda name, settings, inputs: list(call(name, settings, *inputs)),
    "CompositeImplicitAutograd",
)


def apply(rule: type[Rule], settings: str, *inputs: Tensor | None) -> tuple[Tensor, ...]:
    """The rule's outputs."""
    if torch.compiler.is_exporting():
        return tuple(torch.ops.torchlag.call.default(rule.__name__, settings, list(inputs)))
    if torch.compiler.is_dynamo_compiling():
        from .compiling import traced_call

        return traced_call(rule.__name__, settings, *inputs)
    return call(rule.__name__, settings, *inputs)
