"""A term's coefficients under a fixed normal prior, for a chain that has other work to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from staqr.numerics.jit import Array
from staqr.terms.contract import State, Term


@dataclass(frozen=True, eq=False)
class Held(Term):
    """The ``term`` with these ``values`` of its precision and this ``prior_mean``."""

    term: Term
    values: Array
    prior_mean: Array

    @property
    def name(self) -> str:
        return self.term.name

    @property
    def columns(self) -> Sequence[str]:
        return self.term.columns

    def design(self, data: pd.DataFrame) -> Any:
        return self.term.working_design(data)

    def structure(self) -> Any:
        return self.term.structure() if self.term.gaussian else None

    def precision(self, state: State) -> Array:
        return self.values

    def mean(self, state: State) -> Array | None:
        return self.prior_mean if self.prior_mean.any() else None

    def constraints(self) -> Array | None:
        return self.term.constraints()
