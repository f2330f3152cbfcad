"""The check loss of a small block, evaluated exactly from the rows that can change sign.

About a reference point the loss is linear in the ``change`` of the coefficients, but for the rows
whose residual has changed sign. Row ``i`` cannot have, while the change's length in some metric is
under ``|residual_i|`` over the row's length in the dual metric. With rows sorted by that *ratio*, a
change touches only a prefix of them: about ``sqrt(n)`` rows at the size of the posterior.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from staqr.numerics.design import Design
from staqr.numerics.jit import Array, helper, kernel


class Rows(NamedTuple):
    """The rows of several designs in one order, with their columns renumbered.

    Dense designs are stacked in ``dense``. A row of the others is the sum of the rows
    ``picks[:, i]`` of ``values`` and ``columns``, which are numbered by first use: rows up to ``i``
    need the first ``needed[i]`` of them.
    """

    dense: Array
    dense_columns: Array
    values: Array
    columns: Array
    picks: Array
    needed: Array

    @classmethod
    def of(cls, designs: Sequence[Design], ranks: Sequence[Array], order: Array) -> "Rows":
        """Gather the rows ``order`` of the designs, whose columns go to the places ``ranks``."""
        dense = [(d, rank) for d, rank in zip(designs, ranks, strict=True) if d.is_dense]
        others = [(d, rank) for d, rank in zip(designs, ranks, strict=True) if not d.is_dense]
        stacked = [d.values.take(d.index[order], axis=1) for d, _ in dense]
        ends = np.cumsum([0, *(d.values.shape[1] for d, _ in others)])
        values = np.zeros((ends[-1], max((d.width for d, _ in others), default=0)))
        columns, index = np.zeros(values.shape, np.uint32), np.empty((len(order), len(others)), int)
        for k, (design, rank) in enumerate(others):
            place = np.s_[ends[k] : ends[k + 1], : design.width]
            values[place], columns[place] = design.values.T, rank[design.columns[design.runs()]]
            index[:, k] = ends[k] + design.index[order]
        used, first, inverse = np.unique(index, return_index=True, return_inverse=True)
        by_use = np.argsort(first)
        index = np.argsort(by_use)[inverse].reshape(index.shape)
        return cls(
            stacked[0]
            if len(dense) == 1
            else np.concatenate([np.empty((0, len(order))), *stacked]),
            np.concatenate([[], *(rank for _, rank in dense)]).astype(np.uint32),
            values[used[by_use]],
            columns[used[by_use]],
            np.ascontiguousarray(index.T, dtype=np.uint32),
            np.maximum.accumulate(index.max(axis=1, initial=-1) + 1).astype(np.uint32),
        )


class Reference(NamedTuple):
    """The rows' state at the reference point, in the order of the rows.

    ``slope`` holds the loss's falling slope in each coefficient and, last, the loss itself. A
    change has the length of ``metric @ change``, and visits the rows with ``ratios`` up to it.
    """

    residual: Array
    rates: Array
    ratios: Array
    metric: Array
    slope: Array


@helper
def _add_rows(rows: Rows, count: int, amounts: Array, sums: Array, out: Array) -> None:
    """Add the first rows, times ``amounts``, to ``out``."""
    dense, dense_columns, values, columns, picks, needed = rows
    fours = len(dense) // 4 * 4
    for a in range(0, fours, 4):
        t0 = t1 = t2 = t3 = 0.0
        for i in range(count):
            t0 += dense[a, i] * amounts[i]
            t1 += dense[a + 1, i] * amounts[i]
            t2 += dense[a + 2, i] * amounts[i]
            t3 += dense[a + 3, i] * amounts[i]
        for b, total in enumerate((t0, t1, t2, t3)):
            out[dense_columns[a + b]] += total
    for a in range(fours, len(dense)):
        total = 0.0
        for i in range(count):
            total += dense[a, i] * amounts[i]
        out[dense_columns[a]] += total
    if count and len(picks):
        for row in range(needed[count - 1]):
            sums[row] = 0.0
        for i in range(count):
            if amounts[i] != 0.0:
                for term in range(len(picks)):
                    sums[picks[term, i]] += amounts[i]
        for row in range(needed[count - 1]):
            if sums[row] != 0.0:
                for a in range(values.shape[1]):
                    out[columns[row, a]] += values[row, a] * sums[row]


@kernel
def linearise(rows: Rows, reference: Reference, taus: Array, amounts: Array, sums: Array) -> None:
    """Fill in the reference's ``slope`` from its residuals."""
    residual, rates, _, _, slope = reference
    loss = 0.0
    for i in range(residual.size):
        amounts[i] = rates[i] * (taus[i] - 1.0 if residual[i] < 0.0 else taus[i])
        loss += amounts[i] * residual[i]
    for j in range(slope.size):
        slope[j] = 0.0
    _add_rows(rows, residual.size, amounts, sums, slope)
    slope[-1] = loss


@kernel
def loss_at(
    rows: Rows, reference: Reference, change: Array, work: Array, sums: Array, slope: Array
) -> float:
    """Return the summed check loss after a change, and write its falling ``slope`` there."""
    dense, dense_columns, values, columns, picks, needed = rows
    residual, rates, ratios, metric, linear = reference
    length = 0.0
    for a in range(change.size):
        total = 0.0
        for b in range(change.size):
            total += metric[a, b] * change[b]
        length += total * total
    length, low, count = math.sqrt(length), 0, residual.size
    while low < count:
        middle = (low + count) // 2
        low, count = (middle + 1, count) if ratios[middle] <= length else (low, middle)

    for i in range(count):
        work[i] = residual[i]
    fours = len(dense) // 4 * 4  # four columns in a pass, because memory sets the pace
    for a in range(0, fours, 4):
        c0, c1 = change[dense_columns[a]], change[dense_columns[a + 1]]
        c2, c3 = change[dense_columns[a + 2]], change[dense_columns[a + 3]]
        for i in range(count):
            pair = dense[a, i] * c0 + dense[a + 1, i] * c1
            work[i] -= pair + dense[a + 2, i] * c2 + dense[a + 3, i] * c3
    for a in range(fours, len(dense)):
        step = change[dense_columns[a]]
        for i in range(count):
            work[i] -= dense[a, i] * step
    if count and len(picks):
        for row in range(needed[count - 1]):
            total = 0.0
            for a in range(values.shape[1]):
                total += values[row, a] * change[columns[row, a]]
            sums[row] = total
        for term in range(len(picks)):
            for i in range(count):
                work[i] -= sums[picks[term, i]]

    loss = 0.0
    for i in range(count):
        after = work[i]
        jump = (1.0 if residual[i] < 0.0 else 0.0) - (1.0 if after < 0.0 else 0.0)
        work[i] = jump * rates[i]
        loss += jump * rates[i] * after
    for j in range(change.size):
        slope[j] = linear[j]
        loss -= linear[j] * change[j]
    _add_rows(rows, count, work, sums, slope)
    return loss + linear[-1]  # type: ignore[no-any-return]
