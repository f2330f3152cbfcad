"""The calibrated scale: a pilot fit, the local spread, and the likelihood at each level."""
