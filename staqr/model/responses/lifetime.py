"""Lifetimes: censored at a time that is known only in the rows where it came first."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing
from staqr.model import constants
from staqr.model.responses.base import Bounded, Response, continuous
from staqr.model.responses.observations import Observations
from staqr.numerics import laplace
from staqr.numerics.jit import Array
from staqr.partitions.sharded import place
from staqr.partitions.tally import Range
from staqr.terms.columns import numeric

NOT_IN_PARTITIONS = (
    "Rows that drop out are weighed against all others, which needs them in memory. Take a sample "
    "of a Dask DataFrame: data.sample(frac=...).compute()."
)


@dataclass(frozen=True, kw_only=True)
class Lifetime(Bounded):
    """The time of an event, or of *dropping out*, which given the predictors is by chance.

    A row drops out where its ``event`` column is 0, or where it reaches its ``limit``. With the
    ``side`` -1 all is mirrored, as for a detection limit. A quantile may be extrapolated beyond
    the follow-up, as far as the ``horizon``.

    Fits are judged by Powell's rule, as if every row had a limit. The unknown one of an event is
    averaged over Kaplan and Meier's estimate ``G`` of still being followed, among the rows with a
    like prediction. Under a right model that holds whatever the dropout depends on.
    """

    event: str | None = None
    limit: str | None = None
    side: int = 1
    horizon: float = math.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.limit if self.event is None else self.event, str):
            raise StaqrError("event must be the name of a column: 1 or true where it was seen.")

    @property
    def columns(self) -> list[str]:
        return [*super().columns, str(self.event or self.limit)]

    @property
    def dropout_side(self) -> int:
        return self.side

    def read(self, column: pd.Series, data: pd.DataFrame) -> Observations:
        if place():
            raise StaqrError(NOT_IN_PARTITIONS)
        values = continuous(column)
        if self.event:
            dropped = ~_flags(data[self.event])
        else:
            limit = numeric(data, str(self.limit), "censored")
            values = np.where(dropped := self.side * values >= self.side * limit, limit, values)
        limits = np.repeat([[-np.inf], [np.inf]], len(values), axis=1)
        limits[int(self.side > 0), dropped] = values[dropped]
        return Observations(values, (self.side * dropped).astype(np.int8), limits=limits)

    def learned(self, observed: Observations) -> Response:
        last, span = np.max(self.side * observed.values), np.ptp(observed.values)
        return replace(self, horizon=self.side * float(last + constants.HORIZON_SPANS * span))

    def review(self, name: str, by_side: Array, span: Range) -> list[str]:
        n_events, n_dropped = by_side[1], by_side[1 + self.side]
        if n_events < 2:
            raise StaqrError(f"{name} is censored in nearly every row. Check {self.columns[-1]}.")
        if self.event:
            return [f"Lifetimes: {n_events:,} events, and {n_dropped:,} rows that are censored."]
        return [
            f"Censored: {n_dropped:,} rows. Only those have a limit in {self.limit}, so they count "
            "as dropping out, as with event=."
        ]

    def informative(self, observed: Observations, quantiles: Array) -> Array:
        return np.asarray(self.side * quantiles <= self.side * self.horizon)

    def share_weights(self, observed: Observations, quantiles: Array, bins: Array) -> Array:
        """Return the chance of being followed until the quantile: ``G(q) / G(y)`` for an event."""
        return np.column_stack([self._followed(observed, q, bins)[0] for q in quantiles.T])

    def check_loss(self, observed: Observations, quantiles: Array, taus: Array) -> Array:
        """Return ``rho(y - min(q, limit))``, averaged over the limit where that is unknown."""
        times, bins = np.clip(observed.values, *observed.window), np.zeros(len(quantiles), int)
        by_tau = quantiles.reshape(len(quantiles), -1).T
        reached = np.column_stack([self._followed(observed, q, bins)[1] for q in by_tau])
        return laplace.check_loss(times[:, None] - reached, taus)

    def _followed(self, observed: Observations, quantiles: Array, bins: Array) -> Array:
        """Return each row's ``P(limit >= q)`` and ``E min(q, limit)``."""
        times = self.side * np.clip(observed.values, *observed.window)
        quantiles, dropped = self.side * quantiles, np.isfinite(observed.window[int(self.side > 0)])
        weights, result = observed.weighted(np.ones(len(times))), np.empty((2, len(times)))
        for rows in _strata(quantiles, bins):
            result[:, rows] = _until(quantiles[rows], times[rows], dropped[rows], weights[rows])
        return np.asarray(result * [[1], [self.side]])


def _until(quantiles: Array, times: Array, dropped: Array, weights: Array) -> Array:
    """Return ``G(q) / G(y)`` and ``y + int_y^q G / G(y)`` for events under their quantile.

    Where an event and a dropout are tied, the event came first.
    """
    steps, places = np.unique(times, return_inverse=True)
    leaving, dropping = np.bincount(places, weights), np.bincount(places, weights * dropped)
    at_risk = np.cumsum(leaving[::-1])[::-1] - leaving + dropping
    hazards = np.divide(dropping, at_risk, out=np.zeros(len(steps)), where=dropping > 0)
    after = np.cumprod(np.maximum(1 - hazards, 0))
    before = np.append(1.0, after[:-1])[places]
    areas = np.append(0.0, np.cumsum(after[:-1] * np.diff(steps)))
    last = np.maximum(np.searchsorted(steps, quantiles) - 1, 0)
    area = areas[last] + after[last] * (quantiles - steps[last]) - areas[places]
    of_passed = np.where(dropped, 0.0, np.array([after[last], area]) / before)
    of_passed[1] += times
    return np.where(times < quantiles, of_passed, [np.ones(len(times)), quantiles])


def _strata(quantiles: Array, bins: Array) -> list[Array]:
    """Divide the rows of each bin by their prediction."""
    strata = []
    for rows in pd.Series(bins).groupby(bins).indices.values():
        count = int(np.clip(len(rows) // constants.STRATUM_ROWS, 1, constants.MOST_STRATA))
        cuts = np.quantile(quantiles[rows], np.arange(1, count) / count)
        codes = np.searchsorted(cuts, quantiles[rows])
        strata += [rows[codes == code] for code in np.unique(codes)]
    return strata


def _flags(column: pd.Series) -> Array:
    """Read a column that says where the event was seen."""
    labels: list[Any] = column.drop_duplicates().tolist()
    if not all(label in (0, 1) for label in labels):
        seen = 2 if all(label in (1, 2) for label in labels) else labels[0]
        raise StaqrError(
            f"event: {column.name} must be 1 or true where the event was seen, and 0 or false "
            f"elsewhere, but it has {listing(labels, 5)}. Make such a column first, for example "
            f"data[{column.name!r}] == {seen!r}."
        )
    return np.asarray(column.astype(object), dtype=bool)
