"""The peers' jobs. Each imports its library when it is called, and none imports torchlag.

pysdot and sdot stop on the largest absolute error in a volume. They are given 1e-6 of the mean
volume, which is looser than the 1e-6 of each that torchlag and geogram reach.
"""

from collections.abc import Callable
from typing import Any

import geogram_driver
import numpy as np

Job = Callable[[], tuple[Any, Any]]


def _pysdot(points: np.ndarray, volumes: np.ndarray, **stopping: float) -> tuple[np.ndarray, int]:
    from pysdot import OptimalTransport
    from pysdot.domain_types import ConvexPolyhedraAssembly

    domain, d = ConvexPolyhedraAssembly(), points.shape[1]
    domain.add_box(np.zeros(d), np.ones(d), cut_id=2**64 - 1)
    solver = OptimalTransport(
        points, np.zeros(len(points)), domain, volumes, linear_solver="Scipy", **stopping
    )
    solver.adjust_weights()
    return solver.get_centroids(), len(solver.delta_m)


def pysdot(points: np.ndarray, volumes: np.ndarray) -> Job:
    """A cold transport solve for each item of a batch, or for the one problem."""
    items, tolerance = points.reshape(-1, *points.shape[-2:]), 1e-6 / len(volumes)

    def run() -> tuple[Any, Any]:
        found = [_pysdot(item, volumes, obj_max_dw=0, obj_max_dm=tolerance) for item in items]
        return np.reshape([c for c, _ in found], points.shape), np.mean([k for _, k in found])

    return run


def frank_wolfe(points: np.ndarray, volumes: np.ndarray, start: np.ndarray, steps: int) -> Job:
    """The paper's Frank-Wolfe over pysdot, at pysdot's default tolerance.

    Each step starts cold, from the Voronoi cells of its generators scaled into the square.
    """

    def run() -> tuple[Any, Any]:
        centroids = start
        for _ in range(steps):
            generators = points - centroids
            sites = (generators - generators.min(0)) / np.ptp(generators, axis=0).max()
            way = _pysdot(sites, volumes)[0] - centroids
            length = (volumes @ (generators * way)).sum() / (volumes @ way**2).sum()
            centroids = centroids + np.clip(length, 0, 1) * way
        return centroids, steps

    return run


def sdot(points: np.ndarray, volumes: np.ndarray) -> Job:
    """A cold transport solve."""
    import sdot

    def run() -> tuple[Any, Any]:
        cube = sdot.Box(nb_dims=points.shape[1])
        problem = sdot.OtProblem(sdot.SumOfDiracs(points, volumes), cube)
        plan = problem.solve(sdot.Iterative(tol=1e-6 / len(volumes)))
        return np.asarray(plan.barycenters), plan.stats["nb_iter"]

    return run


def geogram_diagram(points: np.ndarray, weights: np.ndarray) -> Job:
    """The cells' volumes, centroids and facet areas, with no earlier diagram."""
    return lambda: (geogram_driver.call("diagram", points, weights)[0], None)


def geogram_transport(points: np.ndarray, volumes: np.ndarray) -> Job:
    """A cold transport solve by damped Newton steps."""
    return lambda: geogram_driver.call("transport", points, volumes, 1e-6)


def dense_argmax(generators: np.ndarray, potentials: np.ndarray, samples: np.ndarray) -> Job:
    """One KeOps argmax over all sample-cell pairs, in float64."""
    import torch
    from pykeops.torch import LazyTensor

    x, y = (torch.tensor(table) for table in (samples[:, None], generators[None]))
    scores = (LazyTensor(x) | LazyTensor(y)) - LazyTensor(torch.tensor(potentials[None, :, None]))
    return lambda: (scores.argmax(dim=1)[:, 0].numpy(), None)


def weak_transport(points: np.ndarray, volumes: np.ndarray, samples: np.ndarray, steps: int) -> Job:
    """POT's weak optimal transport, whose barycentres are the projection."""
    import ot

    def run() -> tuple[Any, Any]:
        weights = np.full(len(samples), 1 / len(samples))
        plan = ot.weak_optimal_transport(points, samples, volumes, weights, numItermax=steps)
        return plan @ samples / volumes[:, None], steps

    return run


def lbfgs(points: np.ndarray, volumes: np.ndarray, samples: np.ndarray, eps: float) -> Job:
    """torch's L-BFGS on the same dual, centred, with no backward pass.

    It stops once each coordinate is within 1e-6 of its centroid's, and each volume as near.
    """
    import torch

    x, v, z = (torch.tensor(table) for table in (points, volumes / volumes.sum(), samples))
    centred, z = x - z.mean(0), z - z.mean(0)

    def run() -> tuple[Any, Any]:
        y, phi = (torch.zeros_like(like, requires_grad=True) for like in (x, v))
        options = {"tolerance_grad": 1e-6 / len(v), "tolerance_change": 0, "history_size": 10}
        solver = torch.optim.LBFGS([y, phi], 1, 5000, line_search_fn="strong_wolfe", **options)

        def dual() -> torch.Tensor:
            solver.zero_grad()
            value = v @ ((y * (y / 2 - centred)).sum(1) + phi)
            value = value + eps * ((z @ y.T - phi) / eps).logsumexp(1).mean()
            value.backward()
            return value

        solver.step(dual)
        return (x - y).detach().numpy(), solver.state[y]["n_iter"]

    return run


def cvxpy_layer(points: np.ndarray, volumes: np.ndarray, samples: np.ndarray) -> Job:
    """The hard problem as a cvxpylayers layer, forward and backward, at its default settings."""
    import cvxpy
    import torch
    from cvxpylayers.torch import CvxpyLayer

    given, found = cvxpy.Parameter(points.shape), cvxpy.Variable(points.shape)
    shares = cvxpy.Variable((len(points), len(samples)), nonneg=True)
    misses = cvxpy.multiply(np.sqrt(volumes)[:, None], found - given)
    rules = [
        found == shares @ samples,
        cvxpy.sum(shares, 1) == 1,
        volumes @ shares == 1 / len(samples),
    ]
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(misses)), rules)
    layer, leaf = CvxpyLayer(problem, [given], [found]), torch.tensor(points, requires_grad=True)

    def run() -> tuple[Any, Any]:
        (projected,) = layer(leaf)
        torch.autograd.grad(projected.square().sum(), leaf)
        return projected.detach().numpy(), None

    return run
