"""The ways in which a solve reports that it fell short, and how messages name rows."""

from collections.abc import Sequence


class ConvergenceError(RuntimeError):
    """A solve did not reach its tolerance."""

    _ending = "did not converge"  # what the solve did, in words that name none of its arguments


class ConvergenceWarning(RuntimeWarning):
    """A solve did not reach its tolerance, and ``on_failure="warn"`` returned its last iterate."""


def unconverged(message: str, ending: str) -> ConvergenceError:
    """An error whose ``ending`` the command can report with advice of its own."""
    error = ConvergenceError(message)
    error._ending = ending
    return error


def ending_of(error: ConvergenceError) -> str:
    """What the solve did, to follow the words 'the solve'."""
    return error._ending


def listing(items: Sequence[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def name_rows(rows: Sequence[object], word: str = "row") -> str:
    """For instance 'row 3' or 'rows 3, 7'."""
    return f"{word}{'s' if len(rows) != 1 else ''} {listing(rows)}"
