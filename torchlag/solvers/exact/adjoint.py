"""The adjoint solve at a solution on exact cells.

With H the Hessian and G′ the cells' part of it, it finds u = H⁻¹(rhs + G′ shift) in the free
columns, and the Hessian-vector product G′(shift − u).
"""

from ...ops.cells.clipper import Clipper, add_hessian_product, cut_cells, no_neighbours
from ...ops.linalg.vectors import clear
from ...ops.runtime.jit import Array, helper, service
from ...ops.runtime.structs import Service, floats
from .system import ExactSystem, form_hessian, scale_facets, solve


class AdjointSystem(ExactSystem):
    """The system at one item's solution. Its cells are given by their rows (y, φ) alone."""

    rhs = floats("n d+1")
    shift = floats("n d+1")
    solution = floats("n d+1")
    product = floats("n d+1")
    wants_product: bool
    solve_adjoint: Service
    clipper: Clipper


@helper
def _free_part(rhs: Array, volumes: Array, has_ridge: bool, part: Array) -> None:
    """The free columns of a right-hand side, projected on the Hessian's range."""
    d, last, excess = rhs.shape[1] - 1, part.shape[1] - 1, 0.0
    if not has_ridge:  # a constant in φ is then in the null space
        for i in range(len(rhs)):
            excess += rhs[i, d]
    for i in range(len(rhs)):
        for a in range(last):
            part[i, a] = rhs[i, a]
        part[i, last] = rhs[i, d] - excess * volumes[i]


@service
def solve_adjoint(adjoint: AdjointSystem) -> None:
    """Cut the cells, and fill in the solution and, if it is wanted, the product."""
    cells, shift, u, product = adjoint.cells, adjoint.shift, adjoint.solution, adjoint.product
    cut_cells(adjoint.clipper, cells, no_neighbours(adjoint.clipper), adjoint.volumes[:0])
    scale_facets(adjoint)
    adjoint.reuses_levels = False
    form_hessian(adjoint)
    clear(product)
    add_hessian_product(cells, adjoint.scales, 1.0, shift, product)
    for i in range(adjoint.n):
        for a in range(cells.block):
            u[i, a] = adjoint.rhs[i, a] + product[i, a]
    _free_part(u, adjoint.volumes, adjoint.noise.ridge > 0, adjoint.vector)
    solve(adjoint, adjoint.vector, adjoint.tolerance)
    found, fixed = adjoint.vector, cells.block - adjoint.block
    for i in range(adjoint.n):
        for a in range(cells.block):
            u[i, a] = found[i, a - fixed] if a >= fixed else 0.0
    if adjoint.wants_product:
        add_hessian_product(cells, adjoint.scales, -1.0, u, product)
