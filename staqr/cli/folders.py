"""Parquet files that are fitted where they lie, through Dask."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyarrow import parquet

from staqr.cli import constants
from staqr.errors import StaqrError
from staqr.io.tables.folders import Parts, require_same_columns, with_keys
from staqr.io.tables.formats import reading
from staqr.io.tables.typed import from_arrow, without


@contextmanager
def dask_table(parts: Parts, scheduler: str | None) -> Iterator[Any]:
    """Open files as one Dask DataFrame, with a client of the ``scheduler`` if there is one."""
    if not (find_spec("dask") and find_spec("distributed")):
        raise StaqrError(
            "Parquet folders and schedulers need Dask: pip install 'dask[dataframe,distributed]'."
        )
    import dask.dataframe

    with ExitStack() as stack:
        as_stored = {"dataframe.convert-string": False}  # or dates would become text
        stack.enter_context(dask.config.set(as_stored))
        if scheduler is not None:
            stack.enter_context(_client(scheduler))
        pieces = list(_pieces(parts))
        example = _read(pieces[0]._replace(groups=pieces[0].groups[:1]))[:0]
        table = dask.dataframe.from_map(_read, pieces, meta=example, enforce_metadata=False)
        try:
            yield table
        except StaqrError as error:
            if not (place := re.search(r"partition (\d+)", str(error))):
                raise
            raise StaqrError(f"{error} That partition is {pieces[int(place[1])].file}.") from None


class _Piece(NamedTuple):
    """Some row ``groups`` of a file, and the one row of ``keys`` from its folders."""

    file: Path
    groups: list[int]
    keys: pd.DataFrame


def _pieces(parts: Parts) -> Iterator[_Piece]:
    """Cut the files into partitions."""
    first = None
    for k, file in enumerate(parts.files):
        with reading(file.name, "Parquet"), file.open("rb") as stream:
            stored = parquet.ParquetFile(stream)
            columns = from_arrow(stored.schema_arrow.empty_table(), file.name).columns
        first = columns if first is None else first
        require_same_columns(parts.files[0], first, file, columns)
        count = min(stored.metadata.num_rows // constants.PARTITION_ROWS, stored.num_row_groups)
        for groups in np.array_split(range(stored.num_row_groups), max(count, 1)):
            yield _Piece(file.absolute(), groups.tolist(), parts.typed_keys[k : k + 1])


def _read(piece: _Piece, columns: list[str] | None = None) -> pd.DataFrame:
    """Read a partition as ``read_table`` would. Dask passes the ``columns`` that are in use."""
    with piece.file.open("rb") as stream:
        stored = parquet.ParquetFile(stream)
        rows = stored.read_row_groups(piece.groups, columns, use_pandas_metadata=True)
    table = from_arrow(rows, piece.file.name)
    table = table.assign(**{name: without(cells, (), {}) for name, cells in table.items()})
    table = with_keys(table, piece.keys)
    return table if columns is None else table[columns]


def _client(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=constants.SCHEDULER_SECONDS)
    except (OSError, ValueError) as error:
        raise StaqrError(f"--scheduler: no Dask scheduler answers at {address}: {error}") from None
