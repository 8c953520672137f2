"""Run a command, and turn its failures into one line each."""

import json
import sys
from collections.abc import Sequence

from ..errors import ConvergenceError, ending_of
from .commands import COMMANDS
from .compiling import compiled_as_text
from .options import make_parser
from .report import as_text, printable
from .signals import exit_on_signals

_ADVICE = {
    "fit": "Check the units and the domain (--box, --cylinder), or lower --t, to 5 or even 1.5",
    "generate": "Try a lower --sigma, or another --seed",
    "convert": "That is a fault in torchlag",
    "demo": "That is a fault in torchlag",
}


def _fail(message: str, status: int = 1) -> int:
    print(printable(f"torchlag: error: {message}", sys.stderr), file=sys.stderr)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """The ``torchlag`` command. It returns the exit status."""
    if arguments is None:  # the process is the command's own
        exit_on_signals()
    options = make_parser().parse_args(arguments)
    try:
        report = COMMANDS[options.command](options)
        for warning in report["warnings"]:
            print(printable(f"torchlag: warning: {warning}", sys.stderr), file=sys.stderr)
        to_text = compiled_as_text if options.command == "compile" else as_text
        lines = [json.dumps(report)] if options.json else to_text(report)
        print("\n".join(printable(line, sys.stdout) for line in lines), flush=True)
    except ConvergenceError as error:
        return _fail(f"the solve {ending_of(error)}. {_ADVICE[options.command]}")
    except (ValueError, ImportError) as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError:
        return _fail("out of memory")
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    return 0
