"""Tuned constants of the predictions."""

CHUNK_VALUES = 2_000_000  # draws of the predictor in memory at once: 16 MB
ERROR_DRAWS = 200  # that give a standard deviation to a twentieth

# Edges and counts
NEAR_RANGE = 0.1  # of a column's range: new rows of the same kind seldom lie further outside it
COARSE_BAND = 5.0  # steps in a band; in a wider one, rounding costs under 1% of its coverage

# Marginal quantiles. A spread is the standard deviation of a row's response over all individuals.
MOST_ROWS = 50_000  # sampled for the correction, to bound its time
LEAST_SPREAD = 0.1  # of the residuals' spread, which a row keeps where its quantiles cross
LARGEST_TERM = 600  # coefficients, beyond which a dense eigendecomposition is too slow
MOST_DIRECTIONS = 60  # of one term: the correction is smooth, so rougher ones add only noise
FEWEST_BEYOND = 5  # groups beyond a quantile, under which its sandwich is unreliable
CENSORED_SHIFT = 1.0  # spreads by which a censored row is put past its limit, clear of the kernel
CENSORED_ROUNDS = 6  # refits, for the set of rows with an uncensored quantile to settle
FIRST_RIDGE = 1e-3  # only keeps a direction with hardly any rows finite
LARGEST_PRIOR_SD = 0.5  # of a correction, in spreads: the normal guess is not far off
LEAST_NEW_LENGTH = 1e-3  # share of a column that earlier ones must leave, or it only repeats them
KERNEL_RATE = 0.4  # the loss is smoothed over n_rows ** -0.4 spreads, so its bias fades fast enough
FEWEST_KERNEL_ROWS = 100  # counted in that width, since a wider kernel would bias a tail
