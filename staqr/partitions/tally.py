"""Summaries of numbers that come out the same however the rows are sorted or partitioned."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from staqr.numerics.jit import Array
from staqr.partitions import constants
from staqr.partitions.sharded import summed


@dataclass(frozen=True, eq=False)
class Tally:
    """The distinct values in order, with the ``weights`` that ``n_rows`` rows give them.

    Merging keeps at most ``MOST_BINS``. It drops as few of the floats' last bits as that takes, and
    a bin remembers the ``lows`` and ``highs`` of the values in it. So a far value costs one bin,
    and the range stays exact.
    """

    lows: Array
    highs: Array
    weights: Array
    n_rows: int
    dropped: int = 0

    @staticmethod
    @summed
    def of(values: Array, weights: Array | None = None) -> "Tally":
        """Count exactly."""
        if weights is None:
            ordered, weights = np.sort(values), np.ones(len(values))
        else:
            order = np.argsort(values)
            ordered, weights = values[order], weights[order]
        if not (changes := ordered[1:] != ordered[:-1]).all():
            starts = np.flatnonzero(np.append(True, changes))
            ordered, weights = ordered[starts], np.add.reduceat(weights, starts)
        return Tally(ordered, ordered, weights, len(values))

    @staticmethod
    def merged(tallies: Sequence["Tally"]) -> "Tally":
        """Count the rows of all."""
        lows, highs, weights = (
            np.concatenate([getattr(tally, name) for tally in tallies], dtype=np.float64)
            for name in ("lows", "highs", "weights")
        )
        n_rows, dropped = (
            sum(tally.n_rows for tally in tallies),
            max(tally.dropped for tally in tallies),
        )
        if not len(lows):
            return tallies[0]
        if len(tallies) > 1:
            order = np.argsort(lows, kind="stable")
            lows, highs, weights = lows[order], highs[order], weights[order]
        bits = (lows + 0.0).view(np.uint64)  # the sum has no negative zero
        differences = bits[1:] ^ bits[:-1]
        if len(differences) >= constants.MOST_BINS:
            last = np.partition(differences, -constants.MOST_BINS)[-constants.MOST_BINS]
            dropped = max(dropped, int(last).bit_length())
        starts = np.flatnonzero(np.append(True, differences >> np.uint64(dropped) > 0))
        highs, weights = np.maximum.reduceat(highs, starts), np.add.reduceat(weights, starts)
        return Tally(lows[starts], highs, weights, n_rows, dropped)

    @property
    def values(self) -> Array:
        """One value for each bin: its middle, or at either end the outermost."""
        if not self.dropped:
            return self.lows
        middles = (self.lows + self.highs) / 2
        return np.concatenate([self.lows[:1], middles[1:-1], self.highs[-1:]])

    def quantiles(self, probabilities: Any, method: Any = None) -> Array:
        """Interpolate quantiles, or round their positions by a ``method`` such as ``np.floor``.

        Whole weights give exactly those of so many copies.
        """
        ends = np.cumsum(self.weights)
        unit = min(ends[-1] / self.n_rows, 1.0)
        ends = ends if unit == 1 else ends / unit
        positions = (ends[-1] - 1) * np.asarray(probabilities)
        below, fraction = np.divmod(positions if method is None else method(positions), 1)
        both = np.array([below, below + 1])
        bins = np.minimum(np.searchsorted(ends, both, side="right"), len(ends) - 1)
        after = (ends[bins] - 1 - both) / np.maximum(self.weights[bins] / unit - 1, 1e-300)
        lower, upper = self.highs[bins] - after.clip(0, 1) * (self.highs[bins] - self.lows[bins])
        return np.asarray(lower + fraction * (upper - lower))


@dataclass(frozen=True, eq=False)
class Range:
    """The least and the greatest value along the first axis; infinite if there are none."""

    low: Any
    high: Any

    @staticmethod
    @summed
    def of(values: Array) -> "Range":
        """Find the range of some values."""
        return Range(values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf))

    def __add__(self, other: "Range") -> "Range":
        return Range(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


@dataclass(frozen=True, eq=False)
class Mean:
    """The average ``value`` of rows that have so much ``weight``."""

    value: Array
    weight: float

    def __add__(self, other: "Mean") -> "Mean":
        weight = self.weight + other.weight
        return Mean(self.value + (other.value - self.value) * (other.weight / weight), weight)


@dataclass(frozen=True, eq=False)
class Moments:
    """The columns' weighted ``means``, the ``squares`` summed about those, and their ``range``."""

    n_rows: int
    weight: float
    means: Array
    squares: Array
    range: Range

    @staticmethod
    @summed
    def of(matrix: Array, weights: Array | None = None) -> "Moments":
        """Sum over the first axis."""
        weights = np.ones(len(matrix)) if weights is None else weights
        means = np.average(matrix, axis=0, weights=weights)
        squares = weights @ (matrix - means) ** 2
        return Moments(len(matrix), float(weights.sum()), means, squares, Range.of(matrix))

    def __add__(self, other: "Moments") -> "Moments":
        weight, gaps = self.weight + other.weight, other.means - self.means
        share = other.weight / weight
        squares = self.squares + other.squares + gaps**2 * self.weight * share
        n_rows, span = self.n_rows + other.n_rows, self.range + other.range
        return Moments(n_rows, weight, self.means + share * gaps, squares, span)

    @property
    def varying(self) -> Array:
        """Which columns have more than one value."""
        return np.asarray(self.range.high > self.range.low)
