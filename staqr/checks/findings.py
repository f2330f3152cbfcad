"""All checks of a calibrated fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from staqr.calibration.atoms import Pinned
from staqr.calibration.scale import CalibratedSolution, informative_rows
from staqr.calibration.ties import TiedRows, Ties
from staqr.checks.constants import Constants
from staqr.checks.heavy import heavy_tail
from staqr.checks.runs import RunsTest
from staqr.checks.shares import Shares
from staqr.checks.tails import Tails
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.partitions.sharded import later, rowwise, summed
from staqr.partitions.tally import Tally
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.quantile import Cause, Finding
from staqr.propagation.sites import RowPosterior


class Checks:
    """Prepares once what the checks of all quantiles share."""

    def __init__(
        self,
        model: Model,
        ties: Ties,
        runs_test: RunsTest,
        general: Sequence[Finding],
        n_quantiles: int,
        constants: Constants,
        reach: float,
        residuals: Tally,
    ) -> None:
        self._model, self._ties, self._constants, self._general = model, ties, constants, general
        self._shares, self._tails = Shares(model, ties, constants, reach), Tails(model, constants)
        self._runs_test, self._n_quantiles = runs_test, n_quantiles
        self._residuals = residuals

    def findings(
        self, solution: CalibratedSolution, loo_residual: Array, pinned: Pinned
    ) -> tuple[Finding, ...]:
        """Check one quantile. In an atom the sites need not rest, since it holds the fit."""
        of_shares = self._shares.ask(solution, loo_residual)
        rounding = later(_pinned_rounding, self._ties.rows, pinned.rows)
        scores = _scores(solution.likelihood, solution.propagation.rows, self._ties.rows)
        of_runs = self._runs_test.ask(scores.values, scores.weights, self._n_quantiles)
        findings = [*self._tails.findings(solution), *of_shares(), *self._general]
        findings += [Finding(Cause.RUNS, self._model.terms[k].name) for k in of_runs()]
        if not pinned.in_atom and len(self._ties.atoms) < 2:  # stairs show no tail's shape
            count = self._model.training.count
            findings += heavy_tail(self._residuals, count, solution.tau, self._constants)
        if self._ties.any and rounding():
            findings.append(Finding(Cause.COARSE_ROUNDING))
        distance = max(solution.propagation.distance, solution.scale_distance)
        if distance > self._constants.unsettled and not pinned.in_atom:
            findings.append(Finding(Cause.UNSETTLED))
        return tuple(findings)


class _Scores(NamedTuple):
    values: Array
    weights: Array


@rowwise
def _scores(likelihood: WorkingLikelihood, rows: RowPosterior, ties: TiedRows) -> _Scores:
    """Return the check loss's slope at each leave-one-out residual, and the rows' weights.

    A tied response counts as spread over its step, or the stairs of a count would look like runs.
    """
    residual, observed = rows.loo_residual, likelihood.observed
    steps = np.where(ties.tied & np.isfinite(ties.steps), ties.steps, 1e-300)
    below = np.clip(0.5 * steps - residual, 0, steps) / steps
    weights = observed.weighted(1.0 * informative_rows(likelihood, residual))
    return _Scores(likelihood.tau - below, weights)


@summed
def _pinned_rounding(ties: TiedRows, pinned: Array) -> float:
    return float(ties.rounding[pinned].sum())
