"""``save`` and the command warn of the same things, each with advice that works for its caller."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from running import run

import torchlag as tl
from torchlag.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SQUARE = tl.Box([0, 0], [1, 1])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def converted(tess, options):
    """The warnings of the command, for a tessellation."""
    tess.save("in.npz")
    return run(f"convert in.npz {options}")["warnings"]


def saved(tess, path, **options):
    """The warnings of ``save``, which must point at its caller."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        tess.save(path, **options)
    assert {own.filename for own in caught} <= {__file__}
    return [str(own.message) for own in caught]


@pytest.mark.parametrize(
    "domain",
    [SQUARE, tl.Box([0, 0], [2, 1], periodic=True), tl.Polygon([[0, 0], [3, 1], [1, 2]])],
    ids=["box", "periodic", "triangle"],
)
def test_grains_without_a_voxel(rng, domain):
    tess = tl.transport(rng.random((40, 2)), np.logspace(0, -5, 40), domain)
    (message,) = saved(tess, "a.npy", resolution=50)
    lost = sorted(set(range(1, 41)) - set(np.load("a.npy").ravel().tolist()))
    assert message.startswith(f"no voxel is in grains {lost[0]}, {lost[1]}")
    assert converted(tess, "-o b.vti --resolution 50") == [
        message.replace("resolution=", "--resolution ")
    ]
    assert saved(tess, "a.npy", resolution=int(re.search(r"resolution=(\d+)", message)[1])) == []
    assert set(range(1, 41)) <= set(np.unique(np.load("a.npy")).tolist())


def test_no_resolution_is_advised_for_an_empty_cell_and_a_masked_row_is_no_grain():
    seeds = [[0.2, 0.5], [0.8, 0.5], [9, 9]]
    assert saved(tl.diagram(seeds, None, SQUARE), "a.vti") == [
        "no voxel is in grain 3: an empty cell has none at any resolution"
    ]
    assert saved(tl.transport(seeds, None, SQUARE, mask=[True, True, False]), "a.vti") == []


def test_a_cell_too_thin_for_any_grid():
    tess = tl.transport([[0, 0], [1, 0], [2, 0]], [1, 1e-7, 2], SQUARE)
    (message,) = saved(tess, "a.npy")
    assert "even the largest may miss some" in message


@pytest.mark.parametrize(
    ("name", "ids", "message"),
    [
        ("a.tif", ("a", "b"), "cannot hold these ids"),
        ("a.tesr", ("0", "1"), "cannot hold these ids"),
        ("a b.coo", ("1", "2"), "Neper cannot open"),
    ],
)
def test_what_a_format_cannot_hold(name, ids, message):
    tess = replace(tl.quantize([1, 1], SQUARE), ids=ids)
    (found,) = saved(tess, name)
    assert message in found
    assert converted(tess, f"-o '{name}'") == [found]
    assert saved(tess, name.replace(" ", "_"), ids=[4, 2]) == saved(tess, "a.vti") == []


def test_rounded_seeds_are_in_the_report(rng):
    generators = rng.random((6, 2))
    generators[4] = generators[1] + 1e-8
    tess = tl.transport(generators, None, tl.Box([1e9, 1e9], [1e9 + 1, 1e9 + 1]))
    (message,) = converted(tess, "-o a.csv")
    assert "too near" in message
    assert saved(tess, "a.csv") == [message]


@pytest.mark.parametrize(("name", "factor"), [("groups", -2), ("measure_width", 0)])
def test_convert_refuses_a_damaged_file_in_one_line(rng, capsys, name, factor):
    tl.transport(rng.random((4, 2)), None, SQUARE.sample(100)).save("a.npz")
    with np.load("a.npz") as arrays:
        np.savez("b.npz", **(dict(arrays) | {name: factor * arrays[name]}))
    capsys.readouterr()
    assert main(["convert", "b.npz", "-o", "b.vti"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert re.match(f"torchlag: error: b.npz: .*{name} must", line)
