"""Domains: the measures whose cells are computed exactly."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import stored
from ..arguments import (
    TensorLike,
    as_choice,
    as_count,
    as_floats,
    as_masses,
    as_points,
    as_tensor,
    common_batch,
    refuse_rows,
    widen,
)
from ..ops.cells.domain import ExactIntegrator
from ..ops.runtime.jit import Array
from .base import WIDTHS, Measure, Pick, allow_loading, made_periodic
from .periods import as_flags
from .rings import are_ring_ends, check_rings, clean_ring
from .rules import RULES, check_room, sample_box, sample_shape
from .samples import Samples, drawn_from
from .shapes import Shape, cross, hull_shape, mesh_shape, polygon_shape, simplex_sizes
from .walls import walled


def _fixed(tensor: Tensor, name: str) -> Tensor:
    if tensor.requires_grad:
        raise ValueError(
            f"{name} requires a gradient, but a domain has none: detach it, or learn Samples"
        )
    return widen(tensor).clone()


def _derive_buffers(domain: "Domain", incompatible_keys: Any = None) -> None:
    """Work out what follows from a domain's buffers: when it is made, and after they are loaded."""
    domain._check_values(*domain._tensors())
    total, barycentre, spread, bounds = domain._statistics()
    if not np.all((total > 0) & (total < math.inf) & (spread > WIDTHS[0]) & (spread < WIDTHS[1])):
        raise ValueError(f"the {domain._kind} is too large or too small for float64: rescale it")
    domain.dimension, like = barycentre.shape[-1], getattr(domain, domain._fields[0])
    if (flags := getattr(domain, "periodic_axes", None)) is not None:
        domain._periodic = tuple(map(bool, flags.tolist()))
    width = spread * math.sqrt(12 / domain.dimension)
    derived = {"_total": total, "_barycentre": barycentre, "width": width, "_bounds": bounds}
    for name, value in derived.items():
        domain.register_buffer(name, like.new_tensor(value), persistent=False)


stored.keep_names(_derive_buffers)
allow_loading(_derive_buffers)  # a domain's pickle names its hook


class Domain(Measure):
    """A region with a piecewise constant density."""

    _total: Tensor
    _barycentre: Tensor
    _bounds: Tensor

    def _define(self, **buffers: Tensor) -> None:
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer)
        _derive_buffers(self)
        self.register_load_state_dict_post_hook(_derive_buffers)

    def _shape(self) -> Shape:
        return self._simplices(*(tensor.cpu().numpy() for tensor in self._tensors()))

    @staticmethod
    def _simplices(vertices: Array, /, *rest: Any, **more: Any) -> Shape:
        """The shape that the fields give. The first is the vertices."""
        raise NotImplementedError

    @classmethod
    def _integrator(cls, frame: Array, *fields: Array) -> ExactIntegrator:
        shape = cls._simplices((fields[0] - frame[:-1]) / frame[-1], *fields[1:])
        return ExactIntegrator(shape.pieces(), *shape.statistics()[1:], lambda: walled(shape))

    @classmethod
    def _check_values(cls, *fields: Tensor) -> None:
        as_points(fields[0], f"the {cls._kind}'s vertices")

    def _statistics(self) -> tuple[Any, Array, Any, Array]:
        shape = self._shape()
        if len(shape.simplices) == 0:
            raise ValueError(f"the {self._kind} is flat: no simplex has both size and density")
        return *shape.statistics(), shape.bounds

    def _size(self) -> Tensor:
        return self._total

    def _sample(self, count: int, rule: str, seed: int) -> tuple[Array, Array]:
        return sample_shape(self._shape(), count, rule, seed)

    @property
    def barycentre(self) -> Tensor:
        return self._barycentre

    @property
    def total(self) -> Tensor:
        return self._total

    @property
    def bounds(self) -> Tensor:
        return self._bounds

    def sample(self, count: int, rule: str = "sobol", seed: int = 0) -> Samples:
        """Samples whose weights sum to the domain's total.

        ``"sobol"`` and ``"random"`` give exactly ``count`` and depend on ``seed``. ``"grid"``, the
        midpoint rule, and ``"gauss"`` give about as many. Those of a periodic box are periodic.

        >>> len(Box([0, 0], [2, 1]).sample(200, "grid").points)
        200
        """
        count, rule = as_count(count, "count", 2), as_choice(rule, "rule", RULES)
        check_room(count * self.width.numel(), self.dimension)
        self._check_values(*self._tensors())
        points, weights = self._sample(count, rule, as_count(seed, "seed", 0))
        total = self._total
        samples = Samples(total.new_tensor(points), total.new_tensor(weights) * total[..., None])
        return made_periodic(drawn_from(samples, self._bounds), self._periodic)


class Box(Domain):
    """The box between two corners. It has exact cells up to 3D, and samples in any dimension.

    Corners (..., d) give each item of a batch its own box. ``periodic`` is True, or a flag for each
    axis: along those, the box has no walls, and a cell that leaves by one side enters by the other.

    >>> float(Box([0, 0], [2, 3]).total)
    6.0
    >>> Box([0, 0], [2, 3], periodic=[True, False]).periodic
    (True, False)
    """

    _kind, _fields = "box", ("lower", "upper")
    lower: Tensor
    upper: Tensor
    periodic_axes: Tensor

    def __init__(
        self,
        lower: TensorLike | float,
        upper: TensorLike | float,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        super().__init__()
        low = torch.atleast_1d(_fixed(as_floats(lower, "lower"), "lower"))
        high = torch.atleast_1d(_fixed(as_floats(upper, "upper"), "upper")).to(low.device)
        if low.shape[-1] != high.shape[-1] or low.numel() * high.numel() == 0:
            raise ValueError(
                "lower and upper must both have the shape (d,) or (..., d), "
                f"but have {tuple(low.shape)} and {tuple(high.shape)}"
            )
        batch = common_batch(lower=low.shape[:-1], upper=high.shape[:-1])
        low, high = (corner.expand(*batch, -1).contiguous() for corner in (low, high))
        self._define(lower=low, upper=high)
        made_periodic(self, as_flags(periodic, self.dimension))

    @classmethod
    def _check_values(cls, *fields: Tensor) -> None:
        for name, corner in zip(cls._fields, fields, strict=False):
            refuse_rows(~corner.isfinite(), f"{name} must be finite, but has NaN or infinity")
        refuse_rows(
            fields[1] <= fields[0], "the box is empty: upper must exceed lower, but does not"
        )

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether it is so along x, y, …"""
        return self._periodic or (False,) * self.dimension

    def _wrap(self, flags: tuple[bool, ...]) -> None:
        """Only then has it the buffer, so that a state can't be loaded into the wrong kind."""
        self._periodic = flags
        self.register_buffer("periodic_axes", torch.tensor(flags, device=self.lower.device))

    def _tensors(self) -> tuple[Tensor, ...]:
        return super()._tensors() + ((self.periodic_axes,) if self._periodic else ())

    @classmethod
    def _integrator(cls, frame: Array, *fields: Array) -> ExactIntegrator:
        bounds = (np.stack(fields[:2], -2) - frame[..., None, :-1]) / frame[..., None, -1:]
        return ExactIntegrator.of_box(
            bounds.reshape(-1, *bounds.shape[-2:]) if frame.ndim > 1 else bounds,
            *(flags.reshape(-1, flags.shape[-1])[0] for flags in fields[2:]),
        )

    def _picked(self, pick: Pick) -> "Box":
        return Box(pick("lower", 1), pick("upper", 1))

    def _statistics(self) -> tuple[Any, Array, Any, Array]:
        bounds = np.stack([self.lower.tolist(), self.upper.tolist()], -2)
        with np.errstate(over="ignore"):
            sides = bounds[..., 1, :] - bounds[..., 0, :]
            return (
                sides.prod(-1),
                bounds.mean(-2),
                np.hypot.reduce(sides, -1) / math.sqrt(12),
                bounds,
            )

    def _sample(self, count: int, rule: str, seed: int) -> tuple[Array, Array]:
        """In a batch, weightless copies fill up the boxes that a rule gives fewer."""
        batch, bounds = self.width.shape, self._bounds.cpu().numpy()
        drawn = [sample_box(bounds[item], count, rule, seed) for item in np.ndindex(*batch)]
        most = max(len(weights) for _, weights in drawn)
        points = [np.pad(x, ((0, most - len(x)), (0, 0)), "edge") for x, _ in drawn]
        weights = [np.pad(w, (0, most - len(w))) for _, w in drawn]
        return np.reshape(points, (*batch, most, -1)), np.reshape(weights, (*batch, most))

    def extra_repr(self) -> str:
        rest = f", periodic={self._periodic}" if self._periodic else ""
        if self.width.ndim:
            return f"batch={tuple(self.width.shape)}, dimension={self.dimension}{rest}"
        return f"lower={self.lower.tolist()}, upper={self.upper.tolist()}{rest}"


class Polygon(Domain):
    """A simple polygon, convex or not, less its holes. Rings may wind either way.

    >>> square = [[0, 0], [3, 0], [3, 3], [0, 3]]
    >>> round(float(Polygon(square, holes=[[[1, 1], [2, 1], [2, 2], [1, 2]]]).total), 9)
    8.0
    """

    _kind, _fields = "polygon", ("vertices", "ring_ends")
    _simplices = staticmethod(polygon_shape)
    vertices: Tensor  # the outline, then each hole
    ring_ends: Tensor  # where each of them ends in ``vertices``

    def __init__(self, vertices: TensorLike, holes: Iterable[TensorLike] = ()) -> None:
        super().__init__()
        given = {"vertices": vertices} | {f"holes[{k}]": hole for k, hole in enumerate(holes)}
        tensors = [_fixed(as_points(ring, name, 2), name) for name, ring in given.items()]
        rings = [clean_ring(t.cpu().numpy(), name) for t, name in zip(tensors, given, strict=True)]
        check_rings(rings, list(given))
        ends = torch.tensor([len(ring) for ring in rings], device=tensors[0].device).cumsum(0)
        self._define(vertices=tensors[0].new_tensor(np.concatenate(rings)), ring_ends=ends)
        areas = [abs(cross(r - r[0], np.roll(r, -1, 0) - r[0]).sum()) / 2 for r in rings]
        if abs(2 * areas[0] - sum(areas) - float(self._total)) > 1e-9 * areas[0]:
            raise ValueError("the polygon could not be triangulated: give it as a Mesh instead")

    @classmethod
    def _check_values(cls, *fields: Tensor) -> None:
        super()._check_values(*fields)
        vertices, ends = fields
        if not are_ring_ends(ends.tolist(), len(vertices)):
            raise ValueError(
                f"ring_ends must cut the {len(vertices)} vertices into rings of three or more, "
                f"but is {ends.tolist()}"
            )

    @classmethod
    def _restored(cls, saved: Mapping[str, Tensor]) -> "Polygon":
        outline, *holes = saved["vertices"].tensor_split(saved["ring_ends"][:-1])
        return cls(outline, holes)


def _low_dimensional(vertices: TensorLike) -> Tensor:
    points = _fixed(as_points(vertices, "vertices"), "vertices")
    if points.shape[1] > 3:
        raise ValueError(
            f"vertices must have 1, 2 or 3 columns, but has {points.shape[1]}: "
            "use Samples in more dimensions"
        )
    return points


class Polytope(Domain):
    """The convex hull of some points: a prism, a cylinder.

    >>> round(6 * float(Polytope([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]).total), 9)
    1.0
    """

    _kind, _fields = "polytope", ("vertices",)
    _simplices = staticmethod(hull_shape)
    vertices: Tensor

    def __init__(self, vertices: TensorLike) -> None:
        super().__init__()
        points = _low_dimensional(vertices)
        extents = torch.linalg.svdvals(points - points.mean(0))
        rounding = 1e-15 * points.abs().max() * math.sqrt(len(points))
        if len(points) <= points.shape[1] or extents[-1] <= 1e-11 * extents[0] + rounding:
            raise ValueError(
                f"the polytope is flat: its vertices do not span {points.shape[1]} dimensions"
            )
        self._define(vertices=points)


def _check_indices(simplices: Tensor, count: int) -> None:
    refuse_rows(
        ~((simplices >= 0) & (simplices < count) & (simplices == simplices.round())).all(1),
        f"simplices must index vertices from 0 to {count - 1}, but has a bad index",
    )


class Mesh(Domain):
    """Triangles or tetrahedra that do not overlap, with one density each (1 by default).

    >>> float(Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]], [1, 3]).total)
    2.0
    """

    _kind, _fields = "mesh", ("vertices", "simplices", "density")
    _simplices = staticmethod(mesh_shape)
    vertices: Tensor
    simplices: Tensor
    density: Tensor

    def __init__(
        self, vertices: TensorLike, simplices: TensorLike, density: TensorLike | None = None
    ) -> None:
        super().__init__()
        points, given = _low_dimensional(vertices), as_tensor(simplices, "simplices")
        count, d = points.shape
        if given.ndim != 2 or given.shape[1] != d + 1 or len(given) == 0:
            raise ValueError(
                f"simplices must have the shape (count, {d + 1}) for vertices in {d}D, "
                f"but has {tuple(given.shape)}"
            )
        exact = widen(given, points)
        _check_indices(exact, count)
        indices = exact.long()
        masses = points.new_ones(len(indices))
        if density is not None:
            masses = _fixed(as_masses(density, "density", len(indices), "simplex"), "density")
        self._define(vertices=points, simplices=indices, density=masses.to(points.device))
        covered = simplex_sizes(self._shape().simplices).sum()
        repeats = len(indices.sort(1).values.unique(dim=0)) < len(indices)
        if repeats or covered > (1 + 1e-9) * self._bounds.diff(dim=0).prod():
            raise ValueError("simplices must not overlap, but some do, or are listed twice")

    @classmethod
    def _check_values(cls, *fields: Tensor) -> None:
        super()._check_values(*fields)
        vertices, simplices, density = fields
        _check_indices(simplices, len(vertices))
        as_masses(density, "density", len(simplices), "simplex")

    def _size(self) -> Tensor:
        sizes = torch.linalg.det(self.vertices[self.simplices].diff(dim=1)).abs()
        return torch.where(self.density > 0, sizes, 0.0).sum() / math.factorial(self.dimension)
