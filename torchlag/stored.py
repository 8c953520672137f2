"""All that exists only to open what earlier releases stored.

That is pickles, .npz files and exported programs. The rest of the package calls in here with one
line at each place, and passes any class that is needed, so this imports none of it.
``tests/test_release.py`` opens what each release stored.
"""

import sys
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from torch import Tensor

State = dict[str, Any]

# Pickles: the names of classes, functions and modules

_PICKLED_AS = {
    "AnisotropicTessellation": "torchlag.tessellation.AnisotropicTessellation",
    "Cell": "torchlag.tessellation.Cell",
    "Grains": "torchlag.grains.Grains",
    "Neighbours": "torchlag.tessellation.Neighbours",
    "Part": "torchlag.tessellation.Part",
    "Sizes": "torchlag.tessellation.Sizes",
    "Tessellation": "torchlag.tessellation.Tessellation",
    "_derive_buffers": "torchlag.measures.domains._refresh",
}
_EARLIER_MODULE_NAMES = {"torchlag.tessellation.geometry": "torchlag.geometry"}


def keep_names(*things: Any) -> None:
    """Give classes and functions the names that pickles have for them."""
    for thing in things:
        module, _, name = _PICKLED_AS[thing.__name__].rpartition(".")
        thing.__module__, thing.__qualname__ = module, name
        setattr(sys.modules[module], name, thing)


def keep_module_name(module: ModuleType) -> None:
    """Let pickles find a module under its earlier name."""
    sys.modules[_EARLIER_MODULE_NAMES[module.__name__]] = module


# Pickles: the fields of objects. Each function returns the state as this release has it.


def result_state(state: State, warm_start: Callable[..., Any]) -> State:
    """Release 6c8e899 kept a warm start as one table, with μ and the smoothing in a last row.

    Its pairs were floats, in a second table that may be absent.
    """
    if "_restart" not in state:
        return state
    state = dict(state)
    table, links = state.pop("_restart"), state.pop("_links", None)
    affine, mu, smoothing = table[..., :-1, :], table[..., -1, 0], table[..., -1, 1]
    if links is None:
        links = table.new_full((*table.shape[:-1], 2), -1)
    state["_start"] = warm_start(affine, mu, smoothing, links[..., :-1, :].long(), mu >= 0)
    return state


def warm_start_state(state: State) -> State:
    """Release 1385c39 called the smoothing ``blur``."""
    return {"smoothing" if name == "blur" else name: value for name, value in state.items()}


def fit_state(state: State) -> State:
    """A ``LaguerreFit`` of release 6c8e899 has no noise."""
    held = {*state, *state["_parameters"], *state["_buffers"]}
    return state | {name: 0.0 for name in ("centroid_noise", "volume_noise") if name not in held}


def samples_state(state: State) -> State:
    """``Samples`` of release 6c8e899 have their box as a buffer, and no width to go with it."""
    if "_source_bounds" not in state["_buffers"]:
        return state
    buffers = dict(state["_buffers"])
    bounds, width = buffers.pop("_source_bounds"), float(buffers["width"])
    return state | {"_buffers": buffers, "_source_bounds": bounds, "_source_width": width}


def some_lack_shifts(neighbours: Sequence[Any]) -> bool:
    """Whether any of these ``Neighbours`` were pickled before there were periodic boxes."""
    return any(own.shifts is None for own in neighbours)


# .npz files

# Before version 4 a file had no field ``cells``, and its version told their kind.
CELLS_BY_VERSION = {1: "affine", 2: "anisotropic", 3: "power"}


# Exported programs


def named_leaves(names: Sequence[str], leaves: Sequence[Any]) -> dict[str, Any]:
    """A result's leaves by name. An earlier program lacks the last fields, which have defaults."""
    return dict(zip(names, leaves, strict=False))


def with_tails(rows: Any, columns: int) -> Any:
    """Double-double rows of so many columns. A program of release 1385c39 gives only the heads."""
    return rows if rows.shape[-1] > columns else np.concatenate([rows, np.zeros_like(rows)], -1)


def eps_of_program(settings: Any, frame: Tensor, samples: Tensor, cells: Tensor) -> Tensor:
    """Each item's ε in the frame, for a program of release 1385c39, which passes none.

    With M samples that have weight and N cells, its ``eps="auto"`` was 0.1 (M N)^(−1/d), at most
    1/1200 above 3D, and times the dilation in a fit.
    """
    eps: Tensor
    if settings.eps is not None:
        eps = settings.eps / frame[..., -1] ** 2
        return eps.expand(cells.shape)
    d = frame.shape[-1] - 1
    eps = 0.1 * (samples.clamp(min=1).to(cells.device) * cells).double() ** (-1 / d)
    if d > 3:
        eps = eps.clamp(max=1 / 1200)
    return eps * settings.dilation if settings.dilation else eps
