"""The files that come with an output, which the user did not name and may have edited.

A hidden *record* beside them has the checksum of each as it was written. It names no folder, so it
holds wherever the files are moved.
"""

import hashlib
import io
import itertools
import json
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

from .staging import Writer, write_whole


def checksum(content: bytes) -> str:
    """What a record holds in place of the content."""
    return hashlib.sha256(content).hexdigest()


def content_of(write: Writer) -> bytes:
    """What a writer would put into a file."""
    write(file := io.BytesIO())
    return file.getvalue()


def _writer_of(content: bytes) -> Writer:
    return lambda file: file.write(content)


def _checksum_on_disk(path: Path) -> str | None:
    if not path.exists():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_record(path: Path) -> dict[str, str]:
    """A damaged record is as good as none: no file is then known to be unedited."""
    try:
        entries = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return entries if isinstance(entries, dict) else {}


def _back_up(path: Path) -> Path:
    """Copy a file to the first free name of NAME.1.bak, NAME.2.bak and so on."""
    names = (path.with_name(f"{path.name}.{number}.bak") for number in itertools.count(1))
    backup = next(name for name in names if not name.exists())
    shutil.copy2(path, backup)
    return backup


class Companions:
    """What is to become of the companions of one output. Nothing is written here.

    They are planned twice: before the solve for ``refuse_conflicts``, and after it for
    ``write_with_companions``.
    """

    def __init__(self, output: Path, force: bool) -> None:
        self.record, self.force = output.with_name(f".{output.name}.torchlag"), force
        self.recorded = _read_record(self.record)
        self.checksums = dict(self.recorded)  # the next record
        self.contents: dict[Path, bytes] = {}
        self.stale: list[Path] = []
        self.kept: list[Path] = []
        self.conflicts: dict[Path, str] = {}  # why the user's file is in the way
        self.warnings: list[str] = []
        self._undecided: set[Path] = set()
        self._merged: dict[Path, str] = {}  # the checksums of files that their new content includes

    def is_unedited(self, path: Path) -> bool:
        """Whether a file is as it was written, or absent."""
        return _checksum_on_disk(path) in (None, self.recorded.get(path.name))

    def would_lose(self, path: Path, content: bytes) -> bool:
        """Whether to write this would destroy what the user wrote, and has not given up."""
        if self.force:
            return False
        harmless = None, self.recorded.get(path.name), self._merged.get(path), checksum(content)
        return _checksum_on_disk(path) not in harmless

    def _add_conflict(self, path: Path) -> None:
        if path.name in self.recorded:
            self.conflicts[path] = "it has changed since torchlag wrote it"
        else:
            self.conflicts[path] = "it exists, and torchlag has no record of writing it"

    def expect(self, path: Path, looks_ours: bool) -> None:
        """Plan a file whose content only the solve can tell.

        One that ``looks_ours`` and has no record is no conflict: it may prove to be the same, and
        is backed up otherwise.
        """
        if looks_ours and path.name not in self.recorded:
            self._undecided.add(path)
        elif not self.force and not self.is_unedited(path):
            self._add_conflict(path)

    def write(self, path: Path, content: bytes, misfit: str | None = None) -> None:
        """Plan to write a file. ``misfit`` says why the user's own can't be kept."""
        self.conflicts.pop(path, None)
        if misfit is not None:
            self.conflicts[path] = misfit
        elif path not in self._undecided and self.would_lose(path, content):
            self._add_conflict(path)
        self.contents[path], self.checksums[path.name] = content, checksum(content)

    def keep(self, path: Path) -> None:
        """Plan to leave the user's file as it is."""
        self.kept.append(path)

    def merge(self, path: Path, old: bytes, new: bytes) -> None:
        """Plan to bring the user's file up to date. It remains theirs, so it is not recorded."""
        self.keep(path)
        if new != old:
            self.contents[path], self._merged[path] = new, checksum(old)

    def omit(self, path: Path) -> None:
        """Plan for a file that the output does not have this time."""
        if path.exists() and self.is_unedited(path):
            self.stale.append(path)
        elif path.exists():
            self.warnings.append(
                f"{path} is left as it is, but does not describe these cells: "
                "move it away, unless it is meant for them"
            )
        self.checksums.pop(path.name, None)


def refuse_conflicts(plans: Sequence[Companions], force: str) -> None:
    """Stop if a file of the user's is in the way. ``force`` is the caller's word for the option."""
    conflicts = {path: why for plan in plans for path, why in plan.conflicts.items()}
    if not conflicts:
        return
    reasons = " Also ".join(f"cannot write {path}: {why}." for path, why in conflicts.items())
    them = "it" if len(conflicts) == 1 else "them"
    advice = f"You can move {them} away, write elsewhere, or replace {them} with {force}"
    if kept := [str(path) for plan in plans for path in plan.kept]:
        advice += f", which also discards your edits to {' and '.join(kept)}"
    raise ValueError(f"{reasons} {advice}")


def write_with_companions(writers: Mapping[Path, Writer], plans: Sequence[Companions]) -> list[str]:
    """Write every file or none, and return the warnings.

    It is too late to stop without losing the solve, so a file of the user's is backed up first.
    """
    warnings = [warning for plan in plans for warning in plan.warnings]
    everything = dict(writers)
    for plan in plans:
        everything |= {path: _writer_of(content) for path, content in plan.contents.items()}
        everything[plan.record] = _writer_of(json.dumps(plan.checksums, indent=1).encode())

    def clear_the_way() -> None:
        for plan in plans:
            for path, content in plan.contents.items():
                if plan.would_lose(path, content):
                    warnings.append(
                        f"{path} is replaced. It may have had your edits, "
                        f"so the earlier file is kept as {_back_up(path)}"
                    )
            for path in plan.stale:
                if plan.is_unedited(path):
                    path.unlink(missing_ok=True)

    write_whole(everything, clear_the_way)
    return warnings
