"""Work spaces that are kept from call to call, since a small one costs about as much as its use."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

Space = TypeVar("Space")

_spare: defaultdict[tuple[Any, ...], list[Any]] = defaultdict(list)


@contextmanager
def borrowed(
    make: Callable[..., Space], sizes: tuple[int, ...], count: int, is_kept: bool
) -> Iterator[list[Space]]:
    """So many of ``make(*sizes)``, which no other thread has meanwhile."""
    spare, team = _spare[make, *sizes] if is_kept else [], list[Space]()
    with suppress(IndexError):  # other calls may be taking them too
        while len(team) < count:
            team.append(spare.pop())
    team += [make(*sizes) for _ in range(count - len(team))]
    yield team
    spare.extend(team)
