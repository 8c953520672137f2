"""The paper's Frank-Wolfe algorithm, with exact line search."""

from ...ops.runtime.jit import Array
from .oracle import Oracle


def frank_wolfe(oracle: Oracle) -> Array:
    """Move B towards the point of C that X − B exposes, as far as brings it nearer to X."""
    barycentres, _ = oracle.expose(oracle.first_generators())
    best = 0.0  # the bound that Y = 0 gives
    while True:
        generators, objective = oracle.points - barycentres, oracle.objective(barycentres)
        corner, dual = oracle.expose(generators)
        best = max(best, dual)
        if oracle.is_done(objective, dual, objective - best) or oracle.is_spent:
            return generators
        way = corner - barycentres
        length = oracle.inner(generators, way) / max(oracle.inner(way, way), 1e-300)
        barycentres = barycentres + min(max(length, 0.0), 1.0) * way
