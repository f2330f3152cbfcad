"""Slice sampling of a latent vector whose positive part has a normal likelihood.

With ``d = max(latent, 0)``, the log density is

    score' d - d' gram d / 2 - latent' penalty latent / (2 v) - log(1 + (trend' latent)^2)

and the variance ``v`` is inverse gamma. It is continuous but only piecewise normal. Moves are many
and tiny, which is why they are compiled.
"""

import math

from staqr.numerics.jit import Array, helper, kernel
from staqr.numerics.variates import normal, uniform

_WIDTH = 2.0  # of a slice's first bracket, in standard deviations of the prior
_STRETCHES = 3  # Metropolis steps on the variance in each sweep


@helper
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for j in range(left.size):
        total += left[j] * right[j]
    return total


@helper
def _gain(gram: Array, score: Array, latent: Array, way: Array, step: float, rise: Array) -> float:
    """Write how the positive part would ``rise`` by a step, and return the likelihood's gain."""
    for j in range(latent.size):
        rise[j] = max(latent[j] + step * way[j], 0.0) - max(latent[j], 0.0)
    gain = 0.0
    for j in range(latent.size):
        if rise[j] != 0.0:
            gain += rise[j] * (score[j] - 0.5 * _dot(gram[j], rise))
    return gain


@helper
def _take(gram: Array, score: Array, latent: Array, way: Array, step: float, rise: Array) -> None:
    for j in range(latent.size):
        latent[j] += step * way[j]
        if rise[j] != 0.0:
            for other in range(latent.size):
                score[other] -= gram[j, other] * rise[j]


@kernel
def slide(
    stream: Array,
    gram: Array,
    score: Array,
    moves: tuple[Array, Array],
    trend: Array,
    variance: float,
    latent: Array,
    rise: Array,
) -> None:
    """Draw ``latent`` along each of some lines in turn, by Neal's (2003) shrinking bracket.

    ``moves`` has their directions, and the penalty times each. ``score`` is the likelihood's slope
    at the current point, and is kept so.
    """
    ways, pulls = moves
    for k in range(len(ways)):
        way = ways[k]
        slope, curvature = _dot(pulls[k], latent) / variance, _dot(pulls[k], way) / variance
        height, tilt = _dot(trend, latent), _dot(trend, way)
        width = _WIDTH / math.sqrt(abs(curvature) + tilt * tilt) / uniform(stream)
        floor = math.log(uniform(stream) / (1 + height * height))
        high = width * uniform(stream)
        low = high - width
        while True:
            step = low + (high - low) * uniform(stream)
            density = _gain(gram, score, latent, way, step, rise)
            density -= step * (slope + 0.5 * step * curvature)
            if not density - math.log1p((height + step * tilt) ** 2) < floor:
                break
            low, high = (step, high) if step < 0.0 else (low, step)
        _take(gram, score, latent, way, step, rise)


@kernel
def stretch(
    stream: Array,
    gram: Array,
    score: Array,
    prior: tuple[float, float],
    variance: float,
    wiggle: Array,
    latent: Array,
    rise: Array,
) -> float:
    """Move the variance by Metropolis steps that scale the penalised part, ``wiggle``, with it."""
    shape, rate = prior
    for _ in range(_STRETCHES):
        jump = normal(stream) * uniform(stream)
        factor, trial = math.exp(jump), variance * math.exp(2 * jump)
        gain = _gain(gram, score, latent, wiggle, factor - 1, rise)
        if math.log(uniform(stream)) < gain - 2 * shape * jump - rate / trial + rate / variance:
            _take(gram, score, latent, wiggle, factor - 1, rise)
            for j in range(wiggle.size):
                wiggle[j] *= factor
            variance = trial
    return variance
