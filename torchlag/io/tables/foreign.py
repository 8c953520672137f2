"""Files that get taken for tables of grains: what each is, and how to get grains from it."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..text import Row
from .choice import SIZES
from .columns import is_id
from .crystals import orientation_places
from .numbers import Notation
from .rows import column

SEGMENT = (
    "with an orientation for each pixel and no grains yet. Segment it first, for instance with "
    "MTEX's calcGrains or with orix, and save each grain's x, y and area as a table, or each "
    "pixel's grain as a label image"
)
_GROUP = (
    "Make a table with a row for each grain, in which x, y and any z are the means of its pixels, "
    "and area or volume is their number times that of a pixel"
)
_JSON = rb'\A(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])'
# What the start of such a file holds.
_KINDS = {
    rb"(?s)\A#(?!.*identifying grain).*\b(GRID:\s*(Sqr|Hex)Grid|TEM_PIXperUM)": "a raw EBSD map "
    f"(.ang), {SEGMENT}",
    rb"\AChannel Text File": f"a raw EBSD map (.ctf), {SEGMENT}",
    rb"\A# vtk DataFile": "a legacy VTK file. If it holds a grid of labels, open it with "
    "grid = pyvista.read(FILE), save numpy.save('labels.npy', grid.cell_data[NAME].reshape("
    "[n - 1 for n in grid.dimensions[::-1]])), and fit labels.npy with --spacing",
    rb'<VTKFile[^>]*"ImageData"': "a VTK image: give it the suffix .vti",
    rb"<VTKFile": "a VTK mesh. Of VTK's files only images (.vti) are read, so save each grain's "
    "centroid and volume as a table",
    rb"(?m)^#UBI:": "an ImageD11 map, which has no column of sizes. Make a table with the header "
    "x,y,z,volume from each grain's #translation and, for a volume in proportion, the mean in its "
    "#intensity_info",
    rb"\A\*\*\*tess": "a Neper tessellation. Run neper -T -loadtess FILE -format tesr -o cells, "
    "and fit cells.tesr",
    rb"\A\*\*\*tesr": "a Neper raster: give it the suffix .tesr",
    _JSON + rb'(?s:.*)"Shape"\s*:[^}]*"Values"\s*:': "a JSON file of voxels, as Kanapy "
    "writes. Open it with data = json.load(open(FILE))['Data'], save numpy.save('labels.npy', "
    "numpy.reshape(data['Values'], data['Shape'], order=data['Order']).T), and fit labels.npy with "
    "--spacing",
    _JSON: "a JSON file. Save its grains as a table with a row for each, or its labels as an array "
    "with numpy.save",
    rb"\A\$MeshFormat": "a Gmsh mesh: save each grain's centroid and volume as a table",
    rb"\AMATLAB \d": "a MATLAB file: save a table with writetable, or a label image with "
    "writematrix and fit that with --as-image",
    rb"\A\x89HDF": "an HDF5 file. If it holds a label image, give it the suffix .h5",
    rb"\A(PK\x03\x04|\x1f\x8b|\xd0\xcf\x11\xe0)": "a workbook or an archive: save a spreadsheet "
    "as CSV, and unpack an archive",
}
_MANY = 1000  # rows on a grid, with neither ids nor sizes, that can only be pixels
_SMOOTH = 0.02  # of its range, by which an orientation's number may change from pixel to pixel

LABEL_MATRIX = (
    "this looks like a label image, with a grain's number for each pixel, and not like a table of "
    "grains: read it with --as-image"
)


def refuse_other_formats(path: Path) -> None:
    """Name a format that is known by its start, whatever its suffix."""
    with path.open("rb") as file:
        start = file.read(2**16)
    for pattern, kind in _KINDS.items():
        if re.search(pattern, start):
            raise ValueError(f"this is {kind}")


def is_label_matrix(rows: Sequence[Sequence[str]], *chosen: int) -> bool:
    """Whether rows are whole numbers that mostly equal their neighbours, chosen columns too."""
    try:
        values = np.array([row for row in rows[:100] if len(row) == len(rows[0])], np.float64)
    except ValueError:
        return False
    if len(values) < 2 or values.shape[1] <= max((4, *chosen)) or np.modf(values)[0].any():
        return False
    across, down = values[:, 1:] == values[:, :-1], values[1:] == values[:-1]
    paired = not chosen or across[:, min(chosen)].mean() > 0.5
    return bool(paired and across.mean() > 0.5 and down.mean() > 0.5)


def _is_smooth(rows: list[Row], places: Sequence[int]) -> bool:
    """Whether these columns mostly change little from row to row, for their range."""
    cells = [[cell.replace(",", ".") for cell in column(rows, place)] for place in places]
    values = np.nan_to_num([Notation(".", False).numbers(own) for own in cells], posinf=0, neginf=0)
    steps = np.abs(np.diff(values)).sum(0)
    return bool(np.median(steps) < _SMOOTH * np.ptp(values, axis=1).sum())


def refuse_pixels(names: list[str], rows: list[Row], roles: Mapping[str, int]) -> None:
    """Refuse rows that lie on a grid, square or hexagonal, and share grains or lack them."""
    x, y = column(rows, roles["x"]), column(rows, roles["y"])
    if len(x) < 8 or len(set(x)) * len(set(y)) > 2.5 * len(x):
        return
    id_places = [place for place, name in enumerate(names) if is_id(name)]
    if "id" in roles:
        id_places.append(roles["id"])
    if any(len(set(column(rows, place))) <= len(rows) / 2 for place in id_places):
        raise ValueError(
            "this has a row for each pixel, not for each grain: its x and y lie on a grid, and its "
            f"ids repeat. {_GROUP}"
        )
    if roles.keys() & SIZES:
        return
    if (places := orientation_places(names)) and (not id_places or _is_smooth(rows, places)):
        raise ValueError(f"this looks like a raw EBSD map, {SEGMENT}")
    has_named_ids = any(names[place : place + 1] != [""] for place in id_places)
    if len(rows) >= _MANY and not has_named_ids:
        raise ValueError(
            "this looks like a row for each pixel, not for each grain: its x and y lie on a grid, "
            f"and it has neither ids nor sizes. {_GROUP}. If the rows are grains, give them ids"
        )
