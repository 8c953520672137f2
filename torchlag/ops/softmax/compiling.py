"""Compile the kernels of a solve on the numba backend side by side."""

import functools

from ..cells.trees import sort_runs
from ..linalg.assembly import add_diagonal, fill_rows, find_pattern
from ..linalg.cholesky import eliminate, factorize_rows, substitute
from ..linalg.sparse import mirror
from ..runtime import threads
from ..runtime.jit import variant
from ..runtime.workers import compile_together
from .pairs import list_pairs
from .pruned import reduce_tiles
from .tiles import fill_tiles


@functools.cache
def compile_sparse(block: int) -> None:
    """Those that every solve with a sparse Hessian calls, for so many unknowns to a cell."""
    variants = [
        variant(reduce_tiles),
        variant(list_pairs),
        variant(fill_tiles),
        variant(add_diagonal),
    ]
    variants += [variant(mirror), variant(substitute, block), variant(find_pattern)]
    variants += [variant(eliminate), variant(fill_rows, block), variant(sort_runs)]
    variants += [variant(factorize_rows, block)]
    compile_together("kernels for soft cells", variants, threads.available())
