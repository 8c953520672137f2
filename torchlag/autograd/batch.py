"""From an operator's tensors to the solvers' arrays, and back.

Tensors here are float64, in the measure's frame, with any leading dimensions. Rows that the mask
leaves out have no volume. The measure's leading dimensions broadcast against them.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import stored
from ..errors import name_rows
from ..measures.base import integrator
from ..measures.samples import check_values, soft_integrator
from ..ops.runtime.jit import Array
from ..ops.shards import Shards
from ..solvers.interface import Problems, Task
from .settings import decode


class BatchShape:
    """Tensors with some leading dimensions, as arrays with one, and back."""

    def __init__(self, shape: torch.Size, device: torch.device) -> None:
        self.shape, self.device, self.count = tuple(shape), device, math.prod(shape)
        self.is_on_host = device.type == "cpu"

    def flat(self, tensor: Tensor) -> Tensor:
        """With one leading dimension."""
        if tensor.requires_grad:
            tensor = tensor.detach()
        if len(self.shape) == 1:
            return tensor
        return tensor.reshape(self.count, *tensor.shape[len(self.shape) :])

    def array(self, tensor: Tensor) -> Array:
        """That on the host."""
        array = tensor.numpy(force=True)
        return np.ascontiguousarray(array.reshape(self.count, *array.shape[len(self.shape) :]))

    def view(self, rows: Any) -> Tensor:
        """The reverse of either, on the items' device. It may share their memory."""
        if len(self.shape) != 1:
            rows = rows.reshape(self.shape + rows.shape[1:])
        if isinstance(rows, Tensor):
            return rows.to(self.device).contiguous()
        tensor = torch.from_numpy(rows)
        return tensor if self.is_on_host else tensor.to(self.device)

    def tensor(self, rows: Any) -> Tensor:
        """The same, but a tensor is copied, which takes it out of inference mode."""
        if not isinstance(rows, Tensor):
            return self.view(rows)
        if len(self.shape) != 1:
            rows = rows.reshape(self.shape + rows.shape[1:])
        return rows.to(self.device, memory_format=torch.contiguous_format, copy=True)


class Batch(BatchShape):
    """The problems in some tensors."""

    def __init__(
        self, points: Tensor, volumes: Tensor, noise: Tensor | None, frame: Tensor,
        measure: list[Tensor], settings: str,
    ) -> None:  # fmt: skip
        self.settings = given = decode(settings)
        super().__init__(points.shape[:-2], points.device)
        self.measure, self.shards = measure, Shards(given.group, measure[0].device)
        self.home: torch.device | None = None  # where the samples are solved on
        found: Any
        if given.is_sampled:
            how = self.shards, given.backend, given.tol, points.shape[-2]
            found = soft_integrator(frame, measure[0], measure[1], self.shape, *how)
            self.home = found.z.device
        else:
            found = integrator(given.kind, frame, measure, self.shape)
        rows, sizes = self.rows(points, "the points"), self.rows(volumes, "the volumes")
        task = Task(given.optimises_generators, given.dilation, given.separation)
        table = None if noise is None else self.rows(noise, "the noise")
        self.problems: Problems[Any, Any] = Problems(
            task, found, rows, sizes, None, given.tol, given.max_iter, None, given.history, table
        )

    def eps(self, eps: Tensor | None, frame: Tensor) -> Any:
        """Each item's ε on samples, as the solver takes it."""
        if eps is None:
            cells = (self.problems.volumes > 0).sum(1).reshape(self.shape)
            (samples,) = self.shards.sum((self.measure[1] > 0).sum(-1))
            eps = stored.eps_of_program(self.settings, frame, samples, cells)
        return self.rows(eps)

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
def _batch_on_samples(
    points: Tensor, volumes: Tensor, noise: Tensor | None, frame: Tensor, measure: list[Tensor],
    settings: str, checks_samples: bool,
) -> Iterator[Batch]:  # fmt: skip
    shards = Shards(decode(settings).group, measure[0].device)
    kind = measure[0].device.type
    precise: AbstractContextManager[Any] = nullcontext()
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        precise = torch.autocast(kind, enabled=False)  # it would narrow the products in float32
    with shards.together(settings), torch.inference_mode(), precise:
        if checks_samples:  # training may have spoilt them
            check_values(measure[0], measure[1], "the samples' ")
        yield Batch(points, volumes, noise, frame, measure, settings)


def batch_of(
    points: Tensor, volumes: Tensor, noise: Tensor | None, frame: Tensor, measure: list[Tensor],
    settings: str, checks_samples: bool = True,
) -> AbstractContextManager[Batch]:  # fmt: skip
    """The body of an operator, which the ranks that share its samples run together.

    On samples its many small operations are quicker in inference mode, so its results must be
    copied after it. A derivative need not check the samples that its solve has checked.
    """
    if decode(settings).is_sampled:
        return _batch_on_samples(points, volumes, noise, frame, measure, settings, checks_samples)
    return nullcontext(Batch(points, volumes, noise, frame, measure, settings))
