"""Seeds and weights as text."""

import csv
import io
import re
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from .crystals import Crystals, as_bunge, phase_numbers
from .labels import Array
from .units import metres

# A bare id would split where the list separator is a semicolon or a tab, or be read as a comment.
_NEEDS_QUOTES = re.compile(r"[;\t]|^\s*(#|%|//)")


def _as_text(name: str) -> str:
    """A name that no spreadsheet takes for a formula."""
    risky = name.lstrip()[:1] in tuple("=+-@") or name[:1] in ("\t", "\r")
    return f"'{name}" if risky and not re.fullmatch(r"-\d+", name) else name


def write_csv(
    file: BinaryIO,
    ids: Sequence[str],
    crystals: Crystals,
    unit: str | None,
    seeds: Array,
    weights: Array,
    volumes: Array,
    centroids: Array,
    matrices: Array | None = None,
) -> None:
    """One row for each cell, with every digit. Of a matrix it has the upper triangle.

    All but the ids are numbers, since programs read the file with ``np.loadtxt``.
    """
    axes = "xyz"[: seeds.shape[1]] if seeds.shape[1] <= 3 else range(seeds.shape[1])
    names = ["id", *(f"seed_{a}" for a in axes), "weight", "volume"]
    names += [f"centroid_{a}" for a in axes]
    columns = [seeds, weights, volumes, centroids]
    if matrices is not None:
        for a, b in zip(*np.triu_indices(len(axes)), strict=True):
            names.append(f"matrix_{axes[a]}{axes[b]}")
            columns.append(matrices[:, a, b])
    if crystals.orientations is not None:
        names += ["phi1_deg", "Phi_deg", "phi2_deg"]
        columns.append(as_bunge(crystals.orientations))
    if crystals.phases is not None:
        names.append("phase")
        columns.append(phase_numbers(crystals.phases)[1].astype(object))
    if unit is not None:
        names.append("metres_per_unit")
        columns.append(np.full(len(ids), metres(unit)))
    text = io.TextIOWrapper(file, "utf-8", newline="")
    csv.writer(text).writerow(names)
    plain, quoting = csv.writer(text), csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    for name, row in zip(ids, np.column_stack(columns), strict=True):
        writer = quoting if _NEEDS_QUOTES.search(name) else plain
        writer.writerow([_as_text(name), *row.tolist()])
    text.detach()


def write_columns(file: BinaryIO, values: Array) -> None:
    """Bare numbers, a row on each line, as Neper reads them."""
    np.savetxt(file, values, "%.17g")


def write_planes(file: BinaryIO, vertices: Array) -> None:
    """Their hull as Neper's domain: the count, and d a b c for each side a x + b y + c z ≤ d."""
    from scipy.spatial import ConvexHull

    centre = vertices.mean(0)
    sides = ConvexHull(vertices - centre).equations  # one for each simplex of a side
    sides = sides[np.unique(sides[:, :-1].round(9) + 0, return_index=True, axis=0)[1]]
    normals = np.pad(sides[:, :-1], ((0, 0), (0, 3 - len(centre))))
    file.write(b"%d\n" % len(sides))
    write_columns(file, np.column_stack([sides[:, :-1] @ centre - sides[:, -1], normals]))


def shrink_into(bounds: Array, seeds: Array, weights: Array) -> tuple[Array, Array]:
    """Seeds inside a box, and the weights that give them the same cells.

    About the box's centre, cell i is where 2⟨x, s⟩ − (|s|² − w) is greatest. One factor on both s
    and |s|² − w leaves that so.
    """
    centre, half = bounds.mean(0), (bounds[1] - bounds[0]) / 2
    offsets = seeds - centre
    reach = (np.abs(offsets) / half).max()
    if reach < 1:
        return seeds, weights
    factor = 0.999 / reach
    # The offsets' squared norms less the first's, factored so that no digits cancel.
    squares = ((seeds - seeds[0]) * (offsets + offsets[0])).sum(1)
    weights = factor * (weights - weights[0] - (1 - factor) * squares)
    return centre + factor * offsets, weights - weights.min()


def write_ids(file: BinaryIO, ids: Sequence[str]) -> None:
    """An id on each line."""
    file.writelines(f"{_as_text(' '.join(name.splitlines()))}\n".encode() for name in ids)
