"""Bulk effective sample size and rank-normalised split R-hat (Vehtari et al., 2021).

These are ArviZ's estimators, and the tests hold them to its values. They are compiled because the
sampler checks every coefficient as it runs, which in ArviZ takes longer than the sampling
(``benchmarks/kernels.py``).
"""

import math

import numpy as np
from scipy.special import ndtri

from staqr.numerics.jit import Array, helper, kernel

FEWEST_DRAWS = 4


def ess_and_rhat(draws: Array) -> tuple[Array, Array]:
    """Diagnose draws of shape (chain, draw, parameter).

    A parameter that never moves has nothing to estimate: its ESS is the number of draws and its
    R-hat is 1. With fewer than ``FEWEST_DRAWS`` draws a chain, both are NaN.
    """
    chains, length, count = draws.shape
    ess, rhat = np.full(count, np.nan), np.full(count, np.nan)
    if length < FEWEST_DRAWS:
        return ess, rhat
    half = length // 2
    total = 2 * chains * half
    scores = ndtri((np.arange(2, 2 * total + 1) / 2 - 0.375) / (total + 0.25))  # by half ranks
    work, means = np.empty((3, total)), np.empty(2 * chains)
    folded = np.empty(total, dtype=np.int64)
    for low in range(0, count, 64):
        part = draws[:, :, low : low + 64]
        split = np.concatenate([part[:, :half], part[:, -half:]]).reshape(total, -1)
        for offset, values in enumerate(np.ascontiguousarray(split.T, dtype=np.float64)):
            result = _diagnose(values, np.argsort(values), scores, work, folded, means)
            ess[low + offset], rhat[low + offset] = result
    return ess, rhat


@helper
def _normalise(values: Array, order: Array, scores: Array, out: Array) -> None:
    """Replace values with the normal scores of their ranks, averaging the ranks of ties."""
    low = 0
    while low < order.size:
        high = low
        while high + 1 < order.size and values[order[high + 1]] == values[order[low]]:
            high += 1
        for k in range(low, high + 1):
            out[order[k]] = scores[low + high]
        low = high + 1


@helper
def _covariance(centred: Array, chains: int, lag: int) -> float:
    """Average the chains' autocovariances at one lag."""
    length, total = centred.size // chains, 0.0
    for chain in range(chains):
        for i in range(np.uint64(chain * length), np.uint64((chain + 1) * length - lag)):
            total += centred[i] * centred[i + np.uint64(lag)]
    return total / centred.size


@helper
def _variances(values: Array, means: Array) -> tuple[float, float]:
    """Centre each chain in place; return the within-chain and the pooled variance."""
    chains, length = means.size, values.size // means.size
    grand = 0.0
    for chain in range(chains):
        total = 0.0
        for i in range(np.uint64(chain * length), np.uint64((chain + 1) * length)):
            total += values[i]
        means[chain] = total / length
        grand += total / values.size
        for i in range(np.uint64(chain * length), np.uint64((chain + 1) * length)):
            values[i] -= total / length
    between = 0.0
    for chain in range(chains):
        between += (means[chain] - grand) * (means[chain] - grand) / (chains - 1)
    variance = _covariance(values, chains, np.int64(0))  # type: ignore[arg-type]
    return variance * length / (length - 1), variance + between


@kernel
def _diagnose(
    values: Array, order: Array, scores: Array, work: Array, folded: Array, means: Array
) -> tuple[float, float]:
    total, chains = values.size, means.size
    if values[order[0]] == values[order[-1]]:
        return float(total), 1.0
    bulk, distance, tail = work[0], work[1], work[2]
    _normalise(values, order, scores, bulk)
    within, pooled = _variances(bulk, means)
    ratio = pooled / within

    # The distances from the median are two sorted runs already, so merge them.
    left, right = total // 2 - 1, total // 2
    median = 0.5 * (values[order[left]] + values[order[right]])
    for i in range(total):
        distance[i] = abs(values[i] - median)
    for k in range(total):
        if right == total or (left >= 0 and distance[order[left]] <= distance[order[right]]):
            folded[k], left = order[left], left - 1
        else:
            folded[k], right = order[right], right + 1
    if distance[folded[0]] < distance[folded[-1]]:
        _normalise(distance, folded, scores, tail)
        tail_within, tail_pooled = _variances(tail, means)
        ratio = max(ratio, tail_pooled / tail_within)

    # Geyer's initial monotone sequence over pairs of autocorrelations.
    time, least, even, lag = -1.0, math.inf, 1.0, 1
    pair = even + 1.0 - (within - _covariance(bulk, chains, lag)) / pooled
    while lag < total // chains - 3 and pair > 0.0:
        least = min(least, pair)
        time += 2.0 * least
        even = 1.0 - (within - _covariance(bulk, chains, lag + 1)) / pooled
        pair = even + 1.0 - (within - _covariance(bulk, chains, lag + 2)) / pooled
        lag += 2
    if even > 0.0 or pair >= 0.0:
        time += even
    return total / max(time, 1.0 / math.log10(total)), math.sqrt(ratio)
