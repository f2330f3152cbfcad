"""What all rows together say of the response: its kind, its unit, and what the weights mean."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, warn
from staqr.model.extras import Extras
from staqr.model.formula.expression import display_name
from staqr.model.formula.matrix import one_column
from staqr.model.formula.transforms import Memory
from staqr.model.response import Response, binary_labels, read_response, robust_spread
from staqr.numerics.jit import Array
from staqr.partitions.parts import Parts
from staqr.partitions.tally import Range, Tally
from staqr.terms.dates import days, is_time

MOST_COPIES = 20_000_000
_FAR = 5.0  # factor between the weights' sum and their count at which what they mean must be said


@dataclass(frozen=True, eq=False)
class Outcome:
    """How to read the ``response`` of any partition.

    Sampling weights are multiplied by ``shrinking``, which is None for any others.
    """

    code: str
    memory: Memory
    extras: Extras
    labels: tuple[Any, ...]
    unit: float = 1.0
    shrinking: float | None = None
    count: float = 0.0
    notes: tuple[str, ...] = ()

    @classmethod
    def read(
        cls,
        data: Parts[pd.DataFrame],
        code: str,
        memory: Memory,
        extras: Extras,
        kind: str,
        weighting: str,
        calibrated: bool,
    ) -> "Outcome":
        """Settle all that, and warn of limits and weights that look like mistakes."""
        name = display_name(code)
        first = cls(
            code, memory, extras, binary_labels(name, data.map(_column, code, memory), kind)
        )
        response = data.map(first.response)
        sums = _Sums(*response.total(_Sums.of))
        if extras.censored is not None:
            _review_limits(extras, name, sums)
        shrinking = None
        if extras.weights is not None:
            fractions = calibrated and not first.labels and bool(sums.fractional)
            sampling = weighting == "sampling" or (weighting == "auto" and fractions)
            if weighting == "auto":
                _warn_of_size(extras.weights, response, sums, sampling)
            if not sampling and (sums.bounded_fractional or sums.bounded > MOST_COPIES):
                raise StaqrError(
                    "The weights of binary or censored rows count copies, so they must be whole "
                    f"numbers that add up to at most {MOST_COPIES:,}. Scale and round them, or say "
                    "weighting='sampling'."
                )
            # Kish's effective number of rows, at which posterior and sampling variance agree.
            shrinking = sums.weight / sums.squares if sampling else None
        found = replace(first, shrinking=shrinking, count=sums.weight * (shrinking or 1))
        if not first.labels:
            response = data.map(found.response)
            weights = response.map(lambda own: own.weighted(np.ones(len(own.values))))
            unit = robust_spread(
                response.map(Response.less_offset), (extras.weights and weights) or None
            )
            if not unit:
                raise StaqrError(
                    f"The response {name} is its offset plus a constant: nothing to fit."
                )
            found = replace(found, unit=unit)
        return replace(found, notes=tuple(found._notes(sums)))

    def response(self, data: pd.DataFrame) -> Response:
        """Read the response of some complete rows."""
        extras, column = self.extras, _column(data, self.code, self.memory)
        weights = extras.weights_of(data)
        weights = weights if weights is None or not self.shrinking else weights * self.shrinking
        others = weights, extras.offset_of(data), extras.limits_of(data)
        found = read_response(column, display_name(self.code), self.labels, *others)
        return replace(found, unit=self.unit, sampling=self.shrinking is not None)

    def without_rows(self) -> Response:
        """Return a response with only what holds for all rows."""
        limits = None if self.extras.censored is None else np.empty((2, 0))
        empty = Response(np.empty(0), np.empty(0, np.int8), self.unit, self.labels)
        return replace(empty, limits=limits, sampling=self.shrinking is not None)

    def _notes(self, sums: "_Sums") -> Iterator[str]:
        extras, name = self.extras, display_name(self.code)
        if self.labels:
            zero, one = self.labels
            yield f"The response is binary: {name} = {one} counts as 1, and {zero} as 0."
        if extras.censored:
            low, _, high = sums.sides
            yield f"Censored: {low:,} rows at the low limit and {high:,} at the high one."
        if extras.weights:
            kind = ", as sampling weights" if self.shrinking else ""
            yield f"Weighted by {extras.weights}{kind}: the rows count as {self.count:,.6g}."
        if extras.offset:
            yield f"The predictor includes the offset {extras.offset}."


@dataclass(frozen=True, eq=False)
class _Sums:
    """The rows on each side, their range, and sums of the weights: of all, and of bounded rows."""

    sides: Array
    range: Range
    weight: float
    squares: float = 0.0
    fractional: int = 0
    bounded: float = 0.0
    bounded_fractional: int = 0

    @staticmethod
    def of(response: Response) -> tuple[Any, ...]:
        """Return the fields for one partition."""
        sides = np.array([np.count_nonzero(response.sides == side) for side in (-1, 0, 1)])
        found = sides, Range.of(response.values), response.count
        if (weights := response.weights) is None:
            return found
        bounded = weights[response.sides != 0]
        fractions = np.count_nonzero(weights % 1), np.count_nonzero(bounded % 1)
        return *found, weights @ weights, fractions[0], bounded.sum(), fractions[1]


def _column(data: pd.DataFrame, code: str, memory: Memory) -> pd.Series:
    column = one_column(code, data, memory)
    return pd.Series(days(column), column.index) if is_time(column) else column


def _review_limits(extras: Extras, name: str, sums: _Sums) -> None:
    if sums.sides[1] < 2:
        raise StaqrError(
            f"{name} is censored in nearly every row. Check the limits and their unit."
        )
    for side, count, limit in zip(
        ("low", "high"), sums.sides[::2], extras.censored or (), strict=True
    ):
        if not count and (isinstance(limit, str) or (limit is not None and math.isfinite(limit))):
            warn(
                f"censored: no row reaches the {side} limit {limit}, as {name} goes from "
                f"{sums.range.low:.4g} to {sums.range.high:.4g}. A limit is on the scale of the "
                "formula's left side."
            )


def _warn_of_size(name: str, response: Parts[Response], sums: _Sums, sampling: bool) -> None:
    rows = int(sums.sides.sum())

    def are_single() -> bool:
        """Tell rows from cells that were counted up, which have few different responses."""
        tally = response.total(lambda own: Tally.of(own.values))
        return rows > 10 * _FAR and bool(tally.dropped or 2 * len(tally.lows) > rows)

    if (mean := sums.weight / rows) < 1 / _FAR or (mean > _FAR and (sampling or are_single())):
        taken = "sampling weights, whose size does not matter"
        if not sampling:
            taken = f"copies, which scales every interval by about {mean**-0.5:.2g}"
        warn(
            f"weights: {name} sums to {sums.weight:,.6g} over {rows:,} rows. "
            f"They are taken as {taken}. Say weighting='sampling' or weighting='copies'."
        )
