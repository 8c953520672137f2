"""A Laue class that is lower than its lattice's reaches whatever uses the symmetry."""

import shlex
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from crystals import DEGREES, RADIANS, TURNS, dream3d, from_quaternions, grainmapper, midas, tesr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from running import run
from scipy.spatial.transform import Rotation

import torchlag as tl
from torchlag.io.crystals import Crystals
from torchlag.tessellation.palettes import palette_of

# Each Laue class's rotations, by their names in SciPy.
ROTATIONS = {"m-3m": "O", "m-3": "T", "6/mmm": "D6", "6/m": "C6", "4/mmm": "D4", "4/m": "C4"}
ROTATIONS |= {"mmm": "D2", "-3": "C3"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def dream3d_file(first, second=None):
    with h5py.File("a.dream3d", "w") as file:
        dream3d("AvgEulerAngles", RADIANS)(file)
        kinds = [[first], [first if second is None else second]]
        file["DataStructure/Image/Ensembles/CrystalStructures"][1:] = kinds
    return "a.dream3d"


def grainmapper_file(space_group):
    with h5py.File("a.h5", "w") as file:
        grainmapper(file)
        for phase in file["PhaseInfo"].values():
            phase["SpaceGroup"][0] = space_group
    return "a.h5"


def midas_file(space_group):
    Path("midas.csv").write_text(midas().replace("SpaceGroup:225", f"SpaceGroup:{space_group}"))
    return "midas.csv"


def tesr_file(crysym):
    Path("given.tesr").write_text(tesr("euler-bunge", DEGREES).replace("cubic", crysym))
    return "given.tesr"


def told_to_neper(report, raster):
    """The -crysym of the report's command, which must also be the raster's *crysym."""
    command, head = shlex.split(report["commands"][0]), Path(raster).read_bytes().split()
    if "-crysym" not in command:
        assert b"*crysym" not in head
        return None
    crysym = command[command.index("-crysym") + 1]
    assert head[head.index(b"*crysym") + 1].decode() == crysym
    return crysym


@pytest.mark.parametrize(
    ("write", "stated", "lattice", "laue_class", "crysym"),
    [
        (dream3d_file, 0, "hP", "6/mmm", "hexagonal"),
        (dream3d_file, 1, "cubic", "m-3m", "cubic"),
        (dream3d_file, 2, "hP", "6/m", "6/m"),
        (dream3d_file, 3, "cubic", "m-3", "m-3"),
        (dream3d_file, 5, None, "2/m", None),
        (dream3d_file, 6, None, "mmm", "mmm"),
        (dream3d_file, 7, None, "4/m", "4/m"),
        (dream3d_file, 10, None, "-3m", "-3"),
        (dream3d_file, 999, None, None, None),
        (grainmapper_file, 205, "cubic", "m-3", "m-3"),  # pyrite
        (grainmapper_file, 206, "cI", "m-3", "m-3"),  # yttria
        (grainmapper_file, 141, "tI", "4/mmm", "4/mmm"),  # tin
        (midas_file, 176, "hP", "6/m", "6/m"),  # apatite
        (midas_file, 203, "cF", "m-3", "m-3"),
        (midas_file, 225, "cF", "m-3m", "cubic"),
        (tesr_file, "m-3", "cubic", "m-3", "m-3"),
        (tesr_file, "6/m", "hP", "6/m", "6/m"),
        (tesr_file, "hexagonal", "hP", "6/mmm", "hexagonal"),
        (tesr_file, "triclinic", None, None, None),
    ],
)
def test_neper_is_told_the_files_class(write, stated, lattice, laue_class, crysym):
    report = run(f"fit {write(stated)} -o a.coo -o a.tesr -o a.npz -o a.vti")
    assert told_to_neper(report, "a.tesr") == crysym
    for kept in tl.read_grains(write(stated)), tl.load("a.npz"), tl.read_grains("a.vti"):
        assert kept.lattices == (lattice and (lattice,) * 4)
        assert kept.laue_classes == (laue_class and (laue_class,) * 4)
    assert told_to_neper(run("convert a.npz -o b.coo -o b.tesr"), "b.tesr") == crysym


@pytest.mark.parametrize(
    ("stated", "lattice", "crysym"),
    [(3, "cF", "m-3"), (7, "tI", "4/m"), (9, "hP", "-3"), (3, "hP", "hexagonal")],
)
def test_a_lattice_overrules_only_a_class_that_it_cannot_have(stated, lattice, crysym):
    report = run(f"fit {dream3d_file(stated)} --lattice {lattice} -o a.coo -o a.tesr --damask d")
    assert told_to_neper(report, "a.tesr") == crysym
    phases = yaml.safe_load(Path("d/material.yaml").read_text())["phase"]
    assert [own["lattice"] for own in phases.values()] == [lattice] * 2


def test_mixed_classes_are_dropped_and_reported():
    report = run(f"fit {dream3d_file(1, 3)} -o a.coo -o a.tesr -o a.csv")
    assert told_to_neper(report, "a.tesr") is None
    assert "mixed lattices" in report["dropped"]["a.tesr"]
    assert report["dropped"]["a.csv"] == ["phase names", "lattices", "Laue classes"]
    assert run(f"fit {midas_file(225)} -o a.csv")["dropped"] == {"a.csv": ["lattices"]}


def test_the_class_goes_with_the_grains():
    grains = tl.read_grains(dream3d_file(2, 3))
    wanted, box = ("6/m", "m-3", "m-3", "6/m"), grains.domain()
    flat = tl.fit(grains.centroids, grains.volumes, box)
    curved = tl.fit_anisotropic(grains.centroids, grains.volumes, grains.covariances, box)
    for tess in flat, curved:
        tess.with_grains(grains).detach().save("a.npz")
        assert tess.with_grains(tl.load("a.npz")).laue_classes == wanted
    ax = flat.with_grains(grains).plot(Figure().add_subplot(), z=0.5, colour="orientation")
    assert [key.get_title().split()[-1] for key in ax.child_axes] == ["6/m", "m-3"]
    run("generate 8 --like a.dream3d -o like.npz")
    assert sorted(tl.load("like.npz").laue_classes) == sorted(wanted * 2)
    with pytest.raises(ValueError, match="laue_classes has 'm3'"):
        flat.with_grains(replace(grains, laue_classes=("m3",) * 4))


def test_a_side_tables_phases_take_the_place_of_the_files_classes():
    Path("side.csv").write_text("id,phase\n1,a\n2,a\n3,b\n4,b\n")
    assert tl.read_grains(dream3d_file(3), side_table="side.csv").laue_classes is None
    Path("side.csv").write_text("id,phase,lattice\n1,a,6/m\n2,a,6/m\n3,b,cF\n4,b,cF\n")
    grains = tl.read_grains("a.dream3d", side_table="side.csv")
    assert (grains.lattices[1:3], grains.laue_classes[1:3]) == (("hP", "cF"), ("6/m", ""))


@pytest.mark.parametrize(
    ("lattice", "laue_class", "highest"),
    [("cF", "m-3", "O"), ("hP", "6/m", "D6"), ("hP", "-3", "C6"), ("tI", "4/m", "D4")],
)
def test_only_equivalent_orientations_share_a_colour(lattice, laue_class, highest):
    def tints(group):
        turns = TURNS[:, None] @ Rotation.create_group(group).as_matrix()
        count = turns.size // 9
        own = Crystals(turns.reshape(-1, 3, 3), None, (lattice,) * count, (laue_class,) * count)
        return palette_of("orientation", count, own, None, None).tints.reshape(4, -1, 3)

    assert_allclose(np.ptp(tints(ROTATIONS[laue_class]), axis=1), 0, atol=1e-9)
    assert tints(ROTATIONS[laue_class]).min() > 0  # the direction is inside the triangle
    assert np.ptp(tints(highest), axis=1).max(1).min() > 0.02


@pytest.mark.skipif(not shutil.which("neper"), reason="needs Neper")
@pytest.mark.parametrize("laue_class", ROTATIONS)
def test_neper_picks_equivalent_orientations(laue_class):
    run("generate 40 -o drawn.npz")
    drawn = replace(tl.load("drawn.npz"), laue_classes=(laue_class,) * 40)
    drawn.save("a.npz")
    command = run("convert a.npz -o a.coo -o a.tesr --resolution 30")["commands"][0]
    assert "-crysym" in command
    for line in command, "neper -T -loadtesr a.tesr -o a":
        line = line.replace(" -o ", " -statcell quaternion -o ")
        subprocess.run(line, shell=True, check=True, capture_output=True)
        turns = from_quaternions(np.loadtxt("a.stcell"))
        Path("a.stcell").unlink()
        changes = Rotation.from_matrix(drawn.orientations.numpy().mT @ turns)
        group = Rotation.create_group(ROTATIONS[laue_class])
        assert changes.reduce(group).magnitude().max() < 1e-4
