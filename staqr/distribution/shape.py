"""The distribution of a response's position among its quantiles, which all rows share."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp, softmax
from scipy.stats import norm

from staqr.distribution import constants
from staqr.distribution.tails import Tail
from staqr.numerics.jit import Array


class Positions(NamedTuple):
    """Left-out rows' positions, with ``sides`` as in ``Observations``, and their ``weights``."""

    values: Array
    sides: Array
    weights: Array

    def mirrored(self) -> "Positions":
        """Return them upside down."""
        return Positions(-self.values, -self.sides, self.weights)

    def beyond(self, threshold: float) -> "Positions":
        """Return the excesses of the rows that are known to lie over a threshold."""
        over = (self.values > threshold) & (self.sides >= 0)
        return Positions(self.values[over] - threshold, self.sides[over], self.weights[over])

    def quantile(self, level: float) -> float:
        """Return a weighted quantile."""
        return float(np.quantile(self.values, level, weights=self.weights, method="inverted_cdf"))

    def tail(self, guess: float, most_shape: float) -> Tail:
        """Fit a tail to these as excesses."""
        return Tail.of(self.values, self.sides == 0, self.weights, guess, most_shape)

    def redistributed(self) -> "Positions":
        """Share each lower bound's weight among the rows above it (Efron, 1967).

        Bounds with no exact row above them stay as they are.
        """
        values, sides, weights = (a[np.lexsort((self.sides, self.values))] for a in self)
        shared = (sides > 0) & (np.cumsum(sides[::-1] == 0)[::-1] > 0)
        above = np.cumsum(weights[::-1])[::-1] - weights
        factors = np.cumprod(1 + np.divide(weights, above, out=0 * above, where=shared))
        return Positions(values[~shared], sides[~shared], (weights * factors)[~shared])


@dataclass(frozen=True, eq=False)
class Shape:
    """The normal ``scores`` at some ``positions``, joined by lines, and a tail beyond either end.

    The position of level ``k`` is ``k``, and it has exactly that level's score.
    """

    positions: Array
    scores: Array
    lower: Tail
    upper: Tail

    @classmethod
    def of(cls, rows: Positions, taus: Array, count: float, most_shape: float) -> "Shape":
        """Learn it from some of so many rows. With few, it stays near a normal distribution's.

        The upper tail's shape is at most ``most_shape``.
        """
        scores, last, middle = ndtri(taus), len(taus) - 1, len(taus) // 2
        low, lower = _end(rows.mirrored(), count, (0.0, -scores[0]), -scores[middle], np.inf)
        high, upper = _end(rows, count, (last, scores[-1]), scores[middle], most_shape)
        anchors = sorted({(-low[0], -low[1]), *zip(range(last + 1), scores, strict=True), high})
        parts = [_between(rows, start, end) for start, end in pairwise(anchors)]
        positions, scores = np.hstack([*parts, np.reshape(high, (2, 1))])
        return cls(positions, scores, lower, upper)

    def score(self, positions: Array) -> Array:
        """Return the normal scores."""
        scores: Array = np.interp(positions, self.positions, self.scores)
        for sign, end, tail in (-1, 0, self.lower), (1, -1, self.upper):
            excess = sign * (positions - self.positions[end])
            log_share = log_ndtr(-sign * self.scores[end]) - tail.hazard(excess[excess > 0])
            scores[excess > 0] = -sign * ndtri_exp(log_share)
        return scores

    def position(self, scores: Array) -> Array:
        """Undo `score`."""
        positions: Array = np.interp(scores, self.scores, self.positions)
        for sign, end, tail in (-1, 0, self.lower), (1, -1, self.upper):
            beyond = sign * (scores - self.scores[end]) > 0
            hazard = log_ndtr(-sign * self.scores[end]) - log_ndtr(-sign * scores[beyond])
            positions[beyond] += sign * tail.excess(hazard)
        return positions


def reconsidered(tail: Tail, rows: Positions) -> Tail:
    """Let the uppermost tenth of the rows rule out more shapes than a tail's few excesses could."""
    beyond = rows.beyond(rows.quantile(1 - constants.LARGEST_TAIL))
    if not len(beyond.values):
        return tail
    longer = beyond.tail(float(np.median(beyond.values)), np.inf)
    return replace(tail, heaviest=min(tail.heaviest, longer.heaviest))


def _end(
    rows: Positions, count: float, level: tuple[float, float], middle: float, most_shape: float
) -> tuple[tuple[float, float], Tail]:
    """Return the position and the score at which the upper tail begins, and that tail.

    It begins at the last ``level``, unless that leaves it too much. A position there counts the
    distance from the level with the ``middle`` score as 1.
    """
    position, score = level
    guess, share = 1 / (score - middle), float(ndtr(-score))
    seen = rows.weights[(rows.values > position) & (rows.sides == 0)].sum()
    hidden, surplus = bool((rows.sides > 0).any() and seen < share * count / 2), 1.0
    beyond = rows.redistributed().beyond(position)
    if not hidden:
        prior = constants.PRIOR_EXCESSES
        surplus = (beyond.weights.sum() + prior) / (share * count + prior)
    if share > 1.5 * constants.LARGEST_TAIL and len(beyond.values) and not hidden:
        position += beyond.quantile(1 - constants.LARGEST_TAIL / share)
        score = -ndtri(constants.LARGEST_TAIL)
    tail = rows.beyond(position).tail(guess * norm.sf(score) / norm.pdf(score), most_shape)

    # The level's own share is fixed. If more rows lie beyond it, the tail must be the longer.
    falls = np.log([max(constants.MATCHED * surplus, 2.0), constants.MATCHED])
    stretch = float(np.divide(*tail.excess(falls)))
    return (float(position), float(score)), replace(tail, scale=tail.scale * stretch, hidden=hidden)


def _between(rows: Positions, start: tuple[float, float], end: tuple[float, float]) -> Array:
    """Return positions and scores from one anchor up to the next.

    The cells' masses are a normal distribution's, times ``exp`` of a polynomial. A bound in a cell
    has the chance of half of that cell and of everything beyond it.
    """
    edges, scores = np.linspace(start, end, (size := constants.CELLS) + 1).T
    by_side = [rows.weights * (rows.sides == side) for side in (0, 1, -1)]
    counts = np.concatenate([np.histogram(rows.values, edges, weights=w)[0] for w in by_side])
    levels, sds = ndtr(scores), np.array(constants.TILT_SDS)
    under = (np.tri(size) - np.eye(size) / 2) * (levels[-1] - levels[0])
    chances = np.vstack([np.eye(size), under.T + 1 - levels[-1], under + levels[0]])
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, size), len(sds))[:, 1:]
    normal, total = np.log(np.diff(levels)), counts.sum() + 1

    def loss(tilt: Array) -> tuple[float, Array]:
        masses, pull = softmax(normal + powers @ tilt), tilt / sds**2
        expected = masses * ((counts / (chances @ masses)) @ chances)
        slope = (counts.sum() * masses - expected) @ powers + pull
        return (pull @ tilt / 2 - counts @ np.log(chances @ masses)) / total, slope / total

    masses = softmax(normal + powers @ minimize(loss, 0 * sds, jac=True).x)
    inner = ndtri(levels[0] + np.cumsum(masses[:-1]) * (levels[-1] - levels[0]))
    return np.array([edges[:-1], [start[1], *inner]])
