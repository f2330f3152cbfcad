"""The sampling covariance of a calibrated fit, which trusts neither the model nor one spread.

It is ``B^-1 M B^-1``. The *bread* ``B`` is the curvature of the expected loss and the *meat* ``M``
the variance of its slope. With ``r`` a leave-one-out residual and ``K`` the prior's precision::

    B = X' diag(f / sigma) X + K        M = X' diag((tau - [r < 0])^2 / sigma^2) X + K

``f`` is a normal kernel's density at ``r``. In the meat, ``K`` allows for the bias of the prior.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from staqr.calibration.centre import SharedGroups
from staqr.calibration.constants import Constants
from staqr.calibration.deconvolution import deconvolved
from staqr.calibration.minimiser import towards_minimiser
from staqr.calibration.scale import CalibratedSolution
from staqr.calibration.sharpening import SmoothedFit, kernel_density, sharpened
from staqr.calibration.ties import TiedRows, Ties
from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.merging import total
from staqr.partitions.sharded import kept, later, rowwise, summed
from staqr.partitions.tally import Tally
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.quantile import Sandwich, Sharing
from staqr.propagation.joint import cross_products
from staqr.propagation.sites import RowPosterior


def sandwich(
    solution: CalibratedSolution,
    ties: Ties,
    pinned: Array,
    groups: SharedGroups | None,
    constants: Constants,
) -> tuple[Sandwich, Array]:
    """Return the sandwich, and the leave-one-out residuals that it rests on.

    The kernel is as wide as the fit is uncertain (Brown and Wang, 2005), which takes iteration.
    All rows get the solution's design effect.
    """
    joint, rows = solution.propagation.joint, solution.propagation.rows
    system, design, precision = joint.system, joint.design, solution.propagation.posterior.precision
    pooling = _pooling(solution, ties, pinned, constants)
    free, influence = _free(solution.hidden.informative, pooling), solution.influence

    def sampling_variance(bread: Array, meat: Callable[[], Array], kernel: Array) -> Array:
        # B^-1 M B^-1 is minus the derivative of (B + t M)^-1, which needs only selected inverses.
        t, change = 1e-5, system.normal(bread, precision).covariance()
        change -= system.normal(bread + t * meat(), precision * (1 + t)).covariance()
        return _loo_variance(design, change / t, rows, kernel)

    # 1. Start with the posterior's kernels, and sharpen the fit where those are far too wide.
    fit = SmoothedFit(rows.loo_residual, rows.cavity_variance, np.zeros(system.size))
    while True:
        residual, kernel = fit.loo_residual, fit.kernel_variance
        meat_weights = _meat_weights(pooling, residual, influence, constants.meat_rows)
        meat = later(cross_products, design, meat_weights)
        bread_weights = _bread_weights(pooling, residual, kernel, constants.bread_rows)
        variance = sampling_variance(bread := cross_products(design, bread_weights), meat, kernel)
        n_unsettled = later(_count_apart, variance, kernel, constants.kernel_settled)
        if (sharper := sharpened(fit, variance, free, solution, constants)) is None:
            break
        fit = sharper

    # 2. Let the bread's kernels follow the sampling variance that they lead to.
    for _ in range(constants.kernel_rounds - 1):
        if n_unsettled() < 0.05 * joint.model.n_rows:
            break
        kernel = kept(variance)
        bread_weights = _bread_weights(pooling, residual, kernel, constants.bread_rows)
        variance = sampling_variance(bread := cross_products(design, bread_weights), meat, kernel)
        n_unsettled = later(_count_apart, variance, kernel, constants.kernel_settled)

    # 3. Keep a linear model near the exact minimiser.
    shift, scores = towards_minimiser(solution, fit.shift, bread_weights, bread, meat(), constants)

    # 4. Take out the error of the groups' shared effects. A like share of that step stays in doubt.
    sharing = None
    if groups:
        step, influence = deconvolved(fit, solution, groups, constants)
        shift, doubt = shift + step, system.in_model_order(groups.error_share * step)
        sharing = Sharing(groups.loading(solution.tau), doubt)
        meat_weights = _meat_weights(pooling, residual, influence, constants.meat_rows)
        meat = later(cross_products, design, meat_weights)

    if influence is not None:
        scores = influence = _as_slopes(solution.likelihood, influence)
    scores = _thinned(solution.likelihood, scores, joint.model.n_rows // constants.score_rows + 1)
    parts = system.as_matrix(bread), system.as_matrix(meat()), system.in_model_order(shift), scores
    return Sandwich(*parts, meat_weights, sharing, influence=influence), residual


@dataclass(frozen=True, eq=False)
class _Pooling:
    """How far each row's weights lean on what is expected of all rows.

    One residual says little of a density or a variance. That does no harm where many rows share a
    fit, but its ``tail_rows`` may be few. A large residual shows that a row is not ``typical``, and
    so leans less. A row that is ``pinned`` in an atom has no density, and keeps its site.
    """

    likelihood: WorkingLikelihood
    tail_rows: Array
    typical: Array
    influential: Array
    rounding: Array
    pinned: Array
    site_precision: Array
    design_effect: float

    def pooled(self, observed: Array, expected: Array | float, rows: float) -> Array:
        """Mix the two, equally for a typical row whose fit has so many ``rows`` in its tail."""
        leaning = self.typical * rows / (rows + self.tail_rows)
        return np.asarray(observed + (expected - observed) * leaning)


def _pooling(
    solution: CalibratedSolution, ties: Ties, pinned: Array, constants: Constants
) -> _Pooling:
    rows, likelihood, leverage = solution.propagation.rows, solution.likelihood, solution.leverage
    total_leverage, n_rows = later(total, leverage), solution.propagation.joint.model.n_rows
    observed = solution.propagation.joint.observed
    sizes = _sizes(rows, likelihood, observed)
    usual_size = constants.unusual * float(Tally.of(sizes, observed.case_weights).quantiles(0.5))
    usual = usual_size, constants.influential * total_leverage() / n_rows, solution.design_effect
    return _row_pooling(likelihood, rows, sizes, leverage, ties.rows, pinned, *usual)


@rowwise
def _row_pooling(
    likelihood: WorkingLikelihood,
    rows: RowPosterior,
    sizes: Array,
    leverage: Array,
    ties: TiedRows,
    pinned: Array,
    usual_size: float,
    usual_leverage: float,
    design_effect: float,
) -> _Pooling:
    unusual = (sizes > usual_size) & (likelihood.rates == 1)  # a hidden row's size means nothing
    pinned = pinned & (ties.rounding == 0)
    return _Pooling(
        likelihood,
        tail_rows=min(likelihood.tau, 1 - likelihood.tau) / np.maximum(leverage, 1e-300),
        typical=np.divide(usual_size, sizes, out=np.ones(len(sizes)), where=unusual) ** 2,
        influential=leverage > usual_leverage,
        rounding=ties.rounding,
        pinned=pinned,
        site_precision=likelihood.observed.copied(rows.site_precision)[pinned],
        design_effect=design_effect,
    )


@rowwise
def _bread_weights(pooling: _Pooling, residual: Array, kernel: Array, rows: float) -> Array:
    """Return ``f / sigma``. For rounded responses the kernel reaches across a step."""
    likelihood = pooling.likelihood
    kernel = np.maximum(kernel, (pooling.rounding / 2) ** 2)
    density = kernel_density(residual, kernel) * likelihood.observed.exact
    density = pooling.pooled(density, likelihood.expected_density, rows)
    weights = likelihood.observed.weighted(density * likelihood.inverse_scales)
    weights[pooling.pinned] = pooling.site_precision
    return weights


@rowwise
def _meat_weights(
    pooling: _Pooling, residual: Array, influence: Array | None, rows: float
) -> Array:
    """Return the squared scores. Pooling never lowers that of an influential row."""
    likelihood, observed = pooling.likelihood, pooling.likelihood.observed
    scores = likelihood.tau - (residual < 0) if influence is None else influence
    squares = pooling.design_effect * scores**2
    expected = likelihood.tau * (1 - likelihood.tau) * likelihood.dispersion
    weights = pooling.pooled(squares, expected, rows)
    weights = np.maximum(weights, squares * pooling.influential) * likelihood.inverse_scales**2
    weights = observed.weighted(observed.weighted(weights) if observed.sampling else weights)
    weights[pooling.pinned] = pooling.site_precision
    return weights


@rowwise
def _loo_variance(
    design: JointDesign, covariance: Array, rows: RowPosterior, kernel: Array
) -> Array:
    """Return the variance of each row's fit without the row: at most doubling its deviation.

    It is at least a hundredth of the ``kernel``'s, from which it was estimated.
    """
    widening = np.minimum(rows.cavity_variance / rows.variance, 4.0)
    return np.asarray(np.maximum(design.variances(covariance) * widening, 1e-2 * kernel))


@rowwise
def _sizes(rows: RowPosterior, likelihood: WorkingLikelihood, observed: Observations) -> Array:
    """Return the size of each residual, from the value that was ``observed``."""
    return np.asarray(np.abs(rows.loo_residual + (observed.values - likelihood.observed.values)))


@rowwise
def _as_slopes(likelihood: WorkingLikelihood, influence: Array) -> Array:
    return np.asarray(likelihood.site_inverse_scales * influence)


@rowwise
def _free(informative: Array, pooling: _Pooling) -> Array:
    return np.asarray(informative & ~pooling.pinned)


@summed
def _count_apart(first: Array, second: Array, factor: float) -> int:
    return int(np.count_nonzero(np.maximum(first / second, second / first) > factor))


@rowwise
def _thinned(likelihood: WorkingLikelihood, scores: Array, every: int) -> Array:
    """Take the same few rows at each quantile, with the root of their copies."""
    return np.array((scores * np.sqrt(likelihood.observed.copied(np.ones(len(scores)))))[::every])
