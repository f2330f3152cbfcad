"""B-splines on equidistant knots, and their difference penalty."""

from dataclasses import dataclass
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

    @classmethod
    def over(cls, x: Array, knots: int, degree: int, order: int, user: str) -> "Basis":
        """Span the range of ``x``."""
        needed = order + 2
        distinct = len(np.unique(x if len(np.unique(x[:100])) < needed else x[:100]))
        if distinct < needed:
            raise StaqrError(
                f"{user}: the column has {counted(distinct, 'distinct value')} and a spline needs "
                f"{needed}. Use it as a linear term or a factor."
            )
        return cls(float(x.min()), float(x.max()), knots, degree, order)

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self.knots + self.degree - 1

    def evaluate(self, x: Array, user: str) -> tuple[Array, Array]:
        """Return the ``degree + 1`` values and columns that are not zero at each ``x``.

        Beyond the knots each function continues along its tangent.
        """
        from scipy.interpolate import BSpline

        intervals = self.knots - 1
        position = (x - self.low) / (self.high - self.low) * intervals
        inside = np.clip(position, 0, intervals)
        first = np.minimum(inside.astype(np.int32), intervals - 1)
        # Equidistant knots make every interval a copy of the first.
        knots = np.arange(-self.degree, self.degree + 2, dtype=np.float64)
        pieces = BSpline(knots, np.eye(self.degree + 1), self.degree)
        values = pieces(inside - first)
        beyond = position != inside
        if beyond.any():
            warn(
                f"{user}: {counted(len(x[beyond]), 'distinct value')} outside the fitted range "
                f"{self.low:g} to {self.high:g}; the curve continues as a straight line there."
            )
            slopes = pieces((inside - first)[beyond], nu=1)
            values[beyond] += slopes * (position - inside)[beyond, None]
        return values, first[:, None] + np.arange(self.degree + 1, dtype=np.int32)

    def penalty(self) -> Any:
        """Return ``D' D``, with ``D`` the differences of neighbouring coefficients."""
        differences = np.diff(np.eye(self.size), self.order, axis=0)
        return sparse.csr_array(differences.T @ differences)

    def slope_penalty(self) -> Array:
        """Return the sum of squares of the first differences about their mean, as a matrix."""
        differences = np.diff(np.eye(self.size), axis=0)
        differences -= differences.mean(axis=0)
        return differences.T @ differences

    def unpenalised(self) -> Array:
        """Return the penalty's null space as rows: the constant, then the linear trend."""
        return np.vander(np.linspace(-1, 1, self.size), self.order, increasing=True).T
