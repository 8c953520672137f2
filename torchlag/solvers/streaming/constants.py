"""The constants of a transport from a distribution, each with its reason.

A count of draws is for each cell. The smallest cells count for more.
"""

# The draws.
TOL = 0.03  # the default RMS error in the relative masses, whose variance is then under 0.001
DRAWS = 1.35  # over tol²: an ideal estimate would need 1, and the burn-in is lost
SLACK = 2  # times an ideal estimate's error: the default tolerance for a given number of draws
FIRST_DRAW, FEW_DIMENSIONS = (16, 4), 7  # for the start: in up to so many, and where sums are dense
BURN_IN, BATCH = 12, 8  # the steps before the averaging begins, and their draws
GROWTH, LARGEST_BATCH = 1 / 8, 64  # a later step has this share of the draws so far, up to so many
HELD_OUT = 0.2  # of the draws: so many more test the answer
FEWEST_CELLS = 256  # fewer get as many draws as these would, which costs next to nothing
MOST_WEIGHT = 16  # times the cells: the most that small ones raise the counts to
IN_HAND = 2**22  # the most coordinates that are drawn at once

# The start.
ROUGH_TOL = 0.3  # of a mass, where Newton's method is needed
MOST_SHARED = 0.7  # of the mass: softer cells than these are less stiff than the hard ones
NEAR = 0.6  # Sinkhorn's updates serve while they leave each mass within this of its target

# The steps.
GAIN = 0.4  # the share of Newton's step that is taken
RADIUS = (
    25  # times the first ε: the volume over this is the least stiffness. Tails share no samples
)
TWINS = 2.5  # times ε over the cell size: generators that are nearer are stiffer than H knows
TIED = 1e-5  # of their spread: generators that are nearer are tied, as float32 can't part them
NEIGHBOURS = 8  # of a generator, among which its twins are sought

# The test.
DEVIATIONS = 3  # of the held-out draws' own noise, by which the variance may exceed tol²
SURE_COUNT = 25  # a cell that should win so many of them, and wins none, is empty
ATTEMPTS = 4  # each with twice the draws of the last
