"""Where the rows lie on a coarse grid, for effects that an outline's single columns cannot show."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from staqr.numerics.jit import Array
from staqr.partitions.parts import Parts
from staqr.terms.columns import codes_of, is_measured, numeric
from staqr.terms.contract import Term
from staqr.terms.dates import like

_POINTS = {1: 200, 2: 38}  # along each axis, of a curve and of a surface


def occupied(
    frame: Parts[pd.DataFrame],
    terms: Sequence[Term],
    outline: pd.DataFrame,
    mapped: Collection[str],
) -> Callable[[], dict[str, pd.DataFrame]]:
    """Ask for the grid points that are nearest to some row, for each surface and each ``by=``."""
    grids: dict[str, list[_Numbers | _Labels]] = {}
    for term in terms:
        columns, facets = term.offers().effect_over, term.offers().facets
        measured = all(name in outline and is_measured(outline[name]) for name in columns)
        if facets and len(columns) == 1 and columns[0] in mapped:
            grids[term.name] = [_Labels(columns[0], outline[columns[0]].unique().tolist())]
        elif measured and (len(columns) == 2 or (facets and len(columns) == 1)):
            grids[term.name] = [_Numbers.along(outline[n], _POINTS[len(columns)]) for n in columns]
        if facets and term.name in grids:
            grids[term.name].append(_Labels(term.columns[-1], facets))
    counts = frame.later(lambda own: {name: _counts(own, axes) for name, axes in grids.items()})
    return lambda: {name: _table(own, grids[name]) for name, own in counts().items()}


@dataclass(frozen=True, eq=False)
class _Numbers:
    name: str
    numbers: Array
    points: Any

    @classmethod
    def along(cls, values: pd.Series, count: int) -> "_Numbers":
        own = numeric(values.to_frame(), values.name, values.name)
        numbers = np.linspace(own.min(), own.max(), count)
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


def _counts(frame: pd.DataFrame, axes: Sequence[_Numbers | _Labels]) -> pd.Series:
    return pd.DataFrame({axis.name: axis.places(frame) for axis in axes}).value_counts(sort=False)


def _table(counts: pd.Series, axes: Sequence[_Numbers | _Labels]) -> pd.DataFrame:
    places = counts.sort_index().index.to_frame()
    return pd.DataFrame({a.name: pd.Index(a.points)[places[a.name].to_numpy()] for a in axes})
