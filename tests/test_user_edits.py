"""Nothing that the user wrote is lost, and what is kept is right for the new grains."""

import os
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from crystals import TURNS, degrees_between, from_quaternions, oim
from running import run

import torchlag as tl
from torchlag.cli import commands
from torchlag.cli.main import main
from torchlag.grains.synthetic import generating
from torchlag.io.loads import carrying_axes

BOX, CYLINDER = "--box 0 0 0 1 1 1", "--cylinder 0 0 1 0 2"
MATERIAL, LOAD = Path("run/material.yaml"), Path("run/load.yaml")
FILLED = """\
    lattice: cF  # copper, at 20 °C
    mechanical:
      elastic: {type: Hooke, C_11: 168e9, C_12: 121e9, C_44: 75e9}
"""


def line(count=5, more="", domain=BOX):
    return f"generate {count} {domain} --damask run --resolution 12 {more}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("hooke.yaml").write_text("{type: Hooke, C_11: 1.0e+9, C_12: 5.0e+8, C_44: 2.0e+8}")


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def refused(capsys, monkeypatch):
    """The error of a command that must stop before its solve, and change nothing."""

    def refused(line):
        before = files()
        capsys.readouterr()
        with monkeypatch.context() as patch:
            patch.setattr(generating, "relaxed", None)
            patch.setattr(commands, "quantize", None)
            assert main(shlex.split(line)) == 1
        assert files() == before
        (message,) = capsys.readouterr().err.splitlines()
        return message

    return refused


def edit(path, old, new):
    content = Path(path).read_bytes()
    assert old.encode() in content
    Path(path).write_bytes(content.replace(old.encode(), new.encode()))


def fill_in():
    edit(MATERIAL, "  grains:\n    mechanical:\n", "  grains:\n" + FILLED)


def forget():
    """Leave the files as a release wrote them, with no record."""
    for record in Path().rglob(".*.torchlag"):
        record.unlink()


def head():
    return MATERIAL.read_bytes().partition(b"material:")[0]


def orientations():
    materials = yaml.safe_load(MATERIAL.read_bytes())["material"]
    return from_quaternions(np.array([own["constituents"][0]["O"] for own in materials]))


@pytest.mark.parametrize("has_record", [True, False])
def test_filled_in_files_survive_another_resolution(has_record):
    assert run(line())["to_fill_in"] == {"grains": ["lattice", "elastic constants"]}
    fill_in()
    edit(LOAD, "N: 40", "N: 99")
    if not has_record:
        forget()
    before = MATERIAL.read_bytes(), LOAD.read_bytes()
    for resolution in 16, 20:
        report = run(line(more=f"--resolution {resolution}"))
        assert (MATERIAL.read_bytes(), LOAD.read_bytes()) == before
        assert tl.read_grains("run/grid.vti").image.shape == (resolution,) * 3
        assert (report["kept"], report["to_fill_in"]) == ([str(MATERIAL), str(LOAD)], {})
        assert report["outputs"] == ["run/grid.vti"]
    assert report["warnings"] == []
    assert sum("are kept" in note for note in report["notes"]) == 2


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_other_grains_get_their_list_under_the_users_constants(ending):
    run(line())
    fill_in()
    MATERIAL.write_bytes(MATERIAL.read_bytes() + b"\n# my last words\n")
    edit(MATERIAL, "\n", ending)
    before = head()
    shutil.move("run", "moved")
    shutil.copytree("moved", "run")
    for count in 8, 3:
        report = run(line(count, f"--seed {count} -o a.npz"))
        assert head() == before
        assert MATERIAL.read_bytes().endswith(f"# my last words{ending}".encode())
        assert degrees_between(orientations(), tl.load("a.npz").orientations) < 1e-9
        assert (report["kept"], report["warnings"]) == ([str(MATERIAL)], [])


def test_a_reformatted_file_with_a_renamed_phase_is_kept():
    run(line())
    fill_in()
    edit(MATERIAL, "grains", "Cu")
    MATERIAL.write_text(yaml.safe_dump(yaml.safe_load(MATERIAL.read_bytes())))
    before = MATERIAL.read_bytes()
    assert run(line(more="--lattice cF"))["to_fill_in"] == {}
    assert MATERIAL.read_bytes() == before


@pytest.mark.parametrize(
    ("again", "message"),
    [(line(more="--seed 1"), "orientations are not the grains'"), (line(6), "has 5 materials")],
)
def test_an_edited_list_of_other_grains_stops_with_advice_that_works(refused, again, message):
    run(line())
    fill_in()
    edit(MATERIAL, "material:\n", "material:\n  # the first grain\n")
    assert message in refused(again)
    assert "Delete its list under 'material:'" in refused(again)
    MATERIAL.write_bytes(before := head())
    run(f"{again} -o a.npz")
    assert head() == before
    assert degrees_between(orientations(), tl.load("a.npz").orientations) < 1e-9


def test_the_users_choice_of_phases_holds_until_the_grains_change_theirs(refused):
    Path("iron.txt").write_text(oim())
    run("fit iron.txt --box 0 0 4 4 -o a.npz --damask run")
    edit(MATERIAL, "phase: Iron_Gamma", "phase: Iron_Alpha")
    assert run("convert a.npz --damask run")["kept"] == [str(MATERIAL)]
    replace(tl.load("a.npz"), phases=("Iron (Gamma)",) * 4).save("b.npz")
    assert "phases are not the grains'" in refused("convert b.npz --damask run")


def test_phase_options_and_edits_together(refused):
    run(line(more="--lattice cF --phase hooke.yaml"))
    edit(MATERIAL, "C_44: 200000000.0", "C_44: 3e8")
    before = head()
    report = run(line(6, "--lattice cF --phase hooke.yaml"))
    assert any("overrule --phase" in note for note in report["notes"])
    assert "differs in 'lattice'" in refused(line(more="--lattice cI"))
    edit("hooke.yaml", "2.0e+8", "4.0e+8")
    assert "differs in 'mechanical'" in refused(line(more="--phase hooke.yaml"))
    edit("hooke.yaml", "4.0e+8", "3.0e+8")
    run(line(more="--phase hooke.yaml"))
    run(line())
    assert head() == before


def test_a_cylinder_after_a_box_needs_its_outside_and_its_axis(refused):
    run(line())
    fill_in()
    edit(LOAD, "N: 40", "N: 99")
    message = refused(line(domain=CYLINDER))
    assert "no phase outside" in message
    assert "loads along x, across" in message
    edit(MATERIAL, "\nphase:\n", "\nphase:\n  outside: {lattice: cI}\n")
    edit(LOAD, "[[1.0e-3, 0, 0], [0, x, 0], [0, 0, x]]", "[[x, 0, 0], [0, x, 0], [0, 0, -1e-3]]")
    report = run(line(domain=CYLINDER))
    assert report["to_fill_in"] == {"outside": ["elastic constants"]}
    assert report["warnings"][0].endswith("fill that in")
    assert (len(orientations()), len(report["kept"])) == (6, 2)
    edit(LOAD, "[[x, 0, 0], [0, x, 0], [0, 0, -1e-3]]", "[[1e-3, 0, 0], [0, x, 0], [0, 0, x]]")
    assert "loads along x, across" in run(line(domain=CYLINDER))["warnings"][-1]


@pytest.mark.parametrize("name", ["run/grid.vti", "run/material.yaml", "run/load.yaml"])
@pytest.mark.parametrize("is_first", [False, True])
def test_a_file_that_cannot_be_kept_stops_until_forced(refused, name, is_first):
    Path("run").mkdir()
    if not is_first:
        run(line())
    Path(name).write_text("mine: [")
    assert f"cannot write {name}" in refused(line())
    assert run(line(more="--force"))["kept"] == []
    assert b"mine: [" not in Path(name).read_bytes()
    assert run(line(6))["kept"] == []


def test_the_error_says_what_else_force_would_discard(refused):
    run(line())
    fill_in()
    edit("run/grid.vti", 'Origin="0.0', 'Origin="1.0')
    assert f"also discards your edits to {MATERIAL}" in refused(line())


@pytest.mark.parametrize("name", ["a.weight", "a.id", "a.ori", "a.planes"])
@pytest.mark.parametrize("is_first", [False, True])
def test_the_users_file_beside_a_coo(refused, name, is_first):
    command = f"generate 4 {CYLINDER} -o a.coo"
    if not is_first:
        run(f"{command} --seed 1")
        assert run(f"{command} --seed 2")["warnings"] == []
    Path(name).write_text("mine")
    assert f"cannot write {name}" in refused(command)
    run(f"{command} --force")
    assert Path(name).read_text() != "mine"


def test_force_never_replaces_an_input(refused):
    Path("a.ori").write_text("id,phi1,Phi,phi2\n1,0,0,0\n")
    assert "it is the input" in refused("generate 1 --side-table a.ori -o a.coo --force")


def test_save_keeps_the_users_files_and_removes_its_own_stale_ones():
    bare = tl.quantize([1, 2, 3, 2], tl.Box([0, 0], [4, 2]))
    turned = replace(bare, orientations=torch.from_numpy(TURNS))
    turned.save("a.coo")
    bare.save("a.coo")
    assert not Path("a.ori").exists()
    Path("a.ori").write_text("mine")
    before = files()
    with pytest.raises(ValueError, match=r"cannot write a\.ori.*force=True"):
        turned.save("a.coo", ids=list("abcd"))
    assert files() == before
    with pytest.warns(UserWarning, match="a.ori is left as it is"):
        bare.save("a.coo", force=True)
    assert Path("a.ori").read_text() == "mine"
    turned.save("a.coo", force=True)
    assert np.loadtxt("a.ori").shape == (4, 3)
    Path("a.weight").write_text("mine")
    with pytest.raises(ValueError, match=r"cannot write a\.weight"):
        turned.save("a.coo")


def test_files_without_a_record_are_replaced_if_the_same_and_else_backed_up():
    command = line(more="-o a.coo --lattice cF --phase hooke.yaml")
    run(command)
    before = files()
    forget()
    report = run(command)
    assert (files(), report["warnings"], report["kept"]) == (before, [], [])
    forget()
    Path(".a.coo.torchlag").write_text("damaged")
    assert len(run(f"{command} --sigma 0.1")["warnings"]) == 2
    for name in "a.weight", "run/grid.vti":
        assert files()[Path(f"{name}.1.bak")] == before[Path(name)] != files()[Path(name)]


def test_edits_during_the_solve(monkeypatch):
    run(line(more="-o a.coo"))
    relaxed = generating.relaxed

    def solve_and_edit(*arguments):
        fill_in()
        Path("a.ori").write_text("mine")
        return relaxed(*arguments)

    monkeypatch.setattr(generating, "relaxed", solve_and_edit)
    Path("a.ori.1.bak").write_text("older")
    report = run(line(7, "-o a.coo"))
    assert FILLED.encode() in head()
    assert (len(orientations()), len(np.loadtxt("a.ori"))) == (7, 7)
    assert [Path(f"a.ori.{k}.bak").read_text() for k in (1, 2)] == ["older", "mine"]
    assert "kept as a.ori.2.bak" in report["warnings"][0]


def test_an_edit_while_the_files_are_written(monkeypatch):
    run(line())
    monkeypatch.setattr("torchlag.cli.outputs.write_picture", lambda *_: fill_in())
    run(line(6, "--plot a.png"))
    assert FILLED.encode() in Path(f"{MATERIAL}.1.bak").read_bytes()


def test_the_demos_picture(refused, monkeypatch):
    monkeypatch.setattr("torchlag.cli.outputs.write_picture", lambda f, *_: f.write(os.urandom(9)))
    Path("torchlag-demo.png").write_text("mine")
    assert "cannot write torchlag-demo.png" in refused("demo")
    run("demo --force")
    assert run("demo")["outputs"] == ["torchlag-demo.png"]
    assert not list(Path().glob("*.bak"))


def pulled_axis():
    (step,) = yaml.safe_load(LOAD.read_text())["loadstep"]
    rate, stress = (np.array(own) for own in step["boundary_conditions"]["mechanical"].values())
    assert ((rate == "x") == (stress != "x")).all()
    (axis,) = np.flatnonzero(rate.diagonal() != "x")
    return "xyz"[axis]


def test_a_cylinder_is_loaded_along_its_axis():
    run(line())
    assert pulled_axis() == "x"
    forget()
    MATERIAL.unlink()
    run(line(more="-o a.npz", domain=CYLINDER))
    assert pulled_axis() == "z"
    shutil.rmtree("run")
    run("convert a.npz --damask run")
    assert pulled_axis() == "z"


@pytest.mark.parametrize("axis", "xyz")
def test_so_is_a_cylinder_in_an_image(axis):
    along, a, b = np.indices((8, 20, 20))
    image = (1 + along // 4 + 2 * (a // 10)) * (np.hypot(a - 9.5, b - 9.5) < 8)
    np.save("in.npy", np.moveaxis(image, 0, "zyx".index(axis)))
    command = "fit in.npy --unit um --random-orientations 0 --damask run"
    run(command)
    fill_in()
    assert run(command)["kept"] == [str(MATERIAL)]
    assert pulled_axis() == axis


def test_the_axes_that_carry_a_load(rng):
    for n in range(4, 70):
        y, x = np.indices((n, n)) + 0.5 - n / 2
        disk = np.hypot(x, y) < n / 2
        assert carrying_axes(disk) == carrying_axes(np.array([disk] * 3)) == ("z", True)
    assert carrying_axes(np.pad([disk] * 9, [(2, 2), (0, 0), (0, 0)])) == ("z", False)
    for plate in np.hypot(x, y) > 25, rng.random((50, 50)) > 0.26, rng.random((9, 9, 9)) > 0.2:
        assert carrying_axes(plate)[0][0] == "x"
    assert carrying_axes(np.abs(x) < 20)[0][0] == "y"
    assert carrying_axes((np.abs(x) < 10) | (np.abs(y) > 25))[0] == "y"  # a dog bone
