"""B-splines on equidistant knots, and their difference penalty."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from staqr.errors import StaqrError, counted, warn
from staqr.numerics.jit import Array

MOST_KNOTS = 1000


@dataclass(frozen=True)
class Basis:
    """``knots`` equidistant knots from ``low`` to ``high``, the two ends included."""

    low: float
    high: float
    knots: int
    degree: int
    order: int
    cyclic: bool = False

    @classmethod
    def over(cls, x: Array, sizes: tuple[int, int, int], user: str, period: Any = None) -> "Basis":
        """Span the range of ``x``, or a period, with ``sizes`` as (knots, degree, order)."""
        needed = sizes[2] + 2
        distinct = len(np.unique(x if len(np.unique(x[:100])) < needed else x[:100]))
        if distinct < needed:
            raise StaqrError(
                f"{user}: the column has {counted(distinct, 'distinct value')} and a spline needs "
                f"{needed}. Use it as a linear term or a factor."
            )
        if period is None:
            return cls(float(x.min()), float(x.max()), *sizes)
        pair = isinstance(period, tuple | list) and all(isinstance(end, Real) for end in period)
        if not (pair and len(period) == 2 and 0 < period[1] - period[0] < np.inf):
            raise StaqrError(f"{user}: cyclic must be the period's ends, such as (0, 24).")
        return cls(float(period[0]), float(period[1]), *sizes, cyclic=True)

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self.knots - 1 + (0 if self.cyclic else self.degree)

    def evaluate(self, x: Array, user: str) -> tuple[Array, Array]:
        """Return the ``degree + 1`` values and columns that are not zero at each ``x``.

        Beyond the knots each function continues along its tangent, unless the basis is cyclic.
        """
        from scipy.interpolate import BSpline

        intervals = self.knots - 1
        position = (x - self.low) / (self.high - self.low) * intervals
        position = position % intervals if self.cyclic else position
        inside = np.clip(position, 0, intervals)
        first = np.minimum(inside.astype(np.int32), intervals - 1)
        # Equidistant knots make every interval a copy of the first.
        knots = np.arange(-self.degree, self.degree + 2, dtype=np.float64)
        pieces = BSpline(knots, np.eye(self.degree + 1), self.degree)
        values = pieces(inside - first)
        beyond = position != inside
        if beyond.any():
            warn(
                f"{user}: {counted(len(np.unique(x[beyond])), 'distinct value')} outside the "
                f"fitted range {self.low:g} to {self.high:g}; the curve goes on as a straight line."
            )
            slopes = pieces((inside - first)[beyond], nu=1)
            values[beyond] += slopes * (position - inside)[beyond, None]
        return values, (first[:, None] + np.arange(self.degree + 1, dtype=np.int32)) % self.size

    def penalty(self) -> Any:
        """Return ``D' D``, with ``D`` the differences of neighbouring coefficients."""
        differences = self._differences(self.order)
        return sparse.csr_array(differences.T @ differences)

    def slope_penalty(self) -> Array:
        """Return the sum of squares of the first differences about their mean, as a matrix."""
        differences = self._differences(1)
        differences -= differences.mean(axis=0)
        return differences.T @ differences

    def unpenalised(self) -> Array:
        """Return the penalty's null space as rows: the constant, then any linear trend."""
        count = 1 if self.cyclic else self.order
        return np.vander(np.linspace(-1, 1, self.size), count, increasing=True).T

    def _differences(self, order: int) -> Array:
        identity = np.eye(self.size)
        return np.diff(identity, order, axis=0, append=identity[: order * self.cyclic])
