"""The calibrated scale: the likelihood at each level, the draws' covariance, and their checks."""
