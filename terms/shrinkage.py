"""The common part of terms that shrink or select the coefficients of columns."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing, require_flag, require_positive
from staqr.numerics.jit import Array
from staqr.terms.contract import INTERCEPT, Context
from staqr.terms.linear import Columnwise
from staqr.terms.offers import Offers
from staqr.terms.summaries import moments


@dataclass(frozen=True, eq=False, kw_only=True)
class Shrinkage(Columnwise):
    """Base of the terms whose prior is about the *standardised* coefficients.

    These are ``_spreads * coefficients``: the effect of one standard deviation of a column, in
    robust spreads of the response. Without ``standardise`` they are the coefficients themselves.
    """

    standardise: bool = True
    _spreads: Array = field(default_factory=lambda: np.ones(0), repr=False)
    _unit: float = field(default=1.0, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag(f"{self.name}: standardise", self.standardise)
        if not self.columns:
            raise StaqrError(f"{self.name} has no columns.")

    def learn(self, data: pd.DataFrame, context: Context) -> Self:
        if repeated := [column for column in self.columns if column in context.linear]:
            raise StaqrError(
                f"These are both linear terms and in {self.name}: {listing(repeated)}. Keep one."
            )
        spreads, unit = np.ones(len(self.columns)), 1.0
        if self.standardise:
            summary, unit = moments(context._rows(data), self.design), context.unit
            varying = np.array([column != INTERCEPT for column in self.columns])
            if (constant := varying & ~summary.varying).any():
                raise StaqrError(
                    f"{self.name} cannot standardise constant columns: "
                    f"{listing(np.array(self.columns)[constant])}. Remove them."
                )
            degrees_of_freedom = summary.weight - min(summary.weight / summary.n_rows, 1.0)
            deviations = np.sqrt(summary.squares / degrees_of_freedom)
            spreads = np.where(varying, deviations, 1.0) / unit
        centres = self._column_centres(data, context)
        return replace(self, _centres=centres, _spreads=spreads, _unit=unit)


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedShrinkage(Shrinkage):
    """Base of the terms that learn how much to shrink, under a gamma prior on a precision."""

    a: float | None = None
    b: float = 0.001
    _shape: float = field(default=1.0, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(f"{self.name}: a", 1 if self.a is None else self.a)
        require_positive(f"{self.name}: b", self.b)

    def learn(self, data: pd.DataFrame, context: Context) -> Self:
        return replace(super().learn(data, context), _shape=self.a or context.vague_shape)

    def offers(self) -> Offers:
        return Offers(shrinks=True)

    def _log_prior(self, variance: float, shape: float, rate: float) -> float:
        """Return ``log_prior`` for one variance that multiplies those of all coefficients."""
        return -(shape + 1 + len(self.columns) / 2) * math.log(variance) - rate / variance
