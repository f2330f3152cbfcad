"""Dense columns in which most rows have one value, such as centred dummies, as a sparse matrix.

They are ``S + 1 m'``, with the usual values ``m`` and a sparse ``S``. So their products are those
of ``S``, and a correction of rank one.
"""

from typing import NamedTuple

import numpy as np

from staqr.numerics import constants
from staqr.numerics.jit import Array, kernel


class Indicators(NamedTuple):
    """The ``usual`` values, and ``S`` by rows: row ``i`` is at ``starts[i]:starts[i + 1]``."""

    usual: Array
    starts: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, dense: Array) -> "Indicators | None":
        """Convert a matrix (column, row); None unless it is wide and ``S`` is sparse."""
        if len(dense) < constants.WIDE:
            return None
        probe = dense[:, :: dense.shape[1] // constants.PROBE_ROWS + 1]
        usual = np.partition(probe, middle := probe.shape[1] // 2, axis=1)[:, middle]
        usual = usual * ((probe == usual[:, None]).mean(axis=1) > 0.5)
        if (probe != usual[:, None]).mean() > constants.MOST_UNUSUAL:
            return None
        rows, columns = np.nonzero((dense != usual[:, None]).T)
        starts = np.searchsorted(rows, np.arange(dense.shape[1] + 1)).astype(np.uint64)
        return cls(usual, starts, columns.astype(np.uint32), dense[columns, rows] - usual[columns])


@kernel
def add_gram(
    matrix: Indicators, values: Array, columns: Array, weights: Array, border: Array
) -> None:
    """Add ``[O, S]' W S`` to the last columns of ``border``; of ``S' W S``, the upper triangle.

    ``O`` has the model's other ``values`` and ``columns``.
    """
    first_row = np.uint64(border.shape[0] - len(matrix.usual))
    first = np.uint64(border.shape[1] - len(matrix.usual))
    for i in range(len(weights)):
        low, high = matrix.starts[i], matrix.starts[i + 1]
        for a in range(values.shape[1]):
            entry, row = weights[i] * values[i, a], columns[i, a]
            for q in range(low, high):
                border[row, first + matrix.columns[q]] += entry * matrix.values[q]
        for p in range(low, high):
            entry, place = weights[i] * matrix.values[p], first_row + matrix.columns[p]
            for q in range(p, high):
                border[place, first + matrix.columns[q]] += entry * matrix.values[q]


@kernel
def add_variances(
    matrix: Indicators, values: Array, columns: Array, border: Array, result: Array
) -> None:
    """Add each row's ``2 o' V s + s' V s``, for the covariance ``V`` with this ``border``."""
    first_row = np.uint64(border.shape[0] - len(matrix.usual))
    first = np.uint64(border.shape[1] - len(matrix.usual))
    for i in range(len(result)):
        low, high, variance = matrix.starts[i], matrix.starts[i + 1], 0.0
        for a in range(values.shape[1]):
            row, total = columns[i, a], 0.0
            for q in range(low, high):
                total += border[row, first + matrix.columns[q]] * matrix.values[q]
            variance += 2.0 * values[i, a] * total
        for p in range(low, high):
            place, total = first_row + matrix.columns[p], 0.0
            for q in range(p, high):
                total += border[place, first + matrix.columns[q]] * matrix.values[q]
            diagonal = border[place, first + matrix.columns[p]] * matrix.values[p]
            variance += matrix.values[p] * (2.0 * total - diagonal)
        result[i] += variance
