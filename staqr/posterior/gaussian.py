"""The posterior under normal sites, in which other variances cost a factorisation and no rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from staqr.numerics.jit import Array
from staqr.posterior import constants
from staqr.posterior.prior import Prior
from staqr.posterior.quantile import Approximation
from staqr.posterior.system import System


@dataclass(frozen=True, eq=False)
class SiteSums:
    """The log likelihood of all sites: ``score' s - s' gram s / 2`` at ``centre + s``."""

    centre: Array
    gram: Array
    score: Array


class GaussianPosterior:
    """The coefficients' posterior ``N(mean, (gram + K)^-1)``, given the sites and the variances.

    ``precision`` has the values of the prior's ``K``, and ``step`` leads from the sums' centre to
    the mean. ``log_evidence`` is the log variances' log posterior, up to a constant.
    """

    def __init__(self, sums: SiteSums, prior: Prior, log_variances: Array) -> None:
        self.sums, self.prior, self.log_variances = sums, prior, log_variances
        self.system, deviation = prior.system, sums.centre - prior.mean
        self.precision, self._log_prior = prior.evaluate(log_variances)
        self.normal = self.system.normal(sums.gram, self.precision)
        pull = self.system.pull(self.precision, deviation)
        self.step = self.normal.solve(sums.score - pull)
        self.mean = sums.centre + self.step
        gain = self.step @ (sums.score - pull) - deviation @ pull
        self.log_evidence = float(self._log_prior + gain / 2 - self.normal.log_root)

    @classmethod
    def of(cls, system: System, fitted: Approximation) -> "GaussianPosterior":
        """Factorise an approximation at the mode of its variances."""
        centre, score = system.in_block_order(fitted.centre), system.in_block_order(fitted.score)
        prior = Prior(system, fitted.states, fitted.stand_ins)
        return cls(
            SiteSums(centre, system.as_gram(fitted.gram), score), prior, fitted.log_variances
        )

    def at(self, log_variances: Array) -> "GaussianPosterior":
        """Return the posterior under the same sites and other variances."""
        return GaussianPosterior(self.sums, self.prior, log_variances)

    def log_prior_mass(self) -> float:
        """Return the log evidence less the sites' log likelihood at the posterior mean."""
        deviation = self.mean - self.prior.mean
        pull = self.system.pull(self.precision, deviation)
        return float(self._log_prior - deviation @ pull / 2 - self.normal.log_root)

    @cached_property
    def covariance(self) -> Array:
        """The covariance at the places of a gram: the *selected inverse*."""
        return self.normal.covariance()

    def gradient(self, among: Iterable[int] | None = None) -> Array:
        """Differentiate the log evidence in all log variances, or in some."""
        system, deviation = self.system, self.mean - self.prior.mean
        rows, columns = system.block.entries[:, 0], system.block.entries[:, 1]
        products = self.covariance[system.stored] + deviation[rows] * deviation[columns]
        chosen = range(len(self.log_variances)) if among is None else among
        return self.prior.gradient(self.log_variances, products, chosen)

    def laplace_covariance(self) -> Array:
        """Return the log variances' covariance by Laplace's method, made positive definite."""
        size, slope, step = len(self.log_variances), self.gradient(), constants.CURVATURE_STEP
        slopes = [self.at(self.log_variances + step * axis).gradient() for axis in np.eye(size)]
        curvature = (slope - np.reshape(slopes, (size, size))) / step
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return np.asarray(vectors / np.maximum(np.abs(values), constants.WIDEST**-2) @ vectors.T)
