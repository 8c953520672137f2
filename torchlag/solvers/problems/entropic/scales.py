"""Set a batch's dual up. The host reads a few sums for each item, and works out its scales."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.runtime.jit import Array
from ....ops.softmax.base import Precision, send
from ....ops.softmax.on_torch import chunk_size
from ....ops.softmax.samples import SoftIntegrator
from ....ops.softmax.tiles import MERGE
from ... import constants as K
from ...interface import Problems
from ..noise import kinds_of
from . import constants as C
from .dual import Dual, Scales
from .outliers import bulk_of

OnSamples = Problems[Tensor, SoftIntegrator]


def variance(volumes: Tensor, points: Tensor) -> Tensor:
    """The weighted mean square distance from the mean, for each item."""
    offsets = points - (volumes * points).sum(1, keepdim=True)
    return offsets.square_().mul_(volumes).sum((1, 2), keepdim=True)


def reach_of(cell_size: Any) -> Any:
    """About how far C reaches: the spread of even cells' centroids, over the measure's."""
    return (1 - cell_size**2) ** 0.5


def _bulk_ratio(problems: OnSamples, ratio: Array, spread: Array) -> Array:
    """``ratio`` without the far points."""
    squares = bulk_of(problems.points, problems.volumes > 0).square().sum((1, 2))
    bulk = np.sqrt(problems.measure.shards.read(squares)[0]) / spread
    return np.where(bulk > 0, bulk, ratio)


def _rounding_errors(problems: OnSamples, eps: Array, scales: dict[str, Array]) -> Array:
    """What far points leave of error in the others, as a multiple of what is allowed.

    Rounding goes with the largest generators, and the bulk's cells rest on their own.
    """
    task, is_soft, ratio, cell_size = problems.task, eps > 0, scales["ratio"], scales["cell_size"]
    noise = ratio * np.where(is_soft, *C.NOISE)
    # In transport, generators that are nearer than ε are as good as tied.
    least = task.slope if task.optimises_generators else np.where(is_soft, eps, 1.0)
    if (noise / least <= K.COARSEST_TOL * cell_size).all():
        return np.zeros_like(ratio)
    bulk = _bulk_ratio(problems, ratio, scales["spread"])
    noise /= np.maximum(bulk - 1 if task.optimises_generators else bulk, least)
    is_plain = (ratio > C.OUTLYING * bulk) & (noise > K.COARSEST_TOL * cell_size)
    return np.where(is_plain, noise / (problems.tolerance * cell_size), 0.0)


def _scales(
    problems: OnSamples, which: Array, count: Array, squares: Array, eps: Array, kinds: Array
) -> dict[str, Array]:
    """The fields of ``Scales``."""
    task, measure, tolerance = problems.task, problems.measure, problems.tolerance
    spread, cell_size = measure.spread[which], count ** (-1 / measure.dimension)
    ratio, (is_noisy, is_loose) = np.sqrt(squares) / spread, kinds
    if task.dilation:  # a fit's generators are larger early on, more so if its points are far out
        scale = np.full(len(which), task.dilation)
        early = np.maximum(np.maximum(scale, ratio - K.FAR_FROM_C), C.LEAST_FIT_SCALE)
        early = np.where(is_noisy, scale, early)  # the usual guess is a better start
    elif task.optimises_generators:
        scale = early = np.maximum(ratio - reach_of(cell_size), K.SMALLEST_SCALE)
    else:
        scale = early = np.where(ratio > 0, ratio, 1.0)
    goal, last_eps = tolerance * cell_size * task.slope, eps
    if not last_eps.all():
        last_eps = C.LEAST_EPS * scale
        if not task.optimises_generators:  # its value errs by ε log N at most
            enough = C.VALUE_EPS * tolerance * cell_size**2 * _bulk_ratio(problems, ratio, spread)
            last_eps = np.maximum(last_eps, enough)
    is_far = np.sqrt(squares) * K.DIGITS[0] > np.maximum(goal, K.DIGITS[1])
    weight = cell_size**2 / count / (K.DEGREE_RATIO_3D if measure.dimension >= 3 else 1.0)
    size = early * np.maximum(early, 1) if task.optimises_generators else early  # of D's terms
    softness = C.FIRST_FIT_EPS if task.dilation else C.FIRST_EPS
    return {
        "count": count,
        "cell_size": cell_size,
        "spread": spread,
        "ratio": ratio,
        "scale": scale,
        "first_scale": early,
        "goal": np.maximum(goal, C.FINEST_GOAL * np.maximum(scale, 1)),
        "first_eps": early * np.minimum(softness * cell_size**2, C.WIDEST_EPS),
        "last_eps": last_eps,
        "first_mu": weight * np.maximum(C.FIRST_KAPPA * early, task.separation * scale),
        "last_mu": weight * (task.separation * scale),
        "rounding": (K.VALUE_ROUNDING + count) * K.EPSILON * size * spread**2,
        "is_far": is_far & task.optimises_generators,
        "is_noisy": is_noisy,
        "is_loose": is_loose,
    }


def _thresholds(measure: SoftIntegrator, which: Array, scales: dict[str, Array]) -> Array:
    """Merged samples serve while the band between two cells holds some, but never at the end."""
    counts = measure.count[which] / MERGE ** np.arange(1, measure.depth + 1)[:, None]
    eps = C.BAND * scales["first_scale"] * scales["cell_size"] * counts ** (-1 / measure.dimension)
    is_enough = counts >= C.COARSEST * scales["count"]
    return np.where(is_enough, np.maximum(eps, scales["last_eps"]), np.inf).T[:, None].copy()


def _precision(problems: OnSamples, scales: dict[str, Array], smallest: Array) -> Precision:
    """float32 where its digits and its range suffice, and products would not be taken in TF32.

    The generators' part of the Hessian is v + O(v / ε), so its rounding must be well under ε.
    """
    tolerance, eps, device = problems.tolerance, scales["last_eps"], problems.points.device
    products: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    sizes = tolerance * smallest, eps, 1 / eps, 1 / scales["first_scale"]
    if (
        (problems.task.optimises_generators and eps.min() < C.SINGLE)
        or np.min(sizes) < C.SINGLE_RANGE
        or products.matmul.fp32_precision not in ("none", "ieee")
    ):
        return Precision()
    return Precision(torch.float32 if tolerance >= C.SINGLE else torch.float64, torch.float32)


def dual_of(problems: OnSamples) -> tuple[Dual, Array]:
    """It has no barrier yet. The items' ``_rounding_errors`` come too.

    C lies in the plane where the mean point is the barycentre, so the mean of Y is known.
    """
    task, measure, volumes = problems.task, problems.measure, problems.volumes[..., None]
    which, used = measure.measures_of(len(volumes)), volumes > 0
    places, measures = send(np.stack([np.arange(len(which)), which]), used)
    unused = (~used).double()
    mean, kinds = (volumes * problems.points).sum(1, keepdim=True), np.zeros((2, len(which)), bool)
    if task.optimises_generators:
        mean -= measure.barycentre[measures, None]
    if problems.noise is not None:
        kinds = measure.shards.read(*kinds_of(problems.noise))
        mean.masked_fill_(send(kinds[0, :, None, None], mean), 0.0)
    points, sizes = (problems.points - mean).mul_(used), volumes + unused
    sums = variance(volumes, points), unused.sum(1, keepdim=True), sizes.amin(1, keepdim=True)
    wanted = torch.zeros_like(sums[0]) if problems.eps is None else problems.eps.view(-1, 1, 1)
    squares, absent, smallest, eps = measure.shards.read(*sums, wanted).reshape(4, -1)
    scales = _scales(problems, which, volumes.shape[1] - absent, squares, eps, kinds)
    stiffness = 1 / (scales["first_scale"] * scales["cell_size"] ** 2)
    # A constant added to every φ changes nothing, unless the volumes have noise. So the largest
    # cell's is damped, which leaves the solution exact for a right-hand side that sums to zero.
    hold = np.where(scales["is_loose"], 0.0, C.HOLD * stiffness)
    floor = K.MASS_ROUNDING / (scales["cell_size"] * scales["count"])
    factors = K.POTENTIAL_RIDGE / scales["scale"], 1 / (C.RADIUS * scales["scale"])
    numbers = np.stack([stiffness, hold, floor, *factors, *scales.values()])
    stiff, held, mass_floor, ridge, damping, *fields = send(numbers[..., None, None], mean)
    largest, holder = volumes.max(1, keepdim=True)
    diagonal = unused.addcmul(volumes, ridge).scatter_add_(1, holder, largest * held)
    linear, quadratic, scores = -volumes, torch.zeros_like(volumes), None
    damping = damping * volumes
    if task.optimises_generators:
        linear = torch.cat([volumes * points, linear], 2)
        quadratic = pad(volumes.expand_as(points), (0, 1))
        diagonal = torch.cat([sizes.expand_as(points), diagonal], 2)
        damping = pad(damping, (measure.dimension, 0))
    else:
        scores = measure.backend.scores(points, measures)
    entries = volumes.numel() * measure.z.shape[2]
    dual = Dual(
        points=points,
        mean=mean,
        volumes=volumes,
        unused=unused,
        divisors=-sizes,
        usual=volumes * stiff,
        mass_floor=mass_floor,
        diagonal=diagonal,
        damping=damping,
        linear=linear,
        quadratic=quadratic,
        scales=Scales(**dict(zip(scales, fields, strict=True))),
        places=places,
        which=measures,
        thresholds=send(_thresholds(measure, which, scales), mean),
        scores=scores,
        noise=problems.noise if kinds[0].any() else None,
        barrier=None,
        task=task,
        measure=measure,
        shards=measure.shards,
        branches=mean.is_cpu or bool(measure.shards.name) or entries > chunk_size(mean.device),
        precision=_precision(problems, scales, smallest),
        tolerance=problems.tolerance,
        is_hard=not eps.all(),
        has_far=bool(scales["is_far"].any()),
    )
    return dual, _rounding_errors(problems, eps, scales)
