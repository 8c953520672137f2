"""A side table: the orientations or the phases of grains that another file holds."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import listing, name_rows
from ..crystals import Crystals
from ..frames import Maker
from ..labels import Array, whole_ids
from .choice import Columns, parse_choice
from .columns import find_roles, is_known
from .conventions import EULER
from .crystals import CrystalColumns, is_crystal
from .numbers import angle_notation, plain_ids
from .rows import column, convert, opened, samples

_OPTION = "--side-columns"
_EXAMPLE = f"as in {_OPTION} id,phi1:deg,phi,phi2,phase"


def _rows_by_id(names: Sequence[str], ids: Sequence[str]) -> Array:
    rows = {name: row for row, name in enumerate(names)}
    if len(rows) < len(names):
        twice = [name for row, name in enumerate(names) if rows[name] != row]
        raise ValueError(f"several rows share an id: {listing(twice)}")
    if missing := [name for name in ids if name not in rows]:
        raise ValueError(f"it has no row for {name_rows(missing, 'grain')}")
    return np.array([rows[name] for name in ids])


def _rows_by_order(count: int, ids: Sequence[str], notes: list[str], warnings: list[str]) -> Array:
    if count == len(ids):
        notes.append("the side table has no ids, so its rows are taken in the grains' order")
        return np.arange(count)
    if (numbers := whole_ids(ids, 1)) is not None and numbers.max() == count:
        notes.append("the side table has no ids, so its row k, from 1, is taken for grain k")
        return numbers - 1
    if numbers is not None and numbers.max() == count - 1:
        warnings.append(
            "the side table has no ids, and a row more than the highest id, so its first row is "
            "taken for the label 0. If it is that of grain 1, add a column of ids"
        )
        return numbers
    raise ValueError(f"it has {count:,} rows for {len(ids):,} grains, and no column of ids")


def read_side_table(
    path: Path, columns: Columns, ids: Sequence[str], notes: list[str], warnings: list[str]
) -> tuple[Crystals, Maker]:
    """What it says of the grains with these ids, and in whose axes."""
    choice = parse_choice(columns, _OPTION)
    wanted = choice.named.values()
    with opened(path, wanted, lambda name: is_known(name) or is_crystal(name), 1) as found:
        layout, rows = found[0], list(found[1])
    if layout.fault and not choice.is_by_position():
        raise ValueError(f"{layout.fault}, {_EXAMPLE}")
    if not (choice.words or layout.names) and layout.width == len(EULER):
        choice = parse_choice(EULER, _OPTION)
    roles = find_roles(layout.names, choice, set())
    if (last := max(roles.values(), default=0)) >= layout.width:
        raise ValueError(f"columns asks for column {last + 1}, but the table has {layout.width}")
    own = CrystalColumns(layout, roles, choice)
    if not own.columns():
        raise ValueError(
            f"found no column of orientations or phases. Name the columns in order, {_EXAMPLE}"
        )
    for k, fault in convert(rows, layout, roles | own.places, {})[1].items():
        raise ValueError(f"line {rows[k][0]} {fault}")
    notation = angle_notation(samples(rows, own.places.values()))
    own.add(rows, dict.fromkeys(own.places, notation))
    crystals = own.finish(notes, warnings)
    if own.places and crystals.orientations is None:
        raise ValueError(warnings[-1])
    if "id" in roles:
        return crystals.at(_rows_by_id(plain_ids(column(rows, roles["id"])), ids)), own.maker
    return crystals.at(_rows_by_order(len(rows), ids, notes, warnings)), own.maker
