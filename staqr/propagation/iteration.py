"""Expectation propagation at one quantile (Minka, 2001), with all sites updated at once.

Each row's likelihood is replaced by a normal *site*. Taking the site out of the row's predictor
leaves its *cavity*, which is its leave-one-out prediction. The new site is the one that, with the
cavity, has the mean and variance of the cavity times the true likelihood.
"""

import copy
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from staqr.model.response import Response
from staqr.numerics import tilted
from staqr.numerics.jit import Array
from staqr.propagation.ascent import Ascent
from staqr.propagation.evidence import Given, Sites
from staqr.propagation.overshoot import share_to_keep
from staqr.propagation.prior import Prior
from staqr.propagation.ridges import Explorer, trace
from staqr.sampler.level import Level, Surrogate

MOST_WIDENING = 1e4
"""How many times a cavity's variance can exceed the posterior's, within double precision."""

_TOLERANCE = 0.02  # the fitted values' distance from rest, in standard deviations
_MOST_ITERATIONS = 80
_MANY_ROWS = 5  # in the tail for each coefficient, from which the sites hold at any variance
_AGREED, _MOST_REFRESHES = 0.2, 4  # for two log evidences
_REMOTE = 1e6
_LONG_STEP = 3.0  # standard deviations of a fitted value, beyond which the sites say little
_STEP, _LEAST_STEP = 0.8, 0.1
_FIRST_FLOOR, _LAST_FLOOR = 0.3, 1e-3  # of a row's expected weight; without one, ties diverge


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Each row's level, its ``1 / sigma``, and the weight that its site is expected to have."""

    taus: Array
    rates: Array
    expected: Array

    @classmethod
    def of(cls, level: Level, response: Response) -> "Likelihood":
        """Spell out a level whose scale is fixed, for one site of each row."""
        assert level.scale is not None
        own = level.rates / level.scale
        rates = response.weighted(own if response.copies is None else own / response.copies)
        return cls(level.asymmetries, rates, level.tau * (1 - level.tau) * own * rates)


class Propagation:
    """The sites of all rows, and the posterior and cavities that go with them.

    A site has the precision ``weights`` and, at the posterior mean, the log density's ``slopes``.
    The ``residual`` and its ``variance`` are the posterior's. ``left_out`` and ``cavity`` are the
    same without the row's own site.
    """

    def __init__(
        self, prior: Prior, response: Response, centre: Array, weights: Array, slopes: Array
    ) -> None:
        self._prior, self._response, self._design = prior, response, prior.system.design
        self._least = (1e-15 * response.unit) ** 2  # a row of zeros has no variance
        self.weights, self.slopes, self.iterations = weights, slopes, 0
        self.residual = response.less_offset() - self._design.product(centre)
        self._ascent, self._step, self._change = Ascent(prior), _STEP, np.zeros(len(weights))
        self.distance = math.inf
        """How far the fitted values are from rest, in standard deviations."""
        self._solve(centre, prior.start)

    @property
    def converged(self) -> bool:
        """Whether the last iteration hardly moved anything."""
        return self.distance < _TOLERANCE

    def advance(self, likelihood: Likelihood) -> None:
        """Move every site towards the tilted moments, and the variances towards their mode."""
        step, pushes = self._step, -self.slopes
        self._move_sites(likelihood, max(_FIRST_FLOOR * 0.5**self.iterations, _LAST_FLOOR))
        pushes += self.slopes
        self.climb()
        self._restrain(likelihood, pushes)
        self.distance = max(self.distance / step, self._ascent.distance)

    def climb(self) -> None:
        """Move the variances, and solve for the sites as they now are."""
        self._ascent.step(self.given)
        self.iterations += 1
        self._solve(self.given.mean, self._ascent.point)

    def rescale(self, factor: Array | float) -> None:
        """Follow a likelihood whose ``1 / sigma`` has grown by this factor."""
        self.weights *= factor
        self.slopes *= factor
        self.distance = math.inf

    def settle(self, likelihood: Likelihood) -> None:
        """Advance until nothing moves, or for as long as that is worth waiting for."""
        while not self.converged and self.iterations < _MOST_ITERATIONS:
            self.advance(likelihood)

    def explorer(self, likelihood: Likelihood) -> Explorer:
        """Return a function that takes a copy of the sites along to other variances.

        A site far from the fit is a straight line, which would reward any variance. So wherever the
        evidence of the sites and that of the likelihood part, the sites are brought up to date.
        """
        own = copy.copy(self)
        # So far out a row is linear in the predictor, and a gross outlier would swamp the sums.
        reach = _REMOTE * (np.sqrt(self.cavity) + self._response.unit)
        own.weights, own.slopes = self.weights.copy(), self.slopes.copy()
        own.residual, own.left_out = np.clip([self.residual, self.left_out], -reach, reach)
        at_mode = own._log_evidence(likelihood)
        misfit = at_mode - own.given.log_evidence

        def explore(point: Array) -> tuple[Given, float]:
            nonlocal misfit
            own._solve(own.given.mean, point, sites=own.given.sites)
            found, expected = own._log_evidence(likelihood), own.given.log_evidence + misfit
            for _ in range(_MOST_REFRESHES):
                if abs(found - expected) < _AGREED:
                    break
                own._move_sites(likelihood, _LAST_FLOOR)
                own._solve(own.given.mean, point)
                found, expected = own._log_evidence(likelihood), found
            misfit = found - own.given.log_evidence
            return own.given, found - at_mode

        return explore

    def surrogate(self, likelihood: Likelihood) -> Surrogate:
        """Trace the variances' posterior, and return what a fit keeps."""
        tail_rows = float(np.minimum(likelihood.taus, 1 - likelihood.taus).sum())
        sizes = np.array([len(member.ranks) for member in self._prior.system.members])
        doubtful = tail_rows < _MANY_ROWS * sizes[self._prior.owners]
        ridges, closed = trace(self.given, partial(self.explorer, likelihood), doubtful)
        prior, rows = self._prior, (self.weights, self.slopes, self.left_out, self.cavity)
        mean, states = prior.system.in_model_order(self.given.mean), prior.states(self.given.point)
        return Surrogate(mean, states, *rows, ridges, self.converged and closed, prior.stand_ins)

    def _move_sites(self, likelihood: Likelihood, floor: float) -> None:
        score, curvature = np.empty((2, len(self.weights)))
        rows = likelihood.taus, likelihood.rates, self._response.sides
        tilted.moments(self.left_out, self.cavity, *rows, score, curvature)
        sites = self.weights, self.slopes
        tilted.move_sites(
            self.cavity, score, curvature, likelihood.expected, floor, self._step, *sites
        )

    def _restrain(self, likelihood: Likelihood, pushes: Array) -> None:
        """Take back part of the slopes' last ``pushes``, if they have sent the fit too far."""
        if np.abs(self._change).max() < _LONG_STEP:
            return
        change = self._change * np.sqrt(self.variance)
        # The posterior mean may have more loss than the mode: about one for each free parameter.
        slack = 1 + float(self._response.copied(self.weights) @ self.variance)
        rows = self.residual, change, likelihood.taus, likelihood.rates
        if (share := share_to_keep(self.given, self._response, rows, slack)) < 1:
            self.slopes -= (1 - share) * pushes
            self._solve(self.given.mean, self.given.point)

    def _log_evidence(self, likelihood: Likelihood) -> float:
        """Return the log evidence with each site taken out and its row's likelihood put in."""
        masses, rows = (
            np.empty(len(self.weights)),
            (likelihood.taus, likelihood.rates, self._response.sides),
        )
        tilted.log_masses(self.left_out, self.cavity, *rows, masses)
        masses += (np.log(self.cavity / self.variance) + self.cavity * self.slopes**2) / 2
        return float(self._response.copied(masses).sum() + self.given.log_prior_mass())

    def _solve(self, centre: Array, point: Array, sites: Sites | None = None) -> None:
        """Compute the posterior and the cavities from sites whose slopes are at ``centre``.

        ``sites`` has their sums, if they have not moved.
        """
        design, weights, slopes = self._design, self.weights, self.slopes
        if sites is None:
            copied = self._response.copied
            sites = Sites(centre, design.gram(copied(weights)), design.totals(copied(slopes)))
        self.given = Given(sites, self._prior, point)
        change = design.product(self.given.step + (sites.centre - centre))
        self.variance = design.variances(self.given.covariance)
        self.left_out, self.cavity = np.empty((2, len(weights)))
        posterior, cavities = (self.residual, self.variance), (self.left_out, self.cavity)
        tilted.cavities(change, weights, slopes, self._least, MOST_WIDENING, *posterior, *cavities)
        # Shorten the step when two moves oppose each other, and lengthen it when they do not.
        opposed = 2 * change @ self._change < -self._change @ self._change
        self._step = (
            max(self._step * 0.6, _LEAST_STEP) if opposed else min(self._step * 1.15, _STEP)
        )
        self._change, self.distance = change, float(np.sqrt(change @ change / len(change)))
