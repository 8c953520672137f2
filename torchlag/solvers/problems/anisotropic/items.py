"""The problems of a batch as the path and the derivative see them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.quadratic.cells import Cells, Sites, homes_of
from ....ops.quadratic.tiles import Lists, Tiles
from ....ops.runtime.jit import Array
from ....ops.softmax.base import send
from ....ops.softmax.on_torch import chunk_size, spans
from ....ops.softmax.samples import SoftIntegrator
from ....ops.softmax.tiles import sort_samples
from ...interface import Problems
from ..entropic.constants import MATRICES
from ..entropic.tables import Table
from .system import Level, System, dense_rows
from .terms import Terms


@dataclass
class Items(Table):
    """Some of a batch's items. Each cell's origin is its grain's centroid."""

    origins: Tensor  # (B, N, d)
    terms: Terms
    density: Tensor  # (B,): with ``count``, what the terms were made for
    count: Tensor
    which: Tensor  # each one's measure
    slack: Tensor  # (B, N)
    order: Tensor  # (B, N): one in which runs of cells are compact
    place: Array  # in ``homes``
    homes: Lists
    periods: Tensor | None  # (B, d)
    tiles: Tiles
    measure: SoftIntegrator
    t: float
    tolerance: float

    def cells(self, forms: Tensor) -> Cells:
        """Those of some functions."""
        homes = self.homes.take(self.place)
        return Cells(
            Sites(self.tiles, self.which, self.origins, self.slack, homes, self.periods), forms
        )

    def system(self, cells: Cells, t: Tensor, damping: Tensor, faint: float) -> System:
        """The Hessian, less what is ``faint`` beside the penalty's part."""
        terms, forms = self.terms, cells.forms
        weights = terms.weights(forms, t)
        own, links = terms.stiffness(forms, weights, damping), cells.links(faint * weights)
        return System(
            Level(self.origins, terms.volumes, own, links, self.periods), self.order, self.read
        )

    def send(self, numbers: Array) -> Tensor:
        """A number for each item, as a tensor (B, 1)."""
        return send(numbers[:, None], self.origins)

    def read(self, *tensors: Tensor) -> Array:
        """Some numbers for each item, on the host."""
        return self.measure.shards.read(*tensors)


def parts_of(
    problems: Problems[Tensor, SoftIntegrator], covariances: Tensor, periods: Tensor | None
) -> Iterator[tuple[slice, Items]]:
    """As many items at a time as their Hessians have room for. The task's dilation is 1 / t."""
    measure, (total, n, d) = problems.measure, problems.points.shape
    tiles, device = Tiles(measure.z, measure.weights), covariances.device
    rows = min(n * math.comb(d + 2, 2), dense_rows(device))
    for part in spans(total, MATRICES * chunk_size(device) // rows**2):
        origins, volumes = problems.points[part], problems.volumes[part]
        measures, used = measure.measures_of(total)[part], volumes > 0
        which, count = send(measures, origins), send(measure.count[measures], origins)
        terms = Terms.of(volumes, covariances[part], tiles.density[which], count)
        own = None if periods is None else periods[part]
        slack = measure.reach + (volumes.amax(1, keepdim=True) / terms.volumes).log()
        yield (
            part,
            Items(
                origins=origins,
                terms=terms,
                density=tiles.density[which],
                count=count,
                which=which,
                slack=torch.where(used, slack, -math.inf),  # a small cell may never win
                order=send(sort_samples(pad(origins, (0, 1)).mT.cpu().numpy()), origins),
                place=np.arange(len(origins)),
                homes=homes_of(tiles, which, origins, terms.metrics, used, own),
                periods=own,
                tiles=tiles,
                measure=measure,
                t=1 / problems.task.dilation,
                tolerance=problems.tolerance,
            ),
        )
