"""Tied responses, which have no density, and quantiles that sit in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from staqr.model.response import Response
from staqr.numerics.jit import Array
from staqr.partitions.parts import Parts
from staqr.partitions.tally import Tally
from staqr.propagation.rows import Cavities

_NEAR = 3.0  # standard deviations within which a fitted value may equal the response
_SHARPER = 4.0  # times the expected precision, which a density would not give
_FEWEST_ROWS = 10
_HEAP = 0.1  # share of the rows on one value, whose kink then shapes the posterior
_COMMON = 1e-3  # share of the rows from which a value is told from others in its bin


@dataclass(frozen=True, eq=False)
class Tied:
    """Which of a partition's exact responses are ``tied``, with the ``steps`` to the nearest other.

    ``heaps`` has the rows of each very common value, and ``counts`` what each row counts for.
    """

    tied: Array
    steps: Array
    counts: Array
    heaps: tuple[Array, ...] = ()

    @classmethod
    def of(cls, response: Response, values: Array, steps: Array, heaps: Array) -> "Tied":
        """Look the rows up among the tied ``values``."""
        counts, exact = response.copied(np.ones(len(response.values))), response.sides == 0
        if not len(values):
            return cls(counts < 0, 0 * counts, counts)
        places = pd.Index(values).get_indexer(response.values)
        tied = exact & (places >= 0)
        rows = tuple(np.flatnonzero(tied & (response.values == value)) for value in heaps)
        return cls(tied, steps[places] * tied, counts, rows)

    def touching(self, residual: Array, variance: Array) -> Array:
        """Mark the tied rows that may lie exactly on the quantile."""
        return np.asarray(self.tied & (residual**2 < _NEAR**2 * variance))

    @cached_property
    def rounding(self) -> Array:
        """The steps of the rows that are tied through rounding, rather than on a heap."""
        steps = self.steps.copy()
        for rows in self.heaps:
            steps[rows] = 0.0
        return steps


@dataclass(frozen=True, eq=False)
class Ties:
    """The ties in all ``rows``; whether there are ``any``, and the values of any ``heaps``."""

    rows: Parts[Tied]
    any: bool
    heaps: tuple[float, ...]

    @classmethod
    def of(cls, response: Parts[Response], count: float) -> "Ties":
        """Find them, among rows that ``count`` as so many."""
        tally = response.total(_tally)
        lows, highs, totals = tally.lows, tally.highs, tally.weights
        chosen = np.flatnonzero((totals >= 2) & (lows == highs))
        gaps = np.concatenate([[np.inf], lows[1:] - highs[:-1], [np.inf]])
        values, steps, counts = (
            lows[chosen],
            np.minimum(gaps[chosen], gaps[chosen + 1]),
            totals[chosen],
        )
        if tally.dropped and (crowded := (totals > _COMMON * count) & (lows < highs)).any():
            found = np.unique(response.total(_common, lows[crowded], highs[crowded]))
            own, bins = response.total(_counts, found), np.searchsorted(lows, found, "right") - 1
            apart = (highs - lows)[bins] / (totals[bins] - own + 1)
            values, steps, counts = (
                np.append(before, more[own >= 2])
                for before, more in [(values, found), (steps, apart), (counts, own)]
            )
        heaps = values[counts > max(_HEAP * count, 1)]
        return cls(
            response.map(Tied.of, values, steps, heaps), bool(len(values)), tuple(heaps.tolist())
        )

    def pinned(self, sites: Parts[Cavities], sharpness: Parts[Array]) -> tuple[Parts[Array], bool]:
        """Mark the rows of an atom that holds the quantile, by the ``sharpness`` of their fit.

        Also tell whether the quantile may equal a very common value for most of the rows with it.
        """
        none = self.rows.map(lambda own: np.zeros_like(own.tied))
        if not self.any:
            return none, False
        touching = self.rows.map(lambda own, at: own.touching(at.residual, at.variance), sites)
        sharp = touching.map(lambda own, its: own & (its > _SHARPER), sharpness).kept()
        count, excesses = self.rows.total(_shares, touching, sharp)
        return sharp if count >= _FEWEST_ROWS else none, bool((excesses > 0).any())


def _shares(ties: Tied, touching: Array, sharp: Array) -> tuple[float, Array]:
    return float(ties.counts @ sharp), np.array(
        [ties.counts[at] @ (touching[at] - 0.5) for at in ties.heaps]
    )


def _tally(response: Response) -> Tally:
    if response.copies is None and not response.sides.any():
        return Tally.of(response.values)
    return Tally.of(response.values, response.copied(1.0 * (response.sides == 0)))


def _common(response: Response, lows: Array, highs: Array) -> list[float]:
    """List a partition's common values in some bins. What is common in all is so in one."""
    tally = _tally(response)
    values = tally.lows[tally.weights > _COMMON * tally.weights.sum()]
    bins = np.searchsorted(lows, values, "right") - 1
    return list(values[(bins >= 0) & (values <= highs[bins])])


def _counts(response: Response, values: Array) -> Array:
    places = pd.Index(values).get_indexer(response.values) + 1
    return np.bincount(places, response.copied(1.0 * (response.sides == 0)), len(values) + 1)[1:]
