"""Tuned constants of the figures."""

MOST_PARAMETERS = 12  # drawn by default: more panels are too small to read
MOST_IN_A_FOREST = 40  # coefficients whose names still fit beside one axis
MOST_PANELS = 4  # categories of a factor that splits a chart unasked
MOST_FACETS = 12  # the same for a factor that the formula names in by=
MOST_MEMBERS = 40  # curves of one cluster: more hide each other
TRAJECTORY_POINTS = 120  # enough for a curve to look smooth
