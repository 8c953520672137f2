"""A progress bar for long solves."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from ..solvers.progress import watching


@contextmanager
def showing_steps(title: str, delay: float = 1.0) -> Iterator[None]:
    """Count this thread's Newton steps on standard error, if it is a terminal, after a delay."""
    from tqdm import tqdm

    with tqdm(desc=title, unit=" steps", disable=None, leave=False, delay=delay) as bar:

        def show(error: float) -> None:
            if math.isfinite(error):
                bar.set_postfix_str(f"error {error:.1e} x allowed", refresh=False)
            bar.update()

        with watching(show):
            yield
