"""The posterior given the sites, in which a new variance costs one factorisation and no rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from staqr.numerics.jit import Array
from staqr.posterior.level import Level
from staqr.propagation.prior import Prior
from staqr.propagation.rows import RowSites
from staqr.propagation.system import System

_NUDGE = 0.05  # of a log variance, in a forward difference of the gradient
_WIDEST = 4.0  # standard deviation of a log variance, where the evidence is flat or convex


@dataclass(frozen=True, eq=False)
class Sites:
    """The log likelihood of the sites: ``score' s - s' gram s / 2`` at ``centre + s``."""

    centre: Array
    gram: Array
    score: Array


class Given:
    """The normal posterior of the coefficients, given the sites and a ``point`` of the prior."""

    def __init__(self, sites: Sites, prior: Prior, point: Array) -> None:
        self.sites, self.prior, self.point = sites, prior, point
        system, deviation = prior.system, sites.centre - prior.mean
        self.precision, self._log_prior = prior.evaluate(point)
        self.normal = system.normal(sites.gram, self.precision)
        pull = system.pull(self.precision, deviation)
        self.step = self.normal.solve(sites.score - pull)
        self.mean = sites.centre + self.step
        gain = self.step @ (sites.score - pull) - deviation @ pull
        self.log_evidence = float(self._log_prior + gain / 2 - self.normal.log_root)

    @classmethod
    def restored(cls, system: System, level: Level) -> "Given":
        """Factorise a posterior that was found earlier."""
        surrogate = level.surrogate
        assert surrogate is not None
        if (sums := level.sums) is None:
            rows = RowSites(surrogate.weights, surrogate.slopes)
            found = rows.sums(system.design.whole, system.response.whole)
            sites = Sites(system.in_block_order(surrogate.mean), *found)
        else:
            centre, score = system.in_block_order(sums.centre), system.in_block_order(sums.score)
            sites = Sites(centre, system.from_matrix(sums.gram), score)
        prior = Prior(system, surrogate.states, surrogate.stand_ins)
        return cls(sites, prior, prior.start)

    def at(self, point: Array) -> "Given":
        """Return the posterior under the same sites at another point."""
        return Given(self.sites, self.prior, point)

    def log_prior_mass(self) -> float:
        """Return the log evidence less the sites' log likelihood at the posterior mean."""
        deviation = self.mean - self.prior.mean
        pull = self.prior.system.pull(self.precision, deviation)
        return float(self._log_prior - deviation @ pull / 2 - self.normal.log_root)

    @cached_property
    def covariance(self) -> Array:
        """The selected inverse."""
        return self.normal.covariance()

    def gradient(self, among: Iterable[int] | None = None) -> Array:
        """Differentiate the log evidence in all coordinates of the point, or in some."""
        system, deviation = self.prior.system, self.mean - self.prior.mean
        rows, columns = system.block.entries[:, 0], system.block.entries[:, 1]
        products = self.covariance[system.stored] + deviation[rows] * deviation[columns]
        chosen = range(len(self.point)) if among is None else among
        return self.prior.gradient(self.point, products, chosen)

    def spread(self) -> Array:
        """Return the point's covariance by Laplace's approximation, made positive definite."""
        size, slope = len(self.point), self.gradient()
        slopes = [self.at(self.point + _NUDGE * unit).gradient() for unit in np.eye(size)]
        curvature = (slope - np.reshape(slopes, (size, size))) / _NUDGE
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return np.asarray(vectors / np.maximum(np.abs(values), _WIDEST**-2) @ vectors.T)
