"""When leave-one-out estimates can be trusted."""

FEWEST_DRAWS = 100  # for importance sampling to fit a tail to their weights
RELIABLE_K = 0.7  # Pareto shape of those weights (Vehtari et al.), as in ArviZ
RELIABLE_WIDENING = 100.0  # of a fit's variance without its row, which then all but determines it
TIED_SHARE = 0.02  # of the draws at a row's lowest likelihood, from which its weights have no tail
