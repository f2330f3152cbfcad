"""The terms of a predictor, and the contract for writing your own."""

from staqr.terms.by import By
from staqr.terms.contract import Conditional, Context, State, Term
from staqr.terms.dpm import DPM
from staqr.terms.interaction import Interaction
from staqr.terms.lasso import AdaptiveLasso, Lasso
from staqr.terms.linear import Linear
from staqr.terms.mrf import MarkovRandomField
from staqr.terms.offers import Offers
from staqr.terms.pspline import PSpline
from staqr.terms.random_effects import RandomEffects
from staqr.terms.ridge import Ridge
from staqr.terms.shaped import ShapedSpline
from staqr.terms.ssvs import SSVS
from staqr.terms.tensor import Tensor

__all__ = [
    "DPM",
    "SSVS",
    "AdaptiveLasso",
    "By",
    "Conditional",
    "Context",
    "Interaction",
    "Lasso",
    "Linear",
    "MarkovRandomField",
    "Offers",
    "PSpline",
    "RandomEffects",
    "Ridge",
    "ShapedSpline",
    "State",
    "Tensor",
    "Term",
]
