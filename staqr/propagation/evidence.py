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
from staqr.propagation.iteration import Propagation
from staqr.propagation.sites import RowPosterior, row_posterior, unchanged_sites

Explorer = Callable[[Array], tuple[GaussianPosterior, float]]
"""From log variances to the posterior there, and its log evidence less that at the mode."""


class Evidence:
    """The true evidence around the mode, where a ``propagation`` has come to rest."""

    def __init__(self, propagation: Propagation, likelihood: WorkingLikelihood) -> None:
        self.mode, self._propagation = propagation.posterior, propagation
        self._joint, self._likelihood = propagation.joint, likelihood

    def error_of_sites(self, posterior: GaussianPosterior) -> Callable[[], float]:
        """Ask how much the sites understate a log evidence, beyond what they do at the mode."""
        rows, joint, step = self._rows, self._joint, posterior.mean - self.mode.mean
        sites, limits = unchanged_sites(rows), joint.variance_limits
        moved = row_posterior(
            sites, joint.design, rows.residual, step, posterior.covariance, limits
        )
        there, at_mode = self._ask(posterior, moved), self._at_mode
        by_sites = posterior.log_evidence - self.mode.log_evidence
        return lambda: there() - at_mode() - by_sites

    def explorer(self) -> Explorer:
        """Return a function that takes a copy of the sites along to other variances.

        Wherever the sites' evidence and the true one part, the sites are matched again.
        """
        follower, constants = copy.copy(self._propagation), self._joint.constants
        follower.rows = self._rows
        follower.target = kept(_target(self._rows, self._joint.design, self.mode.mean))
        gap = self._at_mode() - self.mode.log_evidence

        def true_evidence() -> float:
            answer = self._ask(follower.posterior, follower.rows)
            follower.measure()
            return answer()

        def explore(log_variances: Array) -> tuple[GaussianPosterior, float]:
            nonlocal gap
            last = follower.posterior
            follower.solve(
                kept(unchanged_sites(follower.rows)), last.sums, last.mean, log_variances
            )
            evidence, expected = true_evidence(), follower.posterior.log_evidence + gap
            for _ in range(constants.most_refreshes):
                if abs(evidence - expected) < constants.agreed:
                    break
                follower.refresh(self._likelihood)
                evidence, expected = true_evidence(), evidence
            gap = evidence - follower.posterior.log_evidence
            return follower.posterior, evidence - self._at_mode()

        return explore

    def _ask(self, posterior: GaussianPosterior, rows: RowPosterior) -> Callable[[], float]:
        of_rows, of_prior = later(_of_rows, rows, self._likelihood), posterior.log_prior_mass()
        return lambda: of_rows() + of_prior

    @cached_property
    def _rows(self) -> RowPosterior:
        joint = self._joint
        return _cut_off(self._propagation.rows, joint.model.response.unit, joint.constants.remote)

    @cached_property
    def _at_mode(self) -> Callable[[], float]:
        return self._ask(self.mode, self._rows)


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
