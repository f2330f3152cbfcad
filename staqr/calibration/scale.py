"""The calibrated working likelihood at one quantile, found together with its posterior.

Posterior and sampling variance agree when the scale is ``tau (1 - tau) / f``, with ``f`` the
density of the response at the quantile. All rows get the same scale, since unequal ones would be
weights and change what is estimated.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from staqr.calibration.constants import Constants
from staqr.calibration.sparsity import normal_density, pooled_sparsity
from staqr.calibration.ties import Ties
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.sharded import kept, later, rowwise, summed
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.propagation.joint import JointModel, row_variances
from staqr.propagation.sites import RowPosterior
from staqr.propagation.solution import Solution
from staqr.propagation.start import LeastSquares


@dataclass(frozen=True, eq=False)
class CalibratedSolution(Solution):
    """Sites at rest under the calibrated likelihood.

    ``leverage`` is the share that one copy of each row has in its fit, under the expected
    precisions. A row is ``informative`` unless its quantile is censored, as in ``n_hidden`` rows.
    ``scale_distance`` is how far the log scale was from its target in the last round.
    """

    leverage: Array
    informative: Array
    n_hidden: int
    scale_distance: float


def calibrate(
    start: LeastSquares, ties: Ties, tau: float, constants: Constants
) -> CalibratedSolution:
    """Alternate between the sites and the likelihood until that settles, and then the sites."""
    joint, model = start.joint, start.joint.model
    plain = WorkingLikelihood.plain(model.response, joint.observed, tau, 1.0)
    informative = every_row = _every_row(plain)
    n_hidden, (fewest, most) = 0, constants.scale_rounds
    deflation = loo_inflation(start.mean_leverage, tau) ** -0.5

    def pooled_scale(loo_residual: Array, among: Array, quantile: float = 0.0) -> float:
        sparsity = pooled_sparsity(joint, ties, loo_residual, among, tau, quantile, constants)
        return tau * (1 - tau) * max(sparsity, joint.least_sd)

    def working(scale: float, taus: Array) -> WorkingLikelihood:
        hidden_rate = constants.hidden_rows / n_hidden if n_hidden else 1.0
        return _likelihood(plain, scale, taus, informative, hidden_rate)

    # 1. Start from the least-squares residuals.
    pooled = pooled_scale(start.loo_residual, every_row, float(start.tally.quantiles(tau)))
    scale = max(pooled, _least_scale(joint, ties, pooled, tau, constants))
    likelihood = working(scale, plain.taus)
    propagation = start.begin(likelihood, tau)
    leverage = kept(_leverage(likelihood, propagation.rows.variance))
    for round_ in range(1, most + 1):
        # 2. Move the sites. The mean's outward bias is in proportion to the scale.
        taus = _inward_taus(leverage, tau, constants.inward_rows * deflation)
        likelihood = working(scale, taus)
        expected_gram = None
        if len(propagation.prior.start) or model.response.bounded:  # or the leverage stays put
            expected_gram = later(_expected_gram, likelihood, joint.design)
        propagation.advance(likelihood, again=True)
        propagation.advance(likelihood)
        rows, precision = propagation.rows, propagation.posterior.precision
        if expected_gram is not None:
            covariance = joint.system.normal(expected_gram(), precision).covariance()
            leverage = kept(_leverage(likelihood, row_variances(joint.design, covariance)))
        information = later(_information, likelihood, rows, leverage)

        # 3. See which rows can show their quantile now.
        now_informative, n_changed, now_hidden = informative, 0, 0
        if model.response.bounded:
            now_informative = kept(informative_rows(likelihood, rows.residual))
            n_changed, now_hidden = _count_changes(now_informative, informative)

        # 4. Aim at the geometric mean of two estimates of tau (1 - tau) / f.
        enough = model.n_rows - now_hidden >= constants.fewest_rows
        pooled = pooled_scale(rows.loo_residual, now_informative if enough else every_row)
        by_scores, by_curvature = information()
        target = math.sqrt(pooled * scale * np.divide(by_scores, by_curvature)) * deflation
        change = max(target, _least_scale(joint, ties, pooled, tau, constants)) / scale
        unrest = max(distance := float(abs(np.log(change))), 10 * n_changed / model.n_rows)
        if round_ >= fewest and unrest < constants.scale_settled:
            break
        change = float(np.clip(change, 1 / constants.fastest, constants.fastest))
        informative, n_hidden, scale = now_informative, now_hidden, scale * change
        before, likelihood = likelihood, working(scale, taus)
        propagation.rescale(_rate_ratio(likelihood.rates, before.rates, change))
    propagation.settle(likelihood)
    return CalibratedSolution(
        tau, scale, likelihood, propagation, leverage, informative, n_hidden, distance
    )


def loo_inflation(mean_leverage: float, tau: float) -> float:
    """Return the variance of leave-one-out residuals over that of the errors, were those normal.

    The residuals also hold the fit's error. Left in, that would smooth more and so grow further,
    until small groups had no effects. So the leverage is that of least squares, over the
    efficiency ``f^2 / (tau (1 - tau))`` of a quantile beside a mean.
    """
    efficiency = normal_density(ndtri(tau)) ** 2 / (tau * (1 - tau))
    return 1 + mean_leverage / max(1 - mean_leverage, mean_leverage) / efficiency


@rowwise
def informative_rows(likelihood: WorkingLikelihood, residual: Array) -> Array:
    """Mark the rows that can show where their fitted quantile lies."""
    observed = likelihood.observed
    return likelihood.response.informative(observed, observed.values - residual)


def expected_leverage(likelihood: WorkingLikelihood, variance: Array) -> Array:
    """Return ``tau (1 - tau) / sigma^2`` times the ``variance`` of each row's fit."""
    tau, observed = likelihood.tau, likelihood.observed
    precision = tau * (1 - tau) * likelihood.inverse_scales**2
    return np.asarray((observed.weighted(precision) if observed.sampling else precision) * variance)


@rowwise
def _leverage(likelihood: WorkingLikelihood, variance: Array) -> Array:
    return np.minimum(expected_leverage(likelihood, variance), 1.0)


@rowwise
def _likelihood(
    plain: WorkingLikelihood, scale: float, taus: Array, informative: Array, hidden_rate: float
) -> WorkingLikelihood:
    """Rows whose quantile is censored get just enough weight to keep the posterior proper."""
    return replace(plain, scale=scale, taus=taus, rates=np.where(informative, 1.0, hidden_rate))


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


@summed
def _count_changes(informative: Array, before: Array) -> tuple[int, int]:
    return int((informative != before).sum()), int((~informative).sum())


@rowwise
def _rate_ratio(rates: Array, before: Array, scale_ratio: float) -> Array:
    return np.asarray(rates / before / scale_ratio)


@rowwise
def _every_row(likelihood: WorkingLikelihood) -> Array:
    return np.ones(len(likelihood.rates), dtype=bool)
