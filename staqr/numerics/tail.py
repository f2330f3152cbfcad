"""Cholesky factorisation whose last columns, the tail, are dense and go through LAPACK.

Eliminating the groups of one factor links all groups of a factor that is crossed with it, and
eliminating the inside of a map links the regions that separate its parts. With the tail last,

    Q = [[A, B'], [B, D]],    L = [[H, 0], [C, T]],    H H' = A,  C = B H'^-1,  T T' = D - C C'.

``H`` and ``C`` are sparse. Only the factor holds the fill: ``Q`` is stored as sparse as it is.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from staqr.numerics import simplicial
from staqr.numerics.jit import Array, kernel
from staqr.numerics.simplicial import Simplicial
from staqr.numerics.triangle import Cost, Triangle, cheapest_tail, locate, lower_triangle


def move_tail_last(pattern: Any, order: Array) -> tuple[Array, Cost]:
    """Choose the columns that are cheapest to treat as dense, and move them last in ``order``.

    That adds no fill, since with each column the tail takes its ancestors in the elimination tree.
    So columns are ranked by the longest column among their descendants.
    """
    parent, lengths = simplicial.elimination_tree(pattern[order][:, order])
    longest = lengths.copy()
    _pass_maximum_up(parent, longest)
    ranked = np.argsort(longest, kind="stable")
    cost = cheapest_tail(lengths[ranked])
    leading, tail = np.split(ranked, [len(order) - cost.tail_size])
    return order[np.append(np.sort(leading), np.sort(tail))], cost


@dataclass(frozen=True, eq=False)
class Tailed:
    """The lower triangle of ``Q`` by columns, and the structure of the ``leading`` ones of ``L``.

    ``positions`` says where each entry of ``Q`` lies among the values of a ``Triangle``.
    """

    starts: Array
    rows: Array
    leading: Simplicial
    positions: Array
    cost: Cost

    @classmethod
    def analyse(cls, pattern: Any, cost: Cost) -> "Tailed":
        """Find the fill outside the tail, for a symmetric pattern that has the tail last."""
        lower, size = lower_triangle(pattern), pattern.shape[0]
        leading = Simplicial.analyse(pattern, cost.tail_size)
        entries = lower.tocoo()
        positions = locate(leading.starts, leading.rows, size, entries.row, entries.col)
        starts, rows = lower.indptr.astype(np.uint32), lower.indices.astype(np.uint32)
        return cls(starts, rows, leading, positions, cost)

    def factor(self, values: Array) -> "TailedFactor":
        """Create a factor that reads ``values``."""
        return TailedFactor(self, values)


class TailedFactor:
    """``L`` with ``L L' = Q``."""

    def __init__(self, structure: Tailed, values: Array) -> None:
        leading, tail_size = structure.leading, structure.cost.tail_size
        self._precision, self._positions = values, structure.positions
        self._values = np.empty(len(leading.rows) + tail_size**2)
        self._leading = leading.factor(self._values)
        self._columns = (leading.starts, leading.rows, self._values)
        self._by_row = (leading.row_starts, leading.row_columns, leading.row_positions)
        self._triangle = Triangle(*self._columns, tail_size, positions=structure.positions)
        self._in_tail = slice(len(leading.starts) - 1, len(structure.starts) - 1)

    def factorise(self) -> float:
        self._values.fill(0.0)
        self._values[self._positions] = self._precision
        log_determinant, tail = self._leading.factorise(), self._triangle.tail
        if math.isnan(log_determinant):
            return log_determinant
        _subtract_coupling(*self._columns, *self._by_row, tail.T)
        _, failed = lapack.dpotrf(tail, lower=1, clean=0, overwrite_a=1)
        return math.nan if failed else log_determinant + float(np.log(tail.diagonal()).sum())

    def forward(self, vectors: Array) -> None:
        self._leading.forward(vectors)
        for part in vectors[:, self._in_tail]:
            part[:] = blas.dtrsv(self._triangle.tail, part, lower=1)

    def forward_columns(self, matrix: Array) -> None:
        self._triangle.forward(matrix)

    def backward(self, vector: Array) -> None:
        part = vector[self._in_tail]
        part[:] = blas.dtrsv(self._triangle.tail, part, lower=1, trans=1)
        self._leading.backward(vector)

    def triangle(self) -> Triangle:
        return self._triangle


@kernel
def _pass_maximum_up(parent: Array, values: Array) -> None:
    for j in range(parent.size):
        if parent[j] >= 0:
            values[parent[j]] = max(values[parent[j]], values[j])


@kernel
def _subtract_coupling(
    starts: Array,
    rows: Array,
    values: Array,
    row_starts: Array,
    row_columns: Array,
    row_positions: Array,
    tail: Array,
) -> None:
    """Subtract ``C C'`` from the upper triangle of ``tail``, which gives the Schur complement."""
    offset = np.uint64(starts.size - 1)
    for j in range(len(tail)):
        target, row = tail[j], starts.size - 1 + j
        for entry in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
            position = np.uint64(row_positions[entry])
            multiplier = values[position]
            for p in range(position, np.uint64(starts[row_columns[entry] + np.uint64(1)])):
                target[rows[p] - offset] -= values[p] * multiplier
