"""The terms of a predictor, and the contract for writing your own."""

from staqr.terms.contract import Conditional, Context, State, Term
from staqr.terms.lasso import AdaptiveLasso, Lasso
from staqr.terms.linear import Linear
from staqr.terms.mrf import MarkovRandomField
from staqr.terms.pspline import PSpline
from staqr.terms.ssvs import SSVS

__all__ = [
    "SSVS",
    "AdaptiveLasso",
    "Conditional",
    "Context",
    "Lasso",
    "Linear",
    "MarkovRandomField",
    "PSpline",
    "State",
    "Term",
]
