"""A quantile with few rows beyond it, in a tail that falls like a power.

With ``m`` rows beyond the quantile and a tail of the shape ``xi``, the density changes by the
factor ``exp((1 + xi) / sqrt(m))`` over one standard error. An interval takes the density where the
estimate fell, so it is too short just when the estimate is too near the centre.
"""

import math
from collections.abc import Iterator

import numpy as np

from staqr.checks.constants import Constants
from staqr.partitions.tally import Tally
from staqr.posterior.quantile import Cause, Finding

_PLACES = (np.arange(200) + 0.5) / 200  # at which a tail's quantiles stand for its rows


def heavy_tail(
    residuals: Tally, count: float, tau: float, constants: Constants
) -> Iterator[Finding]:
    """Check one quantile of rows that ``count`` as so many.

    The ``residuals`` are those of the mean, since a far quantile's hold much of its own error. The
    shape must be large both in the outer rows and in the outer half of those, which a bend or an
    atom does not bring about. It must also be two standard errors above an exponential tail's 0.
    """
    tail, share = min(tau, 1 - tau), constants.tail_share
    if tail > share / 2 or not constants.fewest_tail_rows <= count * tail < constants.heavy_rows:
        return
    shape = min(pareto_shape(residuals, part, upper=tau > 0.5) for part in (share, share / 2))
    if shape > max(constants.heavy_shape, 2 * math.sqrt(4 / 3 / (share * count))):
        yield Finding(Cause.HEAVY_TAIL)


def pareto_shape(values: Tally, share: float, *, upper: bool) -> float:
    """Fit a generalised Pareto tail to the outer ``share``, by probability-weighted moments.

    With excesses ``e`` and their distribution function ``F``, the shape is ``2 - E[e] / L``, where
    ``L = E[e (2 F - 1)]``. From ``k`` exponential excesses it has the variance ``4 / (3 k)``
    (Hosking and Wallis, 1987).
    """
    beyond = share * (1 - np.append(0, _PLACES))
    quantiles = values.quantiles(1 - beyond if upper else beyond)
    excesses = np.abs(quantiles[1:] - quantiles[0])
    spread = float(excesses @ (2 * _PLACES - 1))
    return 2 - float(excesses.sum()) / spread if spread > 0 else -math.inf
