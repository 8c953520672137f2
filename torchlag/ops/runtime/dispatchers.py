"""The two kinds of compiled function: helpers, which kernels call, and cached entry points."""

import contextlib
import gc
import hashlib
import pickle
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np
from numba.core import compiler, config, registry, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from . import cache, notices, sources
from .clock import compiling
from .pipeline import Pipeline
from .signatures import Signature, declared

_PATIENCE = 120.0  # seconds to wait for another process that is compiling the same entry
_OPTIONS = {"nopython": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_FAST = {"contract", "reassoc", "nsz", "nnan", "ninf"}
_TOPICS = {
    "ops.cells": "cells and their images",
    "ops.linalg": "linear systems",
    "ops.pixels": "soft images",
    "ops.runtime": "threads",
    "ops.softmax": "soft cells",
}
_Dispatcher: Any = registry.CPUDispatcher


def _options(function: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Only the loops of ``ops`` get every optimisation. A solver or its clipper must see a NaN."""
    module = function.__module__
    is_hot = module.startswith("torchlag.ops") and module != "torchlag.ops.cells.clipper"
    return _OPTIONS | {"fastmath": _FAST if is_hot else {"contract"}} | given


class Helper(_Dispatcher):
    """A function that has machine code only as part of the entry points that call it."""

    def __init__(self, function: Any, **options: Any) -> None:
        options = _options(function, options | {"no_cpython_wrapper": True})
        super().__init__(function, {}, options, Pipeline)

    def get_call_template(self, given: Any, named: Any) -> Any:
        """Left to itself, numba compiles a function anew for each constant that it is passed."""
        return super().get_call_template([*map(types.unliteral, given)], named)

    def add_overload(self, compiled: Any) -> None:
        """numba finds a callee's code by its Python entry, so each needs one of its own."""

        def refuse(*arguments: Any) -> None:
            raise TypeError(f"only kernels can call {self.__name__}")

        self.overloads[compiled.signature.args] = compiled._replace(entry_point=refuse)
        self.targetctx.insert_user_function(refuse, compiled.fndesc, [compiled.library])


class EntryPoint(_Dispatcher):
    """A function with machine code of its own, which is kept on disk for each signature.

    It runs ``written``, or a ``wrapper`` that takes a flag and then the arguments of ``written``.
    """

    def __init__(self, written: Any, wrapper: Any = None, **options: Any) -> None:
        function = wrapper or written
        super().__init__(function, {}, _options(function, options), Pipeline)
        self.written, self.source = written, sources.fingerprint(written.__module__)
        self.name = f"{written.__module__.removeprefix('torchlag.')}.{written.__name__}"
        self.addresses: dict[Signature, int] = {}  # of the code that is in memory
        ENTRY_POINTS[self.name] = self

    def variants(self, having: Any = None) -> list["Variant"]:
        """Those that its annotations allow, or only those ``having`` an argument of some type."""
        found = [own for own in declared(self.written) if having is None or having in own]
        if self.py_func is not self.written:
            found = [(types.int64[::1], *own) for own in found]
        return [Variant(self, signature) for signature in found]

    def compile(self, signature: Signature) -> Any:
        """numba calls this for arguments of new types. It gives the function that runs them."""
        variant = Variant(self, signature)
        with compiling():
            if not variant.load():
                package = ".".join(self.name.split(".")[:2])
                what = f"kernels for {_TOPICS.get(package, 'the solver')}"
                with notices.progress(what, 1) as show:
                    show(self.name, 0)
                    variant.build()
        return self.overloads[signature].entry_point

    def compile_afresh(self, signature: Signature) -> bytes:
        """Compile a signature, and give what the cache keeps of it."""
        with _without_garbage_collection():
            super().compile(signature)
        return pickle.dumps(self.overloads[signature]._reduce())

    def restore(self, stored: bytes) -> None:
        """Take the code that ``compile_afresh`` gave."""
        with global_compiler_lock:
            rtsys.initialize(self.targetctx)
            parts = pickle.loads(stored)
            self.add_overload(compiler.CompileResult._rebuild(self.targetctx, *parts))

    def add_overload(self, compiled: Any) -> None:
        super().add_overload(compiled)
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        self.addresses[compiled.signature.args] = address


ENTRY_POINTS: dict[str, EntryPoint] = {}


class Variant(NamedTuple):
    """An entry point for one signature, which is what the cache has entries for."""

    entry: EntryPoint
    signature: Signature

    def key(self) -> str:
        """The name of its entry, which changes with anything that its code depends on."""
        versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
        processor = self.entry.targetctx.codegen().magic_tuple()
        settings = int(config.OPT), config.BOUNDSCHECK
        inputs = repr((self.entry.source, self.signature, versions, processor, settings))
        return f"{self.entry.name}-{hashlib.sha256(inputs.encode()).hexdigest()[:24]}"

    def address(self) -> int:
        """Where its code begins, or 0 if that is not in memory."""
        return self.entry.addresses.get(self.signature, 0)

    def load(self) -> bool:
        """Read its code from the cache, if need be. Returns whether that is then in memory."""
        if not self.address() and (stored := cache.read(self.key())):
            self.entry.restore(stored.contents)
        return bool(self.address())

    def try_to_build(self, patience: float) -> bool:
        """Compile it, or load what another process has. False if one is still compiling it."""
        with cache.locked(cache.writable_folder(), self.key(), patience) as is_free:
            if is_free and not self.load():
                self._compile()
        return is_free

    def build(self) -> None:
        """The same, but a process that has been suspended holds it up for only so long."""
        if not self.try_to_build(_PATIENCE):
            self._compile()

    def _compile(self) -> None:
        code = self.entry.compile_afresh(self.signature)
        try:
            cache.write(self.key(), code)
        except OSError as error:
            notices.say(
                f"kernels can't be stored ({error.strerror}), so the next run will compile them "
                f"again. {cache.ADVICE}"
            )


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """numba makes millions of objects, and scanning them again and again would take a third."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
