"""Tuned constants of the questions."""

GRID_POINTS = 120  # enough for a curve to look smooth
FEW_VALUES = 8  # distinct numbers, up to which a column is shown at each of them
RARE_END = 0.003  # share of the rows in an end of a column that a chart may leave out
LONG_END = 0.2  # its least length against the rest's: a shorter end does not squeeze the chart
MOST_PANELS = 100  # more values of by= are surely a mistake
MOST_POINTS = 4000  # fitted rows under a chart: more only blacken it
LEAST_TAIL_SLOPE = 0.25  # of the slope over all taus, since the outer quantiles may nearly cross
TAIL_BASE = 0.5  # normal scores between the two taus that set that slope, for the same reason
ATOM_SHARE = 0.1  # of the rows on one value, which then spans a wide range of percentiles
SLOPE_STEP = 1e-6  # of a column's spread: small against curvature, large against rounding
COARSE_STEPS = 16  # in a second, longer step, which a smooth curve's quotient hardly notices
ENDLESS_GROWTH = 2.5  # of the quotient as the step shrinks so far; at a square root's zero it is 4
STEEP_SLOPE = 10  # spreads of the response for one of the column; under it, growth is no jump
COINCIDING = 1e-3  # of the response's spread: quantiles this close together lie on an atom
PANEL_QUANTILES = (0.1, 0.5, 0.9)  # of a continuous by=: a low, a typical and a high value
TESTED_POINTS = 600  # of a term's grid, at which its effect is tested
DRAWS_PER_DIRECTION = 4  # at least, for a test's covariance
MOST_COMPARED = 10  # directions of a curve or a field that are compared across levels
CROSSING = 0.05  # of the response's spread, by which sorted levels may move unremarked
