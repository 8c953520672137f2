"""The constants of the sparse solver, each with its reason."""

MAX_COARSEST = 2500, 150  # the rows of the coarsest level, in a graph like 2D's and one like 3D's
DEGREE_OF_3D = 12  # the entries in a row from which a graph is like 3D's
FACTOR_ACCURACY = 1e-6  # a tighter tolerance is checked, and refined by conjugate gradients
MAX_CG_STEPS, MAX_RESTARTS = 120, 4  # with one preconditioner, and preconditioners in a solve
COARSEST_GROWTH = 8  # the factor on the coarsest level's rows at a restart, twice at most
STRENGTH_THRESHOLD = 0.12  # a strong connection's share of the strongest at either end
FILTER_THRESHOLD = 0.05  # of a row's diagonal: a weaker connection is lumped in the prolongator
JACOBI_WEIGHT = 0.7  # ω of the step that smooths the prolongator
MAX_PIVOT_CHANGE = 0.25  # coarse levels are reused up to this. Staler ones stop CG early
MAX_COARSE_SHARE = 0.9  # a level with more of the rows than this is not worth making
