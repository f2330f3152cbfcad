"""The distribution of a response's position among its quantiles, which all rows share."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, log_softmax, ndtr, ndtri, ndtri_exp, softmax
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
        rows = rows.redistributed().mirrored().redistributed().mirrored()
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


def _end(
    rows: Positions, count: float, level: tuple[float, float], middle: float, most_shape: float
) -> tuple[tuple[float, float], Tail]:
    """Return the position and the score at which the upper tail begins, and that tail.

    It begins at the last ``level``, unless that leaves it too much. A position there counts the
    distance from the level with the ``middle`` score as 1.
    """
    position, score = level
    guess, share = 1 / (score - middle), float(ndtr(-score))
    beyond = (rows.values > position) & (rows.sides >= 0)
    expected = share * count
    surplus = (rows.weights[beyond].sum() + constants.PRIOR_EXCESSES) / (
        expected + constants.PRIOR_EXCESSES
    )
    hidden = bool(
        rows.sides.any() and rows.weights[beyond & (rows.sides == 0)].sum() < expected / 2
    )
    if share > 1.5 * constants.LARGEST_TAIL and beyond.any():
        within, weights = 1 - constants.LARGEST_TAIL / share, rows.weights[beyond]
        position = np.quantile(rows.values[beyond], within, weights=weights, method="inverted_cdf")
        score, beyond = -ndtri(constants.LARGEST_TAIL), beyond & (rows.values > position)
    guess *= norm.sf(score) / norm.pdf(score)
    excesses, exact = rows.values[beyond] - position, rows.sides[beyond] == 0
    weights = rows.weights[beyond]
    if len(weights):  # no more than the rows that there are: their effective number (Kish)
        weights = weights * weights.sum() / (weights @ weights)
    tail = Tail.of(excesses, exact, weights, guess, most_shape)

    # The level's own share is given. If more rows lie beyond it, the tail must be the longer.
    falls = np.log([max(constants.MATCHED * surplus, 2.0), constants.MATCHED])
    stretch = float(np.divide(*tail.excess(falls)))
    return (float(position), float(score)), replace(tail, scale=tail.scale * stretch, hidden=hidden)


def _between(rows: Positions, start: tuple[float, float], end: tuple[float, float]) -> Array:
    """Return positions and scores from one anchor up to the next.

    The cells' masses are a normal distribution's, times ``exp`` of a polynomial.
    """
    edges, scores = np.linspace(start, end, constants.CELLS + 1).T
    counts = np.histogram(rows.values, edges, weights=rows.weights * (rows.sides == 0))[0]
    levels = ndtr(scores)
    powers = np.polynomial.legendre.legvander(
        np.linspace(-1, 1, len(counts)), constants.TILT_DEGREE
    )
    normal, powers, total = np.log(np.diff(levels)), powers[:, 1:], counts.sum() + 1

    def loss(tilt: Array) -> tuple[float, Array]:
        logs, pull = log_softmax(normal + powers @ tilt), tilt / constants.TILT_SD**2
        slope = (counts.sum() * np.exp(logs) - counts) @ powers + pull
        return (pull @ tilt / 2 - counts @ logs) / total, slope / total

    masses = softmax(normal + powers @ minimize(loss, 0 * powers[0], jac=True).x)
    inner = ndtri(levels[0] + np.cumsum(masses[:-1]) * (levels[-1] - levels[0]))
    return np.array([edges[:-1], [start[1], *inner]])
