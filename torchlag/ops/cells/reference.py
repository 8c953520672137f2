"""The moments of Laguerre cells in a box, in plain torch: what the compiled clipper must equal.

Take a vertex of a cell and an order of its d planes, and let pₖ be the origin's projection on the
first k of them. The cell is the signed sum of all the simplices (0, p₁, …, p_d), whose edges
pₖ − pₖ₋₁ are orthogonal. No more than d planes may meet at a vertex. It costs N^(d + 2).
"""

import itertools
import math

import torch
from torch import Tensor


def cell_moments(affine: Tensor, bounds: Tensor) -> Tensor:
    """∫ (x, −1) dρ over the cells of the rows (y, φ), for the uniform ρ on a box (2, d)."""
    n, d, moments = len(affine), bounds.shape[1], []
    upper = torch.cat([torch.eye(d).to(bounds), bounds[1, :, None]], 1)
    lower = -torch.cat([upper[:, :d], bounds[0, :, None]], 1)
    orders = torch.tensor(list(itertools.permutations(range(n - 1 + 2 * d), d)))
    for i, row in enumerate(affine):
        planes = torch.cat([affine[:i] - row, affine[i + 1 :] - row, lower, upper])  # ⟨x, n⟩ ≤ c
        some = planes[orders[planes[orders, :d].det().abs() > 1e-12]]  # (K, d, d + 1)
        vertices = torch.linalg.solve(some[..., :d], some[..., d])
        some = some[(vertices @ planes[:, :d].T <= planes[:, d] + 1e-12).all(1)]
        gram = torch.linalg.cholesky(some[..., :d] @ some[..., :d].mT)
        edges = torch.linalg.solve_triangular(gram, some, upper=False)  # unit directions, lengths
        volumes = edges[..., d].prod(1) / math.factorial(d)
        centroids = (edges[..., :d] * edges[..., d:]).cumsum(1).sum(1) / (d + 1)
        moments.append(torch.cat([volumes @ centroids, -volumes.sum(0, keepdim=True)]))
    return torch.stack(moments) / (bounds[1] - bounds[0]).prod()
