"""A response that is seen only between limits, which are known for every row."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, warn
from staqr.model.responses.base import Bounded, continuous
from staqr.model.responses.observations import Observations
from staqr.numerics import laplace
from staqr.numerics.jit import Array
from staqr.partitions.tally import Range
from staqr.terms.columns import numeric


@dataclass(frozen=True, kw_only=True)
class Censored(Bounded):
    """A response at or beyond one of the ``limits`` is only known to lie beyond it.

    Fits are judged by Powell's (1986) rule: the quantile of the censored response is the quantile
    moved inside the limits, so one that lies beyond them says nothing of the coefficients.
    """

    limits: Sequence[float | str | None]

    def __post_init__(self) -> None:
        super().__post_init__()
        pair = self.limits
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and all(map(_is_limit, pair))):
            raise StaqrError(
                "censored must be a pair (low, high), each a number, the name of a column, or None "
                "for an open side."
            )

    @property
    def columns(self) -> list[str]:
        return super().columns + [limit for limit in self.limits if isinstance(limit, str)]

    def limits_of(self, data: pd.DataFrame) -> Array:
        """Return each row's limits as (2, row), infinite on an open side."""
        limits = np.repeat([[-np.inf], [np.inf]], len(data), axis=1)
        for side, limit in zip(limits, self.limits, strict=True):
            if limit is not None:
                side[:] = numeric(data, limit, "censored") if isinstance(limit, str) else limit
        return limits

    def read(self, column: pd.Series, data: pd.DataFrame) -> Observations:
        low, high = limits = self.limits_of(data)
        values = continuous(column)
        if (low >= high).any():
            row = column.index[np.argmax(low >= high)]
            raise StaqrError(f"censored: the low limit is not below the high one in row {row}.")
        sides = (values >= high).astype(np.int8) - (values <= low)
        return Observations(np.clip(values, low, high), sides, limits=limits)

    def review(self, name: str, by_side: Array, span: Range) -> list[str]:
        n_low, n_exact, n_high = by_side
        if n_exact < 2:
            raise StaqrError(
                f"{name} is censored in nearly every row. Check the limits and their unit."
            )
        for side, count, limit in zip(("low", "high"), (n_low, n_high), self.limits, strict=True):
            if not count and limit is not None and (isinstance(limit, str) or math.isfinite(limit)):
                warn(
                    f"censored: no row reaches the {side} limit {limit}, as {name} goes from "
                    f"{span.low:.4g} to {span.high:.4g}. A limit is on the scale of the "
                    "formula's left side."
                )
        return [f"Censored: {n_low:,} rows at the low limit and {n_high:,} at the high one."]

    def informative(self, observed: Observations, quantiles: Array) -> Array:
        (low, high), by_tau = observed.window, quantiles.T
        return np.asarray((low < by_tau) & (by_tau <= high)).T

    def check_loss(self, observed: Observations, quantiles: Array, taus: Array) -> Array:
        inside = np.clip(quantiles.T, *observed.window).T
        return laplace.check_loss(observed.values[:, None] - inside, taus)


def _is_limit(limit: Any) -> bool:
    return isinstance(limit, str | None) or (
        isinstance(limit, numbers.Real) and not math.isnan(limit)
    )
