"""Tessellations with given volumes: from their generators, or fitted to centroids."""

import functools
import math
from typing import Any

import torch
from torch import Tensor, nn

from . import stored
from .arguments import TensorLike, as_number, widen
from .calls.frames import Answer, run
from .calls.noise import Deviation, check_deviation, is_auto, with_estimate, with_noise
from .calls.options import (
    Callback,
    Options,
    calling_back,
    check_measure,
    check_options,
    refuse_periodic_samples,
)
from .calls.rows import Rows, check_rows
from .distributions import transport_from
from .estimating import estimate_noise
from .measures.base import Measure, snapshot, together
from .measures.distributions import Distribution, as_distribution
from .measures.periods import laps_in, periods_of
from .tessellation.base import outside_graph
from .tessellation.measuring import power_rows
from .tessellation.result import Local, Tessellation, assemble


def _dilation(t: float) -> float:
    """λ − 1."""
    return 1 / (as_number(t, "t", 1) - 1)


def _group_totals(groups: Tensor, values: Tensor) -> Tensor:
    """For each row of values (..., N, k), the sum over its group."""
    index = groups.clamp(min=0)[..., None].expand(values.shape)
    return torch.zeros_like(values).scatter_add(-2, index, values).gather(-2, index)


def _seeds_and_weights(answer: Answer, rows: Rows, ways: Tensor) -> tuple[Tensor, Tensor]:
    """Those of a periodic solve, where the rows were given."""
    seeds, slope = rows.points, answer.settings.dilation or 1.0
    if answer.settings.optimises_generators:
        spokes = answer.generators() / slope
        seeds = rows.kept(answer.origin + ways + spokes)
    else:
        spokes = seeds - answer.origin - ways
    weights = spokes.square().sum(-1) - 2 / slope * answer.potentials()
    least = torch.where(rows.mask, weights, math.inf).amin(-1, keepdim=True)
    return seeds, torch.where(rows.mask, weights - least, 0.0)


def _noise_used(rows: Rows) -> dict[str, Tensor]:
    noise = rows.volumes.new_zeros(*rows.mask.shape, 2) if rows.noise is None else rows.noise
    return {"centroid_noise": noise[..., 0], "volume_noise": noise[..., 1]}


def _tessellate(
    options: Options,
    measure: Measure,
    points: TensorLike,
    volumes: TensorLike | None,
    start: Any,
    mask: TensorLike | None,
    noise: tuple[Deviation, Deviation] = (0.0, 0.0),
) -> Tessellation:
    refuse_periodic_samples(measure)
    name = "centroids" if options.double.optimises_generators else "generators"
    rows = with_noise(check_rows(name, points, volumes, mask, measure), *noise)
    if is_auto(noise[0]) or is_auto(noise[1]):
        rows = with_estimate(rows, noise, estimate_noise(rows, measure))
    answer = run(options, measure, rows, start)
    totals = torch.cat([answer.solved.moments, rows.volumes[..., None]], -1)
    if not options.double.separation:
        # Tied cells share their merged cell's barycentre, and divide its volume as they asked to.
        totals = _group_totals(answer.solved.groups, totals)
    masses = -totals[..., -2]
    offsets = rows.kept(answer.width * totals[..., :-2] / masses.clamp(min=1e-300)[..., None])
    asked = torch.where(rows.mask, totals[..., -1], 1.0) if rows.has_mask else totals[..., -1]
    masses = masses * rows.volumes / asked
    origin = answer.origin[..., 0, :].expand(*rows.mask.shape[:-1], -1)
    weights, tails = None, None
    if (ways := answer.ways) is None:
        generators, potentials = answer.generators(), answer.potentials()
    else:
        if answer.settings.optimises_generators:
            # Where the rows have collapsed to a cluster, a cell can end periods away from its own.
            misses = offsets + ways - (rows.points - answer.origin)
            ways = ways - laps_in(measure, misses) * periods_of(measure, misses)
        generators, weights = _seeds_and_weights(answer, rows, ways)
        potentials = power_rows(measure, generators - answer.origin, weights, rows.mask)[1]
        offsets = rows.kept(offsets + ways)
        if answer.settings.optimises_generators:
            spokes = answer.generators() / answer.settings.dilation
            tails = rows.kept(answer.origin - generators + ways + spokes).detach()
    own: dict[str, Any] = {"_masses": masses, "_is_hard": options.double.eps == 0}
    if options.double.optimises_generators:
        own = _noise_used(rows)
    return assemble(
        Local(origin, potentials, offsets, rows.volumes),
        answer.start(),
        options.double.backend,
        generators=generators,
        volumes=rows.narrow(masses * widen(measure.total, rows.points)[..., None]),
        centroids=rows.narrow(rows.kept(answer.origin + offsets)),
        measure=snapshot(measure),
        _weights=weights,
        _seed_tails=tails,
        **own,
        **answer.status(),
    )


def transport(
    generators: TensorLike,
    volumes: TensorLike | None,
    measure: Measure | Distribution | torch.distributions.Distribution,
    *,
    eps: float | str = "auto",
    backend: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    on_failure: str = "raise",
    start: Tessellation | None = None,
    mask: TensorLike | None = None,
    callback: Callback | None = None,
) -> Tessellation:
    """The Laguerre tessellation with these generators (..., N, d) and volumes (..., N).

    This is semi-discrete optimal transport, and the result's ``cost`` is its value. ``tol`` is the
    relative error allowed in each volume. Coincident generators share their merged cell's
    barycentre. The other keywords are those of ``ConvexOrderProjection``. On a periodic box the
    generators are the seeds.

    The measure may also be a ``Distribution``, or one of ``torch.distributions``. Then ``tol`` is
    the RMS of those errors, 0.03 by default, and they are measured on draws that were held out.

    >>> import torchlag as tl
    >>> tess = tl.transport([[0.0, 0.0], [1.0, 0.0]], [1, 3], tl.Box([0, 0], [4, 1]))
    >>> tess.centroids.round(decimals=6).tolist(), round(float(tess.cost), 6)
    ([[0.5, 0.5], [2.5, 0.5]], 2.666667)
    """
    given: dict[str, Any] = {
        "eps": eps,
        "backend": backend,
        "tol": tol,
        "max_iter": max_iter,
        "on_failure": on_failure,
    }
    with together(measure), calling_back(callback):
        if not isinstance(measure, Measure) and (source := as_distribution(measure)) is not None:
            solve = functools.partial(transport_from, source, **given)
            return outside_graph(solve, generators, volumes, start, mask)
        options = check_options(measure, optimises_generators=False, **given)
        return _tessellate(options, check_measure(measure), generators, volumes, start, mask)


def fit(
    centroids: TensorLike,
    volumes: TensorLike | None,
    measure: Measure,
    *,
    t: float = 100,
    centroid_noise: Deviation = 0,
    volume_noise: Deviation = 0,
    separation: float | None = None,
    eps: float | str = "auto",
    backend: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    on_failure: str = "raise",
    start: Tessellation | None = None,
    mask: TensorLike | None = None,
    callback: Callback | None = None,
) -> Tessellation:
    """Fit a Laguerre tessellation to centroids (..., N, d) and volumes (..., N).

    The centroids are shifted so that their mean is the measure's barycentre, dilated about it by
    t / (t − 1) and projected. A larger ``t`` follows them more closely. ``separation`` keeps the
    generators apart, so that every row has a cell of its own; it defaults to 1e-4 on a domain and
    1e-3 on samples, and 0 is the paper's fit. The other keywords are those of
    ``ConvexOrderProjection``.

    ``centroid_noise`` is the standard deviation of a measured coordinate, in length, and
    ``volume_noise`` that of a volume's logarithm. Each is a number, or one for each row (..., N).
    The cells then follow those data less closely, and stay nearer to the usual guess of seeds at
    the centroids and weights from the radii. Their volumes still fill the measure. An offset of the
    centroids' mean that the noise can explain is not shifted away.

    Either noise may be ``"auto"``, and is then estimated for each item from the data. The result's
    ``centroid_noise`` and ``volume_noise`` are the values used, (..., N). An estimate also allows
    for how well the usual guess suits the grains, so it is not the instrument's error.

    On a periodic box a centroid is that of the whole cell, and any of its images will do. Nothing
    is shifted along a periodic axis, and each cell comes back in the image nearest to that one.

    >>> import torchlag as tl
    >>> tess = tl.fit([[0.5, 0.5], [2.5, 0.5]], [1, 3], tl.Box([0, 0], [4, 1]))
    >>> tess.labels([[0.9, 0.2], [1.1, 0.2]]).tolist()
    [0, 1]
    >>> tess = tl.fit([[0.5], [2.5]], [1.2, 2.8], tl.Box([0], [4]), volume_noise=0.2)
    >>> tess.volumes.round(decimals=1).tolist()
    [1.0, 3.0]
    """
    with together(measure), calling_back(callback):
        options = check_options(
            measure,
            eps=eps,
            backend=backend,
            tol=tol,
            max_iter=max_iter,
            on_failure=on_failure,
            dilation=_dilation(t),
            separation=separation,
        )
        noise = centroid_noise, volume_noise
        return _tessellate(options, measure, centroids, volumes, start, mask, noise)


class LaguerreFit(nn.Module):
    """``fit`` as a module: ``LaguerreFit(measure)(centroids, volumes)`` is a ``Tessellation``."""

    def __init__(
        self,
        measure: Measure,
        *,
        t: float = 100,
        centroid_noise: Deviation = 0,
        volume_noise: Deviation = 0,
        separation: float | None = None,
        eps: float | str = "auto",
        backend: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        on_failure: str = "raise",
    ) -> None:
        super().__init__()
        self.measure, self.t, self.separation, self.eps = measure, t, separation, eps
        self.backend, self.tol, self.max_iter, self.on_failure = backend, tol, max_iter, on_failure
        self.centroid_noise = check_deviation(centroid_noise, "centroid_noise")
        self.volume_noise = check_deviation(volume_noise, "volume_noise")
        self._options(measure)
        refuse_periodic_samples(measure)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(stored.fit_state(state))

    def _options(self, measure: Measure) -> Options:
        return check_options(
            measure,
            eps=self.eps,
            backend=self.backend,
            tol=self.tol,
            max_iter=self.max_iter,
            on_failure=self.on_failure,
            dilation=_dilation(self.t),
            separation=self.separation,
        )

    def forward(
        self,
        centroids: TensorLike,
        volumes: TensorLike | None = None,
        *,
        start: Tessellation | None = None,
        mask: TensorLike | None = None,
        measure: Measure | None = None,
        callback: Callback | None = None,
    ) -> Tessellation:
        """The fitted tessellation, differentiable in the centroids, the volumes and any samples.

        ``measure`` stands in for the module's own in this call.
        """
        measure = self.measure if measure is None else measure
        with together(measure), calling_back(callback):
            options, noise = self._options(measure), (self.centroid_noise, self.volume_noise)
            return _tessellate(options, measure, centroids, volumes, start, mask, noise)

    def extra_repr(self) -> str:
        text = f"t={self.t}, separation={self.separation}, eps={self.eps!r}, tol={self.tol}"
        for name in ("centroid_noise", "volume_noise"):
            if isinstance(noise := getattr(self, name), Tensor):
                text += f", {name} of the shape {tuple(noise.shape)}"
            elif noise:
                text += f", {name}={noise!r}"
        return text
