"""Whether float64 can hold an item's answer.

The rows are solved less their mean, so one that is far out takes digits from all the others. That
does no harm to rows that are as far from each other, and most to those that share a cell.
"""

import math

from ...ops.cells.groups import Groups
from ...ops.runtime.jit import Array, helper
from ..constants import COARSEST_TOL
from ..interface import Status
from . import constants as K
from .item import Item


@helper
def rounding_of(points: Array) -> float:
    """The error that rounding puts in some points, and in generators of their size."""
    largest = 0.0
    for x in points.flat:
        largest = max(largest, abs(x))
    return K.POINT_ROUNDING * largest


@helper
def _widest_tie(owners: Groups, given: Array, places: Array) -> float:
    """The greatest difference between rows that share a cell, as a share of their size or of 1."""
    labels, members, widest = owners.labels, owners.marks, 0.0
    for i in range(len(labels)):
        members[labels[i]] = places[i]
    for i in range(len(labels)):
        for a in range(given.shape[1]):
            own, other = given[places[i], a], given[members[labels[i]], a]
            widest = max(widest, abs(own - other) / max(abs(own), 1.0))
    return widest


@helper
def check_precision(item: Item, owners: Groups, given: Array, places: Array) -> None:
    """End as ``IMPRECISE`` if rounding has spoilt the answer, or has kept the solve from one.

    ``owners`` has the final cell of each row that is in use, and ``places`` its row in ``given``.
    """
    terms, outcome, rounding = item.terms, item.outcome, rounding_of(item.points)
    if (
        not terms.optimises_generators
    ):  # the volumes are measured, so only a tie of distinct rows can be wrong
        is_spoilt = _widest_tie(owners, given, places) > COARSEST_TOL
    elif item.is_far and outcome.ending == Status.JAMMED:  # on a pair that it could not resolve
        is_spoilt = True
    elif rounding <= item.coarsest:
        is_spoilt = False
    elif outcome.ending != Status.CONVERGED:
        is_spoilt = True
    elif terms.dilation > 0:  # a fit's rows come less their mean, which may have made them equal
        is_spoilt = owners.count < owners.n
    else:
        is_spoilt = _widest_tie(owners, given, places) > 0
    if is_spoilt:
        outcome.ending, item.progress.error = Status.IMPRECISE, math.inf
