"""The constants of the solve on exact cells, each with its reason.

``benchmarks/stress.py`` judges any change.
"""

from ..constants import EPSILON

# What float64 can tell apart.
RESOLUTION = 1e-12  # times scale / cell size: the least distance between generators it resolves
CENTROID_ROUNDING = 10 * EPSILON  # over the cell size
POINT_ROUNDING = 2 * EPSILON  # of the largest point: the error in a difference of any two
MAX_CENTRINGS = 8  # each takes 15 digits off what rounding has left of the mean, from 1e100 down

# Sharing the work.
BATCH_GRAIN = 3000  # rows × steps × cost that make a thread worth waking: about a millisecond
USUAL_STEPS = 10, 2  # in a solve, and what a derivative costs
CELL_COSTS = 1, 2, 8  # of a cell's step in 1, 2 and 3 dimensions, over that of a row that is tied
COLLAPSED_SPACING = 3  # times a row's tie distance: finer points chain into one tie
SORTED_FROM = 1000  # more cells than this are put in spatial order, for the cache and the threads
MAX_POOLED = 10_000  # rows × d²: work space for more, over 10 MB, is freed after the solve
REPAIRS_FROM = 64  # cells, from which most solves repair some: that is compiled with the solver
TIE_TESTS_FROM = 100  # the same, for the test of ties

# The initial point.
VORONOI_SPREAD = 0.2  # points within this of the measure's spread may start from Voronoi cells
MAX_SITE_REACH = 0.999  # of the way to the bounds: the furthest that a first site lies
VORONOI_ERROR = 0.5  # the summed error in the masses from which ranked cells are tried too
LIGHT_MASS = 0.01  # of its target or the mean mass: a first cell with less is repaired,
REPAIRED_MASS = 0.2  # to this share
EMPTY_MASS = 1e-3  # of the same: a cell that is left with less needs a background density
MAX_BACKGROUND = 0.5  # the most of the mass that this density carries
FIRST_KAPPA = 0.1  # the barrier then weighs about as much as the cells do
PROJECTION_KAPPA = 0.3  # of that κ. A fit's masses are further off, and it needs all of it
RETRY_KAPPA = 3  # times that κ, for the last attempt
FIRST_FLOOR = 0.2  # of the mean volume
FLOOR_SCALE = 0.01  # of a cell size: the Y that a floor causes, which would swamp a smaller scale
MIN_WARM_MASS = 1 / 30, 1e-3  # of its target, with a barrier and without
COLD_SHARES = 0.0, 0.1, 0.4  # of a cold start, mixed in to fill a warm transport's empty cells
MIN_WARM_KAPPA = 3e-8  # without it, each of a series of warm starts would begin lower
MAX_WARM_STEP = 0.3  # of a cell size: a longer first step shows that a warm start is too far off

# The schedule of μ.
MAX_RATE, MIN_RATE = 0.2, 0.06  # the bounds on what a level multiplies μ by
EASY_POWER, WAIT_POWER = 1.4, 0.5  # of that rate, after an easy level and after an extra step
CENTRED, WELL_CENTRED = 0.5, 1 / 6  # errors in the masses: near the path, and as good as on it
EARLY_KAPPA = 1e-4  # above it no tie is near. Below it μ waits for WELL_CENTRED, or pairs oscillate
FULL_STEP = 0.6, 0.99  # the length after which μ may fall, above that κ and below it
FLOOR_ERROR = 2  # times the error allowed, while there is a floor, whose fall moves the masses
LAST_MU_MARGIN = 2  # a level that would end within this factor of a fit's μ goes all the way
CORRECTOR_KAPPA = 1e-2  # above it facets turn far: no correctors, and a step at most halves a slack
FLOOR_RATE = 0.4  # what a level multiplies the floor by, since masses must follow it in one step
# The factors on the background density that are tried, each with the share that a mass must keep.
BACKGROUND_RATES = (0.0, 0.5), (0.1, 0.3), (0.3, 0.3), (0.6, 0.3)
BACKGROUND_ERROR = 0.3  # the error in the masses at which a transport lowers that density
MERGE_FALL, MERGE_RISE = 0.01, 1000  # what a merge multiplies μ by: two levels down, or three up

# Noisy data.
MAX_NORMALISING = 50  # steps towards the constant in φ. With one λ for all, the first is exact
FIRST_EXPONENT = 1.0  # λ starts so low that no cell's |log(target / volume)| is more
STRENGTH_RATE = 2.0  # what a level multiplies λ by. With more, small cells' targets oscillate
MIN_STRENGTH = 0.3  # of λ: μ waits for that, since the cells have far to go until then

# The direction.
STEP_CG_TOL, TRANSPORT_CG_TOL = 0.03, 0.05  # tighter iterative solves save no step
CORRECTOR_CG_TOL, PREDICTOR_CG_TOL = 0.2, 0.006
LAST_CG_TOL = 0.3  # once the masses match, a step is mostly found only to see how short it is
MIN_STIFFNESS = 0.05  # of the lesser volume: a pair with no facet and less is left out
MIN_RATE_FALL = 0.4  # the relative fall in z s from which d log s / d log μ is estimated
SHORT_STEP = 0.01  # after a shorter one, the next is not expected to close any pair
MIN_CORRECTED = 0.05  # a step that changes no slack by this share needs no corrector
MAX_CORRECTORS = 2  # a third seldom saves a step
CORRECTOR_MARGIN = 1.8  # what a corrector aims to leave of a slack, over what a step must leave
MIN_PRODUCT = 1e-10  # of μ: the least z s that a corrector assumes, since z may turn negative
KEPT_DECREMENT = 0.1  # of the plain step's decrement, which a corrector must keep

# Damping.
DAMPED_BELOW = 0.4  # after a shorter step the damping of gaps rises, and after a longer it falls
DAMPING_FALL, DAMPING_RISE, MIN_DAMPING = 0.35, 4.0, 0.02

# The line search.
REPAIR_ERROR = 1.0  # the worst error in a mass. With less, repairs hide oscillations from Newton
REPAIR_BAND = 1.6  # a cell that ends this factor off its predicted mass is repaired
MAX_REPAIRS = 0.05, 2  # of the cells, and besides: with more, the step or the start is to blame
KEPT_SLACK = 0.5  # of a slack, or of what the level should leave of it, that a step must leave
ARMIJO = 1e-4  # the share of the fall in D that the slope promises
BLOCKED_STEP = 0.05  # after a shorter one, an inverted pair may be to blame
FLIP_DISTANCE = 0.3  # of its cells' least slack: an inverted pair this close acts as one cell
MAX_FLIPS, FLIP_RATE = 8, 0.2  # ever narrower tries, since a wide cut can swallow a small cell

# Patches.
PATCHED_FROM = 200  # with fewer cells, a patch and its rim are most of them
PATCHED_UNTIL = 3  # after so many long steps in a row, patches cost more than they save
OUTLIER_ERROR = 6, 0.02, 0.5  # a mass is an outlier from this times the RMS error, in these bounds
BLOCKING_CHANGE = 0.7  # of its slack: a pair that the whole step would close by more blocked it
FREE_RINGS, RIM_RINGS = 3, 2  # of neighbours round such cells that are solved for, and then pinned
MAX_PATCHED = 0.6  # of the cells. With more, the bulk lags too, and a patch would run ahead of it
MAX_PATCH_STEPS = 40  # after which a patch is taken as it is
PATCH_TOL = 0.02, 0.3  # a patch is done after a full step with these errors in masses and slacks

# Termination.
PREDICTOR_FROM = 300  # times the goal: from steps this short, the predictor is computed too
MAX_CLOSING, MAX_OPENING = 1.2, 1.3  # it is not trusted if it closes or opens a pair by more
TIE_RATIO = 0.2  # it leaves less than this of a tied pair's distance, and half of any other's
LONG_STEP, STEADY_STEPS = 0.7, 2  # ties are merged only after so many steps of this length
SURE_MULTIPLIER = 1e-3  # of a cell size: a multiplier that moves a cell so far is no error's
SETTLED_TURN = 0.1  # if no other facet turns more, a merge leaves no use for the barrier
MERGED_MASS = 0.6, 1.5  # of their targets: the masses that a merge may leave
URGENT_DISTANCE, URGENT_MASS = 0.1, 0.01  # of RESOLUTION: a closer tie need leave only this mass
LOST_DISTANCE = 0.01  # of RESOLUTION: a closer pair is merged now, or the solve has jammed
MAX_REMAINDER = 30  # times the predictor: the most that its second-order terms are taken to be
SURE_TURN, SURE_MASS = 0.01, 1e-3  # with less turn and less error in the masses, no tie is hidden
MIN_TOL_SHARE = 0.01  # otherwise a solve goes on, but no further than this times its tolerance
MAX_EXTRA_STEPS = 8  # for a mass that rounding has put far off, since each step rounds it anew

# The test of ties.
RESIDUAL_RATIOS = 0.02, 0.1, 0.5, 1.0, 2.0, 4.0, 8.0  # a certified pair's residual, over its z
USUAL_RATIO = 0.5  # a greater one is used only if the parts would be too many for one test
PART_COST = 2000  # cells × steps of a solve that pay for the test of a part: it costs a few percent
USUAL_PARTS = 6  # the most of a tie in one test, whose cost grows as their fourth power
MAX_PARTS = 16  # the same for far points, whose merges may join pairs that are far beyond the goal
MAX_WOLFE_STEPS = 20  # for each coordinate. Most tests take a few, and a marginal tie many
PART_CHANGE = 3  # times the change in a cell's moments: the most that a part's change with it
INFINITESIMAL = 1e-60  # the size of the parts' functions, so that they move no facet of the tie
TIE_BREAK = 1e-14  # of a part's potential, since parts with one function would both get its cell

# Linear solves.
MAX_FACTORISED = 2500, 2500, 300  # the most cells in 1D, 2D and 3D for Cholesky, and in a patch
