"""The command, as a user runs it."""

import functools
import io
import json
import os
import re
import signal
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

import torchlag as tl
from torchlag.cli import commands
from torchlag.cli.main import main
from torchlag.cli.progress import showing_steps
from torchlag.grains import methods
from torchlag.grains.synthetic import cells as synthetic
from torchlag.ops.runtime.clock import compiling


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text("id,x,y,area\n=1+1,0.5,0.5,1\nb,1.5,0.5,1\nc,1,1.5,2\n")


@pytest.fixture
def run(capsys):
    def run(line, *more):
        assert main([*line.split(), *map(str, more), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_demo_prints_its_errors_and_saves_a_picture(capsys):
    assert main(["demo"]) == 0
    assert "RMS error" in capsys.readouterr().out
    with Image.open("torchlag-demo.png") as picture:
        assert len(np.unique(np.asarray(picture)[..., 0])) > 100


def test_the_report_says_what_was_adjusted(run):
    report = run("fit in.csv --exact-volumes --box -1e1 0 -8 2 -o out.npz -o out.npy")
    assert (report["cells"], report["dimension"], report["volume_scale"]) == (3, 2, 1)
    assert_allclose(report["centroid_shift"], [-10, 0], atol=1e-12)
    assert report["centroid_rms"] < 0.01
    assert report["columns"] == {"id": "id", "x": "x", "y": "y", "area": "area"}
    assert tl.load("out.npz").ids == ("=1+1", "b", "c")
    assert "cannot hold these ids" in report["warnings"][-1]
    assert "fill 25% of the domain" in run("fit in.csv --box -1 -1 3 3")["warnings"][0]
    assert run("fit in.csv --box 0 0 2 2")["warnings"] == []


@pytest.mark.parametrize(
    "domain", ["--box -3 -2 -1 0 0 0", "--cylinder 1 -2 3 -4 0", "--cylinder 0 0 2"]
)
def test_generated_grains_are_fitted_back(run, domain):
    made = run(f"generate 30 --seed 3 {domain} -o made.csv --plot made.png")
    report = run(f"fit made.csv {domain} -o fit.csv")
    assert max(made["max_volume_error"], report["max_volume_error"]) < 1e-5
    assert report["centroid_rms"] < 0.01 * report["cell_size"]
    total = {"--b": 6, "--c": np.pi * (36 if made["dimension"] == 3 else 4)}[domain[:3]]
    assert_allclose(tl.read_grains("fit.csv").volumes.sum(), total)


def test_generate_is_seeded_and_log_normal(run):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        run(f"generate 200 --sigma 0.3 --seed {seed} --box 0 0 1 1 -o {name}.csv")
    a, b, c = (Path(f"{name}.csv").read_bytes() for name in "abc")
    assert a == b != c
    assert_allclose(np.log(tl.read_grains("a.csv").volumes ** 0.5).std(), 0.3, rtol=0.15)


@pytest.mark.parametrize("kind", ["mesh", "samples"])
def test_a_round_sample_fits_as_one(run, kind, monkeypatch):
    if kind == "samples":
        monkeypatch.setattr("torchlag.grains.regions._MOST_SIMPLICES", 2)
    y, x = np.indices((70, 90))
    seeds = np.random.default_rng(0).uniform([30, 15], [70, 55], (12, 2))
    image = np.hypot(x[..., None] - seeds[:, 0], y[..., None] - seeds[:, 1]).argmin(-1) * 3 + 2
    image *= np.hypot(x - 50, y - 35) < 32
    np.save("in.npy", image)
    report = run("fit in.npy --spacing 2 -o out.npy --plot out.png")
    assert report["domain"]["kind"] == kind
    assert_allclose(report["volume_scale"], 1)
    out = np.load("out.npy")
    assert ((out == 0) == (image == 0)).all()
    assert report["voxel_agreement"] == (out == image)[image > 0].mean() > 0.97


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit gone.csv", "gone.csv: No such file"),
        ("fit in.csv -o in.csv", "it is the input"),
        ("fit in.csv -o link.csv", "it is the input"),
        ("fit in.csv -o a.csv -o ./a.csv", "twice"),
        ("fit in.csv -o no/a.csv", "does not exist"),
        ("fit in.csv -o a.doc", "suffix"),
        ("fit in.csv --plot no/a.png", "does not exist"),
        ("fit in.csv -o a.vti --resolution 100000", "allowed"),
        ("fit in.csv --resolution 10", "needs an -o"),
        ("fit in.csv --box 0 0 0 1 1 1", "grains are 2D"),
        ("fit in.csv --box 0 1 0 1", "lower corner"),
        ("fit in.csv --cylinder 0 0 -1", "RADIUS above 0"),
        ("fit in.csv --t 1", "--t"),
        ("fit in.csv --centroid-noise -1", "--centroid-noise"),
        ("fit in.csv --volume-noise nan", "--volume-noise"),
        ("fit in.csv --exact-volumes --volume-noise auto", "leave one of them out"),
        ("fit in.csv --anisotropic --exact-volumes", "for flat cells"),
        ("fit in.csv --anisotropic", "needs each grain's ellipse"),
        ("fit in.csv --anisotropic --volume-noise 0.1", "lower --t"),
        ("fit in.csv --anisotropic -o a.vtu", "needs flat faces"),
        ("fit in.csv --anisotropic -o a.coo", "needs flat faces"),
        ("fit in.csv --anisotropic -o a.csv --seeds-in-box", "for flat faces"),
        ("generate 0", "GRAINS"),
        ("generate 5 --sigma nan", "--sigma"),
    ],
)
def test_errors_come_before_the_solve(capsys, monkeypatch, line, message):
    os.link("in.csv", "link.csv")
    monkeypatch.setattr(methods, "fit", None)
    monkeypatch.setattr(methods, "fit_anisotropic", None)
    monkeypatch.setattr(commands, "quantize", None)
    monkeypatch.setattr(synthetic, "quantize", None)
    assert main(line.split()) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert sorted(os.listdir()) == ["in.csv", "link.csv"]


def test_ctrl_c_while_writing_leaves_nothing(capsys, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("torchlag.cli.outputs.write_picture", interrupt)
    assert main(["fit", "in.csv", "-o", "a.csv", "--plot", "a.png"]) == 130
    assert os.listdir() == ["in.csv"]


def interrupted(command, ready, number, **variables):
    """The status and the messages of a command that gets a signal once it is ready for it."""
    environment = os.environ | {"PYTHONPATH": str(Path(tl.__file__).parents[1])} | variables
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),  # a background job ignores some
    ) as process:
        while not ready(process):
            assert process.poll() is None
        process.send_signal(number)
        return process.stderr.read(), process.wait()


@pytest.mark.parametrize("script", [False, True])
def test_ctrl_c_during_the_imports_gives_one_line(script):
    start = [Path(sysconfig.get_path("scripts"), "torchlag")]
    messages, status = interrupted(
        [*(start if script else [sys.executable, "-m", "torchlag"]), "demo"],
        lambda process: "torch._utils" in process.stderr.readline(),
        signal.SIGINT,
        PYTHONPROFILEIMPORTTIME="1",
    )
    assert (status, "Traceback" in messages) == (130, False)
    assert messages.endswith("torchlag: error: interrupted\n")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGINT])
def test_a_signal_while_writing_leaves_no_draft(number):
    code = (
        "import time; from torchlag.cli import main, outputs\n"
        "outputs.write_picture = lambda *_: (open('writing', 'w'), time.sleep(100)); main.main()"
    )
    command = [sys.executable, "-c", code, "fit", "in.csv", "-o", "a.csv", "--plot", "a.png"]
    _, status = interrupted(command, lambda _: time.sleep(0.05) or Path("writing").exists(), number)
    assert (status, sorted(os.listdir())) == (128 + number, ["in.csv", "writing"])


def test_a_program_that_imports_torchlag_keeps_its_signals():
    code = "import signal, torchlag; assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL"
    subprocess.run([sys.executable, "-c", code, "torchlag"], check=True)


@pytest.mark.parametrize(
    ("line", "call"), [("fit in.csv --exact-volumes", "fit"), ("generate 9", "quantize")]
)
def test_a_failed_solve_advises_only_the_commands_options(capsys, monkeypatch, line, call):
    module = methods if call == "fit" else synthetic
    monkeypatch.setattr(module, call, functools.partial(getattr(tl, call), max_iter=1))
    assert main(line.split()) == 1
    message = capsys.readouterr().err
    assert "used all its 1 steps" in message
    assert not re.search("max_iter|tol|separation|on_failure", message)
    with pytest.raises(SystemExit):
        main([line.split()[0], "--help"])
    advised = set(re.findall(r"--\w+", message))
    assert advised
    assert advised <= set(re.findall(r"--\w+", capsys.readouterr().out))


def test_seconds_leave_out_the_compiler(run, monkeypatch):
    clock = [0.0]

    def fit(*arguments, **options):
        clock[0] += 2
        with compiling():
            clock[0] += 30
        return tl.fit(*arguments, **options)

    monkeypatch.setattr(methods, "fit", fit)
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    assert run("fit in.csv --exact-volumes")["seconds"] == 2


def test_the_readers_options_and_warnings_reach_the_command(run):
    Path("two.csv").write_text("x,y,area,Slice\n1,1,2,1\n2,1,2,1\n3,1,2,1\n1,1,2,2\n2,1,2,2\n")
    assert run("fit two.csv --select Slice=2")["cells"] == 2
    Path("labels.txt").write_text("0 0 1 1\n2 2 3 3\n")
    assert "--background -1" in run("fit labels.txt --as-image")["warnings"][0]
    report = run("fit labels.txt --as-image --background -1")
    assert (report["cells"], report["warnings"]) == (4, [])


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    steps = []
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar: steps.append(bar))
    with showing_steps("fitting", delay=0):
        tess = tl.fit([[0.2, 0.5], [0.7, 0.5]], None, tl.Box([0, 0], [1, 1]))
    assert len(steps) == tess.iterations > 0
    assert ("fitting" in stream.getvalue()) == terminal


def test_the_module_runs_and_imports_no_optional_library():
    code = (
        "import runpy, sys, torch; before = set(sys.modules); import torchlag\n"
        "heavy = {'matplotlib', 'h5py', 'PIL', 'tifffile', 'tqdm'}\n"
        "print(*heavy & (set(sys.modules) - before), end='')\n"
        "runpy.run_module('torchlag', run_name='__main__')"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(tl.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "-c", code, "fit", "gone.csv"],
        capture_output=True,
        text=True,
        env=environment,
    )
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("torchlag: error: gone.csv")


def test_steel(run, shared):
    path = shared / "data/steel243/EBSD_data.txt"
    report = run(
        "fit --exact-volumes",
        path,
        *["--columns", "id,x,y,area", "--box", "0", "0", "251.2544", "251.2544"],
    )
    assert report["cells"] == 243
    assert report["max_volume_error"] <= 1e-6
    assert report["centroid_rms"] <= 0.37


@pytest.mark.parametrize(("name", "least"), [("equiaxed81", 0.945), ("elongated359", 0.775)])
def test_titanium_pixels_are_in_the_right_grain(run, shared, name, least):
    assert run("fit", shared / f"data/titanium/{name}.npz")["voxel_agreement"] >= least


def test_aluminium_voxels_are_in_the_right_grain(run, shared):
    path = shared / "data/aluminium105/clean.csv"
    run(
        "fit",
        path,
        *["--box", "0", "0", "0", "272.5", "257.5", "160", "-o", "out.npy", "--resolution", "109"],
    )
    with np.load(path.with_name("labels.npz")) as file:
        labels = file["labels"]
    assert (np.load("out.npy") == labels)[labels > 0].mean() >= 0.92


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("copper188/Grain_File_200x.txt", 188),
        ("aluminium105/lab_dct_Al1050.h5", 105),
        ("formats/midas_GrainsSim.csv", 250),
        ("formats/damask_20grains16.vti", 20),
        ("formats/neper_format.tesr", 2),
        ("formats/neper_format_2d.tesr", 2),
        ("formats/neper_tesrformat.tesr", 2),
    ],
)
def test_other_programs_files_need_no_option(run, shared, name, cells):
    report = run("fit", shared / "data" / name)
    assert (report["cells"], report["empty_cells"]) == (cells, [])
    assert run("fit --exact-volumes", shared / "data" / name)["max_volume_error"] < 1e-5


def test_imagej_particles_do_not_fill_their_box(run, shared):
    report = run("fit --skip-invalid", shared / "data/imagej/Results.csv")
    assert report["skipped_lines"] == [4, 6, 163, 185]
    assert "fill 16" in report["warnings"][0]


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("imagej/data_set.txt", "--columns x=NAME,y=NAME"),
        ("steel243/EBSD_data.txt", "--columns id,x,y,area"),
    ],
)
def test_unusable_files_are_told_what_to_type(capsys, shared, name, advice):
    assert main(["fit", str(shared / "data" / name)]) == 1
    assert advice in capsys.readouterr().err
