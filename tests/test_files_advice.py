"""Tables that lack something or leave it open: what is read, and that the advice then works."""

import json
import re
import shlex

import h5py
import numpy as np
import pytest
from crystals import (
    ANGLES,
    AXES,
    CENTROIDS,
    DEGREES,
    LABELS,
    RADIANS,
    TURNS,
    degrees_between,
    from_quaternions,
    rows,
    table,
    written,
)
from numpy.testing import assert_allclose, assert_array_equal

import torchlag as tl
from torchlag.cli.main import main

BARE = rows([1, 2, 3, 4], CENTROIDS, [3, 4, 4, 5])
GRID = [(x, y, 1 + x // 3 + 2 * (y // 2)) for y in range(4) for x in range(6)]


def advised(message, option="--columns", which=0):
    """The value that a message gives an option."""
    return shlex.split(re.findall(rf"{option} ('[^']*'|\S+)", str(message))[which].rstrip(",."))[0]


def test_hexrds_table_gets_voronoi_cells_and_keeps_its_orientations(read):
    names = [f"{stem}[{k}]" for stem in ("exp_map_c", "t_vec_c") for k in range(3)]
    places = [[1, 1, 1], [3, 1, 3], [1, 3, 3], [3, 3, 1]]
    text = "  ".join(["# grain ID", "chi^2", *names, "inv(V_s)[0,0]"]) + "\n"
    text += rows(range(4), [1e-3] * 4, AXES * ANGLES, places, [1] * 4, between="  ")
    with pytest.warns(UserWarning, match=r"no sizes.*Voronoi.*chi\^2.*--columns volume=NAME"):
        grains = read(text)
    assert (grains.has_sizes, grains.ids, len(grains.warnings)) == (False, tuple("0123"), 1)
    assert_array_equal(grains.centroids, places)
    assert_allclose(grains.volumes, float(grains.domain().total) / 4)
    assert degrees_between(grains.orientations, TURNS) < 1e-9


@pytest.mark.parametrize(
    ("header", "columns", "size"),
    [("id,x,y,mass\n", None, "mass"), ("id,u,v,mass\n", "x=u,y=v", "mass"), ("", "id,x,y", "4")],
)
def test_a_size_is_named_as_advised(read, header, columns, size):
    with pytest.warns(UserWarning, match="no sizes"):
        grains = read(header + BARE, columns)
    assert_allclose(grains.volumes, 4)
    grains = read(header + BARE, re.sub("NAME|NUMBER", size, advised(grains.warnings[0])))
    assert (grains.has_sizes, grains.volumes.tolist(), grains.warnings) == (True, [3, 4, 4, 5], ())
    assert_array_equal(grains.centroids, CENTROIDS)


def test_generate_refuses_a_model_with_no_sizes(tmp_path, capsys):
    (path := tmp_path / "a.csv").write_text("id,x,y,mass\n" + BARE)
    assert main(["generate", "9", "--like", str(path)]) == 1
    assert "the table has none" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("header", "row", "columns", "message"),
    [
        ("phi1,Phi,phi2,u,v", "{k},1,2,{x},{y}", "x=u,y=v", "raw EBSD map"),
        ("qw,qx,qy,qz,x,y", "1,0,0,0,{x},{y}", None, "raw EBSD map"),
        (",phi1,Phi,phi2,x,y", "{n},{k},1,2,{x},{y}", None, "raw EBSD map"),
        ("id,phi1,Phi,phi2,x,y", "{n},{k},1,2,{x},{y}", None, "raw EBSD map"),
        ("x,y,grain", "{x},{y},{k}", "x,y", "row for each pixel"),
        ("", "{k},{x},{y}", "id,x,y", "row for each pixel"),
    ],
)
def test_pixels_are_not_grains_without_sizes(read, header, row, columns, message):
    lines = [row.format(n=n, x=x, y=y, k=k) for n, (x, y, k) in enumerate(GRID)]
    with pytest.raises(ValueError, match=message):
        read("\n".join([header, *lines]), columns)


@pytest.mark.filterwarnings("ignore:.*no sizes")
def test_a_large_grid_is_grains_only_with_ids(read, rng):
    places = np.indices((40, 30)).reshape(2, -1).T
    with pytest.raises(ValueError, match="give them ids"):
        read("x,y,iq\n" + rows(places, rng.random(1200)))
    text = "id,x,y,phi1,Phi,phi2\n" + rows(range(1200), places, 180 * rng.random((1200, 3)))
    assert_allclose(read(text).volumes, 1)


@pytest.mark.parametrize("between", [",", ";", " "])
def test_a_quoted_id_is_no_comment(tmp_path, read, between):
    ids = ("a", "#2", "%c", "//d")
    quoted = [f'"{name}"' for name in ids]
    head = between.join(["id", "x", "y", "area"]) + "\n"
    text = head + rows(quoted, CENTROIDS, [4] * 4, between=between) + '"# The end, at 5"\n'
    (side := tmp_path / "side.csv").write_text("id,phase\n" + rows(quoted, [1, 2, 2, 1]))
    grains = read(text, side_table=side)
    assert (grains.ids, grains.phases, grains.warnings) == (ids, tuple("1221"), ())
    with pytest.raises(ValueError, match=r"line 3 starts with '#2'.*double quotes.*lines 3, 4, 5"):
        read(text.replace('"', ""))
    assert read(text.replace('"', ""), skip_invalid=True).skipped == (3, 4, 5)
    assert read(text.replace('"#2"', "# 2")).ids == ("a", "%c", "//d")
    numbered = head + rows([1, "#2", 3, 4], CENTROIDS, [4] * 4, between=between)
    assert read(numbered).ids == ("1", "3", "4")


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("id,x,y,area,phi1,Phi,phi2\n", None),
        ("id,u,v,area,a 1,a 2,a 3\n", "x=u,y=v,phi1=a 1,phi=a 2,phi2=a 3"),
        ("", "_,x,y,area,phi1,phi,phi2"),
    ],
)
def test_radians_are_confirmed_as_advised(read, header, columns):
    text = header + rows([1, 2, 3, 4], CENTROIDS, [4] * 4, RADIANS)
    with pytest.warns(UserWarning, match="taken as radians"):
        grains = read(text, columns)
    grains = read(text, advised(grains.warnings[0]))
    assert (grains.warnings, degrees_between(grains.orientations, TURNS) < 1e-9) == ((), True)


def test_advice_on_a_side_table_names_its_own_option(tmp_path, read):
    (side := tmp_path / "side.txt").write_text(rows(RADIANS))
    with pytest.warns(UserWarning, match="taken as radians"):
        grains = read(text := table("note", [0] * 4), side_table=side)
    columns = advised(grains.warnings[0], "--side-columns")
    assert read(text, side_table=side, side_columns=columns).warnings == ()
    for header in ("id,phi1,Phi\n", "id,id,phi1,Phi,phi2,phase\n"):
        ids = [[1, 2, 3, 4]] * header.count("id")
        side.write_text(header + rows(*ids, DEGREES, ["u"] * 4))
        with pytest.raises(ValueError, match="--side-columns") as caught:
            read(text, side_table=side)
        grains = read(text, side_table=side, side_columns=advised(caught.value, "--side-columns"))
        assert degrees_between(grains.orientations, TURNS) < 1e-9


def test_a_comma_in_a_side_tables_angles_is_decimal(tmp_path, read):
    angles = [[f"{angle + 0.125:.3f}".replace(".", ",") for angle in own] for own in DEGREES]
    (side := tmp_path / "side.txt").write_text(rows(angles, between="\t"))
    wanted = read(table("phi1,Phi,phi2", DEGREES + 0.125)).orientations
    assert_allclose(read(table("note", [0] * 4), side_table=side).orientations, wanted)


def test_one_piece_of_advice_keeps_the_last(read):
    text, columns = "x,x,y,y,area\n1,2,3,4,5\n6,7,8,9,1\n", None
    for _ in "xy":
        with pytest.raises(ValueError, match="could each be") as caught:
            read(text, columns)
        columns = advised(caught.value)
    assert read(text, columns).centroids.tolist() == [[1, 3], [6, 8]]


def test_advice_on_axes_has_all_three(read):
    text = "centroid_0,centroid_1,centroid_2,volume\n1,2,3,4\n5,6,7,8\n"
    with pytest.raises(ValueError, match="first axis of an array") as caught:
        read(text)
    found = [read(text, advised(caught.value, which=k)).centroids[0].tolist() for k in (0, 1)]
    assert found == [[1, 2, 3], [3, 2, 1]]


def test_cellprofilers_ellipses_turn_from_y_towards_x(read):
    names = ["Area", "MajorAxisLength", "MinorAxisLength", "Orientation", "EulerNumber"]
    header = "Location_Center_X,Location_Center_Y," + ",".join(f"AreaShape_{n}" for n in names)
    grains = read(f"{header}\n1,2,12.6,8,2,30,1\n5,6,12.6,8,2,-60,1\n")
    along = np.array([0.5, 0.75**0.5])
    assert_allclose(grains.covariances[0], np.eye(2) / 4 + 15 / 4 * np.outer(along, along))
    assert grains.warnings == ()


def dream3d_shapes(centroids, volumes, axes, angles):
    stems = "Centroids", "AxisLengths", "AxisEulerAngles"
    names = ",".join(f"{stem}_{k}" for stem in stems for k in range(3))
    return f"4\nFeature_ID,Volumes,{names}\n" + rows([1, 2, 3, 4], volumes, centroids, axes, angles)


@pytest.mark.parametrize("d", [2, 3])
def test_dream3ds_ellipsoids_give_the_covariances_of_turned_bricks(read, d):
    sides = np.array([7.0, 3.0, 2.0])[:d]
    # Its semi-axes solve ∫ xᵢ² dV = B aᵢ² Π a / (d + 2), where B is the unit ball's volume.
    squares = sides**2 / 12 * sides.prod() * (d + 2) / {2: np.pi, 3: 4 * np.pi / 3}[d]
    axes = np.sqrt(squares / squares.prod() ** (1 / (d + 2)))
    angles, turns, heights = RADIANS, TURNS, [1, 2, 3, 4]
    if d == 2:
        angles, heights, axes = RADIANS * [1, 0, 0], [0.5] * 4, [*axes, 0]
        cos, sin = np.cos(RADIANS[:, 0]), np.sin(RADIANS[:, 0])
        turns = np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)
    text = dream3d_shapes(np.c_[CENTROIDS, heights], [sides.prod()] * 4, [axes] * 4, angles)
    grains = read(text)
    assert_allclose(grains.covariances, turns * sides**2 / 12 @ turns.mT, atol=1e-12)
    assert (grains.orientations, grains.warnings) == (None, ())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (dream3d_shapes(DEGREES, [25] * 4, [[6, 4, 2]] * 4, RADIANS), "give 8.04 times"),
        (dream3d_shapes(DEGREES, [25] * 4, [[3, 2, 1]] * 4, DEGREES), "should be radians"),
        ("x,y,z,volume,AxisLengths_0\n1,2,3,4,1\n5,6,7,8,1\n", "and AxisEulerAngles"),
        ("x,y,z,volume,major,minor\n1,2,3,4,1,1\n5,6,7,8,1,1\n", "3D.*AxisLengths"),
        ("x,y,z,volume,a,b,theta\n1,2,3,4,1,1,0\n5,6,7,8,1,1,0\n", "3D.*AxisLengths"),
    ],
)
def test_a_note_on_shapes_in_3d_fits_3d(read, text, cause):
    grains = read(text)
    assert grains.covariances is None
    assert re.search(cause, grains.notes[-1])
    assert "angle=NAME" not in grains.notes[-1]


def raster(path, sections):
    path.write_bytes(b"***tesr\n **format\n 2.2\n **general\n 2\n 6 12\n 1 1\n" + sections)
    return path


@pytest.mark.parametrize("form", ["ascii", "binary", "file"])
def test_voxels_that_oridef_marks_give_no_orientation(tmp_path, form):
    labels, defined = np.tile([1, 1, 1, 2, 2, 3], 12), np.zeros(72, np.uint8)
    defined[[60, 3, 4]] = 1  # one voxel of grain 1, at the start of a row, and none of grain 3
    vectors = np.where(defined[:, None], np.array([[0.3, 0.1, 0.2]]) * labels[:, None], 0)
    (tmp_path / "flags").write_bytes(defined.tobytes())
    flags = {
        "ascii": b"ascii\n" + rows(defined).encode(),
        "binary": b"binary\n" + defined.tobytes() + b"\n",
        "file": b"binary\n *file flags\n",
    }
    text = f" **data\n ascii\n{rows(labels)} **oridata\n rodrigues\n ascii\n"
    text += rows(vectors, between=" ") + " **oridef\n "
    with pytest.warns(UserWarning, match="no valid orientation for grain 3"):
        grains = tl.read_grains(
            raster(tmp_path / "a.tesr", text.encode() + flags[form] + b"***end")
        )
    wanted = np.array([[1, 0.3, 0.1, 0.2], [1, 0.6, 0.2, 0.4], [1, 0, 0, 0]])
    wanted = from_quaternions(wanted / np.linalg.norm(wanted, axis=1, keepdims=True))
    assert degrees_between(grains.orientations, wanted) < 1e-9


@pytest.mark.parametrize(
    ("name", "angles", "phases", "placeholder"),
    [
        ("voxels.dream3d", "DataStructure/Image/Cells/EulerAngles", "Phases", 0),
        ("voxels.dream3d", "DataStructure/Image/Cells/EulerAngles", None, 4 * np.pi),
        ("grainmapper.h5", "LabDCT/Data/Rodrigues", "PhaseId", 0),
    ],
)
def test_nor_do_unindexed_voxels_in_hdf5(tmp_path, name, angles, phases, placeholder):
    with h5py.File(path := written(tmp_path, name), "r+") as file:
        file[angles][:, :3] = placeholder  # three quarters of the grains 1 and 2
        if phases:
            file[angles].parent[phases][:, :3] = 0
    grains = tl.read_grains(path)
    assert degrees_between(grains.orientations, TURNS) < 1e-3
    assert len(set(grains.phases)) == 2


def test_a_raster_without_cells_is_a_raw_map(tmp_path):
    path = raster(tmp_path / "a.tesr", b" **oridata\n rodrigues\n ascii\n" + b"0 0 1\n" * 72)
    with pytest.raises(ValueError, match=r"raw EBSD map.*Segment it"):
        tl.read_grains(path)


@pytest.mark.parametrize("indent", [None, 2])
def test_json_is_named_and_its_voxels_are_read_as_advised(tmp_path, monkeypatch, read, indent):
    data = {"Shape": LABELS.T.shape, "Order": "C", "Values": LABELS.T.ravel().tolist()}
    with pytest.raises(ValueError, match="JSON file of voxels") as caught:
        read(json.dumps({"Model": {}, "Data": data}, indent=indent))
    monkeypatch.chdir(tmp_path)
    code = re.search(r"save (numpy.*), and fit", str(caught.value))[1]
    eval(code, {"numpy": np, "data": data})
    assert_array_equal(tl.read_grains("labels.npy").image, LABELS)
    with pytest.raises(ValueError, match=r"a JSON file\. Save its grains as a table"):
        read(json.dumps([{"x": 1, "y": 2, "area": 3}], indent=indent))
