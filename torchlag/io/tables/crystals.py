"""The columns of a table that hold its grains' orientations and phases."""

import re
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from .. import crystals
from ..crystals import Array, Crystals
from ..symmetry import Symmetry
from ..text import Row
from ..units import symbol_of
from .choice import Choice
from .columns import key
from .conventions import ANGLE_UNIT, EULER, QUATERNION, RODRIGUES, angle_unit, unit_by_range
from .layout import Layout
from .makers import maker_of
from .numbers import Notation, plain_ids
from .rows import column


class _Form(NamedTuple):
    """A way to write orientations."""

    name: str
    read: Callable[[Array], Array]
    keys: Sequence[str]  # a pattern for each column
    roles: Sequence[str] = ()  # by which users can name the columns
    unit: str = ""  # of the angles, where a program fixes it


def _each(pattern: str, ends: Collection[object]) -> list[str]:
    return [f"{pattern}{end}" for end in ends]


def _bunge(pattern: str, ends: Collection[str], unit: str = "") -> _Form:
    keys = [f"{one}(?:(?:in)?{ANGLE_UNIT})?" for one in _each(pattern, ends)]
    return _Form("Bunge angles", crystals.from_bunge, keys, EULER, unit)


_MATRIX = "MIDAS's matrices", crystals.from_matrices
_FORMS = (  # where a table has several, the earliest wins
    _Form(*_MATRIX, _each("o", [i + j for i in "123" for j in "123"])),
    _Form(*_MATRIX, _each("orientmat", range(1, 10))),
    _bunge("(?:mean|avg|average)?(?:orientation|ori|euler)?(?:phi|φ)", ["1", "", "2"]),
    _bunge("avgeulerangles", "012", "rad"),
    _bunge("eulerangles", "012", "rad"),
    _bunge("eul(?:er)?(?:angles?)?", "012"),
    _bunge("eul(?:er)?(?:angles?)?", "123"),
    _Form("DREAM.3D's quaternions", crystals.from_dream3d_quaternions, _each("avgquats", "0123")),
    _Form("quaternions", crystals.from_quaternions, QUATERNION, QUATERNION),
    _Form("Rodrigues vectors", crystals.from_rodrigues, _each("rod(?:rigues)?", "xyz"), RODRIGUES),
    _Form("hexrd's rotation vectors", crystals.from_turns, _each("expmapc", "012")),
)
_TEXTS = {
    "phase": "phasename mineral phase phases phaseid phasenr phasenumber".split(),  # noqa: SIM905
    "lattice": ["lattice"],
    "unit": ["metresperunit"],
}
# Not DREAM.3D's AxisEulerAngles or a region's Euler number, which are of the grain's shape.
_HINT = re.compile(r"(?<!axis)euler(?!number)|quat(ernion)?s?[\dwxyz]|rodrig|^phi[12]|^q[0-4]$")
_OIM_PHASE = re.compile(r"#\s*(\d+) - (.+)")
_MIDAS_GROUP = re.compile(r"%\s*SpaceGroup: ?(\d+)")


def is_crystal(name: str) -> bool:
    """Whether a name is one for a phase, or for a part of an orientation."""
    patterns = chain(*_TEXTS.values(), *(form.keys for form in _FORMS))
    return any(re.fullmatch(pattern, key(name)) for pattern in patterns)


def orientation_places(names: Sequence[str]) -> list[int]:
    """The columns whose names are those of an orientation's parts, in a known form or not."""
    if found := _find(names, {}):
        return found[1]
    return [place for place, name in enumerate(names) if _HINT.search(key(name))]


def _find(names: Sequence[str], roles: Mapping[str, int]) -> tuple[_Form, list[int]] | None:
    """The form that the user chose or the names show, and its columns."""
    chosen = {role: roles[role] for role in (*EULER, *QUATERNION, *RODRIGUES) if role in roles}
    keys = ["" if k in roles.values() else key(name) for k, name in enumerate(names)]
    for form in (own for own in _FORMS if chosen.keys() <= set(own.roles)):
        found = [[k for k, own in enumerate(keys) if re.fullmatch(one, own)] for one in form.keys]
        for k, role in enumerate(form.roles):
            found[k] = [chosen[role]] if role in chosen else found[k]
        for unit in ("rad", "deg") if max(map(len, found)) > 1 else ():  # OIM may give both
            alike = [[k for k in own if angle_unit(names[k]) == unit] for own in found]
            found = alike if all(alike) else found
        if all(len(own) == 1 for own in found):
            return form, [own[0] for own in found]
    if chosen:
        raise ValueError(
            f"columns has {' and '.join(chosen)}, but an orientation takes all of "
            + ", or of ".join(",".join(own) for own in (EULER, QUATERNION, RODRIGUES))
        )
    return None


class CrystalColumns:
    """Collects them, a chunk of rows at a time."""

    def __init__(self, layout: Layout, roles: Mapping[str, int], choice: Choice) -> None:
        self.layout, self.choice = layout, choice
        found = _find(layout.names, roles)
        self.form, places = (found[0] if found else None), (found[1] if found else [])
        self.places = {f"orientation {k + 1}": place for k, place in enumerate(places)}
        keys = {key(name): k for k, name in enumerate(layout.names) if k not in roles.values()}
        self.texts = {
            role: roles[role] if role in roles else next(keys[one] for one in names if one in keys)
            for role, names in _TEXTS.items()
            if role in roles or keys.keys() & names
        }
        usual = _find(layout.names, {})
        self.is_midas = usual is not None and usual[0].read is crystals.from_matrices
        self.maker = maker_of(layout, self.is_midas)
        self.warnings: list[str] = []
        self.blocks: list[Array] = []
        self.cells: dict[str, list[tuple[str, ...]]] = {role: [] for role in self.texts}

    def add(self, rows: list[Row], notations: Mapping[str, Notation]) -> None:
        """Take in some rows that are grains."""
        if self.places:
            own = [notations[role].numbers(column(rows, k)) for role, k in self.places.items()]
            self.blocks.append(np.column_stack(own))
            if len(self.blocks) == 1 and len(self.places) == 9:
                self._compare_with_angles(rows, notations["orientation 1"])
        for role, place in self.texts.items():
            self.cells[role].append(tuple(map(sys.intern, column(rows, place))))

    def _compare_with_angles(self, rows: list[Row], notation: Notation) -> None:
        """MIDAS computes with its matrices. Some of its files have the angles of their inverses."""
        if (found := _find(self.layout.names, self.places)) is None or found[0].roles != EULER:
            return
        angles = np.column_stack([notation.numbers(column(rows, k)) for k in found[1]])
        rotations = crystals.from_matrices(self.blocks[0])
        readings = angles, np.radians(angles)
        if all((np.abs(crystals.from_bunge(own) - rotations) > 0.01).any() for own in readings):
            names = [self.layout.name(k) for k in found[1]]
            advice = self.choice.advice(dict(zip(EULER, found[1], strict=True)))
            self.warnings.append(
                f"{', '.join(names)} disagree with the orientation matrices, which are used. To "
                f"use the angles, give {advice}"
            )

    def _text(self, role: str) -> tuple[str, ...]:
        return tuple(chain.from_iterable(self.cells.get(role, ())))

    def unit(self) -> str | None:
        """The unit of length, if a column has one for all rows or the table is MIDAS's."""
        if len(units := set(self._text("unit"))) == 1:
            with suppress(ValueError):
                return symbol_of(float(units.pop().replace(",", ".")))
        return "µm" if self.is_midas else None

    def columns(self) -> dict[str, str]:
        """The names of those in use."""
        found = {"orientation": " ".join(map(self.layout.name, self.places.values()))}
        found["phase"] = self.layout.name(self.texts["phase"]) if "phase" in self.texts else ""
        return {role: names for role, names in found.items() if names}

    def _stating(self, unit: str) -> str:
        """The option that gives the Euler angles this unit."""
        titles = f"phi1:{unit}", "phi", "phi2"
        return self.choice.advice(dict(zip(titles, self.places.values(), strict=True)))

    def _radians(self, angles: Array, notes: list[str], warnings: list[str]) -> Array:
        assert self.form is not None
        stated, finite = self.choice.stated.euler, angles[np.isfinite(angles)]
        named = {angle_unit(self.layout.name(place)) for place in self.places.values()} - {""}
        expected = stated or min(named, default=self.form.unit)
        unit = unit_by_range(finite, expected) if len(finite) else expected
        if not stated and (not unit or len(named) > 1):
            raise ValueError(
                "the range of the Euler angles, or their names, leave their unit in doubt. "
                f"Say which it is, as in {self._stating('deg')}"
            )
        word = "degrees" if (unit or expected) == "deg" else "radians"
        if not unit:
            warnings.append(f"the Euler angles are taken as {word}, but their range belies that")
        elif not expected and unit == "rad":
            warnings.append(
                "the Euler angles have no unit, and are taken as radians since none is over 2π. "
                f"To confirm that, give {self._stating('rad')}"
            )
        because = ", since they go over 2π" if not expected and unit == "deg" else ""
        notes.append(f"the orientations are read as Bunge angles in {word}{because}")
        return np.radians(angles) if word == "degrees" else angles

    def _orientations(self, notes: list[str], warnings: list[str]) -> Array | None:
        if self.form is None:
            if hints := orientation_places(self.layout.names):
                advice = self.choice.advice(dict.fromkeys(EULER, self.choice.placeholder()))
                warnings.append(
                    f"no orientations are read: the form of {self.layout.name(hints[0])} is not "
                    f"known. For Euler angles give {advice}, or the same with qw, qx, qy, qz for a "
                    "quaternion or rx, ry, rz for a Rodrigues vector"
                )
            return None
        with crystals.unless_unreadable(warnings):
            values = np.concatenate(self.blocks)
            if self.form.roles == EULER:
                return self.form.read(self._radians(values, notes, warnings))
            notes.append(f"the orientations are read as {self.form.name}")
            return self.form.read(values)
        return None

    def finish(self, notes: list[str], warnings: list[str]) -> Crystals:
        """What the rows held. OIM names its phases, and MIDAS their space groups, above them."""
        above = [" ".join(re.sub(r'[,;|"]', " ", line).split()) for line in self.layout.above]
        legend = {found[1]: found[2] for line in above if (found := _OIM_PHASE.fullmatch(line))}
        groups = [int(found[1]) for line in above if (found := _MIDAS_GROUP.match(line))]
        kinds = {str(k): Symmetry.of_space_group(group) for k, group in enumerate(groups, 1)}
        written, given = self._text("phase"), self._text("lattice")
        plain = {own: plain_ids([own])[0] for own in {*written}}
        named = {own: Symmetry.named(own) for own in {*given}}
        warnings += self.warnings
        orientations = self._orientations(notes, warnings)
        if not written and len(groups) == 1 and orientations is not None:
            written, plain = ("1",) * len(orientations), {"1": "1"}
        if given:
            symmetries = [named[own] for own in given]
        else:
            symmetries = [kinds.get(plain[own], Symmetry()) for own in written]
        phases = tuple(legend.get(plain[own], plain[own]) for own in written)
        return Crystals(orientations, phases or None).with_symmetries(symmetries)
