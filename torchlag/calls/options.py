"""The settings of a solve, checked once."""

import ast
import functools
from typing import Any, NamedTuple

from ..arguments import as_choice, as_count, as_number
from ..measures.base import Measure

SOLVERS = ("newton", "frank_wolfe", "subgradient")
BACKENDS = ("auto", "keops", "numba")


class Options(NamedTuple):
    """What an operator needs to know besides its tensors. None stands for a default."""

    task: str  # "project", "fit" or "transport"
    kind: str  # the measure's
    eps: float | None
    solver: str
    backend: str
    tol: float | None
    max_iter: int | None
    on_failure: str
    scale: float  # λ − 1 in a fit, and otherwise 1
    separation: float
    history: bool

    def tolerance(self, single: bool) -> float:
        """``tol``, or its default for input in float64 or in a ``single`` or lower precision."""
        if self.tol is not None:
            return self.tol
        if self.solver != "newton":
            return 1e-2
        return 1e-4 if single else 1e-6

    @property
    def steps(self) -> int:
        """``max_iter``, or its default."""
        return self.max_iter or (500 if self.solver == "newton" else 10_000)

    def encode(self) -> str:
        """The options as text, which an operator's schema can carry."""
        return "".join(f"{value!r}," for value in self)


@functools.lru_cache(maxsize=256)
def decode(text: str) -> Options:
    """The inverse of ``Options.encode``."""
    return Options(*ast.literal_eval(text))


def check_measure(measure: Any) -> Measure:
    """A measure that a solve can use."""
    if not isinstance(measure, Measure):
        raise ValueError(
            "measure must be a Box, Polygon, Polytope, Mesh or Samples, "
            f"but is of the type {type(measure).__name__}"
        )
    if measure._kind != "samples" and measure.dimension > 3:
        raise ValueError(
            f"measure is a Box in {measure.dimension} dimensions, and exact cells exist in 1, 2 "
            "and 3: use measure.sample(count)"
        )
    return measure


def check_options(
    task: str,
    measure: Any,
    *,
    eps: Any,
    backend: Any,
    tol: Any,
    max_iter: Any,
    on_failure: Any,
    solver: Any = "newton",
    history: Any = False,
    t: Any = None,
    separation: Any = None,
) -> Options:
    """Check the keyword arguments of a public call."""
    kind = check_measure(measure)._kind
    if isinstance(eps, str):
        as_choice(eps, "eps", ("auto",))
    eps = None if isinstance(eps, str) else as_number(eps, "eps", 0, strict=False)
    if eps and kind != "samples":
        raise ValueError(
            f"eps={eps:g} is for Samples, and a domain's cells are exact: leave it out"
        )
    if eps and solver != "newton":
        raise ValueError(f"solver={solver!r} uses the hard argmax: leave eps out, or give eps=0")
    if separation is None:
        separation = 0.0 if task != "fit" else 1e-3 if kind == "samples" else 1e-4
    return Options(
        task,
        kind,
        eps if as_choice(solver, "solver", SOLVERS) == "newton" else 0.0,
        solver,
        as_choice(backend, "backend", BACKENDS),
        None if tol is None else as_number(tol, "tol", 0),
        None if max_iter is None else as_count(max_iter, "max_iter"),
        as_choice(on_failure, "on_failure", ("raise", "warn")),
        1 / (as_number(t, "t", 1) - 1) if task == "fit" else 1.0,
        as_number(separation, "separation", 0, strict=False),
        bool(history),
    )
