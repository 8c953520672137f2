"""Files that are not one table of grains are named, and the advice on them works."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import torchlag as tl

FLAT = np.kron([[1, 2], [3, 4]], np.ones((2, 3), int))
PIXELS = [(x, y, FLAT[y, x]) for y in range(4) for x in range(6)]
ROWS = "".join(f"0.{k} 0.2 0.3 {x} {y} 100 0.9\n" for x, y, k in PIXELS)
OTHERS = {
    r"\(\.ang\).*MTEX": "# Symmetry 43\n# GRID: HexGrid\n# XSTEP: 1\n" + ROWS,
    r"\(\.ctf\).*MTEX": "Channel Text File\nJobMode\tGrid\n" + ROWS,
    "legacy VTK.*labels.npy": "# vtk DataFile Version 3.0\nlabels\nASCII\n" + ROWS,
    "ImageD11.*x,y,z,volume": "#translation: 1 2 3\n#UBI:\n4 0 0\n0 4 0\n0 0 4\n",
    "Neper tessellation.*-format tesr": "***tess\n **format\n 3.5\n" + ROWS,
    "VTK mesh": '<VTKFile type="UnstructuredGrid">\n' + ROWS,
    "row for each pixel": "phi1 x y grainId\n" + "".join(f"9 {x} {y} {k}\n" for x, y, k in PIXELS),
    "--as-image": "".join(",".join(map(str, row)) + "\n" for row in FLAT),
}


@pytest.mark.parametrize("columns", [None, "area,x,y,id"])
@pytest.mark.parametrize("message", OTHERS)
def test_other_formats_are_named_whatever_the_columns(read, message, columns):
    with pytest.raises(ValueError, match=message):
        read(OTHERS[message], columns)


def test_pixels_without_grains_and_grains_on_a_grid(read):
    with pytest.raises(ValueError, match="raw EBSD map"):
        read("phi1 Phi phi2 x y iq ci\n" + ROWS)
    grid = "".join(f"{k},{x},{y},1,0,0,0,0,0,0\n" for k, (x, y, _) in enumerate(PIXELS))
    assert len(read(grid, "id,x,y,area").ids) == 24
    phases = "label,x,y,area\n" + "".join(f"{k},{x},{y},1\n" for x, y, k in PIXELS)
    assert len(read(phases).ids) == 24


@pytest.mark.parametrize(("delimiter", "form"), [(",", "%d"), ("\t", "%.3f"), (" ", "%.7e")])
def test_a_matrix_of_labels(tmp_path, delimiter, form):
    np.savetxt(tmp_path / "a.txt", FLAT, form, delimiter, header="grain ids")
    grains = tl.read_grains(tmp_path / "a.txt", as_image=True, spacing=0.5)
    assert_array_equal(grains.image, FLAT)
    assert (grains.ids, grains.bounds[1].tolist()) == (("1", "2", "3", "4"), [3, 2])


def test_an_infinity_in_a_spare_column_is_passed_over_quietly(read):
    assert read("1 2 3 4 inf\n5 6 7 8 9\n", "x,y,area").volumes.tolist() == [3, 7]


def test_gaps_in_a_matrix(read):
    assert read("1 1 NaN\n2 2 2\n", as_image=True).image.tolist() == [[1, 1, -1], [2, 2, 2]]
    with pytest.raises(ValueError, match="line 2 has 2 labels, not 3"):
        read("1 1 1\n2 2\n", as_image=True)


def test_mtex_labels_as_text(shared):
    folder = shared / "data/laths9010"
    grains = tl.read_grains(folder / "grid_grain_IDs.txt", as_image=True, background=0)
    with np.load(folder / "labels.npz") as file:
        assert_array_equal(grains.image, file["labels"])


CENTRES = np.array([[1.5, 1], [4.5, 1], [1.5, 3], [4.5, 3]])


def two_images(header, row, shift=0.1):
    rows = [
        row.format(k + 1, x + shift * image, y, image + 1)
        for image in range(2)
        for k, (x, y) in enumerate(CENTRES)
    ]
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("column", "header", "row"),
    [
        (
            "ImageNumber",
            "ImageNumber,ObjectNumber,AreaShape_Area,Location_Center_X,Location_Center_Y",
            "{3},{0},6,{1},{2}",
        ),
        ("Slice", " ,Area,X,Y,Slice", "{0},6,{1},{2},{3}"),
        ("Label", " ,Label,Area,X,Y", "{0},map {3}.tif,6,{1},{2}"),
        ("Label", " ,Label,Area,X,Y", "{0},map{3}.tif:000{0}-0012,6,{1},{2}"),
    ],
)
def test_one_of_several_images_is_chosen_as_advised(read, column, header, row):
    text = two_images(header, row)
    with pytest.raises(ValueError, match=f"column {column} shows 2 images") as caught:
        read(text)
    grains = read(text, select=re.search('--select "?([^"]*)', str(caught.value))[1])
    assert_allclose(grains.centroids, CENTRES)
    assert (len(set(grains.ids)), grains.volumes.tolist()) == (4, [6] * 4)


def test_tiles_of_one_map_only_warn_and_a_choice_must_exist(read):
    text = two_images("id,area,x,y,Image", "{0}{3},6,{1},{2},{3}", shift=6)
    with pytest.warns(UserWarning, match="fitted as one map"):
        assert len(read(text).ids) == 8
    assert_allclose(read(text, select={"image": 2}).centroids[:, 0], CENTRES[:, 0] + 6)
    for select, message in (("Image=3", "rows have 1, 2"), ("Slice=1", "no col"), ("1", "=VALUE")):
        with pytest.raises(ValueError, match=message):
            read(text, select=select)


def test_constant_columns_do_not_make_a_table_a_label_matrix(read):
    text = "".join(f"{3 * k} {7 * k % 11 + 40} 1 0 0 0 0 0 0\n" for k in range(20))
    assert read(text, "x,y,area").centroids[2].tolist() == [6, 43]
