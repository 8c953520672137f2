"""A crystal's lattice and its Laue class, and what files call them.

DAMASK needs the lattice. The Laue class says which orientations are equivalent, and may be lower
than the lattice's own: pyrite is cubic, but a quarter turn about its axes changes it.
"""

from typing import NamedTuple

# DAMASK's Pearson symbols, and their crystal families. Some files tell only that one is cubic.
LATTICES = {"cF": "cubic", "cI": "cubic", "cubic": "cubic", "hP": "hexagonal", "tI": "tetragonal"}
_ALIASES = {"fcc": "cF", "bcc": "cI", "hcp": "hP", "bct": "tI", "hexagonal": "hP"}
_ALIASES |= {"m-3m": "cubic", "6/mmm": "hP", "4/mmm": "tI"}
_SPACE_GROUPS = {
    "cF": (196, 202, 203, 209, 210, 216, 219, 225, 226, 227, 228),
    "cI": (197, 199, 204, 206, 211, 214, 217, 220, 229, 230),
    "cubic": range(195, 231),
    "hP": range(168, 195),
    "tI": range(139, 143),
}
LAUE_CLASSES = {  # each with its space groups
    "-1": range(1, 3),
    "2/m": range(3, 16),
    "mmm": range(16, 75),
    "4/m": range(75, 89),
    "4/mmm": range(89, 143),
    "-3": range(143, 149),
    "-3m": range(149, 168),
    "6/m": range(168, 177),
    "6/mmm": range(177, 195),
    "m-3": range(195, 207),
    "m-3m": range(207, 231),
}
_FAMILIES = {  # the classes that a lattice of each can have, with its own first
    "cubic": ("m-3m", "m-3"),
    "hexagonal": ("6/mmm", "6/m", "-3m", "-3"),
    "tetragonal": ("4/mmm", "4/m"),
}
_LATTICE_OF_CLASS = {"m-3m": "cubic", "m-3": "cubic", "6/mmm": "hP", "6/m": "hP", "4/mmm": "tI"}
# The twofold axes of these classes lie as the setting has them, which no file states. So only the
# rotations of a subgroup are sure to be the crystal's.
_SUBGROUPS = {"2/m": "-1", "-3m": "-3"}


def lattice_named(name: str) -> str:
    """The lattice that a symbol or a word stands for, or nothing."""
    known = {own.lower(): own for own in LATTICES} | _ALIASES
    return known.get(name.strip().lower(), "")


class Symmetry(NamedTuple):
    """What a file tells of a phase's. Each part is empty if it tells nothing."""

    lattice: str = ""
    laue_class: str = ""

    @classmethod
    def named(cls, name: str) -> "Symmetry":
        """From the name of a Laue class, or else of a lattice."""
        name = name.strip().lower()
        if name in LAUE_CLASSES:
            return cls(_LATTICE_OF_CLASS.get(name, ""), name)
        return cls(lattice_named(name))

    @classmethod
    def of_space_group(cls, number: int) -> "Symmetry":
        """From its number in the International Tables."""
        return cls(
            next((name for name, groups in _SPACE_GROUPS.items() if number in groups), ""),
            next((name for name, groups in LAUE_CLASSES.items() if number in groups), ""),
        )

    def effective_class(self) -> str:
        """The Laue class whose rotations give equivalent orientations, or nothing.

        A lattice that can't have the stated class is the user's, and overrules it.
        """
        name = self.laue_class
        if self.lattice:
            possible = _FAMILIES[LATTICES[self.lattice]]
            if name not in possible:
                name = possible[0]
        return _SUBGROUPS.get(name, name)
