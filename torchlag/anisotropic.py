"""Anisotropic power diagrams, fitted to the grains' volumes, centroids and covariances."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .arguments import TensorLike, as_count, as_floats, as_number, widen
from .autograd.anisotropic import AnisotropicOutputs, solve_with_derivative
from .calls.noise import centred, with_noise
from .calls.options import Callback, Options, calling_back, check_measure, check_options
from .calls.rows import Rows, check_rows
from .measures.base import Measure, describe, group_of, periodic_axes, snapshot
from .measures.periods import periods_of, wrapped, wrapped_rows
from .measures.rules import check_room
from .measures.samples import Samples
from .ops.quadratic.forms import Parts, times, unpacked
from .solvers.problems.anisotropic import constants as C
from .tessellation.anisotropic import AnisotropicTessellation


def _options(measure: Any, t: Any, samples: Any, **rest: Any) -> Options:
    if isinstance(measure, Measure) and measure.dimension not in (2, 3):
        raise ValueError(f"measure must have 2 or 3 dimensions, but has {measure.dimension}")
    if group_of(check_measure(measure)):
        raise ValueError("measure must be whole: an anisotropic fit can't share it among ranks")
    if samples is not None and as_count(samples, "samples", 2) and isinstance(measure, Samples):
        raise ValueError("samples is for a domain, and this measure has its own: leave it out")
    dilation = 1 / min(max(as_number(t, "t", 0), 1 / C.MOST_T), C.MOST_T)
    options = check_options(measure, eps=0, backend="torch", dilation=dilation, **rest)
    return options._replace(double=options.double._replace(is_sampled=True))


def _samples_of(measure: Any, count: int | None, cells: int) -> Measure:
    """Samples as they are, or a grid over a domain."""
    if isinstance(measure, Samples):
        return measure
    usual = min(max(C.PER_CELL[measure.dimension - 2] * cells, C.FEWEST), C.MOST)
    count = count or max(usual, C.LEAST_PER_CELL * cells)
    check_room(count * measure.width.numel(), measure.dimension, "samples")
    grid: Samples = measure.sample(count, "grid")
    return grid


def _check_moments(
    centroids: TensorLike,
    volumes: TensorLike | None,
    covariances: TensorLike | None,
    mask: TensorLike | None,
    measure: Measure,
) -> tuple[Rows, Tensor]:
    """The rows, and the covariances in their shape. The solve checks those for their values."""
    if covariances is None:
        raise ValueError("covariances is None: grains have them from an image, or from ellipses")
    rows, d = check_rows("centroids", centroids, volumes, mask, measure), measure.dimension
    rows, given = rows.beside(
        as_floats(covariances, "covariances"), "covariances", "centroid", d, d
    )
    return rows, torch.where(rows.mask[..., None, None], given, 0.0)


def _start_forms(
    start: Any, rows: Rows, origins: Tensor, width: Tensor, measure: Measure
) -> Tensor | None:
    """An earlier fit's functions about the origins, in the frame. A row that it lacks has NaN."""
    if start is None:
        return None
    if not isinstance(start, AnisotropicTessellation):
        raise ValueError(
            "start must be an earlier anisotropic fit's result, but is of the type "
            f"{type(start).__name__}"
        )
    shape, earlier = tuple(rows.points.shape), tuple(start.seeds.shape)
    if earlier != shape[-len(earlier) :]:
        raise ValueError(
            f"start must come from centroids of the shape {shape}, but came from {earlier}"
        )
    seeds, matrices, weights, temperature = (
        widen(x.detach(), rows.points)
        for x in (start.seeds, start.matrices, start.weights, start.temperature)
    )
    slopes = times(matrices, spokes := wrapped(measure, seeds - origins))
    heights = torch.where(matrices[..., 0, 0] > 0, weights - (slopes * spokes).sum(-1), math.nan)
    bends = (2 * width[..., None] ** 2 * matrices).expand(*shape, -1)
    return Parts(heights, 2 * width * slopes, bends).forms() / temperature[..., None, None]


def _assemble(
    solved: AnisotropicOutputs, rows: Rows, origins: Tensor, width: Tensor, measure: Measure
) -> AnisotropicTessellation:
    """In the user's units, from forms and moments about the origins. ``width`` is (..., 1, 1)."""
    parts, d = Parts.of(solved.forms), measure.dimension
    places, peaks, _ = parts.summit()
    unit = (rows.mean(parts.matrix.det().log()[..., None]) / d).exp()  # the matrices' mean size
    temperature = (2 * width**2 / unit)[..., 0]
    least = torch.where(rows.mask, peaks, math.inf).amin(-1, keepdim=True)
    masses, first, second = unpacked(solved.moments)
    divisors = (masses + 1e-30 * rows.volumes + ~rows.mask)[..., None]
    offsets, total = first / divisors, widen(measure.total, rows.points)[..., None]
    spreads = second / divisors[..., None] - offsets[..., None] * offsets[..., None, :]
    used = rows.mask[..., None, None]
    return AnisotropicTessellation(
        seeds=rows.kept(origins + width * places),
        matrices=torch.where(used, parts.matrix / unit[..., None], 0.0),
        weights=torch.where(rows.mask, (peaks - least) * temperature, 0.0),
        temperature=temperature[..., 0],
        volumes=rows.narrow(torch.where(rows.mask, masses * total, 0.0)),
        centroids=rows.narrow(rows.kept(origins + width * offsets)),
        covariances=rows.narrow(torch.where(used, width[..., None] ** 2 * spreads, 0.0)),
        hard_volumes=rows.narrow(solved.masses * total.detach()),
        volume_error=rows.narrow((solved.masses - rows.volumes.detach()).abs().sum(-1)),
        gap=solved.gap,
        iterations=solved.steps,
        converged=solved.converged,
        measure=snapshot(measure),
    )


def fit_anisotropic(
    centroids: TensorLike,
    volumes: TensorLike | None,
    covariances: TensorLike,
    measure: Measure,
    *,
    t: float = 100,
    samples: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    on_failure: str = "raise",
    start: AnisotropicTessellation | None = None,
    mask: TensorLike | None = None,
    callback: Callback | None = None,
) -> AnisotropicTessellation:
    """Fit curved cells to centroids (..., N, d), volumes (..., N) and covariances (..., N, d, d).

    d is 2 or 3. The volumes are scaled to the measure's total. The centroids are shifted so that
    their mean is its barycentre, unless errors of 5% in the volumes would explain the offset.
    A small ``t`` keeps each cell near its grain's own ellipsoid, and a large one follows the
    moments more closely: 100 suits measured tables, and 1e4 moments that were taken from the very
    samples. A domain is sampled on a grid of about ``samples`` points, by default 400 for each cell
    in 2D and 2,000 in 3D. ``tol`` is the relative error allowed in each cell's equations.
    ``start`` is an earlier fit, which saves steps if it is near. The other keywords are those of
    ``fit``. A periodic box wraps the cells, and so do its samples.

    >>> import torchlag as tl
    >>> laths = [[[16 / 12, 0], [0, 1 / 12]]] * 2
    >>> tess = tl.fit_anisotropic([[2, 0.5], [2, 1.5]], [4, 4], laths, tl.Box([0, 0], [4, 2]))
    >>> tess.labels([[0.2, 0.9], [3.8, 1.1]]).tolist()
    [0, 1]
    """
    options = _options(measure, t, samples, tol=tol, max_iter=max_iter, on_failure=on_failure)
    rows, spreads = _check_moments(centroids, volumes, covariances, mask, measure)
    sampled = _samples_of(measure, samples, rows.mask.shape[-1])
    _, tensors, frame = describe(sampled)
    origin, width = widen(frame, rows.points)[..., None, :].split([measure.dimension, 1], -1)
    (offsets, laps), home = wrapped_rows(measure, rows.points - origin), origin
    centre = widen(sampled.barycentre, rows.points)[..., None, :] - origin  # 0, with a derivative
    if periodic_axes(measure):  # each cell is fitted in the box, and goes back to its centroid
        tensors = *tensors, periods_of(measure, frame)[..., 0, :]
        home = origin + laps * periods_of(measure, origin)
        centre = torch.where(periods_of(measure, centre) > 0, 0.0, centre)
    spokes = centred(with_noise(rows, *C.NOISE), offsets, centre, measure)
    spokes = rows.kept(spokes + centre) / width
    origins = home + width * spokes.detach()
    settings = options.settings(rows.given.dtype)
    given = spokes, rows.volumes, spreads / width[..., None] ** 2
    earlier = _start_forms(start, rows, origins, width, measure)
    with calling_back(callback):
        solved = solve_with_derivative(
            *given, rows.mask, frame, settings, tensors, earlier, sampled is measure
        )
    return _assemble(solved, rows, origins, width, measure)


class AnisotropicFit(nn.Module):
    """``fit_anisotropic`` as a module, which is called with centroids, volumes and covariances."""

    def __init__(
        self,
        measure: Measure,
        *,
        t: float = 100,
        samples: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        on_failure: str = "raise",
    ) -> None:
        super().__init__()
        self.measure, self.t, self.samples = measure, t, samples
        self.tol, self.max_iter, self.on_failure = tol, max_iter, on_failure
        _options(measure, **self._keywords())

    def _keywords(self) -> dict[str, Any]:
        names = "t", "samples", "tol", "max_iter", "on_failure"
        return {name: getattr(self, name) for name in names}

    def forward(
        self,
        centroids: TensorLike,
        volumes: TensorLike | None,
        covariances: TensorLike,
        *,
        start: AnisotropicTessellation | None = None,
        mask: TensorLike | None = None,
        measure: Measure | None = None,
        callback: Callback | None = None,
    ) -> AnisotropicTessellation:
        """The fitted tessellation, differentiable in all three and in any samples.

        ``measure`` stands in for the module's own in this call.
        """
        own = self.measure if measure is None else measure
        given = centroids, volumes, covariances
        return fit_anisotropic(
            *given, own, start=start, mask=mask, callback=callback, **self._keywords()
        )

    def extra_repr(self) -> str:
        return f"t={self.t}, samples={self.samples}, tol={self.tol}"
