"""The hard argmax over all the cells in float32, with the scores kept in registers.

In 32D that takes a third of the time of a product and an argmax in torch. Lanes are float64, so
each holds two float32 numbers, and a number for all the lanes is stored twice.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from ..runtime import threads
from ..runtime.jit import Array, Float2D, Float3D, kernel, offset, pointer
from ..runtime.lanes import FLAGS, define, sources, store

RUN = 16  # points at a time,
_CELLS = 4  # and cells: their scores take half of the registers of AVX2
_GRAIN = 2**22  # products that make a thread worth waking
_SINGLES = ir.VectorType(ir.FloatType(), RUN)
_LOWEST = float(np.full(2, -3e38, np.float32).view(np.float64)[0])


def _singles(builder: Any, *lanes: Any) -> list[Any]:
    return [builder.bitcast(own, _SINGLES) for own in lanes]


def _multiply_add(builder: Any, total: Any, one: Any, other: Any) -> Any:
    start, a, b = _singles(builder, total, one, other)
    return builder.bitcast(
        builder.fadd(start, builder.fmul(a, b, flags=FLAGS), flags=FLAGS), one.type
    )


def _greater(builder: Any, one: Any, other: Any) -> Any:
    a, b = _singles(builder, one, other)
    return builder.bitcast(builder.select(builder.fcmp_ordered(">", a, b), a, b), one.type)


def _if_greater(builder: Any, one: Any, other: Any, value: Any) -> Any:
    a, b, kept = _singles(builder, one, other, value)
    found = builder.select(builder.fcmp_ordered(">", a, b), kept, _SINGLES(None))
    return builder.bitcast(found, one.type)


fill, load = sources(RUN // 2)
multiply_add, greater, if_greater = define(_multiply_add), define(_greater), define(_if_greater)


@kernel
def find_winners(runs: Float3D, first: int, last: int, table: Float3D, winners: Float2D) -> None:
    """``runs`` is (runs, d, RUN / 2), and ``table`` (groups, d + 2, 4): y, −φ and the cell."""
    d = runs.shape[1]
    for run in range(first, last):
        x, best, winner = pointer(runs[run]), fill(_LOWEST), fill(0.0)
        for group in range(len(table)):
            rows = offset(pointer(table), group * (d + 2) * _CELLS)
            heights, numbers = offset(rows, d * _CELLS), offset(rows, (d + 1) * _CELLS)
            p, q, r, s = fill(heights[0]), fill(heights[1]), fill(heights[2]), fill(heights[3])
            for a in range(d):
                axis, y = load(offset(x, a * (RUN // 2))), offset(rows, a * _CELLS)
                p, q = multiply_add(p, axis, fill(y[0])), multiply_add(q, axis, fill(y[1]))
                r, s = multiply_add(r, axis, fill(y[2])), multiply_add(s, axis, fill(y[3]))
            for k, scores in ((0, p), (1, q), (2, r), (3, s)):  # the numbers only rise
                winner = greater(winner, if_greater(scores, best, fill(numbers[k])))
                best = greater(scores, best)
        store(pointer(winners[run]), winner)


def label_densely(points: Array, affine: Array) -> Array:
    """argmaxᵢ ⟨x, yᵢ⟩ − φᵢ at points (M, d), for up to 2²⁴ cells."""
    (count, d), n = points.shape, len(affine)
    rows = np.column_stack([affine[:, :-1], -affine[:, -1], np.arange(n)]).astype(np.float32)
    groups = np.resize(rows, (-(-n // _CELLS), _CELLS, d + 2))  # a repeated row never wins
    table = groups.transpose(0, 2, 1).repeat(2, 2).view(np.float64)
    runs, whole = np.zeros((count // RUN + 1, d, RUN), np.float32), count // RUN * RUN
    runs[:-1] = points[:whole].reshape(-1, RUN, d).transpose(0, 2, 1)
    runs[-1, :, : count - whole] = points[whole:].T
    runs = runs.view(np.float64)
    winners = np.empty((len(runs), RUN // 2))
    grain = _GRAIN // (RUN * n * d) + 1
    threads.over_ranges(lambda a, b: find_winners(runs, a, b, table, winners), len(runs), grain)
    return winners.view(np.float32).ravel()[:count].astype(np.int64)
