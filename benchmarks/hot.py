"""Time each hot kernel on one core, beside what that core can do."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from report import Report
from run import cube, sobol, uniform
from timing import in_turns, turn_of

import torchlag as tl
from torchlag.measures.base import describe, integrator
from torchlag.ops.cells.diagram import build_run_tree, sweep_run
from torchlag.ops.cells.runs import Diagram, Run
from torchlag.ops.cells.trees import spatial_order
from torchlag.ops.linalg.cholesky import Cholesky
from torchlag.ops.linalg.hessian import BlockHessian, PairHessian
from torchlag.ops.linalg.sparse import GaussSeidel, multiply
from torchlag.ops.runtime.jit import size, variant
from torchlag.ops.softmax.base import SoftFunctions
from torchlag.ops.softmax.lanes import TILE
from torchlag.ops.softmax.on_numba import NumbaBackend, NumbaSoftmax
from torchlag.ops.softmax.pruned import begin, enter


def seconds(function: Callable[[], object]) -> float:
    """The time of its best turn in a second."""
    function()  # which may compile
    return in_turns([turn_of(function)], seconds=1).min()


def solved(count: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The functions and the volumes of a solved transport."""
    case = uniform(count, d)
    order = spatial_order(case["points"], 4)
    volumes = case["volumes"][order]
    tess = tl.transport(case["points"][order], volumes, cube(d))
    return np.column_stack([tess.generators.numpy(), tess.potentials.numpy()]), volumes


@numba.njit
def _candidates(batch: Any, slack: np.ndarray, lists: np.ndarray, sizes: np.ndarray) -> int:
    tiles, height = begin(batch, 0, slack, lists, sizes)
    count = 0
    for leaf in range(tiles):
        count += enter(batch, 0, leaf, leaf == 0, slack, lists[:height], sizes)[5]
    return count


def soft(cells: int, count: int, eps: float) -> tuple[NumbaSoftmax, int]:
    """Such cells on samples, and the pairs of a sample and a cell that pruning leaves."""
    z = torch.tensor(np.vstack([sobol(count).T, np.full(count, -1.0)])).contiguous()[None]
    backend = NumbaBackend(z, -z[:, -1] / count, 15.0, {})
    affine, volumes = (torch.tensor(table)[None] for table in solved(cells, 2))
    sizes, which = volumes[..., None], torch.zeros(1, dtype=torch.int64)
    given = affine, sizes, 0 * sizes, affine.new_full((1, 1, 1), eps), cells * sizes, which
    softmax = backend.softmax(SoftFunctions(*given))
    return softmax, TILE * _candidates(softmax.batch, *backend.work_space(cells)[1:])


def exact(count: int, d: int) -> tuple[Run, BlockHessian]:
    """A run that finds such cells from their own neighbours, and their Hessian."""
    (affine, volumes), (kind, tensors, _) = solved(count, d), describe(cube(d))
    box = integrator(kind, torch.tensor([0.0] * d + [1.0], dtype=torch.float64), tensors)
    found, again = (Diagram(d=d, block=d + 1, affine=affine) for _ in range(2))
    run = Run(d=d, block=d + 1, region=box.region, diagram=found, last=count)
    run.set(background=1, facet_background=1, sweep=variant(sweep_run, d))
    build_run_tree(run, size(d))
    sweep_run(run, size(d))
    run.set(diagram=again, neighbours=found.neighbours)
    run.tree.n = 0
    scales = 1 / np.linalg.norm(np.subtract(*affine[found.pairs.T, :-1]), axis=1)
    return run, BlockHessian(PairHessian(found.pairs, found.blocks, scales), d + 1, volumes)


def main() -> None:
    """Print the table."""
    torch.set_num_threads(1)
    square, stream = torch.rand(1000, 1000).double(), torch.rand(2**25).double()
    peak, bandwidth = 1e9 / seconds(lambda: square @ square), 2**28 / seconds(stream.sum)
    report = Report()
    report.say(
        f"The core does {peak / 1e9:.1f} billion multiply-adds a second in a matrix product,"
    )
    report.say(f"and reads {bandwidth / 1e9:.1f} GB a second.")
    report.section("On one core", "Kernel", "Time", "Share")

    def row(kernel: str, time: float, unit: str, count: int, ideal: float, bound: str) -> None:
        """A kernel's time for each unit of work, and the share of a bound that it reaches."""
        report.row(
            kernel, f"{1e9 * time / count:,.1f} ns a {unit}", f"{ideal / time:.0%} of {bound}"
        )

    for d in (2, 3):
        (run, hessian), count = exact(100_000, d), 100_000
        taken = seconds(lambda run=run, d=d: sweep_run(run, size(d)))
        # The least that any clipping does: place each vertex, and integrate each facet.
        work = run.diagram.facets * (40 if d == 2 else 400)
        row(f"Cells in {d}D", taken, "cell", count, work / peak, "the multiply-adds")
        matrix = hessian.matrix
        vector, smoother = np.ones((count, d + 1)), GaussSeidel(matrix)
        reading, entries = (
            (matrix.half.blocks.nbytes + matrix.half.columns.nbytes) / bandwidth,
            len(matrix.half.columns),
        )
        for name, function in {
            "Sparse product": lambda m=matrix, v=vector: multiply(m, v),
            "Gauss-Seidel sweep": lambda s=smoother, v=vector: s.forward(v),
        }.items():
            row(f"{name} in {d}D", seconds(function), "block", entries, reading, "the bandwidth")
    _, hessian = exact(1000, 2)
    lengths = np.diff(hessian.inverse._factor[2])
    products, taken = (
        (lengths * (lengths - 1)).sum() // 2,
        seconds(lambda: Cholesky(hessian.matrix)),
    )
    row(
        "Cholesky, 1,000 cells",
        taken,
        "block product",
        products,
        27 * products / peak,
        "the multiply-adds",
    )
    softmax, pairs = soft(1000, 10**6, 3e-6)
    # A score, an exponential of degree 14 with six squarings, and three moments.
    row(
        "Soft cells",
        seconds(lambda: softmax.integrals(3)),
        "pair",
        pairs,
        27 * pairs / peak,
        "the multiply-adds",
    )


if __name__ == "__main__":
    main()
