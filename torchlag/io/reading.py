"""One kind of error for whatever is wrong with a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .limits import check_bytes


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name on errors. Decoders raise all sorts, which become ``ValueError``."""
    size = path.stat().st_size
    try:
        if not path.is_file():
            raise ValueError("this is a folder or a stream, not a file")
        if size == 0:
            raise ValueError("the file is empty")
        check_bytes(size, "the file")
        yield
    except (ImportError, MemoryError, PermissionError):
        raise
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:
        raise ValueError(
            f"{path}: the file is damaged, or not what its suffix says "
            f"({type(error).__name__}: {error})"
        ) from error
