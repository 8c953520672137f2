"""The command that fills the cache of kernels, and its report."""

import time
from argparse import Namespace

from ..ops.runtime import cache, threads
from ..ops.runtime.workers import compile_together, every_variant
from .report import Report


def run_compile(options: Namespace) -> Report:
    """Compile each kernel that the cache lacks. Unlike a solve, it fails if one is not stored."""
    began, variants = time.perf_counter(), every_variant()
    missing = [variant for variant in variants if not cache.read(variant.key())]
    if missing and cache.writable_folder() is None:
        folders = " nor ".join(map(str, cache.folders()))
        raise OSError(f"neither {folders} can be written. {cache.ADVICE}")
    compile_together("every kernel", missing, threads.available())
    stored = [entry for variant in variants if (entry := cache.read(variant.key()))]
    if len(stored) < len(variants):
        raise OSError(f"only {len(stored)} of {len(variants)} kernels were stored. {cache.ADVICE}")
    return {
        "kernels": len(variants),
        "compiled": len(missing),
        "seconds": time.perf_counter() - began,
        "folders": sorted({str(entry.folder) for entry in stored}),
        "bytes": sum(len(entry.contents) for entry in stored),
        "warnings": [],
    }


def compiled_as_text(report: Report) -> list[str]:
    """The report's lines."""
    return [
        "Compiled   {compiled} of {kernels} kernels in {seconds:.0f} s".format(**report),
        f"Cache      {report['bytes'] / 1e6:.1f} MB in {' and '.join(report['folders'])}",
    ]
