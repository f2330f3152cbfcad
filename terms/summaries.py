"""What the built-in terms learn from: summaries of all rows, wherever those lie."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.partitions.parts import Parts, Whole
from staqr.partitions.tally import Mean, Moments, Tally
from staqr.terms.columns import numeric


@dataclass(frozen=True, eq=False)
class Weighted:
    """Rows of the model frame, with their weights."""

    data: pd.DataFrame
    weights: Array | None

    @property
    def count(self) -> float:
        """The number of rows, copies included."""
        return len(self.data) if self.weights is None else float(self.weights.sum())

    def column_means(self, design: Callable[[pd.DataFrame], object]) -> Mean:
        """Average the columns of a design."""
        return Mean(Design.of(design(self.data)).column_means(self.weights), self.count)

    def only(self, chosen: Array) -> "Weighted | None":
        """Keep some rows; None if that leaves none."""
        weights = None if self.weights is None else self.weights[chosen]
        return Weighted(self.data[chosen], weights) if chosen.any() else None


Rows = Parts[Weighted]


@dataclass(eq=False)
class Elsewhere:
    """The ``rows`` that an ``outline`` stands for, and how often terms have ``asked`` for them."""

    outline: pd.DataFrame
    rows: Rows
    asked: int = 0


def rows_behind(data: pd.DataFrame, weights: Array | None, elsewhere: Elsewhere | None) -> Rows:
    """Return the rows that a term is given to learn from, or those that they only outline."""
    if elsewhere is None or data is not elsewhere.outline:
        return Whole(Weighted(data, weights))
    elsewhere.asked += 1
    return elsewhere.rows


def tally(rows: Rows, column: str, user: str) -> Tally:
    """Count the rows, whatever their weights, at each value of a numeric column."""
    return rows.total(lambda own: Tally.of(numeric(own.data, column, user)))


def means(rows: Rows, columns: Sequence[str], user: str) -> Array:
    """Average numeric columns."""

    def averages(own: Weighted) -> Mean:
        found = [np.average(numeric(own.data, name, user), None, own.weights) for name in columns]
        return Mean(np.array(found), own.count)

    return rows.total(averages).value


def moments(rows: Rows, matrix: Callable[[pd.DataFrame], Array]) -> Moments:
    """Summarise the columns of a dense matrix."""
    return rows.total(lambda own: Moments.of(matrix(own.data), own.weights))


def column_means(rows: Rows, design: Callable[[pd.DataFrame], object]) -> Array:
    """Average the columns of a design."""
    return rows.total(Weighted.column_means, design).value
