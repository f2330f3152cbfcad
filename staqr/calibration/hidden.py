"""Rows whose quantile is censored. By Powell's rule they say nothing of the coefficients."""

from dataclasses import dataclass

import numpy as np

from staqr.calibration.constants import Constants
from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.partitions.sharded import kept, rowwise, summed
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.propagation.joint import JointModel


@dataclass(frozen=True, eq=False)
class Hidden:
    """The ``count`` of such rows, their ``rate`` in the likelihood, and the ``informative`` rest.

    That rate is just enough to keep the posterior proper. If ``nearly_all`` rows are hidden it
    stays 1, and the likelihood's own tail places the fit.
    """

    informative: Array
    count: int = 0
    rate: float = 1.0
    nearly_all: bool = False

    @classmethod
    def none(cls, likelihood: WorkingLikelihood) -> "Hidden":
        """Take every row as informative."""
        return cls(_every_row(likelihood))

    def revised(
        self,
        joint: JointModel,
        likelihood: WorkingLikelihood,
        residual: Array,
        tau: float,
        constants: Constants,
    ) -> tuple["Hidden", int]:
        """Return the hidden rows of a fit, and how many have changed.

        Nothing holds a fit where it is hidden, so it can drift further. Rows are therefore hidden
        only if together they are censored as often as that implies.
        """
        informative = kept(informative_rows(likelihood, residual))
        count, n_changed, lacking = _counts(
            informative, self.informative, likelihood, joint.observed, residual
        )
        if lacking > 0:
            return Hidden.none(likelihood), self.count
        n_left = joint.model.n_rows - count
        nearly_all = count > n_left and n_left * min(tau, 1 - tau) < constants.fewest_seen
        weight = constants.hidden_rows
        if joint.model.response.dropout_side:
            weight = constants.rows_beyond_horizon
        rate = 1.0 if nearly_all else weight / max(count, 1)
        return Hidden(informative, count, rate, nearly_all), n_changed


@rowwise
def informative_rows(likelihood: WorkingLikelihood, residual: Array) -> Array:
    """Mark the rows that can show where their fitted quantile lies."""
    observed = likelihood.observed
    return likelihood.response.informative(observed, observed.values - residual)


@summed
def _counts(
    informative: Array,
    before: Array,
    likelihood: WorkingLikelihood,
    observed: Observations,
    residual: Array,
) -> tuple[int, int, float]:
    """Count the hidden rows, the changed ones, and how many more should be censored."""
    above = (likelihood.response.dropout_side or -residual) > 0
    lacking = np.where(above, 1 - likelihood.tau, likelihood.tau) - ~observed.exact
    total = float(observed.weighted(lacking)[~informative].sum())
    return int((~informative).sum()), int((informative != before).sum()), total


@rowwise
def _every_row(likelihood: WorkingLikelihood) -> Array:
    return np.ones(len(likelihood.rates), dtype=bool)
