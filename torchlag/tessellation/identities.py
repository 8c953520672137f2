"""What ``with_grains`` is given: the cells' ids, their crystals and their unit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ..arguments import as_floats, widen
from ..io.crystals import Crystals, check_crystals, crystals_of
from ..io.phases import UNNAMED, phase_named
from ..io.symmetry import LATTICES, lattice_named
from ..io.units import check_unit


def _texts(name: str, values: Any, count: int) -> tuple[str, ...]:
    """One for each cell, from as many or from one for all."""
    array = np.asarray(values.tolist() if isinstance(values, Tensor) else values, object)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must have one for each of the {count} cells, but has the shape {array.shape}"
        )
    return tuple(map(str, np.broadcast_to(array, count)))


def _lattices(given: Any, crystals: Crystals, count: int) -> tuple[str, ...]:
    """A phase that a dict leaves out keeps its own."""
    if isinstance(given, Mapping):
        phases = crystals.phases or ()
        named = {phase_named("lattices", str(key), phases): own for key, own in given.items()}
        pairs = zip(phases or (UNNAMED,) * count, crystals.lattices or ("",) * count, strict=True)
        given = [named.get(phase, own) for phase, own in pairs]
    words = _texts("lattices", given, count)
    symbols = {word: lattice_named(word) for word in set(words)}
    for word, symbol in symbols.items():
        if word and not symbol:
            raise ValueError(f"lattices has {word!r}, which is none of {', '.join(LATTICES)}")
    return tuple(symbols[word] for word in words)


def identities(
    source: Any, count: int, ids: Any, orientations: Any, phases: Any, lattices: Any, unit: Any
) -> tuple[tuple[str, ...] | None, Crystals, str | None]:
    """Those of some grains or cells, with any that are given in their place."""
    if not hasattr(source, "laue_classes"):
        raise ValueError(
            f"grains must be Grains or a tessellation, but is of the type {type(source).__name__}. "
            "Give arrays by name, as in with_grains(orientations=...)"
        )
    if len(source.volumes) != count:
        raise ValueError(f"grains has {len(source.volumes)} rows, and there are {count} cells")
    crystals, names = crystals_of(source), source.ids
    if ids is not None and len(set(names := _texts("ids", ids, count))) < count:
        raise ValueError("ids must all differ, but some are repeated")
    if orientations is not None:
        matrices = widen(as_floats(orientations, "orientations")).numpy(force=True)
        crystals = crystals._replace(orientations=matrices)
    if phases is not None:
        crystals = crystals._replace(phases=_texts("phases", phases, count))
    if lattices is not None:
        crystals = crystals._replace(lattices=_lattices(lattices, crystals, count))
    return names, check_crystals(crystals, count), source.unit if unit is None else check_unit(unit)
