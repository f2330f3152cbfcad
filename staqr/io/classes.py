"""The classes that files may hold.

Their names here and the names of their fields are the file format. A field may be added with a
default. Any other change needs a new format version and a migration in ``io.store``.
"""

import dataclasses
from collections.abc import Iterable

from staqr import terms
from staqr.errors import StaqrError
from staqr.model.extras import Extras
from staqr.model.frame import Recipe
from staqr.model.maps import Map
from staqr.model.matrix import Matrix
from staqr.model.model import Model
from staqr.model.response import Response
from staqr.sampler.convergence import Diagnosis
from staqr.sampler.level import Level, Sandwich, Surrogate
from staqr.sampler.run import Run, Schedule
from staqr.sampler.state import ChainState
from staqr.terms.basis import Basis
from staqr.terms.graph import Graph

BUILT_IN: dict[str, type] = {
    "AdaptiveLasso": terms.AdaptiveLasso,
    "Basis": Basis,
    "By": terms.By,
    "ChainState": ChainState,
    "DPM": terms.DPM,
    "Diagnosis": Diagnosis,
    "Extras": Extras,
    "Graph": Graph,
    "Lasso": terms.Lasso,
    "Level": Level,
    "Linear": terms.Linear,
    "Map": Map,
    "MarkovRandomField": terms.MarkovRandomField,
    "Matrix": Matrix,
    "Model": Model,
    "PSpline": terms.PSpline,
    "RandomEffects": terms.RandomEffects,
    "Recipe": Recipe,
    "Response": Response,
    "Ridge": terms.Ridge,
    "Run": Run,
    "SSVS": terms.SSVS,
    "Sandwich": Sandwich,
    "Schedule": Schedule,
    "Surrogate": Surrogate,
    "Tensor": terms.Tensor,
}


def with_custom(kinds: Iterable[type]) -> dict[str, type]:
    """Add the user's term classes to the built-in ones."""
    classes = dict(BUILT_IN)
    for kind in kinds:
        if not (isinstance(kind, type) and issubclass(kind, terms.Term)):
            raise StaqrError(
                f"terms must list classes derived from staqr.terms.Term, not {kind!r}."
            )
        if not dataclasses.is_dataclass(kind):
            raise StaqrError(f"{kind.__name__} must be a dataclass to be saved or loaded.")
        if kind not in BUILT_IN.values():
            classes[f"custom.{kind.__name__}"] = kind
    return classes
