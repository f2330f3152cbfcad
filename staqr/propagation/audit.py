"""A check of the sites at other variances than those that they were matched at.

A site far from the fit is a straight line, which rewards any variance. Where such a row is alone,
as at the edge of a curve's data, the sites' evidence can rise for ever while the true one falls.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.parts import Parts
from staqr.propagation.evidence import Given
from staqr.propagation.rows import Cavities, Likelihood, RowSites


class Audit:
    """Compares the sites' evidence with the likelihood's, starting from the ``mode``'s ``rows``."""

    def __init__(self, mode: Given, rows: Parts[Cavities], likelihood: Parts[Likelihood]) -> None:
        self._mode, self._all_rows, self._likelihood = mode, rows, likelihood
        self._system = mode.prior.system

    def ask(self, here: Given) -> Callable[[], float]:
        """Ask how much the sites understate a log evidence. All questions share one pass."""
        system, at_mode, of_prior = self._system, self._at_mode, _of_prior(here)
        posterior = here.mean - self._mode.mean, here.covariance, system.least_variance
        moved = self._rows.map(_moved, system.design, *posterior)
        of_rows = moved.later(Cavities.log_evidence, self._likelihood, system.response)
        return lambda: float(of_rows() - at_mode() + of_prior - _of_prior(self._mode))

    @cached_property
    def _rows(self) -> Parts[Cavities]:
        return self._all_rows.map(Cavities.pulled_in, self._system.unit)

    @cached_property
    def _at_mode(self) -> Callable[[], float]:
        return self._rows.later(Cavities.log_evidence, self._likelihood, self._system.response)


def _of_prior(given: Given) -> float:
    return given.log_prior_mass() - given.log_evidence


def _moved(
    rows: Cavities, design: JointDesign, step: Array, covariance: Array, least: float
) -> Cavities:
    posterior = np.zeros(len(step)), step, covariance
    return RowSites(rows.weights, rows.slopes).cavities(design, rows.residual, posterior, least)
