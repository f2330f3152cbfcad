"""Where expectation propagation begins: one least-squares fit for all quantiles."""

from dataclasses import dataclass

import numpy as np

from staqr.model.response import Response
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.numerics.variates import Random
from staqr.partitions.parts import Parts
from staqr.partitions.tally import Tally
from staqr.posterior.level import Level
from staqr.propagation.evidence import Sites
from staqr.propagation.iteration import Propagation
from staqr.propagation.prior import Prior, StandIns
from staqr.propagation.rows import Cavities, Likelihood, RowSites
from staqr.propagation.system import System

_ROUNDS = 3  # for the variances and the noise to find their order of magnitude
FINEST = 1e-6
"""The least standard deviation of a fit, in spreads of the response.

Data without noise would take it to zero, and any prior under the rounding of their precision.
"""


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A fit to the tamed response, with its ``left_out`` residuals and its mean ``leverage``."""

    prior: Prior
    sums: Sites
    coefficients: Array
    left_out: Parts[Array]
    tally: Tally
    leverage: float

    @classmethod
    def of(cls, system: System, stand_ins: StandIns) -> "LeastSquares":
        """Fit with normal sites, whose variance follows the residuals."""
        states = [term.start(Random.seeded(0)) for term in system.terms]
        prior, response, noise = Prior(system, states, stand_ins), system.response, system.unit**2
        target = response.map(_tamed, response.total(lambda own: Tally.of(own.less_offset())))
        fit = Propagation(
            prior, target, response.map(_normal, target, noise), np.zeros(system.size)
        )
        for _ in range(_ROUNDS if len(prior.start) or stand_ins else 0):
            squares, score = fit.rows.total(_noise, system.design, response)
            least = system.count * (FINEST * system.unit) ** 2
            factor = noise / (noise := max(squares / system.count, least))
            sites = response.map(_normal, fit.rows.map(lambda own: own.residual), noise).kept()
            fit.climb(sites, Sites(fit.given.mean, factor * fit.given.sites.gram, factor * score))
        prior = Prior(system, prior.states(fit.given.point), stand_ins)
        left_out = fit.rows.map(lambda own: own.left_out).kept()
        leverages = fit.rows.later(lambda own, r: r.weighted(own.weights) @ own.variance, response)
        tally = left_out.total(lambda own, r: Tally.of(own, r.weights), response)
        leverage = float(leverages() / system.count)
        return cls(prior, fit.given.sites, fit.given.mean, left_out, tally, leverage)

    def begin(self, level: Parts[Level], tau: float) -> Propagation:
        """Shift the fit to the residuals' quantile, under the weights that sites will average."""
        response = self.prior.system.response
        sites = level.map(_shifted, response, self.left_out, float(self.tally.quantiles(tau)))
        return Propagation(self.prior, response.map(Response.less_offset), sites, self.coefficients)


def _tamed(response: Response, tally: Tally) -> Array:
    tamed = response.tamed(tally)
    return tamed if response.offset is None else tamed - response.offset


def _normal(response: Response, residual: Array, noise: float) -> RowSites:
    shares = response.weighted(np.ones(len(residual)))
    weights = (shares if response.copies is None else shares / response.copies) / noise
    return RowSites(weights, weights * residual)


def _noise(rows: Cavities, design: JointDesign, response: Response) -> tuple[float, Array]:
    squares = response.weighted(np.abs(rows.residual * rows.left_out)).sum()
    return squares, design.totals(response.copied(rows.weights * rows.residual))


def _shifted(level: Level, response: Response, left_out: Array, shift: float) -> RowSites:
    likelihood = Likelihood.of(level, response)
    signs = likelihood.rates * (level.tau - (left_out < shift))
    return RowSites(likelihood.expected, likelihood.expected * shift + signs / 2)
