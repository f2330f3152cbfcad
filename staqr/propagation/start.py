"""Where expectation propagation begins: one least-squares fit for all quantiles."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import huber

from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.numerics.variates import Random
from staqr.partitions.sharded import kept, later, rowwise, summed
from staqr.partitions.tally import Tally
from staqr.posterior.gaussian import GaussianPosterior, SiteSums
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.prior import Prior
from staqr.posterior.quantile import StandIns
from staqr.propagation.iteration import Propagation
from staqr.propagation.joint import JointModel
from staqr.propagation.sites import RowPosterior, Sites


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A fit to a ``target``, with a ``tally`` of its leave-one-out residuals.

    Their ``loss`` is Huber's, with its bend at one unit, so that any two fits can be compared.
    The rows count for less by the factor ``design_effect``, which is in the ``noise``'s variance.
    """

    joint: JointModel
    target: Array
    prior: Prior
    posterior: GaussianPosterior
    loo_residual: Array
    tally: Tally
    mean_leverage: float
    loss: float
    design_effect: float
    noise: float

    @classmethod
    def of(
        cls,
        joint: JointModel,
        stand_ins: StandIns,
        target: Array | None = None,
        design_effect: float = 1.0,
    ) -> "LeastSquares":
        """Climb from the terms' first variances to the nearest mode of the evidence.

        By default the target is the winsorised response.
        """
        observed, states = joint.observed, [t.start(Random.seeded(0)) for t in joint.system.terms]
        if target is None:
            response = joint.model.response
            observed = rowwise(type(response).rough_values)(response, observed)
            target = _winsorised(observed, response.unit, Tally.of(observed.target))
        prior = Prior(joint.system, states, stand_ins)
        return _Regression(joint, target, design_effect, prior).climbed()

    def tempered(self, design_effect: float) -> "LeastSquares":
        """Climb on from here under another design effect."""
        return _Regression(self.joint, self.target, design_effect, self.prior).climbed()

    def refitted(self, joint: JointModel, target: Array, prior: Prior) -> "LeastSquares":
        """Fit another target, and leave the variances where the ``prior`` has them."""
        return _Regression(joint, target, self.design_effect, prior).moved(0 * prior.start)

    def from_rough(self, chosen: Collection[int], factor: float) -> "LeastSquares":
        """Fit again, from a large ``factor`` times the ``chosen`` terms' first variances.

        The evidence can prefer a straight line to a cycle that predicts far better. So those
        variances first come down together, for as long as that lowers the leave-one-out loss. The
        climb goes on from there, and counts only if it lowers the loss further.
        """
        system, constants = self.joint.system, self.joint.constants
        states, sizing = list(self.prior.states(self.prior.start)), np.zeros(len(self.prior.start))
        for k in chosen:
            states[k] = system.terms[k].start(Random.seeded(0))
            sizing[self.prior.of_term[k]] = self.prior.sizing(k)
        usual = Prior(system, states, self.prior.stand_ins)
        rough = usual.at(usual.start + math.log(factor) * sizing)
        regress = partial(_Regression, self.joint, self.target, self.design_effect)
        regression = regress(rough)
        best, step = regression.moved(0 * sizing), -constants.smoothing_step * sizing
        for _ in range(constants.curve_rounds):
            if (smoother := regression.moved(step)).loss > best.loss:
                break
            best = smoother
        return min(best, regress(best.prior).climbed(), key=lambda fit: fit.loss)

    def kept_rough(self, chosen: Collection[int]) -> "LeastSquares":
        """Return a copy in whose model some terms cannot get much smoother than they are here."""
        joint, states = self.joint, self.prior.states(self.prior.start)
        model, pairs = joint.model, enumerate(joint.model.terms)
        terms = tuple(term._at_least(states[k]) if k in chosen else term for k, term in pairs)
        joint = replace(
            joint, model=model.with_terms(terms), system=replace(joint.system, terms=terms)
        )
        return replace(self, joint=joint, prior=Prior(joint.system, states, self.prior.stand_ins))

    def freedom(self, term: int) -> Array:
        """Return the share of each of a term's coefficients that the data decide."""
        return self.posterior.freedom[self.joint.system.members[term].ranks]

    def begin(self, likelihood: WorkingLikelihood, tau: float) -> Propagation:
        """Shift the fit to the residuals' quantile, under the precision that sites will average."""
        sites = _shifted_sites(likelihood, self.loo_residual, float(self.tally.quantiles(tau)))
        target = likelihood.observed.target
        return Propagation(self.joint, self.prior, target, sites, self.posterior.mean)


class _Regression:
    """Normal sites, whose common variance, the ``noise``, follows the residuals.

    A curve that adapts would bend to any outlier. So in a model with one, a row counts less if its
    leave-one-out residual is large, by Huber's weights.
    """

    def __init__(
        self, joint: JointModel, target: Array, design_effect: float, prior: Prior
    ) -> None:
        self._joint, self._design_effect = joint, design_effect
        self._noise = design_effect * joint.model.response.unit**2
        self._adapts = any(term._shaping for term in joint.system.terms)
        sites = _normal_sites(joint.observed, target, target, math.inf, self._noise)
        self._fit = Propagation(joint, prior, target, sites, np.zeros(joint.system.size))

    def climbed(self) -> LeastSquares:
        """Move the variances towards their mode: all the way only if knots depend on that."""
        fit, constants = self._fit, self._joint.constants
        fewest = constants.start_rounds if len(fit.prior.start) or fit.prior.stand_ins else 0
        longest = constants.start_move if self._adapts else constants.longest_move
        for done in range(1, 1 + (constants.curve_rounds if self._adapts else fewest)):
            before = self._noise
            fit.climb(*self._reweighted(), longest)
            unrest = max(fit.ascent.distance, abs(before / self._noise - 1))
            if done >= fewest and unrest < constants.start_tolerance:
                break
        return self._result()

    def moved(self, step: Array) -> LeastSquares:
        """Add a step to the log variances."""
        sites, sums = self._reweighted()
        self._fit.solve(sites, sums, sums.centre, self._fit.posterior.log_variances + step)
        return self._result()

    def _reweighted(self) -> tuple[Sites, SiteSums]:
        joint, rows, posterior = self._joint, self._fit.rows, self._fit.posterior
        observed, count, before = joint.observed, joint.model.training.count, self._noise
        spread = math.sqrt(before / self._design_effect)
        bend = joint.constants.huber * spread if self._adapts else math.inf
        residuals = observed, rows.residual, rows.loo_residual, bend
        sites = _normal_sites(*residuals, before)
        gram = later(_gram, sites, joint.design, observed) if self._adapts else None
        squares, score = _squares_and_score(sites, rows, joint.design, observed)
        self._noise = max(self._design_effect * before * squares / count, count * joint.least_sd**2)
        factor, unscaled = before / self._noise, gram() if gram else posterior.sums.gram
        sums = SiteSums(posterior.mean, factor * unscaled, factor * score)
        return kept(_normal_sites(*residuals, self._noise)), sums

    def _result(self) -> LeastSquares:
        joint, fit, posterior = self._joint, self._fit, self._fit.posterior
        loo_residual, unit = kept(fit.rows.loo_residual), joint.model.response.unit
        sums = later(_parameters_and_loss, fit.rows, joint.observed, unit)
        tally = Tally.of(loo_residual, joint.observed.case_weights)
        mean_leverage, loss = np.divide(sums(), joint.model.training.count).tolist()
        prior = fit.prior.at(posterior.log_variances)
        checks = loo_residual, tally, mean_leverage, loss
        return LeastSquares(
            joint, fit.target, prior, posterior, *checks, self._design_effect, self._noise
        )


@rowwise
def _winsorised(observed: Observations, unit: float, tally: Tally) -> Array:
    values = observed.winsorised(unit, tally)
    return values if observed.offset is None else values - observed.offset


@rowwise
def _normal_sites(
    observed: Observations, residual: Array, loo_residual: Array, bend: float, noise: float
) -> Sites:
    """Return sites with the precision ``min(1, bend / |r_loo|) / noise``."""
    shares = observed.weighted(1 / np.maximum(np.abs(loo_residual) / bend, 1.0))
    precision = (shares if observed.copies is None else shares / observed.copies) / noise
    return Sites(precision, precision * residual)


@summed
def _gram(sites: Sites, design: JointDesign, observed: Observations) -> Array:
    return design.gram(observed.copied(sites.precision))


@summed
def _squares_and_score(
    sites: Sites, rows: RowPosterior, design: JointDesign, observed: Observations
) -> tuple[float, Array]:
    """Sum ``r r_loo``, which is unbiased for the noise, times the sites' precision; and score."""
    slopes = observed.copied(sites.slope)
    return float(np.abs(slopes * rows.loo_residual).sum()), design.totals(slopes)


@summed
def _parameters_and_loss(
    rows: RowPosterior, observed: Observations, unit: float
) -> tuple[float, float]:
    losses = huber(1.0, rows.loo_residual / unit)
    parameters = observed.weighted(rows.site_precision) @ rows.variance
    return float(parameters), float(observed.weighted(losses).sum())


@rowwise
def _shifted_sites(likelihood: WorkingLikelihood, loo_residual: Array, shift: float) -> Sites:
    """Return sites that pull by the ``shift``, and by half of each row's score beyond that."""
    scores = likelihood.site_inverse_scales * (likelihood.tau - (loo_residual < shift))
    expected = likelihood.expected_precision
    return Sites(expected, expected * shift + scores / 2)
