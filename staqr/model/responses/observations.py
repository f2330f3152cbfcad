"""What is known of the response in each row."""

from dataclasses import dataclass, replace

import numpy as np

from staqr.model import constants
from staqr.numerics.jit import Array
from staqr.partitions.sharded import rowwise
from staqr.partitions.tally import Moments, Tally


@dataclass(frozen=True, eq=False)
class Observations:
    """Values or bounds of a continuous variable, as a `Response` has read them.

    Attributes
    ----------
    values, sides
        Where ``sides`` is 0 the variable equals ``values``. Where it is 1 or -1, the variable is
        only known to lie above or below.
    case_weights, sampling
        A row counts as so many copies, unless the weights are those of a sampling design.
    offset
        The part of the predictor that is known.
    limits
        The low and the high censoring limit, as (2, row).
    """

    values: Array
    sides: Array
    case_weights: Array | None = None
    offset: Array | None = None
    limits: Array | None = None
    sampling: bool = False

    @property
    def exact(self) -> Array:
        """Which rows have a value, and not just a bound."""
        return np.asarray(self.sides == 0)

    @property
    def any_bound(self) -> bool:
        """Whether some row has just a bound."""
        return bool(self.sides.any())

    @property
    def count(self) -> float:
        """The number of rows, copies included."""
        return len(self.values) if self.case_weights is None else float(self.case_weights.sum())

    @property
    def copies(self) -> Array | None:
        """How many identical rows each one stands for; None if one.

        An exact row takes a weight under 1 into its scale. A bound is then part of a copy.
        """
        if (weights := self.case_weights) is None or self.sampling:
            return None
        return np.where(self.exact, np.maximum(weights, 1.0), weights)

    @property
    def target(self) -> Array:
        """The part of the values that the terms explain."""
        return self.values if self.offset is None else self.values - self.offset

    @property
    def window(self) -> Array:
        """The ``limits``, which are infinite if there are none."""
        return np.array([[-np.inf], [np.inf]]) if self.limits is None else self.limits

    def taken(self, rows: Array) -> "Observations":
        """Return those of some rows."""
        arrays = {n: v[..., rows] for n, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def weighted(self, values: Array) -> Array:
        """Multiply each row's value by its case weight."""
        return values if self.case_weights is None else values * self.case_weights

    def copied(self, values: Array) -> Array:
        """Multiply what holds for one copy of each row by its copies."""
        return values if (copies := self.copies) is None else values * copies

    def winsorised(self, unit: float, tally: Tally | None = None) -> Array:
        """Return the values with gross outliers pulled in, for starting values and pilot fits.

        A code such as 999999 does not move a quantile, but it would wreck least squares. ``tally``
        counts the ``target`` in all partitions.
        """
        tally, tail = tally or Tally.of(self.target), constants.WINSORISED_SHARE
        low, high = tally.quantiles(tail, np.ceil), tally.quantiles(1 - tail, np.floor)
        margin = constants.WINSORISED_MARGIN * max(float(high - low), unit)
        pulled = np.clip(self.target, low - margin, high + margin)
        return np.asarray(pulled if self.offset is None else pulled + self.offset)

    def for_sampling(self) -> tuple["Observations", Array | None]:
        """Subtract the offset, and write out the copies of bounded rows; say which rows result.

        Copies of an exact row add up to one row with a smaller scale. Those of a bounded row do
        not, because each has a latent value of its own. Parts of copies cannot be written out.
        """
        if self.copies is None or not self.any_bound or (self.copies[~self.exact] % 1).any():
            return replace(self, values=self.target, offset=None, limits=None), None
        copies = np.where(self.exact, 1.0, self.copies)
        rows = np.repeat(np.arange(len(copies)), copies.astype(np.int64))
        weights = self.weighted(1 / copies)[rows]
        return Observations(self.target[rows], self.sides[rows], weights), rows


def robust_spread(values: Array, weights: Array | None = None) -> float:
    """Return the normal-scaled interquartile range; if ties make it zero, the mean deviation."""
    low, median, high = Tally.of(values, weights).quantiles([0.25, 0.5, 0.75])
    if high > low:
        return float((high - low) / 1.349)
    return float(Moments.of(_distances(values, median), weights).means)


@rowwise
def _distances(values: Array, centre: float) -> Array:
    return np.asarray(np.abs(values - centre))
