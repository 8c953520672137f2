"""The constants of the sparse solver, each with its reason."""

FACTORISED = 2500, 150  # the most rows of a coarsest level, in a flat graph and in a solid one
SOLID_DEGREE = 12  # the entries in a row from which a graph is solid
FACTOR_ACCURACY = 1e-6  # a tighter tolerance is checked, and refined by conjugate gradients
PATIENCE, RESTARTS = 120, 4  # iterations with one preconditioner, and preconditioners in a solve
EFFORT = 8  # how many more rows each new one factorises, twice at most
STRONG_LINK = 0.12  # its least share of the strongest at either end, for it to form a group
FAINT_LINK = 0.05  # of a row's diagonal: a weaker link takes no part in interpolation
SMOOTHING = 0.7  # the damping of the Jacobi step that smooths the interpolation
SIMILAR = 0.25  # coarse levels serve until a pivot changes by this share. Staler ones stop CG early
COARSER = 0.9  # a level with more of the rows than this is not worth making
