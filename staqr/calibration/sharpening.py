"""The estimate for rows whose spread is far below that of the others.

A posterior mean minimises the check loss smoothed over the posterior's own spread, which moves it
outwards. That is harmless while the spread is about the sampling error. One scale for all rows can
make it many times that for the narrowest, so there the smoothing is taken back, step by step.
"""

import numpy as np
from scipy.special import ndtr

from staqr.calibration.scale import Calibrated
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.parts import Parts

# Sampling errors of smoothing. The bias grows with the square: it matters from the first figure,
# and is down to a fraction of the error at the second.
_TOO_WIDE, _WIDE_ENOUGH = 2.5, 1.5
_FEW = 0.02  # share of the rows that is not worth a step
_STEP, _MOST_STEPS = 1.5, 16  # a kernel that narrows faster loses touch with its rows


def kernel_density(residual: Array, variance: Array) -> Array:
    """Return the normal density of each residual, which is never quite zero."""
    standard = np.minimum(np.abs(residual) / np.sqrt(variance), 30.0)
    return np.asarray(np.exp(-(standard**2) / 2) / np.sqrt(2 * np.pi * variance))


class Sharpened:
    """The leave-one-out ``residual`` of a fit whose loss is smoothed by the variances ``kernels``.

    ``shift`` leads to its coefficients from the posterior mean, and is None while there is none.
    """

    def __init__(self, found: Calibrated, pinned: Parts[Array]) -> None:
        self._given, self._system, self._steps = found.sites.given, found.system, 0
        self.residual = self._left_out = found.sites.rows.map(lambda own: own.left_out)
        self.kernels = self._cavity = found.sites.rows.map(lambda own: own.cavity)
        self._free = found.seen.map(lambda own, held: own & ~held, pinned)
        self._rates = found.level.map(
            lambda own, response: response.weighted(own.rates / own.scale), self._system.response
        )
        self._shift = np.zeros(self._system.size)

    @property
    def shift(self) -> Array | None:
        """The change of the coefficients, in the model's order."""
        return self._system.in_model_order(self._shift) if self._steps else None

    def narrow(self, variance: Parts[Array]) -> bool:
        """Narrow the kernels that are too wide for a sampling ``variance``; tell if any were."""
        limit = _WIDE_ENOUGH * _STEP**0.5 if self._steps else _TOO_WIDE
        if self._steps == _MOST_STEPS:
            return False
        if self.kernels.total(_too_wide, variance, self._free, limit) < _FEW * self._system.rows:
            return False
        before, self._steps = self.kernels, self._steps + 1
        self.kernels = before.map(_narrower, variance, self._free).kept()
        self._follow(self.residual.map(kernel_density, before))
        return True

    def _follow(self, density: Parts[Array]) -> None:
        """Shift the fit until its smoothed scores balance as the posterior's did."""
        system, design, precision = self._system, self._system.design, self._given.precision
        balanced = self._left_out.map(_smoothed, self._cavity).kept()
        gram = design.later(lambda own, rates, its: own.gram(rates * its), self._rates, density)
        normal = None
        for _ in range(4):
            signs = self.residual.map(_smoothed, self.kernels)
            scores = design.total(_scores, self._rates, signs, balanced)
            # Newton's steps, with more curvature than the narrower kernel will meet, so that none
            # overshoots. A part of the sites' keeps it definite where the rows have no density.
            normal = normal or system.normal(
                _STEP * gram() + 0.1 * self._given.sites.gram, precision
            )
            step = normal.solve(scores - system.pull(precision, self._shift))
            self._shift = self._shift + step
            self.residual = self.residual.map(less_product, design, step).kept()


def less_product(residual: Array, design: JointDesign, step: Array) -> Array:
    """Return the residuals after a step of the coefficients."""
    return np.asarray(residual - design.product(step))


def _too_wide(kernels: Array, variance: Array, free: Array, limit: float) -> int:
    return int(np.count_nonzero(free & (kernels > limit**2 * variance)))


def _narrower(kernels: Array, variance: Array, free: Array) -> Array:
    return np.where(free, np.clip(_WIDE_ENOUGH**2 * variance, kernels / _STEP**2, kernels), kernels)


def _smoothed(residual: Array, variance: Array) -> Array:
    return np.asarray(ndtr(residual / np.sqrt(variance)))


def _scores(design: JointDesign, rates: Array, signs: Array, balanced: Array) -> Array:
    return design.totals(rates * (signs - balanced))
