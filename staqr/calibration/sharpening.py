"""The estimate for rows whose spread is far below that of the others.

A posterior mean minimises the check loss smoothed over the posterior's own spread, which moves it
outwards. That is harmless while the spread is about the sampling error. One scale for all rows can
make it many times that for the narrowest, so there the smoothing is taken back, step by step.
"""

import numpy as np
from scipy.special import ndtr

from staqr.calibration.scale import Calibrated
from staqr.model.response import Response
from staqr.numerics.jit import Array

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

    def __init__(self, found: Calibrated, response: Response, pinned: Array) -> None:
        assert found.level.scale is not None
        self._sites, self._steps = found.sites, 0
        self.residual, self.kernels = found.sites.left_out, found.sites.cavity
        self._free = found.seen & ~pinned
        self._rates = response.weighted(found.level.rates / found.level.scale)
        self._shift = np.zeros(found.sites.given.prior.system.size)

    @property
    def shift(self) -> Array | None:
        """The change of the coefficients, in the model's order."""
        return self._sites.given.prior.system.in_model_order(self._shift) if self._steps else None

    def narrow(self, variance: Array) -> bool:
        """Narrow the kernels that are too wide for a sampling ``variance``; tell if any were."""
        limit = _WIDE_ENOUGH * _STEP**0.5 if self._steps else _TOO_WIDE
        if np.mean(self._free & (self.kernels > limit**2 * variance)) < _FEW:
            return False
        before, self._steps = self.kernels, self._steps + 1
        narrower = np.clip(_WIDE_ENOUGH**2 * variance, before / _STEP**2, before)
        self.kernels = np.where(self._free, narrower, before)
        self._follow(kernel_density(self.residual, before))
        return self._steps < _MOST_STEPS

    def _follow(self, density: Array) -> None:
        """Shift the fit until its smoothed scores balance as the posterior's did."""
        sites, widths = self._sites, np.sqrt(self.kernels)
        system, precision = sites.given.prior.system, sites.given.precision
        balanced = ndtr(sites.left_out / np.sqrt(sites.cavity))
        # Newton's steps, with more curvature than the narrower kernel will meet, so that none
        # overshoots. A part of the sites' keeps it definite where the rows have no density.
        normal = system.normal(
            system.design.gram(_STEP * self._rates * density) + 0.1 * sites.given.sites.gram,
            precision,
        )
        for _ in range(4):
            scores = self._rates * (ndtr(self.residual / widths) - balanced)
            step = normal.solve(system.design.totals(scores) - system.pull(precision, self._shift))
            self._shift += step
            self.residual = self.residual - system.design.product(step)
