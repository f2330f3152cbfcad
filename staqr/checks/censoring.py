"""Quantiles that lie where the response is no longer seen."""

from collections.abc import Iterator

import numpy as np

from staqr.calibration.lifetimes import Ranks, followed
from staqr.calibration.scale import CalibratedSolution
from staqr.checks.constants import Constants
from staqr.posterior.quantile import Cause, Finding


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
