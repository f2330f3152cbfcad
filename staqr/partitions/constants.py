"""The tuned constants of the summaries that add up over partitions."""

MOST_BINS = 2**15  # of a merged tally, which then takes under 1 MB
MOST_LABELS = 2_000_000  # in a column, beyond which it is surely meant to be numeric
