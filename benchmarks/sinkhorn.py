"""Time ``tl.transport`` on samples in turns with log-domain Sinkhorn and with GeomLoss.

All solve one problem: potentials φ such that the cells softmax((⟨x, yᵢ⟩ − φᵢ) / ε) have equal
masses. That is entropic transport with the cost |x − y|² / 2 at the same ε. Each starts from the
bare tensors, and runs until one dense formula finds every mass right to 1e-3.
"""

import argparse
import importlib.util
import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from report import Report, duration
from timing import in_turns, turn_of
from torch import Tensor

import torchlag as tl

BOUND = 1e-3  # on the relative error of each cell's mass
TOL = 0.95 * BOUND  # for a solver's own test, which has its own rounding
STAGE_TOL = 1e-2  # the error at which Sinkhorn halves ε
MOST_DIFFERENCE = 10 * BOUND  # the mass that two answers may send to different cells
CASES = {  # the points' shape, and the samples
    "16d": ((1, 32, 16), 256),
    "64d": ((1, 256, 64), 4096),
    "2d": ((1, 64, 2), 4096),
    "batch": ((16, 32, 2), 1024),
}
HAS_GEOMLOSS = importlib.util.find_spec("geomloss") is not None
Solve = Callable[[], tuple[Tensor, int]]  # it gives the potentials on the host, and its steps


class Problem(NamedTuple):
    """Transport between equal weights."""

    points: Tensor  # (B, N, d)
    samples: Tensor  # (M, d)
    eps: float

    def shares(self, potentials: Tensor) -> Tensor:
        """Each sample's share (B, M, N) in each cell, in float64."""
        scores = self.samples.double() @ self.points.double().mT
        return ((scores - potentials.to(scores)[:, None]) / self.eps).softmax(2)

    def error(self, potentials: Tensor) -> float:
        """The worst relative error of a cell's mass."""
        masses = self.shares(potentials).mean(1)
        return float((masses * masses.shape[1] - 1).abs().max())

    def difference(self, one: Tensor, other: Tensor) -> float:
        """The total variation between the plans of two sets of potentials, in the worst item.

        At a small ε the masses leave the potentials themselves free by far more than ε.
        """
        return float((self.shares(one) - self.shares(other)).abs().sum(2).mean(1).max() / 2)


class Trial(NamedTuple):
    """One run of a solver."""

    solve: Solve
    potentials: Tensor
    steps: int
    seconds: float
    error: float

    @property
    def has_converged(self) -> bool:
        return self.error <= BOUND


def draw(case: str, is_large: bool, device: torch.device) -> Problem:
    """Normal points and samples, at the default ε or at a quarter of the deviation of ⟨x, y⟩.

    The type is float32, unless its rounding of a typical cost, which is d, matters at this ε.
    """
    (shape, count), random = CASES[case], np.random.default_rng(0)
    d = shape[-1]
    samples = torch.tensor(random.normal(size=(count, d)), device=device)
    points = torch.tensor(random.normal(size=shape), device=device)
    if is_large:
        eps = math.sqrt(d) / 4
    else:
        eps = float(tl.transport(points, None, tl.Samples(samples), tol=TOL).eps.mean())
    if d * torch.finfo(torch.float32).eps / eps < BOUND / 4:
        return Problem(points.float(), samples.float(), eps)
    return Problem(points, samples, eps)


def newton(problem: Problem) -> tuple[Tensor, int]:
    """torchlag, on its default backend."""
    tess = tl.transport(problem.points, None, tl.Samples(problem.samples), eps=problem.eps, tol=TOL)
    return tess.potentials.cpu(), int(tess.iterations.max())


def sinkhorn(problem: Problem, limit: float = math.inf) -> tuple[Tensor, int]:
    """Log-domain Sinkhorn with ε-scaling, for at most ``limit`` seconds.

    The softmax over the cells is the samples' half of an iteration, and φ += ε log(mass / target)
    is the cells' half. So an iteration takes one exponential for each pair, and gives the error.
    """
    deadline, steps = time.perf_counter() + limit, 0
    scores = problem.samples @ problem.points.mT  # (B, M, N)
    eps, tiny = max(float(scores.std()), problem.eps), torch.finfo(scores.dtype).tiny
    potentials = scores.new_zeros(len(scores), 1, scores.shape[2])
    while time.perf_counter() < deadline:
        shares = torch.add(potentials / -eps, scores, alpha=1 / eps).softmax(2)
        ratios = shares.mean(1, keepdim=True) * scores.shape[2]
        error, steps = float((ratios - 1).abs().max()), steps + 1
        if eps == problem.eps and error <= TOL:
            break
        potentials.add_(ratios.clamp(min=tiny).log(), alpha=eps)
        if error <= STAGE_TOL:
            eps = max(eps / 2, problem.eps)
    return potentials[:, 0].cpu(), steps


def geomloss(problem: Problem, first_blur: float, steps: int) -> tuple[Tensor, int]:
    """GeomLoss on dense tensors, with its blur falling to √ε in about so many iterations."""
    from geomloss import SamplesLoss

    points, blur = problem.points, math.sqrt(problem.eps)
    schedule = {"diameter": first_blur, "scaling": (blur / first_blur) ** (1 / steps)}
    loss = SamplesLoss(blur=blur, debias=False, potentials=True, backend="tensorized", **schedule)
    duals, _ = loss(points, problem.samples.expand(len(points), -1, -1))
    return (points.square().sum(2) / 2 - duals).cpu(), steps


def attempt(problem: Problem, solve: Solve) -> Trial:
    """Run a solver once, and judge its answer."""
    began = time.perf_counter()
    potentials, steps = solve()
    return Trial(solve, potentials, steps, time.perf_counter() - began, problem.error(potentials))


def fewest_steps(trial_of: Callable[[int], Trial], limit: float) -> Trial:
    """The shortest run that converges, to 10%, or else the first that takes ``limit`` seconds."""
    too_few, trial = 0, trial_of(1)
    while not trial.has_converged:
        if trial.seconds > limit:
            return trial
        too_few = trial.steps
        trial = trial_of(math.ceil(too_few * min(4, 1.2 * limit / trial.seconds)))
    while trial.steps > 1.1 * too_few + 1:
        middle = trial_of((too_few + trial.steps) // 2)
        if middle.has_converged:
            trial = middle
        else:
            too_few = middle.steps
    return trial


def best_of_geomloss(problem: Problem, limit: float) -> Trial:
    """GeomLoss has no stopping rule, so search for its best schedule. The search is not timed.

    By default it lowers ε at every iteration, from the squared diameter, so its error falls only
    as 1 / steps. So it is also tried from 16 ε, and from just above ε.
    """

    def trial_of(first_blur: float, steps: int) -> Trial:
        return attempt(problem, partial(geomloss, problem, first_blur, steps))

    both = torch.cat([problem.points.flatten(0, 1), problem.samples])
    diameter, blur = float((both.amax(0) - both.amin(0)).norm()), math.sqrt(problem.eps)
    trial_of(diameter, 1)  # which imports it
    trials = []
    for first_blur in (1.0001 * blur, 4 * blur, diameter):
        trials.append(fewest_steps(partial(trial_of, first_blur), limit))
        if trials[-1].has_converged:
            limit = min(limit, trials[-1].seconds)
    return min(trials, key=lambda trial: (max(trial.error, BOUND), trial.steps))


def compare(report: Report, problem: Problem, is_large: bool, limit: float) -> None:
    """A row for each solver. One that does not converge in time has the error that it reached."""
    (items, cells, d), kind = problem.points.shape, "large" if is_large else "default"
    dtype = str(problem.points.dtype).removeprefix("torch.")
    case = f"{items} × {cells} on {len(problem.samples):,} in {d}D", f"{problem.eps:.2g}, {kind}"
    trials = {"torchlag": attempt(problem, partial(newton, problem))}  # which may compile
    trial = attempt(problem, partial(sinkhorn, problem, limit))
    trials["Sinkhorn"] = trial._replace(solve=partial(sinkhorn, problem))
    if HAS_GEOMLOSS:
        trials["GeomLoss"] = best_of_geomloss(problem, limit)
    timed = [name for name, trial in trials.items() if trial.has_converged or name == "torchlag"]
    times = in_turns([turn_of(trials[name].solve) for name in timed], 3, seconds=1, patience=limit)
    seconds = dict(zip(timed, np.median(times, 0), strict=True))
    for name, trial in trials.items():
        label = f"{', ε = '.join(case)}: {name}"
        difference = problem.difference(trial.potentials, trials["torchlag"].potentials)
        if name in timed:
            spent, ratio = duration(seconds[name]), f"{seconds[name] / seconds['torchlag']:.3g}"
            report.require(difference <= MOST_DIFFERENCE, f"{label} differs by {difference:.1e}")
        else:
            least = math.floor(limit / seconds["torchlag"] * 10) / 10
            spent, ratio = f"over {limit:g} s", f"over {least:g}"
        if is_large or name == "torchlag":  # a peer that fails there has another problem
            report.require(trial.has_converged, f"{label} has an error of {trial.error:.1e}")
        figures = spent, f"{trial.steps:,}", f"{trial.error:.1e}"
        against = ("", "") if name == "torchlag" else (ratio, f"{difference:.0e}")
        report.row(*case, dtype, name, *figures, *against)
    if not HAS_GEOMLOSS:
        report.row(*case, dtype, "GeomLoss", "not installed", "", "", "", "")


def main() -> None:
    """Print the table for a device, and fail if the answers disagree."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--limit", type=float, default=3, help="seconds for one run of a peer")
    options, report = parser.parse_args(), Report()
    device = torch.device(options.device)
    name = torch.cuda.get_device_name() if device.type == "cuda" else "CPU"
    title = f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"
    columns = "Case", "ε", "Type", "Solver", "Time", "Steps", "Mass error"
    report.section(title, *columns, "Its time / ours", "Difference")
    for case in options.only:
        for is_large in (False, True):
            compare(report, draw(case, is_large, device), is_large, options.limit)
    report.finish()


if __name__ == "__main__":
    main()
