"""The calibrated working likelihood at one quantile, found together with its posterior.

Posterior and sampling variance agree when the scale is ``tau (1 - tau) / f``, with ``f`` the
density of the response at the quantile. All rows get the same scale, since unequal ones would be
weights and change what is estimated. ``docs/calibration.md`` has the reasons for the constants.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from staqr.calibration.sparsity import normal_density, sparsity
from staqr.calibration.ties import Ties
from staqr.model.response import Response
from staqr.numerics.jit import Array
from staqr.propagation.iteration import Likelihood, Propagation
from staqr.propagation.start import FINEST, LeastSquares
from staqr.sampler.level import Level

_INWARD_ROWS = 0.15  # on each side for each effective parameter, against the mean's outward bias
# Rows whose quantile is censored pull it outwards. Together they count as so many rows: enough to
# keep the posterior proper, and no more for large data.
_UNSEEN_ROWS = 0.001
# Of the response's spread. An atom has no density, and would take the scale to zero.
_ATOM_WIDTH = 0.01
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill the unit interval evenly
_FEWEST_SEEN = 10
_SAMPLE = 100_000  # residuals, which give the density to a few per cent
_FASTEST = 4.0  # factor on the scale in one round, which the sites can follow
_SETTLED, _FEWEST_ROUNDS, _MOST_ROUNDS = 0.05, 2, 8


@dataclass(frozen=True, eq=False)
class Calibrated:
    """A level with its sites at rest.

    ``leverage`` is the share that one copy of each row has in its own fit, under the expected
    weights, and ``sharpness`` the precision of that fit over the expected one. A row is ``seen``
    unless its quantile is censored.
    """

    level: Level
    sites: Propagation
    leverage: Array
    sharpness: Array
    seen: Array


def calibrate(start: LeastSquares, ties: Ties, tau: float) -> Calibrated:
    """Alternate between the sites and the likelihood until that settles, and then the sites."""
    response = start.response
    seen = np.ones(len(start.left_out), dtype=bool)
    pooled = _pooled_scale(response, ties, start.left_out, seen, tau)
    level = Level(tau, np.ones(len(seen)), max(pooled, _least_scale(response, ties, pooled, tau)))
    sites = start.begin(level)
    leverage = _leverage(level, response, sites.variance)
    shrinking = _inflation(start.leverage, tau) ** -0.5
    for round_ in range(1, _MOST_ROUNDS + 1):
        # The mean's outward bias is in proportion to the scale.
        level = replace(level, working_tau=_working_levels(tau, leverage * shrinking))
        likelihood = Likelihood.of(level, response)
        for _ in range(2):
            sites.advance(likelihood)
        if len(sites.given.point) or response.limits is not None:
            system = start.prior.system
            gram = system.design.gram(response.copied(likelihood.expected))
            covariance = system.normal(gram, sites.given.precision).covariance()
            leverage = _leverage(level, response, system.design.variances(covariance))
        before, seen = seen, within_limits(response, sites.residual)
        pooled = _pooled_scale(response, ties, sites.left_out, seen, tau)
        traced = _traced_scale(level, response, sites, leverage)
        scale = math.sqrt(pooled * traced) * shrinking
        scale = max(scale, _least_scale(response, ties, pooled, tau))
        assert level.scale is not None
        change, flipped = scale / level.scale, np.mean(before != seen)
        if round_ >= _FEWEST_ROUNDS and max(abs(np.log(change)), 10 * flipped) < _SETTLED:
            seen = before
            break
        rates = np.where(seen, 1.0, _UNSEEN_ROWS / max(int((~seen).sum()), 1))
        change = float(np.clip(change, 1 / _FASTEST, _FASTEST))
        sites.rescale(rates / level.rates / change)
        level = replace(level, rates=rates, scale=level.scale * change)
    sites.settle(Likelihood.of(level, response))
    sharpness = leverage / _leverage(level, response, sites.variance, most=math.inf)
    return Calibrated(level, sites, leverage, sharpness, seen)


def _working_levels(tau: float, leverage: Array) -> Array:
    """Move each row's level towards the median, the more so the fewer rows inform its fit."""
    return (tau + _INWARD_ROWS * leverage) / (1 + 2 * _INWARD_ROWS * leverage)


def _leverage(level: Level, response: Response, variance: Array, most: float = 1.0) -> Array:
    assert level.scale is not None
    expected = level.tau * (1 - level.tau) * (level.rates / level.scale) ** 2
    expected = response.weighted(expected) if response.sampling else expected
    return np.asarray(np.minimum(expected * variance, most))


def within_limits(response: Response, residual: Array) -> Array:
    """Mark the rows whose fitted quantile lies within their censoring limits."""
    if response.limits is None:
        return np.ones(len(residual), dtype=bool)
    fitted = response.values - residual
    return np.asarray((response.limits[0] < fitted) & (fitted < response.limits[1]))


def _pooled_scale(
    response: Response, ties: Ties, left_out: Array, seen: Array, tau: float
) -> float:
    """Take ``f`` from all leave-one-out residuals together. The narrowest rows dominate that."""
    rows = np.flatnonzero(seen if np.count_nonzero(seen) >= _FEWEST_SEEN else np.ones_like(seen))
    if response.copies is not None:
        ends = np.cumsum(response.copies[rows])
        count = min(round(ends[-1]), _SAMPLE)
        rows = rows[np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / count)]
    rows = rows[:: -(-len(rows) // _SAMPLE)]
    # Tied values are spread evenly up to their nearest neighbour, as if they had been rounded.
    residuals = left_out[rows] + ties.steps[rows] * (np.arange(len(rows)) * _GOLDEN % 1 - 0.5)
    weights = response.weights[rows] if response.weights is not None and response.sampling else None
    return tau * (1 - tau) * max(sparsity(residuals, tau, weights), FINEST * response.unit)


def _inflation(leverage: float, tau: float) -> float:
    """Return the variance of leave-one-out residuals over that of the errors, were those normal.

    The residuals also hold the fit's error. Left in, that would smooth more and so grow further,
    until small groups had no effects. So the mean ``leverage`` is that of least squares.
    """
    efficiency = normal_density(ndtri(tau)) ** 2 / (tau * (1 - tau))
    return 1 + leverage / max(1 - leverage, leverage) / efficiency


def _least_scale(response: Response, ties: Ties, pooled: float, tau: float) -> float:
    """Keep the posterior within double precision, and within reach of a chain at an atom."""
    finest = response.count * (FINEST * response.unit) ** 2 / pooled
    return tau * (1 - tau) * max(finest, _ATOM_WIDTH * response.unit * bool(ties.heaps))


def _traced_scale(level: Level, response: Response, sites: Propagation, leverage: Array) -> float:
    """Make the rows' scores as informative as their curvature. The widest rows dominate that.

    Both are summed over the rows, times their variance. Rows with few others in the tail to inform
    their fit count less, since the curvature says nothing there.
    """
    assert level.scale is not None
    tail, likelihood = min(level.tau, 1 - level.tau), Likelihood.of(level, response)
    shares = response.copied(sites.variance * level.rates / (1 + leverage / tail) ** 2)
    scores = response.weighted(likelihood.expected) if response.sampling else likelihood.expected
    return float(level.scale * (shares @ scores) / (shares @ sites.weights))
