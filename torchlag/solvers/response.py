"""How the cells at a solution answer a load: the part of a derivative that depends on the measure.

With H the Hessian and G′ the cells' part of it, that is u = H⁻¹(load + G′ shift) in the free
columns, and the image G′(shift − u).
"""

import numpy as np

from ..integrators.clipper import Clipper, add_curve, cut_cells, no_hints
from ..integrators.soft import SoftIntegrator
from ..kernels.linear.sparse import Springs
from ..kernels.linear.vectors import clear
from ..kernels.runtime.jit import Array, brief, service
from ..kernels.runtime.structs import Service, floats
from . import constants as K
from .linear.hessian import Hessian
from .linear.system import System, form, solve, weigh_facets


class Response(System):
    """The system at one item's solution. Its cells come with only their functions and blur."""

    item: int
    scale: float  # the generators'
    load = floats("n d+1")
    shift = floats("n d+1")
    solution = floats("n d+1")
    image = floats("n d+1")
    wants_image: bool
    respond: Service
    clipper: Clipper


@brief
def _free_part(right: Array, volumes: Array, part: Array) -> None:
    """The last columns, less what no change in the potentials could answer."""
    d, last, excess = right.shape[1] - 1, part.shape[1] - 1, 0.0
    for i in range(len(right)):
        excess += right[i, d]
    for i in range(len(right)):
        for a in range(last):
            part[i, a] = right[i, a]
        part[i, last] = right[i, d] - excess * volumes[i]


@service
def respond_exactly(response: Response) -> None:
    """On a domain."""
    cells, shift, u, image = response.cells, response.shift, response.solution, response.image
    cut_cells(response.clipper, cells, no_hints(response.clipper), response.volumes[:0])
    weigh_facets(response)
    form(response)
    clear(image)
    add_curve(cells, response.scales, 1.0, shift, image)
    for i in range(response.n):
        for a in range(cells.block):
            u[i, a] = response.load[i, a] + image[i, a]
    _free_part(u, response.volumes, response.vector)
    solve(response, response.vector, response.tolerance)
    found, fixed = response.vector, cells.block - response.block
    for i in range(response.n):
        for a in range(cells.block):
            u[i, a] = found[i, a - fixed] if a >= fixed else 0.0
    if response.wants_image:
        add_curve(cells, response.scales, -1.0, u, image)


class SoftResponder:
    """On samples, which have derivatives of their own. Those arrays are (B, M, d) and (B, M)."""

    def __init__(
        self,
        measure: SoftIntegrator,
        changes: tuple[Array, Array] | None = None,
        gradients: tuple[Array, Array] | None = None,
    ) -> None:
        self.measure, self.changes, self.gradients = measure, changes, gradients

    def __call__(self, response: Response) -> None:
        item, block, volumes, shift = (
            response.item,
            response.block,
            response.volumes,
            response.shift,
        )
        cells = self.measure.cells(response.cells.affine, response.cells.blur, volumes)
        assert cells is not None
        direct = np.zeros_like(shift)
        if self.changes and any(change[item].any() for change in self.changes):
            direct = cells.push_forward(self.changes[0][item], self.changes[1][item])
        right = response.load + direct + (cells.curve(shift) if shift.any() else 0.0)
        _free_part(right, volumes, response.vector)
        springs = Springs(response.ends, response.directions, response.stiffness)
        damping = K.LONE_DAMPING * volumes / (response.scale or 1.0)
        hessian = Hessian(cells.curvature(block), block, volumes, springs, damping)
        u = response.solution
        u[:, :-block], u[:, -block:] = 0.0, hessian.solve(response.vector, response.tolerance)
        response.residual = hessian.residual
        if response.wants_image:
            response.image[:] = direct + cells.curve(shift - u)
        if self.gradients:
            self.gradients[0][item], self.gradients[1][item] = cells.pull_back(shift - u)
