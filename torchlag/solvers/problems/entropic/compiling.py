"""Compile the kernels of a solve on the numba backend side by side."""

import functools

from ....ops.cells.trees import sort_runs
from ....ops.linalg.assembly import anchor, fill_rows, find_pattern
from ....ops.linalg.cholesky import eliminate, factorize_rows, substitute
from ....ops.linalg.sparse import mirror
from ....ops.runtime import threads
from ....ops.runtime.jit import variant
from ....ops.runtime.workers import compile_together
from ....ops.softmax.pairs import list_pairs
from ....ops.softmax.pruned import reduce_tiles
from ....ops.softmax.tiles import fill_tiles


@functools.cache
def compile_sparse(block: int) -> None:
    """Those that every solve with a sparse Hessian calls, for so many unknowns to a cell."""
    variants = [variant(reduce_tiles), variant(list_pairs), variant(fill_tiles), variant(anchor)]
    variants += [variant(mirror), variant(substitute, block), variant(find_pattern)]
    variants += [variant(eliminate), variant(fill_rows, block), variant(sort_runs)]
    variants += [variant(factorize_rows, block)]
    compile_together("kernels for soft cells", variants, threads.available())
