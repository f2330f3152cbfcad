"""A short table that stands for rows that lie elsewhere."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from staqr.model import constants
from staqr.numerics.jit import Array
from staqr.partitions.labels import Labels
from staqr.partitions.merging import First
from staqr.partitions.sharded import is_sharded, summed
from staqr.partitions.tally import Tally
from staqr.terms.columns import is_measured, numeric
from staqr.terms.dates import like


def outline_of(
    table: pd.DataFrame,
    names: Sequence[str],
    labelled: Collection[str] = (),
    weights: Array | None = None,
) -> pd.DataFrame:
    """Make a small table whose columns are each distributed as those named, but are unrelated.

    A column has all its values if they are labels, or few, and else its quantiles from end to end.
    Numbers count as labels in the ``labelled`` columns. A table in memory is its own outline.
    """
    if not is_sharded(table):
        return table
    summaries, rng = _summaries(table, names, labelled, weights), np.random.default_rng(0)
    n_labels = [len(kind.weights) for _, kind in summaries.values() if isinstance(kind, Labels)]
    length = max(constants.OUTLINE_ROWS, constants.OUTLINE_ROWS_PER_LABEL * max([0, *n_labels]))
    columns = {
        name: _spread(summary, empty.value, length)[rng.permutation(length)]
        for name, (empty, summary) in summaries.items()
    }
    return pd.DataFrame(columns, pd.RangeIndex(length))


@summed
def _summaries(
    table: pd.DataFrame, names: Sequence[str], labelled: Collection[str], weights: Array | None
) -> dict[str, tuple[First[pd.Series], Labels | Tally]]:
    def summary(values: pd.Series) -> Labels | Tally:
        if is_measured(values) and values.name not in labelled:
            return Tally.of(numeric(table, values.name, values.name), weights)
        return Labels.of(values, weights)

    return {
        name: (First(pd.Series(dtype=table[name].dtype)), summary(table[name])) for name in names
    }


def _spread(summary: Labels | Tally, empty: pd.Series, length: int) -> Any:
    if isinstance(summary, Labels):
        codes = _apportioned(summary.weights, length)
        if empty.dtype == "category":
            return pd.Categorical.from_codes(codes, summary.categories, empty.cat.ordered)
        return (
            summary.categories[codes].array
            if empty.dtype.kind in "Mm"
            else summary.categories.to_numpy()[codes]
        )
    if len(summary.weights) <= length / constants.OUTLINE_ROWS_PER_LABEL:
        values = summary.values[_apportioned(summary.weights, length)]
    else:
        values = summary.quantiles(np.linspace(0, 1, length), np.round)
        values[[0, -1]] = summary.values[[0, -1]]
    if empty.dtype.kind in "iu" and not (summary.lows % 1).any() and np.abs(values).max() < 2**63:
        return values.round().astype(np.int64)
    return like(values, empty)


def _apportioned(weights: Array, length: int) -> Array:
    """Repeat positions in proportion to their weights, but each that has any at least once."""
    further = np.maximum(weights / weights.sum() * length - 1, 0)
    ends = np.round(np.cumsum(further) / further.sum() * (length - np.count_nonzero(weights)))
    counts = np.diff(ends, prepend=0).astype(np.int64) + (weights > 0)
    return np.repeat(np.arange(len(weights)), counts)
