"""The tuned constants of the terms."""

# ---- Limits, beyond which a fit would take too long

MOST_KNOTS = 1000  # of a curve, whose penalty is built as a dense matrix
SHAPE_ROUNDS = 5  # of a shaped spline's moves in a sweep, whose other work they then outweigh
MOST_SHAPED_KNOTS = 100  # a shaped curve is sampled one direction at a time
MOST_SURFACE_KNOTS = 100  # in each direction; the coefficients number their product
MOST_KNOTS_IN_TENSION = 60  # tension makes the precision dense, so by default it stops here
MOST_CATEGORIES = 100  # of by=, each of which gets a copy of the term
MOST_EFFECTS = 20  # for each group; the correlations grow as their square

# ---- Knots and penalties

KNOTS = 20  # of a curve by default, as in the papers; under the calibrated scale, at first
MOST_ADDED_KNOTS = 640  # that a curve gets by itself: enough for a hundred cycles
BINS = 19  # of the histogram that judges crowding: the intervals of the default 20 knots
CROWDED = 4.0  # times its even share in one bin; a normal column has less, and keeps mgcv's knots
GRADE = 3.0  # times its neighbour's length at which an interval between knots is cut
LEAST_CURVE_BOND = 1e-6  # the penalty's least weight across a gap, so that a curve is determined
LEAST_SURFACE_BOND = 1e-4  # larger, since one row beyond a gap fixes a curve but no surface

# ---- Priors

START_LOG_VARIANCE = -3.0  # about which chains start, for a response of unit spread
NODES = 5  # at which a curve's variance is free; each costs time, and more gained nothing
FEWEST_ADAPTIVE = 10  # penalised differences, which leaves two for each node
STEP_DF, STEP_SCALE = 3.0, 2.5  # of the t steps between the nodes' log variances
NODE_FLOOR, LEAST_NODE = 1e-3, 1e-8  # of the prior's scale, where a curve is straight; of unit^2
BOUNDED_BEND = 1.0  # units by which a curve of a censored response may readily bend at each knot
PRIOR_STEP = 1e-2  # of a log variance in a central difference, whose error is then about 1e-5
TENSION_MEAN, TENSION_SD = 0.0, 4.0  # of the log odds' normal prior: either penalty may dominate
LEAST_SHAPE = 0.5  # of a shaped curve's variance, which only the prior bounds if the curve is flat
PINNING_SHAPE = 1000.0  # of an inverse gamma prior that holds its variance to 3%
LKJ_SHAPE = 2.0  # keeps the correlations of random effects away from -1 and 1
FAR_FROM_ZERO = 2.0  # standard deviations of a random slope's column beyond which it is centred
BASE_SHAPE, BASE_SCALE = 2.0, 1.0  # a mixture's base variances: mean 1 if standardised, heavy tail
SLACK = 0.01  # share of the variance within clusters that keeps a single cluster's tie loose

# ---- Speed and display

PROBE_ROWS = 4096  # without a repeated value among so many, looking for repeats does not pay
MANY_LABELS = 1000  # from which pandas matches labels faster than a dict
CURVE_GRID, SURFACE_GRID = 200, 60  # points along each axis, enough for an effect to look smooth
