"""The roles that a user gives a table's columns, and advice on changing them."""

import shlex
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .conventions import ELLIPSE, EULER, QUATERNION, RODRIGUES, Convention, parse_convention

SIZES = ("area", "volume", "diameter", "radius")
ROLES = ("id", "x", "y", "z", *SIZES, *ELLIPSE, *EULER, *QUATERNION, *RODRIGUES, "phase")
Columns = str | Sequence[str] | Mapping[str, str] | None


class Choice(NamedTuple):
    """What --columns or --side-columns says."""

    option: str
    places: dict[str, int]  # the roles' positions, if they are given in order
    named: dict[str, str]  # or else their columns' names or numbers
    words: dict[str, list[str]]  # those after each role's colons
    stated: Convention  # what those words mean

    def is_by_position(self) -> bool:
        """Whether roles are given, and all without the header's names."""
        return bool(self.words) and all(name.isdecimal() for name in self.named.values())

    def advice(self, changes: Mapping[str, int | str]) -> str:
        """The whole option as it should be typed, with these roles added or changed.

        A role may have words after colons. Its column is a position, or a word such as NAME.
        """
        columns: dict[str, int | str] = {**self.places, **self.named}
        titles = {role: ":".join([role, *self.words[role]]) for role in columns}
        for title, column in changes.items():
            role = title.partition(":")[0]
            columns[role], titles[role] = column, title
        positions = {own: titles[role] for role, own in columns.items() if isinstance(own, int)}
        if self.places and len(positions) == len(columns):
            items = [positions.get(place, "_") for place in range(max(positions) + 1)]
        else:
            items = [
                f"{titles[role]}={own + 1 if isinstance(own, int) else own}"
                for role, own in columns.items()
            ]
        return f"{self.option} {shlex.quote(','.join(items))}"

    def placeholder(self) -> str:
        """What stands in advice for a column that only the user can find."""
        return "NUMBER" if self.places else "NAME"


def parse_choice(columns: Columns, option: str) -> Choice:
    """Roles in order, or pairs of a role and a column."""
    if isinstance(columns, Mapping):
        items = [f"{role}={name}" for role, name in columns.items()]
    else:
        items = columns.split(",") if isinstance(columns, str) else list(columns or ())
    pairs = [[part.strip() for part in str(item).split("=", 1)] for item in items]
    if len({len(pair) for pair in pairs}) > 1:
        raise ValueError("columns must be names in order or ROLE=NAME pairs, not some of each")
    places: dict[str, int] = {}
    words: dict[str, list[str]] = {}
    for place, (word, *name) in enumerate(pairs):
        if word in ("", "_", "-", "skip") and not name:
            continue
        role, *stated = (part.strip() for part in word.lower().split(":"))
        if role not in ROLES:
            raise ValueError(
                f"columns has {word!r}, which is none of {', '.join(ROLES)}: "
                "write _ for a column to pass over"
            )
        if role in places or (role in SIZES and places.keys() & SIZES):
            raise ValueError(f"columns gives {'a size' if role in SIZES else role} twice")
        places[role], words[role] = place, stated
    convention = parse_convention(words)
    if pairs and len(pairs[0]) == 2:
        named = {role: pairs[place][1] for role, place in places.items()}
        return Choice(option, {}, named, words, convention)
    return Choice(option, places, {}, words, convention)
