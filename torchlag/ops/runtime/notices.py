"""Tell the user why a first call is slow, on standard error."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator


@functools.cache
def say(message: str) -> None:
    """Print a line, unless this process has printed it before."""
    from tqdm import tqdm

    with contextlib.suppress(OSError, AttributeError):  # a log on a full disk, or no stream at all
        tqdm.write(f"torchlag: {message}", file=sys.stderr)


def announce(what: str) -> None:
    """Say what is being compiled."""
    say(f"compiling {what}, for this run and later ones")


@contextlib.contextmanager
def progress(what: str, total: int) -> Iterator[Callable[[str, int], None]]:
    """Announce some kernels. Gives ``show(name, done)``, which draws a bar on a terminal."""
    from tqdm import tqdm

    announce(what)
    layout = "{n}/{total} |{bar:20}| {elapsed} {desc}"
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    with tqdm(total=total, bar_format=layout, leave=False, disable=not is_terminal) as bar:

        def show(name: str, done: int) -> None:
            bar.n = done
            bar.set_description_str(name)

        yield show
