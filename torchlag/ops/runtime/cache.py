"""Compiled kernels on disk: one file to an entry, which is named for all that its code depends on.

A file is written under another name and then renamed, and it begins with a checksum of its name
and its contents. So whatever becomes of a write, a reader finds the whole entry or none.
"""

import contextlib
import errno
import hashlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from numba.core import config
from numba.misc.appdirs import user_cache_dir

ADVICE = "Set NUMBA_CACHE_DIR to a folder that has room and can be written"
_CHECKSUM = hashlib.sha256().digest_size


class Entry(NamedTuple):
    """What was stored, and where it was found."""

    folder: Path
    contents: bytes


def folders() -> list[Path]:
    """Where entries are looked for. New ones go to the first folder that can be written."""
    chosen = config.CACHE_DIR or Path(__file__).parents[2] / "__pycache__"
    return [Path(chosen, "torchlag"), Path(user_cache_dir("torchlag", appauthor=False))]


def writable_folder() -> Path | None:
    """The folder for new entries, if there is one."""
    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK | os.X_OK):
                return folder
    return None


def _checksum(name: str, contents: bytes) -> bytes:
    return hashlib.sha256(name.encode() + contents).digest()


def read(name: str) -> Entry | None:
    """An entry, unless it is absent or damaged."""
    for folder in folders():
        with contextlib.suppress(OSError):
            stored = (folder / f"{name}.kernel").read_bytes()
            checksum, contents = stored[:_CHECKSUM], stored[_CHECKSUM:]
            if checksum == _checksum(name, contents):
                return Entry(folder, contents)
    return None


def write(name: str, contents: bytes) -> None:
    """Store an entry, or raise ``OSError`` and leave nothing behind."""
    folder = writable_folder()
    if folder is None:
        raise OSError(errno.EACCES, "no folder can be written")
    partial = folder / f"{uuid.uuid4().hex}.partial"
    try:
        partial.write_bytes(_checksum(name, contents) + contents)
        partial.replace(folder / f"{name}.kernel")
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(folder: Path | None, name: str, patience: float) -> Iterator[bool]:
    """Keep other processes from the same work. Gives False if one is still at it after so long.

    The lock ends with its process. Where there can be none, each process does the work itself.
    """
    from filelock import FileLock, Timeout

    with contextlib.ExitStack() as stack:
        is_free = True
        try:
            if folder is not None:
                stack.enter_context(FileLock(folder / f"{name}.lock", timeout=patience))
        except Timeout:
            is_free = False
        except (OSError, NotImplementedError):  # a full disk, or a file system with no locks
            pass
        yield is_free
