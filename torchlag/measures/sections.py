"""The 2D measure in which a plane cuts a 3D one."""

import numpy as np
from torch import Tensor

from ..arguments import refuse_items, widen
from ..ops.runtime.jit import Array
from .base import Description, Measure, periodic_axes
from .domains import Box, Mesh, Polytope
from .shapes import Shape, hull_shape, mesh_shape

# With a tetrahedron's vertices in rising order, and so many of them below the plane: the triangles
# of its section, each as the three edges on which its corners lie.
_TRIANGLES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def other_axes(axis: int) -> list[int]:
    """A section's own axes, in their order."""
    return [a for a in range(3) if a != axis]


def _triangles(shape: Shape, axis: int, position: float) -> tuple[Array, Array]:
    """Those in which the plane cuts the tetrahedra, (T, 3, 2), and their densities."""
    order = shape.simplices[..., axis].argsort(1)
    corners = np.take_along_axis(shape.simplices, order[..., None], 1)
    heights, places = corners[..., axis], corners[..., other_axes(axis)]
    is_below = heights <= position if position < heights.max() else heights < position
    triangles, densities = [], []
    for count, kinds in _TRIANGLES.items():
        rows = np.flatnonzero(is_below.sum(1) == count)[:, None]
        for edges in kinds:
            low, high = np.transpose(edges)
            steps = (position - heights[rows, low]) / (heights[rows, high] - heights[rows, low])
            start, end, steps = places[rows, low], places[rows, high], steps[..., None]
            triangles.append(np.where(steps == 1, end, start + steps * (end - start)))
            densities.append(shape.density[rows[:, 0]])
    return np.concatenate(triangles), np.concatenate(densities)


def _base_of_prism(vertices: Array, axis: int) -> Array | None:
    """The vertices of one end, if those of the other end are the same and there are no more."""
    heights, places = vertices[:, axis], vertices[:, other_axes(axis)]
    is_lower, is_upper = heights == heights.min(), heights == heights.max()
    lower, upper = np.unique(places[is_lower], axis=0), np.unique(places[is_upper], axis=0)
    return lower if (is_lower | is_upper).all() and np.array_equal(lower, upper) else None


def _section_of_simplices(kind: str, fields: list[Array], axis: int, position: float) -> Measure:
    shape = hull_shape(*fields) if kind == "polytope" else mesh_shape(*fields)
    triangles, density = _triangles(shape, axis, position)
    vertices = triangles.reshape(-1, 2)
    indices = np.arange(len(vertices)).reshape(-1, 3)
    if len(mesh_shape(vertices, indices, density).simplices) == 0:
        raise ValueError(f"the {kind} has no area in the plane at the position {position:g}")
    if kind == "polytope":
        return Polytope(np.unique(vertices, axis=0))
    return Mesh(vertices, indices, density)


def section_of(measure: Measure, region: Description, axis: int, position: Tensor) -> Measure:
    """The section of the region that a measure's cells are cut from, at positions (...,)."""
    flags, kept = periodic_axes(measure) or (False,) * 3, other_axes(axis)
    refuse_items(~position.isfinite(), "position must be finite, but is not{}")
    if not flags[axis]:
        lower, upper = widen(measure.bounds.detach(), position)[..., axis].unbind(-1)
        refuse_items(
            (position < lower) | (position > upper),
            f"position must lie from {lower.min():g} to {upper.max():g}, but does not{{}}",
        )
    if region.kind.endswith("box"):
        lower, upper = (corner.detach()[..., kept] for corner in region.tensors[:2])
        return Box(lower, upper, [flags[a] for a in kept])
    fields, device = [own.numpy(force=True) for own in region.tensors], measure.bounds.device
    if region.kind == "polytope" and (base := _base_of_prism(fields[0], axis)) is not None:
        return Polytope(base).to(device)
    if position.numel() != 1 or position.requires_grad:
        raise ValueError(
            f"position must be one number that needs no gradient, since the {region.kind}'s own "
            "section changes with it. A box takes any positions, as does a prism along its axis"
        )
    return _section_of_simplices(region.kind, fields, axis, float(position)).to(device)
