"""Time each hot kernel on one core, beside what that core can do."""

import time
from collections.abc import Callable

import numpy as np
import torch
from run import cube, sobol, uniform

import torchlag as tl
from torchlag.kernels.cells.trees import spatial_order
from torchlag.kernels.linear.cholesky import Cholesky
from torchlag.kernels.linear.multigrid import GaussSeidel
from torchlag.kernels.linear.sparse import multiply
from torchlag.measures.prepare import integrator
from torchlag.solvers.linear.hessian import Hessian


def seconds(function: Callable[[], object]) -> float:
    """The best time in a second of runs."""
    times: list[float] = []
    while sum(times[1:]) < 1:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def solved(count: int, d: int, measure: tl.Measure) -> tuple[Callable[..., object], np.ndarray]:
    """A function that measures the cells of a solved transport, and their volumes."""
    case = uniform(count, d)
    order = spatial_order(case["points"], 4)
    volumes = case["volumes"][order]
    tess = tl.transport(case["points"][order], volumes, cube(d))
    affine = np.column_stack([tess.generators.numpy(), tess.potentials.numpy()])
    frame = torch.tensor([0.0] * d + [1.0], dtype=torch.float64)
    ready = integrator(measure._kind, *measure._geometry(), frame)
    return lambda blur=0.0, near=None: ready.cells(affine, blur, volumes, near=near), volumes


def row(kernel: str, time: float, unit: str, count: int, ideal: float, bound: str) -> None:
    """Print a kernel's time for each unit of work, and the share of a bound that it reaches."""
    print(f"| {kernel} | {1e9 * time / count:,.3g} ns a {unit} | {ideal / time:.0%} of {bound} |")


def main() -> None:
    """Print the table."""
    torch.set_num_threads(1)
    square, stream = torch.rand(1000, 1000).double(), torch.rand(2**25).double()
    peak, bandwidth = 1e9 / seconds(lambda: square @ square), 2**28 / seconds(stream.sum)
    print(f"The core does {peak / 1e9:.1f} billion multiply-adds a second in a matrix product,")
    print(
        f"and reads {bandwidth / 1e9:.1f} GB a second.\n\n| Kernel | Time | Share |\n|---|---|---|"
    )
    for d in (2, 3):
        cells, volumes = solved(100_000, d, cube(d))
        found = cells()
        taken = seconds(lambda cells=cells, found=found: cells(near=found))
        # The least that any clipping does: place each vertex, and integrate each facet.
        work = len(found.diagram.pairs) * (40 if d == 2 else 400)
        row(f"Cells in {d}D", taken, "cell", len(volumes), work / peak, "the multiply-adds")
        matrix = Hessian(found, found.curvature(d + 1), volumes).matrix
        vector, smoother = np.ones((len(volumes), d + 1)), GaussSeidel(matrix)
        reading, entries = (
            (matrix.blocks.nbytes + matrix.columns.nbytes) / bandwidth,
            len(matrix[1]),
        )
        for name, function in {
            "Sparse product": lambda m=matrix, v=vector: multiply(m, v),
            "Gauss-Seidel sweep": lambda s=smoother, v=vector: s.sweep(v, np.zeros_like(v), False),
        }.items():
            row(f"{name} in {d}D", seconds(function), "block", entries, reading, "the bandwidth")
    cells, volumes = solved(1000, 2, cube(2))
    found = cells()
    hessian = Hessian(found, found.curvature(3), volumes)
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
    cells, _ = solved(1000, 2, tl.Samples(sobol(10**6)))
    pairs = 64 * len(cells(3e-6).softmax.near.cells)
    # A score, an exponential of degree 14 with six squarings, and three moments.
    row(
        "Soft cells",
        seconds(lambda: cells(3e-6)),
        "pair",
        pairs,
        27 * pairs / peak,
        "the multiply-adds",
    )


if __name__ == "__main__":
    main()
