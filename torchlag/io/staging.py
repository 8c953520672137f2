"""Write files whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

Writer = Callable[[BinaryIO], object]
_drafts: set[Path] = set()


@contextmanager
def _draft_beside(path: Path) -> Iterator[Path]:
    """A hidden name in the same folder. Whatever has it at the end is removed."""
    draft = path.with_name(f".torchlag-{secrets.token_hex(8)}.part")
    _drafts.add(draft)
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)
        _drafts.remove(draft)


def discard_drafts() -> None:
    """Remove the files being written, for a process that is about to end."""
    for draft in tuple(_drafts):
        draft.unlink(missing_ok=True)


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
        with _draft_beside(target) as draft:
            draft.touch(exist_ok=False)
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from error


def write_whole(
    writers: Mapping[Path, Writer], before_renaming: Callable[[], None] | None = None
) -> None:
    """Write each file as a draft in its own folder, and rename them once all are on the disk."""
    drafts: dict[Path, Path] = {}
    with ExitStack() as stack:
        for path, write in writers.items():
            target = Path(os.path.realpath(path))
            drafts[target] = stack.enter_context(_draft_beside(target))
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
        if before_renaming is not None:
            before_renaming()
        for target, draft in drafts.items():
            draft.replace(target)
