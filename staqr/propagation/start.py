"""Where expectation propagation begins: one least-squares fit for all quantiles."""

from dataclasses import dataclass

import numpy as np

from staqr.model.response import Response, quantiles
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.propagation.iteration import Likelihood, Propagation
from staqr.propagation.prior import Prior, StandIns
from staqr.propagation.system import System
from staqr.sampler.level import Level

_ROUNDS = 3  # for the variances and the noise to find their order of magnitude
FINEST = 1e-6
"""The least standard deviation of a fit, in spreads of the response.

Data without noise would take it to zero, and any prior under the rounding of their precision.
"""


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A fit to the tamed response: its prior, coefficients, left-out residuals, mean leverage."""

    response: Response
    prior: Prior
    coefficients: Array
    left_out: Array
    leverage: float

    @classmethod
    def of(cls, system: System, response: Response, stand_ins: StandIns) -> "LeastSquares":
        """Fit with normal sites, whose variance follows the residuals."""
        states = [term.start(Random.seeded(0)) for term in system.terms]
        prior, tamed = Prior(system, states, stand_ins), response.tamed()
        shares = response.weighted(np.ones(len(tamed)))
        shares = shares if response.copies is None else shares / response.copies
        target = tamed if response.offset is None else tamed - response.offset
        weights, pulled = shares / response.unit**2, tamed - response.values
        fit = Propagation(prior, response, np.zeros(system.size), weights, weights * target)
        for _ in range(_ROUNDS if len(prior.start) or stand_ins else 0):
            residual = fit.residual + pulled
            noise = np.average(np.abs(residual * (fit.left_out + pulled)), weights=response.weights)
            fit.weights = shares / max(noise, response.count * (FINEST * response.unit) ** 2)
            fit.slopes = fit.weights * residual
            fit.climb()
        prior = Prior(system, prior.states(fit.given.point), stand_ins)
        leverage = float(np.average(fit.weights * fit.variance, weights=response.weights))
        return cls(response, prior, fit.given.mean, fit.left_out + pulled, leverage)

    def begin(self, level: Level) -> Propagation:
        """Shift the fit to the residuals' quantile, under the weights that sites will average."""
        likelihood = Likelihood.of(level, self.response)
        shift = quantiles(self.left_out, np.array([level.tau]), self.response.weights)[0]
        weights = likelihood.expected.copy()
        slopes = weights * shift + likelihood.rates * (level.tau - (self.left_out < shift)) / 2
        return Propagation(self.prior, self.response, self.coefficients, weights, slopes)
