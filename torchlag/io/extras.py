"""The libraries that only some formats need."""

import importlib
from typing import Any


def require(module: str, purpose: str) -> Any:
    """Import a library of the extra ``images``, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} need {module}, from torchlag's extra 'images': pip install {module}"
        ) from error
