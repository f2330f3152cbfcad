"""Where expectation propagation begins: one least-squares fit for all quantiles."""

from dataclasses import dataclass

import numpy as np

from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.numerics.variates import Random
from staqr.partitions.sharded import kept, later, rowwise, summed
from staqr.partitions.tally import Tally
from staqr.posterior.gaussian import SiteSums
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.prior import Prior
from staqr.posterior.quantile import StandIns
from staqr.propagation.iteration import Propagation
from staqr.propagation.joint import JointModel
from staqr.propagation.sites import RowPosterior, Sites


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A fit to the winsorised response, with a ``tally`` of its leave-one-out residuals."""

    joint: JointModel
    prior: Prior
    sums: SiteSums
    coefficients: Array
    loo_residual: Array
    tally: Tally
    mean_leverage: float

    @classmethod
    def of(cls, joint: JointModel, stand_ins: StandIns) -> "LeastSquares":
        """Fit with normal sites, whose variance follows the residuals."""
        system, observed, unit = joint.system, joint.observed, joint.model.response.unit
        states = [term.start(Random.seeded(0)) for term in system.terms]
        prior, noise, count = Prior(system, states, stand_ins), unit**2, joint.model.training.count
        target = _winsorised(observed, unit, Tally.of(observed.target))
        sites = _normal_sites(observed, target, noise)
        fit = Propagation(joint, prior, target, sites, np.zeros(system.size))
        for _ in range(joint.constants.start_rounds if len(prior.start) or stand_ins else 0):
            squares, score = _squares_and_score(fit.rows, joint.design, observed)
            factor = noise / (noise := max(squares / count, count * joint.least_sd**2))
            sites, last = kept(_normal_sites(observed, fit.rows.residual, noise)), fit.posterior
            fit.climb(sites, SiteSums(last.mean, factor * last.sums.gram, factor * score))
        posterior, loo_residual = fit.posterior, kept(fit.rows.loo_residual)
        parameters = later(_effective_parameters, fit.rows, observed)
        tally = Tally.of(loo_residual, observed.case_weights)
        prior, leverage = (
            Prior(system, prior.states(posterior.log_variances), stand_ins),
            parameters() / count,
        )
        return cls(joint, prior, posterior.sums, posterior.mean, loo_residual, tally, leverage)

    def begin(self, likelihood: WorkingLikelihood, tau: float) -> Propagation:
        """Shift the fit to the residuals' quantile, under the precision that sites will average."""
        sites = _shifted_sites(likelihood, self.loo_residual, float(self.tally.quantiles(tau)))
        target = self.joint.observed.target
        return Propagation(self.joint, self.prior, target, sites, self.coefficients)


@rowwise
def _winsorised(observed: Observations, unit: float, tally: Tally) -> Array:
    values = observed.winsorised(unit, tally)
    return values if observed.offset is None else values - observed.offset


@rowwise
def _normal_sites(observed: Observations, residual: Array, noise: float) -> Sites:
    shares = observed.weighted(np.ones(len(residual)))
    precision = (shares if observed.copies is None else shares / observed.copies) / noise
    return Sites(precision, precision * residual)


@summed
def _squares_and_score(
    rows: RowPosterior, design: JointDesign, observed: Observations
) -> tuple[float, Array]:
    """Sum residual times leave-one-out residual, which is unbiased for the noise's variance."""
    squares = observed.weighted(np.abs(rows.residual * rows.loo_residual)).sum()
    return squares, design.totals(observed.copied(rows.site_precision * rows.residual))


@summed
def _effective_parameters(rows: RowPosterior, observed: Observations) -> float:
    return float(observed.weighted(rows.site_precision) @ rows.variance)


@rowwise
def _shifted_sites(likelihood: WorkingLikelihood, loo_residual: Array, shift: float) -> Sites:
    """Return sites that pull by the ``shift``, and by half of each row's score beyond that."""
    scores = likelihood.site_inverse_scales * (likelihood.tau - (loo_residual < shift))
    expected = likelihood.expected_precision
    return Sites(expected, expected * shift + scores / 2)
