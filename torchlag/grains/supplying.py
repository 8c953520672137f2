"""What users add to grains: their unit, their lattices, and a side table."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import listing, name_rows
from ..io.crystals import LATTICES, Crystals, crystals_of, lattice_named
from ..io.reading import reading
from ..io.tables.columns import Columns
from ..io.tables.sides import read_side_table
from ..io.units import check_unit
from .record import Grains

Lattices = str | Mapping[str, str] | None  # in a mapping, the name "" stands for all other phases
_UNKNOWN = "unknown"


def _completed(crystals: Crystals, ids: tuple[str, ...], doubts: list[str]) -> Crystals:
    """Without gaps. What no grain has is None."""
    turns, phases, lattices = crystals
    if turns is not None and len(rows := np.flatnonzero(np.isnan(turns[:, 0, 0]))):
        if len(rows) == len(ids):
            turns = None
            doubts.append("no orientations are read: no grain has a valid one")
        else:
            turns = np.where(np.isnan(turns), np.eye(3), turns)
            named = name_rows([ids[row] for row in rows], "grain")
            doubts.append(f"found no valid orientation for {named}, and took the sample's axes")
    if phases and any(phases) and not all(phases):
        named = name_rows([name for name, own in zip(ids, phases, strict=True) if not own], "grain")
        doubts.append(f"found no phase for {named}, and called it {_UNKNOWN}")
        phases = tuple(own or _UNKNOWN for own in phases)
    return Crystals(turns, *(own if own and any(own) else None for own in (phases, lattices)))


def refuse_other_phases(what: str, names: Mapping[str, object], phases: set[str]) -> None:
    """Refuse to say something of a phase that no grain has."""
    if odd := sorted(names.keys() - {"", *phases}):
        known = f"theirs are {listing(sorted(phases), 20)}" if any(phases) else "they have none"
        raise ValueError(f"{what} names {odd[0]!r}, which is no phase of the grains: {known}")


class Supply(NamedTuple):
    """The options, checked before any file is read."""

    unit: str | None
    lattices: dict[str, str]  # by phase
    table: Path | None
    columns: Columns

    @classmethod
    def of(
        cls,
        unit: str | None,
        lattice: Lattices,
        table: str | os.PathLike[str] | None,
        columns: Columns,
    ) -> "Supply":
        """From the arguments of ``read_grains``."""
        given = lattice if isinstance(lattice, Mapping) else {"": lattice} if lattice else {}
        lattices = {str(name): lattice_named(str(own)) for name, own in given.items()}
        for own in (own for own in given.values() if not lattice_named(str(own))):
            raise ValueError(f"lattice must be one of {', '.join(LATTICES)}, but is {own!r}")
        if table is None and columns is not None:
            raise ValueError("side_columns are those of a side_table, and none is given")
        return cls(check_unit(unit), lattices, None if table is None else Path(table), columns)

    def added_to(self, grains: Grains) -> Grains:
        """The grains with all this, which overrules their own."""
        crystals, notes, doubts = crystals_of(grains), list(grains.notes), list(grains.warnings)
        if self.table is not None:
            with reading(self.table):
                side = read_side_table(self.table, self.columns, grains.ids, notes, doubts)
            given = {name: own for name, own in side._asdict().items() if own is not None}
            if side.phases is not None:  # the lattices went with the phases that these replace
                given["lattices"] = side.lattices
            crystals = crystals._replace(**given)
            found = " and ".join(sorted(given.keys() - {"lattices"}))
            notes.append(f"the {found} are from {self.table}")
        crystals, blank = _completed(crystals, grains.ids, doubts), ("",) * len(grains.ids)
        if self.lattices:
            refuse_other_phases("lattice", self.lattices, set(crystals.phases or ()))
            pairs = zip(crystals.phases or blank, crystals.lattices or blank, strict=True)
            lattices = (self.lattices.get(name, self.lattices.get("", own)) for name, own in pairs)
            crystals = crystals._replace(lattices=tuple(lattices))
        if self.unit and grains.unit not in (None, self.unit):
            doubts.append(f"the file's lengths are in {grains.unit}, but are taken as {self.unit}")
        return replace(
            grains,
            notes=tuple(notes),
            warnings=tuple(doubts),
            unit=self.unit or grains.unit,
            **crystals._asdict(),
        )
