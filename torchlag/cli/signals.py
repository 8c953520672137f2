"""End the command cleanly on Ctrl-C or a kill. This imports nothing slow, so it can come first."""

import os
import signal
import sys
from pathlib import Path
from types import FrameType

from ..io.staging import discard_drafts


def is_command() -> bool:
    """Whether this process was started as ``torchlag`` or ``python -m torchlag``."""
    started = sys.orig_argv[-len(sys.argv) :]
    return bool(started) and Path(started[0]).stem in ("torchlag", "-mtorchlag")


def _stop(number: int, frame: FrameType | None) -> None:
    """An exception would not do: imports and the compiler's callbacks print it, or swallow it."""
    try:
        discard_drafts()
        cause = "interrupted" if number == signal.SIGINT else "terminated"
        newline = "\n" if os.isatty(2) else ""
        os.write(2, f"{newline}torchlag: error: {cause}\n".encode())
    finally:
        os._exit(128 + number)


def exit_on_signals() -> None:
    """Handle the signals that end a process, but for those that it was told to ignore."""
    for number in signal.Signals:
        ends = number.name in ("SIGINT", "SIGTERM", "SIGHUP")
        if ends and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)
