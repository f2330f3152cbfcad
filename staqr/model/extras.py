"""The columns that qualify the response: weights, an offset and censoring limits."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError
from staqr.model.formula.matrix import finite
from staqr.numerics.jit import Array
from staqr.terms.columns import numeric


@dataclass(frozen=True)
class Extras:
    """The arguments ``weights``, ``offset`` and ``censored`` of a fit."""

    weights: str | None = None
    offset: str | None = None
    censored: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        for name in ("weights", "offset"):
            if not isinstance(getattr(self, name), str | None):
                raise StaqrError(f"{name} must be the name of a column of the data.")
        pair = self.censored or ()
        valid = isinstance(pair, tuple | list) and len(pair) == 2 and all(map(_is_limit, pair))
        if self.censored is not None and not valid:
            raise StaqrError(
                "censored must be a pair (low, high), each a number, the name of a column, or None "
                "for an open side."
            )

    @property
    def limit_columns(self) -> list[str]:
        """The columns that hold censoring limits."""
        return [limit for limit in self.censored or () if isinstance(limit, str)]

    @property
    def columns(self) -> list[str]:
        """All columns that are named."""
        return [name for name in (self.weights, self.offset) if name] + self.limit_columns

    def weights_of(self, data: pd.DataFrame) -> Array | None:
        """Return each row's weight."""
        if self.weights is None:
            return None
        values = np.array(finite(self.weights, numeric(data, self.weights, "weights"), data))
        if (values < 0).any():
            row = data.index[np.argmax(values < 0)]
            raise StaqrError(f"weights: {self.weights} is negative in row {row}.")
        return values

    def offset_of(self, data: pd.DataFrame) -> Array | None:
        """Return each row's offset."""
        if self.offset is None:
            return None
        return np.array(finite(self.offset, numeric(data, self.offset, "offset"), data))

    def limits_of(self, data: pd.DataFrame) -> Array | None:
        """Return each row's limits as (2, row), infinite on an open side."""
        if self.censored is None:
            return None
        limits = np.empty((2, len(data)))
        for side, limit, default in zip(limits, self.censored, (-np.inf, np.inf), strict=True):
            named = isinstance(limit, str)
            side[:] = (
                numeric(data, limit, "censored") if named else default if limit is None else limit
            )
        return limits


def _is_limit(limit: Any) -> bool:
    return isinstance(limit, str | None) or (
        isinstance(limit, numbers.Real) and not math.isnan(limit)
    )
