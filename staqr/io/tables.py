"""Reading tables as people save them, and writing them so that text stays text."""

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from staqr.errors import StaqrError, require_choice, unknown
from staqr.io.cells import text_rows, under_header, workbook_rows
from staqr.io.values import MISSING, Column


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    na: Sequence[str] = (),
    text: Sequence[str] = (),
    numeric: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, white-space, xlsx or Parquet file.

    What the file shows is detected. Where it is ambiguous, the error names the option to set.

    Parameters
    ----------
    path
        The file. Its format is told from its content.
    sep
        The separator: one character, ``"tab"``, or ``"space"`` for any white space.
    decimal
        The decimal mark. The other one may then separate thousands.
    encoding
        The code page of a file that is not Unicode, such as ``"cp1252"``.
    header
        The line with the columns' names, counted from 1. Lines above it are skipped.
    sheet
        The sheet of a workbook that has several.
    na
        Further spellings of a missing value, such as ``"-999"``.
    text, numeric
        Columns to keep as text, even an ``NA`` in them, and columns to read as numbers despite
        their leading zeros.

    Raises
    ------
    StaqrError
        If the file is damaged or ambiguous, or a numeric column holds a stray word.
    """
    cells = Cells.read(Path(path), sep, encoding, header, sheet)
    return cells.converted(decimal, na, text, numeric).reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class Cells:
    """A file's cells by line number, and its separator if it is a text file."""

    name: str
    table: pd.DataFrame
    sep: str | None

    @classmethod
    def read(
        cls,
        path: Path,
        sep: str | None,
        encoding: str | None,
        header: int | None,
        sheet: str | None,
    ) -> "Cells":
        """Read a file of any of the formats."""
        try:
            with path.open("rb") as file:
                start = file.read(4)
        except OSError as error:
            raise StaqrError(f"Cannot read {path}: {error.strerror}.") from None
        if start == b"\xd0\xcf\x11\xe0":
            raise StaqrError(f"{path.name} is in Excel's old format. Save it as .xlsx or .csv.")
        if start == b"PK\x03\x04":
            return cls(path.name, under_header(workbook_rows(path, sheet), path.name, header), None)
        if start == b"PAR1" and path.suffix.lower() not in (".csv", ".tsv", ".txt"):
            return cls(path.name, _parquet(path), None)
        rows, sep = text_rows(path, sep, encoding)
        return cls(path.name, under_header(rows, path.name, header), sep)

    def converted(
        self,
        decimal: str | None,
        na: Collection[str],
        text: Collection[str],
        numeric: Collection[str],
        labels: Collection[str] = (),
    ) -> pd.DataFrame:
        """Give each column its type. ``labels`` are text too, but can be missing."""
        if decimal is not None:
            require_choice("decimal", decimal, [".", ","])
        na, text, numeric = (
            [v] if isinstance(v, str) else [*map(str, v)] for v in (na, text, numeric)
        )
        for name in [*text, *numeric]:
            if name not in self.table:
                raise unknown("column", name, self.table.columns)
        columns = {
            name: Column.of(cells, na if name in text else [*MISSING, *na])
            for name, cells in self.table.items()
            if cells.dtype == object or isinstance(cells.dtype, pd.StringDtype)
        }
        numbers = {
            name
            for name, column in columns.items()
            if name not in text and (name in numeric or column.is_numeric)
        }
        marks = set().union(*(columns[name].marks for name in numbers))
        result: dict[str, Any] = dict(self.table.items())
        for name, column in columns.items():
            if name in numbers and name not in labels:
                result[name] = column.numbers(decimal or self._mark(column, marks), self.name)
            else:
                result[name] = column.labels(as_text=name in text or name in labels)
        return pd.DataFrame(result, index=self.table.index)

    def _mark(self, column: Column, of_file: set[str]) -> str | None:
        """Take the decimal mark that the column shows, else the one that the file shows."""
        if len(marks := column.marks or of_file) == 1:
            return next(iter(marks))
        commas = any("," in str(cell) for cell in column.cells)
        return "." if self.sep in (",", " ") and not marks and not commas else None


def _parquet(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_parquet(path)
    except Exception as error:  # Arrow has exceptions of many kinds
        raise StaqrError(f"Cannot read {path.name} as Parquet: {error}") from None
    table = table.reset_index(drop=not any(table.index.names)).rename(columns=str)
    boxed = {
        name: cells.map(str, na_action="ignore")
        for name, cells in table.items()
        if cells.dtype == object
    }
    return table.assign(**boxed).set_axis(pd.RangeIndex(1, len(table) + 1))


def as_csv(table: pd.DataFrame) -> str:
    """Write a table so that a spreadsheet will not run any of its text as a formula."""

    def inert(cell: Any) -> Any:
        active = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if active and not re.fullmatch(r"[-+][\d.,]*(e[-+]?\d+)?", cell) else cell

    texts = table.copy()
    for name in [name for name, cells in table.items() if cells.dtype.kind not in "biufMm"]:
        texts[name] = table[name].astype(object).map(inert)
    return str(texts.rename(columns=inert).to_csv(index=False, lineterminator="\n"))
