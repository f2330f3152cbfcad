"""Parquet files that are fitted where they lie, through Dask."""

import glob
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from staqr.cli import constants
from staqr.errors import StaqrError

_SUFFIXES = (".parquet", ".parq", ".pq")


def is_pattern(path: Path) -> bool:
    """Tell whether a path stands for the files that match it."""
    return not path.exists() and any(sign in str(path) for sign in "*?[")


def files_of(paths: Sequence[Path]) -> list[Path]:
    """List the Parquet files in some folders, patterns and files."""
    files = []
    for path in paths:
        matches = map(Path, glob.glob(str(path), recursive=True)) if is_pattern(path) else [path]
        named = [file for match in matches for file in _within(match)]
        if not named:
            raise StaqrError(f"{path} has no Parquet files, which end in .parquet.")
        files += named
    if others := [file for file in files if not _is_parquet(file)]:
        raise StaqrError(
            f"{others[0]} is not a Parquet file. Only those can be fitted several at a time, or "
            "on a cluster."
        )
    return [*dict.fromkeys(file.absolute() for file in files)]


def _within(path: Path) -> list[Path]:
    """List a file, or a folder's Parquet files. Like other readers, skip .hidden and _names."""
    if not path.is_dir():
        return [path]
    files = [file for file in sorted(path.rglob("*")) if file.is_file()]
    shown = [f for f in files if not any(part[0] in "._" for part in f.relative_to(path).parts)]
    return [f for f in shown if (f.suffix.lower() in _SUFFIXES if f.suffix else _is_parquet(f))]


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1"


@contextmanager
def dask_table(files: Sequence[Path], scheduler: str | None) -> Iterator[Any]:
    """Open files as one Dask DataFrame, with a client of the ``scheduler`` if there is one."""
    if not (find_spec("dask") and find_spec("distributed")):
        raise StaqrError(
            "Several files, or a scheduler, need Dask: pip install 'dask[dataframe,distributed]'."
        )
    import dask.dataframe
    from dask.utils import natural_sort_key

    with ExitStack() as stack:
        as_stored = {"dataframe.convert-string": False}  # or dates would become text
        stack.enter_context(dask.config.set(as_stored))
        if scheduler is not None:
            stack.enter_context(_client(scheduler))
        try:
            names = sorted(map(str, files), key=natural_sort_key)
            table = dask.dataframe.read_parquet(
                names, parquet_file_extension=None, dataset={"partitioning": "hive"}
            )
        except (ValueError, OSError) as error:
            raise StaqrError(f"Cannot read the Parquet files: {error}") from None
        try:
            yield _with_numeric_keys(table)
        except StaqrError as error:
            place = re.search(r"partition (\d+)", str(error))
            if not place or table.npartitions != len(names):
                raise
            raise StaqrError(f"{error} That partition is {names[int(place[1])]}.") from None


def _with_numeric_keys(table: Any) -> Any:
    """Take the numbers in folders' names, such as ``year=2024``, as numbers and not as labels."""
    factors = {name: kind for name, kind in table.dtypes.items() if kind == "category"}
    keys = [name for name, kind in factors.items() if kind.categories.dtype.kind in "iu"]
    return table.astype(dict.fromkeys(keys, "Int64")) if keys else table


def _client(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=constants.SCHEDULER_SECONDS)
    except (OSError, ValueError) as error:
        raise StaqrError(f"--scheduler: no Dask scheduler answers at {address}: {error}") from None
