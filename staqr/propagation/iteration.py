"""Expectation propagation at one quantile (Minka, 2001), with all sites updated at once.

Each row's likelihood is replaced by a normal *site*. Taking the site out of the row's predictor
leaves its *cavity*, which is its leave-one-out prediction. The cavity times the true likelihood is
the *tilted* distribution, and the new site is the one that gives its mean and its variance.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.sharded import Prefetched, kept, later
from staqr.posterior.gaussian import GaussianPosterior, SiteSums
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.prior import Prior
from staqr.posterior.quantile import StandIns
from staqr.propagation.ascent import Ascent
from staqr.propagation.joint import JointModel, residual_after
from staqr.propagation.overshoot import Overshoot, held_back
from staqr.propagation.sites import (
    RowPosterior,
    Sites,
    forgetting,
    matched_sites,
    motion,
    rescaled,
    row_posterior,
    sum_sites,
    unchanged_sites,
)


class Propagation:
    """The iteration's state: the ``posterior`` under the current sites, and its ``rows``.

    The terms explain the ``target``, and the first ``sites`` have their slopes at the ``centre``.
    ``distance`` tells how far the fitted values are from rest, in standard deviations.
    """

    posterior: GaussianPosterior
    rows: RowPosterior

    def __init__(
        self, joint: JointModel, prior: Prior, target: Array, sites: Sites, centre: Array
    ) -> None:
        self.joint, self.prior, self.target = joint, prior, target
        self.iterations, self.distance = 0, math.inf
        self.ascent, self._damping = Ascent(prior, joint.constants), joint.constants.damping[1]
        self._first_floor = joint.constants.floors[0]
        self._update = Prefetched(_update)
        self._take(sites, centre, prior.start)

    @property
    def converged(self) -> bool:
        """Whether the last iteration hardly moved anything."""
        return self.distance < self.joint.constants.tolerance

    def resumed(self) -> "Propagation":
        """Return a copy that goes on from here under another likelihood."""
        twin = copy.copy(self)
        twin.prior = self.prior.at(self.posterior.log_variances)
        twin.iterations, twin.distance = 0, math.inf
        twin._first_floor = self.joint.constants.floors[0]
        twin.ascent = Ascent(twin.prior, self.joint.constants)
        twin._damping, twin.rows = self.joint.constants.damping[1], forgetting(self.rows)
        return twin

    def with_stand_ins(self, stand_ins: StandIns) -> "Propagation":
        """Return a copy that goes on from the same sites under other stand-ins."""
        twin, posterior = self.resumed(), self.posterior
        twin.prior = Prior(self.joint.system, twin.prior.states(twin.prior.start), stand_ins)
        twin.ascent, twin._first_floor = Ascent(twin.prior, self.joint.constants), self._floor
        twin.solve(unchanged_sites(twin.rows), posterior.sums, posterior.mean, twin.prior.start)
        return twin

    def advance(self, likelihood: WorkingLikelihood, *, again: bool = False) -> None:
        """Make one iteration. Saying that it will be done ``again`` saves Dask a pass."""
        joint, damping, before = self.joint, self._damping, self.rows
        fixed = likelihood, joint.design, joint.observed
        # 1. Match every site to its tilted moments.
        sites, sums = self._update(before, *fixed, self._floor, damping)
        # 2. Move the variances, and compute the new posterior and its cavities.
        self.climb(sites, SiteSums(self.posterior.mean, *sums()), joint.constants.longest_move)
        overshoot = Overshoot(self.posterior, self.rows, likelihood)
        if again:
            self._update.announce(self.rows, *fixed, self._floor, self._less_damped)
        # 3. Cut back a long step that has raised the penalised loss.
        if self.measure() >= joint.constants.long_step and (share := overshoot.best_share()) < 1:
            self._update.forget()
            sites = held_back(self.rows, before, sites, share)
            self._take(sites, self.posterior.mean, self.posterior.log_variances)
            self.measure()
        self.distance = max(self.distance / damping, self.ascent.distance)

    def settle(self, likelihood: WorkingLikelihood) -> None:
        """Advance until nothing moves, or for as long as that is worth waiting for."""
        while not self.converged and self.iterations < self.joint.constants.most_iterations:
            self.advance(likelihood, again=True)
        self._update.forget()

    def climb(self, sites: Sites, sums: SiteSums, longest: float) -> None:
        """Move the log variances, by ``longest`` at most, and solve for new sites."""
        self.ascent.step(self.posterior, longest)
        self.iterations += 1
        self.solve(sites, sums, sums.centre, self.ascent.log_variances)

    def refresh(self, likelihood: WorkingLikelihood) -> None:
        """Match the sites once more, and leave the variances as they are."""
        sites = matched_sites(self.rows, likelihood, self.joint.constants.floors[1], self._damping)
        self._take(sites, self.posterior.mean, self.posterior.log_variances)

    def rescale(self, factor: Array | float) -> None:
        """Follow a likelihood whose ``1 / sigma`` has grown by this factor."""
        self.rows, self.distance = rescaled(self.rows, factor), math.inf

    def solve(self, sites: Sites, sums: SiteSums, centre: Array, log_variances: Array) -> None:
        """Compute the posterior, and the cavities of sites whose slopes are at ``centre``."""
        self.posterior = posterior = GaussianPosterior(sums, self.prior, log_variances)
        design, step = self.joint.design, posterior.step + (sums.centre - centre)
        residual, limits = residual_after(self.target, design, centre), self.joint.variance_limits
        self.rows = row_posterior(sites, design, residual, step, posterior.covariance, limits)

    def measure(self) -> float:
        """Set the ``distance`` and return the largest change. Damp more if the fit swung back."""
        (squares, agreement, span), constants = motion(self.rows), self.joint.constants
        more_damped = max(self._damping * constants.damping_factors[0], constants.damping[0])
        self._damping = more_damped if agreement < 0 else self._less_damped
        self.distance = math.sqrt(squares / self.joint.model.n_rows)
        return float(max(-span.low, span.high))

    @property
    def _less_damped(self) -> float:
        constants = self.joint.constants
        return min(self._damping * constants.damping_factors[1], constants.damping[1])

    @property
    def _floor(self) -> float:
        return max(self._first_floor * 0.5**self.iterations, self.joint.constants.floors[1])

    def _take(self, sites: Sites, centre: Array, log_variances: Array) -> None:
        sums = sum_sites(kept(sites), self.joint.design, self.joint.observed)
        self.solve(sites, SiteSums(centre, *sums), centre, log_variances)


class _Update(NamedTuple):
    sites: Sites
    sums: Callable[[], tuple[Array, Array]]


def _update(
    rows: RowPosterior,
    likelihood: WorkingLikelihood,
    design: JointDesign,
    observed: Observations,
    floor: float,
    damping: float,
) -> _Update:
    sites = kept(matched_sites(rows, likelihood, floor, damping))
    return _Update(sites, later(sum_sites, sites, design, observed))
