"""Tables as programs and people write them."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import torchlag as tl
from torchlag.io import limits

ROWS = "7,1.5,2.25,1250.5\n8,3.75,-2.5,4.125\n12,0.5,7,6\n"
CLEAN = "id,x,y,area\n" + ROWS
CENTROIDS, AREAS = [[1.5, 2.25], [3.75, -2.5], [0.5, 7]], [1250.5, 4.125, 6]


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": each_line(
        lambda s: '"' + s.replace(",", '","').replace(".", ",") + '"'
    ),
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "german thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "bare utf-16": CLEAN.encode("utf-16-be"),
    "windows": ("ID,X [µm],Y [µm],Area [µm²]\n" + ROWS).replace("\n", "\r\n").encode("cp1252"),
    "utf-32": CLEAN.encode("utf-32"),
    "end of file mark": "# A remark\n" * 5 + CLEAN + "\x1a",
    "japanese remark": "id,x,y,area,n\n" + ROWS.replace("\n", ",粒、子\n"),
    "one stray byte": ("id,x (µm),y (µm),area (µm²),n\n" + ROWS[:-1]).encode() + b",caf\xe9\n",
    "units twice": "id,x (um),y (um),area (um2)\n-,um,um,um2\n" + ROWS,
    "cellprofiler": "ObjectNumber,Location_Center_X,Location_Center_Y,AreaShape_Area\n" + ROWS,
    "moose": "id,centroid_x,centroid_y,feature_volumes,centroid_z\n" + ROWS.replace("\n", ",0\n"),
    "midas near field": "%GrainID OrientMat(9) X Y LatC(2) 0 Area\n"
    + each_line(
        lambda s: "{} .1 .2 .3 .4 .5 .6 .7 .8 .9 {} {} 4 90 0 {}".format(*s.split(",")), ROWS
    ),
    "edax through a spreadsheet": "# Column 01:00 Integer identifying grain\t\t\t\t\n"
    "#\tColumn\t2-3:\tAverage\tPosition\t(x,\ty)\tin\tmicrons\n"
    "# Column 04:00:00 Area of grain in square microns\n"
    + each_line(lambda s: "\t" + s.replace(",", "\t"), ROWS),
    "r": '"id" "x" "y" "area"\n'
    + "".join(f'"{k}" {row}\n' for k, row in enumerate(ROWS.replace(",", " ").splitlines(), 1)),
    "old mac": CLEAN.replace("\n", "\r"),
    "names with spaces": "Grain ID Centroid X (um) Centroid Y (um) AREA (um^2)\n"
    + ROWS.replace(",", " "),
    "unit suffixes": "grain_id,x_um,y_um,area_um2\n" + ROWS,
    "row of units": "id,x,y,area\n-,um,um,um^2\n" + ROWS,
    "title": "Scan 12 of 15 at 20 kV, x, y\n\nsep=,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "whole lines quoted": each_line(lambda s: f'"{s}"'),
    "ragged": 'id,x,y,area,note\n7,1.5,2.25,1250.5,"a,\nb",9\n8,3.75,-2.5,4.125\n12,0.5,7,6,,\n',
    "minus sign": CLEAN.replace("-", "−"),
    "ids as floats": "id,x,y,area\n" + each_line(lambda s: s.replace(",", ".0,", 1), ROWS),
    "unnamed row numbers": " ,X,Y,Area,%Area,XM\n" + each_line(lambda s: s + ",100,0", ROWS),
    "scikit-image": "label,centroid-1,centroid-0,area\n" + ROWS,
    "matlab": "id,Centroid_1,Centroid_2,Area\n" + ROWS,
    "mtex": "# id X_1 X_2 areas\n" + ROWS.replace(",", " "),
    "edax": "# Column 1: Integer identifying grain\n"
    "# Column 2-3: Average Position (x, y) in microns\n"
    "# Column 4: Area of grain in square microns\n" + ROWS.replace(",", "  "),
}


@pytest.mark.parametrize("name", SAME)
def test_every_way_of_saving_gives_the_same_grains(read, name):
    grains = read(SAME[name])
    assert_array_equal(grains.centroids, CENTROIDS)
    assert_array_equal(grains.volumes, AREAS)
    assert grains.ids == ("7", "8", "12")


@pytest.mark.parametrize(
    ("header", "centroid", "volume"),
    [
        ("x,y,other,diameter", [1, 2], math.pi * 4),
        ("x,y,other,radius", [1, 2], math.pi * 16),
        ("x,y,z,diameter", [1, 2, 3], 4 / 3 * math.pi * 8),
        ("%X,Y,Z,GrainRadius", [1, 2, 3], 4 / 3 * math.pi * 64),
        ("centroid-0,centroid-1,centroid-2,area", [3, 2, 1], 4),
        ("x,y,diameter,area", [1, 2], 4),
        ("x (um),y (mm),other,area (mm²)", [1, 2000], 4e6),
        ("x (nm),y (nm),other,area (Å²)", [1, 2], 0.04),
        ("x（mm）,y（mm）,other,area（µm²）", [1, 2], 4e-6),
        ("x_mm,y [micrometres],z (in inches),volume (um**3)", [1, 0.002, 76.2], 4e-9),
        ("x,y (mm),other,area (sq. cm)", [1, 2], 400),
        ("x (px),y (px),other,area (pixels)", [1, 2], 4),
    ],
)
def test_sizes_axes_and_units(read, header, centroid, volume):
    grains = read(f"{header}\n1,2,3,4\n5,6,7,8\n")
    assert_allclose(grains.centroids[0], centroid)
    assert_allclose(grains.volumes[0], volume)


def test_dream3d_neighbour_lists_are_not_grains(read):
    grains = read(
        "2\nFeature_ID,Centroids_0,Centroids_1,Centroids_2,EquivalentDiameters,Volumes\n"
        "1,1,2,3,9,4\n2,5,6,7,9,8\n2\nFeature_ID,NumNeighbors,NeighborList\n1,5,2,2,2,2,2\n2,1,1\n"
    )
    assert grains.centroids.tolist() == [[1, 2, 3], [5, 6, 7]]
    assert (grains.volumes.tolist(), grains.notes) == ([4, 8], ())


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (ROWS, "_,x,y,area"),
        (ROWS, ["id", "x", "y", "area"]),
        (ROWS, "x=2,y=3,area=4"),
        ("id,x,area\n" + ROWS, "id,x,y,area"),
        ("a,b,c,d\n" + ROWS, "id,x,y,area"),
        ("x,Left,Up,Size\n" + ROWS, {"x": "left", "y": "Up", "area": "Size"}),
    ],
)
def test_columns_can_be_chosen(read, text, columns):
    assert_array_equal(read(text, columns).centroids, CENTROIDS)


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        (ROWS, None, "no header.*--columns id,x,y,area"),
        (ROWS, "id,x,y,mass", "'mass'"),
        (ROWS, "id,x,y,z,volume", "column 5.*has 4"),
        (CLEAN, "x=left", "x=left"),
        (ROWS, "id,x,area", "must have x and y"),
        ("id,a,b,area\n" + ROWS, None, "centroids.*--columns x=NAME,y=NAME"),
        ("x,x,y,area\n" + ROWS, None, "could each be x"),
        ("id,centroid_0,centroid_1,area\n" + ROWS, None, "first axis of an array"),
        ("x\ty\tarea\n1\t2\t1,234\n3\t4\t500\n", None, "line 2.*decimals or thousands"),
        ("x;y;area\n1,5;2;3\n2.5;4;5\n", None, "line 3.*line 2"),
        ("x,y,area\n1,2,3\n4,5,6,7\n8,9,1\n", None, "line 3.*may be one number"),
        ("x y area b\n1 2 3 4\n4 5 6\n8 9 1 2\n", None, "line 3 has 3 cells"),
        (CLEAN + 'a,1,2,3,"oops\n' + ROWS, None, "line 5 opens a quote"),
        (CLEAN + "Mean,2,2,400\n", None, "line 5 is a summary"),
        (CLEAN + "13,1_0,2,4\n", None, "line 5 has the x '1_0'"),
        (CLEAN + "13,1,2,4e200\n", None, "line 5.*too large"),
        ("Feature_ID,Centroids_1,Centroids_2,Volumes\n" + ROWS, None, "centroids"),
        ("id,x (nm),y (nm),area (barn)\n" + ROWS, None, "unit 'barn'.*unit of x"),
        ("id,x,y,area\n-,nm,nm,barn\n" + ROWS, None, "unit 'barn'"),
        ("id,x (px),y (px),area (um2)\n" + ROWS, None, "unit 'px'"),
        (("id,x (mm),y (mm),area (µm²)\n" + ROWS).encode() + b"#\xe9\n", None, "unit 'Âµm"),
        ("id,ori,x,y,area\n" + ROWS.replace(",", ",0,1,2,", 9), None, "5 names.*13 cells"),
        ("id x y area\n1 .5 1 2 3\n2 .6 4 5 6\n3 .7 7 8 9\n", None, "4 names.*5 cells"),
        ("# Column 1: Integer identifying grain\n1.5 2 3 4\n", None, "whole ids.*line 2"),
        (bytes(range(256)), None, "neither text"),
        (CLEAN.replace("6\n", "6,粒、子\n").encode("shift_jis"), None, "line 4 has the byte 0x81"),
        (CLEAN.encode() + b"\x81,1,2,3\n", None, "line 5 has the byte 0x81.*UTF-8"),
        (CLEAN.encode("utf-16") + b"\x00\xdc\n\x00", None, "If it is text, save it as UTF-8"),
        ("id,x,y,area\n", None, "no rows"),
        ("", None, "empty"),
        (b"PK\3\4....", None, "spreadsheet as CSV"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(read, text, columns, message):
    with pytest.raises(ValueError, match=message):
        read(text, columns)


def test_units_that_are_not_used_are_noted(read):
    assert "none is converted" in read("id,x (ly),y (ly),area (pc²)\n" + ROWS).notes[0]
    assert "no unit for x or y" in read("id,x,y,area (mm²)\n" + ROWS).notes[0]
    assert read("id,x (ly),y (ly),area (ly²)\n" + ROWS).notes == ()


def test_a_narrow_header_that_a_spreadsheet_padded_warns(read):
    with pytest.warns(UserWarning, match="numbers but no name"):
        read("id,x,y,area,,\n" + ROWS.replace("\n", ",1.5,2.5\n"))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
def test_the_only_accent_may_be_far_down(read, encoding):
    text = "id,x,y,area\n" + "".join(f"g{k},{k},1,2\n" for k in range(30000)) + "é,1,1,1\n"
    assert read(text.encode(encoding)).ids[-1] == "é"


def test_decimal_settles_an_open_comma(read):
    text = "x\ty\tarea\n1\t2\t1,234\n3\t4\t500\n"
    assert [read(text, decimal=mark).volumes[0] for mark in ".,"] == [1234, 1.234]


def test_invalid_rows_are_named_or_counted_however_far_down(read):
    rows = [f"{k},{k}.5,1,2" for k in range(5000)]
    rows[0], rows[2], rows[4500] = "0,,,", "2,1,1,0", "4500,1,nan,2"
    text = "\n".join(["id,x,y,area", *rows])
    with pytest.raises(ValueError, match=r"lines 2, 4, 4502.*--skip-invalid"):
        read(text)
    grains = read(text, skip_invalid=True)
    assert grains.skipped == (2, 4, 4502)
    assert len(grains.ids) == 4997
    assert_array_equal(grains.centroids[:, 0], np.array(grains.ids, float) + 0.5)


def test_lines_passed_over_and_repeated_ids_are_noted(read):
    notes = " ".join(read(CLEAN + "# 9,1,1,1\n7,1,1,1\n").notes)
    assert "line 5" in notes
    assert "share an id: 7" in notes


def test_limits_on_lines(read, monkeypatch):
    assert limits.MOST_ROWS > 10**7
    with pytest.raises(ValueError, match="line 1 has over"):
        read("1," * limits.LONGEST_LINE)
    monkeypatch.setattr(limits, "MOST_ROWS", 3)
    with pytest.raises(ValueError, match="3 lines allowed"):
        read(CLEAN)


def test_the_inferred_box_of_a_grid_is_exact_and_ignores_a_wrong_unit(read):
    rows = [(x + 0.5, y - 2.5) for x in range(12) for y in range(7)]
    for area in (1, 100, 0.01):
        grains = read("x,y,area\n" + "".join(f"{x},{y},{area}\n" for x, y in rows))
        assert_allclose(grains.domain().bounds, [[0, -3], [12, 4]], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "spacing"),
    [
        ("copper188/Grain_File_200x.txt", None),
        ("steel4587/sample_lc_steel_grain_file_final.txt", None),
        ("aluminium105/labels.npz", None),
        ("aluminium105/lab_dct_Al1050.h5", 2.5),
    ],
)
def test_measured_files_match_their_clean_tables(shared, name, spacing):
    path = shared / "data" / name
    grains = tl.read_grains(path, spacing=spacing)
    clean = np.loadtxt(path.with_name("clean.csv"), delimiter=",", skiprows=1)
    found = np.column_stack([grains.centroids, grains.volumes])
    if grains.image is not None:  # the table leaves out the stray voxels, which are label 0
        assert_allclose(grains.volumes.sum(), np.ptp(grains.bounds, axis=0).prod())
        whole = tl.read_grains(path, spacing=spacing, background=-1)
        found = np.column_stack([whole.centroids, whole.volumes])[1:]
    assert_allclose(found, clean, rtol=1e-8)
