"""Guard KeOps's cache, which has no lock and trusts any file that it finds.

KeOps builds each formula into a few files whose names share a hash. It also keeps pickles of the
formulas that it has parsed, which every process rewrites as it exits.
"""

import atexit
import contextlib
import hashlib
import importlib.metadata
import os
import platform
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ..runtime.cache import locked

_PATIENCE = 600.0  # seconds to wait for another process that is building a formula
_ROOM = 4 * 2**20  # bytes, which is more than the files of all the formulas of a solve
_HASH = 10  # the characters at the end of a file's stem that name its formula
_CHECKSUM = ".sha256"


def build_folder() -> Path:
    """Where KeOps builds, or will once it is imported."""
    if "keopscore" in sys.modules:
        return Path(sys.modules["keopscore"].config.get_build_folder())
    usual = os.path.expanduser(f"~/.cache/keops{importlib.metadata.version('keopscore')}")
    machine = "_".join(platform.uname()[:3])
    return Path(os.environ.get("KEOPS_CACHE_FOLDER", usual), f"{machine}_p{sys.version.split()[0]}")


def _has_room(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(bytes(_ROOM))
    except OSError:
        return False
    return True


def _temporary_copy(folder: Path) -> Path:
    """A copy of a build folder, in a cache that lasts as long as this process."""
    root = tempfile.TemporaryDirectory(prefix="torchlag-keops-", ignore_cleanup_errors=True)
    atexit.register(root.cleanup)
    copy = Path(root.name, folder.name)
    copy.mkdir()
    for path in _files(folder):
        shutil.copyfile(path, copy / path.name)
    return copy


def _files(folder: Path) -> set[Path]:
    with contextlib.suppress(OSError):
        return {path for path in folder.iterdir() if path.is_file()}
    return set()


def _checksum(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()


def _remove(paths: set[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()


def _remove_damaged(folder: Path) -> None:
    """Remove each formula of which a file has changed since we built it, and the pickles.

    A pickle may be half written, or name a formula that has gone. It saves only milliseconds.
    """
    files = _files(folder)
    _remove({path for path in files if path.name.endswith("_cache.pkl")})
    for record in (path for path in files if path.suffix == _CHECKSUM):
        with contextlib.suppress(OSError):
            if record.read_bytes() == _checksum(record.with_suffix("")):
                continue
        formula = record.name.partition(".")[0][-_HASH:]
        _remove({path for path in files if formula in path.name})


@contextlib.contextmanager
def building() -> Iterator[None]:
    """Let KeOps build, with no other torchlag process doing so. A failure leaves no files."""
    folder = build_folder()
    with locked(folder, "torchlag", _PATIENCE):
        before = _files(folder)
        try:
            yield
        except BaseException:
            _remove(_files(folder) - before)
            if parser := sys.modules.get("keopscore.get_keops_dll"):
                parser.get_keops_dll.reset()  # it would take the removed files to be there
            raise
        for path in _files(folder) - before:
            with contextlib.suppress(OSError):
                path.with_name(path.name + _CHECKSUM).write_bytes(_checksum(path))


@contextlib.contextmanager
def _cache_in(root: Path) -> Iterator[None]:
    """KeOps reads this variable as it is imported. Child processes must not inherit our choice."""
    given = os.environ.get("KEOPS_CACHE_FOLDER")
    os.environ["KEOPS_CACHE_FOLDER"] = str(root)
    try:
        yield
    finally:
        del os.environ["KEOPS_CACHE_FOLDER"]
        if given is not None:
            os.environ["KEOPS_CACHE_FOLDER"] = given


def import_keops() -> None:
    """Import it on a sound cache, which is a temporary copy if its own can't be written."""
    folder = build_folder()
    if "keopscore" not in sys.modules and not _has_room(folder):
        with contextlib.suppress(OSError):  # with no room for that either, it can still read
            folder = _temporary_copy(folder)
    with _cache_in(folder.parent), building():
        _remove_damaged(folder)
        from keopscore.get_keops_dll import get_keops_dll
        from pykeops.common.keops_io import keops_binder

    for pickled in (get_keops_dll, *keops_binder.values()):
        atexit.unregister(pickled.save_cache)
