"""The tuned constants of what both methods share."""

# ---- Chains
WARMUP = 400  # sweeps by default
PLACED_WARMUP = 100  # for a chain that starts within the posterior, and has only its moves to tune
LEAST_ESS = 400  # puts a mean's Monte Carlo error at a twentieth of its posterior deviation
MOST_RHAT = 1.02  # converged chains of that ESS seldom exceed it, even over many parameters
MOST_WATCHED = 500  # coefficients of a term that is not tabulated; all would take too long
TORN = 0.05  # share of a mixture's effects that is not awaited: groups torn between clusters

# ---- The normal posterior
ANCHOR = 1e-6  # of a diagonal entry: above the rounding of a factor, and far below any effect
ROUNDING = 3e-14  # of a sum of floats over the sum of their sizes, with a margin of a hundred
ABSENT = 1e8  # times the data's precision: that of a coefficient which is never in the model
MOST_JOINT = 4  # variances that are explored together, where the others can go separately
MOST_SEPARATE = 100  # coefficients of a part for that, beyond which its dense algebra is the slower
BEYOND_BORDER = 3  # times the dense border's size, up to which that is the quicker for curvature
CURVATURE_STEP = 0.05  # of a log variance, in a forward difference of the evidence's gradient
WIDEST = 4.0  # standard deviation of a log variance, where the evidence is flat or convex
