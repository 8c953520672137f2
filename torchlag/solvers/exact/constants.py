"""The constants of the solve on exact cells, each with its reason.

``benchmarks/stress.py`` judges any change.
"""

from ..constants import EPSILON

# What float64 can tell apart.
FAR = 1e-13, 1e-12  # the same for a guess at that size, which may be ten times too small
RESOLVED = 1e-12  # times scale / cell size: the least distance between generators that is sound
FINEST_GOAL = 10 * EPSILON  # over the cell size: the rounding of a centroid
POINT_ROUNDING = 2 * EPSILON  # of the largest point: the error in a difference of any two
CENTRINGS = 8  # each takes 15 digits off what the rounding of the mean has left, from 1e100 down

# Sharing the work.
BATCH_GRAIN = 3000  # rows × steps × cost that make a thread worth waking: about a millisecond
USUAL_STEPS = 10, 2  # in a solve, and what a derivative costs
CELL_COSTS = 1, 2, 8  # of a cell's step in 1, 2 and 3 dimensions, over that of a row that is tied
HUDDLE = 3  # times a row's tie distance: points with a finer spacing chain into one tie
SORTED_FROM = 1000  # more cells than this are put in spatial order, for the cache and the threads
KEPT = 10_000  # rows × d²: work space for more, over 10 MB, is freed after the solve
USUALLY_MENDED = 64  # cells, from which most solves mend some: that is compiled beside the solver
USUALLY_TESTED = 100  # the same, for the test of ties

# Starting.
MAP_LIKE = 0.2  # points within this of the measure's spread may start from their Voronoi cells
INSIDE = 0.999  # of the way to the bounds: the furthest that a first site lies
POOR = 0.5  # the summed error in the masses from which Voronoi cells are set against ranked ones
HUNGRY, FED = 0.01, 0.2  # of its target or the mean mass: a first cell with less is mended to that
STARVED = 1e-3  # of the same: a cell that is left with less needs a blur
FIRST_BLUR = 0.5  # of a domain's mass, spread over its bounds, unless fewer of the cells are light
FIRST_KAPPA = 0.1  # the barrier then weighs about as much as the cells do
BRISK = 0.3  # of that κ, for a projection. A fit's masses are further off, and it needs all of it
CAUTION = 3  # how much higher a second try starts
FIRST_FLOOR = 0.2  # of the mean volume
WARM_LIGHTEST = 1 / 30, 1e-3  # of its target: the least in a warm cell, with a barrier and without
TOWARDS_COLD = 0.0, 0.1, 0.4  # the moves that fill a warm transport's empty cells
WARM_KAPPA = 3e-8  # the least for a warm start, or each of a series would start lower
STALE = 0.3  # of a cell size: a longer first step shows that a warm start is too far off

# The schedule on exact cells.
SLOWEST, FASTEST = 0.2, 0.06  # what a level multiplies μ by
HASTE, WAITING = 1.4, 0.5  # the powers of that rate after an easy level, and after an extra step
CENTRED, WELL_CENTRED = 0.5, 1 / 6  # errors in the masses: near the path, and as good as on it
EARLY = 1e-4  # above this κ no tie is near. A level may then begin after a step of the length,
LOOSELY = 0.6, CENTRED  # and at the error, given here.
CLOSELY = 0.99, WELL_CENTRED  # Below it, a pair that is left behind swings for many steps
FLOOR_SLACK = 2  # times that error, while there is a floor: its next fall upsets the masses anyway
LAST_MU = 2  # a level that would end nearer than this to a fit's μ goes all the way
TAME = 1e-2  # above this κ facets turn far: a step is not corrected, and at most halves a slack
FLOOR_RATE = 0.4  # what a level multiplies the floor by, since masses must follow it in one step
FADES = (0.0, 0.5), (0.1, 0.3), (0.3, 0.3), (0.6, 0.3)  # shares of the blur, and of mass to keep
FADE_ERROR = 0.3  # the error in the masses at which a transport's blur may fade
AFTER_CLEAR, AFTER_UPSET = 0.01, 1000  # what a merge multiplies μ by: two levels down, or three up

# Noisy data.
FILLINGS = 50  # the most steps towards the constant in φ. With one λ for all, the first is exact
FIRST_EXPONENT = 1.0  # λ starts so low that no cell's |log(aim / volume)| is more
GIVING = 2.0  # what a level multiplies λ by. With more, the aims of small cells swing
GIVEN = 0.3  # of λ: μ waits for that, since the cells have far to go until then

# The direction.
STEP_SOLVE, TRANSPORT_SOLVE = 0.03, 0.05  # the tolerances of iterative solves: more saves no step
ROUGH_SOLVE, AHEAD_SOLVE = 0.2, 0.006  # for a correction, and for the step that judges the ties
LAST_SOLVE = 0.3  # once the masses match, a step is mostly found only to see how short it is
FAINT_SPRING = 0.05  # a weak spring's stiffness, over the lesser volume at its ends
TELLING_FALL = 0.4  # the fall in force × slack from which a pair's rate can be read
SHORT = 0.01  # of a step. After less, the next is not expected to close any pair
STRAIGHT = 0.05  # a step that changes no slack by this share needs no correction
CORRECTIONS = 2  # a third seldom saves a step
AIM = 1.8  # what a correction aims to leave of a slack, over what a step must leave
LEAST_LOAD = 1e-10  # of μ: stands for the force of a pair that the step would let go
KEPT_DESCENT = 0.1  # of the plain step's decrement, which a correction must keep

# Damping.
BOLD = 0.4  # of a step. After more, the damping of gaps eases, and after less it tightens
EASING, TIGHTENING, LEAST_DAMPING = 0.35, 4.0, 0.02  # those factors, and what it then is at least

# The line search.
MENDED_FROM = 1.0  # the worst error in a mass. With less, mending hides a cell's swings from Newton
STRAY = 1.6  # a cell that ends this factor off what a step aims at is mended
FEW = 0.05, 2  # of the cells, and besides: if more stray or starve, the step or start is to blame
CLOSEST = 0.5  # of a slack, or of what the level should leave of it, that a step must leave
SUFFICIENT = 1e-4  # Armijo's share of the fall that the slope promises
STUCK = 0.05  # of a step. After less, a pair in the wrong order may be to blame
CROSSED = 0.3  # of the least slack that either cell has: such a pair this close acts as one cell
CUTS, NARROWER = 8, 0.2  # tries at cutting it again, since a wide cut can swallow a small cell

# Patches.
PATCHED_FROM = 200  # with fewer cells, a patch and its rim are most of them
PATCHED_UNTIL = 3  # after so many long steps in a row, patches cost more than they save
OUTLYING = 6, 0.02, 0.5  # a mass is far off from this times the RMS error, kept within these bounds
BLOCKING = 0.7  # of its slack: a pair that the whole step would close by more held it back
RINGS = 3  # of neighbours round such cells, which are set free with them
MOST_PATCHED = 0.6  # of the cells. With more, the bulk lags too, and a patch would run ahead of it
PATCH_STEPS = 40  # after which a patch is taken as it is
SETTLED = 0.02, 0.3  # a patch is done after a whole step with these errors in masses and slacks
RIM = 2  # rings of pinned cells: the neighbours, and those that may become so

# The endgame.
IN_SIGHT = 300  # times the goal: from steps this short, each also looks ahead to μ = 0
OVERSHOOT, OPENING = 1.2, 1.3  # that step is off the path if it closes or opens a pair by more
TIED = 0.2  # it leaves less than this of a tied pair's distance, and half of any other's
LONG, STEADY = 0.7, 2  # only after so many steps of this length is a closed pair taken for a tie
FIRM = 1e-3  # of a cell size: a force that moves a cell so far is never an error's
CLEAR = 0.1  # the turn between ties below which merging them leaves no use for the barrier
MERGED_MASS = 0.6, 1.5  # of their targets: the masses that a merge may leave
URGENT, URGENT_MASS = 0.1, 0.01  # a tie this far below RESOLVED is merged if it leaves this mass
LOST = 0.01  # a pair this far below RESOLVED must be merged now. If it holds a step back, it jammed
MOST_REMAINDER = 30  # times the last step: the most that its second-order terms are taken to be
SURE_TURN, SURE_MASS = 0.01, 1e-3  # with less turn and less error in the masses, no tie is hidden
MOST_EXTRA = 0.01  # but no further than this times its tolerance
REDRAWS = 8  # more tries at a volume that is plainly off by rounding, which each step draws anew

# The test of ties.
IMBALANCES = 0.02, 0.1, 0.5, 1.0, 2.0, 4.0, 8.0  # the bounds on a firm pair's error, over its force
BALANCED = 0.5  # a looser bound is used only if the parts would be too many for one test
PART_COST = 2000  # cells × steps of a solve that pay for the test of a part: it costs a few percent
USUAL_PARTS = 6  # the most of a tie in one test, whose cost grows as their fourth power
MOST_PARTS = 16  # the same for far points, whose merges may join pairs that are far beyond the goal
WOLFE_STEPS = 20  # for each coordinate. Most tests take a few, and a tie that barely holds many
RESHAPING = 3  # times the change in a cell's moments: the most that those of a part change with it
INFINITESIMAL = 1e-60  # the size of the parts' functions, so that they move no facet of the tie
TIE_BREAK = 1e-14  # of a part's potential, since parts with one function would both get its cell

# Linear solves.
FACTORISED_WHOLE = 2500, 2500, 300  # the most cells in 1D, 2D and 3D for Cholesky, and in a patch
