"""Tied responses, which have no density, and quantiles that sit in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from staqr.model.response import Response
from staqr.numerics.jit import Array

_NEAR = 3.0  # standard deviations within which a fitted value may equal the response
_SHARPER = 4.0  # times the expected precision, which a density would not give
_FEWEST_ROWS = 10
_HEAP = 0.1  # share of the rows on one value, whose kink then shapes the posterior


@dataclass(frozen=True, eq=False)
class Ties:
    """Which exact responses are ``tied``, with their ``steps`` to the nearest other value.

    ``heaps`` has the rows of each very common value, and ``counts`` what each row counts for.
    """

    tied: Array
    steps: Array
    counts: Array
    heaps: tuple[Array, ...] = ()

    @classmethod
    def of(cls, response: Response) -> "Ties":
        """Find the ties."""
        values = response.values
        counts = response.copied(np.ones(len(values)))
        if response.copies is None and np.diff(np.sort(values)).all():
            return cls(counts < 0, 0 * counts, counts)
        distinct, position = np.unique(values, return_inverse=True)
        totals = np.bincount(position, counts * (response.sides == 0))
        tied = (totals >= 2)[position] & (response.sides == 0)
        gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
        common = np.flatnonzero(totals > max(_HEAP * counts.sum(), 1))
        heaps = tuple(np.flatnonzero(tied & (position == k)) for k in common)
        return cls(tied, np.minimum(gaps[:-1], gaps[1:])[position] * tied, counts, heaps)

    def touching(self, residual: Array, variance: Array) -> Array:
        """Mark the tied rows that may lie exactly on the quantile."""
        return np.asarray(self.tied & (residual**2 < _NEAR**2 * variance))

    def pinned(self, residual: Array, variance: Array, sharpness: Array) -> Array:
        """Mark the rows of an atom that holds the quantile, by the ``sharpness`` of their fit."""
        rows = self.touching(residual, variance) & (sharpness > _SHARPER)
        return np.asarray(rows & (self.counts @ rows >= _FEWEST_ROWS))

    def along_a_heap(self, residual: Array, variance: Array) -> bool:
        """Tell whether the quantile may equal a very common value for most of the rows with it."""
        touching = self.touching(residual, variance)
        return any(np.average(touching[rows], None, self.counts[rows]) > 0.5 for rows in self.heaps)

    @cached_property
    def rounding(self) -> Array:
        """The steps of the rows that are tied through rounding, rather than on a heap."""
        steps = self.steps.copy()
        for rows in self.heaps:
            steps[rows] = 0.0
        return steps
