"""A sparse Cholesky factor with a dense tail: its cost, its products and its selected inverse."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from staqr.numerics import constants
from staqr.numerics.jit import Array, kernel


class Cost(NamedTuple):
    """A factor's sparse columns, by their entries and multiplications, and its dense ones."""

    sparse_entries: int
    sparse_operations: float
    tail_size: int

    @classmethod
    def of(cls, lengths: Array, tail_size: int = 0) -> "Cost":
        """Count the work for sparse columns of these lengths."""
        return cls(int(lengths.sum()), float(np.sum(lengths.astype(float) ** 2) / 2), tail_size)

    @property
    def operations(self) -> float:
        """The sparse multiplications that take as long as one factorisation."""
        return self.sparse_operations + float(_tail_operations(self.tail_size))


def cheapest_tail(lengths: Array) -> Cost:
    """Choose how many of the last columns of a factor to treat as dense, given all lengths."""
    sparse_operations = np.append(0.0, np.cumsum(lengths.astype(float) ** 2 / 2))
    by_tail_size = sparse_operations[::-1] + _tail_operations(np.arange(len(lengths) + 1.0))
    pays = by_tail_size[0] - by_tail_size.min() > constants.LEAST_TAIL_SAVING
    tail_size = int(by_tail_size.argmin()) if pays else 0
    return Cost.of(lengths[: len(lengths) - tail_size], tail_size)


def _tail_operations(size: Any) -> Any:
    return size**3 / (6 * constants.DENSE_SPEEDUP) + constants.TAIL_ENTRY_COST * size**2


def lower_triangle(pattern: Any) -> Any:
    """Return the lower triangle of a pattern, with all of the diagonal, by sorted columns."""
    lower = sparse.csc_array(abs(sparse.tril(pattern)) + sparse.eye_array(pattern.shape[0]))
    lower.sum_duplicates()
    return lower


def locate(starts: Array, rows: Array, size: int, left: Array, right: Array) -> Array:
    """Return where the entries ``(left, right)`` lie in the values of a ``Triangle``."""
    low, high = np.minimum(left, right).astype(np.int64), np.maximum(left, right).astype(np.int64)
    leading = len(starts) - 1
    keys = np.repeat(np.arange(leading) * size, np.diff(starts)) + rows
    in_tail = len(rows) + (low - leading) * (size - leading) + high - leading
    return np.where(low < leading, np.searchsorted(keys, low * size + high), in_tail)


@dataclass(frozen=True, eq=False)
class Triangle:
    """``L`` by columns. The sparse ones each start with the reciprocal of their diagonal.

    The last ``tail_size`` columns are dense, and follow in ``values`` as a square.
    A back end may eliminate in an ``order`` of its own, so that ``L L' = Q[order][:, order]``.
    If ``Q`` is stored otherwise than ``L``, ``positions`` says where in ``values`` its entries lie.
    """

    starts: Array
    rows: Array
    values: Array
    tail_size: int = 0
    order: Array | None = None
    positions: Array | None = None

    @property
    def tail(self) -> Array:
        """The last corner of ``L``, in Fortran's order. Only its lower triangle counts."""
        return self._tail_of(self.values)

    def forward(self, matrix: Array) -> None:
        """Replace ``matrix`` with ``L^-1 matrix``."""
        self._permute(matrix)
        forward_columns(self.starts, self.rows, self.values, matrix)
        self._solve_tail(matrix, transposed=False)

    def backward(self, matrix: Array) -> None:
        """Replace ``matrix`` with ``L'^-1 matrix``."""
        self._solve_tail(matrix, transposed=True)
        _backward_columns(self.starts, self.rows, self.values, matrix)
        self._restore(matrix)

    def multiply(self, matrix: Array) -> None:
        """Replace ``matrix`` with ``L matrix``, which undoes ``forward``."""
        self._apply_tail(blas.dtrmm, matrix, transposed=False)
        _multiply(self.starts, self.rows, self.values, matrix)
        self._restore(matrix)

    def multiply_transposed(self, matrix: Array) -> None:
        """Replace ``matrix`` with ``L' matrix``, which undoes ``backward``."""
        self._permute(matrix)
        _multiply_transposed(self.starts, self.rows, self.values, matrix)
        self._apply_tail(blas.dtrmm, matrix, transposed=True)

    def log_diagonal(self) -> Array:
        """Return the logarithms of the diagonal of ``L``."""
        return np.append(-np.log(self.values[self.starts[:-1]]), np.log(self.tail.diagonal()))

    def selected_inverse(self) -> Array:
        """Return the entries of ``Q^-1`` at the places where ``Q`` is stored."""
        inverse, work = self.values.copy(), np.zeros((2, len(self.starts) - 1 + self.tail_size))
        tail = self._tail_of(inverse)
        if self.tail_size:
            lapack.dpotri(tail, lower=1, overwrite_c=1)
        _invert(self.starts, self.rows, self.values, inverse, tail.T, work)
        return inverse if self.positions is None else inverse[self.positions]

    def _tail_of(self, values: Array) -> Array:
        return values[len(self.rows) :].reshape(self.tail_size, self.tail_size).T

    def _solve_tail(self, matrix: Array, *, transposed: bool) -> None:
        if self.tail_size and matrix.shape[1] <= constants.FEW_VECTORS:
            for part in matrix[-self.tail_size :].T:
                part[:] = blas.dtrsv(self.tail, part, lower=1, trans=transposed)
        else:
            self._apply_tail(blas.dtrsm, matrix, transposed=transposed)

    def _apply_tail(self, routine: Any, matrix: Array, *, transposed: bool) -> None:
        if self.tail_size:  # BLAS sees the transpose of the matrix, so it works from the right
            part = matrix[-self.tail_size :].T
            part[:] = routine(
                1.0, self.tail, part, side=1, lower=1, trans_a=not transposed, overwrite_b=1
            )

    def _permute(self, matrix: Array) -> None:
        if self.order is not None:
            matrix[:] = matrix[self.order]

    def _restore(self, matrix: Array) -> None:
        if self.order is not None:
            matrix[self.order] = matrix.copy()


@kernel
def forward_columns(starts: Array, rows: Array, values: Array, matrix: Array) -> None:
    """Replace ``matrix`` with ``L^-1 matrix``."""
    for j in range(starts.size - 1):
        inverse, source = values[starts[j]], matrix[j]
        for c in range(source.size):
            source[c] *= inverse
        for p in range(starts[j] + 1, starts[j + 1]):
            target, entry = matrix[rows[p]], values[p]
            for c in range(source.size):
                target[c] -= entry * source[c]


@kernel
def _backward_columns(starts: Array, rows: Array, values: Array, matrix: Array) -> None:
    for j in range(starts.size - 2, -1, -1):
        inverse, target = values[starts[j]], matrix[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            source, entry = matrix[rows[p]], values[p]
            for c in range(target.size):
                target[c] -= entry * source[c]
        for c in range(target.size):
            target[c] *= inverse


@kernel
def _multiply(starts: Array, rows: Array, values: Array, matrix: Array) -> None:
    for j in range(starts.size - 2, -1, -1):
        diagonal, source = 1.0 / values[starts[j]], matrix[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            target, entry = matrix[rows[p]], values[p]
            for c in range(source.size):
                target[c] += entry * source[c]
        for c in range(source.size):
            source[c] *= diagonal


@kernel
def _multiply_transposed(starts: Array, rows: Array, values: Array, matrix: Array) -> None:
    for j in range(starts.size - 1):
        diagonal, target = 1.0 / values[starts[j]], matrix[j]
        for c in range(target.size):
            target[c] *= diagonal
        for p in range(starts[j] + 1, starts[j + 1]):
            source, entry = matrix[rows[p]], values[p]
            for c in range(target.size):
                target[c] += entry * source[c]


@kernel
def _invert(
    starts: Array, rows: Array, values: Array, inverse: Array, tail: Array, work: Array
) -> None:
    """Run Takahashi's recursion from the last sparse column to the first.

    With ``R`` the rows under column ``j``'s diagonal and ``l = L[R, j] / L[j, j]``, the inverse has
    ``Z[R, j] = -Z[R, R] l`` and ``Z[j, j] = L[j, j]^-2 - l' Z[R, j]``. All of ``Z[R, R]`` lies in
    the pattern of ``L``, or in the upper triangle of ``tail``, which is inverted already.
    """
    column, product, leading = work[0], work[1], np.uint64(starts.size - 1)
    for j in range(starts.size - 2, -1, -1):
        first, end = np.uint64(starts[j]), np.uint64(starts[j + 1])
        below, last = first + np.uint64(1), rows[end - np.uint64(1)]
        for p in range(below, end):
            column[rows[p]], product[rows[p]] = values[p] * values[first], 0.0
        for p in range(below, end):
            k = rows[p]
            entry = column[k]
            if k < leading:
                top = np.uint64(starts[k])
                total = inverse[top] * entry
                for q in range(top + np.uint64(1), np.uint64(starts[k + np.uint64(1)])):
                    row = rows[q]
                    if row > last:
                        break
                    total += inverse[q] * column[row]
                    product[row] += inverse[q] * entry
            else:
                dense = tail[k - leading]
                total = dense[k - leading] * entry
                for q in range(p + np.uint64(1), end):
                    row = rows[q]
                    covariance = dense[row - leading]
                    total += covariance * column[row]
                    product[row] += covariance * entry
            product[k] += total
        diagonal = values[first] * values[first]
        for p in range(below, end):
            inverse[p] = -product[rows[p]]
            diagonal += product[rows[p]] * column[rows[p]]
            column[rows[p]] = 0.0
        inverse[first] = diagonal


@kernel
def subtract_products(starts: Array, rows: Array, left: Array, right: Array, values: Array) -> None:
    """Subtract ``left @ right.T`` from the entries of a matrix that is stored by columns."""
    for j in range(starts.size - 1):
        for p in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            row, total = rows[p], 0.0
            for c in range(left.shape[1]):
                total += left[row, c] * right[j, c]
            values[p] -= total
