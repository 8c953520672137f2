"""KeOps's cache, which has no guard of its own."""

import shutil
from pathlib import Path

import pytest
import torch
from scripts import run

from torchlag.ops.softmax import keops, keops_cache

pytest.importorskip("pykeops")

CHECK = """
    import os, torch
    from torchlag.ops.softmax import keops, keops_cache

    given, expected = os.environ["KEOPS_CACHE_FOLDER"], keops_cache.build_folder()
    assert keops.works(torch.device("cpu")) and os.environ["KEOPS_CACHE_FOLDER"] == given
    print(keops_cache.build_folder() == expected, keops_cache.build_folder(), sep="\\n")
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty build folder."""
    (folder := tmp_path / "build").mkdir()
    monkeypatch.setattr(keops_cache, "build_folder", lambda: folder)
    return folder


def build(folder, formula):
    names = {f"{formula}.cpp", f"{formula}.nfo", f"pykeops_cpp_{formula}.cpython.so"}
    with keops_cache.building():
        for name in names:
            (folder / name).write_text("built")
    return names


def left_in(folder):
    return {path.name for path in folder.iterdir() if path.suffix not in (".lock", ".sha256")}


@pytest.mark.parametrize("damaged", ["*0123456789*.so", "0123456789.nfo", "0123456789.cpp.sha256"])
def test_only_a_damaged_formula_is_removed(folder, damaged):
    (folder / "of_another_program.so").touch()
    build(folder, "0123456789")
    sound = build(folder, "abcdefabcd")
    next(folder.glob(damaged)).write_text("bui")
    keops_cache.import_keops()
    assert left_in(folder) == sound | {"of_another_program.so"}


def test_an_interrupted_build_leaves_nothing(folder):
    sound = build(folder, "abcdefabcd")
    with pytest.raises(KeyboardInterrupt), keops_cache.building():  # noqa: PT012
        (folder / "0123456789.cpp").touch()
        raise KeyboardInterrupt
    assert left_in(folder) == sound


def test_keops_runs_on_a_truncated_cache_and_on_one_with_no_room(tmp_path, monkeypatch):
    assert keops.works(torch.device("cpu"))
    usual = keops_cache.build_folder()
    (folder := tmp_path / "cache" / usual.name).mkdir(parents=True)
    monkeypatch.setattr(keops_cache, "build_folder", lambda: folder)
    with keops_cache.building():
        ours = shutil.ignore_patterns("*.sha256", "*.lock")
        shutil.copytree(usual, folder, ignore=ours, dirs_exist_ok=True)
    for name in ("get_keops_dll_impl", "LoadKeOps_cpp_class"):
        (folder / f"{name}_cache.pkl").write_bytes(b"\x80\x04\x95")
    for library in folder.glob("*.so"):
        library.write_bytes(library.read_bytes()[:5000])
    done = run(tmp_path, CHECK, KEOPS_CACHE_FOLDER=str(folder.parent))
    assert done.stdout.splitlines() == ["True", str(folder)], done.stderr
    assert not [*folder.glob("*.pkl")]

    small_files = "\n    import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2**21,) * 2)"
    done = run(
        tmp_path, small_files + CHECK, KEOPS_CACHE_FOLDER=str(folder.parent), TMPDIR=str(tmp_path)
    )
    is_same, copy = done.stdout.splitlines()
    assert (is_same, Path(copy).exists(), done.stderr) == ("False", False, "")
