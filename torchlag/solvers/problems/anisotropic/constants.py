"""The constants that only the anisotropic fit has, each with its reason."""

# The objective. Q is a cell's matrix in the frame in which its grain is round, and starts as I.
FLATTEST = 0.5  # Q stays above this. A flatter cell wins far from its grain
BARRIER = 3.0  # the weight of the log det that keeps it there
LEVEL = 0.3  # the weight on a cell's height. With 0, wrong volumes move mass across the sample
YIELD = 2e4  # a cell's 1/t gains (its strain / this)², so that Q stays under about 50 at any t
MOST_T = 1e5  # a larger t takes many more steps, and changes few labels
LIGHTEST = 0.01  # of a sample's weight: a lighter grain counts as this, or it takes many steps
WIDENINGS = 8  # Newton steps that bring a flat covariance to the ball's determinant
ASYMMETRY = 1e-3  # of a covariance's trace: what rounding, or a finite difference, may leave
NEGATIVE = 1e-5  # of it: the same for an eigenvalue below 0. Every metric gains this much
NOISE = 0.0, 0.05  # in centroids and volumes: an offset that this explains is not shifted away
FAR = 1.0  # of the samples' longest side: a centroid further outside them is a mistake
PLAIN = 10  # samples: a grain with the weight of so many should win one

# The path.
FIRST_T, T_RATE = 10.0, 10.0  # Newton's method needs two steps at this t, and three for each factor
CENTRED = 0.01  # the decrement of the last step at a t that is not the last
DAMPING = 0.15  # of the error in a cell's moments: it bounds the step of one that shares little
KEPT_ROOM = 0.3  # of Q's lead over FLATTEST, along each axis: what a step must leave

# Linear solves.
FAINT = 0.003  # of the penalty's stiffness: two cells that share less in a tile are not linked
GROUP = 4  # nodes that share a function on the next coarser level
JITTER = 1e-13  # what a diagonal gains over itself, so that rounding can't stop its factorisation

# A domain's samples.
PER_CELL = 400, 2000  # in 2D and in 3D: enough for grains of a fiftieth of the mean volume
FEWEST, MOST = 2**14, 2**22  # in all,
LEAST_PER_CELL = 64  # unless that leaves a cell fewer than this
