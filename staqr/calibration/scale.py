"""The calibrated working likelihood at one quantile, found together with its posterior.

Posterior and sampling variance agree when the scale is ``tau (1 - tau) / f``, with ``f`` the
density of the response at the quantile. All rows get the same scale, since unequal ones would be
weights and change what is estimated.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtri

from staqr.calibration.constants import Constants
from staqr.calibration.design_effect import DesignEffect
from staqr.calibration.hidden import Hidden
from staqr.calibration.lifetimes import Ranks, redistributed
from staqr.calibration.sparsity import normal_density, pooled_sparsity
from staqr.calibration.ties import Ties
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.sharded import kept, later, rowwise, summed
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.quantile import Cavities
from staqr.propagation.iteration import Propagation
from staqr.propagation.joint import JointModel, row_variances
from staqr.propagation.sites import RowPosterior
from staqr.propagation.solution import Solution
from staqr.propagation.start import LeastSquares


@dataclass(frozen=True, eq=False)
class CalibratedSolution(Solution):
    """Sites at rest under the calibrated likelihood.

    ``leverage`` is the share that one copy of each row has in its fit, under the expected
    precisions. Some rows' quantile may be ``hidden`` by censoring.
    ``scale_distance`` is how far the log scale was from its target in the last round. The scale
    includes a ``design_effect``. Where rows drop out, their ``influence`` replaces their scores.
    """

    leverage: Array
    hidden: Hidden
    scale_distance: float
    design_effect: float
    influence: Array | None


class Earlier(NamedTuple):
    """Sites to go on from, and the ``scale`` that they are for."""

    scale: float
    propagation: Propagation


class Lower(NamedTuple):
    """The ``ranks`` of the rows under some lower quantiles, and the ``solution`` at the last."""

    ranks: Ranks
    solution: CalibratedSolution | None


@dataclass(frozen=True, eq=False)
class Circumstances:
    """How the rows differ from continuous, independent and complete ones.

    They have ``ties``; if they are dependent, a ``design_effect``; and if some drop out, ranks from
    the ``lower`` quantiles.
    """

    ties: Ties
    design_effect: DesignEffect | None = None
    lower: Lower | None = None


def calibrate(
    start: LeastSquares,
    tau: float,
    plain: WorkingLikelihood,
    circumstances: Circumstances,
    constants: Constants,
    *,
    earlier: Earlier | None = None,
    settle: bool = True,
) -> CalibratedSolution:
    """Alternate between the sites and the likelihood until that settles, and then the sites."""
    joint, model, ties = start.joint, start.joint.model, circumstances.ties
    hidden, (fewest, most), lower = Hidden.none(plain), constants.scale_rounds, circumstances.lower
    deflation = loo_inflation(start.mean_leverage, tau) ** -0.5
    taus, design_effect, dispersion = plain.taus, start.design_effect, cast(Array | float, 1.0)

    def pooled_scale(loo_residual: Array, among: Array, quantile: float = 0.0) -> float:
        sparsity = pooled_sparsity(joint, ties, loo_residual, among, tau, quantile, constants)
        score_variance = tau * (1 - tau) * design_effect * float(np.mean(dispersion))
        return score_variance * max(sparsity, joint.least_sd)

    def working(scale: float) -> WorkingLikelihood:
        rows = hidden.informative, hidden.rate, design_effect * dispersion
        return _likelihood(plain, scale, taus, *rows)

    # 1. Start from the least-squares residuals, or from earlier sites.
    if earlier is None and lower and lower.solution:
        earlier = Earlier(lower.solution.scale, lower.solution.propagation.resumed())
    if earlier:
        scale, propagation = earlier
        likelihood = working(scale)
    else:
        quantile = float(start.tally.quantiles(tau))
        pooled = pooled_scale(start.loo_residual, hidden.informative, quantile)
        scale = max(pooled, _least_scale(joint, ties, pooled, tau, constants))
        propagation = start.begin(likelihood := working(scale), tau)
    leverage = kept(_leverage(likelihood, propagation.rows.variance))
    for round_ in range(1, most + 1):
        # 2. Move the sites. The mean's outward bias is in proportion to the scale.
        taus = _inward_taus(leverage, tau, constants.inward_rows * deflation * design_effect)
        if lower:
            taus, dispersion, _ = redistributed(working(scale), lower.ranks, propagation, constants)
        likelihood, expected_gram = working(scale), None
        if len(propagation.prior.start) or model.response.bounded:  # or the leverage stays put
            expected_gram = later(_expected_gram, likelihood, joint.design)
        propagation.advance(likelihood, again=True)
        propagation.advance(likelihood)
        rows, precision = propagation.rows, propagation.posterior.precision
        if expected_gram is not None:
            covariance = joint.system.normal(expected_gram(), precision).covariance()
            leverage = kept(_leverage(likelihood, row_variances(joint.design, covariance)))
        information = later(_information, likelihood, rows, leverage)

        # 3. See which rows can show their quantile now, and how far they err together.
        now_hidden, n_changed = hidden, 0
        if model.response.bounded:
            now_hidden, n_changed = hidden.revised(joint, likelihood, rows.residual, tau, constants)
        growth = 1.0
        if circumstances.design_effect:
            scores = unweighted_scores(likelihood, rows)
            growth = circumstances.design_effect.largest(scores) / design_effect

        # 4. Aim at the geometric mean of two estimates of the scores' variance over f.
        change = 1.0
        if not now_hidden.nearly_all:
            pooled = pooled_scale(rows.loo_residual, now_hidden.informative)
            target = math.sqrt(pooled * scale * np.divide(*information())) * deflation * growth
            change = max(target, _least_scale(joint, ties, pooled, tau, constants)) / scale
        unrest = max(distance := float(abs(np.log(change))), 10 * n_changed / model.n_rows)
        unrest = max(unrest, constants.rank_unrest * propagation.distance) if lower else unrest
        if round_ >= fewest and unrest < constants.scale_settled:
            break
        change = float(np.clip(change, 1 / constants.fastest, constants.fastest))
        hidden, scale, design_effect = now_hidden, scale * change, design_effect * growth
        before, likelihood = likelihood, working(scale)
        propagation.rescale(_rate_ratio(likelihood.rates, before.rates, change))
    if settle:
        propagation.settle(likelihood)
    influence = None
    if lower:
        influence = redistributed(likelihood, lower.ranks, propagation, constants).influence
    rest = leverage, hidden, distance, design_effect, influence
    return CalibratedSolution(tau, scale, likelihood, propagation, *rest)


def unweighted_scores(likelihood: WorkingLikelihood, rows: Cavities) -> Array:
    """Return each row's ``tau - [residual < 0]``, smoothed by the fit's uncertainty."""
    return np.asarray(rows.site_slope / likelihood.site_inverse_scales * (likelihood.rates == 1))


def loo_inflation(mean_leverage: float, tau: float) -> float:
    """Return the variance of leave-one-out residuals over that of the errors, were those normal.

    The residuals also hold the fit's error. Left in, that would smooth more and so grow further,
    until small groups had no effects. So the leverage is that of least squares, over the
    efficiency ``f^2 / (tau (1 - tau))`` of a quantile beside a mean.
    """
    efficiency = normal_density(ndtri(tau)) ** 2 / (tau * (1 - tau))
    return 1 + mean_leverage / max(1 - mean_leverage, mean_leverage) / efficiency


def expected_leverage(likelihood: WorkingLikelihood, variance: Array) -> Array:
    """Return the expected precision ``f / sigma`` times the ``variance`` of each row's fit."""
    precision, observed = (
        likelihood.expected_density * likelihood.inverse_scales,
        likelihood.observed,
    )
    return np.asarray((observed.weighted(precision) if observed.sampling else precision) * variance)


@rowwise
def _leverage(likelihood: WorkingLikelihood, variance: Array) -> Array:
    return np.minimum(expected_leverage(likelihood, variance), 1.0)


@rowwise
def _likelihood(
    plain: WorkingLikelihood,
    scale: float,
    taus: Array,
    informative: Array,
    hidden_rate: float,
    dispersion: Array | float,
) -> WorkingLikelihood:
    rates = np.where(informative, plain.rates, hidden_rate)
    return replace(plain, scale=scale, taus=taus, rates=rates, dispersion=dispersion)


@rowwise
def _inward_taus(leverage: Array, tau: float, rows_per_parameter: float) -> Array:
    """Return the level at which to fit each row: nearer 0.5, the fewer rows inform its fit.

    In small cells the posterior mean overshoots a tail quantile. This offsets that as would
    ``c = rows_per_parameter * leverage`` more rows on either side: ``(tau + c) / (1 + 2 c)``.
    """
    added = rows_per_parameter * leverage
    return (tau + added) / (1 + 2 * added)


@summed
def _information(
    likelihood: WorkingLikelihood, rows: RowPosterior, leverage: Array
) -> tuple[float, float]:
    """Return the rows' information by their expected squared scores, and by their sites' curvature.

    These are ``tau (1 - tau) / sigma^2`` and ``f / sigma``, so their ratio times ``sigma`` is an
    estimate of ``tau (1 - tau) / f``. Each row counts by the variance of its fit, so the widest
    dominate. A fit with few rows in its tail counts less, since its curvature says nothing.
    """
    tail, observed = min(likelihood.tau, 1 - likelihood.tau), likelihood.observed
    shares = observed.copied(rows.variance * likelihood.rates / (1 + leverage / tail) ** 2)
    expected = likelihood.expected_precision
    squared_scores = observed.weighted(expected) if observed.sampling else expected
    return float(shares @ squared_scores), float(shares @ rows.site_precision)


def _least_scale(
    joint: JointModel, ties: Ties, pooled: float, tau: float, constants: Constants
) -> float:
    """Keep the posterior within double precision, and within reach of a chain at an atom."""
    for_precision = joint.model.training.count * joint.least_sd**2 / pooled
    for_atoms = constants.atom_width * joint.model.response.unit if ties.atoms else 0.0
    return tau * (1 - tau) * max(for_precision, for_atoms)


@summed
def _expected_gram(likelihood: WorkingLikelihood, design: JointDesign) -> Array:
    return design.gram(likelihood.observed.copied(likelihood.expected_precision))


@rowwise
def _rate_ratio(rates: Array, before: Array, scale_ratio: float) -> Array:
    return np.asarray(rates / before / scale_ratio)
