"""The *sparsity* ``1 / f``: the reciprocal of the residuals' density at one of their quantiles."""

import numpy as np
from scipy.special import ndtr, ndtri

from staqr.calibration.constants import Constants
from staqr.calibration.ties import TiedRows, Ties
from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.partitions.sharded import summed
from staqr.partitions.smear import Smear
from staqr.partitions.tally import Tally
from staqr.propagation.joint import JointModel


def pooled_sparsity(
    joint: JointModel,
    ties: Ties,
    loo_residual: Array,
    among: Array,
    tau: float,
    quantile: float,
    constants: Constants,
) -> float:
    """Estimate it from the residuals of some rows together. The narrowest rows dominate that.

    Their ``quantile`` at this level need be known only roughly. Where rows drop out, the density
    is that of the events, as a share of all rows.
    """
    share = 1.0
    if joint.model.response.dropout_side and (events := among & joint.observed.exact).sum() > 1:
        weights = joint.observed.weighted(np.ones(len(among)))
        share, among = weights[events].sum() / weights[among].sum(), events
        below = weights[events & (loo_residual < quantile)].sum() / weights[events].sum()
        tau = float(np.clip(below, 1 / (events.sum() + 1), events.sum() / (events.sum() + 1)))
    tied = ties.rows if ties.any else None
    residuals = _distribution(loo_residual, joint.observed, tied, among, quantile, joint.least_sd)
    assert residuals is not None
    return sparsity(residuals, tau, constants.density_rows) / share


def normal_density(z: float) -> float:
    """Return the standard normal density."""
    return float(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


def sparsity(values: Tally | Smear, tau: float, most_rows: int) -> float:
    """Estimate ``1 / f`` by a difference quotient of quantiles, with Hall and Sheather's bandwidth.

    The quotient is taken against normal scores, on which most quantile functions are nearly
    straight. That removes most of its bias in the tails.
    """
    z, count = ndtri(tau), min(values.n_rows, most_rows)
    density = normal_density(z)
    width = (1.5 * (1.96 * density) ** 2 / (2 * z * z + 1) / count) ** (1 / 3) / density
    last = ndtri(1 - 1 / (count + 1))
    centre = np.clip(z, -last, last)
    scores = np.clip([centre - width, centre + width], -last, last)
    # Blom's plotting positions, which are unbiased for normal order statistics.
    places = np.clip((ndtr(scores) * (count + 0.25) - 0.625) / (count - 1), 0, 1)
    low, high = values.quantiles(places)
    return float((high - low) / np.ptp(scores) / density)


@summed
def _distribution(
    residual: Array, observed: Observations, ties: TiedRows | None, among: Array, *grid: float
) -> Tally | Smear | None:
    """Count some rows' residuals. A tied one is spread over its step, as if it had been rounded."""
    if not among.any():
        return None
    rows: Array | slice = slice(None) if among.all() else np.flatnonzero(among)
    residual, weights = residual[rows], observed.case_weights
    if ties is None and observed.copies is None:
        return Tally.of(residual, None if weights is None else weights[rows])
    ones, steps = np.ones(len(among)), 0 * residual if ties is None else ties.steps[rows]
    count = float(observed.copied(ones)[rows].sum())
    return Smear.of(residual, steps, observed.weighted(ones)[rows], count, *grid)
