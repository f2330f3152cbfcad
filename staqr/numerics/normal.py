"""A normal distribution given by a sparse precision and linear constraints."""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from staqr.numerics.cholesky import Bordered, Layout
from staqr.numerics.jit import Array, kernel
from staqr.numerics.triangle import Triangle, subtract_products


class Normal:
    """The precision ``Q = L L'`` restricted to ``constraints @ x = 0``, with the covariance ``S``.

    Matrices have a row for each coefficient, in the layout's order, and are C-contiguous so that
    BLAS works on them in place. ``values`` is overwritten.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the precision is not positive definite.
    """

    def __init__(self, layout: Layout, values: Array, constraints: Array) -> None:
        self._layout, self._size = layout, len(layout.rank) - layout.border
        self._head = layout.head.factor(values[: len(layout.head.rows)])
        border = layout.border_of(values)
        self._coupling, self._corner = border[: self._size], border[self._size :]
        factor = Bordered(self._head, border) if layout.border else self._head
        self.log_root = factor.factorise()
        """Half the log determinant of the precision on the constrained subspace."""
        if not math.isfinite(self.log_root):
            raise np.linalg.LinAlgError("the precision is not positive definite")
        self._barred = np.empty((len(layout.rank), 0))
        if len(constraints):
            whitened = self._forward(constraints.T.copy())
            packed, reflectors, _, _ = lapack.dgeqrf(whitened)
            self.log_root += float(np.log(np.abs(packed.diagonal())).sum())
            self._barred = lapack.dorgqr(packed, reflectors)[0]

    def solve(self, amounts: Array) -> Array:
        """Return ``S @ amounts``, for a vector or a matrix."""
        matrix = np.array(amounts.reshape(len(amounts), -1), order="C")
        return self.colour(self._forward(matrix)).reshape(amounts.shape)

    def colour(self, white: Array) -> Array:
        """Turn standard normal columns into draws with the covariance ``S``, in place."""
        if self._barred.size:
            white -= self._barred @ (self._barred.T @ white)
        return self._backward(white)

    def whiten(self, draws: Array, rng: np.random.Generator) -> Array:
        """Undo ``colour`` in place. Fresh noise fills in what the constraints hide."""
        head, rest = draws[: self._size], draws[self._size :]
        self._triangle.multiply_transposed(head)
        if len(rest):
            head += self._coupling @ rest
            blas.dtrmm(1.0, self._corner.T, rest.T, side=1, lower=1, overwrite_b=1)
        if self._barred.size:
            draws += self._barred @ rng.standard_normal((self._barred.shape[1], draws.shape[1]))
        return draws

    def scatter(self, white: Array) -> Array:
        """Turn standard normal columns into draws with the covariance ``Q``, in place."""
        head, rest = white[: self._size], white[self._size :]
        if len(rest):
            blas.dtrmm(1.0, self._corner.T, rest.T, side=1, lower=1, trans_a=1, overwrite_b=1)
            rest += self._coupling.T @ head
        self._triangle.multiply(head)
        return white

    def covariance(self) -> Array:
        """Return ``S`` at the places where the precision is stored, with a symmetric corner."""
        layout, size = self._layout, self._size
        values = np.empty(layout.entries)
        head, border = values[: len(layout.head.rows)], layout.border_of(values)
        # With A the head's precision, C its coupling to the border, T the border's covariance and
        # V = -A^-1 C, S is [[A^-1 + V T V', V T], [T V', T]] less the U U' of the constraints.
        following, barred = -self._coupling, np.array(self._barred, order="C")
        barred = self._backward(barred) if barred.size else barred
        if layout.border:
            border[size:] = self._corner
            lapack.dpotri(border[size:].T, lower=1, overwrite_c=1)
            _mirror(border[size:])
        if size:
            if layout.border:
                self._triangle.backward(following)
                np.matmul(following, border[size:], out=border[:size])
            head[:] = self._triangle.selected_inverse()
            starts, rows = (
                np.asarray(a, np.uint32) for a in (layout.head.starts, layout.head.rows)
            )
            left = np.hstack([following, barred[:size]])
            subtract_products(starts, rows, left, np.hstack([-border[:size], barred[:size]]), head)
        if barred.size and layout.border:
            blas.dgemm(-1.0, barred[size:].T, barred.T, 1.0, border.T, trans_a=1, overwrite_c=1)
        return values

    def pivots(self) -> Array:
        """Return the logarithms of ``L``'s diagonal, in the order of whitened coordinates."""
        return np.append(self._triangle.log_diagonal(), np.log(self._corner.diagonal()))

    @cached_property
    def _triangle(self) -> Triangle:
        return self._head.triangle()

    def _forward(self, matrix: Array) -> Array:
        head, rest = matrix[: self._size], matrix[self._size :]
        if self._size:
            self._head.forward_columns(head)
        if len(rest):
            if self._size:
                rest -= self._coupling.T @ head
            blas.dtrsm(1.0, self._corner.T, rest.T, side=1, lower=1, trans_a=1, overwrite_b=1)
        return matrix

    def _backward(self, matrix: Array) -> Array:
        head, rest = matrix[: self._size], matrix[self._size :]
        if len(rest):
            blas.dtrsm(1.0, self._corner.T, rest.T, side=1, lower=1, overwrite_b=1)
            if self._size:
                head -= self._coupling @ rest
        if self._size:
            self._triangle.backward(head)
        return matrix


def square_root(gram: Array, squares: Array) -> tuple[Array, Array]:
    """Return a square ``R`` with ``R' R = gram``, and the pseudo-inverse of ``R'``.

    A direction in which the gram is only rounding, beside the columns' ``squares``, gets zeros.
    """
    sizes = np.sqrt(np.where(squares > 0, squares, 1.0))
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    informed = (values > 1e-13 * len(values))[:, None]
    roots = np.sqrt(np.where(informed, values[:, None], 1.0))
    return informed * roots * vectors.T * sizes, informed / roots * vectors.T / sizes


@kernel
def _mirror(matrix: Array) -> None:
    """Copy the upper triangle to the lower, in strips that stay in the cache."""
    for start in range(0, len(matrix), 16):
        for i in range(start + 1, len(matrix)):
            for j in range(start, min(i, start + 16)):
                matrix[i, j] = matrix[j, i]
