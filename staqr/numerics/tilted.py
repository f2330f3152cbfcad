"""A normal distribution for a row's predictor times that row's working likelihood.

The predictor is ``N(m, v)`` and ``r = y - m``. The likelihood falls at the rate ``a = tau / sigma``
as the predictor sinks under ``y`` and at ``b = (1 - tau) / sigma`` as it rises above. Their product
has the mass ``A + B``, with ``s = sqrt(v)``::

    A = exp(-a r + a^2 v / 2) Phi(r / s - a s)      B = exp(b r + b^2 v / 2) Phi(-r / s - b s)

Both are the normal density at ``r / s`` times Mills's ratio, which neither overflows nor needs
logarithms. The *score* and the *curvature* are the first derivative of the log mass in ``m`` and
minus the second.
"""

import math

import numpy as np
from scipy.special import erfcx

from staqr.numerics.jit import Array, helper, kernel

_FAR = 7.0  # standard deviations, beyond which the kink changes the moments by under 1e-10
_BEYOND = -30.0  # of those past a bound, where the likelihood is 1 and Mills's ratio would overflow
_STEPS = 16  # entries of the table for each unit
_MILLS = math.sqrt(math.pi / 2) * erfcx(np.arange(12 * _STEPS + 1) / _STEPS / math.sqrt(2))
_ROOT = math.sqrt(2 * math.pi)


@helper
def _mills(x: float) -> float:
    """Return ``Phi(-x) / phi(x)``: a Taylor series about a tabulated point, or else a fraction."""
    size = abs(x)
    if size < 12.0:
        place = np.int64(size * _STEPS + 0.5)
        point, value = place / _STEPS, _MILLS[place]
        step = size - point
        # The ratio R solves R' = x R - 1, so each term follows from the two before it.
        before, term = value, step * (point * value - 1.0)
        value += term
        for k in range(2, 8):
            before, term = term, step * (point * term + step * before) * (1.0 / k)
            value += term
    else:
        value = size
        for k in range(8, 0, -1):
            value = size + k / value
        value = 1.0 / value
    return value if x >= 0.0 else _ROOT * math.exp(0.5 * x * x) - value  # type: ignore[no-any-return]


@helper
def _exact(r: float, v: float, a: float, b: float) -> tuple[float, float]:
    s = math.sqrt(v)
    z = r / s
    if z - a * s > _FAR:
        return a, 0.0
    if -z - b * s > _FAR:
        return -b, 0.0
    under, over = _mills(a * s - z), _mills(b * s + z)
    share = 1.0 / (under + over)
    chance = under * share
    return (a + b) * chance - b, (a + b) * (share / s - (a + b) * chance * over * share)


@helper
def _above(r: float, v: float, tau: float, rate: float) -> tuple[float, float]:
    """Do the same for a response that is only known to exceed ``y``.

    The mass is then ``(1 - tau) A + Phi(-r / s) - tau B``.
    """
    s, a, b = math.sqrt(v), tau * rate, (1.0 - tau) * rate
    z = r / s
    if z - a * s > _FAR:
        return a, 0.0
    if -z - b * s > _FAR:
        over = tau * math.exp(b * r + 0.5 * b * b * v)
        score = b * over / (1.0 - over)
        return score, score * (score + b)
    if z < _BEYOND:
        return 0.0, 0.0
    under, over = _mills(a * s - z), _mills(b * s + z)
    share = tau * b / ((1.0 - tau) * under + _mills(z) - tau * over)
    score = share * (under + over)
    return score, score * score - share * (a * under - b * over)


@kernel
def moments(
    residual: Array,
    variance: Array,
    taus: Array,
    rates: Array,
    sides: Array,
    score: Array,
    curvature: Array,
) -> None:
    """Write each row's score and curvature. ``rates`` is ``1 / sigma``."""
    for i in range(residual.size):
        r, v, tau, rate = residual[i], variance[i], taus[i], rates[i]
        if sides[i] == 0:
            score[i], curvature[i] = _exact(r, v, tau * rate, (1.0 - tau) * rate)
        else:  # a bound from above is the mirror image of one from below
            g, h = _above(sides[i] * r, v, tau if sides[i] > 0 else 1.0 - tau, rate)
            score[i], curvature[i] = sides[i] * g, h


@kernel
def log_masses(
    residual: Array, variance: Array, taus: Array, rates: Array, sides: Array, out: Array
) -> None:
    """Write the logarithm of each row's mass."""
    for i in range(residual.size):
        tau = 1.0 - taus[i] if sides[i] < 0 else taus[i]
        s = math.sqrt(variance[i])
        z = (-residual[i] if sides[i] < 0 else residual[i]) / s
        a, b = tau * rates[i] * s, (1.0 - tau) * rates[i] * s
        if z - a > _FAR:
            out[i] = a * (0.5 * a - z) + (math.log1p(-tau) if sides[i] else 0.0)
        elif -z - b > _FAR:
            over = b * (0.5 * b + z)
            out[i] = math.log1p(-tau * math.exp(over)) if sides[i] else over
        elif sides[i] and z < _BEYOND:
            out[i] = 0.0
        else:
            under, over = _mills(a - z), _mills(b + z)
            mass = (1.0 - tau) * under + _mills(z) - tau * over if sides[i] else under + over
            out[i] = math.log(mass / _ROOT) - 0.5 * z * z


@kernel
def cavities(
    change: Array,
    site_precision: Array,
    slopes: Array,
    least: float,
    most: float,
    residual: Array,
    variance: Array,
    loo_residual: Array,
    cavity_variance: Array,
) -> None:
    """Move the predictor's mean by ``change``, and divide each row's site out of its posterior.

    With the site's precision ``p`` and the ``slopes`` ``s`` of its logarithm at that mean,
    ``cavity_variance = v / (1 - v p)`` and ``loo_residual = residual + cavity_variance s``. The
    ratio to ``v`` is capped at ``most``, since it is infinite for a row that alone determines a
    coefficient. ``change`` is overwritten by ``change / sqrt(v)``.
    """
    for i in range(residual.size):
        residual[i] -= change[i]
        slopes[i] -= site_precision[i] * change[i]
        variance[i] = max(variance[i], least)
        cavity_variance[i] = variance[i] / max(1.0 - variance[i] * site_precision[i], 1.0 / most)
        loo_residual[i] = residual[i] + cavity_variance[i] * slopes[i]
        change[i] /= math.sqrt(variance[i])


@kernel
def move_sites(
    cavity_variance: Array,
    score: Array,
    curvature: Array,
    expected: Array,
    floor: float,
    step: float,
    site_precision: Array,
    slopes: Array,
) -> None:
    """Move each site a ``step`` towards the one that, with its cavity, has the tilted moments.

    That has the precision ``h / (1 - h v)``, for the ``curvature`` ``h`` and the cavity's variance
    ``v``, but at least ``floor * expected``. The ``slopes`` are at the posterior mean, where
    a matched site has the ``score``. A change of slope there moves that mean, which takes back all
    but ``1 / (1 + precision v)`` of it.
    """
    for i in range(cavity_variance.size):
        v, g, h = cavity_variance[i], score[i], curvature[i]
        precision = max(h / max(1.0 - h * v, 1e-12), floor * expected[i])
        slopes[i] += step * (g - slopes[i]) * (1.0 + precision * v)
        site_precision[i] += step * (precision - site_precision[i])
