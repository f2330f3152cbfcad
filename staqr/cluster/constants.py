"""The tuned constants of passes over a Dask DataFrame. None of them changes a result."""

MERGED_AT_ONCE = 8  # reports that one task merges
MOST_QUANTILES_AT_ONCE = 10  # in one pass, where each holds some arrays of a partition's length
SPARE_MEMORY = 0.25  # share of the workers' memory for values that could also be computed again
HEADROOM = 20  # times what a partition keeps: room for the passes that work on it
