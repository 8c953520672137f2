"""The projection layer and its result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .arguments import TensorLike, as_floats, refuse_rows
from .calls.coupling import shares_of
from .calls.frames import Answer, absolute_potentials, run
from .calls.options import Callback, Options, calling_back, check_options
from .calls.results import Batched, Result, register_result
from .calls.rows import check_rows
from .calls.starts import Restartable, WarmStart
from .measures.base import KeepsPrecision, Measure, group_of, snapshot, together
from .measures.periods import refuse_periodic
from .measures.samples import Samples


@register_result()
@dataclass(frozen=True, eq=False, repr=False)
class History(Result):
    """One value for each step, (..., steps). An item that ended early repeats its last."""

    objective: Tensor  # ½‖X − P‖² at the step's estimate of P
    dual: Tensor  # minus the dual's value; for the paper's solvers, a lower bound on the optimum
    gap: Tensor

    @classmethod
    def _filled(cls, name: str, tensor: Tensor, shape: Sequence[int]) -> Tensor:
        steps = torch.arange(shape[-1], device=tensor.device).clamp(max=tensor.shape[-1] - 1)
        return tensor[..., steps] if tensor.shape[-1] else tensor.new_zeros(shape)


@register_result("_group")
@dataclass(frozen=True, eq=False, repr=False)
class Projection(Batched, Restartable):
    """The result of ``ConvexOrderProjection.solve``. Rows outside a mask are 0, and group −1."""

    points: Tensor  # P, (..., N, d), differentiable
    generators: Tensor  # Y = X − P in float64, differentiable
    potentials: Tensor  # φ, (..., N), with Σ v φ = 0, differentiable
    groups: Tensor  # (..., N): tied generators share a number, which names the face of C
    gap: Tensor  # (...,): an estimate of how far the dual is from its minimum
    iterations: Tensor  # (...,)
    converged: Tensor  # (...,)
    history: History | None  # if the layer was made with ``history=True``
    _start: WarmStart
    eps: Tensor | None = None  # (...,): the ε used, which is 0 for hard cells
    _logits: Tensor | None = None  # the rest is for ``coupling``
    _origin: Tensor | None = None
    _samples: Tensor | None = None
    _group: str = ""

    _narrow = ("points",)

    def _described(self) -> list[str]:
        return [f"points={self.points.shape[-2]}", *super()._described()]

    @classmethod
    def _filled(cls, name: str, tensor: Tensor, shape: Sequence[int]) -> Tensor:
        if name == "_samples":
            raise ValueError("the items of a batch must have equally many samples")
        return super()._filled(name, tensor, shape)

    def coupling(self) -> Tensor:
        """Each sample's shares in the cells, (..., M, N), which sum to 1. It is differentiable."""
        shares = shares_of(self._samples, self._origin, self._logits, self.groups >= 0, self._group)
        return shares.to(self.points.dtype).to(self.points.device)


class ConvexOrderProjection(KeepsPrecision):
    """Project points on the barycentres that a partition of a measure can have.

    C is the convex set of all (b₁ … b_N) for which ``measure`` can be cut into parts with masses in
    the proportions ``volumes`` and the barycentres bᵢ. The layer maps points (..., N, d) to the
    nearest element of C in the norm Σ vᵢ|xᵢ|², and is differentiable in the points, the volumes and
    a measure's samples.

    Args:
        measure: a domain, which has exact cells, or ``Samples``.
        volumes: (N,) in any unit, for calls that give none. None means equal volumes.
        eps: on samples, how much the argmax is softened, in length². 0 is the hard argmax.
        solver: ``"newton"``, or the paper's ``"frank_wolfe"`` or ``"subgradient"``.
        backend: for samples, ``"torch"``, ``"keops"``, ``"numba"`` or ``"auto"``.
        tol: the weighted RMS error allowed in the points, as a fraction of the mean cell size.
        max_iter: the most steps to take.
        on_failure: ``"raise"`` a ``ConvergenceError``, or ``"warn"`` and return the last iterate.
        history: whether ``solve`` records each step.

    >>> import torchlag as tl
    >>> layer = tl.ConvexOrderProjection(tl.Box([0, 0], [1, 1]))
    >>> layer([[-3.0, 0.5], [3.0, 0.5]]).round(decimals=6).tolist()
    [[0.25, 0.5], [0.75, 0.5]]
    """

    volumes: Tensor | None

    def __init__(
        self,
        measure: Measure,
        volumes: TensorLike | None = None,
        *,
        eps: float | str = "auto",
        solver: str = "newton",
        backend: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        on_failure: str = "raise",
        history: bool = False,
    ) -> None:
        super().__init__()
        self.measure, self.eps, self.solver, self.backend = measure, eps, solver, backend
        self.tol, self.max_iter, self.on_failure, self.history = tol, max_iter, on_failure, history
        self._options(measure)
        if volumes is not None:
            volumes = as_floats(volumes, "volumes")
            if volumes.ndim == 0 or volumes.shape[-1] == 0:
                raise ValueError(
                    f"volumes must have the shape (N,), but has {tuple(volumes.shape)}"
                )
            refuse_rows(~torch.isfinite(volumes), "volumes must be finite, but has NaN or infinity")
            refuse_rows(volumes <= 0, "volumes must be positive, but is zero or negative")
        self._keep("volumes", volumes)

    def _options(self, measure: Measure) -> Options:
        refuse_periodic(measure, "ConvexOrderProjection")
        return check_options(
            measure,
            eps=self.eps,
            backend=self.backend,
            tol=self.tol,
            max_iter=self.max_iter,
            on_failure=self.on_failure,
            solver=self.solver,
            history=self.history,
        )

    def _run(
        self,
        points: TensorLike,
        volumes: TensorLike | None,
        start: Any,
        mask: TensorLike | None,
        measure: Measure,
        callback: Callback | None,
    ) -> tuple[Tensor, Answer]:
        with together(measure), calling_back(callback):
            options, volumes = self._options(measure), self.volumes if volumes is None else volumes
            rows = check_rows("points", points, volumes, mask, measure)
            answer = run(options, measure, rows, start)
        # X − Y has the derivative. Far from the measure the solver's own P has more digits.
        projected = rows.points - answer.generators()
        exact = answer.origin + answer.width * answer.solved.points
        return rows.narrow(rows.kept(exact + (projected - projected.detach()))), answer

    def forward(
        self,
        points: TensorLike,
        volumes: TensorLike | None = None,
        *,
        start: Projection | TensorLike | None = None,
        mask: TensorLike | None = None,
        measure: Measure | None = None,
        callback: Callback | None = None,
    ) -> Tensor:
        """The projected points, with the shape, type and device of ``points``.

        ``volumes`` and ``mask`` are (..., N). Rows whose mask is False are ignored and come back as
        zeros. ``start`` is an earlier result of ``solve``, which saves steps if it is near. The
        paper's solvers also take their first generators (..., N, d) there. ``measure`` stands in
        for the layer's own in this call. ``callback(step, error)`` is called after each step, with
        the error as a multiple of what ``tol`` allows.
        """
        measure = self.measure if measure is None else measure
        return self._run(points, volumes, start, mask, measure, callback)[0]

    def solve(
        self,
        points: TensorLike,
        volumes: TensorLike | None = None,
        *,
        start: Projection | TensorLike | None = None,
        mask: TensorLike | None = None,
        measure: Measure | None = None,
        callback: Callback | None = None,
    ) -> Projection:
        """As ``forward``, but return all that the solve found."""
        measure = self.measure if measure is None else measure
        projected, answer = self._run(points, volumes, start, mask, measure, callback)
        rows, generators, history = answer.rows, answer.generators(), None
        if self.history:
            history = History(*(answer.solved.history * answer.width**2).unbind(-1))
        potentials = absolute_potentials(
            generators, answer.potentials(), answer.origin, rows.volumes, rows.mask
        )
        rest = {"history": history, "_start": answer.start(), **answer.status()}
        if isinstance(measure, Samples):
            batch, samples = projected.shape[:-2], snapshot(measure).points
            rest["_origin"] = answer.origin[..., 0, :].expand(*batch, -1)
            rest["_samples"], rest["_group"] = samples.expand(*batch, -1, -1), group_of(measure)
        return Projection(projected, generators, potentials, **rest)

    def extra_repr(self) -> str:
        return f"eps={self.eps!r}, solver={self.solver!r}, backend={self.backend!r}, tol={self.tol}"
