"""Sites that have come to rest, and the record that a fit keeps of them."""

from dataclasses import dataclass

import numpy as np

from staqr.numerics.jit import Array
from staqr.partitions.sharded import summed
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.quantile import Approximation
from staqr.propagation.evidence import Evidence
from staqr.propagation.iteration import Propagation
from staqr.propagation.profiles import Traced, trace
from staqr.propagation.sites import cavities_of
from staqr.propagation.start import LeastSquares


@dataclass(frozen=True, eq=False)
class Solution:
    """A ``propagation`` that has settled under a ``likelihood`` with this ``tau`` and ``scale``."""

    tau: float
    scale: float
    likelihood: WorkingLikelihood
    propagation: Propagation


def solve(
    start: LeastSquares, tau: float, scale: float, earlier: Propagation | None = None
) -> Solution:
    """Bring the sites to rest under a fixed scale, from the start or from ``earlier`` ones."""
    joint = start.joint
    likelihood = WorkingLikelihood.plain(joint.model.response, joint.observed, tau, scale)
    propagation = earlier or start.begin(likelihood, tau)
    propagation.settle(likelihood)
    return Solution(tau, scale, likelihood, propagation)


def approximate(solution: Solution) -> Approximation:
    """Trace the variances' posterior around the mode, and put it together with the sites."""
    propagation, posterior = solution.propagation, solution.propagation.posterior
    constants = propagation.joint.constants
    sizes = np.array([len(part.ranks) for part in posterior.prior.parts for _ in part.positions])
    tail_rows = _tail_rows(solution.likelihood.taus) if len(sizes) else 0.0
    doubtful = tail_rows < constants.many_tail_rows * sizes
    traced = trace(posterior, Evidence(propagation, solution.likelihood), doubtful, constants)
    return _record(propagation, traced, solution.scale, propagation.converged)


def exactly(propagation: Propagation) -> Approximation:
    """Do the same for sites that are the likelihood itself, which is normal and has no scale."""
    posterior = propagation.posterior
    doubtful = np.zeros(len(posterior.log_variances), dtype=bool)
    traced = trace(posterior, None, doubtful, propagation.joint.constants)
    return _record(propagation, traced, 1.0, True)


def _record(propagation: Propagation, traced: Traced, scale: float, at_rest: bool) -> Approximation:
    posterior, (profiles, closed, linear) = propagation.posterior, traced
    prior, system = posterior.prior, posterior.system
    return Approximation(
        scale=scale,
        centre=system.in_model_order(posterior.sums.centre),
        gram=system.as_matrix(posterior.sums.gram),
        score=system.in_model_order(posterior.sums.score),
        mean=system.in_model_order(posterior.mean),
        states=prior.states(posterior.log_variances),
        log_variances=posterior.log_variances,
        profiles=profiles,
        linear=linear,
        converged=at_rest and closed,
        stand_ins=prior.stand_ins,
        cavities=cavities_of(propagation.rows),
    )


@summed
def _tail_rows(taus: Array) -> float:
    """Return the number of rows that are expected beyond the quantile."""
    return float(np.minimum(taus, 1 - taus).sum())
