"""The effects of many small groups, which all quantiles share.

A few rows cannot show their group's tail. Fitted at each quantile, the effects come out too small,
and pull the other terms towards the median's. So they come from a normal mixed model, the *centre*,
whose noise follows the other terms. Each quantile is fitted with the offset ``loading * o``, where
``o`` is a row's group effect without that row. What a group's tail has beyond that is a shrunk
deviation.

The *loading* is ``1 + gamma q``, if the size of the noise grows with ``o`` at the rate ``gamma``
and ``q`` is the quantile of the standardised noise. Censored rows enter as in a Tobit model.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, ndtr, ndtri

from staqr.calibration.constants import Constants
from staqr.calibration.sparsity import normal_density
from staqr.model.model import Model
from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.numerics.normal import Normal
from staqr.partitions.sharded import kept, rowwise, summed
from staqr.partitions.tally import Moments, Tally
from staqr.posterior.gaussian import SiteSums
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.prior import Prior
from staqr.posterior.quantile import Centre, Loading
from staqr.propagation.iteration import Propagation
from staqr.propagation.joint import JointModel
from staqr.propagation.sites import RowPosterior, Sites, sum_sites
from staqr.propagation.solution import exactly
from staqr.propagation.start import LeastSquares
from staqr.terms.contract import Term


class GroupEffects(NamedTuple):
    """Each row's group effect ``left_out`` of that row, and the ``variance`` of its error.

    A row that is ``alone`` in a group under a flat prior has none.
    """

    left_out: Array
    variance: Array
    alone: Array


@dataclass(frozen=True, eq=False)
class SharedGroups:
    """The ``centre``, the rows' ``effects``, and a ``start`` for the quantiles.

    ``noise`` counts the standardised residuals, whose size has the ``growth`` ``gamma``.
    ``error_share`` is the part of a residual's variance that is the effect's error.
    """

    centre: Centre
    effects: GroupEffects
    start: LeastSquares
    noise: Tally
    growth: Loading
    error_share: float

    def loading(self, tau: float) -> Loading:
        """Return the factor on the effects at one quantile."""
        quantile = float(self.noise.quantiles(tau))
        return Loading(1 + self.growth.value * quantile, self.growth.error * quantile)

    def offset(self, plain: WorkingLikelihood, tau: float) -> WorkingLikelihood:
        """Give a likelihood that offset."""
        return _with_offset(plain, self.effects, self.loading(tau).value)


def share(
    start: LeastSquares, shared: Array, mixtures: tuple[int, ...], constants: Constants
) -> SharedGroups:
    """Fit the centre, for the ``shared`` ones among all coefficients in the model's order."""
    joint = _without_sampling_weights(start.joint)
    model, count = joint.model, start.joint.model.training.count
    count = model.n_rows if model.response.sampling_factor else count
    observed, design, inside = joint.observed, joint.design, joint.system.in_block_order(shared)
    sites = _sites(observed, start.target, spread := _constant(observed, model.response.unit))
    fit = Propagation(
        joint, _only_groups(start, inside), start.target, sites, np.zeros(len(inside))
    )

    # Alternate between the groups' variances and the noise. Twice, let that follow the terms.
    for done in range(constants.centre_rounds):
        sizes = kept(
            _sizes(observed, fit.rows, spread, constants.centre_bend if done else math.inf)
        )
        if done in constants.spread_rounds:
            spread, growth = _spread(fit, sizes, spread, inside, count, constants)
        change = math.sqrt(_squares(sizes, spread, observed) / count)
        spread = kept(_scaled(spread, change, joint.least_sd * math.sqrt(count)))
        sites = kept(_robust_sites(observed, fit.rows, spread, constants.centre_bend))
        sums = SiteSums(fit.posterior.mean, *sum_sites(sites, design, observed))
        fit.climb(sites, sums, joint.constants.start_move)
        unrest = max(fit.ascent.distance, abs(change - 1))
        if done > max(constants.spread_rounds) and unrest < constants.centre_settled:
            break

    effects = kept(_group_effects(fit, inside))
    standard, errors = _standardised(observed, fit.rows, spread), _error_shares(effects, spread)
    terms = _deviating(model, shared, float(Moments.of(spread).means) * constants.pinned_spread)
    return SharedGroups(
        Centre(exactly(fit), model.terms, terms, shared, mixtures),
        effects,
        _start_of_quantiles(start, fit, effects, terms, inside, constants),
        Tally.of(standard, observed.case_weights),
        growth,
        float(Moments.of(errors, observed.case_weights).means),
    )


def _without_sampling_weights(joint: JointModel) -> JointModel:
    """Take the rows as they are. Such a weight does not make a row tell more of its group."""
    model = joint.model
    if not model.response.sampling_factor:
        return joint
    return replace(
        joint, model=model.with_rows(replace(model.rows, observed=_plain(joint.observed)))
    )


@rowwise
def _plain(observed: Observations) -> Observations:
    return replace(observed, case_weights=None, sampling=False)


def _only_groups(start: LeastSquares, inside: Array) -> Prior:
    """Fix the other terms' variances where least squares has found them."""
    system, prior = start.joint.system, start.prior
    precision = prior.evaluate(prior.start)[0]
    fixed = {
        k: (precision[member.prior], prior.mean[member.ranks])
        for k, member in enumerate(system.members)
        if system.terms[k].variances and not inside[member.ranks].any()
    }
    return Prior(system, prior.states(prior.start), prior.stand_ins | fixed)


def _pinned(fit: Propagation, held: Array) -> Normal:
    """Return the posterior given some coefficients."""
    system, gram = fit.joint.system, fit.posterior.sums.gram.copy()
    diagonal = system.block.layout.locate(*[np.flatnonzero(held)] * 2)
    gram[diagonal] += 1e8 * (gram[diagonal] + fit.joint.model.response.unit**-2)
    return system.normal(gram, fit.posterior.precision)


def _group_effects(fit: Propagation, inside: Array) -> GroupEffects:
    covariance = _pinned(fit, ~inside).covariance()
    return _left_out(fit.rows, fit.joint.design, fit.posterior.mean * inside, covariance)


def _spread(
    fit: Propagation, sizes: Array, before: Array, inside: Array, count: float, constants: Constants
) -> tuple[Array, Loading]:
    """Regress the residuals' sizes on the other terms and on the group effects."""
    joint, effects = fit.joint, kept(_group_effects(fit, inside))
    expected = _mean_sizes(joint.observed, fit.rows, before, sizes)
    totals, products = _spread_sums(joint.design, joint.observed, fit.rows, expected, effects)
    solved = _pinned(fit, inside).solve(totals)
    with_sizes, with_itself = products - totals[:, 1] @ solved
    # In these sums a size has the variance 1 - 2 / pi, if the noise is normal.
    variance = 1 / (with_itself / (1 - 2 / np.pi) + constants.growth_sd**-2)
    growth = float(variance * with_sizes / (1 - 2 / np.pi))
    least = constants.least_spread * float(Moments.of(sizes).means)
    spread = _fitted_spread(joint.design, solved @ [1, -growth], effects, growth, least)
    # The final spread is in units of the noise's standard deviation, and not of its mean size.
    spread = kept(spread)
    factor = math.sqrt(_squares(sizes, spread, joint.observed) / count)
    return spread, Loading(growth * factor, math.sqrt(variance) * factor)


def _deviating(model: Model, shared: Array, spread: float) -> tuple[Term, ...]:
    """Return the terms of a quantile, in which shared coefficients with a flat prior are held.

    So are all of a censored response, where a group with only bounds gains from any deviation.
    """
    masks, bounded = np.split(shared, np.cumsum(model.sizes)[:-1]), model.response.bounded
    return tuple(
        term._shrunk(mask / spread**2) if mask.any() and (term.tabulated or bounded) else term
        for term, mask in zip(model.terms, masks, strict=True)
    )


def _start_of_quantiles(
    start: LeastSquares,
    fit: Propagation,
    effects: GroupEffects,
    terms: tuple[Term, ...],
    inside: Array,
    constants: Constants,
) -> LeastSquares:
    joint, prior = start.joint, start.prior
    states = list(prior.states(prior.start))
    for k, state in enumerate(fit.prior.states(fit.posterior.log_variances)):
        if inside[joint.system.members[k].ranks].any() and terms[k].variances:
            states[k] = terms[k]._scaled(state, constants.first_deviation)
    if any(new is not old for new, old in zip(terms, joint.model.terms, strict=True)):
        joint = joint.with_terms(terms)
    target = kept(_less_effects(start.target, effects))
    return start.refitted(joint, target, Prior(joint.system, states, prior.stand_ins))


@rowwise
def _constant(observed: Observations, value: float) -> Array:
    return np.full(len(observed.values), value)


@rowwise
def _sites(
    observed: Observations, residual: Array, spread: Array, shares: Array | float = 1
) -> Sites:
    precision = observed.weighted(shares / spread**2) / observed.copied(np.ones(len(spread)))
    return Sites(precision, precision * residual)


def _standard(rows: RowPosterior, spread: Array) -> tuple[Array, Array]:
    """Return the leave-one-out residuals over their standard deviations, and those."""
    total = np.sqrt(spread**2 + rows.cavity_variance)
    return rows.loo_residual / total, total


def _huber_weights(observed: Observations, standard: Array, bend: float) -> Array:
    """Weigh outliers down. A bound that the fit meets easily is none."""
    distance = np.where(observed.exact, np.abs(standard), observed.sides * standard)
    return np.asarray(1 / np.maximum(distance / bend, 1.0))


def _hazard(standard: Array) -> Array:
    """Return the mean of a standard normal variable that exceeds these values."""
    return np.asarray(math.sqrt(2 / math.pi) / erfcx(np.maximum(standard, -6.0) / math.sqrt(2)))


@rowwise
def _robust_sites(observed: Observations, rows: RowPosterior, spread: Array, bend: float) -> Sites:
    """Return normal sites. That of a bound matches the moments of a truncated normal."""
    standard, total = _standard(rows, spread)
    shares, residual = _huber_weights(observed, standard, bend), rows.residual
    if observed.any_bound:
        hazard = _hazard(beyond := observed.sides * standard)
        curvature = np.where(observed.exact, 1.0, hazard * (hazard - beyond).clip(1e-6)).clip(max=1)
        site_variance = total**2 / curvature - rows.cavity_variance
        ahead = observed.sides * total * hazard / curvature - rows.loo_residual
        shares, residual = shares * spread**2 / site_variance, residual + ahead * ~observed.exact
    return _sites(observed, residual, spread, shares)


@rowwise
def _sizes(observed: Observations, rows: RowPosterior, spread: Array, bend: float) -> Array:
    """Return ``sqrt(r r_loo)``, whose square is unbiased for the noise, less for outliers.

    For a bound, it is the root of what that square is expected to be.
    """
    standard, products = _standard(rows, spread)[0], np.abs(rows.residual * rows.loo_residual)
    if observed.any_bound:
        beyond = observed.sides * standard
        expected = spread**2 * (1 + beyond.clip(-6.0) * _hazard(beyond))
        products = np.where(observed.exact, products, expected)
    return np.asarray(np.sqrt(products * _huber_weights(observed, standard, bend)))


@rowwise
def _mean_sizes(observed: Observations, rows: RowPosterior, spread: Array, sizes: Array) -> Array:
    """Give each bound its expected size, in the place of the root of its expected square."""
    if not observed.any_bound:
        return sizes
    beyond = (observed.sides * _standard(rows, spread)[0]).clip(-6.0)
    below_zero = 2 * normal_density(0.0) / ndtr(-np.minimum(beyond, 0)) - _hazard(beyond)
    mean = np.where(beyond < 0, below_zero, _hazard(beyond))
    return np.where(observed.exact, sizes, sizes * mean / np.sqrt(1 + beyond * _hazard(beyond)))


@summed
def _squares(sizes: Array, spread: Array, observed: Observations) -> float:
    return float(observed.weighted((sizes / spread) ** 2).sum())


@rowwise
def _scaled(spread: Array, factor: float, least: float) -> Array:
    return np.maximum(spread * factor, least)


@rowwise
def _left_out(
    rows: RowPosterior, design: JointDesign, effects: Array, covariance: Array
) -> GroupEffects:
    variance = design.variances(covariance)
    alone = (rest := 1 - rows.site_precision * variance) < 0.01
    variance = np.where(alone, 0.0, variance / np.maximum(rest, 0.01))
    return GroupEffects(design.product(effects) - variance * rows.site_slope, variance, alone)


@summed
def _spread_sums(
    design: JointDesign,
    observed: Observations,
    rows: RowPosterior,
    sizes: Array,
    effects: GroupEffects,
) -> tuple[Array, Array]:
    columns = np.array([sizes, effects.left_out])
    weighted = columns * observed.copied(rows.site_precision)
    return np.column_stack([*map(design.totals, weighted)]), weighted @ effects.left_out


@rowwise
def _fitted_spread(
    design: JointDesign, coefficients: Array, effects: GroupEffects, growth: float, least: float
) -> Array:
    return np.maximum(design.product(coefficients) + growth * effects.left_out, max(least, 1e-300))


@rowwise
def _standardised(observed: Observations, rows: RowPosterior, spread: Array) -> Array:
    """Return the noise over its size; for a bound, its median beyond that."""
    noise = np.sign(rows.residual) * _sizes(observed, rows, spread, math.inf) / spread
    if observed.any_bound:
        beyond = (observed.sides * _standard(rows, spread)[0]).clip(max=30.0)
        noise = np.where(observed.exact, noise, -observed.sides * ndtri(ndtr(-beyond) / 2))
    return np.asarray(noise)


@rowwise
def _error_shares(effects: GroupEffects, spread: Array) -> Array:
    return np.asarray(effects.variance / (effects.variance + spread**2))


@rowwise
def _less_effects(target: Array, effects: GroupEffects) -> Array:
    return np.asarray(target - effects.left_out)


@rowwise
def _with_offset(
    plain: WorkingLikelihood, effects: GroupEffects, loading: float
) -> WorkingLikelihood:
    """Add the offset. A row that is alone in its group gets next to no weight."""
    observed = plain.observed
    offset = loading * effects.left_out + (0.0 if observed.offset is None else observed.offset)
    rates = np.where(effects.alone, 1e-3, 1.0)
    return replace(plain, observed=replace(observed, offset=offset), rates=rates)
