"""Where a model's rows come from, and the choice of those that are complete."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, Protocol

import pandas as pd

from staqr.errors import StaqrError, counted
from staqr.model import constants
from staqr.model.formula.frame import Missing, select
from staqr.model.responses.base import Response
from staqr.model.times import with_dates
from staqr.partitions.sharded import kept, later, nonempty, rowwise, summed

_KINDS = {"b": "truth values", "M": "dates", "m": "durations", "O": "labels"}


class Source(Protocol):
    """A table whose rows may lie elsewhere."""

    @property
    def example(self) -> pd.DataFrame:
        """Rows with all its columns and their types."""

    def partitions(self, columns: Sequence[str]) -> pd.DataFrame:
        """Return the rows, sharded or not, with at least these columns."""


@dataclass(frozen=True, eq=False)
class LocalTable:
    """A table in memory, which is its own example."""

    example: pd.DataFrame

    def partitions(self, columns: Sequence[str]) -> pd.DataFrame:
        return self.example

    @property
    def dates(self) -> list[str]:
        """The first few columns of dates that have no gaps."""
        table, twice = self.example, self.example.columns.duplicated(keep=False)
        names = [n for n, kind in table.dtypes[~twice].items() if kind.kind == "M"]
        complete = (n for n in names if isinstance(n, str) and table[n].notna().all())
        return list(islice(complete, constants.MOST_DATES))


def complete_rows(
    source: Source, columns: list[str], measured: Collection[str], response: Response, missing: str
) -> tuple[pd.DataFrame, int, list[str]]:
    """Return the rows that have all these columns and some weight, their number, and notes."""
    sifted = _sifted(source.partitions(columns), columns, measured, response)
    data = kept(nonempty(sifted.data))
    kinds, notes = later(_count_kinds, data), []
    n_all, n_complete, n_used, gaps = _counts(sifted) or (0, 0, 0, None)
    if not n_all:
        raise StaqrError("The data have no rows.")
    if gaps and missing == "raise":
        raise StaqrError(f"Values are missing in {gaps}. missing='drop' leaves such rows out.")
    if not n_complete:
        raise StaqrError(f"There are no complete rows: values are missing in {gaps}.")
    if not n_used:
        raise StaqrError(f"weights: {response.weights} is zero in every row.")
    if gaps:
        notes.append(f"Dropped {counted(n_all - n_complete, 'row')} with missing values: {gaps}.")
    if n_used < n_complete:
        notes.append(f"Dropped {counted(n_complete - n_used, 'row')} with a weight of zero.")
    for name, counts in kinds().items():
        if len(counts) > 1:
            _require_kind(data, name, max(counts, key=lambda k: (k != "labels", counts[k])))
    return data, n_used, notes


class _Sifted(NamedTuple):
    data: pd.DataFrame | None
    counts: tuple[int, int, int, Missing | None]


@rowwise
def _sifted(
    table: pd.DataFrame, columns: list[str], measured: Collection[str], response: Response
) -> _Sifted:
    table = with_dates(table, measured)
    data, complete = select(table, columns)
    gaps, n_complete = None if complete.all() else Missing.of(table, columns), len(data)
    if n_complete and (weights := response.weights_of(data)) is not None and not weights.all():
        data = data[weights > 0]
    return _Sifted(data if len(data) else None, (len(table), n_complete, len(data), gaps))


@summed
def _counts(sifted: _Sifted) -> tuple[int, int, int, Missing | None]:
    return sifted.counts


@summed
def _count_kinds(data: pd.DataFrame) -> dict[str, dict[str, int]]:
    return {name: {_kind(values): len(values)} for name, values in data.items()}


def _kind(values: pd.Series) -> str:
    return _KINDS.get(values.dtype.kind, "numbers")


@summed
def _require_kind(data: pd.DataFrame, name: str, usual: str) -> None:
    if (kind := _kind(values := data[name])) != usual:
        words = values[pd.to_numeric(values.astype(object), errors="coerce").isna()]
        stray = words if len(words) else values
        raise StaqrError(
            f"{name} holds {usual} in other partitions, but {kind} here, such as "
            f"{stray.tolist()[0]!r} in row {stray.index[0]}. Correct that and convert the column."
        )
