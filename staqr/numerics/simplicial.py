"""Sparse Cholesky factorisation for a pattern that never changes.

SciPy has none, and CHOLMOD's cost per call outweighs the arithmetic on a city's map
(``benchmarks/kernels.py``). The symbolic work is done once; a refactorisation allocates nothing.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from staqr.numerics.jit import Array, kernel
from staqr.numerics.triangle import Cost, Triangle, forward_columns


def fill_reducing_order(pattern: Any) -> Array:
    """Return each column's place in SuperLU's minimum-degree ordering of a symmetric pattern."""
    from scipy.sparse.linalg import spilu

    links = sparse.csc_array(pattern != 0, dtype=np.float64)
    # A column that touches most others goes last anyway, and would make the search quadratic.
    crowded = np.diff(links.indptr) > 10 * math.sqrt(links.shape[0])
    rank, rest = np.empty(len(crowded), dtype=np.int64), np.flatnonzero(~crowded)
    rank[crowded] = np.arange(len(rest), len(rank))
    if len(rest):
        links = links[rest][:, rest]
        dominant = sparse.csc_matrix(links + sparse.diags_array(links.sum(axis=0) + 1.0))
        # SciPy gives the ordering only with a factor. One that drops its entries costs the least.
        rank[rest] = spilu(
            dominant,
            drop_tol=1.0,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        ).perm_c
    return rank


def elimination_tree(pattern: Any) -> tuple[Array, Array]:
    """Return the parent of each column of an ordered pattern, or -1, and its length in ``L``."""
    parent, lengths, _ = _count(_by_row(pattern), pattern.shape[0])
    return parent, lengths


def _by_row(pattern: Any) -> tuple[Array, Array]:
    lower = sparse.csr_array(sparse.tril(pattern, k=-1))
    return lower.indptr.astype(np.int64), lower.indices.astype(np.int64)


def _count(by_row: tuple[Array, Array], leading: int) -> tuple[Array, Array, Array]:
    """Return the parents and lengths of the ``leading`` columns, and where their rows start."""
    parent, lengths = np.full(leading, -1), np.ones(leading, dtype=np.int64)
    row_starts, mark = np.zeros_like(by_row[0]), np.full(len(by_row[0]), -1)
    _row_patterns(*by_row, parent, mark, lengths, row_starts, np.empty(0, dtype=np.int64))
    return parent, lengths, row_starts


@dataclass(frozen=True, eq=False)
class Simplicial:
    """The structure of the factor ``L``, by columns with the diagonal first.

    ``row_starts``, ``row_columns`` and ``row_positions`` list the same entries by rows.
    """

    starts: Array
    rows: Array
    row_starts: Array
    row_columns: Array
    row_positions: Array

    @classmethod
    def analyse(cls, pattern: Any, tail_size: int = 0) -> "Simplicial":
        """Find the fill of an ordered symmetric pattern, except in the columns of a dense tail."""
        size, by_row = pattern.shape[0], _by_row(pattern)
        parent, lengths, row_starts = _count(by_row, size - tail_size)
        starts = np.append(0, np.cumsum(lengths))
        columns = np.empty(row_starts[-1], dtype=np.int64)
        _row_patterns(*by_row, parent, np.full(size, -1), lengths, row_starts, columns)

        by_column = np.argsort(columns, kind="stable")
        positions = np.empty_like(columns)
        positions[by_column] = np.arange(len(columns)) + columns[by_column] + 1
        rows = np.empty(starts[-1], dtype=np.int64)
        rows[starts[:-1]] = np.arange(size - tail_size)
        rows[positions] = np.repeat(np.arange(size), np.diff(row_starts))
        parts = starts, rows, row_starts, columns, positions
        return cls(*(part.astype(np.uint32) for part in parts))

    @property
    def cost(self) -> Cost:
        """The work in one factorisation."""
        return Cost.of(np.diff(self.starts))

    def factor(self, values: Array) -> "SimplicialFactor":
        """Create a factor that works in place on ``values``."""
        return SimplicialFactor(self, values)


class SimplicialFactor:
    """``L`` with ``L L' = Q``, overwriting ``Q``. The diagonal is kept as its reciprocal."""

    def __init__(self, structure: Simplicial, values: Array) -> None:
        self._columns = (structure.starts, structure.rows, values)
        self._by_row = (structure.row_starts, structure.row_columns, structure.row_positions)
        self._work = np.zeros(len(structure.row_starts) - 1)
        self.arrays = (structure.starts, structure.rows, *self._by_row, self._work)

    def factorise(self) -> float:
        return factorise(*self._columns, *self._by_row, self._work)

    def forward(self, vectors: Array) -> None:
        forward(*self._columns, vectors)

    def forward_columns(self, matrix: Array) -> None:
        forward_columns(*self._columns, matrix)

    def backward(self, vector: Array) -> None:
        backward(*self._columns, vector)

    def triangle(self) -> Triangle:
        return Triangle(*self._columns)


@kernel
def _row_patterns(
    pointers: Array,
    indices: Array,
    parent: Array,
    mark: Array,
    lengths: Array,
    row_starts: Array,
    out: Array,
) -> None:
    """Walk the elimination tree to count the entries of ``L`` and, if ``out`` has room, list them.

    Only the columns that have a place in ``parent`` are visited.
    """
    count = 0
    for row in range(pointers.size - 1):
        mark[row] = row
        for entry in range(pointers[row], pointers[row + 1]):
            column = indices[entry]
            while column < parent.size and mark[column] != row:
                mark[column] = row
                if parent[column] < 0:
                    parent[column] = row
                if out.size:
                    out[count] = column
                lengths[column] += 1
                count += 1
                column = parent[column]
        row_starts[row + 1] = count


@kernel
def factorise(
    starts: Array,
    rows: Array,
    values: Array,
    row_starts: Array,
    row_columns: Array,
    row_positions: Array,
    work: Array,
) -> float:
    """Factorise column by column and return ``log det L``, or NaN if ``Q`` is not definite."""
    log_determinant, product = 0.0, 1.0
    for j in range(starts.size - 1):
        first, end = np.uint64(starts[j]), np.uint64(starts[j + 1])
        for p in range(first, end):
            work[rows[p]] = values[p]
        for entry in range(np.uint64(row_starts[j]), np.uint64(row_starts[j + 1])):
            position = np.uint64(row_positions[entry])
            multiplier = values[position]
            for p in range(position, np.uint64(starts[row_columns[entry] + np.uint64(1)])):
                work[rows[p]] -= values[p] * multiplier
        if not work[j] > 0.0:
            return math.nan
        inverse = 1.0 / math.sqrt(work[j])
        for p in range(first, end):
            values[p] = work[rows[p]] * inverse
        values[first] = inverse
        product *= inverse  # one logarithm for many columns
        if not 1e-100 < product < 1e100:
            log_determinant -= math.log(product)
            product = 1.0
    return log_determinant - math.log(product)


@kernel
def forward(starts: Array, rows: Array, values: Array, vectors: Array) -> None:
    """Replace the leading part of each row ``v`` of ``vectors`` with ``L^-1 v``."""
    for v in range(len(vectors)):
        for j in range(starts.size - 1):
            first = np.uint64(starts[j])
            solved = vectors[v, j] * values[first]
            vectors[v, j] = solved
            for p in range(first + np.uint64(1), np.uint64(starts[j + 1])):
                vectors[v, rows[p]] -= values[p] * solved


@kernel
def backward(starts: Array, rows: Array, values: Array, vector: Array) -> None:
    """Replace the leading part of ``vector`` with ``L'^-1 vector``."""
    for j in range(starts.size - 2, -1, -1):
        first = np.uint64(starts[j])
        total = vector[j]
        for p in range(first + np.uint64(1), np.uint64(starts[j + 1])):
            total -= values[p] * vector[rows[p]]
        vector[j] = total * values[first]
