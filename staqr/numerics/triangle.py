"""A sparse Cholesky factor applied to many vectors, and its selected inverse."""

from dataclasses import dataclass

import numpy as np

from staqr.numerics.jit import Array, kernel


@dataclass(frozen=True, eq=False)
class Triangle:
    """``L`` by columns, each starting with the reciprocal of its diagonal.

    A back end may eliminate in an ``order`` of its own, so that ``L L' = Q[order][:, order]``.
    Then ``positions`` says where in ``values`` each stored entry of ``Q`` lies.
    """

    starts: Array
    rows: Array
    values: Array
    order: Array | None = None
    positions: Array | None = None

    def forward(self, matrix: Array) -> None:
        """Replace ``matrix`` with ``L^-1 matrix``."""
        self._permute(matrix)
        forward_columns(self.starts, self.rows, self.values, matrix)

    def backward(self, matrix: Array) -> None:
        """Replace ``matrix`` with ``L'^-1 matrix``."""
        _backward_columns(self.starts, self.rows, self.values, matrix)
        self._restore(matrix)

    def multiply(self, matrix: Array) -> None:
        """Replace ``matrix`` with ``L matrix``, which undoes ``forward``."""
        _multiply(self.starts, self.rows, self.values, matrix)
        self._restore(matrix)

    def multiply_transposed(self, matrix: Array) -> None:
        """Replace ``matrix`` with ``L' matrix``, which undoes ``backward``."""
        self._permute(matrix)
        _multiply_transposed(self.starts, self.rows, self.values, matrix)

    def selected_inverse(self) -> Array:
        """Return the entries of ``Q^-1`` at the places where ``Q`` is stored."""
        inverse, work = np.empty_like(self.values), np.zeros((2, len(self.starts) - 1))
        _invert(self.starts, self.rows, self.values, inverse, work)
        return inverse if self.positions is None else inverse[self.positions]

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
def _invert(starts: Array, rows: Array, values: Array, inverse: Array, work: Array) -> None:
    """Run Takahashi's recursion from the last column to the first.

    With ``R`` the rows under column ``j``'s diagonal and ``l = L[R, j] / L[j, j]``, the inverse has
    ``Z[R, j] = -Z[R, R] l`` and ``Z[j, j] = L[j, j]^-2 - l' Z[R, j]``. All of ``Z[R, R]`` lies in
    the pattern of ``L``.
    """
    column, product = work[0], work[1]
    for j in range(starts.size - 2, -1, -1):
        first, end = np.uint64(starts[j]), np.uint64(starts[j + 1])
        below, last = first + np.uint64(1), rows[end - np.uint64(1)]
        for p in range(below, end):
            column[rows[p]], product[rows[p]] = values[p] * values[first], 0.0
        for p in range(below, end):
            k = rows[p]
            top, entry = np.uint64(starts[k]), column[k]
            total = inverse[top] * entry
            for q in range(top + np.uint64(1), np.uint64(starts[k + np.uint64(1)])):
                row = rows[q]
                if row > last:
                    break
                total += inverse[q] * column[row]
                product[row] += inverse[q] * entry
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
