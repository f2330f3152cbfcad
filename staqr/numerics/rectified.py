"""Slice sampling of a latent vector whose positive part has a normal likelihood.

With ``d = max(latent, 0)``, the log density is

    score' d - d' gram d / 2 - latent' penalty latent / (2 v) - log(1 + (trend' latent)^2)

and the variance ``v`` is inverse gamma. It is continuous but only piecewise normal. Moves are many
and tiny, which is why they are compiled.
"""

import math
from typing import NamedTuple

import numpy as np

from staqr.numerics.jit import Array, allocating_kernel, helper
from staqr.numerics.variates import normal, uniform

_WIDTH = 2.0  # of a slice's first bracket, in standard deviations of the prior
_STRETCHES = 3  # Metropolis steps of each kind on the variance


class Walk(NamedTuple):
    """The prior: ``trend' latent`` is the multiple of a ``line``, which has no ``penalty``.

    ``ways`` are directions in which to move, and ``pulls`` is the penalty times each.
    """

    penalty: Array
    line: Array
    trend: Array
    ways: Array
    pulls: Array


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


@helper
def _slide(
    stream: Array,
    gram: Array,
    score: Array,
    moves: tuple[Array, Array, float],
    trend: Array,
    variance: float,
    latent: Array,
    rise: Array,
) -> None:
    """Draw ``latent`` along each of some lines in turn, by Neal's (2003) shrinking bracket.

    ``moves`` has their directions, the penalty times each, and any curvature that is known along
    them. ``score`` is the likelihood's slope at the current point, and is kept so.
    """
    ways, pulls, known = moves
    for k in range(len(ways)):
        way = ways[k]
        slope, curvature = _dot(pulls[k], latent) / variance, _dot(pulls[k], way) / variance
        height, tilt = _dot(trend, latent), _dot(trend, way)
        width = _WIDTH / math.sqrt(max(abs(curvature) + tilt * tilt, known)) / uniform(stream)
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


@helper
def _stretch(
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


@helper
def _roughness(penalty: Array, latent: Array) -> float:
    total = 0.0
    for j in range(latent.size):
        total += latent[j] * _dot(penalty[j], latent)
    return max(total, 0.0)


@helper
def _factorise(gram: Array, walk: Walk, variance: float, root: Array) -> float:
    """Write the Cholesky factor ``L`` of ``gram`` plus the prior, as if that were normal.

    Returns ``log det L``, or infinity if rounding has spoilt it.
    """
    total = 0.0
    for a in range(len(root)):
        for b in range(a + 1):
            entry = gram[a, b] + walk.penalty[a, b] / variance + walk.trend[a] * walk.trend[b]
            for c in range(b):
                entry -= root[a, c] * root[b, c]
            if a == b and not entry > 0.0:
                return math.inf
            root[a, b] = math.sqrt(entry) if a == b else entry / root[b, b]
        total += math.log(root[a, a])
    return total


@helper
def _add_forward(root: Array, amounts: Array, sign: float, result: Array, work: Array) -> None:
    """Add ``sign L^-1 amounts``."""
    for a in range(len(root)):
        entry = amounts[a]
        for b in range(a):
            entry -= root[a, b] * work[b]
        work[a] = entry / root[a, a]
        result[a] += sign * work[a]


@helper
def _backward(root: Array, vector: Array) -> None:
    for a in range(len(root) - 1, -1, -1):
        vector[a] /= root[a, a]
        for b in range(a):
            vector[b] -= root[a, b] * vector[a]


@helper
def _carry(
    stream: Array,
    gram: Array,
    score: Array,
    at_zero: Array,
    walk: Walk,
    prior: tuple[float, float],
    variance: float,
    latent: Array,
    work: tuple[Array, Array],
) -> float:
    """Move the variance by Metropolis steps that keep ``u = L' latent - L^-1 score`` as it is.

    That score is the likelihood's slope ``at_zero``. Where no rise is cut off, the move integrates
    the latent vector out.
    """
    root, vectors = work
    shape, rate, size = prior[0], prior[1], latent.size
    white, way, rise = vectors[0], vectors[1], vectors[2]
    log_root = _factorise(gram, walk, variance, root)
    if log_root == math.inf:
        return variance
    for a in range(size):
        white[a] = 0.0
        for b in range(a, size):
            white[a] += root[b, a] * latent[b]
    _add_forward(root, at_zero, -1.0, white, rise)
    for _ in range(_STRETCHES):
        jump = 1.5 * normal(stream)
        trial = variance * math.exp(jump)
        trial_root = _factorise(gram, walk, trial, root)
        if trial_root == math.inf:
            continue
        for a in range(size):
            way[a] = white[a]
        _add_forward(root, at_zero, 1.0, way, rise)
        _backward(root, way)
        gain = log_root - trial_root - (shape + (size - 1) / 2) * jump
        gain += (rate + _roughness(walk.penalty, latent) / 2) / variance
        gain -= (rate + _roughness(walk.penalty, way) / 2) / trial
        gain += math.log1p(_dot(walk.trend, latent) ** 2) - math.log1p(_dot(walk.trend, way) ** 2)
        for a in range(size):
            way[a] -= latent[a]
        if math.log(uniform(stream)) < gain + _gain(gram, score, latent, way, 1.0, rise):
            _take(gram, score, latent, way, 1.0, rise)
            variance, log_root = trial, trial_root
    return variance


@helper
def _standard_ways(root: Array, penalty: Array, ways: Array, pulls: Array) -> None:
    """Write the columns of ``L'^-1``, along which a normal's coordinates are independent."""
    for k in range(len(root)):
        for a in range(len(root)):
            ways[k, a] = 1.0 if a == k else 0.0
        _backward(root, ways[k])
        for a in range(len(root)):
            pulls[k, a] = _dot(penalty[a], ways[k])


@allocating_kernel
def redraw(
    stream: Array,
    whole_gram: Array,
    whole_score: Array,
    walk: Walk,
    prior: tuple[float, float],
    gammas: Array,
    variance: float,
    latent: Array,
) -> float:
    """Move ``latent`` in place, and return the new variance.

    The likelihood's first coefficients may be free, under a flat prior. They are integrated out,
    and then drawn. ``whole_score`` is overwritten with all coefficients, and the gram is spoilt.
    The moves are repeated for each of the ``gammas``, which give the variance given the walk.
    """
    size, rate = latent.size, prior[1]
    free = whole_score.size - size
    for k in range(free):
        for a in range(k + 1, free + size):
            ratio = whole_gram[k, a] / whole_gram[k, k]
            whole_score[a] -= ratio * whole_score[k]
            for b in range(k + 1, free + size):
                whole_gram[a, b] -= ratio * whole_gram[k, b]
    squares, vectors = np.empty((4, size, size)), np.empty((4, size))
    gram, root, ways, pulls = squares[0], squares[1], squares[2], squares[3]
    wiggle, rise, score = vectors[1], vectors[2], vectors[3]
    for a in range(size):
        score[a] = whole_score[free + a]
        for b in range(size):
            gram[a, b] = whole_gram[free + a, free + b]
            score[a] -= gram[a, b] * max(latent[b], 0.0)
    for turn in range(gammas.size):
        _slide(
            stream, gram, score, (walk.ways, walk.pulls, 0.0), walk.trend, variance, latent, rise
        )
        if _factorise(gram, walk, variance, root) < math.inf:
            _standard_ways(root, walk.penalty, ways, pulls)
            _slide(stream, gram, score, (ways, pulls, 1.0), walk.trend, variance, latent, rise)
        variance = (rate + _roughness(walk.penalty, latent) / 2) / gammas[turn]
        height = _dot(walk.trend, latent)
        for a in range(size):
            wiggle[a] = latent[a] - height * walk.line[a]
        variance = _stretch(stream, gram, score, prior, variance, wiggle, latent, rise)
        variance = _carry(
            stream, gram, score, whole_score[free:], walk, prior, variance, latent, (root, vectors)
        )

    for a in range(size):
        whole_score[free + a] = max(latent[a], 0.0)
    for k in range(free - 1, -1, -1):
        total = whole_score[k] + math.sqrt(whole_gram[k, k]) * normal(stream)
        for b in range(k + 1, free + size):
            total -= whole_gram[k, b] * whole_score[b]
        whole_score[k] = total / whole_gram[k, k]
    return variance
