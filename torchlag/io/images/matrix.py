"""A label image as text: a line for each row of pixels, as MATLAB and ImageJ write it."""

from itertools import chain, islice
from pathlib import Path

import numpy as np

from ..labels import Array, LabelImage
from ..limits import check_voxels
from ..tables.layout import COMMENT, find_delimiter
from ..text import open_text, split_rows, unquoted


def read_matrix(path: Path) -> LabelImage:
    """Whole numbers, with NaN for background."""
    rows: list[Array] = []
    with open_text(path) as file:
        source = unquoted(file)
        head = list(islice(source, 5))
        for number, cells in split_rows(chain(head, source), find_delimiter(head), 1):
            while cells and not cells[-1].strip("\x1a \t"):
                cells.pop()
            if not cells or COMMENT.match(cells[0]):
                continue
            try:
                row = np.array(cells, np.float64)
            except ValueError as error:
                raise ValueError(f"line {number} is not a row of labels: {error}") from None
            if rows and len(row) != len(rows[0]):
                raise ValueError(f"line {number} has {len(row)} labels, not {len(rows[0])}")
            check_voxels((len(rows) + 1, len(row)), 8)
            rows.append(np.where(np.isnan(row), -1, row))
    if not rows:
        raise ValueError("found no rows of labels")
    return LabelImage(np.array(rows))
