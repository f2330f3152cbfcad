"""Expectation propagation: Gaussian weights for the rows, found by iteration instead of drawn."""
