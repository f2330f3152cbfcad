"""The sampling covariance of a calibrated fit, which trusts neither the model nor one spread.

It is ``B^-1 M B^-1``. The *bread* ``B`` is the curvature of the expected loss and the *meat* ``M``
the variance of its slope. Both are cross-products of the design plus the prior's precision, which
in the meat allows for the bias that the prior causes.
"""

import numpy as np

from staqr.calibration.scale import Calibrated
from staqr.model.response import Response
from staqr.numerics.jit import Array
from staqr.sampler.level import Sandwich

# Rows in the tail of a row's fit, at which its own residual and the pooled value count alike.
_BREAD_ROWS, _MEAT_ROWS = 1.0, 5.0
_MOST_ROUNDS = 4
_SETTLED = 1.6  # factor between a row's variance and its kernel's that calls for another round
_NUDGE = 1e-5


def sandwich(found: Calibrated, response: Response, pinned: Array) -> Sandwich:
    """Weigh each row in the bread and in the meat.

    The meat has its squared score, and the bread a kernel estimate of its density at the quantile,
    both from its leave-one-out residual. The kernel is as wide as the fit is uncertain (Brown and
    Wang, 2005), which is found by iteration. Where a fit has few rows in its tail, both lean on
    what is expected of all rows. Rows that are ``pinned`` in an atom keep their sites.
    """
    level, sites, tau = found.level, found.sites, found.level.tau
    assert level.scale is not None
    rates, tail_rows = (
        level.rates / level.scale,
        min(tau, 1 - tau) / np.maximum(found.leverage, 1e-300),
    )
    own = sites.weights if response.copies is None else sites.weights * response.copies

    def mixed(observed: Array, expected: Array | float, rows: float) -> Array:
        return np.asarray(observed + (expected - observed) * rows / (rows + tail_rows))

    meat = mixed((tau - (sites.left_out < 0)) ** 2, tau * (1 - tau), _MEAT_ROWS) * rates**2
    meat = response.weighted(response.weighted(meat) if response.sampling else meat)
    meat[pinned] = own[pinned]
    system, precision = sites.given.prior.system, sites.given.precision
    design, widening = system.design, np.minimum(sites.cavity / sites.variance, 4.0)
    squares, meat_gram = sites.cavity, design.gram(meat)
    for _ in range(_MOST_ROUNDS):
        standard = np.minimum(np.abs(sites.left_out) / np.sqrt(squares), 30.0)
        density = np.exp(-(standard**2) / 2) / np.sqrt(2 * np.pi * squares) * (response.sides == 0)
        pooled = tau * (1 - tau) * rates
        bread = response.weighted(mixed(density, pooled, _BREAD_ROWS) * rates)
        bread[pinned] = own[pinned]
        # B^-1 M B^-1 is minus the derivative of (B + t M)^-1, which needs only selected inverses.
        gram = design.gram(bread)
        change = system.normal(gram, precision).covariance()
        change -= system.normal(gram + _NUDGE * meat_gram, precision * (1 + _NUDGE)).covariance()
        found_squares = np.maximum(design.variances(change) / _NUDGE * widening, 1e-2 * squares)
        apart = np.maximum(found_squares / squares, squares / found_squares) > _SETTLED
        if apart.mean() < 0.05:
            break
        squares = found_squares
    return Sandwich(bread, meat)
