"""Tied responses, which have no density, and quantiles that sit in them."""

from dataclasses import dataclass

import numpy as np

from staqr.model.response import Response
from staqr.numerics.jit import Array

_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill the unit interval evenly
_NEAR = 3.0  # standard deviations within which a fitted value may equal the response
_SHARPER = 4.0  # times the expected precision, which a density would not give
_FEWEST_ROWS = 10
_HEAP = 0.1  # share of the rows on one value, whose kink then shapes the posterior


@dataclass(frozen=True, eq=False)
class Ties:
    """Which exact responses are ``tied``, and their ``rounding`` errors if they were rounded.

    Those spread each value evenly up to its nearest neighbour. They serve to estimate a density,
    and the response itself is untouched. ``heaps`` has the rows of each very common value.
    """

    tied: Array
    rounding: Array
    heaps: tuple[Array, ...] = ()

    @classmethod
    def of(cls, response: Response) -> "Ties":
        """Find the ties."""
        values = response.values
        tied, rounding = np.zeros(len(values), dtype=bool), np.zeros(len(values))
        if np.diff(np.sort(values)).all():
            return cls(tied, rounding)
        distinct, position, counts = np.unique(values, return_inverse=True, return_counts=True)
        gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
        tied = (counts > 1)[position] & (response.sides == 0)
        fractions = np.arange(len(values)) * _GOLDEN % 1 - 0.5
        common = np.flatnonzero(np.bincount(position, tied) > _HEAP * len(values))
        heaps = tuple(np.flatnonzero(tied & (position == k)) for k in common)
        return cls(tied, np.minimum(gaps[:-1], gaps[1:])[position] * tied * fractions, heaps)

    def touching(self, residual: Array, variance: Array) -> Array:
        """Mark the tied rows that may lie exactly on the quantile."""
        return np.asarray(self.tied & (residual**2 < _NEAR**2 * variance))

    def pinned(self, residual: Array, variance: Array, sharpness: Array) -> Array:
        """Mark the rows of an atom that holds the quantile, by the ``sharpness`` of their fit."""
        rows = self.touching(residual, variance) & (sharpness > _SHARPER)
        return np.asarray(rows & (np.count_nonzero(rows) >= _FEWEST_ROWS))

    def along_a_heap(self, residual: Array, variance: Array) -> bool:
        """Tell whether the quantile may equal a very common value for most of the rows with it."""
        touching = self.touching(residual, variance)
        return any(touching[rows].mean() > 0.5 for rows in self.heaps)
