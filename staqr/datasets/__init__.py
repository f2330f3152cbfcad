"""Data to try the package on."""

from staqr.datasets.real import boston, lucas_county, nhanes_children
from staqr.datasets.simulated import simulate_growth

__all__ = ["boston", "lucas_county", "nhanes_children", "simulate_growth"]
