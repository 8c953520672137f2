"""``transport`` from a ``Distribution``: the way to the solve on fresh draws, and back."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arguments import TensorLike, as_floats, widen
from .autograd.batch import Batch, batch_of
from .autograd.forward import fail
from .autograd.functions import refusal
from .autograd.settings import Settings
from .calls.frames import nearest_to_zero
from .calls.options import check_options
from .calls.rows import Rows, check_rows
from .calls.starts import WarmStart, start_tensors
from .measures.base import describe, snapshot
from .measures.distributions import Distribution, Stream
from .measures.samples import Samples
from .solvers.interface import Problems, Start
from .solvers.problems.entropic.constants import ROUGH
from .solvers.streaming import constants as C
from .solvers.streaming.averaging import Draws, Streamed, cells_worth, solve_on_draws
from .solvers.streaming.neighbours import NearPairs
from .tessellation.result import Local, Tessellation, assemble

_FIRST, _FRESH = 1, 2  # the numbers of the streams. ``sample`` has 0
_NO_DERIVATIVE = (
    "of a transport from a Distribution, only the cost has a derivative. For the others, give "
    "distribution.sample(count) as the measure"
)


def _first_draw(
    distribution: Distribution, generators: Tensor, volumes: TensorLike | None,
    mask: TensorLike | None,
) -> tuple[Samples, Rows]:  # fmt: skip
    """It gives the frame and the start, and its size follows from the checked rows."""
    stream = Stream(distribution, widen(generators.detach()).device, _FIRST)
    probe = Samples(stream(C.FEWEST_CELLS).detach())
    rows = check_rows("generators", generators, volumes, mask, probe)
    items = rows.volumes.detach().reshape(-1, rows.mask.shape[-1])
    cells = max((cells_worth(own[own > 0]) for own in items), default=C.FEWEST_CELLS)
    return Samples(stream(cells * C.FIRST_DRAW[probe.dimension > C.FEW_DIMENSIONS])), rows


def _solve_item(
    problems: Problems[Any, Any], item: int, start: Start[Tensor] | None, draws: Draws
) -> tuple[Streamed, Tensor]:
    """The answer for each row, and the rows' groups. Tied rows are solved for as one."""
    (used,) = problems.volumes[item].nonzero(as_tuple=True)
    points, volumes = problems.points[item, used], problems.volumes[item, used]
    spread = float((points - points.median(0).values).norm(dim=1).median())
    spacing = spread * len(points) ** (-1 / points.shape[1])
    ties = NearPairs.of(points.numpy(force=True), max(C.TIED * spacing, 1e-100)).groups()
    groups, leaders = (used.new_tensor(x) for x in (ties, np.unique(ties, return_index=True)[1]))
    totals = volumes.new_zeros(len(leaders)).index_add_(0, groups, volumes)
    if start is not None:
        start = Start(*(x[item : item + 1] for x in start))
        start = start._replace(affine=start.affine[:, used[leaders]])
    merged = points[None, leaders], totals[None], None, problems.tolerance, problems.max_steps
    found = solve_on_draws(Problems(problems.task, problems.measure, *merged, start), draws)

    def by_row(values: Tensor, fill: int = 0) -> Tensor:
        rows = values.new_full((problems.points.shape[1], *values.shape[1:]), fill)
        return rows.index_copy_(0, used, values)

    # Each row's function meets its leader's at their centroid.
    centroids = found.centroids[groups]
    rises = (centroids * (points - points[leaders[groups]])).sum(1)
    found = found._replace(
        potentials=by_row(found.potentials[groups] + rises),
        masses=by_row((found.masses / totals)[groups] * volumes),
        centroids=by_row(centroids),
    )
    return found, by_row(groups, -1)


def _report(batch: Batch, found: list[Streamed], settings: Settings) -> None:
    tol, failed = settings.tol, np.flatnonzero([not own.is_balanced for own in found])
    if len(failed) == 0:
        return
    first = found[failed[0]]
    ending = f"used {first.draws:,} draws, and the volumes are off by {first.variance**0.5:.1e}"
    if first.variance <= tol**2:
        ending = f"used {first.draws:,} draws, and a cell is empty"
    message = (
        f"the solve did not reach tol={tol:g}{batch.name(failed)}: it {ending}. Try more draws or "
        "a looser tol. Hard cells can't divide a point that is drawn again and again: give such "
        "points as Samples"
    )
    fail(settings, message, ending, "the last iterate")


def _tolerance(distribution: Distribution, rows: Rows, given: float | None) -> float:
    """By default, a set number of draws need only give what so many can."""
    if given is not None or distribution.draws is None:
        return given or C.TOL
    return max(C.TOL, C.SLACK * math.sqrt(rows.mask.shape[-1] / distribution.draws))


def _solve(
    distribution: Distribution, samples: Samples, rows: Rows, start: Any, settings: Settings
) -> dict[str, Tensor]:
    """Those fields of ``Streamed`` and the groups, in the frame and in the shape of the batch."""
    _, tensors, frame = describe(samples)
    origin, width = frame[:-1], frame[-1:]
    spokes = rows.kept((rows.points - nearest_to_zero(rows)) / width)
    warm, rough = start_tensors(start, rows, "newton", width), settings._replace(tol=ROUGH[0])
    with batch_of(spokes, rows.volumes, None, frame, list(tensors), rough.encode()) as batch:
        given = [batch.rows(x) for x in warm if x is not None]
        starts, solved = Start(*given) if given else None, []
        for item in range(batch.count):  # each gets the same draws, whatever its batch
            stream = Stream(distribution, frame.device, _FRESH, (origin, width))
            draws = Draws(stream, settings.backend, distribution.draws, settings.tol)
            solved.append(_solve_item(batch.problems, item, starts, draws))
        _report(batch, [own for own, _ in solved], settings)
    n, d = rows.points.shape[-2:]
    like = dict.fromkeys(("potentials", "masses"), rows.volumes.new_empty(n))
    like |= dict.fromkeys(("mean_square", "variance", "mean_error"), rows.volumes.new_empty(()))
    like |= {"centroids": rows.volumes.new_empty(n, d), "is_balanced": rows.mask.new_empty(())}
    like |= {"steps": torch.tensor(0), "groups": torch.arange(n)}
    fields = {name: x.new_empty(batch.count, *x.shape) for name, x in like.items()}
    for item, (own, groups) in enumerate(solved):
        for name, field in fields.items():
            field[item] = groups if name == "groups" else getattr(own, name)
    return {name: batch.view(field) for name, field in fields.items()}


def transport_from(
    distribution: Distribution, generators: TensorLike, volumes: TensorLike | None, start: Any,
    mask: TensorLike | None, **options: Any,
) -> Tessellation:  # fmt: skip
    """The options are those of ``transport``. The result's measure is the first draw."""
    samples, rows = _first_draw(distribution, as_floats(generators, "generators"), volumes, mask)
    settings = check_options(samples, optimises_generators=False, **options).double
    if settings.eps:
        raise ValueError(
            f"eps={settings.eps:g} is for Samples, and a Distribution has hard cells: leave it "
            "out, or give distribution.sample(count)"
        )
    if options["max_iter"] is not None:
        raise ValueError("max_iter is not for a Distribution, whose draws bound the work")
    tol = _tolerance(distribution, rows, None if options["tol"] is None else settings.tol)
    with torch.no_grad():
        found = _solve(distribution, samples, rows, start, settings._replace(tol=tol))
    origin, width = samples.barycentre.detach(), samples.width
    centroids, zeros = found["centroids"], torch.zeros_like(found["variance"])
    spokes = rows.kept(rows.points - rows.mean(rows.points)).detach() / width
    heights = (centroids * spokes).sum(-1, keepdim=True) - found["potentials"][..., None]
    start = WarmStart.of_generators(centroids)
    zero = refusal(_NO_DERIVATIVE, rows.points, rows.volumes, samples.points)
    offsets, masses = width * centroids + zero, found["masses"] + zero
    potentials = width**2 * found["potentials"] + zero
    return assemble(
        Local(origin.expand(*zeros.shape, -1), potentials, offsets, rows.volumes),
        WarmStart(torch.cat([centroids, heights], -1), zeros, zeros, start.pairs, zeros == 0),
        settings.backend,
        generators=rows.points,
        volumes=rows.narrow(masses),
        centroids=rows.narrow(rows.kept(origin + offsets)),
        groups=found["groups"],
        gap=found["variance"],
        iterations=found["steps"],
        converged=found["is_balanced"],
        measure=snapshot(samples),
        eps=zeros,
        _masses=masses,
        _is_hard=True,
        _held_out=torch.stack([width**2 * found["mean_square"], found["mean_error"]], -1),
    )
