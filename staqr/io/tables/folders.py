"""The files that a folder or a pattern stands for, and the columns in the names of folders."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from staqr.errors import StaqrError, listing
from staqr.io.tables.values import Column

_TABLE = re.compile(
    r"(?i)(?!(readme|licen[cs]e)\b)([^.]*|.*\.(parq(uet)?|pq|feather|arrow|[ct]sv|tab|txt|dat|xlsx?|ods"
    r"|dta|z?sav|por|sas7bdat|xpt|rds|rda|rdata|zip)(\.(gz|bz2|xz))?)"
)


@dataclass(frozen=True)
class Parts:
    """The ``files`` of one table, under a ``root``. They are ``stacked`` unless one was named."""

    files: list[Path]
    root: Path
    stacked: bool

    @property
    def name(self) -> str:
        """What to call them."""
        return self.root.name

    @cached_property
    def keys(self) -> pd.DataFrame:
        """Each file's values from folders such as ``year=2024`` below the root, as they stand."""
        folders = (file.relative_to(self.root).parts[:-1] for file in self.files)
        pairs = [
            dict(unquote(name).split("=", 1) for name in row if "=" in name) for row in folders
        ]
        cells = pd.DataFrame(pairs, range(len(pairs)), dtype=object).fillna("")
        return cells.mask(cells == "__HIVE_DEFAULT_PARTITION__", "")

    @cached_property
    def typed_keys(self) -> pd.DataFrame:
        """The same as numbers, dates or labels."""
        columns = (Column.of(self.name, cells, (), usual=False) for _, cells in self.keys.items())
        return pd.DataFrame({column.name: _typed(column) for column in columns}, self.keys.index)

    def stack(self, tables: Sequence[pd.DataFrame], *, typed: bool) -> pd.DataFrame:
        """Join the files' tables and their keys. A row's label is its line and its file."""
        keys, parts = self.typed_keys if typed else self.keys, []
        for k, (file, table) in enumerate(zip(self.files, tables, strict=True)):
            require_same_columns(self.files[0], tables[0].columns, file, table.columns)
            labels = table.index.astype(str) + f" of {file.relative_to(self.root).as_posix()}"
            parts.append(with_keys(table, keys[k : k + 1]).set_axis(labels))
        return _alike(parts, self.files) if typed else pd.concat(parts)


def parts_of(paths: Sequence[Path]) -> Parts:
    """List the tables in some files, folders and patterns. A path that exists is no pattern."""
    files, roots = [], []
    for path in map(Path, map(os.path.abspath, paths)):
        root = next(folder for folder in (path, *path.parents) if os.path.exists(folder))
        matches = [path]
        if is_pattern(path):
            names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)
            matches = [root / name for name in names]
        if not (named := [file for match in matches for file in _within(match)]):
            raise StaqrError(f"{path} has no tables, such as files that end in .csv or .parquet.")
        files += sorted(
            named,
            key=lambda file: [
                int(s) if k % 2 else s for k, s in enumerate(re.split(r"(\d+)", str(file)))
            ],
        )
        roots.append(root if root.is_dir() else root.parent)
    single = len(paths) == 1 and files == [Path(os.path.abspath(paths[0]))]
    return Parts(
        [*dict.fromkeys(paths if single else files)], Path(os.path.commonpath(roots)), not single
    )


def is_pattern(path: Path) -> bool:
    """Tell whether a path stands for the files that match it."""
    return not os.path.exists(path) and any(sign in str(path) for sign in "*?[")


def with_keys(table: pd.DataFrame, keys: pd.DataFrame) -> pd.DataFrame:
    """Add one row of keys to a table, unless it has such columns itself."""
    new = keys.drop(columns=table.columns, errors="ignore")
    return table.assign(**{name: cells.array.repeat(len(table)) for name, cells in new.items()})


def require_same_columns(first: Path, columns: pd.Index, other: Path, others: pd.Index) -> None:
    """Refuse two files that are not parts of one table."""
    if differing := list(columns.symmetric_difference(others)):
        raise StaqrError(f"Only one of {first} and {other} has {listing(differing)}.")


def _typed(column: Column) -> Any:
    if column.is_numeric:
        return column.numbers(".", ())
    days = all(re.fullmatch(r"\d{4}-\d\d-\d\d", cell) for cell in column.cells)
    return column.dates(None) if days else column.labels(as_text=False)


def _alike(tables: Sequence[pd.DataFrame], files: Sequence[Path]) -> pd.DataFrame:
    """Stack tables whose types are declared. A column without any value takes the others' type."""
    columns = {}
    for name in tables[0]:
        cells = [table[name] for table in tables]
        typed = {file: each for file, each in zip(files, cells, strict=True) if each.notna().any()}
        kinds = {
            (each.dtype.kind.strip("iuf"), hasattr(each.dtype, "tz")): f
            for f, each in typed.items()
        }
        if len(kinds) > 1:
            raise StaqrError(f"{name} has different types in {listing(kinds.values())}.")
        some = [*typed.values()] or cells
        cells = [c if c.notna().any() else some[0][:0].reindex(c.index) for c in cells]
        if all(each.dtype == "category" for each in cells):  # in the order of the fullest
            lists = sorted((each.cat.categories for each in cells), key=len, reverse=True)
            labels = [*dict.fromkeys(label for categories in lists for label in categories)]
            cells = [each.cat.set_categories(labels) for each in cells]
        columns[name] = pd.concat(cells)
    return pd.DataFrame(columns)


def _within(path: Path) -> list[Path]:
    """List a file, or a folder's tables. Like other readers, skip .hidden and _names."""
    if not path.is_dir():
        return [path]
    files = [file for file in path.rglob("*") if file.is_file() and _TABLE.fullmatch(file.name)]
    files = [f for f in files if not any(part[0] in "._~" for part in f.relative_to(path).parts)]
    return [file for file in files if is_parquet(file)] or [file for file in files if file.suffix]


def is_parquet(file: Path) -> bool:
    """Tell by its name or, without a suffix, by its first bytes."""
    if file.suffix:
        return file.suffix.lower() in (".parquet", ".parq", ".pq")
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1"
