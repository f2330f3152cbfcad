"""The calibrated working likelihood at one quantile, found together with its posterior.

Posterior and sampling variance agree when the scale is ``tau (1 - tau) / f``, with ``f`` the
density of the response at the quantile. All rows get the same scale, since unequal ones would be
weights and change what is estimated. ``docs/calibration.md`` has the reasons for the constants.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from staqr.calibration.sparsity import normal_density, sparsity
from staqr.calibration.ties import Tied, Ties
from staqr.model.response import Response
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.parts import Parts
from staqr.partitions.smear import Smear
from staqr.partitions.tally import Tally
from staqr.posterior.level import Level
from staqr.propagation.iteration import Propagation
from staqr.propagation.rows import Cavities, Likelihood
from staqr.propagation.start import FINEST, LeastSquares
from staqr.propagation.system import System

_INWARD_ROWS = 0.15  # on each side for each effective parameter, against the mean's outward bias
# Rows whose quantile is censored pull it outwards. Together they count as so many rows: enough to
# keep the posterior proper, and no more for large data.
_UNSEEN_ROWS = 0.001
# Of the response's spread. An atom has no density, and would take the scale to zero.
_ATOM_WIDTH = 0.01
_FEWEST_SEEN = 10
_FASTEST = 4.0  # factor on the scale in one round, which the sites can follow
_SETTLED, _FEWEST_ROUNDS, _MOST_ROUNDS = 0.05, 2, 8


@dataclass(frozen=True, eq=False)
class Calibrated:
    """A ``level`` with its sites at rest.

    ``leverage`` is the share that one copy of each row has in its own fit, under the expected
    weights, and ``sharpness`` the precision of that fit over the expected one. A row is ``seen``
    unless its quantile is censored, which it is in ``unseen`` rows.
    """

    tau: float
    scale: float
    level: Parts[Level]
    sites: Propagation
    leverage: Parts[Array]
    sharpness: Parts[Array]
    seen: Parts[Array]
    unseen: int = 0

    @property
    def system(self) -> System:
        """The model's linear algebra."""
        return self.sites.given.prior.system


def at_scale(start: LeastSquares, tau: float, scale: float) -> Calibrated:
    """Bring the sites to rest under a scale that is given."""
    response = start.prior.system.response
    seen = response.map(_every_row)
    level, zeros = seen.map(_level, tau, scale, 0), seen.map(lambda own: np.zeros(len(own)))
    sites = start.begin(level, tau)
    sites.settle(level.map(Likelihood.of, response))
    return Calibrated(tau, scale, level, sites, zeros, zeros, seen)


def calibrate(start: LeastSquares, ties: Ties, tau: float) -> Calibrated:
    """Alternate between the sites and the likelihood until that settles, and then the sites."""
    system = start.prior.system
    response, seen, unseen = system.response, system.response.map(_every_row), 0
    pooled = _pooled_scale(
        system, ties, start.left_out, seen, tau, float(start.tally.quantiles(tau))
    )
    scale = max(pooled, _least_scale(system, ties, pooled, tau))
    level = seen.map(_level, tau, scale, unseen)
    sites = start.begin(level, tau)
    leverage = level.map(_leverage, response, sites.rows.map(lambda own: own.variance)).kept()
    shrinking = _inflation(start.leverage, tau) ** -0.5
    for round_ in range(1, _MOST_ROUNDS + 1):
        # The mean's outward bias is in proportion to the scale.
        inward = leverage.map(_working_levels, tau, shrinking)
        level = seen.map(_level, tau, scale, unseen, inward)
        likelihood = level.map(Likelihood.of, response)
        moving = len(sites.given.point) or system.censored
        gram = likelihood.later(_expected_gram, system.design, response) if moving else None
        sites.advance(likelihood, again=True)
        sites.advance(likelihood)
        if gram:
            covariance = system.normal(gram(), sites.given.precision).covariance()
            variance = system.design.map(JointDesign.variances, covariance)
            leverage = level.map(_leverage, response, variance).kept()
        traced = level.later(_traced, response, sites.rows, leverage)
        now, flipped, beyond = seen, 0, 0
        if system.censored:
            now = response.map(lambda own, at: within_limits(own, at.residual), sites.rows).kept()
            flipped, beyond = now.total(lambda own, was: ((own != was).sum(), (~own).sum()), seen)
        telling = now if system.rows - beyond >= _FEWEST_SEEN else response.map(_every_row)
        pooled = _pooled_scale(system, ties, sites.rows.map(lambda own: own.left_out), telling, tau)
        wanted = math.sqrt(pooled * scale * np.divide(*traced())) * shrinking
        change = max(wanted, _least_scale(system, ties, pooled, tau)) / scale
        if (
            round_ >= _FEWEST_ROUNDS
            and max(abs(np.log(change)), 10 * flipped / system.rows) < _SETTLED
        ):
            break
        change = float(np.clip(change, 1 / _FASTEST, _FASTEST))
        seen, unseen, scale, before = now, int(beyond), scale * change, level
        level = seen.map(_level, tau, scale, unseen, inward)
        sites.rescale(level.map(lambda own, was, by: own.rates / was.rates / by, before, change))
    sites.settle(level.map(Likelihood.of, response))
    sharpness = leverage.map(
        lambda own, at, its, rows: own / _leverage(at, its, rows.variance, math.inf),
        level,
        response,
        sites.rows,
    )
    return Calibrated(tau, scale, level, sites, leverage, sharpness, seen, unseen)


def _every_row(response: Response) -> Array:
    return np.ones(len(response.values), dtype=bool)


def _level(
    seen: Array, tau: float, scale: float, unseen: int, inward: Array | None = None
) -> Level:
    rates = np.where(seen, 1.0, _UNSEEN_ROWS / unseen) if unseen else np.ones(len(seen))
    return Level(tau, rates, scale, working_tau=inward)


def _expected_gram(likelihood: Likelihood, design: JointDesign, response: Response) -> Array:
    return design.gram(response.copied(likelihood.expected))


def _working_levels(leverage: Array, tau: float, shrinking: float) -> Array:
    """Move each row's level towards the median, the more so the fewer rows inform its fit."""
    rows = _INWARD_ROWS * shrinking * leverage
    return (tau + rows) / (1 + 2 * rows)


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
    system: System,
    ties: Ties,
    left_out: Parts[Array],
    seen: Parts[Array],
    tau: float,
    quantile: float = 0.0,
) -> float:
    """Take ``f`` from all leave-one-out residuals together. The narrowest rows dominate that.

    Their ``quantile`` at this level need be known only roughly.
    """
    least, rounded = FINEST * system.unit, ties.rows if ties.any else None
    found = left_out.total(_residuals, system.response, rounded, seen, quantile, least)
    assert found is not None
    return tau * (1 - tau) * max(sparsity(found, tau), least)


def _residuals(
    left_out: Array, response: Response, ties: Tied | None, seen: Array, *grid: float
) -> Tally | Smear | None:
    """Count the residuals of the rows that are ``seen``.

    A tied one is spread evenly up to its nearest neighbour, as if it had been rounded.
    """
    if not seen.any():
        return None
    rows: Array | slice = slice(None) if seen.all() else np.flatnonzero(seen)
    residuals, weights = left_out[rows], response.weights
    if ties is None and response.copies is None:
        return Tally.of(residuals, None if weights is None else weights[rows])
    ones, steps = np.ones(len(seen)), 0 * residuals if ties is None else ties.steps[rows]
    count = float(response.copied(ones)[rows].sum())
    return Smear.of(residuals, steps, response.weighted(ones)[rows], count, *grid)


def _inflation(leverage: float, tau: float) -> float:
    """Return the variance of leave-one-out residuals over that of the errors, were those normal.

    The residuals also hold the fit's error. Left in, that would smooth more and so grow further,
    until small groups had no effects. So the mean ``leverage`` is that of least squares.
    """
    efficiency = normal_density(ndtri(tau)) ** 2 / (tau * (1 - tau))
    return 1 + leverage / max(1 - leverage, leverage) / efficiency


def _least_scale(system: System, ties: Ties, pooled: float, tau: float) -> float:
    """Keep the posterior within double precision, and within reach of a chain at an atom."""
    finest = system.count * (FINEST * system.unit) ** 2 / pooled
    return tau * (1 - tau) * max(finest, _ATOM_WIDTH * system.unit * bool(ties.heaps))


def _traced(
    level: Level, response: Response, sites: Cavities, leverage: Array
) -> tuple[float, float]:
    """Return the rows' information by their scores and by their curvature, which should be equal.

    Both are summed over the rows, times their variance, so the widest rows dominate. Rows with few
    others in the tail to inform their fit count less, since the curvature says nothing there.
    """
    tail, likelihood = min(level.tau, 1 - level.tau), Likelihood.of(level, response)
    shares = response.copied(sites.variance * level.rates / (1 + leverage / tail) ** 2)
    scores = response.weighted(likelihood.expected) if response.sampling else likelihood.expected
    return float(shares @ scores), float(shares @ sites.weights)
