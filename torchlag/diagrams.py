"""Laguerre cells from their seeds and weights, with no solve."""

from .arguments import TensorLike
from .calls.options import check_eps, refuse_periodic_samples
from .calls.starts import check_start
from .measures.base import Measure, together
from .tessellation.powers import check_powers, power_fields
from .tessellation.result import Tessellation, neighbour_cache_of


def diagram(
    seeds: TensorLike,
    weights: TensorLike | None,
    measure: Measure,
    *,
    eps: float | str = "auto",
    start: Tessellation | None = None,
    mask: TensorLike | None = None,
) -> Tessellation:
    """The tessellation whose cell i is where |x − seeds[i]|² − weights[i] is least.

    ``seeds`` are (..., N, d) and ``weights`` (..., N), in length². With None the cells are Voronoi
    cells. The result keeps both as they are, and is differentiable in both. On a periodic box the
    distance is that to the seed's nearest image, and a cell lies round the seed as it was given.

    A cell may be empty. It then has no volume, covariance or surface, and its seed for a centroid.
    Of rows that are equal, the first has the cell. On samples the cells are softened by ``eps``, as
    those of ``transport`` are. ``start`` is an earlier diagram of the same shape, whose neighbours
    are tried first. Rows whose ``mask`` is False are ignored, and come back as zeros.

    >>> import torchlag as tl
    >>> tess = tl.diagram([[1, 0.5], [2, 0.5], [3, 0.5]], [2, 0, 2], tl.Box([0, 0], [4, 1]))
    >>> tess.volumes.round(decimals=9).tolist(), tess.surface_areas.round(decimals=9).tolist()
    ([2.0, 0.0, 2.0], [6.0, 0.0, 6.0])
    """
    with together(measure):
        asked = check_eps(eps, measure)
        refuse_periodic_samples(measure)
        rows, given = check_powers(seeds, weights, mask, measure)
        near = None if start is None else neighbour_cache_of(check_start(start, rows), rows.mask)
    return Tessellation(**power_fields(rows, given, measure, asked, near))
