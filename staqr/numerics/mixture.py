"""Kernels for a stick-breaking mixture of groups whose own coefficients are integrated out.

What a group says about its cluster's location ``x`` is then ``exp(h'x - x'Px / 2)``. It is stored
as one matrix ``[P | h]`` of *evidence*, and the evidence of a cluster is the sum over its groups.
"""

import math

import numpy as np

from staqr.numerics.jit import Array, allocating_kernel, helper, kernel
from staqr.numerics.variates import uniform


@helper
def _eliminate(system: Array) -> float:
    """Reduce ``[A | B]`` to ``[I | A^-1 B]`` for a small definite ``A``; return ``log det A``."""
    determinant = 1.0
    for a in range(len(system)):
        determinant *= system[a, a]
        inverse = 1.0 / system[a, a]
        for c in range(a, system.shape[1]):
            system[a, c] *= inverse
        for b in range(len(system)):
            if b != a:
                multiplier = system[b, a]
                for c in range(a, system.shape[1]):
                    system[b, c] -= multiplier * system[a, c]
    return math.log(determinant)


@allocating_kernel
def group_evidence(
    values: Array,
    starts: Array,
    weights: Array,
    totals: Array,
    precisions: Array,
    evidence: Array,
    pull: Array,
) -> None:
    """Integrate out each group's coefficients, which have ``precisions`` around the location.

    With the group's cross-products ``A`` and ``s`` and with ``D = diag(precisions)``, the evidence
    is ``D (A + D)^-1 [A | s]``. ``pull = (A + D)^-1 D`` says how its mean follows the location.
    """
    size = len(values)
    system = np.empty((size, 2 * size + 1))
    for group in range(len(evidence)):
        low, high = np.uint64(starts[group]), np.uint64(starts[group + 1])
        for a in range(size):
            for b in range(a + 1):
                total = 0.0
                for row in range(low, high):
                    total += values[a, row] * values[b, row] * weights[row]
                system[a, b] = system[b, a] = system[a, size + b] = system[b, size + a] = total
            total = 0.0
            for row in range(low, high):
                total += values[a, row] * totals[row]
            system[a, 2 * size] = total
            system[a, a] += precisions[a]
        _eliminate(system)
        for a in range(size):
            for b in range(size + 1):
                evidence[group, a, b] = precisions[a] * system[a, size + b]
            for b in range(size):
                pull[group, a, b] = (a == b) - system[a, size + b]


@allocating_kernel
def draw_labels(
    stream: Array, evidence: Array, locations: Array, weights: Array, order: Array, labels: Array
) -> None:
    """Draw each group's cluster given the locations and weights.

    Clusters too light to matter are mostly spared by a slice under ``min(weight, light)`` (Kalli,
    Griffin and Walker, 2011), which is exact. ``order`` lists the clusters by falling weight.
    """
    size, scores = locations.shape[1], np.empty(weights.size)
    light, offsets = 0.1 / labels.size, np.empty(weights.size)
    for k in range(weights.size):
        offsets[k] = math.log(max(weights[k], light))
    for group in range(labels.size):
        least, count, best = uniform(stream) * min(weights[labels[group]], light), 0, -math.inf
        while count < order.size and weights[order[count]] >= least:
            k = order[count]
            score = offsets[k]
            for a in range(size):
                slope = evidence[group, a, size]
                for b in range(size):
                    slope -= 0.5 * evidence[group, a, b] * locations[k, b]
                score += slope * locations[k, a]
            scores[count], best, count = score, max(best, score), count + 1
        total = 0.0
        for place in range(count):
            total += math.exp(scores[place] - best)
            scores[place] = total
        target, place = uniform(stream) * total, 0
        while scores[place] < target:
            place += 1
        labels[group] = order[place]


@kernel
def log_prior_of_counts(counts: Array, concentration: float) -> float:
    """Return the log probability of labels with these counts, the sticks integrated out."""
    later, total = 0, 0.0
    for k in range(counts.size - 1, -1, -1):
        if k < counts.size - 1 and counts[k] + later:
            total += math.log(concentration) + math.lgamma(1.0 + counts[k])
            total += math.lgamma(concentration + later)
            total -= math.lgamma(1.0 + concentration + counts[k] + later)
        later += counts[k]
    return total


@helper
def _add(total: Array, evidence: Array, group: int) -> None:
    for a in range(len(total)):
        for b in range(len(total) + 1):
            total[a, b] += evidence[group, a, b]


@helper
def _log_marginal(total: Array, evidence: Array, group: int, work: Array) -> float:
    """Integrate the location out of ``total``, with a group's evidence if ``group`` is not -1."""
    size = len(total)
    for a in range(size):
        for b in range(size + 1):
            work[a, b] = total[a, b] + (evidence[group, a, b] if group >= 0 else 0.0)
    result = -0.5 * _eliminate(work)
    for a in range(size):
        slope = total[a, size] + (evidence[group, a, size] if group >= 0 else 0.0)
        result += 0.5 * slope * work[a, size]
    return result


@allocating_kernel
def split_or_merge(
    stream: Array,
    evidence: Array,
    base: Array,
    concentration: float,
    members: Array,
    counts: Array,
    labels: Array,
) -> None:
    """Propose to split one cluster or to merge two, with locations and sticks integrated out.

    ``members`` lists the groups of the one or two clusters in random order, after two anchors. A
    split allocates them in turn (Dahl and Newcomb, 2022), and gives the second anchor's side the
    r-th empty label with probability ``2^-r``. ``base`` is the prior's evidence.
    """
    first, second = labels[members[0]], labels[members[1]]
    splitting, rank = first == second, 0
    if splitting:
        second = -1
        for k in range(counts.size):
            if counts[k] == 0 and uniform(stream) < 0.5:
                second = k
                break
        if second < 0:
            return
    for k in range(second):
        rank += counts[k] == 0
    sides, work = np.empty((3, *base.shape)), np.empty(base.shape)
    for side in range(3):
        for a in range(len(base)):
            for b in range(len(base) + 1):
                sides[side, a, b] = base[a, b]
    nobody = np.int64(-1)
    empty = _log_marginal(base, evidence, nobody, work)  # type: ignore[arg-type]
    moved, sizes, marginals = np.empty(members.size, np.int64), np.empty(2), np.empty(2)
    for side in range(2):
        sizes[side], marginals[side] = 0.0, empty
    log_proposal = -(rank + 1) * math.log(2.0)
    for place in range(members.size):
        group, side = members[place], place
        left = _log_marginal(sides[0], evidence, group, work)
        right = _log_marginal(sides[1], evidence, group, work)
        if place >= 2:
            odds = sizes[1] / sizes[0] * math.exp(right - marginals[1] - left + marginals[0])
            stays = uniform(stream) * (1.0 + odds) < 1.0 if splitting else labels[group] == first
            log_proposal -= math.log1p(odds if stays else 1.0 / odds)
            side = 0 if stays else 1
        moved[place], marginals[side] = side, right if side else left
        sizes[side] += 1.0
        _add(sides[side], evidence, group)
        _add(sides[2], evidence, group)

    gain = marginals[0] + marginals[1] - empty - log_proposal
    gain -= _log_marginal(sides[2], evidence, nobody, work)  # type: ignore[arg-type]
    counts[first], counts[second] = sizes[0], sizes[1]
    gain += log_prior_of_counts(counts, concentration)
    counts[first], counts[second] = members.size, 0
    gain -= log_prior_of_counts(counts, concentration)
    accepted = math.log(uniform(stream)) < (gain if splitting else -gain)
    apart = accepted == splitting
    if apart:
        counts[first], counts[second] = sizes[0], sizes[1]
    for place in range(members.size):
        labels[members[place]] = second if apart and moved[place] else first


@kernel
def swap_labels(stream: Array, concentration: float, counts: Array, former: Array) -> None:
    """Propose to exchange each pair of neighbouring labels, permuting ``former`` alike.

    The sticks favour large clusters early, so without this a label's place would stick to it.
    """
    current = log_prior_of_counts(counts, concentration)
    for k in range(counts.size - 2, -1, -1):
        if counts[k] != counts[k + 1]:
            counts[k], counts[k + 1] = counts[k + 1], counts[k]
            trial = log_prior_of_counts(counts, concentration)
            if math.log(uniform(stream)) < trial - current:
                current, former[k], former[k + 1] = trial, former[k + 1], former[k]
            else:
                counts[k], counts[k + 1] = counts[k + 1], counts[k]


@allocating_kernel
def log_normal(value: Array, covariance: Array, diagonal: Array) -> float:
    """Return a normal log density, less its constant, under ``covariance + diag(diagonal)``."""
    size = len(value)
    system = np.empty((size, size + 1))
    for a in range(size):
        for b in range(size):
            system[a, b] = covariance[a, b]
        system[a, a], system[a, size] = system[a, a] + diagonal[a], value[a]
    total = _eliminate(system)
    for a in range(size):
        total += value[a] * system[a, size]
    return -0.5 * total


@allocating_kernel
def arrow_precision(groups: int, within: Array, between: Array, slack: float) -> Array:
    """Return, row by row, the precision of groups that are normal around a common coefficient.

    That comes last, and has the covariance ``(between + slack * diag(within)) / groups``.
    """
    size = len(within)
    values, system = np.empty(size * (3 * groups + size)), np.empty((size, 2 * size))
    for a in range(size):
        for b in range(size):
            system[a, b], system[a, size + b] = between[a, b] + (a == b) * slack * within[a], a == b
    _eliminate(system)
    for a in range(size):
        precision, last = 1.0 / within[a], 2 * groups * size + a * (groups + size)
        for group in range(groups):
            values[2 * (group * size + a)] = precision
            values[2 * (group * size + a) + 1] = values[last + group] = -precision
        for b in range(size):
            values[last + groups + b] = groups * (system[a, size + b] + (a == b) * precision)
    return values
