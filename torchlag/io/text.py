"""A text file of unknown origin, as numbered rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from . import limits

Row = tuple[int, list[str]]  # a line number, and the cells

SPACES = " "  # as a delimiter, any run of white space
# Among all that it knows, chardet takes Windows-1252's "µm" in a table of numbers for Big5.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_WHOLE_LINE = re.compile(r'"((?:[^"]|"")*+)"\s*')
_WORD = re.compile(r'"([^"]*)"|(\S+)')


def _check_size(path: Path) -> None:
    """Refuse too many lines, or too long a line, in one quick pass."""
    lines = 0
    with path.open("rb") as file:
        while block := file.read(limits.LONGEST_LINE):
            ends = max(block.count(b"\n"), block.count(b"\r"))
            lines += ends
            if lines > limits.MOST_ROWS:
                raise ValueError(f"the file has more than the {limits.MOST_ROWS:,} lines allowed")
            if not ends and len(block) == limits.LONGEST_LINE:
                raise ValueError(f"line {lines + 1} has over {limits.LONGEST_LINE:,} bytes")


def _encoding(content: bytes) -> str:
    """The one that chardet finds. A byte that it does not have is refused."""
    import chardet

    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
    if (encoding := found["encoding"]) is None:
        raise UnicodeError(
            "this is neither text nor an image with a known suffix. "
            "If it is text, save it as UTF-8 without control characters"
        )
    try:
        content.decode(encoding)
    except UnicodeDecodeError as error:
        line = len((content[: error.start].decode(encoding) + " ").splitlines())
        raise UnicodeError(
            f"line {line} has the byte 0x{content[error.start]:02x}, which is no character in "
            f"{encoding}: correct that line, or save the file as UTF-8"
        ) from None
    return encoding


def decode(content: bytes) -> str:
    """Some text within a binary file."""
    return content.decode(_encoding(content))


def open_text(path: Path) -> TextIO:
    """Open a text file that is within the limits, in the encoding that it has."""
    _check_size(path)
    return path.open(encoding=_encoding(path.read_bytes()))


def unquoted(lines: Iterator[str]) -> Iterator[str]:
    """Undo the quotes round whole lines, from a spreadsheet that held them in a single column."""
    head = list(islice(lines, 100))
    last = [line for line in head if line.strip()][-2:]
    if not all(_WHOLE_LINE.fullmatch(line) for line in last):
        return chain(head, lines)
    return (
        found[1].replace('""', '"') + "\n" if (found := _WHOLE_LINE.fullmatch(line)) else line
        for line in chain(head, lines)
    )


def split_line(line: str, delimiter: str) -> list[str]:
    """One line's cells."""
    if delimiter == SPACES:
        return [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def split_rows(lines: Iterable[str], delimiter: str, first: int) -> Iterator[Row]:
    """Each row's line number, from ``first``, and its cells. A quoted cell may span lines."""
    source = enumerate(lines, first)
    for number, line in source:
        if delimiter == SPACES:
            yield number, split_line(line, delimiter)
        elif '"' not in line or line.startswith("#"):
            yield number, line.rstrip("\n").split(delimiter)
        else:
            yield number, _quoted_row(number, line, source, delimiter)


def _quoted_row(
    number: int, line: str, rest: Iterator[tuple[int, str]], delimiter: str
) -> list[str]:
    def lines() -> Iterator[str]:
        yield line
        for _, more in rest:
            if more.count(delimiter) >= line.count(delimiter) > 1 and '"' not in more:
                break  # a whole row, which a stray quote would swallow
            yield more
        raise csv.Error

    try:
        return next(csv.reader(lines(), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise ValueError(f"line {number} opens a quote that is not closed") from None
