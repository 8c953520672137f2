"""An item on samples: its path, and the outcome that it hands back."""

import numpy as np

from ...integrators.soft import SoftIntegrator
from ...kernels.cells.groups import average
from ...kernels.runtime.jit import Array
from .. import constants as K
from ..item import Item
from ..problem import Ending
from ..ties import merge_close
from .path import BlurPath


def _tie(item: Item, answer: Array, is_hard: bool) -> Array:
    """Each cell's group, whose generators become equal. Soft cells tie only if their points do."""
    groups, labels, volumes = item.groups, np.arange(item.n), item.volumes
    if item.terms.moves and not item.terms.separation:
        given, distance = (answer[:, :-1], item.goal) if is_hard else (item.points, 0.0)
        count = merge_close(groups, given.copy(), volumes.copy(), labels, distance, 0.0)
        if count < item.n:
            groups.set(n=item.n, count=count)
            groups.labels[:], means = labels, np.empty((count, item.d))
            average(groups, volumes, answer[:, :-1].copy(), means)
            answer[:, :-1] = means[labels]
    return labels


def follow_on_samples(measure: SoftIntegrator, blurs: Array, item: Item) -> None:
    """A warm start gets some steps of its own, then gives way to a cold one."""
    progress, wanted, most = item.progress, float(blurs[item.progress.item]), item.terms.max_steps
    for is_warm in (True, False)[item.start.n == 0 :]:
        progress.limit = progress.steps + (min(most, K.WARM_STEPS) if is_warm else most)
        path = BlurPath(item, measure, wanted, is_warm)
        if (ending := path.follow()) == Ending.CONVERGED:
            break
    cells, barrier, answer = path.newton.cells, path.newton.barrier, path.answer.copy()
    item.outcome.restart.set(affine=path.restart[0].copy(), blur=path.restart[1])
    item.outcome.set(
        ending=ending,
        owners=np.arange(item.n),
        groups=_tie(item, answer, wanted == 0),
        answer=answer,
        affine=path.answer if wanted > 0 else cells.affine,
        moments=np.ascontiguousarray(cells.moments),
        blur=cells.blur,
        mu=path.newton.mu,
        pairs=barrier.pairs if barrier else np.empty((0, 2), np.int64),
    )
