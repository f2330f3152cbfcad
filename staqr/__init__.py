"""Bayesian structured additive quantile regression."""

from staqr import datasets, presets, terms
from staqr.api import fit
from staqr.errors import ConvergenceWarning, StaqrError, StaqrWarning
from staqr.io.maps import read_map
from staqr.io.tables import read_table
from staqr.results.comparison import compare
from staqr.results.fit import Fit, load
from staqr.validation import cross_validate

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Fit",
    "StaqrError",
    "StaqrWarning",
    "compare",
    "cross_validate",
    "datasets",
    "fit",
    "load",
    "presets",
    "read_map",
    "read_table",
    "terms",
]
