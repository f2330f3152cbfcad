"""The evidence at other variances than those that the sites were matched at.

The *sites' evidence* treats the sites as the likelihood, and needs no rows. But a site far from the
fit is a straight line, which rewards any variance. Where such a row is alone, as at the edge of a
curve's data, that evidence can rise for ever. The *true evidence* puts each row's likelihood in the
place of its site, at the cost of a pass over the rows.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.sharded import kept, later, rowwise, summed
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.variances import PartSlice, Slice
from staqr.propagation.iteration import Propagation
from staqr.propagation.joint import JointModel
from staqr.propagation.sites import RowPosterior, moved_rows, row_posterior, unchanged_sites


class Evidence:
    """The true evidence around the mode, where a ``propagation`` has come to rest."""

    def __init__(self, propagation: Propagation, likelihood: WorkingLikelihood) -> None:
        self.mode, self.propagation = propagation.posterior, propagation
        self._joint, self.likelihood = propagation.joint, likelihood
        self._nearby: Nearby | None = None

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

    def nearby(self, along: Slice) -> "Nearby | None":
        """Return the quick way along a small part, unless the rows are too many for it to be so."""
        if not isinstance(along, PartSlice):
            return None
        joint, size = self._joint, len(along.part.ranks)
        if joint.model.n_rows * size > joint.constants.nearby_entries:
            return None
        if self._nearby is None or self._nearby.along is not along:
            self._nearby = Nearby(along, self.rows, joint)
        return self._nearby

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

    Wherever the sites' evidence and the true one part, the sites are matched again. Until then, a
    small part's path needs no factorisation.
    """

    def __init__(self, evidence: Evidence, along: Slice) -> None:
        super().__init__(evidence.mode, along.positions)
        self._evidence, self._follower = evidence, copy.copy(evidence.propagation)
        rows, design = evidence.rows, self._follower.joint.design
        self._follower.rows = rows
        self._follower.target = kept(_target(rows, design, evidence.mode.mean))
        self._gap = evidence.at_mode() - evidence.mode.log_evidence
        self._nearby = evidence.nearby(along)

    def at(self, offset: Array, *, slope: bool) -> tuple[float, Array]:
        follower, last = self._follower, self._follower.posterior
        log_variances = self.posterior.log_variances + self.among_all(offset)
        constants, likelihood = follower.joint.constants, self._evidence.likelihood
        if nearby := self._nearby:
            step = (log_variances - last.log_variances)[self.positions]
            rise, gradient = nearby.along.at(step, slope=slope)
            gap = nearby.gap(step, likelihood)
            if abs(gap - self._gap) < constants.agreed:
                self._gap = gap
                return last.log_evidence + rise + gap - self._evidence.at_mode(), gradient
        follower.solve(kept(unchanged_sites(follower.rows)), last.sums, last.mean, log_variances)
        true, expected = self._true_evidence(), follower.posterior.log_evidence + self._gap
        for _ in range(constants.most_refreshes):
            if abs(true - expected) < constants.agreed:
                break
            follower.refresh(likelihood)
            true, expected = self._true_evidence(), true
        self._gap = true - follower.posterior.log_evidence
        if nearby:
            along = PartSlice(follower.posterior, nearby.along.part)
            self._nearby = Nearby(along, follower.rows, follower.joint)
        gradient = follower.posterior.gradient[self.positions] if slope else 0 * offset
        return true - self._evidence.at_mode(), gradient

    def _true_evidence(self) -> float:
        answer = self._evidence.ask(self._follower.posterior, self._follower.rows)
        self._follower.measure()
        return answer()


@dataclass(frozen=True, eq=False)
class Nearby:
    """How the ``rows`` of a posterior move ``along`` one small part's variances."""

    along: PartSlice
    rows: RowPosterior
    joint: JointModel

    def gap(self, offset: Array, likelihood: WorkingLikelihood) -> float:
        """Return the true log evidence at an offset, less the sites'."""
        posterior, limits = self.along.posterior, self.joint.variance_limits
        moves = self._covariances, *self.along.shrinkage(offset), limits
        of_rows = _of_moved_rows(self.rows, likelihood, *moves)
        return of_rows + posterior.log_prior_mass() - posterior.log_evidence

    @cached_property
    def _covariances(self) -> Array:
        """The covariance of each row's predictor with the part's coefficients."""
        return rowwise(JointDesign.products)(self.joint.design, self.along.columns)


@summed
def _of_moved_rows(
    rows: RowPosterior,
    likelihood: WorkingLikelihood,
    covariances: Array,
    shrinkage: Array,
    pull: Array,
    limits: tuple[float, float],
) -> float:
    """Return `_of_rows` after a move, less what the sites' log likelihood gains by it."""
    change = -covariances @ pull
    variance = rows.variance - np.einsum("ij,ij->i", covariances @ shrinkage, covariances)
    gains = change * (rows.site_slope - rows.site_precision * change / 2)
    moved = moved_rows(unchanged_sites(rows), rows.residual, change, variance, limits)
    return _of_rows(moved, likelihood) - float(likelihood.observed.copied(gains).sum())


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
