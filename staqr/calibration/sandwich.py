"""The sampling covariance of a calibrated fit, which trusts neither the model nor one spread.

It is ``B^-1 M B^-1``. The *bread* ``B`` is the curvature of the expected loss and the *meat* ``M``
the variance of its slope. Both are cross-products of the design plus the prior's precision, which
in the meat allows for the bias that the prior causes.
"""

import numpy as np

from staqr.calibration.scale import Calibrated
from staqr.calibration.sharpening import Sharpened, kernel_density
from staqr.calibration.ties import Ties
from staqr.model.response import Response, quantiles
from staqr.numerics.jit import Array
from staqr.sampler.level import Sandwich

# Rows in the tail of a row's fit, at which its own residual and the pooled value count alike.
_BREAD_ROWS, _MEAT_ROWS = 1.0, 5.0
_UNUSUAL = 1.0  # times the residuals' median size, beyond which a row looks less like the rest
_INFLUENTIAL = 5.0  # times the mean leverage, from which a row's large score counts in full
_MOST_ROUNDS = 4
_SETTLED = 1.6  # factor between a row's variance and its kernel's that calls for another round
_SCORES = 20_000  # rows, which give a correlation to 0.01
_NUDGE = 1e-5


def sandwich(
    found: Calibrated, response: Response, ties: Ties, pinned: Array
) -> tuple[Sandwich, Array]:
    """Weigh each row in the bread and in the meat; also return the residuals that this used.

    The meat has its squared score, and the bread a kernel estimate of its density at the quantile,
    both from its leave-one-out residual. The kernel is as wide as the fit is uncertain (Brown and
    Wang, 2005), which is found by iteration. Rows that are ``pinned`` on a heap keep their sites.
    Where ties come from rounding, the kernel is wide enough to reach across a step.
    """
    rounding = ties.rounding
    least, pinned = (rounding / 2) ** 2, pinned & (rounding == 0)
    estimate, fit = _Estimate(found, response, pinned, least), Sharpened(found, response, pinned)
    bread, meat, variance = estimate(fit.residual, fit.kernels)
    while fit.narrow(variance):
        bread, meat, variance = estimate(fit.residual, fit.kernels)
    kernels = fit.kernels
    for _ in range(_MOST_ROUNDS - 1):
        if np.mean(np.maximum(variance / kernels, kernels / variance) > _SETTLED) < 0.05:
            break
        bread, meat, variance = estimate(fit.residual, kernels := variance)
    scores = sampled(found.sites.slopes, response)
    return Sandwich(bread, meat, scores, shift=fit.shift), fit.residual


def sampled(slopes: Array, response: Response) -> Array:
    """Take the scores of some rows, the same at every level, for the levels' correlation."""
    roots = np.sqrt(response.copied(np.ones(len(slopes))))
    return np.array((slopes * roots)[:: len(slopes) // _SCORES + 1])


class _Estimate:
    """From residuals and their kernels' variances to the bread, the meat and the fit's variance.

    Where a fit has few rows in its tail, bread and meat lean on what is expected of all rows;
    but less so for a row whose residual shows that it is unlike them.
    """

    def __init__(self, found: Calibrated, response: Response, pinned: Array, least: Array) -> None:
        level, sites = found.level, found.sites
        assert level.scale is not None
        self._tau, self._rates, self._response = level.tau, level.rates / level.scale, response
        self._tail_rows = min(level.tau, 1 - level.tau) / np.maximum(found.leverage, 1e-300)
        own, self._least = response.copied(sites.weights), least
        self._pinned, self._own, self._given = pinned, own[pinned], sites.given
        sizes = np.abs(sites.left_out)
        usual = _UNUSUAL * quantiles(sizes, np.array([0.5]), response.weights)[0]
        self._alike = np.divide(usual, sizes, out=np.ones(len(sizes)), where=sizes > usual) ** 2
        self._influential = found.leverage > _INFLUENTIAL * found.leverage.mean()
        self._pooled = level.tau * (1 - level.tau) * self._rates
        self._widening = np.minimum(sites.cavity / sites.variance, 4.0)
        self._scored: tuple[Array, Array, Array] | None = None

    def __call__(self, residual: Array, kernels: Array) -> tuple[Array, Array, Array]:
        response, rates = self._response, self._rates
        system, precision = self._given.prior.system, self._given.precision
        meat, meat_gram = self._meat(residual)
        density = kernel_density(residual, np.maximum(kernels, self._least)) * (response.sides == 0)
        bread = response.weighted(self._mixed(density, self._pooled, _BREAD_ROWS) * rates)
        bread[self._pinned] = self._own
        # B^-1 M B^-1 is minus the derivative of (B + t M)^-1, which needs only selected inverses.
        gram = system.design.gram(bread)
        change = system.normal(gram, precision).covariance()
        change -= system.normal(gram + _NUDGE * meat_gram, precision * (1 + _NUDGE)).covariance()
        variance = system.design.variances(change) / _NUDGE * self._widening
        return bread, meat, np.maximum(variance, 1e-2 * kernels)

    def _meat(self, residual: Array) -> tuple[Array, Array]:
        """Return the meat and its cross-products, which change only with the residuals."""
        if self._scored is None or self._scored[0] is not residual:
            response, tau = self._response, self._tau
            squares = (tau - (residual < 0)) ** 2
            meat = np.maximum(
                self._mixed(squares, tau * (1 - tau), _MEAT_ROWS), squares * self._influential
            )
            meat *= self._rates**2
            meat = response.weighted(response.weighted(meat) if response.sampling else meat)
            meat[self._pinned] = self._own
            self._scored = residual, meat, self._given.prior.system.design.gram(meat)
        return self._scored[1:]

    def _mixed(self, observed: Array, expected: Array | float, rows: float) -> Array:
        leaning = self._alike * rows / (rows + self._tail_rows)
        return np.asarray(observed + (expected - observed) * leaning)
