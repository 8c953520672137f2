"""The constants of a transport from a distribution, each with its reason.

A count of draws is for each cell, and small cells count as more than one.
"""

# The draws.
TOL = 0.03  # the default RMS error in the relative masses, whose variance is then under 0.001
DRAWS = 1.3  # over tol²: an ideal estimate would need 1
SLACK = 2  # times an ideal estimate's error: the default tolerance for a given number of draws
FEWEST_CELLS = 256  # fewer get as many draws as these would, which costs next to nothing
MOST_WEIGHT = 16  # times the cells: the most that they count as
MOST_DRAWS = 10**11  # that a tolerance may ask for, which would take hours
IN_HAND = 2**22  # the most coordinates that are drawn at once

# The start.
FIRST_DRAW, FEW_DIMENSIONS = (16, 4), 7  # in up to so many, and beyond, where soft sums are dense
UPDATES, NEAR = 2, 0.6  # Sinkhorn's serve if so many leave each mass within this of its target
FIRST_VARIANCE = 0.5  # of the hard cells' relative masses on that draw: ε falls until it is less,
MOST_LEVELS = 14  # or so many times. A point that is drawn again and again stays shared at any
NEIGHBOURS = 8  # of a generator
TWINS = 1.5  # times ε over the cell size: the distance within which generators are twins
TIED = 1e-5  # of their spacing: nearer ones are tied, since labels in float32 can't part them
FLAT = 1e-24  # of the width²: the least variance along an axis, so that no distance vanishes

# The Hessian.
ASSUMED = 0.08  # the crossings that a pair of neighbours counts in any case
HOLD = 0.1  # the same for a cell by itself, which keeps groups that meet no other in place
MEMORY = 0.9  # what a step leaves of the earlier ones' counts and exposures,
FADING = 0.5  # and of the first damping
STEP_TOL = 0.1  # of the linear solve

# The steps.
GAIN = 0.45  # the share of Newton's step that is taken
BATCH = 8  # the draws in a step of the burn-in
BURN_IN, CALM = 12, 2  # it ends after so many steps whose χ² is under this times its noise,
LONGEST_BURN_IN = 60  # or after so many in all
GROWTH, LARGEST_BATCH = 1 / 8, 5  # a later step adds this share of the draws, up to so many batches

# The test.
HELD_OUT = 0.2  # of the draws: so many more are made for it
DEVIATIONS = 2  # of their own noise, by which the variance may exceed tol²
SURE_COUNT = 25  # a cell that should win so many of them, and wins none, is empty
ATTEMPTS = 4  # each with twice the draws of the last
