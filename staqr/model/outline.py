"""What a model keeps of rows that lie elsewhere."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from staqr.model.footprint import Footprint
from staqr.numerics.jit import Array
from staqr.partitions.labels import Labels
from staqr.partitions.parts import First, Parts
from staqr.partitions.tally import Tally
from staqr.terms.columns import is_measured, numeric
from staqr.terms.dates import like

_POINTS = 4001
_ROOM = 4  # points for each label, which leaves the common ones about their share


@dataclass(frozen=True, eq=False)
class Outline:
    """Summaries in place of the rows.

    Attributes
    ----------
    rows, count
        How many rows there are, and how many they count as.
    data, frame
        The table and the columns that terms read whole, as ``outline_of`` gives them.
    footprint
        The shape of the designs.
    means
        For each term that is shown less its mean, the column means of its design.
    occupied
        For each surface and each effect by a factor, the points of a grid that have rows near them.
    heaps
        The values that a large share of the responses have.
    left_out
        Tables of how the fit holds on left-out rows, by the names that the results give them.
    """

    rows: int
    count: float
    data: pd.DataFrame
    frame: pd.DataFrame
    footprint: Footprint
    means: Mapping[str, Array] = field(default_factory=dict)
    occupied: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    heaps: tuple[float, ...] = ()
    left_out: Mapping[str, Any] = field(default_factory=dict)


def outline_of(
    table: Parts[pd.DataFrame],
    names: Sequence[str],
    labelled: Collection[str] = (),
    weights: Parts[Array | None] | None = None,
) -> pd.DataFrame:
    """Make a small table whose columns are each distributed as those named, but are unrelated.

    A column has all its values if they are labels, or few, and else its quantiles from end to end.
    Numbers count as labels in the ``labelled`` columns. A table in memory is its own outline.
    """
    if table.in_memory:
        return table.whole
    found = table.total(_summaries, names, labelled, weights)
    labels = [len(own.weights) for _, own in found.values() if isinstance(own, Labels)]
    length, rng = max(_POINTS, _ROOM * max(labels, default=0)), np.random.default_rng(0)
    columns = {
        name: _spread(summary, empty.value, length)[rng.permutation(length)]
        for name, (empty, summary) in found.items()
    }
    return pd.DataFrame(columns, pd.RangeIndex(length))


def _summaries(
    table: pd.DataFrame, names: Sequence[str], labelled: Collection[str], weights: Array | None
) -> dict[str, tuple[First, Labels | Tally]]:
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
    if len(summary.weights) <= length / _ROOM:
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
