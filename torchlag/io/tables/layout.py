"""From a table's first lines: its delimiter, its header and where its rows begin."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from ..text import SPACES, split_line
from ..units import UNIT, fold
from .columns import is_feature_id, is_id, is_known, is_unit, matches, unit_in
from .conventions import angle_unit
from .numbers import is_number

COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)+")  # but not Excel's #N/A or #DIV/0!
# A spreadsheet may have spread the words over cells, and taken "4:" for the time 04:00.
_EDAX_COLUMN = re.compile(
    r"#\s*Column\s+(\d{1,3})(?:\s*-\s*(\d{1,3}))?\s*:(?:00)?(?::00)?\s*(.*)", re.IGNORECASE
)
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")
_COUNTED = re.compile(r"(.+)\((\d{1,3})\)")  # MIDAS's OrientMat(9) stands over nine columns
_EDAX_NAMES = {
    "integer identifying grain": ["Grain ID"],
    "average position": ["x", "y"],
    "x y": ["x", "y"],
    "average orientation (phi1": ["phi1", "PHI", "phi2"],
    "an integer identifying the phase": ["Phase"],
    "area of grain": ["Area"],
    "diameter of grain": ["Diameter"],
}


@dataclass
class Layout:
    """How a table is set out."""

    delimiter: str
    start: int  # the number of lines above the rows
    names: list[str]  # empty without a header
    width: int  # the cells in a full row
    comments: bool = True  # false where the rows' own ids start with #
    sections: bool = False  # DREAM.3D follows its grains with lists of their neighbours
    units: dict[int, str] = field(default_factory=dict)  # those given apart from the names
    fault: str | None = None  # why the header's names do not fit. An example of roles may follow
    above: Sequence[str] = ()  # the lines above the rows
    is_oim: bool = False  # whether those describe the columns, as in an EDAX OIM grain file

    def name(self, place: int) -> str:
        """A column's, for messages."""
        return "".join(self.names[place : place + 1]) or f"column {place + 1}"

    def is_comment(self, cell: str) -> bool:
        """Whether a row that starts with this cell is a comment."""
        return self.comments and COMMENT.match(cell) is not None


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(map(is_number, cells))


def find_delimiter(lines: Sequence[str]) -> str:
    """The first delimiter that gives a typical row three numbers, or else the most."""
    rows = [line for line in lines if re.search(r"\d", line)]
    rows = ([line for line in rows if not COMMENT.match(line)] or rows)[-50:]

    def score(delimiter: str) -> int:
        return sum(min(_count_numbers(split_line(row, delimiter)), 3) for row in rows)

    scores = {delimiter: score(delimiter) for delimiter in ("\t", ";", "|", ",", SPACES)}
    return next(d for d, found in scores.items() if found >= 0.8 * max(scores.values()))


def _edax_columns(lines: Sequence[str]) -> list[tuple[str, str]]:
    """The names and units in an EDAX OIM grain file, which describes each column in a comment."""
    columns: dict[int, tuple[str, str]] = {}
    for line in lines:
        if found := _EDAX_COLUMN.match(" ".join(re.sub(r'[,;|"]', " ", line).split())):
            text = found[3]
            known = next((n for key, n in _EDAX_NAMES.items() if text.lower().startswith(key)), [])
            known = [f"{n} ({angle_unit(text)})" for n in known] if angle_unit(text) else known
            unit = named[1] if (named := re.search(rf" in ({UNIT})\b", fold(text))) else ""
            for k, place in enumerate(range(int(found[1]), int(found[2] or found[1]) + 1)):
                columns[place] = known[k] if k < len(known) else text, unit
    return [columns.get(place, ("?", "")) for place in range(1, max(columns, default=0) + 1)]


def _described(layout: Layout, columns: list[tuple[str, str]], body: list[list[str]]) -> Layout:
    """A layout with these names and units, unless the rows belie them."""
    if not any(row[0] for row in body):  # a spreadsheet made a cell of the indent
        columns = [("?", ""), *columns]
    names = [name for name, _ in columns]
    if _FRACTION.fullmatch(cell := dict(zip(names, body[0], strict=False)).get("Grain ID", "")):
        layout.fault = (
            f"the header describes a column of whole ids, but line {layout.start + 1} has {cell} "
            "there. If columns were moved, give the roles in order"
        )
    else:
        layout.names, layout.width = names, max(layout.width, len(names))
        layout.units = {place: unit for place, (_, unit) in enumerate(columns)}
    return layout


def _header_names(line: str, delimiter: str, width: int) -> list[str]:
    """A line's cells as names. Between spaces, a name may have spaces of its own."""
    mark = COMMENT.match(line)
    names = split_line(line[mark.end() :] if mark else line, delimiter)
    if delimiter != SPACES:
        spaced = len(names) == 1 and mark is not None
        return _header_names(line, SPACES, width) if spaced else names
    if mark and len(names) == width - 1 and line[mark.end() :][:1].isspace():
        return ["", *names]  # the # was the name of the ids
    wide = re.split(r"\s{2,}|\t", (line[mark.end() :] if mark else line).strip())
    if len(names) > width == len(wide):
        return wide
    joined: list[str] = []
    for k, name in enumerate(names):
        spare = joined and len(joined) + len(names) - k > width
        if spare and (is_unit(name) or is_known(f"{joined[-1]} {name}")):
            joined[-1] += f" {name}"
        else:
            joined.append(name)
    return joined


def _align(layout: Layout, body: list[list[str]], width: int, line: int) -> None:
    """Match a header to rows of another width, or else give up its names and say why."""
    names = layout.names
    ends = [max(k + 1 for k, cell in enumerate(row) if is_number(cell)) for row in body]
    end, count = Counter(ends).most_common(1)[0] if ends else (0, 0)
    spread: list[str] = []
    for name in names[: max(k + 1 for k, name in enumerate(names) if name)]:
        found = _COUNTED.fullmatch(name)
        spread += [f"{found[1]}_{k + 1}" for k in range(int(found[2]))] if found else [name]
    if len(spread) == end and not set(spread) <= set(names):
        layout.names, layout.width = spread, end
        return
    if layout.delimiter == SPACES and len(names) > width:
        advice = "quote the names that have spaces, part the columns with commas or tabs"
    elif end > len(names) and count >= 0.8 * len(body):
        # R and ImageJ give no name to a first column of row numbers.
        numbered = [row[0] for row in body[:3]] == ["1", "2", "3"] and layout.delimiter != ","
        shifted = is_id(names[0]) and any(_FRACTION.fullmatch(row[1]) for row in body)
        if numbered and end == len(names) + 1 and not shifted:
            layout.names, layout.width = ["", *names], end
            return
        advice = "give each column a name"
    else:
        return
    layout.names, layout.width = [], width
    layout.fault = (
        f"line {line} has {len(names)} names, but the rows have {width} cells, so which is which "
        f"is unknown: {advice}, or give the roles in order"
    )


def find_layout(
    lines: Sequence[str], wanted: Collection[str], knows: Callable[[str], bool], least: int
) -> Layout:
    """The layout of a table that starts with these lines, and has ``least`` numbers in a row.

    Its header has names that it ``knows``, or those ``wanted`` by the user.
    """
    delimiter = find_delimiter(lines)
    rows = [split_line(line, delimiter) for line in lines]
    counts = [_count_numbers(row) for row in rows]
    numeric = [k for k, count in enumerate(counts) if count >= least]
    full = [k for k in numeric if not COMMENT.match(lines[k])]
    comments = bool(full)
    if not (full := full or numeric):
        needs = "a centroid" if least > 1 else "a number, such as an id or an angle,"
        raise ValueError(f"found no rows of numbers: a table needs {needs} for each grain")
    width = Counter(len(rows[k]) for k in full).most_common(1)[0][0]
    if columns := _edax_columns(lines[: full[0]]):
        layout = Layout(delimiter, full[0], [], width, is_oim=True)
        return _described(layout, columns, [rows[k] for k in full])

    # The header is the line with the most known names, above the first row of the usual kind.
    usual = Counter(counts[k] for k in full).most_common(1)[0][0]
    first = next(k for k in full if counts[k] >= min(usual, 3) and counts[k] * 2 >= usual)
    best, header = (1, False), None
    for k in range(min(first + 20, len(lines))):
        if k >= first and counts[k] >= least:
            continue
        found = _header_names(lines[k], delimiter, width)
        known = sum(map(knows, found)) + sum(bool(matches(found, name)) for name in wanted)
        if known > 1 and (rank := (known, len(found) == width)) > best:
            best, header, names = rank, k, found
        elif header is not None and k < first and (known, len(found) == width) == best:
            header, names = k, found
    if header is not None and header > first and len(rows[first]) == width == counts[first]:
        raise ValueError(f"line {header + 1} is a header, but line {first + 1} above it is a row")
    if header is None:
        start = next(
            k
            for k, row in enumerate(rows)
            if k == full[0] or (len(row) == width and counts[k] and not COMMENT.match(lines[k]))
        )
        above = [k for k in range(start) if any(rows[k])]
        names = _header_names(lines[above[-1]], delimiter, width) if above else []
        return Layout(delimiter, start, names if len(names) == width else [], width, comments)

    layout = Layout(delimiter, header + 1, names, len(names), comments)
    below = rows[header + 1] if header + 1 < len(rows) else []
    written = [is_unit(cell) for cell in below if cell]
    if written and (all(written) or (sum(written) >= 2 and not counts[header + 1])):
        if len(below) == len(names):
            units = [cell.strip("()[]-") for cell in below]
            layout.names = [
                name if fold(unit) in ("", fold(unit_in(name))) else f"{name} ({unit})"
                for name, unit in zip(names, units, strict=True)
            ]
        layout.start += 1
    elif set("".join(below)) <= set("-=:") and any(below):
        layout.start += 1
    if any(map(is_feature_id, names)):
        layout.sections = True
        return layout
    _align(layout, [rows[k] for k in full if k > header], width, header + 1)
    return layout
