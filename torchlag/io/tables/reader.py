"""Tables of grains: one row each, with a centroid and a size."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import listing, name_rows
from ..text import SPACES, Row, open_text, split_rows, unquoted
from ..units import conversions, power
from .columns import (
    SIZES,
    Columns,
    check_roles,
    find_roles,
    is_feature_id,
    lacks_size,
    parse_choice,
    unit_in,
)
from .foreign import LABEL_MATRIX, is_label_matrix, refuse_pixels
from .layout import Layout, find_layout
from .numbers import Notation, find_notations, is_number
from .selection import (
    Selection,
    check_one_image,
    image_columns,
    image_of,
    parse_selection,
    selected,
)

_HEAD = 2000  # the lines from which the layout and the notation are judged
_CHUNK = 4096
_LARGEST = 1e90  # its cube, summed over a table, is still finite
_SUMMARIES = {"mean", "average", "median", "sd", "std", "min", "max", "sum", "total", "totals"}
_WHOLE_FLOAT = re.compile(
    r"\d{1,15}\.0+|\d\.\d+[eE]\+0\d"
)  # ids as np.savetxt and MATLAB write them
_SPLIT_NUMBER = re.compile(r"[-+]?\d+,(\d+([eE][-+]?\d+)?|\d{3}\.\d+)")


@dataclass
class Table:
    """What was read from a table."""

    centroids: NDArray[Any]
    volumes: NDArray[Any]
    ids: list[str]
    columns: dict[str, str]
    skipped: list[int]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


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


def _grain_rows(rows: Iterator[Row], layout: Layout, passed: list[int]) -> Iterator[Row]:
    """The rows that should be grains. The numbers of other lines with text go to ``passed``."""
    for number, cells in _first_section(rows, layout.names) if layout.sections else rows:
        first = cells[0].strip() if cells else ""
        if first[-1:].isdigit() and first[0] not in "#%/" and [first] != layout.names[:1]:
            yield number, cells
        elif not "".join(cells).replace("\x1a", "").strip():
            continue
        elif layout.is_comment(first) or [cell.strip() for cell in cells] == layout.names:
            passed.append(number)
        else:
            yield number, cells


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


def _column(rows: list[Row], place: int) -> list[str]:
    return [cells[place].strip() if place < len(cells) else "" for _, cells in rows]


def _convert(
    rows: list[Row], layout: Layout, roles: dict[str, int], notations: dict[str, Notation]
) -> tuple[NDArray[Any], dict[int, str]]:
    """The coordinates and the size in each row, and the fault in each invalid one."""
    faults, columns = {}, []
    for k, (_, cells) in enumerate(rows):
        if len(cells) != layout.width and (fault := _shape_fault(cells, layout, roles)):
            faults[k] = fault
    for place in {0, 1, roles.get("id", 0)}:
        for k, cell in enumerate(_column(rows, place)):
            if cell.isalpha() and cell.lower() in _SUMMARIES:
                faults.setdefault(k, f"is a summary ({cell}), not a grain")
    for role, notation in notations.items():
        cells = _column(rows, roles[role])
        columns.append(values := notation.numbers(cells))
        for k in np.flatnonzero(
            ~(abs(values) < _LARGEST) | ((values <= 0) & (role in SIZES))
        ).tolist():
            if not cells[k]:
                fault = f"has an empty cell for {role}"
            elif math.isnan(values[k]) and is_number(cells[k]):
                fault = f"has the {role} {cells[k]!r}, whose decimal mark is unclear (--decimal)"
            elif _LARGEST <= abs(values[k]) < math.inf:
                fault = f"has the {role} {values[k]:g}, which is too large"
            else:
                kind = "a positive" if role in SIZES else "a finite"
                fault = f"has the {role} {cells[k][:40]!r}, which is not {kind} number"
            faults.setdefault(k, fault)
    return np.column_stack(columns), faults


def _choose_roles(
    layout: Layout, head: list[Row], places: dict[str, int], named: dict[str, str]
) -> dict[str, int]:
    by_place = bool(places or named) and all(name.isdecimal() for name in named.values())
    if layout.fault and not by_place:
        raise ValueError(layout.fault)
    rows = [cells for _, cells in head]
    if not (places or named or layout.names):
        if is_label_matrix(rows):
            raise ValueError(LABEL_MATRIX)
        raise ValueError(
            f"the table has no header, so nothing says what its {layout.width} columns hold. "
            "Name them in order, as in --columns id,x,y,area or --columns x,y,z,volume"
        )
    unfit = set()
    for place, name in enumerate(layout.names):
        cells = [cell for cell in _column(head, place) if cell]
        unnamed = not name and place > 0 and not all(cell.isdecimal() for cell in cells)
        if unnamed or not cells or len(set(cells)) < len(cells):
            unfit.add(place)
    roles = places or find_roles(layout.names, named, unfit)
    if (last := max(roles.values(), default=0)) >= layout.width:
        raise ValueError(f"columns asks for column {last + 1}, but the table has {layout.width}")
    if roles.keys() >= {"x", "y"}:
        if not layout.names and is_label_matrix(rows, roles["x"], roles["y"]):
            raise ValueError(LABEL_MATRIX)
        if lacks_size(layout.names) and ("id" in roles or not (places or named)):
            x, y, *ids = (_column(head, roles[role]) for role in ("x", "y", "id") if role in roles)
            refuse_pixels(layout.names, x, y, ids[0] if ids else [])
    check_roles(roles, layout.names)
    return roles


def _to_grains(values: NDArray[Any], table: Table, units: dict[str, str]) -> None:
    """Fill in centroids and volumes, in the unit of x, from the columns as they were written."""
    roles = list(units)
    size, d = roles[-1], len(roles) - 1
    if d == 3 and len(values) > 1 and np.ptp(values[:, 2]) == 0:
        table.notes.append(f"every z is {values[0, 2]:g}, so the grains are taken as 2D")
        d = 2
    used = {role: table.columns[role] for role in [*roles[:d], size]}
    try:
        factors, notes = conversions({name: units[role] for role, name in used.items()})
    except ValueError as error:
        raise ValueError(
            f"{error}. Write it as one of Å, nm, um, mm, cm, m and inch, or take it out of the "
            "header if both are in one unit"
        ) from None
    table.notes += notes
    for role, name in used.items():
        exponent = (power(units[role]) or d) if role in ("area", "volume") else 1
        values[:, roles.index(role)] *= factors.get(name, 1.0) ** exponent
    table.centroids, table.volumes = values[:, :d].copy(), values[:, -1].copy()
    if size in ("diameter", "radius"):
        radii = table.volumes / (2 if size == "diameter" else 1)
        table.volumes = math.pi * radii**2 if d == 2 else 4 / 3 * math.pi * radii**3
    elif size == "area" and d == 3:
        table.notes.append(f"the grains are 3D, so {table.columns[size]} is taken as a volume")


def read_table(
    path: Path, columns: Columns, skip_invalid: bool, decimal: str | None, select: Selection
) -> Table:
    """Read a table in one pass, holding only the columns in use."""
    places, named = parse_choice(columns)
    with open_text(path) as file:
        source = unquoted(file)
        lines = list(islice(source, _HEAD))
        layout = find_layout(lines, named.values())
        passed: list[int] = []
        body = split_rows(chain(lines[layout.start :], source), layout.delimiter, layout.start + 1)
        rows = _grain_rows(body, layout, passed)
        if choice := parse_selection(select, layout.names):
            rows = selected(rows, choice)
        chunk = list(islice(rows, _CHUNK))
        roles = _choose_roles(layout, chunk, places, named)
        marks = image_columns(layout.names, roles, chunk[0][1] if chunk else [])
        images: dict[int, list[str]] = {place: [] for place in marks}
        numeric = [role for role in ("x", "y", "z", *SIZES) if role in roles]
        numbers = [number for number, _ in chunk]
        samples = [list(zip(numbers, _column(chunk, roles[r]), strict=True)) for r in numeric]
        found = find_notations(samples, layout.delimiter, decimal)
        notations = dict(zip(numeric, found, strict=True))
        blocks, kept, reasons, seen = [], [], [], 0
        table = Table(np.empty(0), np.empty(0), [], {}, [])
        if layout.names[-1:] == [""] and all(map(is_number, _column(chunk, layout.width - 1))):
            table.warnings.append(
                "the last column has numbers but no name: check that each name is over its column"
            )
        while chunk:
            values, faults = _convert(chunk, layout, roles, notations)
            if "id" in roles:
                ids = _column(chunk, roles["id"])
                faults = {k: "has an empty id" for k, name in enumerate(ids) if not name} | faults
            else:
                ids = [str(seen + k + 1) for k in range(len(chunk))]
            # Tuples, since the garbage collector would walk one long list again and again.
            kept.append(tuple(name for k, name in enumerate(ids) if k not in faults))
            for place, own in images.items():
                own += [image_of(c) for k, c in enumerate(_column(chunk, place)) if k not in faults]
            table.skipped += [chunk[k][0] for k in sorted(faults)]
            reasons += [f"line {chunk[k][0]} {faults[k]}" for k in sorted(faults)]
            del reasons[3:]
            blocks.append(np.delete(values, list(faults), 0))
            seen, chunk = seen + len(chunk), list(islice(rows, _CHUNK))
    table.ids = list(chain.from_iterable(kept))
    if not table.ids:
        raise ValueError(f"no row holds a valid grain{': ' * bool(reasons)}{'; '.join(reasons)}")
    if table.skipped and not skip_invalid:
        raise ValueError(
            f"{'; '.join(reasons)}. Correct {name_rows(table.skipped, 'line')}, "
            "or leave such rows out with --skip-invalid"
        )
    for role in ["id"] * ("id" in roles) + numeric:
        name = layout.names[roles[role]] if roles[role] < len(layout.names) else ""
        table.columns[role] = name or f"column {roles[role] + 1}"
    units = {role: layout.units.get(roles[role], unit_in(table.columns[role])) for role in numeric}
    _to_grains(np.concatenate(blocks), table, units)
    for place, own in images.items():
        table.warnings += check_one_image(layout.names[place], own, table.centroids)
    if passed:
        table.notes.append(f"passed over comments or headers in {name_rows(passed, 'line')}")
    above = [k + 1 for k, line in enumerate(lines[: layout.start]) if line.strip()]
    if above and not layout.names:
        table.notes.append(f"passed over {name_rows(above, 'line')} above the rows")
    if layout.sections and (count := lines[0].strip()).isdecimal() and int(count) != seen:
        table.notes.append(f"the file announces {count} rows, but has {seen}")
    if all(_WHOLE_FLOAT.fullmatch(name) and float(name).is_integer() for name in table.ids):
        table.ids = [str(int(float(name))) for name in table.ids]
    if len(set(table.ids)) < len(table.ids):
        names, counts = np.unique(np.array(table.ids, object), return_counts=True)
        table.notes.append(f"several rows share an id: {listing(names[counts > 1].tolist())}")
    return table
