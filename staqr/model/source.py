"""Where a model's rows come from, and the choice of those that are complete."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Protocol

import pandas as pd

from staqr.errors import StaqrError, counted
from staqr.model.extras import Extras
from staqr.model.formula.frame import Missing, select
from staqr.model.times import with_dates
from staqr.partitions.parts import Parts, Whole

_KINDS = {"b": "truth values", "M": "dates", "m": "durations", "O": "labels"}


class Source(Protocol):
    """A table whose rows may lie elsewhere."""

    @property
    def example(self) -> pd.DataFrame:
        """Rows with all its columns and their types."""

    def partitions(self, columns: Sequence[str]) -> Parts[pd.DataFrame]:
        """Return the rows, with at least these columns."""


@dataclass(frozen=True, eq=False)
class InMemory:
    """A table that is its own example, and its one partition."""

    example: pd.DataFrame

    def partitions(self, columns: Sequence[str]) -> Parts[pd.DataFrame]:
        return Whole(self.example)


def complete_rows(
    source: Source, columns: list[str], measured: Collection[str], extras: Extras, missing: str
) -> tuple[Parts[pd.DataFrame], int, list[str]]:
    """Return the rows that have all these columns and some weight, their number, and notes."""
    sifted = source.partitions(columns).map(_sifted, columns, measured, extras)
    data: Parts[pd.DataFrame] = sifted.map(lambda own: own[0]).kept()
    kinds = data.later(lambda own: {name: {_kind(v): len(v)} for name, v in own.items()})
    given, complete, weighed, gaps = sifted.total(lambda own: own[1]) or (0, 0, 0, None)
    notes = []
    if not given:
        raise StaqrError("The data have no rows.")
    if gaps and missing == "raise":
        raise StaqrError(f"Values are missing in {gaps}. missing='drop' leaves such rows out.")
    if not complete:
        raise StaqrError(f"There are no complete rows: values are missing in {gaps}.")
    if not weighed:
        raise StaqrError(f"weights: {extras.weights} is zero in every row.")
    if gaps:
        notes.append(f"Dropped {counted(given - complete, 'row')} with missing values: {gaps}.")
    if weighed < complete:
        notes.append(f"Dropped {counted(complete - weighed, 'row')} with a weight of zero.")
    for name, counts in kinds().items():
        if len(counts) > 1:
            usual = max(counts, key=lambda kind: (kind != "labels", counts[kind]))
            data.total(_require_kind, name, usual)
    return data, weighed, notes


def _sifted(
    table: pd.DataFrame, columns: list[str], measured: Collection[str], extras: Extras
) -> tuple[pd.DataFrame | None, tuple[int, int, int, Missing | None]]:
    table = with_dates(table, measured)
    data, complete = select(table, columns)
    gaps, count = None if complete.all() else Missing.of(table, columns), len(data)
    if count and (weights := extras.weights_of(data)) is not None and not weights.all():
        data = data[weights > 0]
    return data if len(data) else None, (len(table), count, len(data), gaps)


def _kind(values: pd.Series) -> str:
    return _KINDS.get(values.dtype.kind, "numbers")


def _require_kind(data: pd.DataFrame, name: str, usual: str) -> None:
    if (kind := _kind(values := data[name])) != usual:
        words = values[pd.to_numeric(values.astype(object), errors="coerce").isna()]
        stray = words if len(words) else values
        raise StaqrError(
            f"{name} holds {usual} in other partitions, but {kind} here, such as "
            f"{stray.tolist()[0]!r} in row {stray.index[0]}. Correct that and convert the column."
        )
