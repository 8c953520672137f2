"""Compile the kernels of a solve on the numba backend side by side."""

import functools

from ...kernels.cells.trees import sort_runs
from ...kernels.linear.assembly import anchor, fill_rows, find_pattern
from ...kernels.linear.cholesky import eliminate, factorize_rows, substitute
from ...kernels.linear.sparse import mirror
from ...kernels.runtime import threads
from ...kernels.runtime.jit import variant
from ...kernels.runtime.workers import compile_together
from ...kernels.softmax.pairs import list_pairs
from ...kernels.softmax.pruned import reduce_tiles
from ...kernels.softmax.tiles import fill_tiles


@functools.cache
def compile_sparse(block: int) -> None:
    """Those that every solve with a sparse Hessian calls, for so many unknowns to a cell."""
    variants = [variant(reduce_tiles), variant(list_pairs), variant(fill_tiles), variant(anchor)]
    variants += [variant(mirror), variant(substitute, block), variant(find_pattern)]
    variants += [variant(eliminate), variant(fill_rows, block), variant(sort_runs)]
    variants += [variant(factorize_rows, block)]
    compile_together("kernels for soft cells", variants, threads.available())
