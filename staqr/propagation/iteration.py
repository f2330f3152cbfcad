"""Expectation propagation at one quantile (Minka, 2001), with all sites updated at once.

Each row's likelihood is replaced by a normal *site*. Taking the site out of the row's predictor
leaves its *cavity*, which is its leave-one-out prediction. The new site is the one that, with the
cavity, has the mean and variance of the cavity times the true likelihood.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from staqr.numerics.jit import Array
from staqr.partitions.parts import Parts
from staqr.posterior.level import Surrogate
from staqr.propagation.ascent import Ascent
from staqr.propagation.audit import Audit
from staqr.propagation.evidence import Given, Sites
from staqr.propagation.overshoot import Overshoot
from staqr.propagation.prior import Prior
from staqr.propagation.ridges import Explorer, trace
from staqr.propagation.rows import Cavities, Likelihood, RowSites

_TOLERANCE = 0.02  # the fitted values' distance from rest, in standard deviations
_MOST_ITERATIONS = 80
_MANY_ROWS = 5  # in the tail for each coefficient, from which the sites mostly hold at any variance
_AGREED, _MOST_REFRESHES = 0.2, 4  # for two log evidences
_LONG_STEP = 3.0  # standard deviations of a fitted value, beyond which the sites say little
_STEP, _LEAST_STEP = 0.8, 0.1
_FIRST_FLOOR, _LAST_FLOOR = 0.3, 1e-3  # of a row's expected weight; without one, ties diverge


class _Move(NamedTuple):
    """New ``sites``, and a function that waits for their ``sums``."""

    sites: Parts[RowSites]
    sums: Callable[[], tuple[Array, Array]]


class Propagation:
    """The posterior ``given`` the sites of all rows, and the cavities of those ``rows``.

    The terms explain the ``target``, and the first ``sites`` have their slopes at the ``centre``.
    """

    def __init__(
        self, prior: Prior, target: Parts[Array], sites: Parts[RowSites], centre: Array
    ) -> None:
        self._prior, self._system, self._target = prior, prior.system, target
        self._ascent, self._step, self.iterations = Ascent(prior), _STEP, 0
        self._ahead: dict[tuple[object, ...], _Move] = {}
        self.distance = math.inf
        """How far the fitted values are from rest, in standard deviations."""
        self._take(self._ask(sites), centre, prior.start)

    @property
    def converged(self) -> bool:
        """Whether the last iteration hardly moved anything."""
        return self.distance < _TOLERANCE

    def advance(self, likelihood: Parts[Likelihood], *, again: bool = False) -> None:
        """Move every site towards the tilted moments, and the variances towards their mode.

        If it is to be done ``again``, partitions make the likeliest next move while they report on
        this one. An iteration then takes one pass over the rows.
        """
        step, earlier, ahead, self._ahead = self._step, self.rows, self._ahead, {}
        move = ahead.pop((earlier, likelihood, step), None) or self._move(likelihood, step)
        self.climb(move.sites, Sites(self.given.mean, *move.sums()))
        overshoot = Overshoot(self.given, self.rows, likelihood)
        if again and not self.rows.in_memory:
            self._ahead[self.rows, likelihood, self._longer] = self._move(likelihood, self._longer)
        if self._watch() >= _LONG_STEP and (share := overshoot.share_to_keep()) < 1:
            self._ahead = {}
            restrained = self.rows.map(Cavities.held_back, earlier, move.sites, share)
            self._take(self._ask(restrained), self.given.mean, self.given.point)
            self._watch()
        self.distance = max(self.distance / step, self._ascent.distance)

    def climb(self, sites: Parts[RowSites], sums: Sites) -> None:
        """Move the variances, and solve for new sites with their slopes at the posterior mean."""
        self._ascent.step(self.given)
        self.iterations += 1
        self._solve(sites, sums, sums.centre, self._ascent.point)

    def rescale(self, factor: Parts[Array] | float) -> None:
        """Follow a likelihood whose ``1 / sigma`` has grown by this factor."""
        self.rows: Parts[Cavities] = self.rows.map(Cavities.rescaled, factor)
        self.distance = math.inf

    def settle(self, likelihood: Parts[Likelihood]) -> None:
        """Advance until nothing moves, or for as long as that is worth waiting for."""
        while not self.converged and self.iterations < _MOST_ITERATIONS:
            self.advance(likelihood, again=True)
        self._ahead = {}

    def explorer(self, likelihood: Parts[Likelihood]) -> Explorer:
        """Return a function that takes a copy of the sites along to other variances.

        A site far from the fit is a straight line, which would reward any variance. So wherever the
        evidence of the sites and that of the likelihood part, the sites are brought up to date.
        """
        own = copy.copy(self)
        own.rows = self.rows.map(Cavities.pulled_in, self._system.unit)  # lest one swamp the sums
        own._target = own.rows.map(
            lambda rows, design, mean: rows.residual + design.product(mean),
            self._system.design,
            self.given.mean,
        ).kept()
        at_mode = own._log_evidence(likelihood)()
        misfit = at_mode - own.given.log_evidence

        def evidence() -> float:
            found = own._log_evidence(likelihood)
            own._watch()
            return found()

        def explore(point: Array) -> tuple[Given, float]:
            nonlocal misfit
            own._solve(
                own.rows.map(Cavities.unmoved).kept(), own.given.sites, own.given.mean, point
            )
            found, expected = evidence(), own.given.log_evidence + misfit
            for _ in range(_MOST_REFRESHES):
                if abs(found - expected) < _AGREED:
                    break
                own._take(own._move(likelihood, own._step, _LAST_FLOOR), own.given.mean, point)
                found, expected = evidence(), found
            misfit = found - own.given.log_evidence
            return own.given, found - at_mode

        return explore

    def surrogate(self, likelihood: Parts[Likelihood]) -> Surrogate:
        """Trace the variances' posterior, and return what a fit keeps, but for the rows' part."""
        prior, sizes = self._prior, np.array([len(own.ranks) for own in self._system.members])
        doubtful = np.zeros(0, dtype=bool)
        if len(prior.owners):
            tail_rows = likelihood.total(lambda own: np.minimum(own.taus, 1 - own.taus).sum())
            doubtful = tail_rows < _MANY_ROWS * sizes[prior.owners]
        audit = Audit(self.given, self.rows, likelihood)
        ridges, closed = trace(self.given, partial(self.explorer, likelihood), audit, doubtful)
        mean, states = self._system.in_model_order(self.given.mean), prior.states(self.given.point)
        none, converged = np.empty(0), self.converged and closed
        return Surrogate(mean, states, none, none, none, none, ridges, converged, prior.stand_ins)

    @property
    def _longer(self) -> float:
        return min(self._step * 1.15, _STEP)

    def _move(self, likelihood: Parts[Likelihood], step: float, floor: float = 0.0) -> _Move:
        floor = floor or max(_FIRST_FLOOR * 0.5**self.iterations, _LAST_FLOOR)
        response = self._system.response
        return self._ask(self.rows.map(Cavities.moved, likelihood, response, floor, step))

    def _ask(self, sites: Parts[RowSites]) -> _Move:
        sums = sites.kept().later(RowSites.sums, self._system.design, self._system.response)
        return _Move(sites, sums)

    def _take(self, move: _Move, centre: Array, point: Array) -> None:
        self._solve(move.sites, Sites(centre, *move.sums()), centre, point)

    def _solve(self, sites: Parts[RowSites], sums: Sites, centre: Array, point: Array) -> None:
        """Compute the posterior, and the cavities of sites whose slopes are at ``centre``."""
        self.given = given = Given(sums, self._prior, point)
        posterior = centre, given.step + (sums.centre - centre), given.covariance
        design, least = self._system.design, self._system.least_variance
        self.rows = sites.map(RowSites.cavities, design, self._target, posterior, least)

    def _watch(self) -> float:
        """Measure the last change and return its largest. Shorten the step if it swung back."""
        squares, agreement, span = self.rows.total(Cavities.motion)
        self._step = max(self._step * 0.6, _LEAST_STEP) if agreement < 0 else self._longer
        self.distance = math.sqrt(squares / self._system.rows)
        return float(max(-span.low, span.high))

    def _log_evidence(self, likelihood: Parts[Likelihood]) -> Callable[[], float]:
        of_rows = self.rows.later(Cavities.log_evidence, likelihood, self._system.response)
        of_prior = self.given.log_prior_mass()
        return lambda: float(of_rows() + of_prior)
