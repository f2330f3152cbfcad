"""Rows that drop out: their mass is redistributed to the right, by Portnoy's (2003) rule.

A row that drops out at the *rank* ``u = F(y | x)`` lies under its ``tau`` quantile with the chance
``(tau - u) / (1 - u)``, so its expected score is ``(1 - tau) u / (1 - u)``. That is the score of an
exact row beyond all others that is fitted at this level, and so it enters the likelihood. The ranks
come from fits at lower levels. The estimate needs no model of the dropout.

Its variance does, since those fits err too. With ``G(u)`` the chance of being followed up to a
rank and ``M`` the martingale of a row's event, the row's *influence* is Kaplan and Meier's::

    -(1 - tau) int_0^tau G(tau) / G(u) dM(u) / (1 - u)

Its variance is Greenwood's. ``G`` is one curve for all rows, to a power that follows the terms.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from staqr.calibration.constants import Constants
from staqr.model.constants import HORIZON_SPANS
from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.propagation.iteration import Propagation


@dataclass(frozen=True, eq=False)
class Ranks:
    """Each row's rank, as far as the fits up to some ``level`` show it.

    A row that is still ``ahead`` of that fit, by so much, has the level among the ``values``.
    Where rows drop out on the ``side`` -1, levels, ranks and distances count from the top.
    """

    observed: Observations
    side: int
    level: float
    values: Array
    ahead: Array

    @classmethod
    def unknown(cls, observed: Observations, side: int) -> "Ranks":
        """Return them before any fit."""
        zeros = np.zeros(len(observed.values))
        return cls(observed, side, 0.0, zeros, zeros + np.inf)

    def mirrored(self, tau: float) -> float:
        """Turn a quantile's level into one of the ranks, or back."""
        return tau if self.side > 0 else 1 - tau

    def raised(self, likelihood: WorkingLikelihood, loo_residual: Array) -> "Ranks":
        """Add the fit at a further level.

        Ranks are linear between two fits. Under the first they fall exponentially, at the rate
        that the events there show.
        """
        level, observed = self.mirrored(likelihood.tau), self.observed
        distance = self.side * (loo_residual + observed.values - likelihood.observed.values)
        passed, values = (self.ahead > 0) & (distance < 0), self.values.copy()
        if self.level:
            fractions = self.ahead[passed] / (self.ahead - distance)[passed]
        else:
            depths = -distance[passed & observed.exact]
            fractions = np.exp(distance[passed] / (depths.mean() if len(depths) else np.inf))
        values[self.ahead > 0] = level
        values[passed] = self.level + (level - self.level) * fractions
        ahead = np.where(self.ahead > 0, np.maximum(distance, 0), 0.0)
        return replace(self, level=level, values=values, ahead=ahead)


class Redistributed(NamedTuple):
    """Each row's level and ``dispersion`` in the likelihood, and its ``influence`` on the fit."""

    taus: Array
    dispersion: Array
    influence: Array


def beyond_all(observed: Observations, side: int) -> Observations:
    """Give the rows that dropped out an exact value, well beyond any quantile that counts."""
    values = observed.values
    far = side * (np.max(side * values) + 2 * HORIZON_SPANS * np.ptp(values))
    return replace(observed, values=np.where(observed.exact, values, far), sides=0 * observed.sides)


def redistributed(
    likelihood: WorkingLikelihood, lower: Ranks, propagation: Propagation, constants: Constants
) -> Redistributed:
    """Set the levels of the rows that dropped out, and every row's dispersion."""
    ranks, side = lower.raised(likelihood, propagation.rows.loo_residual), lower.side
    level, dropped = ranks.level, ~ranks.observed.exact
    levels = likelihood.taus if side > 0 else 1 - likelihood.taus
    scaled = np.maximum(ranks.values / level, constants.least_rank) * levels
    levels = np.where(dropped, (1 - levels) * scaled / (1 - scaled), levels)

    # G(u) = exp(-power * hazard(u)), and the integrals by the midpoint rule.
    edges = np.linspace(0, level, constants.rank_steps + 1)
    early = dropped & (ranks.values < level)
    weights = ranks.observed.weighted(np.ones(len(levels)))
    steps, hazard = _cumulative_hazard(ranks.values, early, weights)
    at_rank, at_middle = (
        hazard[np.searchsorted(steps, places, "right")]
        for places in (ranks.values, (edges[1:] + edges[:-1]) / 2)
    )
    power = np.maximum(1 + _smoothed(early - at_rank, at_rank, likelihood, propagation), 0)
    ratios = np.exp(np.outer(at_middle - hazard[-1], power))
    odds = 1 / (1 - np.clip(ranks.values, edges[:-1, None], edges[1:, None]))
    expected = (ratios * (odds - 1 / (1 - edges[:-1, None]))).sum(axis=0)
    happened = ~dropped & (ranks.values < level)
    jump = happened * np.exp(power * (at_rank - hazard[-1])) / (1 - ranks.values)
    variance = (1 - level) ** 2 * np.exp(-power * hazard[-1]) * (np.diff(1 / (1 - edges)) @ ratios)
    dispersion = np.maximum(variance / (level * (1 - level)), constants.least_dispersion)
    taus = levels if side > 0 else 1 - levels
    return Redistributed(taus, dispersion, side * (1 - level) * (expected - jump))


def followed(likelihood: WorkingLikelihood, lower: Ranks, propagation: Propagation) -> Array:
    """Estimate for each row the share of rows like it that are seen to outlast their quantile."""
    ranks = lower.raised(likelihood, propagation.rows.loo_residual)
    share = np.mean(outlasting := ranks.ahead > 0)
    ones = np.ones(len(outlasting))
    return np.asarray(share + _smoothed(outlasting - share, ones, likelihood, propagation))


def _cumulative_hazard(ranks: Array, dropped: Array, weights: Array) -> tuple[Array, Array]:
    """Return the distinct ranks; and zero, then Nelson and Aalen's sum up to each of them."""
    steps, places = np.unique(ranks, return_inverse=True)
    at_risk = np.cumsum(np.bincount(places, weights)[::-1])[::-1]
    return steps, np.append(0.0, np.cumsum(np.bincount(places, weights * dropped) / at_risk))


def _smoothed(
    excess: Array, exposure: Array, likelihood: WorkingLikelihood, propagation: Propagation
) -> Array:
    """Fit ``excess / exposure`` by the model's terms, as smoothly as the quantile is fitted."""
    if not exposure.any():
        return np.zeros(len(excess))
    joint, observed = propagation.joint, likelihood.observed
    weights = observed.weighted(exposure + 0.01 * exposure.mean())  # so that every cell has some
    factor = observed.copied(likelihood.expected_precision).sum() / weights.sum()
    normal = joint.system.normal(
        joint.design.gram(factor * weights), propagation.posterior.precision
    )
    return joint.design.product(
        normal.solve(joint.design.totals(factor * observed.weighted(excess)))
    )
