"""Data to try the package on."""

from staqr.datasets.real import boston, lucas_county

__all__ = ["boston", "lucas_county"]
