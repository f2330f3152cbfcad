"""Where the rows lie on a coarse grid, for effects that an outline's single columns cannot show."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from staqr.model import constants
from staqr.numerics.jit import Array
from staqr.partitions.sharded import later, summed
from staqr.terms.columns import codes_of, is_measured, numeric
from staqr.terms.contract import Term
from staqr.terms.dates import like


def occupied(
    frame: pd.DataFrame, terms: Sequence[Term], outline: pd.DataFrame, mapped: Collection[str]
) -> Callable[[], dict[str, pd.DataFrame]]:
    """Ask for the grid points that are nearest to some row, for each surface and each ``by=``."""
    grids: dict[str, list[_Numbers | _Labels]] = {}
    for term in terms:
        columns, facets = term.offers().effect_over, term.offers().facets
        measured = all(name in outline and is_measured(outline[name]) for name in columns)
        if facets and len(columns) == 1 and columns[0] in mapped:
            grids[term.name] = [_Labels(columns[0], outline[columns[0]].unique().tolist())]
        elif measured and (len(columns) == 2 or (facets and len(columns) == 1)):
            count = constants.GRID_POINTS[len(columns)]
            grids[term.name] = [_Numbers.along(outline[name], count) for name in columns]
        if facets and term.name in grids:
            grids[term.name].append(_Labels(term.columns[-1], facets))
    counts = later(_counts, frame, grids)
    return lambda: {name: _table(cells, grids[name]) for name, cells in counts().items()}


@dataclass(frozen=True, eq=False)
class _Numbers:
    name: str
    numbers: Array
    points: Any

    @classmethod
    def along(cls, values: pd.Series, count: int) -> "_Numbers":
        x = numeric(values.to_frame(), values.name, values.name)
        numbers = np.linspace(x.min(), x.max(), count)
        return cls(values.name, numbers, like(numbers, values))

    def places(self, frame: pd.DataFrame) -> Array:
        middles = (self.numbers[1:] + self.numbers[:-1]) / 2
        return np.searchsorted(middles, numeric(frame, self.name, self.name))


@dataclass(frozen=True, eq=False)
class _Labels:
    name: str
    points: Sequence[Any]

    def places(self, frame: pd.DataFrame) -> Array:
        return codes_of(frame[self.name], self.points)


@summed
def _counts(frame: pd.DataFrame, grids: dict[str, list[_Numbers | _Labels]]) -> dict[str, Any]:
    """Count the rows nearest to each point of each grid."""
    places = {name: {axis.name: axis.places(frame) for axis in grids[name]} for name in grids}
    return {name: pd.DataFrame(places[name]).value_counts(sort=False) for name in grids}


def _table(counts: pd.Series, axes: Sequence[_Numbers | _Labels]) -> pd.DataFrame:
    places = counts.sort_index().index.to_frame()
    return pd.DataFrame({a.name: pd.Index(a.points)[places[a.name].to_numpy()] for a in axes})
