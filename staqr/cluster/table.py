"""A Dask DataFrame as a source of rows, and functions of its partitions that stay lazy."""

import pickle
import sys
import uuid
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cloudpickle
import dask
import dask.dataframe
import pandas as pd
from dask.dataframe.utils import make_meta, meta_nonempty
from dask.optimization import cull

from staqr.cluster.passes import Passes
from staqr.cluster.program import Box, in_partition
from staqr.cluster.scheduler import Scheduler
from staqr.errors import StaqrError, StaqrWarning, collecting, listing, unknown
from staqr.model.formula.frame import as_table
from staqr.partitions.sharded import NUMBER, rowwise
from staqr.runtime.progress import Progress


class DaskTable:
    """The ``Source`` of a Dask DataFrame. Its passes are counted on a ``bar``."""

    def __init__(self, frame: Any, client: Any, bar: Progress) -> None:
        self._frame, self._bar, self.example = frame, bar, example_of(frame)
        self._scheduler = Scheduler(frame, client)

    def partitions(self, columns: Sequence[str]) -> pd.DataFrame:
        for name in columns:
            if name not in self.example:
                raise unknown("column", name, self.example.columns)
        used = [name for name in dict.fromkeys(self._frame.columns) if str(name) in columns]
        graph, keys = self._graph_of(used)
        diagnose = partial(self._find_unreadable, used)
        return rowwise(as_table)(Passes(self._scheduler, graph, keys, self._bar, diagnose).source)

    def _graph_of(self, columns: list[Any]) -> tuple[dict[Any, Any], list[Any]]:
        # Tuned, Dask joins the partitions of a few columns, and they would lose their numbers.
        with dask.config.set({"optimization.tune.active": False}):
            parts = self._frame[columns].to_delayed()
        return dict(parts[0].dask), [part.key for part in parts]

    def _find_unreadable(self, columns: list[Any]) -> None:
        """Name the first partition that Dask itself cannot compute, and the columns at fault."""
        graph, keys = self._graph_of(columns)
        if not self._failure(graph, keys):
            return
        low, high = 0, len(keys)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self._failure(graph, keys[low:middle]) else (middle, high)
        if error := self._failure(graph, [keys[low]]):
            graphs = {name: self._graph_of([name]) for name in columns}
            bad = [name for name, (part, at) in graphs.items() if self._failure(part, [at[low]])]
            what = listing(bad) if 0 < len(bad) < len(columns) else "it"
            reason = f"Dask cannot read {what}. {type(error).__name__}: {error}".rstrip(". \n")
            raise StaqrError(in_partition(low, f"{reason}.")) from error

    def _failure(self, graph: dict[Any, Any], keys: list[Any]) -> Exception | None:
        """Compute some partitions, from no more of the graph than they need."""
        wanted = f"staqr_rows-{uuid.uuid4().hex}"
        lengths = {(wanted, k): (len, key) for k, key in enumerate(keys)}
        try:
            self._scheduler.run(
                cull(graph, keys)[0] | lengths | {wanted: (sum, [*lengths])}, wanted
            )
        except (ValueError, TypeError, KeyError, OSError) as error:
            return error
        return None


def example_of(frame: Any) -> pd.DataFrame:
    """Return a made-up row with a Dask DataFrame's columns and their types."""
    if not isinstance(frame, dask.dataframe.DataFrame):
        raise StaqrError(
            f"The data must be a pandas or Dask DataFrame, not {type(frame).__name__}."
        )
    return as_table(meta_nonempty(make_meta(frame))[:1])


def lazily(frame: Any, function: Callable[[pd.DataFrame], Any]) -> Any:
    """Apply a function to each partition, once the result is computed.

    The function is first tried on no rows, so that most mistakes show at once. If it returns
    several tables, so does this.
    """
    empty = function(example_of(frame)[:0])
    shipped = dask.delayed(Box(cloudpickle.dumps(function, 5)))
    tables = empty if isinstance(empty, tuple) else (empty,)
    # All columns pass through. Else Dask reads those of `frame.assign(q=result)` apart from these,
    # joins the partitions of each read differently, and pairs the wrong ones.
    meta = _beside(make_meta(frame), tables)
    joined = frame.map_partitions(_applied, shipped, meta=meta, enforce_metadata=False)
    results = [
        joined.map_partitions(partial(_one_of, k, table), meta=table, enforce_metadata=False)
        for k, table in enumerate(tables, -len(tables))
    ]
    return tuple(results) if isinstance(empty, tuple) else results[0]


def _applied(table: pd.DataFrame, function: Box, partition_info: Any = None) -> pd.DataFrame:
    token = NUMBER.set(number := partition_info["number"])
    try:
        with collecting() as raised:
            result = pickle.loads(function.value)(table)
    except StaqrError as error:
        raise StaqrError(in_partition(number, error)) from None
    finally:
        NUMBER.reset(token)
    for warning in raised:  # a worker's own warnings would not reach its client
        sys.modules.get("distributed", warnings).warn(str(warning), StaqrWarning)
    return _beside(table, result if isinstance(result, tuple) else (result,))


def _beside(table: pd.DataFrame, results: Sequence[Any]) -> pd.DataFrame:
    columns = [values.array for part in results for _, values in pd.DataFrame(part).items()]
    return table.assign(**{f"staqr result {k}": column for k, column in enumerate(columns)})


def _one_of(position: int, like: Any, joined: pd.DataFrame) -> Any:
    """Take out the result at a ``position`` from the end."""
    if isinstance(like, pd.Series):
        return joined.iloc[:, position].rename(like.name)
    width = len(like.columns)
    return joined.iloc[:, position * width :].iloc[:, :width].set_axis(like.columns, axis=1)
