"""Kernels for a Gaussian conditional under linear constraints.

Everything is expressed as a *step* from the current coefficients, which keeps large offsets out
of the arithmetic. With precision ``Q = L L'``, gradient ``g`` and constraints ``A step = 0``, a
draw is ``step = L'^-1 P (L^-1 g + u)``: ``u`` is standard normal and ``P`` projects away from the
columns of ``L^-1 A'``. An array ``vectors`` holds ``g`` in its first row and ``A`` in the others.
"""

import math

from staqr.numerics.jit import Array, helper, kernel
from staqr.numerics.simplicial import factorise, forward
from staqr.numerics.variates import normal

OVERRELAXATION = -0.9
"""The correlation of successive whitened draws. It about doubles the effective sample size."""


@kernel
def ground(stream: Array, anchors: Array, least: Array, gram: Array, score: Array) -> None:
    """Make ``Q`` definite along the directions that only the constraints identify.

    Each anchor (a column and its diagonal's position) gets a faint pseudo-observation, drawn
    around its current value. That is data augmentation, not jitter: the posterior is unchanged.
    """
    for k in range(len(anchors)):
        weight = 1e-4 * (gram[anchors[k, 1]] + least[k])
        gram[anchors[k, 1]] += weight
        score[anchors[k, 0]] += math.sqrt(weight) * normal(stream)


@kernel
def assemble(
    gram: Array,
    score_and_constraints: Array,
    entries: Array,
    precision: Array,
    deviation: Array,
    values: Array,
    vectors: Array,
) -> float:
    """Add the prior ``K`` to the likelihood's part, and return ``-d' K d / 2``.

    ``d`` is the ``deviation`` from the prior mean. A row of ``entries`` gives the row, column and
    position of one value of ``precision``; the upper triangle's positions are a spare slot.
    """
    for p in range(gram.size):
        values[p] = gram[p]
    for v in range(len(score_and_constraints)):
        for j in range(score_and_constraints.shape[1]):
            vectors[v, j] = score_and_constraints[v, j]
    quadratic = 0.0
    for e in range(precision.size):
        row, pull = entries[e, 0], precision[e] * deviation[entries[e, 1]]
        values[entries[e, 2]] += precision[e]
        vectors[0, row] -= pull
        quadratic += pull * deviation[row]
    return -0.5 * quadratic


@helper
def _overlap(vectors: Array, v: int, vector: Array) -> float:
    total = 0.0
    for j in range(vector.size):
        total += vectors[v, j] * vector[j]
    return total


@helper
def project(vectors: Array, count: int, vector: Array) -> None:
    """Remove from ``vector`` its parts along the orthonormal rows ``1:count``."""
    for v in range(1, count):
        overlap = _overlap(vectors, v, vector)
        for j in range(vector.size):
            vector[j] -= overlap * vectors[v, j]


@kernel
def constrain(vectors: Array) -> float:
    """Orthonormalise the whitened constraints and project the whitened gradient ``h``.

    Returns their share of the log evidence, ``|P h|^2 / 2 - log det(A Q^-1 A') / 2``.
    """
    evidence = 0.0
    for v in range(1, len(vectors)):
        project(vectors, v, vectors[v])
        length = math.sqrt(_overlap(vectors, v, vectors[v]))
        evidence -= math.log(length)
        for j in range(vectors.shape[1]):
            vectors[v, j] /= length
    project(vectors, len(vectors), vectors[0])
    return evidence + 0.5 * _overlap(vectors, 0, vectors[0])


@kernel
def evaluate(
    gram: Array,
    score_and_constraints: Array,
    entries: Array,
    precision: Array,
    deviation: Array,
    values: Array,
    vectors: Array,
    starts: Array,
    rows: Array,
    row_starts: Array,
    row_columns: Array,
    row_positions: Array,
    work: Array,
) -> float:
    """Assemble, factorise, whiten and constrain in one call; return the log evidence."""
    evidence = assemble(gram, score_and_constraints, entries, precision, deviation, values, vectors)
    evidence -= factorise(starts, rows, values, row_starts, row_columns, row_positions, work)
    forward(starts, rows, values, vectors)
    return evidence + constrain(vectors)


@kernel
def whiten(stream: Array, vectors: Array, whitened: Array) -> None:
    """Write the ``u`` of the current point. Fresh noise fills in what the constraints hide.

    It is standard normal whatever the hyperparameters are, so it carries over when they move.
    """
    for j in range(whitened.size):
        whitened[j] = -vectors[0, j]
    for v in range(1, len(vectors)):
        noise = normal(stream)
        for j in range(whitened.size):
            whitened[j] += noise * vectors[v, j]


@kernel
def relax(stream: Array, whitened: Array, vectors: Array, correlation: float, step: Array) -> None:
    """Write ``P (h + c u + sqrt(1 - c^2) z)`` to ``step``, for the correlation ``c``."""
    spread = math.sqrt(1.0 - correlation * correlation)
    for j in range(step.size):
        step[j] = vectors[0, j] + correlation * whitened[j]
    if spread > 0.0:
        for j in range(step.size):
            step[j] += spread * normal(stream)
    project(vectors, len(vectors), step)


@kernel
def leap(
    stream: Array, proposal: Array, df: int, share: float, point: Array, scratch: Array
) -> float:
    """Make a preconditioned Crank-Nicolson proposal, and overwrite ``point`` with its step.

    ``proposal`` stacks a mean ``m`` on a lower triangular ``R``. With ``point = m + R u``, the new
    ``u' = sqrt(1 - share^2) u + share z / sqrt(g)``. This is reversible for a normal ``u`` if ``g``
    is 1, as it is for ``df = 0``; and for Student's t if it is gamma, given ``u``. Returns the log
    of the Hastings ratio, and of the Jacobian for a point that holds logarithms.
    """
    old, change, size = scratch[0], scratch[1], point.size
    before, after, jacobian, spread = 0.0, 0.0, 0.0, share
    for j in range(size):
        rest = point[j] - proposal[0, j]
        for k in range(j):
            rest -= proposal[1 + j, k] * old[k]
        old[j] = rest / proposal[1 + j, j]
        before += old[j] * old[j]
    if df:
        chi_squared = 0.0
        for _ in range(df + size):
            chi_squared += normal(stream) ** 2
        spread *= math.sqrt((df + before) / chi_squared)
    for j in range(size):
        new = math.sqrt(1.0 - share * share) * old[j] + spread * normal(stream)
        change[j], point[j] = new - old[j], 0.0
        for k in range(j + 1):
            point[j] += proposal[1 + j, k] * change[k]
        after += new * new
        jacobian += point[j]
    if df:
        return jacobian + (df + size) / 2 * math.log((df + after) / (df + before))
    return jacobian + (after - before) / 2
