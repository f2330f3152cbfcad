"""The response as the sampler sees it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing
from staqr.numerics.jit import Array
from staqr.terms.columns import codes_of, levels_of, numeric


@dataclass(frozen=True, eq=False)
class Response:
    """Values or bounds of a continuous variable, and the spread in which priors are stated.

    Where ``sides`` is 0 the variable equals ``values``; where it is 1 or -1 it is only known to lie
    above or below. So a binary response, whose two ``labels`` are kept, is a bound at zero.
    """

    values: Array
    sides: Array
    unit: float
    labels: tuple[Any, ...] = ()

    @property
    def binary(self) -> bool:
        """Whether only the sign of the variable is observed."""
        return bool(self.labels)

    @property
    def observed(self) -> Array:
        """The response as the user knows it, with 0 and 1 for a binary one."""
        return (self.sides > 0).astype(np.float64) if self.binary else self.values


def read_response(name: str, column: pd.Series, kind: str) -> Response:
    """Read a response of the ``kind`` that is asked for, or else of the kind that it looks."""
    numbers = column.dtype.kind in "iuf"
    if (np.ptp(column.to_numpy()) == 0) if numbers else column.nunique() == 1:
        raise StaqrError(f"The response {name} is {column.iloc[0]} in every row: nothing to fit.")
    if kind == "auto":
        two = ((column == 0) | (column == 1)).all() if numbers else len(levels_of(column)) == 2
        kind = "binary" if two else "continuous"
    if kind == "continuous":
        values = np.array(numeric(column.to_frame(name), name, "A continuous response"))
        return Response(values, np.zeros(len(values), dtype=np.int8), robust_spread(values))
    labels = levels_of(column)
    if len(labels) != 2:
        raise StaqrError(f"A binary response has two values, but {name} has {listing(labels)}.")
    sides = (2 * codes_of(column, labels) - 1).astype(np.int8)
    return Response(np.zeros(len(sides)), sides, 1.0, labels)


def robust_spread(values: Array) -> float:
    """Return the normal-scaled interquartile range; if ties make it zero, the mean deviation."""
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    return float((high - low) / 1.349 or np.abs(values - median).mean())
