"""Orientations arrive in the map's axes, with a hexagonal crystal's x along a."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from crystals import (
    DEGREES,
    EDAX_TURNS,
    RADIANS,
    TURNS,
    bunge_matrix,
    degrees_between,
    from_quaternions,
    midas,
    oim,
    rows,
    table,
    written,
)
from numpy.testing import assert_allclose
from running import run
from scipy.spatial.transform import Rotation

import torchlag as tl
from torchlag.cli.main import main

# MTEX's loadEBSD_ang.m and loadEBSD_ctf.m turn the orientations by 180° about these.
HALF_TURNS = {
    "edax1": (1, 1, 0),
    "edax2": (1, -1, 0),
    "edax3": (1, 0, 0),
    "edax4": (0, 1, 0),
    "oxford": (1, 0, 0),
}
PLAIN = table("phi1,Phi,phi2,phase", DEGREES, list("abba"))
HEXAGONAL_MIDAS = midas().replace("225", "194")
# The file's x lies along a*, which is 30° past a.
FROM_A_STAR = np.array([bunge_matrix(*own) for own in RADIANS - [0, 0, np.pi / 6]]).mT


def half_turn(axis):
    return Rotation.from_rotvec(np.pi * np.divide(axis, np.linalg.norm(axis))).as_matrix()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def damasks(folder):
    materials = yaml.safe_load(Path(folder, "material.yaml").read_text())["material"]
    return from_quaternions(np.array([own["constituents"][0]["O"] for own in materials]))


@pytest.mark.parametrize("frame", HALF_TURNS)
@pytest.mark.parametrize("text", [PLAIN, oim()], ids=["plain", "oim"])
def test_each_frame_is_mtexs_half_turn(read, text, frame):
    grains = read(text, frame=frame)
    assert degrees_between(grains.orientations, half_turn(HALF_TURNS[frame]) @ TURNS) < 1e-6
    assert grains.warnings == ()


def test_oim_is_in_setting_2_unless_told(read):
    with pytest.warns(UserWarning, match="setting 2.*--frame edax2"):
        grains = read(oim(angles=[[0, 45, 0]] * 4))
    assert_allclose(np.abs(grains.orientations[0, 0]), [0, 0.5**0.5, 0.5**0.5], atol=1e-12)
    with pytest.warns(UserWarning, match="--frame"):
        in_order = read(oim(), "id,phi1:deg,phi,phi2,x,y,_,area")
    assert degrees_between(in_order.orientations, EDAX_TURNS) < 1e-9
    assert degrees_between(read(oim(), frame="map").orientations, TURNS) < 1e-9


def test_midass_prism_normal_is_its_x(read):
    grains = read(HEXAGONAL_MIDAS)
    a, b = np.array([1, 0, 0]), np.array([-0.5, 0.75**0.5, 0])
    normal = (2 * a + b) / 3**0.5  # of (10-10), which is normal to b and c
    assert_allclose(grains.orientations @ normal, TURNS[:, :, 0], atol=1e-5)
    assert_allclose(grains.orientations[:, :, 2], TURNS[:, :, 2], atol=1e-5)
    assert grains.warnings == ()
    assert_allclose(read(HEXAGONAL_MIDAS.replace("\n", ",\n")).orientations, grains.orientations)
    for options in ({"crystal_x": "a"}, {"lattice": "cF"}):
        assert degrees_between(read(HEXAGONAL_MIDAS, **options).orientations, TURNS) < 1e-3


@pytest.mark.parametrize(
    ("names", "wanted", "options"),
    [
        ("phi1,Phi,phi2,note", TURNS, ["--crystal-x"]),
        ("phi1,Phi,phi2,mineral", FROM_A_STAR, ["--crystal-x"]),
        ("Euler1,Euler2,Euler3,note", TURNS, ["--frame", "--crystal-x"]),
        ("Euler1,Euler2,Euler3,MAD", half_turn((1, 0, 0)) @ FROM_A_STAR, ["--frame"]),
    ],
)
def test_what_a_table_leaves_open_is_named(read, names, wanted, options):
    with pytest.warns(UserWarning, match="to confirm that"):
        grains = read(text := table(names, DEGREES, [1] * 4), lattice="hP")
    assert degrees_between(grains.orientations, wanted) < 1e-6
    assert all(option in own for option, own in zip(options, grains.warnings, strict=True))
    told = read(text, lattice="hP", frame="map", crystal_x="a*")
    assert (told.warnings, degrees_between(told.orientations, FROM_A_STAR) < 1e-9) == ((), True)
    assert read(text, lattice="cF", frame="map").warnings == ()


def test_only_hexagonal_phases_turn(read):
    grains = read(PLAIN, lattice={"a": "hP", "b": "cI"}, crystal_x="a*")
    wanted = [FROM_A_STAR[0], TURNS[1], TURNS[2], FROM_A_STAR[3]]
    assert degrees_between(grains.orientations, wanted) < 1e-9


def test_options_that_can_do_nothing_say_so(read):
    with pytest.warns(UserWarning, match="give --lattice hP"):
        assert degrees_between(read(PLAIN, crystal_x="a*").orientations, TURNS) < 1e-9
    with pytest.warns(UserWarning, match="have no orientations"):
        read(table("note", [0] * 4), frame="edax1")
    for options in ({"frame": "edax5"}, {"frame": 2}, {"crystal_x": "b"}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be one of"):
            read(PLAIN, **options)


def test_a_grain_without_an_orientation_takes_the_maps_axes(read):
    with pytest.warns(UserWarning, match="orientation for grain 2"):
        grains = read(PLAIN.replace("200.0", ""), frame="edax2", crystal_x="a*", lattice="hP")
    assert_allclose(grains.orientations[1], np.eye(3))


def test_the_frame_is_that_of_the_orientations_in_use(tmp_path, read):
    (side := tmp_path / "side.txt").write_text(rows(DEGREES))
    grains = read(oim(angles=DEGREES + 9), side_table=side)
    assert (grains.warnings, degrees_between(grains.orientations, TURNS) < 1e-9) == ((), True)
    grains = read(oim(angles=DEGREES + 9), side_table=side, frame="edax2")
    assert degrees_between(grains.orientations, EDAX_TURNS) < 1e-9
    for text, other in ((table("note", [0] * 4), oim()), (oim(), "id,phase\n1,u\n2,u\n3,u\n4,u\n")):
        side.write_text(other)
        with pytest.warns(UserWarning, match="--frame edax2"):
            assert degrees_between(read(text, side_table=side).orientations, EDAX_TURNS) < 1e-9


def test_an_upright_layers_frame_is_in_the_files_axes(tmp_path):
    with h5py.File(path := written(tmp_path, "grainmapper.h5"), "r+") as file:
        for name in list(data := file["LabDCT/Data"]):
            data[name] = data.pop(name)[:, :1]  # x and z are left
    turns = tl.read_grains(path, frame="edax2").orientations
    assert_allclose(turns, EDAX_TURNS[:2, [0, 2, 1]] * [[1], [1], [-1]], atol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [".csv", ".vti", ".tesr"])
def test_our_own_files_come_back_unchanged_and_in_silence(tmp_path, read, suffix):
    grains = read(oim(), frame="edax1", crystal_x="a*", lattice="hP")
    tess = tl.diagram(grains.centroids, None, tl.Box([0, 0], [4, 4])).with_grains(grains)
    tess.save(path := tmp_path / f"out{suffix}")
    back = tl.read_grains(path, lattice="hP")
    assert degrees_between(back.orientations, grains.orientations) < 1e-4


def test_the_command_turns_what_it_reads_and_converts_only_when_told():
    Path("iron.txt").write_text(oim())
    line = "fit iron.txt --box 0 0 4 4 --lattice hP"
    assert "--frame" in run(f"{line} -o new.npz")["warnings"][0]
    assert run(f"{line} --frame map -o old.npz")["warnings"] == []
    assert run(f"{line} --random-orientations 1")["warnings"] == []
    assert run("convert old.npz -o kept.npz")["warnings"] == []
    run("convert old.npz --frame edax2 -o mended.npz")
    run("convert old.npz --crystal-x 'a*' -o turned.npz")
    wanted = {"new": EDAX_TURNS, "kept": TURNS, "mended": EDAX_TURNS, "turned": FROM_A_STAR}
    for name, turns in wanted.items():
        assert degrees_between(tl.load(f"{name}.npz").orientations, turns) < 1e-9


def test_generate_takes_the_frame_of_its_model(capsys):
    Path("iron.txt").write_text(oim(angles=DEGREES[[0] * 4]))
    run("generate 4 --like iron.txt --frame edax4 -o a.npz")
    wanted = [half_turn((0, 1, 0)) @ TURNS[0]] * 4
    assert degrees_between(tl.load("a.npz").orientations, wanted) < 1e-6
    assert main(["generate", "4", "--frame", "edax2"]) == 1
    assert "for the file of --like" in capsys.readouterr().err


def test_a_phase_file_can_make_a_phase_hexagonal():
    Path("ti.csv").write_text(table("phi1,Phi,phi2,mineral", DEGREES, list("abba")))
    Path("both.yaml").write_text("phase: {a: {lattice: hP}, b: {lattice: cI}}")
    run("fit ti.csv --box 0 0 4 4 --unit um --damask d --phase both.yaml")
    wanted = [FROM_A_STAR[0], TURNS[1], TURNS[2], FROM_A_STAR[3]]
    assert degrees_between(damasks("d"), wanted) < 1e-6


def test_a_hexagonal_lattice_that_is_only_filled_in_is_warned_of():
    def warns(more=""):
        report = run(f"fit ti.csv --box 0 0 4 4 --unit um --damask d {more}")
        return any("30° off" in own for own in report["warnings"])

    Path("ti.csv").write_text(table("phi1,Phi,phi2,mineral", DEGREES, ["Ti"] * 4))
    assert not warns("--crystal-x a")
    assert warns()
    material = Path("d/material.yaml")
    blank = material.read_text()
    for lattice in "cI", "hP":
        material.write_text(blank.replace("  Ti:\n", f"  Ti:\n    lattice: {lattice}\n"))
        assert warns() == (lattice == "hP")
    assert not warns("--lattice hP")
    assert degrees_between(damasks("d"), FROM_A_STAR) < 1e-6


def test_a_phase_goes_by_its_number_in_the_report(read):
    text = table("phase", ["ferrite", "martensite", "ferrite", "austenite"])
    assert read(text, lattice={"2": "cI", 1: "cF"}).lattices == ("cI", "", "cI", "cF")
    with pytest.raises(ValueError, match=r"'4'.*1 = austenite, 2 = ferrite, 3 = martensite$"):
        read(text, lattice={"4": "cI"})
    names_win = read(table("phase", [0, 1, 1, 0]), lattice={"1": "cI"})
    assert names_win.lattices == ("", "cI", "cI", "")
