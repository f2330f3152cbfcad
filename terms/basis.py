"""B-splines, where their knots go, and their difference penalty."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from staqr.errors import StaqrError, counted, require_integer, warn
from staqr.numerics.jit import Array
from staqr.numerics.splines import b_splines
from staqr.partitions.tally import Tally
from staqr.terms import constants

Knots = int | Sequence[float]
"""A number of knots, or their positions."""


def count_knots(knots: Any, user: str, fewest: int, most: int) -> int:
    """Check a number of knots or their positions, and return how many there are."""
    if not isinstance(knots, tuple | list | np.ndarray):
        return require_integer(f"{user}: knots", knots, fewest, most)
    numbers = all(isinstance(knot, Real) and np.isfinite(float(knot)) for knot in knots)
    if not (numbers and 1 <= len(knots) <= most and all(a < b for a, b in pairwise(knots))):
        raise StaqrError(
            f"{user}: knots must be a whole number, or up to {most:,} increasing positions."
        )
    return len(knots)


@dataclass(frozen=True)
class Basis:
    """``knots`` knots from ``low`` to ``high``: at ``positions``, or else equidistant."""

    low: float
    high: float
    knots: int
    degree: int
    order: int
    cyclic: bool = False
    positions: tuple[float, ...] = ()

    @classmethod
    def over(
        cls,
        x: Tally,
        sizes: tuple[Knots, int, int],
        user: str,
        period: Any = None,
        follow: bool = False,
    ) -> "Basis":
        """Span the range of ``x``, or a period, with ``sizes`` as (knots, degree, order).

        Positions that are given get the ends of that span added, unless they reach beyond them.
        """
        (knots, degree, order), values, counts = sizes, x.values, x.weights
        if len(values) < order + 2:
            raise StaqrError(
                f"{user}: the column has {counted(len(values), 'distinct value')} and a spline "
                f"needs {order + 2}. Use it as a linear term or a factor."
            )
        cyclic = period is not None
        low, high = _checked_period(period, user) if cyclic else values[[0, -1]].tolist()
        if cyclic and values[0] == low and values[-1] == high:
            step = float(np.median(np.diff(values)))
            warn(
                f"{user}: the period makes {low:g} and {high:g} one point, and the data have both. "
                f"If they are a step apart, write cyclic=({low:g}, {high + step:g}). If they are "
                "the same, recode one as the other."
            )
        if isinstance(knots, int | np.integer):
            positions = () if cyclic else _quantile_knots(values, counts, knots)
            if follow and not (cyclic or positions):
                positions = _between_range_and_ranks(values, counts, knots)
            return cls(low, high, len(positions) or int(knots), degree, order, cyclic, positions)
        first, last = float(knots[0]), float(knots[-1])
        positions = (*[low] * (low < first), *map(float, knots), *[high] * (last < high))
        if cyclic and (first < low or last > high or len(positions) < degree + 3):
            raise StaqrError(f"{user}: give {degree + 3} or more knots, all within the period.")
        if len(positions) < 3:
            raise StaqrError(f"{user}: give at least one knot between {low:g} and {high:g}.")
        return cls(positions[0], positions[-1], len(positions), degree, order, cyclic, positions)

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self.knots - 1 + (0 if self.cyclic else self.degree)

    def evaluate(self, x: Array, user: str) -> tuple[Array, Array]:
        """Return the ``degree + 1`` values and columns that are not zero at each ``x``.

        Beyond the knots each function continues along its tangent, unless the basis is cyclic.
        """
        span = self.high - self.low if self.positions else self.knots - 1
        position = x - self.low
        position = position if self.positions else position / (self.high - self.low) * span
        position = position % span if self.cyclic else position
        inside, shape = np.clip(position, 0, span), (len(x), self.degree + 1)
        even = np.arange(-self.degree, self.knots + self.degree, 1.0)
        knots = self._extended() if self.positions else even
        values, columns = np.empty(shape), np.empty(shape, np.uint32)
        b_splines(inside, knots, not self.positions, self.size, values, columns)
        if (beyond := position != inside).any():
            warn(
                f"{user}: {counted(len(np.unique(x[beyond])), 'distinct value')} outside the "
                f"fitted range {self.low:g} to {self.high:g}; the curve goes on as a straight line."
            )
            distances = (position - inside)[beyond]
            values[beyond] += self._end_slopes(knots)[1 * (distances > 0)] * distances[:, None]
        return values, columns

    def grid(self, count: int) -> Array:
        """Return points from end to end, equally many between any two knots."""
        knots = self.positions or (self.low, self.high)
        return np.interp(np.linspace(0, len(knots) - 1, count), np.arange(len(knots)), knots)

    def penalty(self, least: float | None = None) -> Any:
        """Return ``D' D``, with ``D`` the matrix of ``roughness``."""
        differences = self.roughness(least)
        return sparse.csr_array(differences.T @ differences)

    def roughness(self, least: float | None = None) -> Array:
        """Return the matrix of the penalised differences of neighbouring coefficients.

        Between uneven knots a second difference is the change of slope times ``H^2 / G``, with the
        harmonic and geometric means of its two steps. So a line stays free, and a curve can bend as
        much at one knot as at another. The weight is small for very unequal steps, so that a value
        beyond a gap does not set the slope where the others end. It is at least ``least`` times the
        longer step, which keeps a curve with no row there determined.
        """
        differences = self._differences()
        if self.order == 2:
            least = constants.LEAST_CURVE_BOND if least is None else least
            steps = self._steps()
            slopes, after = differences / steps[:, None], np.roll(steps, -1)
            weights = (2 / (1 / steps + 1 / after)) ** 2 / np.sqrt(steps * after)
            weights = np.maximum(weights, least * np.maximum(steps, after))
            bends = (np.roll(slopes, -1, axis=0) - slopes) * weights[:, None]
            differences = bends if self.cyclic else bends[:-1]
        return differences

    def ranks_of_roughness(self, x: Tally) -> Array:
        """Return the share of rows (in a cycle, of the knots) below each such difference."""
        if self.cyclic:
            return np.arange(self.size) / self.size
        ranks = np.cumsum(x.weights) - x.weights / 2
        shares = np.interp(self.grid(self.size - self.order), x.values, ranks)
        return np.asarray((shares - ranks[0]) / np.ptp(ranks))

    def slope_penalty(self) -> Array:
        """Return ``D' D``, with ``D`` the first differences less those of the closest line."""
        differences, steps = self._differences(), self._steps()
        if not self.cyclic:
            differences -= np.outer(steps, steps @ differences) / (steps @ steps)
        return differences.T @ differences

    def unpenalised(self) -> Array:
        """Return the penalty's null space as rows: the constant, then any linear trend."""
        places = np.append(0, np.cumsum(self._steps()))[: self.size]
        count = 1 if self.cyclic else self.order
        return np.vander(2 * places / places[-1] - 1, count, increasing=True).T

    def _end_slopes(self, knots: Array) -> Array:
        """Return the slopes of the functions that reach the low end, and of those at the high."""
        from scipy.interpolate import BSpline

        degree, single = self.degree, np.eye(self.degree + 1)
        low, high = knots[: 2 * degree + 2], knots[-2 * degree - 2 :]
        ends = [(low, low[degree]), (high, high[degree + 1])]
        return np.array([BSpline(local, single, degree)(end, nu=1) for local, end in ends])

    def _differences(self) -> Array:
        identity = np.eye(self.size)
        return np.diff(identity, axis=0, append=identity[: int(self.cyclic)])

    def _steps(self) -> Array:
        """Return the relative distances between the coefficients' places (Greville's points)."""
        count = self.size - (not self.cyclic)
        if not self.positions:
            return np.ones(count)
        knots = self._extended()
        return np.asarray(knots[self.degree + 1 :][:count] - knots[1:][:count])

    def _extended(self) -> Array:
        """Return the knots less ``low``, with ``degree`` more beyond either end."""
        span, more = self.high - self.low, np.arange(1, self.degree + 1)
        knots = np.subtract(self.positions, self.low)
        knots = knots if self.positions else np.linspace(0, span, self.knots)
        if self.cyclic:
            return np.concatenate([knots[-1 - more[::-1]] - span, knots, knots[more] + span])
        return np.concatenate([-knots[1] * more[::-1], knots, span + (span - knots[-2]) * more])


def _checked_period(period: Any, user: str) -> tuple[float, float]:
    pair = isinstance(period, tuple | list) and all(isinstance(end, Real) for end in period)
    if not (pair and len(period) == 2 and 0 < period[1] - period[0] < np.inf):
        raise StaqrError(f"{user}: cyclic must be the period's ends, such as (0, 24).")
    return float(period[0]), float(period[1])


def _quantile_knots(values: Array, counts: Array, knots: int) -> tuple[float, ...]:
    """Place knots at quantiles of sorted distinct values, unless equidistant ones will do."""
    # A value that many rows share needs no more than one knot.
    shares, most = counts / counts.sum(), max(1 / constants.BINS, 1 / len(values))
    for _ in range(constants.BINS):
        shares = np.minimum(shares, most)
        shares /= shares.sum()
    crowded = max(constants.CROWDED / constants.BINS, 1.5 * most)
    chance = np.sqrt(crowded / counts.sum())
    if np.histogram(values, constants.BINS, weights=shares)[0].max() <= crowded + chance:
        return ()
    if len(values) <= knots:
        return tuple(values.tolist())
    ranks = np.cumsum(shares) - shares / 2

    def quantiles(count: int) -> list[float]:
        # The outer quantiles lie furthest apart, so go most of the way to Chebyshev's points.
        even = np.linspace(0, 1, count)
        shares_below = (even + 3 * np.sin(np.pi / 2 * even) ** 2) / 4
        return list(np.interp(ranks[0] + shares_below * np.ptp(ranks), ranks, values).tolist())

    graded = (_graded(quantiles(count), values) for count in range(knots, knots // 2, -1))
    return tuple(next((placed for placed in graded if len(placed) <= knots), quantiles(knots)))


def _between_range_and_ranks(values: Array, counts: Array, knots: int) -> tuple[float, ...]:
    """Space knots evenly in the mean of a value's place in the range and its place in the ranks."""
    ranks = np.cumsum(counts) - counts / 2
    places = (values - values[0]) / np.ptp(values) + (ranks - ranks[0]) / np.ptp(ranks)
    return tuple(np.interp(np.linspace(0, 2, knots), places, values).tolist())


def _graded(knots: list[float], values: Array) -> list[float]:
    """Split an interval that dwarfs its neighbour, as in a long tail, while it has values."""
    for _ in range(2):
        k = 1
        while k < len(knots) - 1:
            reach = knots[k] + constants.GRADE * (knots[k] - knots[k - 1])
            last = float(values[np.searchsorted(values, reach, side="right") - 1])
            step = reach - knots[k]
            if knots[k + 1] - reach > step and last - knots[k] > step / 10:
                knots.insert(k + 1, last)
            k += 1
        knots, values = [-knot for knot in reversed(knots)], -values[::-1]
    return knots
