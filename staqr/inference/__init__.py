"""From a model to its draws: the choice of method at each quantile, and their joint result."""
