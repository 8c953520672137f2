"""From an operator's tensors to the solvers' arrays, and back.

Tensors here are float64, in the measure's frame, with any leading dimensions. Rows that the mask
leaves out have no volume. The measure's leading dimensions broadcast against them.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import name_rows
from ..measures.base import integrator
from ..measures.samples import soft_integrator
from ..ops.runtime.jit import Array
from ..ops.shards import Shards
from ..solvers.interface import Problems, Task
from .settings import decode


class Items:
    """Tensors with some leading dimensions, as arrays with one, and back."""

    def __init__(self, shape: torch.Size, device: torch.device) -> None:
        self.shape, self.device = shape, device

    def flat(self, tensor: Tensor) -> Tensor:
        """With one leading dimension."""
        return tensor.detach().reshape(math.prod(self.shape), *tensor.shape[len(self.shape) :])

    def array(self, tensor: Tensor) -> Array:
        """That on the host."""
        return np.ascontiguousarray(self.flat(tensor.cpu()).numpy())

    def tensor(self, rows: Any) -> Tensor:
        """The reverse of either, on the items' device."""
        shape = *self.shape, *rows.shape[1:]
        if isinstance(rows, Tensor):
            return rows.reshape(shape).to(
                self.device, memory_format=torch.contiguous_format, copy=True
            )
        return torch.from_numpy(rows.reshape(shape)).to(self.device)


class Batch(Items):
    """The problems in some tensors."""

    def __init__(
        self, points: Tensor, volumes: Tensor, noise: Tensor | None, frame: Tensor,
        measure: list[Tensor], settings: str,
    ) -> None:  # fmt: skip
        self.settings = given = decode(settings)
        super().__init__(points.shape[:-2], points.device)
        self.shards = Shards(given.group, measure[0].device)
        self.home: torch.device | None = None  # where the samples are solved on
        found: Any
        if given.is_sampled:
            how = self.shards, given.backend, given.tol, points.shape[-2]
            found = soft_integrator(frame, measure[0], measure[1], self.shape, *how)
            self.home = found.z.device
        else:
            found = integrator(given.kind, frame, measure, self.shape)
        rows, sizes = self.rows(points, "the points"), self.rows(volumes, "the volumes")
        eps = np.zeros(len(sizes))  # a derivative has its own
        task = Task(given.optimises_generators, given.dilation, given.separation)
        table = None if noise is None else self.rows(noise, "the noise")
        self.problems = Problems[Any, Any](
            task, found, rows, sizes, eps, given.tol, given.max_iter, None, given.history, table
        )

    def eps(self, eps: Tensor | None, frame: Tensor) -> Array:
        """Each item's ε on samples. The programs that release 1385c39 exported pass none."""
        if eps is not None:
            return self.shards.read(self.rows(eps))[0]
        given, measure = self.settings, self.problems.measure
        if given.eps is not None:
            return given.eps / self.array(frame[..., -1].expand(self.shape)) ** 2
        cells = self.shards.read((self.problems.volumes > 0).sum(1).double())[0]
        eps: Array = measure.grainy_blur(cells, measure.measures_of(len(cells)))
        return eps * (given.dilation or 1.0)

    def rows(self, tensor: Tensor, name: str = "") -> Any:
        """A tensor as the solver takes it, with one leading dimension.

        One with a name must be the same on all the ranks that share the samples.
        """
        if self.home is None:
            return self.array(tensor)
        flat = self.flat(tensor).to(self.home)
        return self.shards.same(flat, name) if name else flat

    def name(self, items: Array) -> str:
        """For instance ' for batch items 3, 7', or nothing if there is no batch."""
        if not self.shape:
            return ""
        places = np.column_stack(np.unravel_index(items, self.shape)).tolist()
        names = [place[0] if len(place) == 1 else tuple(place) for place in places]
        return f" for {name_rows(names, 'batch item')}"


@contextmanager
def batch_of(
    points: Tensor,
    volumes: Tensor,
    noise: Tensor | None,
    frame: Tensor,
    measure: list[Tensor],
    settings: str,
) -> Iterator[Batch]:
    """The body of an operator, which the ranks that share its samples run together.

    Its many small operations are quicker in inference mode, so its results must be copied after it.
    """
    with (
        Shards(decode(settings).group, measure[0].device).together(settings),
        torch.inference_mode(),
    ):
        yield Batch(points, volumes, noise, frame, measure, settings)
