"""The tuned constants of formulas and of the columns that they read."""

# ---- Limits, so that no formula exhausts the memory, the stack or the user's patience

LONGEST_FORMULA = 100_000  # characters
DEEPEST_NESTING = 50  # of brackets and of expressions, which are read by recursion
MOST_TERMS = 5000  # that a sum may expand to
MOST_COLUMNS = 5000  # of a dense matrix, whose cost grows as their cube
MOST_BASIS_FUNCTIONS = 1000  # of bs(), cr() and cc(), which are dense
LARGEST_VALUE = 1e145  # whose square can still be summed over any number of rows

# ---- Columns that may not be what was meant

MANY_CATEGORIES = 500  # of a factor, from which a fit takes many seconds
MOST_NUMERIC_CATEGORIES = 10  # more labels that read as numbers are probably measurements...
STRAY_WORDS = 0.2  # ...if under this share of the labels are words
FEW_DATES = 24  # months or quarters, for which a dummy each is as usual as a trend

# ---- Accuracy

QUANTILES = 100_001  # that stand in for a partitioned column when a spline places its knots
ROUNDING, SINGLE_ROUNDING = 1e-11, 1e-6  # a redundant column's relative residual: float64, float32
SLACK = 1e-5  # of a redundant column's size, by which new rows may miss its relation: rounding
TANGENT_STEP = 1e-7  # of the range of bs(), over which its slope at an end is taken
