"""The cache of kernels: whatever happens to it, a call gets the right answer."""

import ast
import errno
import io
import json
import os
import shutil
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from scripts import empty_cache, run
from test_layout import MODULES, imports

import torchlag as tl
from torchlag.cli import compiling
from torchlag.cli.main import main
from torchlag.ops.linalg.vectors import add_scaled, dot
from torchlag.ops.runtime import cache, dispatchers, notices, sources, workers
from torchlag.ops.runtime.dispatchers import ENTRY_POINTS, EntryPoint

ROWS = np.arange(6.0).reshape(3, 2)
COMPILED = []


class Fresh(EntryPoint):
    """A kernel as a new process has it."""

    def __init__(self, kernel):
        super().__init__(kernel.entry.written)
        ENTRY_POINTS[self.name] = kernel.entry

    def compile_afresh(self, signature):
        COMPILED.append(self.name)
        return super().compile_afresh(signature)


def compiles():
    """Whether a new process would compile ``dot``. It must get the right answer."""
    COMPILED.clear()
    assert Fresh(dot)(ROWS, ROWS) == 55
    return bool(COMPILED)


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """An empty cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setattr(cache, "user_cache_dir", lambda *_, **__: tmp_path / "user")
    notices.say.cache_clear()
    return cache.folders()


def forbid_writes(monkeypatch, *folders):
    """File modes would not stop root."""
    access = os.access
    monkeypatch.setattr(os, "access", lambda path, how: path not in folders and access(path, how))


def fill_the_disk(monkeypatch):
    write = Path.write_bytes

    def write_half(path, contents):
        write(path, contents[: len(contents) // 2])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", write_half)


def test_a_kernel_is_compiled_once_and_says_so(folders, capsys):
    assert [compiles(), compiles()] == [True, False]
    assert len([*folders[0].glob("*.kernel")]) == 1
    said = "torchlag: compiling kernels for linear systems, for this run and later ones\n"
    assert capsys.readouterr() == ("", said)


DAMAGE = {
    "empty": lambda stored: b"",
    "truncated": lambda stored: stored[: len(stored) // 2],
    "zeros": lambda stored: bytes(len(stored)),
    "one bit": lambda stored: stored[:999] + bytes([stored[999] ^ 1]) + stored[1000:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_a_miss_and_is_replaced(folders, damage):
    compiles()
    (entry,) = folders[0].glob("*.kernel")
    entry.write_bytes(DAMAGE[damage](entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_an_entry_under_anothers_name_is_a_miss(folders):
    compiles()
    Fresh(add_scaled)(ROWS.copy(), 1.0, ROWS)
    shutil.copy(*sorted(folders[0].glob("*.kernel")))
    assert compiles()


def test_another_processor_has_its_own_entries(folders, monkeypatch):
    codegen = dot.entry.targetctx.codegen()
    triple, name, features = codegen.magic_tuple()
    compiles()
    with monkeypatch.context() as other:
        other.setattr(codegen, "magic_tuple", lambda: (triple, name, features + ",+more"))
        assert compiles()
    assert not compiles()
    assert len([*folders[0].glob("*.kernel")]) == 2


def test_a_read_only_cache_is_read_and_the_users_takes_what_it_lacks(folders, monkeypatch):
    compiles()
    forbid_writes(monkeypatch, folders[0])
    assert not compiles()
    Fresh(add_scaled)(ROWS.copy(), 1.0, ROWS)
    assert [len([*folder.glob("*.kernel")]) for folder in folders] == [1, 1]
    forbid_writes(monkeypatch, *folders)
    assert not compiles()


@pytest.mark.parametrize("cause", ["no folder can be written", os.strerror(errno.ENOSPC)])
def test_an_entry_that_cannot_be_stored_is_only_mentioned(folders, monkeypatch, capsys, cause):
    if "folder" in cause:
        forbid_writes(monkeypatch, *folders)
    else:
        fill_the_disk(monkeypatch)
    assert [compiles(), compiles()] == [True, True]
    assert capsys.readouterr().err.count(f"kernels can't be stored ({cause})") == 1
    assert {path.suffix for folder in folders for path in folder.glob("*")} <= {".lock"}


def test_a_suspended_process_holds_no_other_up_for_ever(folders, monkeypatch):
    monkeypatch.setattr(dispatchers, "_PATIENCE", 0.1)
    (variant,) = Fresh(dot).variants()
    with cache.locked(cache.writable_folder(), variant.key(), 0):
        assert not variant.try_to_build(patience=0)
        assert compiles()


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_bar_names_each_kernel_on_a_terminal(folders, monkeypatch, is_terminal):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    stream.isatty = lambda: is_terminal
    workers.compile_together("two kernels", Fresh(dot).variants() + Fresh(add_scaled).variants(), 1)
    shown = stream.getvalue()
    assert shown.startswith("torchlag: compiling two kernels")
    assert ["1/2" in shown, "vectors.add_scaled" in shown, "\r" in shown] == [is_terminal] * 3


@pytest.fixture
def command(folders, monkeypatch, capsys):
    """``torchlag compile``, for two kernels. It gives the status and what was printed."""
    kernels = dot, add_scaled
    monkeypatch.setattr(
        compiling, "every_variant", lambda: [Fresh(own).variants()[0] for own in kernels]
    )
    return lambda *options: (main(["compile", *options]), *capsys.readouterr())


def test_the_command_compiles_what_is_missing(command, folders, monkeypatch):
    compiles()
    status, printed, _ = command()
    assert status == 0
    assert "1 of 2 kernels" in printed
    assert str(folders[0]) in printed
    forbid_writes(monkeypatch, *folders)
    report = json.loads(command("--json")[1])
    assert (report["kernels"], report["compiled"], report["folders"]) == (2, 0, [str(folders[0])])


def test_the_command_fails_where_it_can_store_nothing(command, folders, monkeypatch):
    with monkeypatch.context() as full:
        fill_the_disk(full)
        status, _, said = command()
    assert status == 1
    assert "error: only 0 of 2 kernels were stored. Set NUMBA_CACHE_DIR" in said
    forbid_writes(monkeypatch, *folders)
    COMPILED.clear()
    status, _, said = command()
    assert (status, COMPILED) == (1, [])
    assert f"error: neither {folders[0]} nor {folders[1]} can be written" in said


def test_importing_the_package_declares_every_kernel(tmp_path):
    code = "from torchlag.ops.runtime.dispatchers import ENTRY_POINTS; print(*ENTRY_POINTS)"
    written = {
        f"{module.removeprefix('torchlag.')}.{node.name}"
        for module, tree in MODULES.items()
        for node in tree.body
        for decorator in getattr(node, "decorator_list", [])
        if getattr(decorator, "id", "") in ("kernel", "gil_kernel", "service")
    }
    assert set(run(tmp_path, code).stdout.split()) == written


def test_a_worker_finds_every_kernel_without_torch(tmp_path):
    keys = [own.key() for own in workers.every_variant()]
    program = workers._PROGRAM.format(path=sys.path, package=[*tl.__path__]) + (
        "from torchlag.ops.runtime.workers import _find\n"
        f"print([_find(key).key() for key in {keys}], 'torch' in sys.modules)"
    )
    assert run(tmp_path, program).stdout == f"{keys} False\n"


def test_a_fingerprint_covers_all_that_a_module_imports():
    for name in {entry.written.__module__ for entry in ENTRY_POINTS.values()}:
        found = sources.dependencies(name)
        for module in found & MODULES.keys():
            assert {other for other, _ in imports(module, ast.iter_child_nodes)} <= found, (
                name,
                module,
            )


def test_an_edit_changes_only_the_entries_that_depend_on_it(tmp_path):
    package = Path(tl.__file__).parent
    shutil.copytree(package, tmp_path / "torchlag", ignore=shutil.ignore_patterns("*.kernel"))
    for name in ("softmax/on_torch", "linalg/cholesky"):
        with open(tmp_path / f"torchlag/ops/{name}.py", "a") as source:
            source.write("# An edit.\n")
    code = """
        from torchlag.ops.runtime.workers import every_variant
        print(*(variant.key() for variant in every_variant()))
    """
    keys = run(tmp_path, code).stdout.split()
    changed = {own.entry.name for own in workers.every_variant() if own.key() not in keys}
    assert "solvers.exact.system.factorize_system" in changed
    assert not [name for name in changed if name.startswith(("ops.cells", "ops.softmax"))]


def test_eight_cold_processes_compile_once_between_them(tmp_path):
    """The script has no guard of ``__main__``. The last process finds all that it needs."""
    code = """
        import multiprocessing, torch, torchlag as tl
        from torchlag.ops.runtime import cache

        def write(name, contents, write=cache.write):
            print(name + "\\n", end="", flush=True)  # in one write, which no other cuts into
            write(name, contents)

        def solve(*dimensions):
            for d in dimensions:
                points = torch.arange(4.0)[:, None] * torch.eye(d)[0]
                samples = tl.Box([0] * d, [4] * d).sample(8**d, "grid")
                found = tl.ConvexOrderProjection(samples, eps=0)(100 * points)
                assert torch.allclose(found[:, 0], points[:, 0] + 0.5, atol=1e-3)

        def run(*tasks):
            fork = multiprocessing.get_context("fork")
            processes = [fork.Process(target=solve, args=task) for task in tasks]
            for process in processes:
                process.start()
            for process in processes:
                process.join()
                assert process.exitcode == 0

        cache.write = write
        run(*([1 + k % 3] for k in range(8)))
        print("later", flush=True)
        run([1, 2, 3])
    """
    done = run(tmp_path, code, **empty_cache(tmp_path), OMP_NUM_THREADS="1")
    assert done.returncode == 0, done.stderr
    *written, last = done.stdout.split()
    assert sorted(written) == sorted(path.stem for path in tmp_path.rglob("*.kernel"))
    assert (len(written) > 9, last) == (True, "later")


def test_a_data_loaders_worker_can_have_workers_that_run_none_of_its_script(tmp_path):
    """It waits where it would show its progress, so the worker that it starts does all."""
    code = """
        import contextlib, time, torch
        from torchlag.ops.runtime import cache, notices, workers

        variants = [own for own in workers.every_variant() if "linalg.sparse" in own.entry.name][:4]

        def wait_for_the_worker(name, done):
            deadline = time.monotonic() + 300
            while not all(cache.read(own.key()) for own in variants):
                assert time.monotonic() < deadline
                time.sleep(0.1)

        def collate(batch):
            notices.progress = lambda *_: contextlib.nullcontext(wait_for_the_worker)
            workers.compile_together("four kernels", variants, 2)
            return sum(own.address() > 0 for own in variants)

        with open("runs", "a") as runs:
            print("once", file=runs)
        options = {"num_workers": 1, "collate_fn": collate, "multiprocessing_context": "fork"}
        print(*torch.utils.data.DataLoader([0], **options))
    """
    done = run(tmp_path, code, **empty_cache(tmp_path))
    assert (done.stdout, (tmp_path / "runs").read_text()) == ("4\n", "once\n"), done.stderr


def test_a_worker_that_cannot_start_leaves_its_work_here(folders, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(folders[0] / "no python"))
    monkeypatch.setattr(workers, "_PER_PROCESS", 1)
    variants = Fresh(dot).variants() + Fresh(add_scaled).variants()
    workers.compile_together("two kernels", variants, 2)
    assert all(own.address() for own in variants)
