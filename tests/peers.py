"""Answers by routes that share no code with torchlag, and some problems to ask."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torchlag as tl

REFERENCES = {
    "voronoi20": (100, 3.3281410e-05),
    "steel243": (10, 4.1004025e-03),
    "cross728": (100, 3.3902266e-05),
}


def unit_box(d):
    return tl.Box([0] * d, [1] * d)


def star(points=5):
    angles = np.arange(2 * points) * np.pi / points
    return tl.Polygon(np.c_[np.cos(angles), np.sin(angles)] * np.tile([1, 0.45], points)[:, None])


def circle(count, radius=1.0):
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.c_[np.cos(angles), np.sin(angles)]


def lattice(*counts):
    axes = [(np.arange(count) + 0.5) / count for count in counts]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(counts))


def leaf(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64, requires_grad=True)


def gradcheck(function, inputs, eps=1e-6, atol=1e-5, rtol=1e-3, can_vmap=True):
    """torch's check of the whole Jacobian in both modes, with each set of solves as one batch.

    Its own fast mode then checks the rest: plain autograd, and gradients that are undefined.
    """
    sizes, x = (
        [own.numel() for own in inputs],
        torch.cat([own.detach().flatten() for own in inputs]),
    )

    def flat(x):
        found = function(*(a.view_as(b) for a, b in zip(x.split(sizes), inputs, strict=True)))
        return torch.cat([own.flatten() for own in tree_leaves(found)])

    steps = eps * torch.eye(len(x), dtype=x.dtype)
    moved = torch.cat([x + steps, x - steps])
    values = torch.func.vmap(flat)(moved) if can_vmap else torch.stack([*map(flat, moved)])
    ahead, behind = values.chunk(2)
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(jacobian(flat)(x), (ahead - behind).T / (2 * eps), atol=atol, rtol=rtol)
    options = {"eps": eps, "atol": atol, "rtol": rtol, "fast_mode": True, "check_forward_ad": True}
    return torch.autograd.gradcheck(function, inputs, **options)


def rms(offsets, volumes=None):
    return float(np.sqrt(np.average((np.asarray(offsets) ** 2).sum(-1), weights=volumes)))


def reference(shared, name):
    """The volumes, centroids, dilated points and projection of one of the paper's cases."""
    table = np.loadtxt(shared / "reference" / f"{name}.csv", delimiter=",", skiprows=1)
    t = REFERENCES[name][0]
    return table[:, 0], table[:, 1:3], table[:, 1:3] * t / (t - 1), table[:, 3:]


def pysdot_cells(seeds, weights, lower, upper):
    """The volumes and centroids of a power diagram in a box."""
    pysdot = pytest.importorskip("pysdot", reason="pysdot, an independent check, is not installed")
    domain = pysdot.domain_types.ConvexPolyhedraAssembly()
    domain.add_box(np.array(lower, float), np.array(upper, float), cut_id=2**64 - 1)
    diagram = pysdot.PowerDiagram(np.array(seeds), np.array(weights), domain)
    return diagram.integrals(), diagram.centroids()


def voronoi(sites):
    """The volumes and centroids of Voronoi cells in the unit cube, from pysdot."""
    d = sites.shape[1]
    return pysdot_cells(sites, np.zeros(len(sites)), [0] * d, [1] * d)


def quadratic_program(points, volumes, samples, weights):
    """The projection on samples as cvxpy finds it, over all transport plans."""
    import cvxpy

    volumes, weights = volumes / volumes.sum(), weights / weights.sum()
    shares = cvxpy.Variable((len(points), len(samples)), nonneg=True)
    misses = cvxpy.multiply(np.sqrt(volumes)[:, None], shares @ samples - points)
    constraints = [cvxpy.sum(shares, axis=1) == 1, volumes @ shares == weights]
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(misses)), constraints).solve(
        "CLARABEL", tol_gap_abs=1e-14, tol_gap_rel=1e-14, tol_feas=1e-13
    )
    return shares.value @ samples


def isotonic_projection(points, volumes):
    """The projection on the unit interval: Y is the monotone fit to X less the quantile means."""
    from scipy.optimize import isotonic_regression

    order = np.argsort(points)
    sizes = volumes[order] / volumes.sum()
    generators = np.empty(len(points))
    middles = np.cumsum(sizes) - sizes / 2
    generators[order] = isotonic_regression(points[order] - middles, weights=sizes).x
    return points - generators


def solve(task, points, volumes, measure, **options):
    """The result of a projection, a fit or a transport."""
    if task == "project":
        return tl.ConvexOrderProjection(measure, **options).solve(points, volumes)
    return getattr(tl, task)(points, volumes, measure, **options)


def places(result):
    return result.points if isinstance(result, tl.Projection) else result.centroids
