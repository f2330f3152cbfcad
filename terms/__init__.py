"""The terms of a predictor, and the contract for writing your own."""

from staqr.terms.contract import Conditional, Context, State, Term
from staqr.terms.linear import Linear
from staqr.terms.mrf import MarkovRandomField
from staqr.terms.pspline import PSpline

__all__ = [
    "Conditional",
    "Context",
    "Linear",
    "MarkovRandomField",
    "PSpline",
    "State",
    "Term",
]
