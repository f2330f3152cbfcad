"""Cholesky factorisation of a precision with a sparse head and a dense border.

A field or a random effect is sparse; the few coefficients that are drawn with it touch all of it.
Those go last, where the sparse part is eliminated by one matrix product. Either part may be empty.
Columns of the head that only the elimination fills in are the subject of ``numerics.tail``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from staqr.errors import StaqrError, warn
from staqr.numerics import cholmod, constants
from staqr.numerics.jit import Array
from staqr.numerics.simplicial import Simplicial, fill_reducing_order
from staqr.numerics.tail import Tailed, move_tail_last
from staqr.numerics.triangle import Cost, Triangle

_INSTALL = "Install SuiteSparse (Debian: libsuitesparse-dev) and then the package scikit-sparse."


class Factor(Protocol):
    """A root ``L`` with ``L L' = Q``. Every method works in place."""

    def factorise(self) -> float:
        """Factorise the values and return ``log det L``, or NaN if they are not definite."""

    def forward(self, vectors: Array) -> None:
        """Replace each row ``v`` with ``L^-1 v``."""

    def backward(self, vector: Array) -> None:
        """Replace ``vector`` with ``L'^-1 vector``."""


class SparseFactor(Factor, Protocol):
    """A factor that can be the head of a bordered one."""

    def forward_columns(self, matrix: Array) -> None:
        """Replace ``matrix`` with ``L^-1 matrix``."""

    def triangle(self) -> Triangle:
        """Return the entries of ``L``, which hold until the next factorisation."""


class SparseStructure(Protocol):
    """A back end's symbolic analysis: it stores the lower triangle by columns."""

    @property
    def starts(self) -> Array: ...
    @property
    def rows(self) -> Array: ...
    @property
    def cost(self) -> Cost: ...
    def factor(self, values: Array) -> SparseFactor: ...


@dataclass(frozen=True, eq=False)
class Layout:
    """Where a precision's entries are stored: the head's, then the border's columns row by row.

    ``rank[j]`` is the place of the caller's column ``j`` in the order of elimination.
    """

    rank: Array
    head: SparseStructure
    border: int

    @classmethod
    def analyse(
        cls, pattern: Any, dense: Array, back_end: str = "auto", sizes: Sequence[int] = ()
    ) -> "Layout":
        """Order a symmetric pattern, with the columns marked ``dense`` as its border.

        If the columns are those of several terms, their ``sizes`` help to order crossed groups.
        """
        inside = np.flatnonzero(~dense)
        head = sparse.csr_array(pattern)[inside][:, inside]
        rank = np.empty(len(dense), dtype=np.int64)
        rank[dense] = np.arange(len(inside), len(dense))
        terms = np.searchsorted(np.cumsum(sizes), inside, side="right")
        order, structure = _analyse_head(head, terms, back_end)
        rank[inside[order]] = np.arange(len(inside))
        return cls(rank, structure, int(dense.sum()))

    @property
    def entries(self) -> int:
        """Length of the array of values."""
        return len(self.head.rows) + len(self.rank) * self.border

    @property
    def operations(self) -> float:
        """Multiplications in one factorisation. Those of a dense tail count for less."""
        return self.head.cost.operations + self.border * (len(self.head.rows) + self.entries / 2)

    @property
    def seconds(self) -> float:
        """Roughly how long one core takes for a factorisation and its selected inverse."""
        cost, border = self.head.cost, self.border
        solves = border * cost.sparse_entries
        products = border * (cost.tail_size**2 + border * len(self.rank)) / 2
        operations = cost.operations + solves / 4 + products / constants.DENSE_SPEEDUP
        entries = cost.sparse_entries + self.entries
        return constants.SECONDS_PER_OPERATION * operations + constants.SECONDS_PER_ENTRY * entries

    def locate(self, rows: Array, columns: Array) -> Array:
        """Return where the entries at these ranks are stored, in whichever triangle they lie."""
        low = np.minimum(rows, columns).astype(np.int64)
        high = np.maximum(rows, columns).astype(np.int64)
        size = len(self.rank) - self.border
        keys = np.repeat(np.arange(size), np.diff(self.head.starts)) * size + self.head.rows
        in_border = len(keys) + low * self.border + high - size
        positions = np.where(high < size, np.searchsorted(keys, low * size + high), in_border)
        return positions.astype(np.uint32)

    def border_of(self, values: Array) -> Array:
        """View the border's columns as a matrix. Its last rows count from the diagonal on."""
        return values[len(self.head.rows) : self.entries].reshape(len(self.rank), self.border)

    def factor(self, values: Array) -> Factor:
        """Create a factor that reads ``values`` and may overwrite them."""
        head = self.head.factor(values[: len(self.head.rows)])
        return Bordered(head, self.border_of(values)) if self.border else head


def _analyse_head(pattern: Any, terms: Array, back_end: str) -> tuple[Array, SparseStructure]:
    """Return the columns in their order of elimination, and the structure in that order."""
    size = pattern.shape[0]
    if back_end == "cholmod" and not cholmod.is_installed():
        raise StaqrError(f"cholesky='cholmod' needs scikit-sparse, other than 0.5.0. {_INSTALL}")
    if size <= constants.SMALL_HEAD:
        return np.arange(size), Simplicial.analyse(pattern)
    full = pattern.nnz == size * size
    order = np.arange(size) if full else np.argsort(fill_reducing_order(pattern))
    order, cost = move_tail_last(pattern, order)
    # Minimum degree takes groups from both of two crossed factors, and can leave a tail that is
    # larger than either. Eliminating the largest term first leaves at most the other terms.
    in_largest = terms[order] == np.bincount(terms).argmax()
    if 0 < np.count_nonzero(~in_largest) < cost.tail_size:
        other_order, other_cost = move_tail_last(
            pattern, np.append(order[in_largest], order[~in_largest])
        )
        if other_cost.operations < cost.operations:
            order, cost = other_order, other_cost
    # CHOLMOD gains on columns that fill in together, as a map's do and those of groups do not.
    fills_in = cost.sparse_entries > pattern.nnz
    gains = fills_in and cost.sparse_operations > constants.CHOLMOD_FROM
    if back_end == "auto" and gains and not cholmod.is_installed():
        warn(f"CHOLMOD would factorise this model's precision a fifth faster or more. {_INSTALL}")
    elif (back_end == "auto" and gains) or (back_end == "cholmod" and not full):
        if fills_in or not cost.tail_size:
            order = np.argsort(cholmod.best_order(pattern))
        return order, cholmod.Cholmod.analyse(pattern[order][:, order], cost)
    ordered = pattern[order][:, order]
    return order, Tailed.analyse(ordered, cost) if cost.tail_size else Simplicial.analyse(ordered)


class Bordered:
    """``L = [[H, 0], [C', T]]``: ``H`` is the head's factor and ``T`` that of what remains."""

    def __init__(self, head: SparseFactor, border: Array) -> None:
        self._head = head
        self._size = len(border) - border.shape[1]
        self._coupling, self._corner = border[: self._size], border[self._size :]

    def factorise(self) -> float:
        log_determinant = 0.0
        if self._size:
            log_determinant = self._head.factorise()
            if math.isnan(log_determinant):
                return log_determinant
            self._head.forward_columns(self._coupling)
            self._corner -= self._coupling.T @ self._coupling
        _, failed = lapack.dpotrf(self._corner.T, lower=1, clean=0, overwrite_a=1)
        if failed:
            return math.nan
        return log_determinant + float(np.log(self._corner.diagonal()).sum())

    def forward(self, vectors: Array) -> None:
        if self._size:
            self._head.forward(vectors)
        rest = vectors[:, self._size :] - vectors[:, : self._size] @ self._coupling
        if len(rest) > constants.FEW_VECTORS:
            vectors[:, self._size :] = blas.dtrsm(1.0, self._corner.T, rest.T, lower=1).T
        else:
            vectors[:, self._size :] = [blas.dtrsv(self._corner.T, row, lower=1) for row in rest]

    def backward(self, vector: Array) -> None:
        rest = blas.dtrsv(self._corner.T, vector[self._size :], lower=1, trans=1)
        vector[self._size :] = rest
        if self._size:
            vector[: self._size] -= self._coupling @ rest
            self._head.backward(vector)
