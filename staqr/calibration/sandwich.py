"""The sampling covariance of a calibrated fit, which trusts neither the model nor one spread.

It is ``B^-1 M B^-1``. The *bread* ``B`` is the curvature of the expected loss and the *meat* ``M``
the variance of its slope. Both are cross-products of the design plus the prior's precision, which
in the meat allows for the bias that the prior causes.
"""

from dataclasses import dataclass

import numpy as np

from staqr.calibration.scale import Calibrated
from staqr.calibration.sharpening import Sharpened, kernel_density
from staqr.calibration.ties import Tied, Ties
from staqr.model.response import Response
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.parts import Parts
from staqr.partitions.tally import Tally
from staqr.posterior.level import Level
from staqr.propagation.rows import Cavities

# Rows in the tail of a row's fit, at which its own residual and the pooled value count alike.
_BREAD_ROWS, _MEAT_ROWS = 1.0, 5.0
_UNUSUAL = 1.0  # times the residuals' median size, beyond which a row looks less like the rest
_INFLUENTIAL = 5.0  # times the mean leverage, from which a row's large score counts in full
_MOST_ROUNDS = 4
_SETTLED = 1.6  # factor between a row's variance and its kernel's that calls for another round
_SCORES = 20_000  # rows, which give a correlation to 0.01
_NUDGE = 1e-5


@dataclass(frozen=True, eq=False)
class Robust:
    """The rows' weights in the ``bread`` and the ``meat``, and the cross-products under them.

    They come from the leave-one-out ``residual`` of the estimate, which is the posterior mean plus
    any ``shift``. ``scores`` are those of some rows, the same at every level.
    """

    bread: Parts[Array]
    meat: Parts[Array]
    bread_gram: Array
    meat_gram: Array
    residual: Parts[Array]
    scores: Parts[Array]
    shift: Array | None


def sandwich(found: Calibrated, ties: Ties, pinned: Parts[Array]) -> Robust:
    """Weigh each row in the bread and in the meat.

    The meat has its squared score, and the bread a kernel estimate of its density at the quantile,
    both from its leave-one-out residual. The kernel is as wide as the fit is uncertain (Brown and
    Wang, 2005), which is found by iteration. Rows that are ``pinned`` on a heap keep their sites.
    Where ties come from rounding, the kernel is wide enough to reach across a step.
    """
    system, pinned = found.system, ties.rows.map(lambda own, at: at & (own.rounding == 0), pinned)
    estimate, fit = _Estimate(found, ties, pinned), Sharpened(found, pinned)
    while True:
        variance = estimate(fit.residual, kernels := fit.kernels)
        unsettled = variance.later(_unsettled, kernels)
        if not fit.narrow(variance):
            break
    for _ in range(_MOST_ROUNDS - 1):
        if unsettled() < 0.05 * system.rows:
            break
        variance = estimate(fit.residual, kernels := variance.kept())
        unsettled = variance.later(_unsettled, kernels)
    slopes = found.sites.rows.map(lambda own: own.slopes)
    scores = slopes.map(sampled, system.response, system.rows)
    grams = estimate.bread_gram, estimate.meat_gram()
    return Robust(estimate.bread, estimate.meat, *grams, fit.residual, scores, fit.shift)


def sampled(slopes: Array, response: Response, rows: int) -> Array:
    """Take a partition's share of the scores that give the levels' correlation."""
    roots = np.sqrt(response.copied(np.ones(len(slopes))))
    return np.array((slopes * roots)[:: rows // _SCORES + 1])


def _unsettled(variance: Array, kernels: Array) -> int:
    return int(np.count_nonzero(np.maximum(variance / kernels, kernels / variance) > _SETTLED))


class _Estimate:
    """From residuals and their kernels' variances to the bread, the meat and the fit's variance."""

    def __init__(self, found: Calibrated, ties: Ties, pinned: Parts[Array]) -> None:
        self._given, self._system, sites = found.sites.given, found.system, found.sites.rows
        response, leverages = self._system.response, found.leverage.later(np.sum)
        sizes = sites.total(lambda own, r: Tally.of(np.abs(own.left_out), r.weights), response)
        usual = (
            _UNUSUAL * float(sizes.quantiles(0.5)),
            _INFLUENTIAL * leverages() / self._system.rows,
        )
        rows = sites, found.leverage, response, ties.rows, pinned
        self._rows = found.level.map(_Weigher, *rows, usual)
        self._residual: Parts[Array] | None = None

    def __call__(self, residual: Parts[Array], kernels: Parts[Array]) -> Parts[Array]:
        system, precision = self._system, self._given.precision
        if residual is not self._residual:
            self._residual, self.meat = residual, self._rows.map(_Weigher.meat, residual)
            self.meat_gram = system.design.later(JointDesign.gram, self.meat)
        self.bread = self._rows.map(_Weigher.bread, residual, kernels)
        self.bread_gram = gram = system.design.total(JointDesign.gram, self.bread)
        # B^-1 M B^-1 is minus the derivative of (B + t M)^-1, which needs only selected inverses.
        change = system.normal(gram, precision).covariance()
        nudged = gram + _NUDGE * self.meat_gram(), precision * (1 + _NUDGE)
        change -= system.normal(*nudged).covariance()
        return self._rows.map(_Weigher.variance, system.design, change / _NUDGE, kernels)


class _Weigher:
    """One partition's part in that.

    Where a fit has few rows in its tail, bread and meat lean on what is expected of all rows;
    but less so for a row whose residual shows that it is unlike them. ``usual`` holds the size of
    a residual and the leverage beyond which a row is unusual.
    """

    def __init__(
        self,
        level: Level,
        sites: Cavities,
        leverage: Array,
        response: Response,
        ties: Tied,
        pinned: Array,
        usual: tuple[float, float],
    ) -> None:
        assert level.scale is not None
        self._tau, self._rates, self._response = level.tau, level.rates / level.scale, response
        self._tail_rows = min(level.tau, 1 - level.tau) / np.maximum(leverage, 1e-300)
        self._pinned, self._own = pinned, response.copied(sites.weights)[pinned]
        sizes, self._ties = np.abs(sites.left_out), ties
        self._alike = (
            np.divide(usual[0], sizes, out=np.ones(len(sizes)), where=sizes > usual[0]) ** 2
        )
        self._influential = leverage > usual[1]
        self._widening = np.minimum(sites.cavity / sites.variance, 4.0)

    def bread(self, residual: Array, kernels: Array) -> Array:
        response, rates = self._response, self._rates
        kernels = np.maximum(kernels, (self._ties.rounding / 2) ** 2)
        density = kernel_density(residual, kernels) * (response.sides == 0)
        pooled = self._tau * (1 - self._tau) * rates
        bread = response.weighted(self._mixed(density, pooled, _BREAD_ROWS) * rates)
        bread[self._pinned] = self._own
        return bread

    def meat(self, residual: Array) -> Array:
        response, tau = self._response, self._tau
        squares = (tau - (residual < 0)) ** 2
        meat = self._mixed(squares, tau * (1 - tau), _MEAT_ROWS)
        meat = np.maximum(meat, squares * self._influential) * self._rates**2
        meat = response.weighted(response.weighted(meat) if response.sampling else meat)
        meat[self._pinned] = self._own
        return meat

    def variance(self, design: JointDesign, covariance: Array, kernels: Array) -> Array:
        return np.asarray(np.maximum(design.variances(covariance) * self._widening, 1e-2 * kernels))

    def _mixed(self, observed: Array, expected: Array | float, rows: float) -> Array:
        leaning = self._alike * rows / (rows + self._tail_rows)
        return np.asarray(observed + (expected - observed) * leaning)
