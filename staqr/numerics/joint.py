"""All designs of a model side by side, and the passes over their rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from staqr.numerics import constants, indicators
from staqr.numerics.cholesky import Layout
from staqr.numerics.design import Design
from staqr.numerics.indicators import Indicators
from staqr.numerics.jit import Array, kernel


@dataclass(frozen=True, eq=False)
class JointDesign:
    """The matrix ``X`` of all terms, with its columns in the order of a ``layout``.

    The last columns are ``dense``, stored as (column, row). Of the others, row ``i`` has the
    entries ``values[i]`` at the ascending ``columns[i]``. The first ``heads`` of those lie in the
    layout's head, and ``pairs[i]`` says where their products are stored. Dense columns that are
    mostly ``dummies`` are kept in that form too.
    """

    layout: Layout
    dense: Array
    values: Array
    columns: Array
    heads: int
    pairs: Array
    dummies: Indicators | None

    @classmethod
    def of(
        cls,
        designs: Sequence[Design],
        ranks: Sequence[Array],
        dense: Sequence[bool],
        layout: Layout,
    ) -> "JointDesign":
        """Gather designs whose columns go to ``ranks``. ``dense`` ones take the last, in order."""
        n_rows, head_size = designs[0].entries().rows, len(layout.rank) - layout.border
        full = [_every_row(d) for d, last in zip(designs, dense, strict=True) if last]
        others = [(d, r) for d, r, last in zip(designs, ranks, dense, strict=True) if not last]
        others.sort(key=lambda pair: int(pair[1].min()))
        ends = np.cumsum([0, *(design.width for design, _ in others)])
        values, columns = np.empty((n_rows, ends[-1])), np.empty((n_rows, ends[-1]), np.uint32)
        for (design, rank), first in zip(others, ends.tolist(), strict=False):
            _insert(*_every_entry(design), rank.astype(np.uint32), first, values, columns)
        heads = sum(design.width for design, rank in others if rank[0] < head_size)
        pairs = np.empty((n_rows, heads * (heads + 1) // 2), dtype=np.uint32)
        starts, entries = (np.asarray(a, np.uint32) for a in (layout.head.starts, layout.head.rows))
        _find_pairs(columns, heads, starts, entries, pairs)
        stacked = full[0] if len(full) == 1 else np.concatenate([np.empty((0, n_rows)), *full])
        return cls(layout, stacked, values, columns, heads, pairs, Indicators.of(stacked))

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(self.values)

    def product(self, coefficients: Array) -> Array:
        """Return ``X @ coefficients`` for a vector."""
        result: Array = coefficients[self._first_dense :] @ self.dense
        if self.values.size:
            _add_product(self.values, self.columns, coefficients, result)
        return result

    def products(self, matrix: Array) -> Array:
        """Return ``X @ matrix``."""
        result: Array = self.dense.T @ matrix[self._first_dense :]
        if self.values.size:
            _add_products(self.values, self.columns, np.ascontiguousarray(matrix), result)
        return result

    def totals(self, amounts: Array) -> Array:
        """Return ``X' @ amounts`` for a vector."""
        result = np.zeros(len(self.layout.rank))
        result[self._first_dense :] = self.dense @ amounts
        if self.values.size:
            _add_totals(self.values, self.columns, amounts, result)
        return result

    def gram(self, weights: Array) -> Array:
        """Return ``X' diag(weights) X`` in the layout's storage."""
        gram = np.zeros(self.layout.entries)
        border, size = self.layout.border_of(gram), len(self.dense)
        if self.values.size:
            _add_gram(*self._sparse, weights, np.empty(size), gram, border)
        corner = border[self._first_dense :, self.layout.border - size :]
        if self.dummies:
            indicators.add_gram(self.dummies, self.values, self.columns, weights, border)
            totals, usual = self.totals(weights), self.dummies.usual
            border[:, self.layout.border - size :] += np.outer(totals, usual)
            corner += np.outer(usual, totals[self._first_dense :] - weights.sum() * usual)
        elif size < constants.WIDE:
            scratch = np.empty(constants.CHUNK_ROWS)
            _add_dense_gram(self.dense, weights, scratch, self._first_dense, border)
        for rows, part in self._wide_chunks():
            if weights[rows].min() < 0:
                corner += (part * weights[rows]) @ part.T
            else:  # a product with itself takes half the time
                corner += (rooted := part * np.sqrt(weights[rows])) @ rooted.T
        return gram

    def variances(self, covariance: Array) -> Array:
        """Return the diagonal of ``X S X'``, given ``S`` in the layout's storage."""
        result, size = np.zeros(self.rows), len(self.dense)
        border = self.layout.border_of(covariance)
        corner = border[self._first_dense :, self.layout.border - size :].copy()
        if self.dummies:
            indicators.add_variances(self.dummies, self.values, self.columns, border, result)
            pulled = border[:, self.layout.border - size :] @ (usual := self.dummies.usual)
            result += 2 * self.product(pulled) - usual @ pulled[self._first_dense :]
        elif size < constants.WIDE:
            _dense_variances(self.dense, corner, np.empty(constants.CHUNK_ROWS), result)
        for rows, part in self._wide_chunks():  # a triangle holds half of each product
            halves = blas.dtrmm(2.0, corner.T - np.diag(corner.diagonal() / 2), part.T, side=1)
            np.einsum("ji,ij->j", halves, part, out=result[rows])
        if self.values.size:
            _add_variances(*self._sparse, np.empty(size), covariance, border, result)
        return result

    def as_sparse(self) -> Any:
        """Return ``X`` as a sparse matrix by rows."""
        last = np.arange(self._first_dense, len(self.layout.rank), dtype=np.int32)
        values = np.hstack([self.values, self.dense.T])
        columns = np.hstack([self.columns.astype(np.int32), np.tile(last, (self.rows, 1))])
        starts, shape = (
            np.arange(self.rows + 1) * values.shape[1],
            (self.rows, len(self.layout.rank)),
        )
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)

    @property
    def _first_dense(self) -> int:
        return len(self.layout.rank) - len(self.dense)

    @property
    def _sparse(self) -> tuple[Array, Array, Array, int, Array]:
        return (
            self.dense[: 0 if self.dummies else None],
            self.values,
            self.columns,
            self.heads,
            self.pairs,
        )

    def _wide_chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yield the dense part by rows, if it is wide enough for BLAS to be the faster."""
        step, wide = constants.WIDE_CHUNK_ROWS, len(self.dense) >= constants.WIDE
        for start in range(0, self.rows if wide and not self.dummies else 0, step):
            yield (rows := slice(start, start + step)), self.dense[:, rows]


def _every_row(design: Design) -> Array:
    """Return a dense design as (column, row), without a copy if no row repeats."""
    values, _, index = design.entries()
    if index is None or (len(values) == len(index) and (np.diff(index) == 1).all()):
        return np.ascontiguousarray(values.T)
    return values.T.take(index, axis=1)


def _every_entry(design: Design) -> tuple[Array, Array, Array]:
    """Return the entries of any design in the types of ``_insert``."""
    values, _, index = entries = design.entries()
    return (
        np.require(values, np.float64, ["C", "W"]),
        np.require(entries.every_column(), np.uint32, ["C", "W"]),
        np.arange(len(values), dtype=np.uint32) if index is None else index.astype(np.uint32),
    )


@kernel
def _insert(
    entries: Array,
    places: Array,
    index: Array,
    rank: Array,
    first: int,
    values: Array,
    columns: Array,
) -> None:
    """Add a design's entries to the ``first`` ones of each row, keeping them sorted by column."""
    one = np.uint64(1)
    for i in range(len(values)):
        for a in range(entries.shape[1]):
            value, column, b = entries[index[i], a], rank[places[index[i], a]], np.uint64(first + a)
            while b > 0 and columns[i, b - one] > column:
                values[i, b], columns[i, b] = values[i, b - one], columns[i, b - one]
                b -= one
            values[i, b], columns[i, b] = value, column


@kernel
def _find_pairs(columns: Array, heads: int, starts: Array, rows: Array, pairs: Array) -> None:
    """Find the product of each pair of head entries in the pattern, by bisection."""
    for i in range(len(columns)):
        pair = 0
        for a in range(heads):
            for b in range(a, heads):
                low, high = np.int64(starts[columns[i, a]]), np.int64(starts[columns[i, a] + 1])
                while rows[low] != columns[i, b]:
                    middle = (low + high) // 2
                    low, high = (middle, high) if rows[middle] <= columns[i, b] else (low, middle)
                pairs[i, pair] = low
                pair += 1


@kernel
def _add_product(values: Array, columns: Array, coefficients: Array, result: Array) -> None:
    for i in range(len(values)):
        total = 0.0
        for a in range(values.shape[1]):
            total += values[i, a] * coefficients[columns[i, a]]
        result[i] += total


@kernel
def _add_products(values: Array, columns: Array, matrix: Array, result: Array) -> None:
    for i in range(len(values)):
        target = result[i]
        for a in range(values.shape[1]):
            entry, source = values[i, a], matrix[columns[i, a]]
            for c in range(target.size):
                target[c] += entry * source[c]


@kernel
def _add_totals(values: Array, columns: Array, amounts: Array, result: Array) -> None:
    for i in range(len(values)):
        for a in range(values.shape[1]):
            result[columns[i, a]] += values[i, a] * amounts[i]


@kernel
def _add_dense_gram(dense: Array, weights: Array, scaled: Array, first: int, border: Array) -> None:
    """Add the upper triangle of ``dense W dense'`` to the last corner of ``border``."""
    offset = border.shape[1] - len(dense)
    for start in range(0, weights.size, scaled.size):
        chunk = weights[start : start + scaled.size]
        for a in range(len(dense)):
            left = dense[a, start : start + chunk.size]
            for i in range(chunk.size):
                scaled[i] = left[i] * chunk[i]
            for b in range(a, len(dense)):
                right, total = dense[b, start : start + chunk.size], 0.0
                for i in range(chunk.size):
                    total += scaled[i] * right[i]
                border[first + a, offset + b] += total


@kernel
def _dense_variances(dense: Array, covariance: Array, sums: Array, result: Array) -> None:
    """Add ``x' covariance x`` to ``result``, for each column ``x`` of ``dense``."""
    for start in range(0, result.size, sums.size):
        chunk = result[start : start + sums.size]
        for a in range(len(dense)):
            left, entry = dense[a, start : start + chunk.size], covariance[a, a]
            for i in range(chunk.size):
                sums[i] = entry * left[i]
            for b in range(a):
                right, entry = dense[b, start : start + chunk.size], 2.0 * covariance[a, b]
                for i in range(chunk.size):
                    sums[i] += entry * right[i]
            for i in range(chunk.size):
                chunk[i] += sums[i] * left[i]


@kernel
def _add_gram(
    dense: Array,
    values: Array,
    columns: Array,
    heads: int,
    pairs: Array,
    weights: Array,
    scratch: Array,
    gram: Array,
    border: Array,
) -> None:
    """Add ``X' W X``, except for the products of two dense columns."""
    head_size = np.uint64(len(border) - border.shape[1])
    first, width = np.uint64(border.shape[1] - len(dense)), np.uint64(values.shape[1])
    for i in range(len(values)):
        if weights[i] == 0.0:
            continue
        for d in range(len(dense)):
            scratch[d] = dense[d, i]
        pair = 0
        for a in range(values.shape[1]):
            entry, row = weights[i] * values[i, a], columns[i, a]
            for b in range(a, heads):
                gram[pairs[i, pair]] += entry * values[i, b]
                pair += 1
            for c in range(np.uint64(max(a, heads)), width):
                border[row, columns[i, c] - head_size] += entry * values[i, c]
            for e in range(np.uint64(len(dense))):
                border[row, first + e] += entry * scratch[e]


@kernel
def _add_variances(
    dense: Array,
    values: Array,
    columns: Array,
    heads: int,
    pairs: Array,
    scratch: Array,
    covariance: Array,
    border: Array,
    result: Array,
) -> None:
    """Add each row's ``x' covariance x``, except for the products of two dense columns."""
    head_size = np.uint64(len(border) - border.shape[1])
    first, width = np.uint64(border.shape[1] - len(dense)), np.uint64(values.shape[1])
    for i in range(len(values)):
        for d in range(len(dense)):
            scratch[d] = dense[d, i]
        pair, variance = 0, 0.0
        for a in range(values.shape[1]):
            row, total = columns[i, a], 0.0
            diagonal = covariance[pairs[i, pair]] if a < heads else border[row, row - head_size]
            for b in range(a, heads):
                total += covariance[pairs[i, pair]] * values[i, b]
                pair += 1
            for c in range(np.uint64(max(a, heads)), width):
                total += border[row, columns[i, c] - head_size] * values[i, c]
            for e in range(np.uint64(len(dense))):
                total += border[row, first + e] * scratch[e]
            variance += values[i, a] * (2.0 * total - diagonal * values[i, a])
        result[i] += variance
