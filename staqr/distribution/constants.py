"""The tuned constants of the predictive distributions."""

MOST_ROWS = 100_000  # that are sampled to learn from; they put thousands into each tail
TYPICAL_SHARE = 0.2  # of the typical row's spread in each row's own, whose quantiles may cross

# Between the levels
CELLS = 24  # between two levels, in each of which the normal score is a straight line
TILT_SDS = (1.0, 0.2, 0.05)  # of the priors of a line, a square and a cube added to the log density
LARGEST_TAIL = 0.1  # share beyond the outermost level that is left to a Pareto tail

# The tails
SHAPE_SD = 0.3  # of the prior of a tail's shape, which is 0 if exponential and 1/3 for t(3)
DOUBTING_SD, DOUBT = 0.6, 0.05  # a wider prior, and the chance under it of no mean that counts
LOG_SCALE_SD = 1.0  # of the prior of its log scale, about that of a normal tail
PRIOR_EXCESSES = 5.0  # rows' worth of trust that the outermost level holds
MATCHED = 4.0  # a tail is right for the left-out rows where it has fallen by this factor

# Atoms and counts
ATOM_SHARE, FEWEST_ROWS = 0.05, 10  # on one value, which then gets a chance of its own
NEAR_ATOM = 0.03  # units within which a fitted quantile lies in it: three times a fit's width there
LEAST_STEP = 0.02  # normal scores between an atom and a quantile that is not in it
RIDGE = 0.25  # precision of the prior of the coefficients of those chances
COARSE_UNIT = 20.0  # whole numbers with a smaller spread are counts; a step then holds 2% or more

# Integrals
NODES, DEPTH = 160, 80.0  # in each tail, down to this many e-folds of its probability
SCORED_DEPTH = 14.0  # the same for the CRPS, which weighs a tail by its probability once more
FAR_SHARE = 1e-3  # of a mean that may come from the far half of that depth
CHUNK_ROWS = 2000  # whose nodes stay in the cache
