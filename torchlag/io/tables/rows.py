"""A table's rows: which should be grains, their numbers, and the faults in them."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..text import SPACES, Row, open_text, split_rows, unquoted
from .choice import SIZES
from .columns import is_feature_id, is_known
from .conventions import ELLIPSE
from .layout import COMMENT, Layout, find_delimiter, find_layout
from .numbers import Notation, find_notations, is_number

_HEAD = 2000  # the lines from which the layout is judged
_LARGEST = 1e90  # its cube, summed over a table, is still finite
_SUMMARIES = {"mean", "average", "median", "sd", "std", "min", "max", "sum", "total", "totals"}
_QUOTED_MARK = re.compile(rf'\s*"{COMMENT.pattern}')
_SPLIT_NUMBER = re.compile(r"[-+]?\d+,(\d+([eE][-+]?\d+)?|\d{3}\.\d+)")


def _first_section(rows: Iterator[Row], names: list[str]) -> Iterator[Row]:
    """The rows above DREAM.3D's next header, less the count that stands over that header."""
    count: list[Row] = []
    for row in rows:
        cells = [cell.strip() for cell in row[1] if cell.strip()]
        if (
            cells
            and cells != names
            and not cells[0][0].isdigit()
            and any(map(is_feature_id, cells))
        ):
            return
        if cells:
            yield from count
            count = [row] if len(cells) == 1 else []
            if not count:
                yield row
    yield from count


class SkippedLines(NamedTuple):
    """The numbers of the lines with text that are not taken for grains."""

    lines: list[int]
    like_grains: dict[int, str]  # the first cell of each comment that has a grain's cells

    def unclear(self, first_cells: Iterable[str]) -> dict[int, str]:
        """The faults of those that may be grains, given the first cells of some that are.

        Among numbers, #7 is a row that was commented out. Among names, it may be one more.
        """
        among_numbers = all(is_number(cell) for cell in first_cells if cell)
        return {
            line: f"starts with {cell!r}, so it may be a comment or a grain: put a grain's id in "
            "double quotes, or a space after a comment's mark"
            for line, cell in self.like_grains.items()
            if not (among_numbers and is_number(cell.lstrip("#%/")))
        }


def _noting_quotes(lines: Iterable[str], first: int, quoted: set[int]) -> Iterator[str]:
    """The lines. ``quoted`` gets the numbers of those that open with a quoted comment mark."""
    for number, line in enumerate(lines, first):
        if '"' in line and _QUOTED_MARK.match(line):
            quoted.add(number)
        yield line


def _grain_rows(
    rows: Iterator[Row], layout: Layout, least: int, quoted: set[int], passed: SkippedLines
) -> Iterator[Row]:
    """The rows that should be grains.

    A spreadsheet may quote a comment too, so a quoted one is a grain only if numbers follow it.
    """
    for number, cells in _first_section(rows, layout.names) if layout.sections else rows:
        first = cells[0].strip() if cells else ""
        if first[-1:].isdigit() and first[0] not in "#%/" and [first] != layout.names[:1]:
            yield number, cells
        elif not "".join(cells).replace("\x1a", "").strip():
            continue
        elif [cell.strip() for cell in cells] == layout.names:
            passed.lines.append(number)
        elif not layout.is_comment(first):
            yield number, cells
        else:
            # A side table, whose ``least`` is 1, may have no number but its ids.
            has_numbers = least == 1 or sum(is_number(cell.strip()) for cell in cells) >= least
            if number in quoted and has_numbers and any(cells[1:]) and not COMMENT.fullmatch(first):
                yield number, cells
                continue
            passed.lines.append(number)
            is_attached = len(first.split()) == 1 and not COMMENT.fullmatch(first)
            if has_numbers and is_attached and len(cells) == layout.width:
                passed.like_grains[number] = first


def _unpadded(lines: Iterator[str]) -> Iterator[str]:
    """Undo the empty cells that end the lines, from a spreadsheet with another delimiter."""
    head = list(islice(lines, _HEAD))
    ends = {line.rstrip()[-1] for line in [own for own in head if own.strip()][-2:]}
    if ends not in ({","}, {";"}) or find_delimiter(head) in ends:
        return chain(head, lines)
    return (line.rstrip().rstrip(",;") + "\n" for line in chain(head, lines))


@contextmanager
def opened(
    path: Path, wanted: Collection[str], knows: Callable[[str], bool] = is_known, least: int = 2
) -> Iterator[tuple[Layout, Iterator[Row], SkippedLines]]:
    """A table's layout, its rows, and the lines passed over so far. See ``find_layout``."""
    with open_text(path) as file:
        source = _unpadded(unquoted(file))
        lines = list(islice(source, _HEAD))
        layout = find_layout(lines, wanted, knows, least)
        layout.above, passed, quoted = lines[: layout.start], SkippedLines([], {}), set[int]()
        body = _noting_quotes(chain(lines[layout.start :], source), layout.start + 1, quoted)
        rows = split_rows(body, layout.delimiter, layout.start + 1)
        yield layout, _grain_rows(rows, layout, least, quoted, passed), passed


def _shape_fault(cells: list[str], layout: Layout, roles: dict[str, int]) -> str | None:
    """Why the cells of a row that is too short or too long may be in the wrong columns."""
    if len(cells) < layout.width and layout.delimiter == SPACES:
        return f"has {len(cells)} cells, not {layout.width}, so which is missing is unknown"
    if layout.delimiter == "," and any(cell.strip() for cell in cells[layout.width :]):
        for place in range(min(max(roles.values()) + 1, len(cells) - 1)):
            pair = f"{cells[place].strip()},{cells[place + 1].rstrip()}"
            if place != roles.get("id") and _SPLIT_NUMBER.fullmatch(pair):
                return f"has {len(cells)} cells, not {layout.width}, so {pair} may be one number"
    return None


def column(rows: list[Row], place: int) -> list[str]:
    return [cells[place].strip() if place < len(cells) else "" for _, cells in rows]


def convert(
    rows: list[Row], layout: Layout, roles: dict[str, int], notations: dict[str, Notation]
) -> tuple[NDArray[Any], dict[int, str]]:
    """Each row's numbers for the roles with a notation, and the fault in each invalid one."""
    faults, columns = {}, [np.empty((len(rows), 0))]
    for k, (_, cells) in enumerate(rows):
        if len(cells) != layout.width and (fault := _shape_fault(cells, layout, roles)):
            faults[k] = fault
    for place in {0, 1, roles.get("id", 0)}:
        for k, cell in enumerate(column(rows, place)):
            if cell.isalpha() and cell.lower() in _SUMMARIES:
                faults.setdefault(k, f"is a summary ({cell}), not a grain")
    for role, notation in notations.items():
        cells = column(rows, roles[role])
        columns.append(values := notation.numbers(cells))
        low = values < 0 if role in ELLIPSE[:2] else (values <= 0) & (role in SIZES)
        for k in np.flatnonzero(~(abs(values) < _LARGEST) | low).tolist():
            if not cells[k]:
                fault = f"has an empty cell for {role}"
            elif math.isnan(values[k]) and is_number(cells[k]):
                fault = f"has the {role} {cells[k]!r}, whose decimal mark is unclear (--decimal)"
            elif _LARGEST <= abs(values[k]) < math.inf:
                fault = f"has the {role} {values[k]:g}, which is too large"
            else:
                kind = "a positive" if role in (*SIZES, *ELLIPSE[:2]) else "a finite"
                fault = f"has the {role} {cells[k][:40]!r}, which is not {kind} number"
            faults.setdefault(k, fault)
    return np.column_stack(columns), faults


def samples(rows: list[Row], places: Iterable[int]) -> list[list[tuple[int, str]]]:
    """Some columns' cells, each with its line."""
    numbers = [number for number, _ in rows]
    return [list(zip(numbers, column(rows, place), strict=True)) for place in places]


def column_notations(
    rows: list[Row],
    layout: Layout,
    places: dict[str, int],
    extra: dict[str, int],
    decimal: str | None,
    strict: bool,
) -> tuple[dict[str, Notation], dict[str, Notation]]:
    """The notations of two sets of columns. Unless ``strict``, the extra ones have no say."""

    def find(own: dict[str, int]) -> dict[str, Notation]:
        found = find_notations(samples(rows, own.values()), layout.delimiter, decimal)
        return dict(zip(own, found, strict=True))

    others = notations = find(places | extra if strict else places)
    if extra and not strict:
        others = dict.fromkeys(extra, notations["x"]._replace(grouped=False))
        with suppress(ValueError):
            others = find(places | extra)
    return {role: notations[role] for role in places}, {role: others[role] for role in extra}
