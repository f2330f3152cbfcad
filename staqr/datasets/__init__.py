"""Data to try the package on."""

from staqr.datasets.real import boston, lucas_county
from staqr.datasets.simulated import simulate_growth

__all__ = ["boston", "lucas_county", "simulate_growth"]
