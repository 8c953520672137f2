"""Tables that hold the grains of several images, and the choice of one."""

import math
import re
import sys
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...errors import listing
from ..labels import Array
from ..text import Row
from .columns import key, locate

Selection = str | Mapping[str, object] | None

_IMAGES = {"imagenumber", "imageid", "imagename", "image", "filename"}
_IMAGES |= {"frame", "timepoint", "timestep", "ch", "channel"}
_PICTURE = re.compile(r".*?\.(tiff?|png|jpe?g|bmp|gif)\b", re.IGNORECASE)


def parse_selection(select: Selection, names: Sequence[str]) -> dict[int, str]:
    """The value that a row must have in each of some columns."""
    if isinstance(select, str):
        name, equals, value = select.partition("=")
        if not equals:
            raise ValueError(f"select must be COLUMN=VALUE, as in Slice=1, but is {select!r}")
        select = {name: value}
    return {
        locate(names, name.strip(), f"select has {name}={value}"): str(value).strip()
        for name, value in (select or {}).items()
    }


def image_of(cell: str) -> str:
    """A cell's text. After a picture's name, ImageJ may add each particle's own."""
    found = _PICTURE.match(cell := cell.strip())
    return sys.intern(found[0] if found else cell)


def selected(rows: Iterator[Row], choice: Mapping[int, str]) -> Iterator[Row]:
    """The rows that have these values in these columns."""
    wanted, others, found = " and ".join(choice.values()), dict[str, None](), False
    for number, cells in rows:
        texts = ["".join(cells[place : place + 1]).strip() for place in choice]
        own = " and ".join(map(image_of, texts))
        if wanted in (own, " and ".join(texts)):
            found = True
            yield number, cells
        elif not found:
            others[own] = None
    if not found:
        raise ValueError(f"select asks for {wanted}, but the rows have {listing(list(others))}")


def image_columns(names: Sequence[str], roles: Mapping[str, int], row: Sequence[str]) -> list[int]:
    """The columns that say which image a row is from. ImageJ's Label starts with its file."""
    lengths = {place for role, place in roles.items() if role != "id"}
    return [
        place
        for place, (name, cell) in enumerate(zip(names, row, strict=False))
        if place not in lengths
        and (key(name) in _IMAGES | {"slice"} or (key(name) == "label" and _PICTURE.match(cell)))
    ]


def check_one_image(name: str, cells: Sequence[str], centroids: Array) -> list[str]:
    """Refuse the grains of several images if they overlap, and otherwise give a warning."""
    numbers: dict[str, int] = {}
    images = np.array([numbers.setdefault(cell, len(numbers)) for cell in cells])
    d = centroids.shape[1]
    if len(numbers) in (1, len(cells)) or (key(name) == "slice" and d == 3):
        return []
    lower, upper = np.full((len(numbers), d), math.inf), np.full((len(numbers), d), -math.inf)
    np.minimum.at(lower, images, centroids)
    np.maximum.at(upper, images, centroids)
    choice = f"{name}={cells[0]}"
    choice = choice if re.fullmatch(r"[\w=.:-]+", choice) else f'"{choice}"'
    found = f"the column {name} shows {len(numbers)} images ({listing(list(numbers), 4)})"
    if (upper - lower).prod(1).sum() > np.ptp(centroids, axis=0).prod():
        raise ValueError(f"{found}, whose grains overlap: choose one, as in --select {choice}")
    return [f"{found}, which are fitted as one map. To choose one, give --select {choice}"]
