"""Quantiles that lie where the response is no longer seen."""

from collections.abc import Iterator

import numpy as np

from staqr.calibration.lifetimes import Ranks, followed
from staqr.calibration.scale import CalibratedSolution
from staqr.checks.constants import Constants
from staqr.model.model import Model, checked
from staqr.posterior.quantile import Cause, Finding
from staqr.posterior.run import Run


def censoring(
    solution: CalibratedSolution, lower: Ranks | None, constants: Constants
) -> Iterator[Finding]:
    """Check one quantile. Rows that drop out have ranks from the ``lower`` quantiles."""
    n_rows = solution.propagation.joint.model.n_rows
    if solution.hidden.nearly_all:
        yield Finding(Cause.ALL_CENSORED)
    elif lower:
        outlasting = followed(solution.likelihood, lower, solution.propagation)
        least = constants.least_followed * (1 - lower.mirrored(solution.tau))
        quantiles = solution.likelihood.observed.values - solution.propagation.rows.residual
        after_all = lower.side * quantiles > np.max(lower.side * lower.observed.values)
        share = float(np.mean((outlasting < least) | after_all))
        if share == 1 or outlasting.sum() < constants.fewest_tail_rows <= n_rows * least:
            yield Finding(Cause.ALL_CENSORED)
        elif share > constants.few_unfollowed:
            yield Finding(Cause.BEYOND_FOLLOW_UP, value=share)


def runaways(model: Model, run: Run) -> list[tuple[Finding, ...]]:
    """Name at each quantile the groups or fields with an effect beyond the range of all times.

    A group whose rows all dropped out gains from any rise, and so can take the variance with it.
    """
    if not model.response.dropout_side:
        return [() for _ in run.fits]
    span, largest = np.ptp(model.rows.observed.values), {}
    for term in model.terms:
        if term.variances and not (term.tabulated or term.offers().knots):
            design = checked(term, term.design(model.rows.frame), model.n_rows)
            effects = design.dot(run.draws[term.name].mean(axis=(0, 1)).T)
            largest[term.name] = np.abs(effects).max(axis=0)
    return [
        tuple(Finding(Cause.RUNAWAY, name) for name in largest if largest[name][k] > span)
        for k in range(len(run.fits))
    ]
