"""What users add to grains: their unit, their lattices, a side table, and the file's axes."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import name_rows
from ..io.crystals import Array, Crystals, crystals_of
from ..io.damask import read_phase
from ..io.frames import CRYSTAL_AXES, FRAMES, Maker, check_choice, in_map_axes, with_x_along_a
from ..io.phases import UNNAMED, phase_named, phase_names
from ..io.reading import reading
from ..io.symmetry import LATTICES, lattice_named
from ..io.tables.choice import Columns
from ..io.tables.sides import read_side_table
from ..io.units import check_unit
from .record import Grains

Lattices = str | Mapping[str, str] | None  # in a mapping, the name "" stands for all other phases
_UNKNOWN = "unknown"


class Axes(NamedTuple):
    """Those in which some grains' orientations were read. By default they are ours already."""

    maker: Maker = Maker()
    layer: Array | None = None  # the rotation of the map's axes, where a 3D image became 2D


_OURS = Axes()


def _all_orientations(rotations: Array, ids: tuple[str, ...], warnings: list[str]) -> Array | None:
    """Without gaps, or None if no grain has one."""
    rows = np.flatnonzero(np.isnan(rotations[:, 0, 0]))
    if len(rows) == len(ids):
        warnings.append("no orientations are read: no grain has a valid one")
        return None
    if len(rows):
        named = name_rows([ids[row] for row in rows], "grain")
        warnings.append(f"found no valid orientation for {named}, and took the map's axes")
    return np.where(np.isnan(rotations), np.eye(3), rotations)


def _all_phases(
    phases: tuple[str, ...] | None, ids: tuple[str, ...], warnings: list[str]
) -> tuple[str, ...] | None:
    """Without gaps, or None if no grain has one."""
    if not (phases and any(phases)):
        return None
    if not all(phases):
        named = name_rows([name for name, own in zip(ids, phases, strict=True) if not own], "grain")
        warnings.append(f"found no phase for {named}, and called it {_UNKNOWN}")
    return tuple(own or _UNKNOWN for own in phases)


class Supply(NamedTuple):
    """The options, checked before any file is read."""

    unit: str | None
    lattices: dict[str, str]  # by phase
    table: Path | None
    columns: Columns
    frame: str | None
    crystal_x: str | None
    phase_files: Sequence[tuple[str, Path]] = ()  # DAMASK's, each with its phase's name or number

    @classmethod
    def of(
        cls,
        unit: str | None,
        lattice: Lattices,
        table: str | os.PathLike[str] | None,
        columns: Columns,
        frame: str | None,
        crystal_x: str | None,
    ) -> "Supply":
        """From the arguments of ``read_grains``."""
        given = lattice if isinstance(lattice, Mapping) else {"": lattice} if lattice else {}
        lattices = {str(name): lattice_named(str(own)) for name, own in given.items()}
        for own in (own for own in given.values() if not lattice_named(str(own))):
            raise ValueError(f"lattice must be one of {', '.join(LATTICES)}, but is {own!r}")
        if table is None and columns is not None:
            raise ValueError("side_columns are those of a side_table, and none is given")
        return cls(
            check_unit(unit),
            lattices,
            None if table is None else Path(table),
            columns,
            check_choice("frame", frame, list(FRAMES)),
            check_choice("crystal_x", crystal_x, CRYSTAL_AXES),
        )

    def _with_side_table(
        self, grains: Grains, axes: Axes, notes: list[str], warnings: list[str]
    ) -> tuple[Crystals, Axes]:
        """The crystals that are to be used, and the axes of their orientations."""
        crystals = crystals_of(grains)
        if self.table is None:
            return crystals, axes
        with reading(self.table):
            side, maker = read_side_table(self.table, self.columns, grains.ids, notes, warnings)
        given = {name: own for name, own in side._asdict().items() if own is not None}
        symmetries = {"lattices": side.lattices, "laue_classes": side.laue_classes}
        found = " and ".join(sorted(given.keys() - symmetries))
        if side.phases is not None:  # the symmetries went with the phases that these replace
            given |= symmetries
        notes.append(f"the {found} are from {self.table}")
        return crystals._replace(**given), axes if side.orientations is None else Axes(maker)

    def _is_hexagonal_by_file(self, phase: str, names: Mapping[str, str]) -> bool:
        """Whether its phase files say so. Its own overrule those for all phases."""
        paths = [path for given, path in self.phase_files if not given]
        paths += [path for given, path in self.phase_files if names.get(given, given) == phase]
        return bool(paths) and read_phase(paths, phase).get("lattice") == "hP"

    def _lattices(self, crystals: Crystals, count: int) -> tuple[str, ...]:
        """Each grain's, or nothing: the user's, or else the file's, or else a phase file's hP."""
        own_phases = crystals.phases or ()
        given = {phase_named("lattice", key, own_phases): own for key, own in self.lattices.items()}
        phases, names = own_phases or (UNNAMED,) * count, phase_names(own_phases)
        by_file = {own: "hP" for own in set(phases) if self._is_hexagonal_by_file(own, names)}
        return tuple(
            given.get(phase) or given.get("") or own or by_file.get(phase, "")
            for phase, own in zip(phases, crystals.lattices or ("",) * count, strict=True)
        )

    def added_to(self, grains: Grains, axes: Axes = _OURS) -> Grains:
        """The grains with all this, which overrules their own, and orientations in our axes."""
        notes, warnings = list(grains.notes), list(grains.warnings)
        crystals, axes = self._with_side_table(grains, axes, notes, warnings)
        crystals = crystals._replace(phases=_all_phases(crystals.phases, grains.ids, warnings))
        rotations, lattices = crystals.orientations, self._lattices(crystals, len(grains.ids))
        if rotations is not None and not np.isnan(rotations).all():
            rotations = in_map_axes(rotations, self.frame, axes.maker, notes, warnings)
            rotations = with_x_along_a(
                rotations, lattices, self.crystal_x, axes.maker, notes, warnings
            )
            if axes.layer is not None:
                rotations = axes.layer @ rotations
        elif self.frame not in (None, "map") or self.crystal_x == "a*":
            warnings.append("--frame and --crystal-x are not used: the grains have no orientations")
        if self.unit and grains.unit not in (None, self.unit):
            warnings.append(
                f"the file's lengths are in {grains.unit}, but are taken as {self.unit}"
            )
        if rotations is not None:
            rotations = _all_orientations(rotations, grains.ids, warnings)
        return replace(
            grains,
            orientations=rotations,
            phases=crystals.phases,
            lattices=lattices if any(lattices) else None,
            laue_classes=crystals.laue_classes if any(crystals.laue_classes or ()) else None,
            unit=self.unit or grains.unit,
            notes=tuple(notes),
            warnings=tuple(warnings),
        )
