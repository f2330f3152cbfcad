"""The data that a model was learned from: the rows themselves, or a summary of them."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from staqr.model.footprint import Footprint
from staqr.model.responses.observations import Observations
from staqr.numerics.design import Design
from staqr.numerics.jit import Array


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """The complete rows of the columns in use, their model frame, response and working designs.

    While a Dask DataFrame is being fitted, each of these is sharded.
    """

    data: pd.DataFrame
    frame: pd.DataFrame
    observed: Observations
    designs: tuple[Design, ...]


@dataclass(frozen=True, eq=False)
class InMemory:
    """Rows that the model keeps. They are their own outline."""

    outline: pd.DataFrame
    observed: Observations

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.outline)

    @property
    def count(self) -> float:
        """The number of rows, copies included."""
        return self.observed.count


@dataclass(frozen=True, eq=False)
class Summarised:
    """What the model keeps of rows that lie elsewhere.

    Attributes
    ----------
    n_rows, count
        How many rows there are, and how many they count as.
    outline, frame_outline
        The table and the columns that terms read whole, as `outline_of` gives them.
    footprint
        The shape of the designs.
    means
        For each term that is shown less its mean, the column means of its design.
    occupied
        For each surface and each effect by a factor, the points of a grid that have rows near them.
    """

    n_rows: int
    count: float
    outline: pd.DataFrame
    frame_outline: pd.DataFrame
    footprint: Footprint
    means: Mapping[str, Array]
    occupied: Mapping[str, pd.DataFrame]


TrainingData = InMemory | Summarised
