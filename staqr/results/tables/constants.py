"""Tuned constants of the tables."""

CLUSTERING_DRAWS = 400  # each is cross-tabulated with every candidate clustering
CLUSTERING_STARTS = 25  # draws tried as the first candidate, at the same cost each
FREEDOM_DRAWS, FREEDOM_ROWS = 400, 40_000  # bound the time that printing a fit takes
FREEDOM_CHUNK = 2000  # rows times taus whose draws are in memory at once
MOST_COEFFICIENTS = 40  # printed, so that the fit stays within a few screens
LINE_WIDTH = 120  # characters of a wide terminal
BATCHES = 8  # of draws: few, so that each is long against the autocorrelation
SHORTEST_BATCH = 10  # draws; fewer give no usable covariance
