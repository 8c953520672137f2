"""From grains to the inputs of DAMASK and Neper, and polycrystals made for them."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import yaml
from crystals import DEGREES, FILES, TURNS, degrees_between, from_quaternions, oim, table, written
from numpy.testing import assert_allclose, assert_array_equal
from running import run

import torchlag as tl
from torchlag.cli.main import main
from torchlag.grains import methods
from torchlag.grains.synthetic import cells

HOOKE = {"type": "Hooke", "C_11": 2e11, "C_12": 1e11, "C_44": 6e10}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("iron.txt").write_text(oim())
    Path("bare.csv").write_text(table("note", ["-"] * 4))
    Path("hooke.yaml").write_text(yaml.dump(HOOKE))
    Path("fcc.yaml").write_text(yaml.dump({"lattice": "cF", "mechanical": {"elastic": HOOKE}}))


def materials(folder):
    """The phases, and each material's phase and orientation."""
    config = yaml.safe_load(Path(folder, "material.yaml").read_text())
    own = [material["constituents"][0] for material in config["material"]]
    turns = from_quaternions(np.array([one["O"] for one in own]))
    return config["phase"], [one["phase"] for one in own], turns


def is_fast(count):
    return 30**20 % count == 0


def test_damask_gets_metres_and_each_grains_phase():
    Path("soft.yaml").write_text("type: isotropic\nn: 20.\nxi_0: 3.e5\n")
    report = run(
        "fit iron.txt --frame map --box 0 0 4 4 --damask a/b --lattice cF "
        "--lattice 'Iron (Alpha)=cI' --phase 'Iron (Gamma)=soft.yaml' --phase hooke.yaml"
    )
    assert (report["to_fill_in"], report["warnings"]) == ({}, [])
    phases, names, turns = materials("a/b")
    assert names == ["Iron_Alpha", "Iron_Gamma", "Iron_Gamma", "Iron_Alpha"]
    assert degrees_between(turns, TURNS) < 1e-9
    assert [phases[name]["lattice"] for name in names[:2]] == ["cI", "cF"]
    assert phases["Iron_Alpha"]["mechanical"] == {"output": ["F", "P", "O"], "elastic": HOOKE}
    assert float(phases["Iron_Gamma"]["mechanical"]["plastic"]["xi_0"]) == 3e5
    grid = tl.read_grains("a/b/grid.vti")
    assert_allclose(grid.bounds, [[0, 0], [4e-6, 4e-6]])
    assert grid.image[[0, 0, -1, -1], [0, -1, 0, -1]].tolist() == [0, 1, 2, 3]
    (step,) = yaml.safe_load(Path("a/b/load.yaml").read_text())["loadstep"]
    rate, stress = (np.array(own) for own in step["boundary_conditions"]["mechanical"].values())
    assert_array_equal(rate == "x", stress != "x")
    assert float(rate[0, 0]) * step["discretization"]["t"] == 0.01


def test_a_phase_file_goes_to_the_phase_of_its_number():
    run("fit iron.txt --damask d --lattice 1=cI --phase 1=hooke.yaml --phase 2=fcc.yaml")
    phases = materials("d")[0]
    assert (phases["Iron_Alpha"]["lattice"], phases["Iron_Gamma"]["lattice"]) == ("cI", "cF")
    assert all(own["mechanical"]["elastic"] == HOOKE for own in phases.values())


def test_grains_without_a_phase_go_by_the_name_that_the_advice_gives():
    run("generate 5 --damask d --lattice grains=cI --phase grains=hooke.yaml")
    (phase,) = materials("d")[0].values()
    assert (phase["lattice"], phase["mechanical"]["elastic"]) == ("cI", HOOKE)


def test_no_constant_is_invented():
    report = run("fit iron.txt --frame map --crystal-x a --damask d --lattice 'Iron (Gamma)=hP'")
    assert report["to_fill_in"] == {
        "Iron (Alpha)": ["lattice", "elastic constants"],
        "Iron (Gamma)": ["c/a", "elastic constants"],
    }
    assert "--phase 'Iron (Alpha)=FILE'" in report["warnings"][0]
    assert not any(own["mechanical"].keys() - {"output"} for own in materials("d")[0].values())
    assert Path("d/material.yaml").read_text().startswith("# To fill in")
    report = run("fit iron.txt --frame map --damask d --phase fcc.yaml")
    assert "same constants" in report["warnings"][0]


def test_the_outside_of_a_cylinder_has_its_own_material():
    line = "generate 5 --cylinder 0 0 1 0 1 --unit mm --damask d --phase fcc.yaml"
    assert run(line)["to_fill_in"] == {"outside": ["elastic constants"]}
    assert run(f"{line} --phase outside=hooke.yaml")["to_fill_in"] == {}
    assert materials("d")[1] == ["grains"] * 5 + ["outside"]
    assert_allclose((tl.read_grains("d/grid.vti").image == 5).mean(), 1 - np.pi / 4, atol=0.01)


def test_convert_says_that_cells_on_samples_fill_the_grid():
    box = tl.Box([0, 0], [1, 1])
    for measure, has_note in (box.sample(400), True), (box, False):
        tl.transport([[0.2, 0.5], [0.8, 0.5]], None, measure).save("a.npz")
        notes = run("convert a.npz -o a.npy --resolution 8")["notes"]
        assert any("fill the whole grid" in note for note in notes) == has_note
        assert np.load("a.npy").min() == 1


def test_phases_keep_apart_whatever_their_names():
    names = ["α", "β: {x}", "outside", "no"]
    Path("odd.csv").write_text(table("phi1,Phi,phi2,phase", DEGREES, names), encoding="utf-8")
    run("fit odd.csv --cylinder 2 2 2.26 --unit m --damask d --plot a.png --colour phase")
    phases, used, _ = materials("d")
    assert sorted(used) == sorted(phases)
    assert len(phases) == 5


def test_default_grids_suit_an_fft():
    np.save("in.npy", np.kron([[1, 2], [3, 4]], np.ones((13, 17), int)))
    line = "fit in.npy --unit nm --random-orientations 3 --damask d -o same.npy"
    run(line)
    assert (np.load("same.npy").shape, tl.read_grains("d/grid.vti").image.shape) == (
        (26, 34),
        (27, 36),
    )
    run(f"{line} --resolution 11 7")
    assert tl.read_grains("d/grid.vti").image.shape == (7, 11)
    for sides in np.random.default_rng(0).uniform(1, 9, (5, 3)):
        tl.diagram([sides / 2], None, tl.Box([0, 0, 0], sides)).save("a.npy")
        assert all(map(is_fast, np.load("a.npy").shape))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit bare.csv --damask d --random-orientations 0", "give --unit"),
        ("fit bare.csv --damask d --unit um", "needs orientations"),
        ("fit iron.txt --damask bare.csv", "is a file"),
        ("fit iron.txt --damask bare.csv/d", "bare.csv/d: Not a directory"),
        ("fit iron.txt --damask a.csv -o a.csv", "it is a folder"),
        ("fit iron.txt --damask a/b -o a/b/grid.vti", "twice"),
        ("fit iron.txt --phase fcc.yaml", "needs --damask"),
        ("fit iron.txt --damask d --phase none.yaml", "none.yaml"),
        ("fit iron.txt --damask d --phase bare.csv", "YAML keys"),
        ("fit iron.txt --damask d --phase Tin=fcc.yaml", "no phase of the grains"),
        ("fit iron.txt --damask d --phase 3=fcc.yaml", "theirs are 1 = Iron"),
        ("fit iron.txt --damask d --phase fcc.yaml --lattice cI", "lattices cF and cI"),
        ("fit iron.txt --side-table bare.csv -o bare.csv", "it is the input"),
        ("fit iron.txt --colour phase", "needs --plot"),
        ("fit iron.txt --plot a.png --colour orientation", "--lattice"),
        ("fit bare.csv --plot a.png --colour phase", "no phases"),
        ("generate 5 --plot a.png --colour error", "no measured centroids"),
        ("generate 5 --aspect 1 2", "--aspect takes"),
        ("generate 5 --dimension 3 --box 0 0 1 1", "--dimension is 3, but the domain is 2D"),
        ("generate 5 --aspect nan", "--aspect takes"),
        ("generate 5 --aspect 2 --periodic -o a.coo", "anisotropic"),
        ("generate 5 --background 0", "for the file of --like"),
        ("generate 5 --like bare.csv --damask d", "give --unit"),
        ("convert iron.txt -o a.csv", "iron.txt"),
        ("convert a.npz", "nothing to write"),
    ],
)
def test_errors_come_before_the_solve_and_leave_nothing(capsys, monkeypatch, line, message):
    monkeypatch.setattr(methods, "fit", None)
    monkeypatch.setattr(cells, "quantize", None)
    before = sorted(os.listdir())
    assert main(line.split()) == 1
    assert message in capsys.readouterr().err
    assert sorted(os.listdir()) == before


def test_the_report_says_what_was_dropped():
    report = run("fit iron.txt --lattice cI -o a.npz -o a.vti -o a.coo -o a.tif -o a.csv")
    assert report["dropped"] == {
        "a.coo": ["phase names", "unit"],
        "a.tif": ["orientations", "phases", "lattices"],
        "a.csv": ["phase names", "lattices"],
    }
    assert report["phases"][1] == {
        "name": "Iron (Gamma)",
        "number": 2,
        "grains": 2,
        "lattice": "cI",
    }
    assert run("fit bare.csv -o a.npy")["dropped"] == {}


def test_a_coo_comes_with_its_orientations_and_its_command():
    report = run("fit iron.txt --frame map --box -5 1 -1 5.5 --lattice cI -o a.coo")
    assert report["commands"] == [
        "neper -T -dim 2 -n 4 -domain 'square(4,4.5):translate(-5,1)' -morpho voronoi "
        "-morphooptiini 'coo:file(a.coo),weight:file(a.weight)' -ori 'file(a.ori,des=euler-bunge)' "
        "-crysym cubic -group 'file(a.group)' -o a.tess",
        "neper -M a.tess",
    ]
    assert_allclose(np.loadtxt("a.ori"), DEGREES)
    assert Path("a.group").read_text().split() == ["1", "2", "2", "1"]
    assert (
        ":translate(0,2)' -periodicity x"
        in run("generate 3 --box 1 2 3 4 --periodic x -o c.coo")["commands"][0]
    )
    assert "cannot open a,b.coo" in run("fit iron.txt --frame map -o a,b.coo")["warnings"][0]
    run("generate 3 --cylinder 5 -7 2 1 4 -o b.coo")
    planes = np.loadtxt("b.planes", skiprows=1)
    assert len(planes) == int(Path("b.planes").read_text().split()[0]) == 130
    assert_allclose(
        np.sort(planes[:, 0] - planes[:, 1:] @ [5, -7, 2.5]), [1.5] * 2 + [2] * 128, 1e-3
    )


@pytest.mark.parametrize("fit", ["iron.txt --box 0 0 4 4", "in.npy --anisotropic --resolution 20"])
def test_convert_writes_what_fit_would(fit):
    np.save("in.npy", np.kron([[1, 2], [3, 4]], np.ones((10, 10), int)))
    rest = " --unit um --random-orientations 1 " + fit.partition("--anisotropic")[2]
    outputs = "-o {0}/a.csv -o {0}/a.tesr -o {0}/a.tif --damask {0} --phase fcc.yaml"
    run(f"fit {fit} {rest} -o a.npz {outputs.format('first')}")
    report = run(f"convert a.npz {fit.partition('--anisotropic')[2]} {outputs.format('second')}")
    assert len(report["outputs"]) == 6
    for path in map(Path, report["outputs"]):
        assert path.read_bytes() == Path("first", path.name).read_bytes()


def test_convert_completes_a_released_file():
    old = Path(__file__).parent / "data/6c8e899/box.npz"
    run(f"convert {old} --unit mm --random-orientations 2 --lattice hP -o a.npz --plot a.png")
    new = tl.load("a.npz")
    assert (new.ids, new.unit, new.lattices) == (tl.load(old).ids, "mm", ("hP",) * 10)
    assert_allclose(new.seeds, tl.load(old).seeds)


def test_generated_orientations_are_seeded_and_uniform():
    for name, seed in ("a", 1), ("b", 1), ("c", 2):
        run(f"generate 1000 --sigma 0 --box 0 0 1 1 --seed {seed} -o {name}.npz")
    a, b, c = (tl.load(f"{name}.npz").orientations.numpy() for name in "abc")
    assert_array_equal(a, b)
    assert np.abs(a - c).mean() > 0.5
    assert_allclose([a.mean(0), (a**2).mean(0) - 1 / 3], 0, atol=0.06)


@pytest.mark.parametrize(
    ("domain", "aspect", "wanted"),
    [
        ("--box 1e3 0 1004 2", "3", [3, 1]),
        ("--box 0 0 1 2 --periodic", "1 4", [1, 4]),
        ("--box 0 0 0 1 1 1 --periodic xy", "4 2 1", [4, 2, 1]),
        ("--cylinder 1 2 1 0 4", "1 1 3", [1, 1, 3]),
    ],
)
def test_elongated_grains_keep_their_volumes(domain, aspect, wanted):
    report = run(f"generate 100 --sigma 0.2 {domain} --aspect {aspect} -o a.npz -o a.npy")
    assert report["max_volume_error"] < 1e-5
    tess, grains = (
        tl.load("a.npz"),
        tl.read_grains("a.npy", periodic=report["domain"].get("periodic", False)),
    )
    sides = np.ptp(tess.measure.bounds.numpy(), axis=0) / grains.image.shape[::-1]
    assert_allclose(grains.volumes * sides.prod(), tess.volumes, rtol=0.25)
    lengths = np.sqrt(grains.covariances.mean(0).diagonal()) * sides
    assert_allclose(lengths / lengths.min(), wanted, rtol=0.1)


def test_like_draws_whole_grains():
    text = "x [mm],y,area,phi1,Phi,phi2,phase\n" + "".join(
        f"{k},{k % 2},{k + 1},{a},{b},{c},p{k}\n" for k, (a, b, c) in enumerate(DEGREES)
    )
    Path("model.csv").write_text(text)
    run("generate 12 --like model.csv -o a.npz")
    tess = tl.load("a.npz")
    rows = np.array([int(name[1]) for name in tess.phases])
    assert (np.bincount(rows).tolist(), tess.unit) == ([3] * 4, "mm")
    assert_allclose(tess.volumes, rows + 1, rtol=1e-5)
    assert degrees_between(tess.orientations, TURNS[rows]) < 1e-9
    report = run("generate 4 --like model.csv --box 0 0 10 10 -o b.npz")
    assert "multiplied by 3.162, to fill the domain. About 40 grains" in report["notes"][-1]
    assert_allclose(np.sort(tl.load("b.npz").volumes), [10, 20, 30, 40], rtol=1e-5)


def test_python_writes_what_the_command_does():
    run("generate 9 --periodic --unit um --damask first --phase fcc.yaml --resolution 8")
    tess = tl.generate(9, periodic=True).with_grains(unit="um")
    tess.save_damask("a/second", phases="fcc.yaml", resolution=8)
    tess.with_grains(lattices="fcc").save_damask("third", phases=HOOKE, resolution=8)
    for name in "grid.vti", "material.yaml", "load.yaml":
        assert Path("first", name).read_bytes() == Path("a/second", name).read_bytes()
    assert materials("third")[0] == materials("first")[0]


def test_save_damask_takes_constants_for_each_phase_and_keeps_edits():
    bare = tl.diagram([[1, 1], [3, 1]], None, tl.Box([0, 0], [4, 2]))
    with pytest.raises(ValueError, match="needs orientations"):
        bare.save_damask("d")
    tess = bare.with_grains(orientations=TURNS[:2], phases=["α", "β"], lattices={"β": "cI"})
    with pytest.raises(ValueError, match="phases names 'γ'"):
        tess.save_damask("d", phases={"γ": "fcc.yaml"})
    with pytest.raises(ValueError, match=r"lattices cF and cI.*with_grains\(lattices="):
        tess.save_damask("d", phases="fcc.yaml")
    assert not Path("d").exists()
    with pytest.warns(UserWarning, match="metres|lacks the elastic constants") as caught:
        tess.save_damask("d", phases={"α": "fcc.yaml"}, resolution=8)
    assert "phases={'β': FILE}" in str(caught[1].message)
    tess, given = tess.with_grains(unit="mm"), {1: "fcc.yaml", "β": [HOOKE | {"C_44": 1e9}]}
    Path("d/load.yaml").write_text(edited := Path("d/load.yaml").read_text() + "# mine\n")
    tess.save_damask("d", phases=given, resolution=8)
    phases, names, turns = materials("d")
    assert [float(phases[own]["mechanical"]["elastic"]["C_44"]) for own in names] == [6e10, 1e9]
    assert degrees_between(turns, TURNS[:2]) < 1e-9
    assert_allclose(tl.read_grains("d/grid.vti").bounds, [[0, 0], [4e-3, 2e-3]])
    assert Path("d/load.yaml").read_text() == edited
    Path("d/grid.vti").write_text("mine")
    with pytest.raises(ValueError, match="force=True"):
        tess.save_damask("d", phases=given, resolution=8)


def neper_cells(command):
    """Each cell's size and orientation, as Neper has them after a printed command."""
    command = re.sub(r" -crysym \S+", "", command)  # or it would turn them by their symmetry
    stats = " -statcell size,quaternion -o "
    subprocess.run(command.replace(" -o ", stats), shell=True, check=True, capture_output=True)
    (path,) = Path().rglob("*.stcell")
    found = np.loadtxt(path)
    return found[:, 0], from_quaternions(found[:, 1:])


@pytest.mark.skipif(not shutil.which("neper"), reason="needs Neper")
@pytest.mark.parametrize(
    "line",
    [f"fit {name} --frame map --crystal-x a" for name in FILES]
    + [
        "generate 30 --box -9 1e3 5 -8 1002 6 --aspect 3",
        "generate 30 --box 0 0 0 1e-4 1e-4 1e-4",
        "generate 30 --box 0 0 0 2e4 1e4 1e4",
        "generate 30 --box 1 2 3 2 4 4 --periodic",
        "generate 30 --box -1 2 2 4 --periodic x",
        "generate 30 --cylinder 5 -7 2 1 4",
        "generate 30 --cylinder 5 -7 2",
    ],
)
def test_neper_rebuilds_the_cells(line):
    if line.startswith("fit"):
        written(Path(), line.split()[1])
    Path("my cells").mkdir()
    report = run(f"{line} -o 'my cells/a.b.coo' -o a.npz")
    (sizes, turns), tess = neper_cells(report["commands"][0]), tl.load("a.npz")
    assert_allclose(sizes, tess.volumes, rtol=1e-4, atol=1e-12)
    assert degrees_between(turns, TURNS if line.startswith("fit") else tess.orientations) < 0.01
