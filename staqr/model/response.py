"""The response as the sampler sees it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing
from staqr.numerics.jit import Array
from staqr.partitions.labels import Labels
from staqr.partitions.parts import First, Parts, Whole
from staqr.partitions.tally import Moments, Range, Tally
from staqr.terms.columns import alike_but_case, codes_of, is_measured, levels_of, numeric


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

    def tamed(self, tally: Tally | None = None) -> Array:
        """Return the values with gross outliers pulled in, for starting values and pilot fits.

        A code such as 999999 does not move a quantile, but it would wreck least squares. ``tally``
        counts ``less_offset`` in all partitions.
        """
        own = self.less_offset()
        tally = Tally.of(own) if tally is None else tally
        low, high = tally.quantiles(0.02, np.ceil), tally.quantiles(0.98, np.floor)
        margin = 3 * max(float(high - low), self.unit)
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


def binary_labels(name: str, column: Parts[pd.Series], kind: str) -> tuple[Any, ...]:
    """Return the two labels of a response that is binary, as asked or as it looks; else none."""
    first, span, others, labels = column.total(_look)
    levels = () if labels is None else levels_of(labels.present)
    if len({str(level).casefold() for level in levels}) == 2 < len(levels):
        raise StaqrError(
            f"The response {name} has labels that differ only in case: "
            f"{listing(alike_but_case(levels))}. Spell them alike, and it is binary."
        )
    if len(levels) == 1 or (span is not None and span.low == span.high):
        raise StaqrError(f"The response {name} is {first.value} in every row: nothing to fit.")
    if kind == "continuous" or (kind == "auto" and (others or len(levels) > 2)):
        return ()
    levels = levels or levels_of(column.total(Labels.of).present)
    if len(levels) != 2:
        raise StaqrError(f"A binary response has two values, but {name} has {listing(levels)}.")
    return levels


def _look(column: pd.Series) -> tuple[First, Range | None, int, Labels | None]:
    """Return the first value; the range and how many are not 0 or 1, or else the labels."""
    if not is_measured(column):
        return First(column.iloc[0]), None, 0, Labels.of(column)
    values = numeric(column.to_frame(""), "", "")
    return First(column.iloc[0]), Range.of(values), int(((values != 0) & (values != 1)).sum()), None


def read_response(
    column: pd.Series,
    name: str,
    labels: tuple[Any, ...],
    weights: Array | None,
    offset: Array | None,
    limits: Array | None,
) -> Response:
    """Read a response, binary if it has ``labels``. Its unit is still to be set."""
    if labels:
        if limits is not None:
            raise StaqrError(f"{name} is binary, so it cannot be censored.")
        values, sides = np.zeros(len(column)), 2 * codes_of(column, labels) - 1
    else:
        values = np.array(numeric(column.to_frame(name), name, "A continuous response"))
        sides = np.zeros(len(values), dtype=np.int8)
        if limits is not None:
            values, sides = _censor(values, limits, column.index)
    return Response(values, sides.astype(np.int8), 1.0, labels, weights, offset, limits)


def _censor(values: Array, limits: Array, index: pd.Index) -> tuple[Array, Array]:
    low, high = limits
    if (low >= high).any():
        row = index[np.argmax(low >= high)]
        raise StaqrError(f"censored: the low limit is not below the high one in row {row}.")
    return np.clip(values, low, high), (values >= high).astype(np.int8) - (values <= low)


def robust_spread(
    values: Array | Parts[Array], weights: Array | Parts[Array | None] | None = None
) -> float:
    """Return the normal-scaled interquartile range; if ties make it zero, the mean deviation."""
    parts = values if isinstance(values, Parts) else Whole(values)
    low, median, high = parts.total(Tally.of, weights).quantiles([0.25, 0.5, 0.75])
    if high > low:
        return float((high - low) / 1.349)
    return float(parts.total(lambda own, w: Moments.of(np.abs(own - median), w), weights).means)
