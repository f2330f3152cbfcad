"""What one iteration of expectation propagation does to each row.

A site has the precision ``w``, and its logarithm has the slope ``a`` at the posterior mean. With
the posterior variance ``v`` of the row's predictor and its residual ``r``, the cavity has::

    cavity_variance = v / (1 - v w)        loo_residual = r + cavity_variance * a
"""

from dataclasses import dataclass, replace

import numpy as np

from staqr.model.responses.observations import Observations
from staqr.numerics import tilted
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.sharded import rowwise, summed
from staqr.partitions.tally import Range
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.quantile import Cavities


@dataclass(frozen=True, eq=False)
class Sites:
    """Each site's ``precision``, and the ``slope`` of its logarithm at some coefficients.

    This is all that an iteration leaves behind of a row, with the fit's ``last_change`` there.
    """

    precision: Array
    slope: Array
    last_change: Array | None = None


@dataclass(frozen=True, eq=False)
class RowPosterior(Cavities):
    """The cavities, with the posterior's ``residual`` and its ``variance`` in each row.

    The fit's ``change``, and the one before it, are in standard deviations.
    """

    residual: Array
    variance: Array
    change: Array
    last_change: Array | None

    def with_sites(self, precision: Array, slope: Array) -> Sites:
        """Return new sites that remember this change, in half the memory."""
        return Sites(precision, slope, self.change.clip(-1e30, 1e30).astype(np.float32))


@summed
def sum_sites(sites: Sites, design: JointDesign, observed: Observations) -> tuple[Array, Array]:
    """Return the gram ``X' diag(precision) X`` and the score ``X' slope``, over all copies."""
    copied = observed.copied
    return design.gram(copied(sites.precision)), design.totals(copied(sites.slope))


@rowwise
def row_posterior(
    sites: Sites,
    design: JointDesign,
    residual: Array,
    step: Array,
    covariance: Array,
    limits: tuple[float, float],
) -> RowPosterior:
    """Follow a ``step`` from the coefficients at which the sites and the residuals are given.

    ``limits`` has the least variance of a row and the most that a cavity can widen it.
    """
    return moved_rows(sites, residual, design.product(step), design.variances(covariance), limits)


def moved_rows(
    sites: Sites, residual: Array, change: Array, variance: Array, limits: tuple[float, float]
) -> RowPosterior:
    """Do the same, given each row's ``change`` and new ``variance``. Those are overwritten."""
    residual, slope = residual.copy(), sites.slope.copy()
    cavity = np.empty(len(change)), np.empty(len(change))
    tilted.cavities(change, sites.precision, slope, *limits, residual, variance, *cavity)
    last = sites.last_change
    return RowPosterior(sites.precision, slope, *cavity, residual, variance, change, last)


@rowwise
def matched_sites(
    rows: RowPosterior, likelihood: WorkingLikelihood, floor: float, damping: float
) -> Sites:
    """Move each site a share ``damping`` of the way to the one that matches the tilted moments.

    With the tilted score ``g`` and curvature ``h``, that has the precision
    ``h / (1 - h cavity_variance)``. A row far from the fit has none, and tied rows would then
    diverge, so it is at least ``floor`` times the expected precision.
    """
    score, curvature = likelihood.tilted_moments(rows.loo_residual, rows.cavity_variance)
    sites, expected = (
        (rows.site_precision.copy(), rows.site_slope.copy()),
        likelihood.expected_precision,
    )
    tilted.move_sites(rows.cavity_variance, score, curvature, expected, floor, damping, *sites)
    return rows.with_sites(*sites)


@rowwise
def unchanged_sites(rows: RowPosterior) -> Sites:
    """Return the sites as they are."""
    return rows.with_sites(rows.site_precision, rows.site_slope)


@rowwise
def rescaled(rows: RowPosterior, factor: Array | float) -> RowPosterior:
    """Multiply the logarithm of each site."""
    precision, slope = rows.site_precision * factor, rows.site_slope * factor
    return replace(rows, site_precision=precision, site_slope=slope)


@rowwise
def forgetting(rows: RowPosterior) -> RowPosterior:
    """Return the rows as if the fit had not just moved."""
    return replace(rows, change=0 * rows.change, last_change=None)


@rowwise
def cavities_of(rows: RowPosterior) -> Cavities:
    """Return the part that a fit keeps."""
    return Cavities(rows.site_precision, rows.site_slope, rows.loo_residual, rows.cavity_variance)


@summed
def motion(rows: RowPosterior) -> tuple[float, float, Range]:
    """Sum the change's squares and its agreement with the one before, and give its range.

    The agreement is negative if the change takes back more than half of the one before.
    """
    change, last = rows.change, rows.last_change
    agreement = 0.0 if last is None else float((2 * change + last) @ last)
    return float(change @ change), agreement, Range.of(change)
