"""Numbers as people write them: with a decimal point or comma, and perhaps grouped thousands."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_NUMBER = re.compile(r"[-+−]?(\d{1,3}([.,'’ \xa0\u202f]\d{3})+|\d*)([.,]\d*)?([eEdD][-+−]?\d+)?")
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a thousand or about one
_PLAIN = {mark: re.compile(rf"[-+\deE{mark} ]*") for mark in ".,"}
_WHOLE_FLOAT = re.compile(r"\d{1,15}\.0+|\d\.\d+[eE]\+0\d")
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}'’ \xa0\u202f]\d{{3}})+([{mark}]\d*)?")
    for mark, other in _OTHER.items()
}


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any notation."""
    return _NUMBER.fullmatch(cell) is not None and any(c.isdigit() for c in cell[:3])


def plain_ids(cells: list[str]) -> list[str]:
    """Whole numbers without the decimals that np.savetxt and MATLAB give them, if all are such."""
    if all(_WHOLE_FLOAT.fullmatch(name) and float(name).is_integer() for name in cells):
        return [str(int(float(name))) for name in cells]
    return cells


class Notation(NamedTuple):
    """How one column writes its numbers."""

    mark: str  # the decimal mark
    grouped: bool  # whether the other mark is known to group thousands

    def number(self, cell: str) -> float:
        """A cell's value, or NaN if it has none for certain."""
        cell, other = cell.strip().replace("−", "-"), _OTHER[self.mark]
        if _GROUPED[self.mark].fullmatch(cell):
            if not self.grouped and other in cell and _EITHER.fullmatch(cell):
                return math.nan
            cell = re.sub(rf"[^-\d{self.mark}]", "", cell)
        if other in cell or not is_number(cell):
            return math.nan
        try:
            return float(cell.replace(",", ".").lower().replace("d", "e"))
        except ValueError:
            return math.nan

    def numbers(self, cells: Sequence[str]) -> NDArray[Any]:
        """The same for many cells."""
        if _PLAIN[self.mark].fullmatch("".join(cells)):
            try:
                dotted = cells if self.mark == "." else [c.replace(",", ".") for c in cells]
                return np.array(dotted, np.float64)
            except ValueError:
                pass
        return np.array([self.number(cell) for cell in cells], np.float64)


def _decimal_mark(cell: str) -> str | None:
    """The decimal mark that a number proves, if it proves one."""
    marks = [c for c in cell if c in ".,"]
    if not marks or _EITHER.fullmatch(cell):
        return None
    return _OTHER[marks[-1]] if marks.count(marks[-1]) > 1 else marks[-1]


def _refuse_both_marks(proofs: Mapping[Any, tuple[int, str]]) -> None:
    if "." in proofs and "," in proofs:
        raise ValueError(
            "line {} has a decimal point in {!r}, but line {} has a decimal comma in {!r}: "
            "use one of them throughout".format(*proofs["."], *proofs[","])
        )


def angle_notation(columns: Sequence[Sequence[tuple[int, str]]]) -> Notation:
    """That of orientations. Their numbers are under 1,000, so any mark in them is decimal."""
    cells = [(line, cell) for column in columns for line, cell in column[::-1] if is_number(cell)]
    proofs = {mark: (line, cell) for line, cell in cells for mark in ".," if mark in cell}
    _refuse_both_marks(proofs)
    return Notation("," if "," in proofs else ".", False)


def find_notations(
    columns: Sequence[Sequence[tuple[int, str]]], delimiter: str, decimal: str | None
) -> list[Notation]:
    """Each column's notation, from its first cells and their line numbers."""
    if decimal is not None:
        return [Notation(decimal, True)] * len(columns)
    columns = [[(line, cell) for line, cell in column if is_number(cell)] for column in columns]
    proofs = {_decimal_mark(cell): (line, cell) for own in columns for line, cell in own[::-1]}
    commas = [(line, cell) for own in columns for line, cell in own if "," in cell]
    _refuse_both_marks(proofs)
    mark = "," if "," in proofs else "."
    if commas and "." not in proofs and "," not in proofs:
        # Semicolons go with decimal commas, and three fixed decimals put one in every cell.
        fixed = all(len({"," in cell for _, cell in own}) <= 1 for own in columns)
        if delimiter != ";" or not fixed or any("." in c for own in columns for _, c in own):
            raise ValueError(
                "line {}: the comma in {!r} may mark decimals or thousands: "
                "give --decimal , or --decimal .".format(*commas[0])
            )
        mark = ","
    marked = [[cell for _, cell in own if mark in cell] for own in columns]
    return [
        Notation(mark, any(_OTHER[mark] in cell for cell in own) or (bool(commas) and not own))
        for own in marked
    ]
