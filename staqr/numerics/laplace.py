"""The asymmetric Laplace working likelihood and its latent variables.

Row i has density proportional to ``exp(-rho(r_i) / sigma_i)`` in its residual ``r_i``, with
``rho`` the check loss at the quantile ``taus[i]`` and ``1 / sigma_i = rates[i] / scale``.
"""

import math

import numpy as np

from staqr.numerics.jit import Array, kernel
from staqr.numerics.variates import fill_normal, fill_uniform, uniform


@kernel
def total_loss(residual: Array, rates: Array, taus: Array) -> float:
    """Sum ``rates * rho(residual)``."""
    total = 0.0
    for i in range(residual.size):
        total += rates[i] * (0.5 * abs(residual[i]) + (taus[i] - 0.5) * residual[i])
    return total


@kernel
def misfit(
    before: Array,
    after: Array,
    rates: Array,
    scale: float,
    taus: Array,
    site_precision: Array,
    shift: Array,
) -> float:
    """Return the change of ``sum(site_precision (r - shift)^2 / 2 - rates rho(r) / scale)``."""
    loss = normal = 0.0
    for i in range(before.size):
        change = after[i] - before[i]
        loss += rates[i] * (0.5 * (abs(after[i]) - abs(before[i])) + (taus[i] - 0.5) * change)
        normal += site_precision[i] * change * (before[i] - shift[i] + 0.5 * change)
    return normal - loss / scale


@kernel
def draw_weights(
    stream: Array,
    residual: Array,
    rates: Array,
    scale: float,
    taus: Array,
    latent_weights: Array,
    shift: Array,
) -> None:
    """Draw the ``w`` that makes each residual Gaussian: ``r ~ N(shift, 1 / latent_weights)``.

    ``w | r`` has density proportional to ``w^(-1/2) exp(-(r^2 / w + w) / (4 sigma))``. With
    ``a = |r|``, ``q = sigma z^2`` and ``b = a + q + sqrt(q (q + 2a))``, ``w`` is ``b`` with
    probability ``b / (b + a)`` and otherwise ``a^2 / b``. Nothing cancels, and ``r = 0`` needs no
    special care. Then ``shift = (1 - 2 tau) w`` and ``latent_weights = 1 / (2 sigma w)``.
    """
    fill_normal(stream, latent_weights)
    fill_uniform(stream, shift)
    for i in range(residual.size):
        sigma = scale / rates[i]
        a = abs(residual[i])
        q = sigma * latent_weights[i] * latent_weights[i]
        b = a + q + math.sqrt(q * (q + 2.0 * a))
        w = b if shift[i] * (b + a) <= b else a * a / b
        latent_weights[i] = 0.5 / (sigma * w)
        shift[i] = (1.0 - 2.0 * taus[i]) * w


@kernel
def impute(
    stream: Array,
    sides: Array,
    rates: Array,
    scale: float,
    taus: Array,
    excess: Array,
    residual: Array,
) -> None:
    """Redraw the residuals of responses that are only known to lie beyond a bound.

    The draw is from the truncated asymmetric Laplace, with ``w`` integrated out. Both of its sides
    are exponential, so it is exact however far out the bound is. ``excess`` keeps each response's
    distance from its bound.
    """
    for i in range(residual.size):
        if sides[i] == 0:
            continue
        # A bound from above is the mirror image of one from below.
        tau = taus[i] if sides[i] > 0 else 1.0 - taus[i]
        sigma = sides[i] * scale / rates[i]
        at_bound = residual[i] - excess[i]
        bound, drawn = at_bound / sigma, -math.log(uniform(stream)) / tau
        if bound < 0.0:
            inner = math.expm1((1.0 - tau) * bound)
            if uniform(stream) * (1.0 - tau - tau * inner) > 1.0 - tau:
                drawn = math.log1p(uniform(stream) * inner) / (1.0 - tau)
            drawn -= bound
        excess[i] = sigma * drawn
        residual[i] = at_bound + excess[i]


def check_loss(residual: Array, tau: float | Array) -> Array:
    """Return ``rho(residual)``."""
    return np.asarray(residual * (tau - (residual < 0)))


def log_survival(x: Array, tau: float | Array) -> Array:
    """Return the log probability that a standard asymmetric Laplace variable exceeds ``x``."""
    left = np.log1p(-tau * np.exp((1 - tau) * np.minimum(x, 0)))
    return np.asarray(left - tau * np.maximum(x, 0))
