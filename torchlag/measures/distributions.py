"""A measure that is known by drawing from it."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_count, as_floats, refuse_rows
from .samples import Samples

Source = Callable[[int, torch.Generator], Any]

_GLOBAL_STATE = threading.Lock()


def _from_torch(source: torch.distributions.Distribution) -> Source:
    """Such a distribution takes no generator, so torch's own are seeded, and put back after."""
    shape = (*source.batch_shape, *source.event_shape)
    if len(shape) > 1:
        raise ValueError(
            f"source must draw numbers or vectors, but a draw has the shape {shape}. Give a "
            "function (count, generator) that flattens them"
        )

    def draw(count: int, generator: torch.Generator) -> Tensor:
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        cards = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
        generators = [torch.default_generator, *(torch.cuda.default_generators[k] for k in cards)]
        with _GLOBAL_STATE, torch.random.fork_rng(cards):
            for own in generators:
                own.manual_seed(seed)
            points: Tensor = (source.rsample if source.has_rsample else source.sample)((count,))
        return points.reshape(count, -1)

    return draw


class Distribution:
    """A measure for ``transport``, which balances the cells on fresh draws and so can't overfit.

    Args:
        source: a ``torch.distributions.Distribution`` of numbers or vectors, or a function
            ``(count, generator) -> (count, d)``. The ``torch.Generator`` is on the device of the
            transport's generators. A vector of independent distributions counts as one.
        draws: how many a transport's answer rests on. Its start and its test take some more. By
            default they follow from its ``tol``.
        seed: calls with the same one get the same draws.

    >>> import torchlag as tl
    >>> noise = tl.Distribution(lambda count, random: torch.randn(count, 1, generator=random))
    >>> tl.transport([[-1.0], [1.0]], [1, 3], noise).labels([[-0.8], [-0.5]]).tolist()
    [0, 1]
    """

    def __init__(
        self, source: torch.distributions.Distribution | Source, *, draws: int | None = None,
        seed: int = 0,
    ) -> None:  # fmt: skip
        if isinstance(source, torch.distributions.Distribution):
            _from_torch(source)  # which checks its shape
        elif not callable(source):
            raise ValueError(
                "source must be a torch.distributions.Distribution or a function (count, "
                f"generator), but is of the type {type(source).__name__}. Points go in Samples"
            )
        self.source, self.seed = source, as_count(seed, "seed", 0)
        self.draws = None if draws is None else as_count(draws, "draws")

    def sample(self, count: int, *, device: torch.device | str = "cpu") -> Samples:
        """The same ones each time, for calls that need a fixed set. No transport has used them."""
        return Samples(Stream(self, torch.device(device), 0)(as_count(count, "count")))

    def __repr__(self) -> str:
        return f"Distribution({self.source!r}, draws={self.draws}, seed={self.seed})"


class Stream:
    """One of a distribution's independent series of draws. Calling it gives the next so many.

    With a ``frame``, an origin and a width, they come in that.
    """

    def __init__(
        self, distribution: Distribution, device: torch.device, number: int,
        frame: tuple[Tensor, Tensor] | None = None,
    ) -> None:  # fmt: skip
        source: Any = distribution.source
        is_torch = isinstance(source, torch.distributions.Distribution)
        self.source = _from_torch(source) if is_torch else source
        seed = np.random.default_rng([distribution.seed, number]).integers(2**62)
        self.generator = torch.Generator(device).manual_seed(int(seed))
        self.frame = frame

    def __call__(self, count: int) -> Tensor:
        points = as_floats(self.source(count, self.generator), "what source draws")
        if points.ndim != 2 or len(points) != count or points.shape[1] == 0:
            raise ValueError(
                f"source must draw the shape ({count}, d) for the count {count}, "
                f"but drew {tuple(points.shape)}"
            )
        if not points.detach().sum().isfinite():
            refuse_rows(~points.isfinite().all(1), "source must draw finite points, but did not")
        points = points.to(self.generator.device)
        if self.frame is None:
            return points
        origin, width = self.frame
        if points.shape[1] != len(origin):
            raise ValueError(f"source drew {len(origin)} coordinates, and then {points.shape[1]}")
        return (points - origin).div_(width)


def as_distribution(measure: Any) -> Distribution | None:
    """The distribution that a call's ``measure`` is or stands for, if any."""
    if isinstance(measure, torch.distributions.Distribution):
        return Distribution(measure)
    return measure if isinstance(measure, Distribution) else None
