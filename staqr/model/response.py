"""The response as the sampler sees it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing
from staqr.numerics.jit import Array
from staqr.terms.columns import alike_but_case, codes_of, levels_of, numeric
from staqr.terms.dates import days, is_time


@dataclass(frozen=True, eq=False)
class Response:
    """Values or bounds of a continuous variable, and the spread in which priors are stated.

    Where ``sides`` is 0 the variable equals ``values``; where it is 1 or -1 it is only known to lie
    above or below. So a binary response, whose two ``labels`` are kept, is a bound at zero, and a
    censored one is a bound wherever it reaches its ``limits``. A row counts as ``weights`` copies,
    unless the weights are those of a ``sampling`` design, and the terms add to its ``offset``.
    """

    values: Array
    sides: Array
    unit: float
    labels: tuple[Any, ...] = ()
    weights: Array | None = None
    offset: Array | None = None
    limits: Array | None = None
    sampling: bool = False

    @property
    def binary(self) -> bool:
        """Whether only the sign of the variable is observed."""
        return bool(self.labels)

    @property
    def observed(self) -> Array:
        """The response as the user knows it, with 0 and 1 for a binary one."""
        return (self.sides > 0).astype(np.float64) if self.binary else self.values

    @property
    def count(self) -> float:
        """The number of rows, copies included."""
        return len(self.values) if self.weights is None else float(self.weights.sum())

    @property
    def vague_scale_prior(self) -> tuple[float, float]:
        """The shape and scale of the default inverse gamma prior of an estimated scale."""
        return (0.1, 0.1) if self.binary else (0.001, 0.001 * self.unit)

    @property
    def copies(self) -> Array | None:
        """How many identical rows each one stands for; None if one."""
        return None if self.weights is None or self.sampling else np.maximum(self.weights, 1.0)

    def less_offset(self) -> Array:
        """Return the part of the values that the terms explain."""
        return self.values if self.offset is None else self.values - self.offset

    def weighted(self, values: Array) -> Array:
        """Multiply each row's value by its weight."""
        return values if self.weights is None else values * self.weights

    def copied(self, values: Array) -> Array:
        """Multiply what holds for one copy of each row by its copies."""
        return values if (copies := self.copies) is None else values * copies

    def tamed(self) -> Array:
        """Return the values with gross outliers pulled in, for starting values and pilot fits.

        A code such as 999999 does not move a quantile, but it would wreck least squares.
        """
        own = self.less_offset()
        low, high = np.quantile(own, 0.02, method="higher"), np.quantile(own, 0.98, method="lower")
        margin = 3 * max(high - low, self.unit)
        pulled = np.clip(own, low - margin, high + margin)
        return np.asarray(pulled if self.offset is None else pulled + self.offset)

    def for_sampling(self) -> tuple["Response", Array | None]:
        """Subtract the offset, and write out the copies of bounded rows; say which they are.

        Copies of an exact row add up to one row with a smaller scale. Those of a bounded row do
        not, because each has a latent value of its own.
        """
        values = self.less_offset()
        if self.copies is None or not self.sides.any():
            return replace(self, values=values, offset=None, limits=None), None
        copies = np.where(self.sides == 0, 1.0, self.copies)
        rows = np.repeat(np.arange(len(values)), copies.astype(np.int64))
        weights = self.weighted(1 / copies)[rows]
        return Response(values[rows], self.sides[rows], self.unit, self.labels, weights), rows


def read_response(
    name: str,
    column: pd.Series,
    kind: str,
    weights: Array | None = None,
    offset: Array | None = None,
    limits: Array | None = None,
) -> Response:
    """Read a response of the ``kind`` that is asked for, or else of the kind that it looks."""
    column = pd.Series(days(column), column.index) if is_time(column) else column
    numbers = column.dtype.kind in "iuf"
    levels = () if numbers else levels_of(column)
    if len({str(level).casefold() for level in levels}) == 2 < len(levels):
        raise StaqrError(
            f"The response {name} has labels that differ only in case: "
            f"{listing(alike_but_case(levels))}. Spell them alike, and it is binary."
        )
    if (np.ptp(column.to_numpy()) == 0) if numbers else column.nunique() == 1:
        raise StaqrError(f"The response {name} is {column.iloc[0]} in every row: nothing to fit.")
    if kind == "auto":
        two = ((column == 0) | (column == 1)).all() if numbers else len(levels) == 2
        kind = "binary" if two else "continuous"
    labels: tuple[Any, ...] = ()
    if kind == "binary":
        labels = levels_of(column)
        if len(labels) != 2:
            raise StaqrError(f"A binary response has two values, but {name} has {listing(labels)}.")
        if limits is not None:
            raise StaqrError(f"{name} is binary, so it cannot be censored.")
        values, sides, unit = np.zeros(len(column)), 2 * codes_of(column, labels) - 1, 1.0
    else:
        values = np.array(numeric(column.to_frame(name), name, "A continuous response"))
        sides = np.zeros(len(values), dtype=np.int8)
        if limits is not None:
            values, sides = _censor(name, values, limits, column.index)
        unit = robust_spread(values if offset is None else values - offset, weights)
        if not unit:
            raise StaqrError(f"The response {name} is its offset plus a constant: nothing to fit.")
    return Response(values, sides.astype(np.int8), unit, labels, weights, offset, limits)


def _censor(name: str, values: Array, limits: Array, index: pd.Index) -> tuple[Array, Array]:
    low, high = limits
    if (low >= high).any():
        row = index[np.argmax(low >= high)]
        raise StaqrError(f"censored: the low limit is not below the high one in row {row}.")
    sides = (values >= high).astype(np.int8) - (values <= low)
    if np.count_nonzero(sides == 0) < 2:
        raise StaqrError(
            f"{name} is censored in nearly every row. Check the limits and their unit."
        )
    return np.clip(values, low, high), sides


def robust_spread(values: Array, weights: Array | None = None) -> float:
    """Return the normal-scaled interquartile range; if ties make it zero, the mean deviation."""
    low, median, high = quantiles(values, np.array([0.25, 0.5, 0.75]), weights)
    return float((high - low) / 1.349 or np.average(np.abs(values - median), weights=weights))


def quantiles(values: Array, levels: Array, weights: Array | None) -> Array:
    """Interpolate quantiles. Whole weights give exactly those of so many copies."""
    if weights is None:
        return np.asarray(np.quantile(values, levels))
    order = np.argsort(values)
    ends = np.cumsum(weights[order] / min(weights.mean(), 1.0))
    below, fraction = np.divmod((ends[-1] - 1) * levels, 1)
    places = np.minimum(np.searchsorted(ends, [below, below + 1], side="right"), len(ends) - 1)
    lower, upper = values[order[places]]
    return np.asarray(lower + fraction * (upper - lower))
