"""NumPy's files, opened without pickle and only once their size is known."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from .labels import Array
from .limits import check_bytes

Header = tuple[tuple[int, ...], np.dtype[Any]]


def read_header(file: IO[bytes], size: int) -> Header:
    """The shape and type of the array in an .npy stream of ``size`` bytes."""
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    check_bytes(math.prod(shape) * dtype.itemsize, f"an array of the shape {shape}")
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"an array of the shape {shape} is cut short")
    return shape, dtype


class Archive(zipfile.ZipFile):
    """An .npz file. ``headers`` has the shape and type of each array."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.headers: dict[str, Header] = {}
        try:
            check_bytes(sum(item.file_size for item in self.infolist()), "the unpacked file")
            for item in self.infolist():
                if item.filename.endswith(".npy"):
                    with self.open(item) as file:
                        self.headers[item.filename[:-4]] = read_header(file, item.file_size)
        except BaseException:
            self.close()
            raise

    def array(self, name: str) -> Array:
        """One array."""
        if name not in self.headers:
            raise ValueError(f"the array {name!r} is missing")
        with self.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
