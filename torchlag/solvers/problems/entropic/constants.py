"""The constants that only the entropic problem has, each with its reason."""

from ...constants import EPSILON

# The start.
WELL_INSIDE = 0.6  # of C's reach: points with less start from Y = 0, near their answer,
LINEAR_EPS = 0.05  # at this times the two spreads, where the softmax is nearly linear
FIRST_EPS = 0.5  # times scale × (cell size)²: other points start with cells as soft as wide,
WIDEST_EPS = 1 / 12  # times the scale, and no more than the variance along an axis
FIRST_FIT_EPS = 0.4  # in place of FIRST_EPS: a fit starts nearer, and crowded tiles are dear
LEAST_FIT_SCALE = 0.01  # the least scale at which a fit starts
FIRST_KAPPA = 0.005  # ε smooths the ties, and a stronger barrier only flings small cells about
BALANCED = 1.5  # a start whose masses are within this factor of their targets needs no Sinkhorn
COLD_MASS = 0.01  # of its target, or of the mean if that is less: what a start must give a cell
WARM_MASS = 0.3  # of its target: the same for a warm start
SOFTER = 4  # what ε is multiplied by until a start does
STALE = 0.5  # of a cell size: a warm start that misses the centroids by more is of no use
SHARPEST_START = 0.02  # of the first ε: harder cells than these are no use to a later solve

# A start from fewer generators.
MANY_CELLS = 600  # from which a transport has one
GROUP = 8  # generators that are merged,
ALONE = 0.1  # but for this share of them. An expansion is poorest where generators are sparse
ROUGH = 0.3, 30  # the tolerance of the solve on the groups, and its most steps
REFINED_EPS = 0.1  # times the first ε: where the path then begins,
REFINED_MOVE = 3  # and the step that is taken to have led there

# The schedule.
EPS_RATE, MU_RATE = 0.3, 0.2  # what a predictor multiplies ε and μ by
LEAST_EPS = 1e-11  # times the scale: the least ε at which the shares are sound
VALUE_EPS = 0.1  # times tol × (cell size)²: the ε at which a transport's value is within tol
BAND = 0.3  # of scale × cell size: over this, ε is the spacing that resolves a cell's border
COARSEST = 16  # samples to a cell that are left after any merging
CENTRED_MASS = 0.5  # the relative error in the masses, and
CENTRED = 0.05  # the decrement, over ε × the shared mass, at which ε may fall
LEAST_DECREMENT = 1e-6  # over ε: what is allowed where nothing is shared

# The damping.
RADIUS = 10  # times the scale: the trust radius of the potentials
ONWARD = 3  # times its last move: a cell's own radius in transport, if it must go on that way
LEAST_RADIUS = 0.5  # times the first ε: what that radius has besides

# The end.
FINEST_GOAL = 1000 * EPSILON  # of the scale, or of a mass: the rounding in a sum over samples
FORESEEN = 3  # times what the last two steps foretell of the next: the least error to assume
TAIL = 10  # the most steps of one length that a share needs to die away
TIE_WINDOW = 8  # rows in sorted order that each is compared with, in a search for ties

# Precision.
OUTLYING = 10  # times the median distance from the middle: a point beyond that is not of the bulk
NOISE = 30 * EPSILON, 10 * LEAST_EPS  # of the scale: the error that is left at ε > 0, and at ε = 0
SINGLE = 1e-5  # the least tol for shares in float32, and the least ε for a Hessian in it
SINGLE_RANGE = 1e-15  # from this to its inverse, products of two numbers stay within float32

# Linear solves.
CHEAP = 8  # products: a part of the Hessian that costs no more is formed from the start
COMPLETE = 2e-3  # of a cell's usual stiffness: with less left out, the Hessian needs no iteration
SLIGHT = 0.01  # of the softest direction's stiffness: what any cell may keep of its pairs left out
JITTER = 16 * EPSILON  # what a diagonal gains over itself, so that rounding can't stop Cholesky
MOST_ROWS = 8192  # of a dense matrix, which then takes half a gigabyte
HOLD = 0.01  # of the largest cell's usual stiffness: what holds the constant in the potentials
