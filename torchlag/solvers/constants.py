"""The constants that several solvers share, each with its reason.

``benchmarks/stress.py`` judges any change.
"""

import sys

# What float64 can tell apart.
EPSILON = sys.float_info.epsilon
TINY = 1e-300  # keeps a division finite
DIGITS = 1e-14, 1e-13  # the rounding in X − Y: of the generators' size, and the least that counts
COINCIDENT = 1e-13  # of the generators' size: no facet fits between generators that are nearer
ONE_POINT = 1e-14  # of the measure's spread: points with less are all one, but for rounding
FINEST_MASS = 1e-11  # the relative rounding of a clipped cell's mass
MASS_ROUNDING = 8 * EPSILON  # of a cell's function: how far rounding moves its facets
COARSEST_TOL = 1e-6  # the default. Rounding may raise a tighter tol to this, and beyond it fails
VOLUME_WARNING = 2, 2e-6  # of a volume: a miss that is over this times tol, and over this, warns
VALUE_ROUNDING = 100  # ulps in D, besides one for each cell
SLACK_ROUNDING = 1e-3  # of what a step should leave of a slack: if less is left, that is rounding

# Sharing the work.
POLL_WORK = 20_000  # cells × steps between checks for Ctrl-C: 20 to 100 ms

# Starting.
SMALLEST_SCALE = 0.05  # of the generators, where the points may well be inside C
FAR_FROM_C = 1.1  # a fit's points spread more than this times the measure only if it is no map's
ANCHOR_SPACING = 1e-3  # of a cell size: how far apart the anchors of equal rows are put
DEGREE_RATIO_3D = 2.5  # how many more neighbours a cell has in 3D than in 2D
WARM_MISMATCH = 0.3  # of the mass: a warm start with more in the wrong cells is of no use
WARM_STEPS = 60  # a warm start that needs more gives way to a cold one

# Noisy data.
PRIOR = 0.03  # g: of 0.003, 0.01 and 0.03, it put the most voxels of measured grains right
UNEXPLAINED = 4  # standard deviations: noise does not put the centroids' mean further off
EXPONENTS = -9.0, 100.0  # the bounds on log(aim / volume): no cell vanishes, and nothing overflows
LEAST_SEPARATION = 1e-8  # stands for 0 with noise on a domain, or with periods: no ties merge
POTENTIAL_RIDGE = 1e-11  # of its volume, over the scale: the least stiffness of a φ

# The direction.
COMPLEMENTARITY = 100.0  # how far multiplier × slack may stray from μ, as a factor

# The line search.
KEPT_MASS = 0.1  # of a cell's mass or its target, whichever is less, that a step must leave it
HALVINGS = 40  # after which a step changes nothing in float64

# The endgame.
TIE_TOL = 1e-6  # a solve goes on to this while a tie may be hidden: derivatives depend on them

# Linear solves.
DERIVATIVE_SOLVE = 1e-11, 1e-5  # the bounds on the tolerance of a derivative's solve
DERIVATIVE_RESIDUAL = 1e-3  # with more left, the derivative is refused

# The paper's solvers.
NEWTON_STEPS, PAPER_STEPS = 500, 10_000  # the default max_iter of Newton's method, and theirs
ORACLE_SHARE = 0.1  # of tol², which bounds the gap: the tolerance of a transport solve
ROUGHEST_ORACLE = 1e-4  # with rougher volumes the bounds would not hold
ORACLE_GRAIN = 200  # rows from which a transport outlasts the Python round it, so threads help
GAP_CHECKS = 10  # subgradient steps between gaps, each of which costs a transport solve
