"""The tuned constants with which a model is built."""

# ---- The response
VAGUE_SCALE_PRIOR = 0.001  # shape and scale of an estimated scale's prior, as in BayesX
BINARY_SCALE_PRIOR = 0.1  # firmer, since binary data say little of the scale
MOST_COPIES = 20_000_000  # of bounded rows, which a chain writes out one by one
FAR_WEIGHT = 5.0  # a mean weight beyond this, or its inverse, calls for saying what weights mean
WINSORISED_SHARE = 0.02  # of the rows at either end, which starting values do not trust
WINSORISED_MARGIN = 3  # times the range of the others, to which those are pulled in

# ---- What the data determine
COLLINEAR = 1e-12  # an eigenvalue of a correlation matrix; rounding leaves about 1e-15
SPAN_ROUNDING = 1e-14  # share of the largest such eigenvalue under which a direction is dropped
CHUNK_ROWS = 8192  # made dense at a time
SEPARATION_ROWS = 2000  # in the first linear programme that looks for separation
UNEXPLAINED = 0.02  # share of a column's variance that a curve may miss and still give it
LARGEST_CURVE = 1100  # coefficients, which is more than any spline has
BINARY_MEAN_PRIOR = 100.0  # variance of a mean effect of unit size; binary data need not bound it
SMALL_TERM = 100  # coefficients up to which a term is cheap to treat as dense

# ---- What is kept of rows that lie elsewhere
OUTLINE_ROWS = 4001
OUTLINE_ROWS_PER_LABEL = 4  # which leaves the common labels about their share
GRID_POINTS = {1: 200, 2: 38}  # along each axis, of a curve and of a surface

# Lifetimes
HORIZON_SPANS = 4.0  # times the range of the times, beyond the last; crq extrapolates as freely
STRATUM_ROWS = 100  # with a like prediction, among which the dropout is estimated
MOST_STRATA = 30  # by which predictions within one hardly differ

# Looking for dependence
MOST_DATES = 2  # columns outside the model along which it is sought
