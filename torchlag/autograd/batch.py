"""From an operator's tensors to the solvers' arrays, and back.

Tensors here are float64, in the measure's frame, with any leading dimensions. Rows that the mask
leaves out have no volume.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..errors import name_rows
from ..integrators.backends import softmax_backend
from ..integrators.soft import SoftIntegrator, auto_blur, reach_for
from ..kernels.runtime.jit import Array
from ..measures.base import integrator
from ..solvers.problem import Problems, Task
from .settings import decode


class Batch:
    """The problems in some tensors."""

    def __init__(
        self, points: Tensor, volumes: Tensor, frame: Tensor, measure: list[Tensor], settings: str
    ) -> None:
        self.settings = given = decode(settings)
        self.shape, self.device, self.width = points.shape[:-2], points.device, float(frame[-1])
        found, sizes = integrator(given.kind, frame, measure), self.array(volumes)
        blurs = np.full(len(sizes), (given.eps or 0.0) / self.width**2)
        if isinstance(found, SoftIntegrator):
            backend = softmax_backend(given.backend, measure[0].device)
            found = replace(found, backend=backend, reach=reach_for(given.tol))
            if given.eps is None:
                blurs = auto_blur(found, np.count_nonzero(sizes, 1)) * (given.dilation or 1.0)
        task = Task(given.moves, given.dilation, given.separation)
        self.problems = Problems(
            task,
            found,
            self.array(points),
            sizes,
            blurs,
            given.tol,
            given.max_iter,
            None,
            given.history,
        )

    def array(self, tensor: Tensor) -> Array:
        """A tensor on the host, with one leading dimension."""
        array = tensor.detach().cpu().numpy()
        return np.ascontiguousarray(
            array.reshape(math.prod(self.shape), *array.shape[len(self.shape) :])
        )

    def tensor(self, array: Array) -> Tensor:
        """The reverse."""
        return torch.from_numpy(array.reshape((*self.shape, *array.shape[1:]))).to(self.device)

    def name(self, items: Array) -> str:
        """For instance ' for batch items 3, 7', or nothing if there is no batch."""
        if not self.shape:
            return ""
        places = np.column_stack(np.unravel_index(items, self.shape)).tolist()
        names = [place[0] if len(place) == 1 else tuple(place) for place in places]
        return f" for {name_rows(names, 'batch item')}"
