"""The constants that only the path on samples has, each with its reason."""

from ...constants import EPSILON

# Starting.
HUDDLED = 0.6  # of C's reach: points with less start from Y = 0, near their answer,
FLAT_EPS = 0.05  # at this times the two spreads, where the softmax is nearly linear
FIRST_EPS = 0.5  # times scale × (cell size)²: other points start with a blur over about a cell,
WIDEST_EPS = 1 / 12  # times the scale, and no more than the variance along an axis
EARLIEST = 0.01  # the least scale at which a fit starts
FIRST_KAPPA = 0.005  # ε smooths the ties, and a stronger barrier only flings small cells about
START_MASS = 0.3, 0.01  # of its target: what a warm start must give a cell, and a cold one
SOFTER = 5, 4  # what each multiplies ε by if it does not
LIGHTEST = 3  # how much too light a warm cell may be
RECENT = 0.5  # of a cell size: a warm start that misses the centroids by more is of no use
SHARPEST_START = 0.02  # of the first ε: harder cells than these are no use to a later solve

# The schedule.
EPS_RATE, EPS_RATES = 0.3, (0.2, 0.7)  # what the first level multiplies ε by, and the bounds
EPS_HASTE = 1.2, 1.0, 1.0, 0.7  # the power of that rate after a level of 1, 2, 3 or more steps
LAST_LEVEL = 1.3  # a level that would end nearer than this to the last ε goes all the way
LOWERING_MASS = (0.5,) * 4 + (1e-3,) * 4  # what each try at the next level must leave a cell
LEAST_BLUR = 1e-11  # times the scale: the least ε at which the shares are sound
VALUE_BLUR = 0.1  # times tol × (cell size)²: the ε at which a transport's value is within tol
BAND = 0.15  # of scale × cell size: over this, ε is the spacing that resolves a cell's border
CENTRED = 0.2  # the error in the masses at which the next level may begin,
DECREMENT = 0.12, 0.015  # and the decrement over ε × the shared mass: on a smooth path, or a grainy
LEAST_DECREMENT = 1e-6  # over ε: what is allowed where nothing is shared

# A step.
SUFFICIENT = 0.25  # of the fall that the slope promises. With less, steps zigzag over a kink
CLOSEST = 0.1  # the least share of a slack that a step must leave
DAMPING = 0.1  # of a cell's error in mass: it bounds the step of one that shares no sample
TRUST, CUT = 30, 5  # times ε: the bound on that step, after a search of so many halvings
TETHER = 0.01  # of the softest stiffness: it keeps rounding from sending such cells far away
BALANCED = 0.7, 1.5  # masses within these factors need no Sinkhorn update
SINKHORN = 3  # the most updates in a row: each costs a fraction of a Newton step
BALANCEABLE = 1e-4  # of its least mass: a lighter cell is too far off for one

# The end.
FINEST_GOAL = 1000 * EPSILON  # of the scale: the rounding in a sum over samples
QUADRATIC = 100  # times the goal: a step this short may leave less than the goal behind,
SMALL_LOGITS = 0.03  # if it changes the logits by less than this
FORESEEN = 0.3  # of the goal: the most that the last two steps may foretell of the next
TAIL = 10  # the most steps of one length that a share needs to die away
TIE_WINDOW = 8  # rows in sorted order that each is compared with, in a search for ties

# Far points.
OUTLYING = 10  # times the median distance from the middle: a point beyond that is not of the bulk
NOISE = 30 * EPSILON, 10 * LEAST_BLUR  # of the scale: the error that is left at ε > 0, and at ε = 0

# Linear solves.
SOLVE = 0.01, 0.03  # the tolerance of an iterative solve: on the last level, and before it
CHEAP = 8  # products: a part of the Hessian that costs no more is formed from the start
MOST_PRODUCTS = 480  # in a solve with the best preconditioner that there is room for
COMPLETE = 2e-3  # of a cell's usual stiffness: with less left out, the Hessian needs no iteration
SLIGHT = 0.01  # of the softest direction's stiffness: what any cell may keep of its pairs left out
DIFFUSE = 0.2  # a cell that loses more to the pairs left out gets it back on the diagonal
JITTER = 4 * EPSILON, 100  # what a diagonal gains over itself, and its growth if that is too little
MOST_ROWS = 8192  # of a dense matrix, which then takes half a gigabyte
MATRICES = 4  # chunks that the matrices of the items in hand may fill
PACK = 512  # cells of several items that share a sparse matrix
CROWDS = 24, 64  # cells in a tile whose pairs are all listed: in any item, and in a small one,
ONE_TIE = 0.9  # unless they are this share of its cells, which the diagonal serves as well
HOLD = 0.01  # of the largest cell's usual stiffness: the spring that holds its potential
