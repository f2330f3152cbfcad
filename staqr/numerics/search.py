"""A scan over the subsets of a regression's columns, with the coefficients integrated out.

The Cholesky factor ``L`` of the included columns' precision is updated as they come and go, at a
cost that is quadratic in their number. ``h = L^-1 score`` goes with it. Cross-products are
computed only for columns that are included at some point.
"""

import math

import numpy as np

from staqr.numerics.jit import Array, allocating_kernel, helper
from staqr.numerics.variates import uniform


@helper
def _cross_row(values: Array, weights: Array, j: int, gram: Array, known: Array) -> None:
    """Fill row ``j`` of the weighted cross-products."""
    for other in range(len(values)):
        if known[other]:
            gram[j, other] = gram[other, j]
        else:
            total = 0.0
            for i in range(weights.size):
                total += values[j, i] * weights[i] * values[other, i]
            gram[j, other] = total
    known[j] = True


@helper
def _append(root: Array, order: Array, count: int, j: int, gram: Array, sums: Array) -> float:
    """Write column ``j`` as the factor's next row, and return its gain in log evidence.

    The rows of ``sums`` are the diagonal of the precision, the score and ``h``. The gain lacks the
    prior's normalising constant.
    """
    pivot, rest = sums[0, j], sums[1, j]
    for a in range(count):
        entry = gram[order[a], j]
        for b in range(a):
            entry -= root[a, b] * root[count, b]
        entry /= root[a, a]
        root[count, a] = entry
        pivot -= entry * entry
        rest -= entry * sums[2, a]
    root[count, count] = math.sqrt(pivot)
    order[count], sums[2, count] = j, rest / root[count, count]
    return 0.5 * (rest * rest / pivot - math.log(pivot))  # type: ignore[no-any-return]


@helper
def _remove(root: Array, order: Array, count: int, j: int, h: Array) -> None:
    """Delete column ``j``'s row, and restore the triangle by Givens rotations."""
    place = 0
    while order[place] != j:
        place += 1
    for a in range(place, count - 1):
        order[a] = order[a + 1]
        for b in range(a + 2):
            root[a, b] = root[a + 1, b]
    for a in range(place, count - 1):
        inverse = 1.0 / math.sqrt(root[a, a] * root[a, a] + root[a, a + 1] * root[a, a + 1])
        cosine, sine = root[a, a] * inverse, root[a, a + 1] * inverse
        for b in range(a, count - 1):
            left, right = root[b, a], root[b, a + 1]
            root[b, a], root[b, a + 1] = cosine * left + sine * right, cosine * right - sine * left
        h[a], h[a + 1] = cosine * h[a] + sine * h[a + 1], cosine * h[a + 1] - sine * h[a]


@helper
def _rebuild(root: Array, order: Array, included: Array, gram: Array, sums: Array) -> int:
    """Factorise the included columns in their own order, and count them."""
    count = np.int64(0)
    for j in range(included.size):
        if included[j]:
            _append(root, order, count, j, gram, sums)  # type: ignore[arg-type]
            count += 1
    return count  # type: ignore[return-value]


@allocating_kernel
def scan(
    stream: Array,
    values: Array,
    weights: Array,
    score: Array,
    precisions: Array,
    shapes: tuple[float, float],
    correlation: float,
    backwards: bool,
    noise: Array,
    included: Array,
    coefficients: Array,
) -> None:
    """Propose to flip each column in turn, or ``backwards``, then draw the included coefficients.

    A coefficient has a normal prior with its entry of ``precisions``; a zero there marks a column
    that is always in, under a flat prior. The number of the others that are in is beta-binomial
    with ``shapes``. ``noise`` holds two standard normal rows. As in ``gaussian.relax``, the
    whitened coefficients are kept through the flips and then overrelaxed.
    """
    size = len(values)
    gram, root, sums = np.empty((size, size)), np.empty((size, size)), np.empty((3, size))
    order, known = np.empty(size, np.int64), np.empty(size, np.bool_)
    candidates, chosen = 0, 0
    for j in range(size):
        total = 0.0
        for i in range(weights.size):
            total += values[j, i] * weights[i] * values[j, i]
        sums[0, j], sums[1, j], known[j] = total + precisions[j], score[j], False
        candidates += precisions[j] > 0.0
        chosen += included[j] and precisions[j] > 0.0
    for j in range(size):
        if included[j]:
            _cross_row(values, weights, j, gram, known)
    count = _rebuild(root, order, included, gram, sums)
    for a in range(count):
        noise[0, order[a]] = -sums[2, a]
        for b in range(a, count):
            noise[0, order[a]] += root[b, a] * coefficients[order[b]]

    for place in range(size):
        if precisions[j := size - 1 - place if backwards else place] == 0.0:
            continue
        if included[j]:
            _remove(root, order, count, j, sums[2])
            count, chosen = count - 1, chosen - 1
        prior_odds = (shapes[0] + chosen) / (shapes[1] + candidates - 1 - chosen)
        odds = math.exp(_append(root, order, count, j, gram, sums))
        odds *= prior_odds * math.sqrt(precisions[j])
        included[j] = uniform(stream) * odds >= 1.0 if included[j] else uniform(stream) < odds
        if included[j]:
            count, chosen = count + 1, chosen + 1
            if not known[j]:
                _cross_row(values, weights, j, gram, known)

    count = _rebuild(root, order, included, gram, sums)
    for j in range(size):
        coefficients[j] = 0.0
    for a in range(count - 1, -1, -1):
        j = order[a]
        total = sums[2, a] + correlation * noise[0, j]
        total += math.sqrt(1.0 - correlation * correlation) * noise[1, j]
        for b in range(a + 1, count):
            total -= root[b, a] * coefficients[order[b]]
        coefficients[j] = total / root[a, a]
