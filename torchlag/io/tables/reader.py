"""Tables of grains: one row each, with a centroid and usually a size."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import listing, name_rows
from ..crystals import Crystals
from ..frames import Maker
from ..text import Row
from ..units import conversions, power, symbol
from .choice import SIZES, Choice, Columns, parse_choice
from .columns import about_no_sizes, check_centroids, find_roles, lacks_size, unit_in
from .conventions import ELLIPSE
from .covariances import BALL, fill_round, from_ellipses, from_ellipsoids, from_moments
from .crystals import CrystalColumns
from .foreign import LABEL_MATRIX, is_label_matrix, refuse_pixels
from .layout import Layout
from .numbers import is_number, plain_ids
from .rows import SkippedLines, column, column_notations, convert, opened
from .selection import (
    Selection,
    check_one_image,
    image_columns,
    image_of,
    parse_selection,
    selected,
)
from .shapes import ELLIPSOID, NoShapesError, ShapeColumns, advice_on_shapes, find_shapes

_CHUNK = 4096  # rows. The notation is judged from the first chunk
_EXAMPLES = "as in --columns id,x,y,area or --columns _,x,y,z,volume, where _ passes over a column"


@dataclass
class GrainTable:
    """What was read from a table."""

    centroids: NDArray[Any]
    volumes: NDArray[Any] | None  # None if no column is a size
    ids: list[str]
    columns: dict[str, str]
    skipped: list[int]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    covariances: NDArray[Any] | None = None
    crystals: Crystals = field(default_factory=Crystals)
    unit: str | None = None
    maker: Maker = field(default_factory=Maker)  # in whose axes the orientations are


def _choose_roles(layout: Layout, head: list[Row], choice: Choice) -> dict[str, int]:
    if layout.fault and not choice.is_by_position():
        raise ValueError(f"{layout.fault}, {_EXAMPLES}")
    rows = [cells for _, cells in head]
    if not (choice.words or layout.names):
        if is_label_matrix(rows):
            raise ValueError(LABEL_MATRIX)
        raise ValueError(
            f"the table has no header, so nothing says what its {layout.width} columns hold. "
            f"Name them in order, {_EXAMPLES}"
        )
    unfit = set()
    for place, name in enumerate(layout.names):
        cells = [cell for cell in column(head, place) if cell]
        unnamed = not name and place > 0 and not all(cell.isdecimal() for cell in cells)
        if unnamed or not cells or len(set(cells)) < len(cells):
            unfit.add(place)
    roles = find_roles(layout.names, choice, unfit)
    if (last := max(roles.values(), default=0)) >= layout.width:
        raise ValueError(f"columns asks for column {last + 1}, but the table has {layout.width}")
    check_centroids(roles, layout.names, choice)
    if not layout.names and is_label_matrix(rows, roles["x"], roles["y"]):
        raise ValueError(LABEL_MATRIX)
    if roles.keys().isdisjoint(SIZES) or (lacks_size(layout.names) and "id" in roles):
        refuse_pixels(layout.names, head, roles)
    return roles


def _to_grains(values: NDArray[Any], table: GrainTable, units: dict[str, str]) -> None:
    """Fill in centroids and any volumes, in the unit of x, from the columns as written."""
    roles = list(units)
    sizes = [role for role in roles if role in SIZES]
    d = len(roles) - len(sizes)
    if d == 3 and len(values) > 1 and np.ptp(values[:, 2]) == 0:
        table.notes.append(f"every z is {values[0, 2]:g}, so the grains are taken as 2D")
        d = 2
    used = {role: table.columns[role] for role in [*roles[:d], *sizes]}
    try:
        factors, notes = conversions({name: units[role] for role, name in used.items()})
    except ValueError as error:
        raise ValueError(
            f"{error}. Write it as one of Å, nm, um, mm, cm, m and inch, or take it out of the "
            "header if both are in one unit"
        ) from None
    table.notes += notes
    table.unit = next(filter(None, (symbol(units[role]) for role in used)), None)
    for role, name in used.items():
        exponent = (power(units[role]) or d) if role in ("area", "volume") else 1
        values[:, roles.index(role)] *= factors.get(name, 1.0) ** exponent
    table.centroids = values[:, :d].copy()
    if not sizes:
        return
    size, table.volumes = sizes[0], values[:, -1].copy()
    if size in ("diameter", "radius"):
        radii = table.volumes / (2 if size == "diameter" else 1)
        table.volumes = BALL[d] * radii**d
    elif size == "area" and d == 3:
        table.notes.append(f"the grains are 3D, so {table.columns[size]} is taken as a volume")


@contextmanager
def _optional(table: GrainTable, wanted: bool) -> Iterator[None]:
    """Unless the user asked for them, shapes that cannot be used only give a note."""
    try:
        yield
    except NoShapesError as error:
        if wanted:
            raise ValueError(str(error)) from None
        table.notes.append(f"no covariances are read: {error}")


def _to_covariances(
    values: NDArray[Any],
    table: GrainTable,
    layout: Layout,
    units: dict[str, str],
    shapes: ShapeColumns,
    choice: Choice,
) -> None:
    """Fill in covariances, from the columns of shapes and then each row's line."""
    values, lines, d = values[:, :-1], values[:, -1].astype(int), table.centroids.shape[1]
    if d > shapes.dimension:
        raise NoShapesError(f"the grains are 3D, but their shapes are 2D. {advice_on_shapes(d)}")
    if table.volumes is None:
        raise NoShapesError("shapes are checked against the sizes, and the table has none")
    names = {role: layout.name(place) for role, place in shapes.places.items()}
    if shapes.kind in ("ellipse", ELLIPSOID):
        axes = list(shapes.places.values())[: shapes.dimension]
        lengths = {table.columns[role]: unit for role, unit in units.items() if role != "z"}
        for place in axes:
            lengths[layout.name(place)] = layout.units.get(place, unit_in(layout.name(place)))
        try:
            factors, _ = conversions(lengths)
        except ValueError as error:
            raise NoShapesError(error) from None
        values[:, : len(axes)] *= [factors.get(layout.name(place), 1.0) for place in axes]
    with np.errstate(all="ignore"):
        if shapes.kind == "ellipse":
            found = from_ellipses(shapes, values, table.volumes, choice, names["angle"])
            table.columns |= names
        elif shapes.kind == ELLIPSOID:
            found = from_ellipsoids(shapes, values, table.volumes, d)
        else:
            found = from_moments(shapes, values, table.volumes, d)
    table.covariances = found.covariances
    table.notes += [found.note, *fill_round(found.covariances, table.volumes, lines)]
    table.warnings += found.warnings


def _report_skipped_lines(table: GrainTable, layout: Layout, passed: SkippedLines) -> None:
    """Say which lines with text were not taken for grains."""
    if passed.lines:
        table.notes.append(f"passed over comments or headers in {name_rows(passed.lines, 'line')}")
    above = [k + 1 for k, line in enumerate(layout.above) if line.strip()]
    if above and not layout.names:
        table.notes.append(f"passed over {name_rows(above, 'line')} above the rows")


def read_table(
    path: Path, columns: Columns, skip_invalid: bool, decimal: str | None, select: Selection
) -> GrainTable:
    """Read a table in one pass, holding only the columns in use."""
    choice = parse_choice(columns, "--columns")
    if choice.places and not choice.places.keys() >= {"x", "y"}:
        raise ValueError("columns must have x and y")
    with opened(path, choice.named.values()) as (layout, rows, passed):
        if selection := parse_selection(select, layout.names):
            rows = selected(rows, selection)
        chunk = list(islice(rows, _CHUNK))
        roles = _choose_roles(layout, chunk, choice)
        first_cells = column(chunk, 0)
        marks = image_columns(layout.names, roles, chunk[0][1] if chunk else [])
        images: dict[int, list[str]] = {place: [] for place in marks}
        numeric = [role for role in ("x", "y", "z", *SIZES) if role in roles]
        table, shapes = GrainTable(np.empty(0), None, [], {}, []), None
        with _optional(table, wanted := not roles.keys().isdisjoint(ELLIPSE)):
            d = 3 if "z" in roles and len(set(column(chunk, roles["z"]))) > 1 else 2
            shapes = find_shapes(layout.names, roles, d, by_name=not choice.places)
        shaped, lengths = shapes.places if shapes else {}, {role: roles[role] for role in numeric}
        notations, of_shapes = column_notations(chunk, layout, lengths, shaped, decimal, wanted)
        crystals = CrystalColumns(layout, roles, choice)
        _, of_crystals = column_notations(chunk, layout, lengths, crystals.places, decimal, False)
        blocks, shape_blocks, kept, reasons, seen = [], [], [], [], 0
        if layout.names[-1:] == [""] and all(map(is_number, column(chunk, layout.width - 1))):
            table.warnings.append(
                "the last column has numbers but no name: check that each name is over its column"
            )
        while chunk:
            values, faults = convert(chunk, layout, roles, notations)
            if shapes:
                block, odd = convert(chunk, layout, roles | shaped, of_shapes)
                block[list(odd)] = math.nan
                block = np.column_stack([block, [number for number, _ in chunk]])
                faults = odd | faults if wanted else faults
            if "id" in roles:
                ids = column(chunk, roles["id"])
                faults = {k: "has an empty id" for k, name in enumerate(ids) if not name} | faults
            else:
                ids = [str(seen + k + 1) for k in range(len(chunk))]
            # Tuples, since the garbage collector would walk one long list again and again.
            kept.append(tuple(name for k, name in enumerate(ids) if k not in faults))
            crystals.add([row for k, row in enumerate(chunk) if k not in faults], of_crystals)
            for place, own in images.items():
                own += [image_of(c) for k, c in enumerate(column(chunk, place)) if k not in faults]
            table.skipped += [chunk[k][0] for k in sorted(faults)]
            reasons += [f"line {chunk[k][0]} {faults[k]}" for k in sorted(faults)]
            del reasons[3:]
            blocks.append(np.delete(values, list(faults), 0))
            if shapes:
                shape_blocks.append(np.delete(block, list(faults), 0))
            seen, chunk = seen + len(chunk), list(islice(rows, _CHUNK))
    if unclear := passed.unclear(first_cells):
        table.skipped = sorted([*table.skipped, *unclear])
        reasons = [*reasons, *(f"line {line} {fault}" for line, fault in unclear.items())][:3]
    table.ids = plain_ids(list(chain.from_iterable(kept)))
    if not table.ids:
        why = f": {'; '.join(reasons)}" if reasons else ""
        raise ValueError(f"no row holds a valid grain{why}")
    if table.skipped and not skip_invalid:
        raise ValueError(
            f"{'; '.join(reasons)}. Correct {name_rows(table.skipped, 'line')}, "
            "or leave such rows out with --skip-invalid"
        )
    table.columns |= {role: layout.name(roles[role]) for role in ("id", *numeric) if role in roles}
    units = {role: layout.units.get(roles[role], unit_in(table.columns[role])) for role in numeric}
    _to_grains(np.concatenate(blocks), table, units)
    if table.volumes is None:
        table.warnings.append(about_no_sizes(layout.names, table.centroids.shape[1], choice))
    if shapes:
        with _optional(table, wanted):
            _to_covariances(np.concatenate(shape_blocks), table, layout, units, shapes, choice)
    table.crystals, table.maker = crystals.finish(table.notes, table.warnings), crystals.maker
    table.unit, table.columns = table.unit or crystals.unit(), table.columns | crystals.columns()
    for place, own in images.items():
        table.warnings += check_one_image(layout.names[place], own, table.centroids)
    _report_skipped_lines(table, layout, passed)
    if layout.sections and (count := layout.above[0].strip()).isdecimal() and int(count) != seen:
        table.notes.append(f"the file announces {count} rows, but has {seen}")
    if len(set(table.ids)) < len(table.ids):
        names, counts = np.unique(np.array(table.ids, object), return_counts=True)
        table.notes.append(f"several rows share an id: {listing(names[counts > 1].tolist())}")
    return table
