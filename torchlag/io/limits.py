"""How large a file may be. Each limit is checked before the memory is taken."""

import math
from collections.abc import Sequence

MOST_ROWS = 20_000_000
MOST_VOXELS = 2**31
MOST_BYTES = 2**34  # of a file, and of what it unpacks to
LONGEST_LINE = 2**20


def check_bytes(count: int, what: str) -> None:
    """Refuse more bytes than the limit."""
    if count > MOST_BYTES:
        raise ValueError(f"{what} takes {count:,} bytes, more than the {MOST_BYTES:,} allowed")


def check_voxels(shape: Sequence[int], itemsize: int, what: str = "the image") -> None:
    """Refuse an image by its shape and the bytes in a voxel."""
    count, sides = math.prod(int(n) for n in shape), " x ".join(str(n) for n in shape)
    if count > MOST_VOXELS:
        raise ValueError(f"{what} has {sides} voxels, more than the {MOST_VOXELS:,} allowed")
    if min(shape, default=0) <= 0:
        raise ValueError(f"{what} is empty: its shape is {tuple(shape)}")
    check_bytes(count * itemsize, what)
