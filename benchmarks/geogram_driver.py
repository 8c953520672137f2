"""Compile geogram_driver.cpp against the installed geogram wheel, and call it."""

import ctypes
import functools
import hashlib
import importlib.metadata
import os
import subprocess
from pathlib import Path

import numpy as np

SOURCE = Path(__file__).resolve().with_suffix(".cpp")
FLAGS = "-std=c++17", "-O3", "-DNDEBUG", "-fopenmp", "-fPIC", "-shared"


def _built() -> Path:
    """The compiled driver, which is kept until its source, the command or the wheel changes."""
    try:
        wheel = importlib.metadata.distribution("geogram")
    except importlib.metadata.PackageNotFoundError:  # fail as another missing peer does
        raise ModuleNotFoundError("No module named 'geogram'") from None
    root = Path(str(wheel.locate_file("")))
    bundled = root / "geogram.libs"
    command = [os.environ.get("CXX", "g++"), *FLAGS, f"-I{root / 'include/geogram1'}", SOURCE]
    command += [root / "lib64/libgeogram.a", *bundled.glob("libtbb*"), f"-Wl,-rpath,{bundled}"]
    key = hashlib.sha256(repr((SOURCE.read_bytes(), command, wheel.version)).encode())
    built = SOURCE.parent / f"__pycache__/{SOURCE.stem}.{key.hexdigest()[:16]}.so"
    if not built.exists():
        built.parent.mkdir(exist_ok=True)
        partial = built.with_suffix(f".{os.getpid()}")
        subprocess.run([*command, "-o", partial], check=True)
        partial.replace(built)
    return built


@functools.cache
def _library() -> ctypes.CDLL:
    library = ctypes.CDLL(str(_built()))
    library.start(len(os.sched_getaffinity(0)))
    return library


def call(name: str, points: np.ndarray, values: np.ndarray, *more: float) -> tuple[np.ndarray, int]:
    """The centroids and the steps of ``"diagram"`` on weights, or of a transport on volumes."""
    centroids = np.empty(points.shape)
    arrays = [np.ascontiguousarray(array, float).ctypes for array in (points, values, centroids)]
    steps = getattr(_library(), name)(*points.shape, *arrays, *map(ctypes.c_double, more))
    if steps < 0:
        raise RuntimeError(f"geogram's {name} failed")
    return centroids, steps
