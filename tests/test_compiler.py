"""Our way through numba's compiler gives what numba's own does, and leaves that alone."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scripts import empty_cache, run

from torchlag.ops.runtime.jit import helper
from torchlag.ops.softmax import pruned


def indexing(table, flags, i, j):
    table[i, j] += table[-1 - i, -1] // 2 + (j > i) * 3 - i % 2
    flags[j] = table[i, j] ** 2 > 50
    table[0, -2] = flags[j] + 0.5 * i
    total = 0
    for a in range(i):
        for b in range(j, len(flags) - a):
            for c in range(table.shape[1] + j, i, -2):
                total += a + 3 * b + 7 * c
    for row in table:
        total += len(row)
    return table[i][j] + flags[-1] + total


@pytest.mark.parametrize("dtype", [np.float64, np.int32])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_short_cuts_of_lowering_match_numba(dtype, order):
    ours = helper(indexing)
    functions = numba.njit(lambda *given: ours(*given)), numba.njit(indexing)
    found = []
    for function in functions:
        table, flags = np.arange(12, dtype=dtype).reshape((3, 4), order=order), np.zeros(4, bool)
        values = [function(table, flags, i, j) for i in range(-3, 3) for j in range(-4, 4)]
        found.append([*values, *table.flat, *flags])
    assert_array_equal(*found)


def test_soft_cells_have_aligned_stack_frames():
    """llvmlite can drop the request without a word, and only the speed would show it."""
    row = helper(pruned.row.py_func)
    rows = numba.types.Tuple([numba.types.CPointer(numba.float64), numba.int64, numba.int64])
    row.compile((rows, numba.int64))
    (code,) = row.inspect_llvm().values()
    assert "alignstack=32" in code


def test_other_numba_code_compiles_as_it_would_without_us(tmp_path):
    code = """
        import gc, re, numba, numpy as np

        def machine_code():
            @numba.njit
            def norm(x):
                return np.sqrt((x * x).sum())

            @numba.njit
            def normalised(x):
                return x / norm(x)

            assert normalised(np.array([3.0, 4.0])).tolist() == [0.6, 0.8]
            assert norm(np.array([3.0, 4.0])) == 5
            lines = normalised.inspect_asm(normalised.signatures[0]).splitlines()
            return [line.split()[0] for line in lines if re.match(r"\\t[a-z]", line)]

        before, settings = machine_code(), dict(vars(numba.config))
        import torchlag as tl
        tl.Polytope([[0], [1]]).sample(9, "grid")
        assert machine_code() == before and len(before) > 100
        assert vars(numba.config) == settings and gc.isenabled() and not gc.get_freeze_count()
    """
    done = run(tmp_path, code, **empty_cache(tmp_path))
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("compiling") == 1
    later = 'import torchlag as tl; tl.Polytope([[0], [1]]).sample(9, "grid")'
    done = run(tmp_path, later, **empty_cache(tmp_path))
    assert (done.returncode, done.stderr) == (0, "")
