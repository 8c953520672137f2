"""The settings of a solve, checked once."""

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch

from ..arguments import as_choice, as_count, as_number
from ..autograd.forward import SOLVERS
from ..autograd.settings import Settings
from ..measures.base import Measure, group_of, kind_of, periodic_axes
from ..measures.distributions import Distribution
from ..measures.samples import Samples
from ..solvers.constants import LEAST_SEPARATION, NEWTON_STEPS, PAPER_STEPS
from ..solvers.progress import watching

Callback = Callable[[int, float], object]
BACKENDS = ("auto", "keops", "numba", "torch")


class Options(NamedTuple):
    """The settings for input in float64, and the ``tol`` for input of a lower precision."""

    double: Settings
    rough_tol: float

    def settings(self, dtype: torch.dtype) -> Settings:
        """Those for input of this type."""
        return self.double if dtype == torch.float64 else self.double._replace(tol=self.rough_tol)


def check_measure(measure: Any) -> Measure:
    """A measure that a solve can use."""
    if not isinstance(measure, Measure):
        if isinstance(measure, Distribution | torch.distributions.Distribution):
            given = "measure" if isinstance(measure, Distribution) else "Distribution(measure)"
            raise ValueError(
                "measure is a distribution, which only transport takes. This call needs fixed "
                f"samples: give it {given}.sample(count), with some dozens for each cell"
            )
        raise ValueError(
            "measure must be a Box, Polygon, Polytope, Mesh or Samples, "
            f"but is of the type {type(measure).__name__}"
        )
    if not isinstance(measure, Samples) and measure.dimension > 3:
        raise ValueError(
            f"measure is a Box in {measure.dimension} dimensions, and exact cells exist in 1, 2 "
            "and 3: use measure.sample(count)"
        )
    return measure


def refuse_periodic_samples(measure: Any) -> None:
    """Flat cells wrap round a box alone."""
    if isinstance(measure, Samples) and periodic_axes(measure):
        raise ValueError(
            "measure is the samples of a periodic box, which only fit_anisotropic takes: give the "
            "box itself, or Samples(measure.points, measure.weights) for cells that do not wrap"
        )


def check_eps(eps: Any, measure: Any) -> float | None:
    """The ε for a measure, which is checked too. None stands for "auto"."""
    is_sampled = isinstance(check_measure(measure), Samples)
    if isinstance(eps, str):
        as_choice(eps, "eps", ("auto",))
        return None
    if (number := as_number(eps, "eps", 0, strict=False)) and not is_sampled:
        raise ValueError(
            f"eps={number:g} is for Samples, and a domain's cells are exact: leave it out"
        )
    return number


def check_options(
    measure: Any,
    *,
    eps: Any,
    backend: Any,
    tol: Any,
    max_iter: Any,
    on_failure: Any,
    solver: Any = "newton",
    history: Any = False,
    optimises_generators: bool = True,
    dilation: float = 0.0,
    separation: Any = 0.0,
) -> Options:
    """Check the keyword arguments of a public call."""
    eps, is_sampled = check_eps(eps, measure), isinstance(measure, Samples)
    if eps and solver != "newton":
        raise ValueError(f"solver={solver!r} uses the hard argmax: leave eps out, or give eps=0")
    is_newton = as_choice(solver, "solver", tuple(SOLVERS)) == "newton"
    if separation is None:
        separation = 1e-3 if is_sampled else 1e-4
    separation = as_number(separation, "separation", 0, strict=False)
    if dilation and periodic_axes(measure):
        separation = separation or LEAST_SEPARATION
    if max_iter is None:
        max_iter = NEWTON_STEPS if is_newton else PAPER_STEPS
    tols = (1e-6, 1e-4) if is_newton else (1e-2, 1e-2)
    fine, rough = tols if tol is None else (as_number(tol, "tol", 0),) * 2
    settings = Settings(
        optimises_generators,
        dilation,
        separation,
        kind_of(measure),
        is_sampled,
        group_of(measure),
        eps if is_newton else 0.0,
        solver,
        as_choice(backend, "backend", BACKENDS),
        fine,
        as_count(max_iter, "max_iter"),
        as_choice(on_failure, "on_failure", ("raise", "warn")),
        bool(history),
    )
    return Options(settings, rough)


def calling_back(callback: Callback | None) -> AbstractContextManager[None]:
    """A stretch in which a user's ``callback`` hears of each step. It may run solves of its own."""
    if callback is None:
        return nullcontext()
    if not callable(callback):
        kind = type(callback).__name__
        raise ValueError(f"callback must be a function (step, error), but is of the type {kind}")
    steps = itertools.count(1)

    def listen(error: float) -> None:
        with watching(None):
            callback(next(steps), error)

    return watching(listen)
