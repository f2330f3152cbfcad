"""The evidence at other variances than those that the sites were matched at.

The *sites' evidence* treats the sites as the likelihood, and needs no rows. But a site far from the
fit is a straight line, which rewards any variance. Where such a row is alone, as at the edge of a
curve's data, that evidence can rise for ever. The *true evidence* puts each row's likelihood in the
place of its site, at the cost of a pass over the rows.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.sharded import kept, later, rowwise, summed
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.variances import Slice
from staqr.propagation.iteration import Propagation
from staqr.propagation.sites import RowPosterior, row_posterior, unchanged_sites


class Evidence:
    """The true evidence around the mode, where a ``propagation`` has come to rest."""

    def __init__(self, propagation: Propagation, likelihood: WorkingLikelihood) -> None:
        self.mode, self.propagation = propagation.posterior, propagation
        self._joint, self.likelihood = propagation.joint, likelihood

    def error_of_sites(self, posterior: GaussianPosterior) -> Callable[[], float]:
        """Ask how much the sites understate a log evidence, beyond what they do at the mode."""
        rows, joint, step = self.rows, self._joint, posterior.mean - self.mode.mean
        sites, limits = unchanged_sites(rows), joint.variance_limits
        moved = row_posterior(
            sites, joint.design, rows.residual, step, posterior.covariance, limits
        )
        there, at_mode = self.ask(posterior, moved), self.at_mode
        by_sites = posterior.log_evidence - self.mode.log_evidence
        return lambda: there() - at_mode() - by_sites

    def ask(self, posterior: GaussianPosterior, rows: RowPosterior) -> Callable[[], float]:
        """Ask for the true log evidence of a posterior with these rows."""
        of_rows, of_prior = later(_of_rows, rows, self.likelihood), posterior.log_prior_mass()
        return lambda: of_rows() + of_prior

    @cached_property
    def rows(self) -> RowPosterior:
        """The rows at the mode."""
        joint = self._joint
        return _cut_off(self.propagation.rows, joint.model.response.unit, joint.constants.remote)

    @cached_property
    def at_mode(self) -> Callable[[], float]:
        """A function that gives the true log evidence there."""
        return self.ask(self.mode, self.rows)


class FollowingSlice(Slice):
    """The true evidence along a path, which takes a copy of the sites with it.

    Wherever the sites' evidence and the true one part, the sites are matched again.
    """

    def __init__(self, evidence: Evidence, positions: Array) -> None:
        super().__init__(evidence.mode, positions)
        self._evidence, self._follower = evidence, copy.copy(evidence.propagation)
        rows, design = evidence.rows, self._follower.joint.design
        self._follower.rows = rows
        self._follower.target = kept(_target(rows, design, evidence.mode.mean))
        self._gap = evidence.at_mode() - evidence.mode.log_evidence

    def at(self, offset: Array, *, slope: bool) -> tuple[float, Array]:
        follower, last = self._follower, self._follower.posterior
        sites, constants = kept(unchanged_sites(follower.rows)), follower.joint.constants
        log_variances = self.posterior.log_variances + self.among_all(offset)
        follower.solve(sites, last.sums, last.mean, log_variances)
        true, expected = self._true_evidence(), follower.posterior.log_evidence + self._gap
        for _ in range(constants.most_refreshes):
            if abs(true - expected) < constants.agreed:
                break
            follower.refresh(self._evidence.likelihood)
            true, expected = self._true_evidence(), true
        self._gap = true - follower.posterior.log_evidence
        gradient = follower.posterior.gradient[self.positions] if slope else 0 * offset
        return true - self._evidence.at_mode(), gradient

    def _true_evidence(self) -> float:
        answer = self._evidence.ask(self._follower.posterior, self._follower.rows)
        self._follower.measure()
        return answer()


@summed
def _of_rows(rows: RowPosterior, likelihood: WorkingLikelihood) -> float:
    """Sum the log of each row's tilted mass, over the mass of its cavity times its site."""
    variance = rows.cavity_variance
    masses = likelihood.log_tilted_mass(rows.loo_residual, variance)
    masses += (np.log(variance / rows.variance) + variance * rows.site_slope**2) / 2
    return float(likelihood.observed.copied(masses).sum())


@rowwise
def _cut_off(rows: RowPosterior, unit: float, spreads: float) -> RowPosterior:
    """Cut off residuals so large that their rows are linear in the predictor."""
    reach = spreads * (np.sqrt(rows.cavity_variance) + unit)
    residual, loo_residual = np.clip([rows.residual, rows.loo_residual], -reach, reach)
    return replace(rows, residual=residual, loo_residual=loo_residual)


@rowwise
def _target(rows: RowPosterior, design: JointDesign, mean: Array) -> Array:
    return np.asarray(rows.residual + design.product(mean))
