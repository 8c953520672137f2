"""Orientations, phases and units: from each program's files, and into ours."""

import io
from dataclasses import replace

import h5py
import meshio
import numpy as np
import pytest
import torch
from crystals import (
    DEGREES,
    EDAX_TURNS,
    FILES,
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
from torch.utils.data import default_collate

import torchlag as tl

PLAIN = table("note", ["-"] * 4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FILES)
def test_each_programs_file(tmp_path, name):
    is_oim = name.startswith("oim")
    grains = tl.read_grains(written(tmp_path, name), frame="edax2" if is_oim else None)
    assert grains.ids == ("1", "2", "3", "4")
    assert degrees_between(grains.orientations, EDAX_TURNS if is_oim else TURNS) < 1e-3
    names = [own and own[:2] for own in (grains.phases, grains.lattices)]
    assert (*names, grains.unit) == FILES[name][1:]


def test_the_unit_of_angles_is_never_guessed_in_silence(read):
    assert "degrees, since they go over 2π" in read(table("phi1,Phi,phi2", DEGREES)).notes[-1]
    with pytest.warns(UserWarning, match="taken as radians.*phi1:rad=5"):
        grains = read(text := table("phi1,Phi,phi2", RADIANS))
    assert degrees_between(grains.orientations, TURNS) < 1e-9
    assert read(text, "phi1:rad=5").warnings == ()
    small = read(text, "phi1:deg=5").orientations
    assert (
        degrees_between(small, [np.transpose(bunge_matrix(*x)) for x in np.radians(RADIANS)]) < 1e-9
    )
    with pytest.warns(UserWarning, match="no orientations are read.*in doubt"):
        assert read(oim("radians")).orientations is None
    with pytest.warns(UserWarning, match="range belies"):
        read(table("phi1,Phi,phi2", DEGREES), "phi1:rad=5")


def test_columns_name_orientations_and_phases(read):
    text = table("a,b,c,kind", DEGREES[:, ::-1], ["u", "v", "v", "u"])
    for columns in ("id,x,y,area,phi2,phi,phi1:deg,phase", "phi1=c,phi=b,phi2=a,phase=kind"):
        grains = read(text, columns)
        assert degrees_between(grains.orientations, TURNS) < 1e-9
        assert grains.phases == ("u", "v", "v", "u")
    with pytest.raises(ValueError, match="takes all of phi1,phi,phi2"):
        read(text, "phi1=c")
    with pytest.warns(UserWarning, match="form of quat0 is not known"):
        assert read(table("quat0", [1] * 4)).orientations is None


def test_angles_that_disagree_with_midass_matrices_warn(read):
    inverse = 180 - DEGREES[:, ::-1] * [1, -1, 1] - [0, 180, 0]
    with pytest.warns(UserWarning, match="Eul0, Eul1, Eul2 disagree"):
        assert degrees_between(read(midas(inverse)).orientations, TURNS) < 1e-3
    grains = read(midas(inverse), "phi1=Eul0,phi=Eul1,phi2=Eul2")
    assert degrees_between(grains.orientations, TURNS.mT) < 1e-9
    assert (grains.unit, grains.warnings) == ("µm", ())


def test_gaps_are_named_and_rows_stay_together(read):
    text = table("phi1,Phi,phi2,phase", DEGREES, ["u", "v", "", "w"])
    text = text.replace("200.0", "").replace("1,1.0,1.0,4", "1,1.0,1.0,-4")
    with pytest.warns(UserWarning, match="orientation for grain 2|no phase for grain 3"):
        grains = read(text, skip_invalid=True)
    assert (grains.phases, len(grains.warnings)) == (("v", "unknown", "w"), 2)
    assert degrees_between(grains.orientations, [np.eye(3), *TURNS[2:]]) < 1e-9


@pytest.mark.parametrize(
    ("side", "columns"),
    [
        ("grain,phi1,Phi,phi2\n" + rows([9, 4, 3, 2, 1], DEGREES[[0, 3, 2, 1, 0]]), None),
        (rows(DEGREES), None),
        (rows(DEGREES, between=";").replace(".", ","), None),
        (rows([4.0, 3.0, 2.0, 1.0], RADIANS[::-1], between=" "), "id,phi1:rad,phi,phi2"),
    ],
)
def test_a_side_table_overrules_the_file(tmp_path, read, side, columns):
    (path := tmp_path / "side.txt").write_text(side)
    grains = read(oim(angles=DEGREES + 9), side_table=path, side_columns=columns)
    assert degrees_between(grains.orientations, TURNS) < 1e-9
    assert grains.phases[0] == "Iron (Alpha)"


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ("id,phase\n1,a\n2,a\n3,a\n", "side.txt: it has no row for grain 4"),
        ("id,phase\n1,a\n2,a\n3,a\n4,a\n4,b\n", "share an id: 4"),
        (rows(DEGREES[:3]), "3 rows for 4 grains"),
        (rows(DEGREES, DEGREES), "found no column of orientations"),
        ("", "side.txt"),
    ],
)
def test_bad_side_tables(tmp_path, read, side, message):
    (path := tmp_path / "side.txt").write_text(side)
    with pytest.raises(ValueError, match=message):
        read(PLAIN, side_table=path)


def test_units_and_lattices_can_be_given(read):
    grains = read(oim(), lattice={"Iron (Alpha)": "bcc", "": "cF"}, unit="microns")
    assert (grains.lattices, grains.unit) == (("cI", "cF", "cF", "cI"), "µm")
    with pytest.warns(UserWarning, match="are in µm, but are taken as mm"):
        assert_allclose(read(oim(), unit="mm").centroids, grains.centroids)
    for options, message in (
        ({"unit": "px"}, "unit must be"),
        ({"lattice": "oP"}, "lattice must be"),
        ({"lattice": {"Tin": "tI"}}, r"'Tin', which is no phase.*Iron \(Alpha\)"),
        ({"side_columns": "id,phase"}, "none is given"),
    ):
        with pytest.raises(ValueError, match=message):
            read(oim(), **options)


def test_a_phases_name_is_decoded_or_refused(tmp_path):
    def phase_of(name):
        with h5py.File(path := written(tmp_path, "pymicro.h5"), "r+") as file:
            file["PhaseData/phase_01"].attrs["name"] = np.bytes_(name)
        return tl.read_grains(path).phases[0]

    assert phase_of("α-Ti".encode()) == "α-Ti"
    assert phase_of("Austénite".encode("cp1252")) == "Austénite"
    with pytest.raises(ValueError, match=r"the name b'Ti\\x81'"):
        phase_of(b"Ti\x81")


def test_a_given_spacing_has_not_the_files_unit(tmp_path):
    assert tl.read_grains(written(tmp_path, "grainmapper.h5"), spacing=500).unit is None


def test_an_upright_layer_turns_its_orientations_with_its_axes(tmp_path):
    with h5py.File(path := written(tmp_path, "grainmapper.h5"), "r+") as file:
        for name in list(data := file["LabDCT/Data"]):
            data[name] = data.pop(name)[:, :1]  # x and z are left
    turns = tl.read_grains(path).orientations
    assert_allclose(turns, TURNS[:2, [0, 2, 1]] * [[1], [1], [-1]], atol=1e-6)


def test_measured_files(shared):
    copper = tl.read_grains(path := shared / "data/copper188/Grain_File_200x.txt", frame="map")
    wanted = [np.transpose(bunge_matrix(*x)) for x in np.radians(np.loadtxt(path)[:, 1:4])]
    assert degrees_between(copper.orientations, wanted) < 0.01
    assert (set(copper.phases), copper.unit) == ({"Copper"}, "µm")

    scan = tl.read_grains(path := shared / "data/aluminium105/lab_dct_Al1050.h5")
    with h5py.File(path) as file:
        inside = scan.image > 0
        vectors = file["LabDCT/Data/Rodrigues"][()][inside][::97].astype(float)
    values = np.c_[np.ones(len(vectors)), vectors]
    wanted = from_quaternions(values / np.linalg.norm(values, axis=1, keepdims=True))
    own = np.searchsorted(list(map(int, scan.ids)), scan.image[inside][::97])
    assert degrees_between(scan.orientations[own], wanted) < 0.01
    assert (set(scan.lattices), scan.unit) == ({"cF"}, "mm")

    folder = shared / "data/laths9010"
    with pytest.warns(UserWarning, match="first row is taken for the label 0"):
        laths = tl.read_grains(folder / "labels.npz", side_table=folder / "grain_euler_angles.txt")
    wanted = np.transpose(bunge_matrix(*np.radians([12.49, 44.84, 34.59])))
    assert degrees_between(laths.orientations[:1], [wanted]) < 1e-9


@pytest.fixture(params=["flat", "curved"])
def tess(request, tmp_path):
    grains = tl.read_grains(written(tmp_path, "grainmapper.h5"))
    rest = (grains.covariances,) * (request.param == "curved")
    fit = tl.fit_anisotropic if rest else tl.fit
    return fit(grains.centroids, grains.volumes, *rest, grains.domain()).with_grains(grains)


@pytest.mark.parametrize(
    ("suffix", "phases", "lattices", "unit"),
    [
        (".npz", ("Ferrite", "Austenite"), ("cI", "cF"), "mm"),
        (".vti", ("Ferrite", "Austenite"), ("cI", "cF"), "mm"),
        (".csv", ("2", "1"), None, "mm"),
        (".tesr", ("2", "1"), ("cubic", "cubic"), None),
        (".tif", None, None, "mm"),
    ],
)
def test_what_each_output_keeps(tmp_path, tess, suffix, phases, lattices, unit):
    tess.save(path := tmp_path / f"out{suffix}")
    back = (tl.load if suffix == ".npz" else tl.read_grains)(path)
    names = [own and own[:2] for own in (back.phases, back.lattices)]
    assert (*names, back.unit) == (phases, lattices, unit)
    assert suffix == ".tif" or degrees_between(back.orientations, TURNS) < 1e-4
    if suffix == ".csv":
        assert_allclose(np.loadtxt(path, delimiter=",", skiprows=1)[:, -5:-2], DEGREES, atol=1e-4)


@pytest.mark.parametrize("tess", ["flat"], indirect=True)
def test_meshio_finds_them_in_a_vtu(tmp_path, tess):
    tess.save(tmp_path / "a.vtu")
    mesh = meshio.read(tmp_path / "a.vtu")
    own, turns, phases = (
        np.concatenate(mesh.cell_data[n]) for n in ("cell", "orientation", "phase")
    )
    assert degrees_between(from_quaternions(turns), TURNS[own]) < 1e-4
    assert phases.tolist() == np.array([2, 1, 1, 2])[own].tolist()
    assert mesh.field_data["metres"] == 1e-3


def test_they_travel_with_a_result(tess):
    torch.save(tess, file := io.BytesIO())
    batch = default_collate([tess, replace(tess, unit="m")])
    for copy in (
        torch.load(io.BytesIO(file.getvalue())),
        tess.to(torch.float32).detach(),
        batch[1],
    ):
        assert torch.equal(copy.orientations, tess.orientations)
        assert copy.phases == tess.phases
    assert batch.unit is None


def test_a_shorter_item_of_a_batch_can_still_be_saved(tmp_path, read):
    grains, box = read(oim(), frame="map"), tl.Box([0, 0], [4, 4])
    short = tl.fit(grains.centroids, None, box).with_grains(grains)
    longer = replace(tl.quantize([1] * 5, box), orientations=torch.eye(3).double().repeat(5, 1, 1))
    default_collate([short, longer])[0].save(tmp_path / "a.csv")
    assert degrees_between(tl.read_grains(tmp_path / "a.csv").orientations, TURNS) < 1e-6


def test_what_does_not_belong_to_the_cells_is_refused(tmp_path, read, tess):
    with pytest.raises(ValueError, match="3 rows, and there are 4 cells"):
        tess.with_grains(read(PLAIN.rsplit("\n", 2)[0]))
    for change, message in (
        ({"orientations": -tess.orientations}, "row 0 is none"),
        ({"phases": ("a",)}, "one for each of 4 rows"),
        ({"unit": "ell"}, "unit must be"),
    ):
        with pytest.raises(ValueError, match=message):
            replace(tess, **change).save(tmp_path / "a.npz")
