"""A response that is seen only between limits, which are known for every row."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, warn
from staqr.model.responses.base import Bounded, Response, continuous
from staqr.model.responses.lifetime import NOT_IN_PARTITIONS, Lifetime
from staqr.model.responses.observations import Observations
from staqr.numerics import laplace
from staqr.numerics.jit import Array
from staqr.partitions.sharded import is_sharded, summed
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
        if isinstance(name := self.limits[1], str) and _is_flag(high, values):
            raise StaqrError(
                f"censored: {name} looks like a flag, and not like each row's limit. For "
                f"lifetimes, write event={name!r}, with 1 where the event was seen and 0 elsewhere."
            )
        if (low >= high).any():
            row = column.index[np.argmax(low >= high)]
            raise StaqrError(f"censored: the low limit is not below the high one in row {row}.")
        sides = (values >= high).astype(np.int8) - (values <= low)
        return Observations(np.clip(values, low, high), sides, limits=limits)

    def learned(self, observed: Observations) -> Response:
        """Recognise a limit that only the censored rows have: Powell's rule needs every row's."""
        for side, limit, other in zip((-1, 1), self.limits, self.limits[::-1], strict=True):
            if not isinstance(limit, str):
                continue
            of_exact, limits_of_exact, of_censored = _outwards(observed, side)
            if of_censored.low < of_exact.high <= limits_of_exact.low:
                if is_sharded(observed):
                    raise StaqrError(f"{limit} is known only where censored. {NOT_IN_PARTITIONS}")
                if (observed.sides == -side).any():
                    raise StaqrError(
                        f"censored: only the censored rows have a limit in {limit}. That can be "
                        f"fitted on one side, but not together with the limit {other}."
                    )
                columns = {"weights": self.weights, "offset": self.offset}
                return Lifetime(limit=limit, side=side, **columns).learned(observed)  # type: ignore[arg-type]
        return self

    def review(self, name: str, by_side: Array, span: Range) -> list[str]:
        n_low, n_exact, n_high = by_side
        if n_exact < 2:
            raise StaqrError(
                f"{name} is censored in nearly every row. Check the limits and their unit. If "
                "only censored rows have a limit, say which they are with event=."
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


@summed
def _outwards(observed: Observations, side: int) -> tuple[Range, Range, Range]:
    """Return, counted towards a side, the exact rows' values and limits, and the others' limits."""
    values, limits = side * observed.values, side * observed.window[int(side > 0)]
    exact, censored = observed.exact, observed.sides == side
    return Range.of(values[exact]), Range.of(limits[exact]), Range.of(limits[censored])


def _is_flag(limits: Array, values: Array) -> bool:
    """Tell whether high limits are 0 and 1, or 1 and 2, with most responses above the lower."""
    lowest = limits.min(initial=np.inf)
    if lowest not in (0, 1) or not np.array_equal(np.unique(limits), [lowest, lowest + 1]):
        return False
    return bool(np.median(values[limits == lowest]) > lowest)


def _is_limit(limit: Any) -> bool:
    return isinstance(limit, str | None) or (
        isinstance(limit, numbers.Real) and not math.isnan(limit)
    )
