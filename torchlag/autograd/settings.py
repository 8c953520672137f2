"""What an operator needs to know besides its tensors."""

import ast
import functools
from typing import NamedTuple


class Settings(NamedTuple):
    """The checked options of a call."""

    optimises_generators: bool  # these three are the ``Task``
    dilation: float
    separation: float
    kind: str  # the measure's
    is_sampled: bool
    group: str  # the name of the process group that shares the samples, if any
    eps: float | None  # None is "auto"
    solver: str
    backend: str
    tol: float
    max_iter: int
    on_failure: str
    history: bool

    def encode(self) -> str:
        """The settings as text, which an operator's schema can carry."""
        return "".join(f"{value!r}," for value in self)


@functools.lru_cache(maxsize=256)
def decode(text: str) -> Settings:
    """The inverse of ``Settings.encode``."""
    return Settings(*ast.literal_eval(text))
