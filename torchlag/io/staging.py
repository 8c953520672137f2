"""Write files whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO

Writer = Callable[[BinaryIO], object]


def _draft_beside(path: Path) -> Path:
    return path.with_name(f".torchlag-{secrets.token_hex(8)}.part")


def check_writable(path: Path) -> None:
    """Refuse a path that could not be written, and leave nothing behind."""
    try:
        target = Path(os.path.realpath(path))
        if not target.parent.is_dir():
            raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
        if target.exists() and not target.is_file():
            raise ValueError(f"cannot write {path}: it is a folder or a device")
        if target.exists() and not os.access(target, os.W_OK):
            raise ValueError(f"cannot write {path}: it is read-only")
        draft = _draft_beside(target)
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from error


def write_whole(writers: Mapping[Path, Writer]) -> None:
    """Write each file as a draft in its own folder, and rename them once all are on the disk."""
    drafts: dict[Path, Path] = {}
    try:
        for path, write in writers.items():
            target = Path(os.path.realpath(path))
            drafts[target] = _draft_beside(target)
            try:
                with drafts[target].open("xb") as file:
                    write(file)
                    file.flush()
                    os.fsync(file.fileno())
                if target.exists():
                    shutil.copymode(target, drafts[target])
            except OSError as error:
                cause = error.strerror or f"the disk may be full ({error})"  # NumPy gives no errno
                raise OSError(error.errno, cause, str(path)) from error
        for target, draft in drafts.items():
            draft.replace(target)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
