"""A design matrix stored by its distinct rows, and its products."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from staqr.numerics import constants
from staqr.numerics.jit import Array, kernel

_CHUNK = 512  # rows at a time, so that repeated passes over them stay in the first-level cache


class Entries(NamedTuple):
    """A matrix whose row ``i`` has the entries ``values[index[i]]`` at ``columns[index[i]]``.

    A dense matrix has no ``columns``, and one without repeats no ``index``.
    """

    values: Array
    columns: Array | None
    index: Array | None  # type: ignore[assignment]

    @property
    def rows(self) -> int:
        """The number of rows, repeats included."""
        return len(self.values if self.index is None else self.index)

    def every_column(self) -> Array:
        """Return the columns, those of a dense matrix too."""
        if self.columns is not None:
            return self.columns
        return np.broadcast_to(np.arange(self.values.shape[1], dtype=np.uint32), self.values.shape)

    def repeated(self, array: Array) -> Array:
        """Expand the values or the columns from the distinct rows to all rows."""
        return array if self.index is None else array[self.index]


@dataclass(frozen=True, eq=False)
class Design:
    """A matrix whose row ``i`` is the distinct row ``index[i]``.

    Distinct rows with the same non-zero columns form a *run*: run ``s`` holds the rows
    ``starts[s]:starts[s + 1]``, its columns are ``columns[s]`` and its entries are
    ``values[:, starts[s]:starts[s + 1]]``. A dense matrix is one run, a spline has one run per
    knot interval and a random effect one per group. Within a run every product is a dense one.
    """

    values: Array
    columns: Array
    starts: Array
    index: Array
    size: int

    @classmethod
    def from_rows(
        cls, values: Array, columns: Array, size: int, index: Array | None = None
    ) -> "Design":
        """Build from each row's entries and their columns, both of shape (rows, width)."""
        entries = Entries(np.asarray(values, np.float64), np.asarray(columns, np.uint32), index)
        return _Unsorted(entries, size)

    @classmethod
    def of(cls, matrix: Any) -> "Design":
        """Convert a dense array or a SciPy sparse matrix."""
        if isinstance(matrix, cls):
            return matrix
        if sparse.issparse(matrix):
            return cls._from_sparse(sparse.csr_array(matrix, dtype=np.float64, copy=True))
        values = np.require(np.asarray(matrix).T, np.float64, ["C", "W"])
        return _Unsorted(Entries(values.T, None, None), len(values))

    @classmethod
    def _from_sparse(cls, matrix: Any) -> "Design":
        """Pad short rows with zeros in a column that they already use."""
        matrix.sum_duplicates()
        counts = np.diff(matrix.indptr)
        used = np.arange(max(counts.max(initial=0), 1)) < counts[:, None]
        values, columns = np.zeros(used.shape), np.zeros(used.shape, dtype=np.uint32)
        values[used], columns[used] = matrix.data, matrix.indices
        return cls.from_rows(values, np.maximum.accumulate(columns, axis=1), matrix.shape[1])

    @property
    def width(self) -> int:
        """Stored entries per row."""
        return len(self.values)

    @property
    def is_dense(self) -> bool:
        """Whether every row stores every column."""
        return len(self.columns) == 1 and self.columns[0].tolist() == list(range(self.size))

    def entries(self) -> Entries:
        """Return the rows without their runs."""
        return Entries(self.values.T, None if self.is_dense else self._row_columns(), self.index)

    def taken(self, rows: Array) -> "Design":
        """Return some rows, or rows more than once."""
        return Design(self.values, self.columns, self.starts, self.index[rows], self.size)

    def widened(self, size: int) -> "Design":
        """Add columns of zeros, up to this many."""
        return Design(self.values, self.columns, self.starts, self.index, size)

    def runs(self) -> Array:
        """Return the run of each distinct row."""
        return np.repeat(np.arange(len(self.columns), dtype=np.uint32), np.diff(self.starts))

    def distinct(self) -> Any:
        """Return the distinct rows as a dense array or a sparse matrix."""
        return _matrix(self.values.T, None if self.is_dense else self._row_columns(), self.size)

    def unsorted(self) -> tuple[Any, Array]:
        """Return the distinct rows without sorting them into runs, and each row's index in them."""
        values, columns, index = self.entries()
        return _matrix(values, columns, self.size), np.arange(
            len(values)
        ) if index is None else index

    def dot(self, coefficients: Array) -> Array:
        """Multiply by a vector or a matrix."""
        matrix, index = self.unsorted()
        return np.asarray((matrix @ coefficients)[index])

    def subtract(self, coefficients: Array, residual: Array) -> None:
        """Subtract the product with a vector from ``residual``."""
        layout = (self.values, self.columns, self.starts, self.index)
        subtract_product(*layout, coefficients, np.empty((1, self.values.shape[1])), residual)

    def totals(self, amounts: Array) -> Array:
        """Multiply the transpose by a vector."""
        return np.asarray(np.bincount(self.index, amounts, self.values.shape[1]) @ self.distinct())

    def column_means(self, weights: Array | None = None) -> Array:
        """Average each column over all rows."""
        values, columns, index = self.entries()
        counts = np.ones(len(values)) if weights is None else weights
        counts = counts if index is None else np.bincount(index, weights, len(values))
        if columns is None:
            return np.asarray(counts @ values / counts.sum())
        totals = np.bincount(columns.ravel(), (values * counts[:, None]).ravel(), self.size)
        return np.asarray(totals / counts.sum())

    def _row_columns(self) -> Array:
        return np.asarray(self.columns[self.runs()])


class _Unsorted(Design):
    """A design whose runs are found when first read. Only chains gain from them."""

    def __init__(self, entries: Entries, size: int) -> None:
        vars(self).update(_entries=entries, size=size)

    def __getattr__(self, name: str) -> Any:
        if name not in ("values", "columns", "starts", "index"):
            raise AttributeError(name)
        if (entries := vars(self)["_entries"]) is not None:
            runs = _one_run(entries.values.T) if entries.columns is None else _in_runs(*entries)
            vars(self).update(vars(Design(*runs, self.size)), _entries=None)
        return vars(self)[name]

    @property
    def width(self) -> int:
        return super().width if (entries := self._entries) is None else int(entries.values.shape[1])

    @property
    def is_dense(self) -> bool:
        if (entries := self._entries) is None:
            return super().is_dense
        return entries.columns is None or bool(
            self.width == self.size and (entries.columns == np.arange(self.size)).all()
        )

    def entries(self) -> Entries:
        return super().entries() if (entries := self._entries) is None else entries


def _matrix(values: Array, columns: Array | None, size: int) -> Any:
    if columns is None:
        return values
    pointers = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array(
        (values.flatten(), columns.ravel(), pointers), shape=(len(values), size)
    )


def _in_runs(
    values: Array, columns: Array, index: Array | None
) -> tuple[Array, Array, Array, Array]:
    order = np.lexsort(columns.T[::-1])
    columns = columns[order]
    first = np.ones(len(order), dtype=bool)
    first[1:] = (columns[1:] != columns[:-1]).any(axis=1)
    rank = np.empty(len(order), dtype=np.uint32)
    rank[order] = np.arange(len(order))
    return (
        np.ascontiguousarray(values[order].T),
        np.ascontiguousarray(columns[first]),
        np.append(np.flatnonzero(first), len(order)).astype(np.uint32),
        rank if index is None else rank[index],
    )


def _one_run(values: Array) -> tuple[Array, Array, Array, Array]:
    size, n_rows = values.shape
    index = np.arange(n_rows, dtype=np.uint32)
    # A few dummies have few distinct rows; the first rows tell whether looking will pay.
    probe = values[:, : constants.PROBE_ROWS]
    eligible = n_rows >= constants.PROBE_ROWS and size <= constants.WIDE
    if eligible and np.unique(probe, axis=1).shape[1] <= constants.FEW_DISTINCT:
        codes = np.zeros(n_rows, dtype=np.int64)
        for column in values:
            distinct, within = np.unique(column, return_inverse=True)
            _, first, codes = np.unique(
                codes * len(distinct) + within, return_index=True, return_inverse=True
            )
        values, index = np.ascontiguousarray(values[:, first]), codes.astype(np.uint32)
    columns = np.arange(size, dtype=np.uint32).reshape(1, size)
    return values, columns, np.array([0, values.shape[1]], dtype=np.uint32), index


class Products:
    """One chain's products with a design, written straight into a block's storage.

    ``columns`` renumbers the design's columns into the block's order, and ``positions[s]`` says
    where the lower triangle of run ``s``'s cross-products goes, row by row.
    """

    def __init__(self, design: Design, columns: Array, positions: Array) -> None:
        self.layout = (design.values, columns, design.starts, design.index)
        self._positions = positions
        self.sums = np.empty((2, design.values.shape[1]))
        self.wide = design.is_dense and design.width > constants.WIDE
        self._lower = np.tril_indices(design.width if self.wide else 0)

    def accumulate(
        self, weights: Array, residual: Array, shift: Array, gram: Array, score: Array
    ) -> None:
        """Add ``Z' W Z`` to ``gram`` and ``Z' W (residual - shift)`` to ``score``."""
        values, columns, starts, index = self.layout
        sums, positions = self.sums, self._positions
        if self.wide:
            _sum_by_row(index, weights, residual, shift, sums)
            scaled = values * np.sqrt(sums[0])
            gram[positions[0]] += (scaled @ scaled.T)[self._lower]
            score[columns[0]] += values @ sums[1]
        else:
            cross_products(
                values,
                columns,
                starts,
                index,
                weights,
                residual,
                shift,
                sums,
                positions,
                gram,
                score,
            )

    def add_score(self, weights: Array, residual: Array, shift: Array, score: Array) -> None:
        """Add only ``Z' W (residual - shift)``."""
        values, columns, starts, index = self.layout
        _sum_by_row(index, weights, residual, shift, self.sums)
        _add_totals(values, columns, starts, self.sums, score)

    def subtract(self, change: Array, residual: Array) -> None:
        """Subtract ``Z change`` from ``residual``."""
        subtract_product(*self.layout, change, self.sums, residual)


@kernel
def _sum_by_row(index: Array, weights: Array, residual: Array, shift: Array, sums: Array) -> None:
    """Sum ``weights``, and ``weights * (residual - shift)``, for each distinct row."""
    for row in range(sums.shape[1]):
        sums[0, row] = 0.0
        sums[1, row] = 0.0
    # Neighbouring rows often share a sum. Taking four stretches in turn keeps each addition from
    # waiting for the last.
    quarter = np.uint64(index.size // 4)
    for first in range(quarter):
        for part in range(4):
            i = first + np.uint64(part) * quarter
            row, weight = index[i], weights[i]
            sums[0, row] += weight
            sums[1, row] += weight * (residual[i] - shift[i])
    for last in range(index.size // 4 * 4, index.size):
        sums[0, index[last]] += weights[last]
        sums[1, index[last]] += weights[last] * (residual[last] - shift[last])


@kernel
def _add_totals(values: Array, columns: Array, starts: Array, sums: Array, score: Array) -> None:
    for run in range(len(columns)):
        for a in range(len(values)):
            total = 0.0
            for row in range(np.uint64(starts[run]), np.uint64(starts[run + 1])):
                total += values[a, row] * sums[1, row]
            score[columns[run, a]] += total


@kernel
def cross_products(
    values: Array,
    columns: Array,
    starts: Array,
    index: Array,
    weights: Array,
    residual: Array,
    shift: Array,
    sums: Array,
    positions: Array,
    gram: Array,
    score: Array,
) -> None:
    """Add ``Z' W Z`` to ``gram`` and ``Z' W (residual - shift)`` to ``score``, run by run."""
    _sum_by_row(index, weights, residual, shift, sums)
    for run in range(len(columns)):
        low, end = np.uint64(starts[run]), np.uint64(starts[run + 1])
        while low < end:
            high = min(low + np.uint64(_CHUNK), end)
            pair = 0
            for a in range(len(values)):
                total = 0.0
                for row in range(low, high):
                    total += values[a, row] * sums[1, row]
                score[columns[run, a]] += total
                for b in range(a + 1):
                    total = 0.0
                    for row in range(low, high):
                        total += values[a, row] * values[b, row] * sums[0, row]
                    # A padded row repeats a column, but with a zero entry: nothing is lost.
                    gram[positions[run, pair]] += total
                    pair += 1
            low = high


@kernel
def subtract_product(
    values: Array,
    columns: Array,
    starts: Array,
    index: Array,
    change: Array,
    scratch: Array,
    residual: Array,
) -> None:
    """Subtract the design times ``change`` from ``residual``."""
    for row in range(scratch.shape[1]):
        scratch[0, row] = 0.0
    for run in range(len(columns)):
        for a in range(len(values)):
            step = change[columns[run, a]]
            if step == 0.0:  # as for most candidates of a selection
                continue
            for row in range(np.uint64(starts[run]), np.uint64(starts[run + 1])):
                scratch[0, row] += values[a, row] * step
    for i in range(index.size):
        residual[i] -= scratch[0, index[i]]


@kernel
def cross_into_border(
    left: tuple[Array, Array, Array, Array],
    right: tuple[Array, Array, Array, Array],
    weights: Array,
    border: Array,
) -> None:
    """Add ``left' W right`` to a dense matrix; a design is (values, columns, runs, index)."""
    left_values, left_columns, left_runs, left_index = left
    right_values, right_columns, right_runs, right_index = right
    for i in range(weights.size):
        p, q = left_index[i], right_index[i]
        left_run, right_run = left_runs[p], right_runs[q]
        for a in range(len(left_values)):
            row, entry = left_columns[left_run, a], weights[i] * left_values[a, p]
            for b in range(len(right_values)):
                border[row, right_columns[right_run, b]] += entry * right_values[b, q]
