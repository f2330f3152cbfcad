"""What the built-in terms learn from: summaries of all rows, wherever those lie."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.partitions.sharded import rowwise, summed
from staqr.partitions.tally import Mean, Moments, Tally
from staqr.terms.columns import numeric


@dataclass(frozen=True, eq=False)
class Weighted:
    """Rows of the model frame, with their case weights. On Dask the record is sharded."""

    data: pd.DataFrame
    weights: Array | None

    @property
    def count(self) -> float:
        """The number of rows, copies included."""
        return len(self.data) if self.weights is None else float(self.weights.sum())


@rowwise
def with_weights(data: pd.DataFrame, weights: Array | None) -> Weighted:
    """Pair rows with their case weights."""
    return Weighted(data, weights)


@rowwise
def only(rows: Weighted, codes: Array, code: int) -> Weighted | None:
    """Keep the rows with one code; None if that leaves none."""
    chosen = codes == code
    weights = None if rows.weights is None else rows.weights[chosen]
    return Weighted(rows.data[chosen], weights) if chosen.any() else None


@dataclass(eq=False)
class Elsewhere:
    """The ``rows`` that an ``outline`` stands for, and how often terms have ``asked`` for them."""

    outline: pd.DataFrame
    rows: Weighted
    asked: int = 0


def rows_behind(data: pd.DataFrame, weights: Array | None, elsewhere: Elsewhere | None) -> Weighted:
    """Return the rows that a term is given to learn from, or those that they only outline."""
    if elsewhere is None or data is not elsewhere.outline:
        return Weighted(data, weights)
    elsewhere.asked += 1
    return elsewhere.rows


@summed
def tally(rows: Weighted, column: str, user: str) -> Tally:
    """Count the rows, whatever their weights, at each value of a numeric column."""
    return Tally.of(numeric(rows.data, column, user))


@summed
def means(rows: Weighted, columns: Sequence[str], user: str) -> Mean:
    """Average numeric columns."""
    averages = [np.average(numeric(rows.data, name, user), None, rows.weights) for name in columns]
    return Mean(np.array(averages), rows.count)


@summed
def moments(rows: Weighted, matrix: Callable[[pd.DataFrame], Array]) -> Moments:
    """Summarise the columns of a dense matrix."""
    return Moments.of(matrix(rows.data), rows.weights)


@summed
def column_means(rows: Weighted, design: Callable[[pd.DataFrame], object]) -> Mean:
    """Average the columns of a design."""
    return Mean(Design.of(design(rows.data)).column_means(rows.weights), rows.count)
