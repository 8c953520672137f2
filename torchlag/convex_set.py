"""The paper's other objects on the set C: its support function, membership and two of its uses."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .arguments import TensorLike, as_number, widen
from .calls.options import check_measure
from .calls.rows import Rows, check_rows
from .fitting import fit, transport
from .measures.base import Measure, together
from .measures.periods import refuse_periodic
from .measures.samples import Samples, count_of
from .projection import ConvexOrderProjection
from .tessellation.result import Tessellation, local_of


def _rows(
    what: str, name: str, points: TensorLike, volumes: TensorLike | None, measure: Measure
) -> Rows:
    with together(measure):
        refuse_periodic(measure, what)
        return check_rows(name, points, volumes, None, check_measure(measure))


def _in_cell_sizes(offsets: Tensor, rows: Rows, measure: Measure) -> Tensor:
    """The weighted RMS length of offsets (..., N, d), over the mean cell size."""
    n, d = offsets.shape[-2:]
    length = rows.mean(offsets.detach() ** 2).sum((-2, -1)).sqrt()
    return length / (widen(measure.width, length) * n ** (-1 / d))


def _tolerance(tol: float | None, rows: Rows, double: float, single: float) -> float:
    if tol is not None:
        return as_number(tol, "tol", 0)
    return double if rows.given.dtype == torch.float64 else single


def support_function(
    generators: TensorLike, volumes: TensorLike | None, measure: Measure, **options: Any
) -> Tensor:
    """The paper's F(Y): the greatest Σ vᵢ⟨yᵢ, bᵢ⟩ over all B in C, with the volumes normalised.

    C holds the centroids B that parts of the measure with those volumes can have. F is convex and
    homogeneous, and its gradient in yᵢ is vᵢ times the centroid of cell i. On samples it uses the
    hard argmax. ``options`` are ``backend``, ``tol``, ``max_iter`` and ``on_failure``, as for
    ``transport``.

    >>> import torchlag as tl
    >>> round(float(tl.support_function([[-1.0], [1.0]], None, tl.Box([0], [1]))), 9)
    0.25
    """
    rows = _rows("support_function", "generators", generators, volumes, measure)
    tess = transport(rows.points, rows.volumes, measure, eps=0, **options)
    # The dual's value, which errs only by the square of the error in the volumes.
    total = tess.volumes.sum(-1, keepdim=True)
    masses = tess.volumes / torch.where(total > 0, total, 1.0)
    mean, local = rows.mean(rows.points), local_of(tess)
    heights = (local.centroids * (rows.points - mean)).sum(-1) - local.potentials
    shared = (mean[..., 0, :] * widen(measure.barycentre, mean)).sum(-1)
    return rows.narrow(shared + (masses * heights).sum(-1))


def in_convex_order(
    points: TensorLike,
    volumes: TensorLike | None,
    measure: Measure,
    *,
    tol: float | None = None,
    backend: str = "auto",
    max_iter: int | None = None,
) -> Tensor:
    """Whether the points (..., N, d) lie in C, as a boolean tensor (...,).

    That is whether they can be the centroids of parts of the measure with those volumes.
    ``tol`` is the weighted RMS distance from C that counts as none, as a fraction of the mean cell
    size: 1e-5 by default, and 1e-3 for float32. On samples this uses the hard argmax.

    >>> import torchlag as tl
    >>> tl.in_convex_order([[[0.3], [0.7]], [[0.2], [0.8]]], None, tl.Box([0], [1])).tolist()
    [True, False]
    """
    rows = _rows("in_convex_order", "points", points, volumes, measure)
    allowed = _tolerance(tol, rows, 1e-5, 1e-3)
    layer = ConvexOrderProjection(
        measure, eps=0, backend=backend, tol=allowed / 10, max_iter=max_iter
    )
    with torch.no_grad():
        generators = layer.solve(rows.points, rows.volumes).generators
    return (_in_cell_sizes(generators, rows, measure) <= allowed).to(rows.given.device)


def extrapolate(
    points: TensorLike, volumes: TensorLike | None, measure: Measure, t: float, **options: Any
) -> Tensor:
    """The metric Wasserstein extrapolation, to the time t > 1, of the way from ρ to the points.

    With c the barycentre, λ = t / (t − 1) and X′ = c + λ(X − c), it is c + (X′ − P(X′)) / (λ − 1).
    It is differentiable. ``options`` are ``eps``, ``backend``, ``tol``, ``max_iter`` and
    ``on_failure``, as for ``fit``.

    >>> import torchlag as tl
    >>> tl.extrapolate([[0.25], [0.85]], None, tl.Box([0], [1]), t=2).round(decimals=6).tolist()
    [[0.25], [0.95]]
    """
    rows = _rows("extrapolate", "points", points, volumes, measure)
    generators = fit(rows.points, rows.volumes, measure, t=t, separation=0, **options).generators
    # The fit has shifted the points. That moves every generator by one vector, put back here.
    centre = widen(measure.barycentre, generators)[..., None, :]
    return rows.narrow(centre + (t - 1) * generators + t * (rows.mean(rows.points) - centre))


def reconstruct(
    centroids: TensorLike,
    volumes: TensorLike | None,
    measure: Measure,
    *,
    tol: float | None = None,
    backend: str = "auto",
    max_iter: int | None = None,
) -> Tessellation:
    """The Laguerre tessellation that has exactly these centroids and volumes.

    This maximises the paper's ⟨Y, B⟩ − F(Y), the Legendre transform of F. A barrier stands for its
    constraint that keeps generators apart, and a quadratic term far below ``tol`` fixes their
    scale. If the best cells miss the centroids by more than ``tol`` (weighted RMS, as a fraction of
    the mean cell size; 1e-6 by default, 1e-4 for float32), this raises ``ValueError``.

    On samples it finds the generators with the soft argmax, and returns their hard cells. That
    resolves a twentieth of the sample spacing, which replaces any finer ``tol``.

    >>> import torchlag as tl
    >>> tess = tl.reconstruct([[0.5, 0.5], [2.5, 0.5]], [1, 3], tl.Box([0, 0], [4, 1]))
    >>> round(float(tess.cells()[0].vertices[:, 0].max()), 6)
    1.0
    """
    rows = _rows("reconstruct", "centroids", centroids, volumes, measure)
    allowed = _tolerance(tol, rows, 1e-6, 1e-4)
    across = rows.points.shape[-2] ** (1 / measure.dimension)  # cells across the measure
    finest = allowed
    if isinstance(measure, Samples):
        allowed = max(
            allowed, across * int(count_of(measure).min()) ** (-1 / measure.dimension) / 20
        )
        finest = min(allowed / 1000, 1e-5)
    options: dict[str, Any] = {"backend": backend, "max_iter": max_iter}
    # Data that are no tessellation's are refused by a quick fit, before the exact one labours.
    for accuracy in sorted({finest, max(allowed, 1e-2)}, reverse=True):
        t, goal = 1 + 10 * across / accuracy, max(accuracy, allowed) / 10
        tess = fit(
            rows.given, rows.volumes, measure, t=t, separation=accuracy / 200, tol=goal, **options
        )
        if isinstance(measure, Samples) and accuracy == finest:
            hard = transport(tess.generators, rows.volumes, measure, eps=0, **options)
            tess = replace(
                hard, centroids=rows.narrow(hard.centroids), volumes=rows.narrow(hard.volumes)
            )
        local = local_of(tess)
        found = local.origin[..., None, :] + local.centroids
        error = float(_in_cell_sizes(found - rows.points, rows, measure).detach().max())
        if error > max(accuracy, allowed):
            raise ValueError(
                f"centroids and volumes are not those of a Laguerre tessellation of this measure: "
                f"the nearest misses the centroids by about {error:.1e} of a cell size, and "
                f"{allowed:.2g} is allowed. Use torchlag.fit for measured data"
            )
    return tess
