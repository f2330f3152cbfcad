"""The columns that qualify the response: weights, an offset and censoring limits."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, warn
from staqr.model.matrix import finite
from staqr.model.response import Response, robust_spread
from staqr.numerics.jit import Array
from staqr.terms.columns import numeric

MOST_COPIES = 20_000_000
_FAR = 5.0  # factor between the weights' sum and their count at which what they mean must be said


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

    def reviewed(
        self, response: Response, outcome: str, weighting: str, calibrated: bool
    ) -> Response:
        """Settle what the weights mean, and warn of limits and weights that look like mistakes."""
        for side, name, limit in zip((-1, 1), ("low", "high"), self.censored or (), strict=False):
            named = isinstance(limit, str) or (limit is not None and math.isfinite(limit))
            if named and not (response.sides == side).any():
                warn(
                    f"censored: no row reaches the {name} limit {limit}, as {outcome} goes from "
                    f"{response.values.min():.4g} to {response.values.max():.4g}. A limit is on "
                    "the scale of the formula's left side."
                )
        if (weights := response.weights) is None:
            return response
        sampling = weighting == "sampling" or (
            weighting == "auto" and calibrated and bool((weights % 1).any())
        )
        if weighting == "auto":
            self._warn_of_size(response, weights, sampling)
        if sampling:
            # Kish's effective number of rows, at which posterior and sampling variance agree.
            weights = weights / weights.mean()
            weights /= np.mean(weights**2)
            unit = 1.0 if response.binary else robust_spread(response.less_offset(), weights)
            return replace(response, weights=weights, unit=unit, sampling=True)
        bounded = weights[response.sides != 0]
        if (bounded % 1).any() or bounded.sum() > MOST_COPIES:
            raise StaqrError(
                "The weights of binary or censored rows count copies, so they must be whole "
                f"numbers that add up to at most {MOST_COPIES:,}. Scale and round them, or say "
                "weighting='sampling'."
            )
        return response

    def _warn_of_size(self, response: Response, weights: Array, sampling: bool) -> None:
        mean = weights.mean()
        # Rows that were counted up have few different responses.
        if mean < 1 / _FAR or (
            mean > _FAR
            and (sampling or 2 * len(np.unique(response.values)) > len(weights) > 10 * _FAR)
        ):
            taken = "sampling weights, whose size does not matter"
            if not sampling:
                taken = f"copies, which scales every interval by about {mean**-0.5:.2g}"
            warn(
                f"weights: {self.weights} sums to {weights.sum():,.6g} over {len(weights):,} rows. "
                f"They are taken as {taken}. Say weighting='sampling' or weighting='copies'."
            )


def _is_limit(limit: Any) -> bool:
    return isinstance(limit, str | None) or (
        isinstance(limit, numbers.Real) and not math.isnan(limit)
    )
