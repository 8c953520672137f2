"""How the exact cells at a solution answer a load.

With H the Hessian and G′ the cells' part of it, that is u = H⁻¹(load + G′ shift) in the free
columns, and the image G′(shift − u).
"""

from ...ops.cells.clipper import Clipper, add_curve, cut_cells, no_hints
from ...ops.linalg.vectors import clear
from ...ops.runtime.jit import Array, helper, service
from ...ops.runtime.structs import Service, floats
from .system import System, form, solve, weigh_facets


class Response(System):
    """The system at one item's solution. Its cells come with only their functions and blur."""

    load = floats("n d+1")
    shift = floats("n d+1")
    solution = floats("n d+1")
    image = floats("n d+1")
    wants_image: bool
    respond: Service
    clipper: Clipper


@helper
def _free_part(right: Array, volumes: Array, is_loose: bool, part: Array) -> None:
    """The last columns, less what no change in the potentials could answer."""
    d, last, excess = right.shape[1] - 1, part.shape[1] - 1, 0.0
    for i in range(0 if is_loose else len(right)):
        excess += right[i, d]
    for i in range(len(right)):
        for a in range(last):
            part[i, a] = right[i, a]
        part[i, last] = right[i, d] - excess * volumes[i]


@service
def respond(response: Response) -> None:
    """Fill in the solution and, if it is wanted, the image."""
    cells, shift, u, image = response.cells, response.shift, response.solution, response.image
    cut_cells(response.clipper, cells, no_hints(response.clipper), response.volumes[:0])
    weigh_facets(response)
    response.is_sequel = False
    form(response)
    clear(image)
    add_curve(cells, response.scales, 1.0, shift, image)
    for i in range(response.n):
        for a in range(cells.block):
            u[i, a] = response.load[i, a] + image[i, a]
    _free_part(u, response.volumes, response.noise.tether > 0, response.vector)
    solve(response, response.vector, response.tolerance)
    found, fixed = response.vector, cells.block - response.block
    for i in range(response.n):
        for a in range(cells.block):
            u[i, a] = found[i, a - fixed] if a >= fixed else 0.0
    if response.wants_image:
        add_curve(cells, response.scales, -1.0, u, image)
