"""A fingerprint of the source that a module's kernels are compiled from."""

import functools
import hashlib
import importlib.util
import re
import sys
from typing import Any

# Parsing the modules would add a twentieth to the time of an import.
_RELATIVE_IMPORT = re.compile(r"^from (\.[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _read(name: str) -> tuple[bytes, frozenset[str]]:
    """The hash of a module's source, and the package's modules that it imports."""
    module: Any = sys.modules[name]
    source, imported = module.__loader__.get_data(module.__file__), set()
    for relative, members in _RELATIVE_IMPORT.findall(source.decode()):
        parent = importlib.util.resolve_name(relative, module.__package__)
        imported.add(parent)
        imported.update(f"{parent}.{member}" for member in re.findall(r"\w+", members))
    return hashlib.sha256(source).digest(), frozenset(imported & sys.modules.keys())


def dependencies(name: str) -> set[str]:
    """A module, and those of the package that it imports at any depth."""
    found, waiting = set(), {name}
    while waiting:
        found.add(module := waiting.pop())
        waiting |= _read(module)[1] - found
    return found


@functools.cache
def fingerprint(name: str) -> str:
    """Take it while the module is imported, since its files may be edited before it compiles."""
    hashes = (_read(module)[0] for module in sorted(dependencies(name)))
    return hashlib.sha256(b"".join(hashes)).hexdigest()
