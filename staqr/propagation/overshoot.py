"""A line search on the step of the posterior mean.

Rows that all lie to one side of their fit have a slope and no curvature. The step that follows, as
in Newton's method, can land far beyond them, and the next one further still.
"""

from typing import NamedTuple

import numpy as np

from staqr.numerics.jit import Array
from staqr.partitions.sharded import kept, later, rowwise, summed
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.propagation.sites import RowPosterior, Sites


class Overshoot:
    """The penalised loss along the step that led to a posterior."""

    def __init__(
        self, posterior: GaussianPosterior, rows: RowPosterior, likelihood: WorkingLikelihood
    ) -> None:
        self._posterior, self._rows, self._likelihood = posterior, rows, likelihood
        self._ends = later(_loss_at_ends, rows, likelihood)

    def best_share(self) -> float:
        """Return 1, or if the step clearly raised the loss, the share of it that does best."""
        from scipy.optimize import minimize_scalar

        posterior = self._posterior
        pulled = posterior.system.pull(posterior.precision, posterior.step)
        slope, curvature = pulled @ (posterior.mean - posterior.prior.mean), pulled @ posterior.step
        after, before, parameters = self._ends()
        # The posterior mean may have more loss than the mode: about one for each free parameter.
        if not after > before + curvature / 2 - slope + 1 + parameters:
            return 1.0
        line = kept(_line(self._rows, self._likelihood))

        def penalised_loss(share: float) -> float:
            back = 1 - share
            return float(_loss(line, back) + back * (back * curvature / 2 - slope))

        return float(minimize_scalar(penalised_loss, bounds=(0, 1), method="bounded").x)


@rowwise
def held_back(rows: RowPosterior, before: RowPosterior, pushed: Sites, share: float) -> Sites:
    """Return the sites with only a ``share`` of how far their slopes were pushed."""
    pushes = pushed.slope - before.site_slope
    return rows.with_sites(rows.site_precision, rows.site_slope - (1 - share) * pushes)


class _Line(NamedTuple):
    residual: Array
    change: Array
    likelihood: WorkingLikelihood


@rowwise
def _line(rows: RowPosterior, likelihood: WorkingLikelihood) -> _Line:
    return _Line(rows.residual, rows.change * np.sqrt(rows.variance), likelihood)


@summed
def _loss(line: _Line, back: float) -> float:
    """Return the loss after taking a share of the step ``back``."""
    return line.likelihood.total_loss(line.residual + back * line.change)


@summed
def _loss_at_ends(rows: RowPosterior, likelihood: WorkingLikelihood) -> tuple[float, float, float]:
    """Return the loss after the step and before it, and the effective number of parameters."""
    line, precision = _line(rows, likelihood), likelihood.observed.copied(rows.site_precision)
    return _loss(line, 0.0), _loss(line, 1.0), float(precision @ rows.variance)
