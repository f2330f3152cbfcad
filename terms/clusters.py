"""The moves of a mixture's labels and locations, for groups that are deviations from a population.

The process says nothing of where the mixture lies as a whole. That is fixed by what holds for a
sample of ``G`` groups from a population with mean zero: their average effect is normal around zero
with the covariance ``(between + within) / G``. This *tie* makes the fixed effects the population's
means, with the uncertainty that sampling the groups gives them.

Two models give the effects that prior. The Gaussian draw uses the one that ties the average
location, which keeps its precision sparse. The moves here use the one that ties the average effect,
which stays loose when there is a single cluster. They differ only in the locations' common offset,
so drawing that afresh passes from one to the other.
"""

from typing import NamedTuple

import numpy as np

from staqr.numerics import mixture
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.terms import constants, sticks
from staqr.terms.contract import Conditional, State


def centre_and_between(locations: Array, labels: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of the groups' locations."""
    shares = np.bincount(labels, minlength=len(locations)) / len(labels)
    centred = locations - (centre := shares @ locations)
    return centre, centred.T * shares @ centred


class _Posterior(NamedTuple):
    """The occupied locations' normal conditional, and the summed ``pulls`` of their groups."""

    occupied: Array
    means: Array
    covariances: Array
    pulls: Array

    @property
    def pulled_covariance(self) -> Array:
        """The covariance of what the locations add to the sum of the groups' effects."""
        return np.asarray((self.pulls @ self.covariances @ self.pulls.mT).sum(axis=0))

    def pulled(self, locations: Array) -> Array:
        """Return what these locations add to the sum of the groups' effects."""
        return np.asarray(np.einsum("kab,kb->a", self.pulls, locations))


class Clusters:
    """One round of moves, with the groups' effects integrated out.

    Each group's effects follow their conditional mean, which keeps their whitened value. A move
    that is reversible without the tie is a proposal, which the tie then accepts or rejects.
    """

    def __init__(self, state: State, likelihood: Conditional, within: Array, rng: Random) -> None:
        size, design = len(within), likelihood.design
        self._effects = likelihood.coefficients.reshape(-1, size)[:-1].copy()
        self._within, self._rng, self._count = within, rng, len(self._effects)
        self._average = self._effects.mean(axis=0)
        offset = self._average + np.sqrt(within / self._count) * rng.standard_normal(size)
        self._labels, self._between = state["labels"], state["between"]
        self._locations, self._base_mean = state["locations"] + offset, state["base_mean"] + offset
        self._first = self._locations.take(self._labels, axis=0)
        self._evidence = np.empty((self._count, size, size + 1))
        self._pull = np.empty((self._count, size, size))
        rows = design.values, design.starts, *likelihood.by_distinct_row()
        mixture.group_evidence(*rows, 1 / within, self._evidence, self._pull)
        self._tie = self._log_tie(self._average, self._between)

    def relabel(self, weights: Array) -> None:
        """Propose every group's cluster from its conditional given the locations and weights."""
        labels, order = self._labels.copy(), np.argsort(-weights, kind="stable")
        locations = self._locations
        mixture.draw_labels(self._rng.stream, self._evidence, locations, weights, order, labels)
        if len(movers := np.flatnonzero(labels != self._labels)):
            steps = locations[labels[movers]] - locations[self._labels[movers]]
            moved = np.einsum("gab,gb->a", self._pull[movers], steps) / self._count
            self._try(labels, locations, self._average + moved)

    def regroup(self, base_variance: Array, concentration: float) -> None:
        """Propose a split or a merge and new locations, given the groups' average effect."""
        base = np.column_stack([np.diag(1 / base_variance), self._base_mean / base_variance])
        labels, components, rng = self._labels.copy(), len(self._locations), self._rng
        sticks.split_or_merge(labels, components, self._evidence, base, concentration, rng)
        before = after = self._posterior(self._labels, base)
        kept, gain = before.pulled(self._locations[before.occupied]), 0.0
        if not np.array_equal(labels, self._labels):
            after = self._posterior(labels, base)
            for sign, posterior in ((1, after), (-1, before)):
                gap = kept - posterior.pulled(posterior.means)
                gain += sign * mixture.log_normal(gap, posterior.pulled_covariance, 0 * gap)
        noise = np.linalg.cholesky(after.covariances) @ rng.standard_normal((*after.means.shape, 1))
        drawn, locations = after.means + noise[..., 0], self._locations.copy()
        missing = np.linalg.solve(after.pulled_covariance, kept - after.pulled(drawn))
        locations[after.occupied] = drawn + after.covariances @ after.pulls.mT @ missing
        self._try(labels, locations, self._average, gain)

    def reorder(self, concentration: float) -> Array:
        """Swap the components' labels, which leaves the tie as it is, and return their counts."""
        former = sticks.reorder(self._labels, len(self._locations), concentration, self._rng)
        self._labels, self._locations = np.argsort(former)[self._labels], self._locations[former]
        return np.bincount(self._labels, minlength=len(former))

    def finished(self) -> tuple[State, Array]:
        """Draw the average location from its normal conditional; return state and coefficients."""
        assigned = self._locations.take(self._labels, axis=0)
        effects = self._effects + np.einsum("gab,gb->ga", self._pull, assigned - self._first)
        scatter = self._between + np.diag(constants.SLACK * self._within)
        precision = np.linalg.inv(scatter) + np.diag(1 / self._within)
        root = np.linalg.cholesky(precision / self._count)
        noise = root @ self._rng.standard_normal(len(precision))
        centre = np.linalg.solve(precision, self._average / self._within + noise)
        relative = self._locations - assigned.mean(axis=0)
        state = {"labels": self._labels, "locations": relative, "between": self._between}
        return state, np.append(effects, centre)

    def _posterior(self, labels: Array, base: Array) -> _Posterior:
        occupied = np.flatnonzero(np.bincount(labels))
        members = 1.0 * (labels == occupied[:, None])
        totals, pulls = (
            (members @ by_group.reshape(self._count, -1)).reshape(-1, *by_group.shape[1:])
            for by_group in (self._evidence, self._pull)
        )
        totals += base
        covariances = np.linalg.inv(totals[..., :-1])
        return _Posterior(occupied, (covariances @ totals[..., -1:])[..., 0], covariances, pulls)

    def _log_tie(self, average: Array, between: Array) -> float:
        return mixture.log_normal(
            average * self._count**0.5, between, (1 + constants.SLACK) * self._within
        )

    def _try(self, labels: Array, locations: Array, average: Array, gain: float = 0.0) -> None:
        between = centre_and_between(locations, labels)[1]
        tie = self._log_tie(average, between)
        if gain + tie - self._tie > -self._rng.standard_exponential():
            self._labels, self._locations, self._average = labels, locations, average
            self._between, self._tie = between, tie
