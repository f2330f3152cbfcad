"""The door to this package, which imports Dask only for a table that is Dask's."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from staqr.model.formula.frame import as_table, is_lazy
from staqr.model.source import LocalTable, Source
from staqr.runtime.progress import Progress


@contextmanager
def opened(data: Any, client: Any = None, progress: bool = False) -> Iterator[Source]:
    """Take any table as a source of rows."""
    if not is_lazy(data):
        yield LocalTable(as_table(data))
        return
    from staqr.cluster.table import DaskTable

    with Progress("passes", None, progress) as bar:
        yield DaskTable(data, client, bar)
