"""Writing a table of results in the format that its name asks for, and the input's dialect."""

import bz2
import gzip
import lzma
import re
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, collecting, listing
from staqr.io.binary import WRITERS
from staqr.io.tables import Cells
from staqr.io.values import spelled
from staqr.io.writing import replacing

DIGITS = 6
"""The significant digits of a result in a text file, unless results differ only beyond them."""

_PACKERS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
_NOT_WRITTEN = re.compile(
    r"\.(xls[bm]?|ods|rds|rda|rdata|sas7bdat|xpt|por|zsav|jsonl?|geojson|html?|xml|h5|hdf5?|nc|pkl"
    r"|pickle|npy|npz|mat|dbf|shp|gpkg|db|sqlite|pdf|docx?|tex|7z|rar|tar|tgz|zst|orc|avro)"
)
_HARMLESS = re.compile(r"[-+][-\d.,' ]*([eE][-+]?\d+)?%?|-inf|-\d+ days \+[\d:.]+")


def write_table(
    results: pd.DataFrame, path: Path | None, *, like: Cells | None = None, beside: bool = False
) -> None:
    """Write results, without their index, to a file or else to standard output.

    Parameters
    ----------
    results
        What was computed. As text, its numbers are rounded to ``DIGITS``.
    path
        Its suffix chooses the format.
    like
        The input, whose separator and decimal mark a text file takes.
    beside
        Whether the input's cells come first, as they were. ``results`` then has its index.
    """
    suffix, packing = output_format(path) if path else ("", "")
    inputs = like if beside else None
    if path and suffix in WRITERS:
        table = _joined(inputs, inputs and _typed(inputs, suffix == ".xlsx"), results)
        with replacing(path) as temporary:
            WRITERS[suffix](table, temporary, path.name)
        return
    sep, decimal = _dialect(like, suffix)
    shown = None
    if inputs:
        shown = _typed(inputs, keep_cells=True) if inputs.declares_types else inputs.table
    text = as_csv(_joined(inputs, shown, _rounded(results)), sep, decimal)
    if path is None:
        sys.stdout.write(text)
        return
    content = text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark
    with replacing(path) as temporary:
        if packing == ".zip":
            with zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(path.stem if suffix else f"{path.stem}.csv", content)
        else:
            temporary.write_bytes(_PACKERS[packing](content) if packing else content)


def output_format(path: Path) -> tuple[str, str]:
    """Return the suffixes of a name's format and compression, or refuse it. Others mean text."""
    last = path.suffix.lower()
    packing = last if last in (*_PACKERS, ".zip") else ""
    suffix = Path(path.stem).suffix.lower() if packing else last
    if _NOT_WRITTEN.fullmatch(suffix) or (packing and suffix in WRITERS):
        raise StaqrError(
            f"Cannot write {path.name}: tables are not written as {suffix}{packing}. End the name "
            f"in one of {listing(['.csv', '.csv.gz', '.tsv', *WRITERS], 12)}."
        )
    return suffix, packing


def as_csv(table: pd.DataFrame, sep: str = ",", decimal: str = ".") -> str:
    """Write a table so that a spreadsheet will not run any of its text as a formula."""

    def written(cell: Any) -> str:
        text = spelled(cell)
        if isinstance(cell, float | np.floating):
            return text.replace(".", decimal)
        active = isinstance(cell, str) and text.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{text}" if active and not _HARMLESS.fullmatch(text.strip()) else text

    def column(cells: pd.Series) -> list[str]:
        narrow = cells.dtype == np.float32  # which would gain digits as a Python float
        values = cells.to_numpy() if narrow else cells.astype(object)
        gap = "NA" if sep == " " else ""
        return [
            gap if absent else written(v) for v, absent in zip(values, cells.isna(), strict=True)
        ]

    special = re.compile(r'["\s]|^$' if sep == " " else f'["\n\r{re.escape(sep)}]')

    def quoted(text: str) -> str:
        return '"' + text.replace('"', '""') + '"' if special.search(text) else text

    rows = [map(written, table), *zip(*(column(cells) for _, cells in table.items()), strict=True)]
    return "".join(sep.join(map(quoted, row)) + "\n" for row in rows)


def _dialect(like: Cells | None, suffix: str) -> tuple[str, str]:
    """Choose the separator and the decimal mark."""
    sep, decimal = (like.sep, like.decimal) if like else (None, None)
    if like and sep is None:  # a text cell in a workbook says nothing of its user's dialect
        decimal = like.reading.decimal
    if suffix in (".tsv", ".tab"):
        sep = "\t"
    elif sep is None or (sep == " " and suffix == ".csv"):
        sep = ";" if decimal == "," else ","
    return sep, decimal or ("," if sep == ";" else ".")


def _typed(cells: Cells, keep_cells: bool) -> pd.DataFrame:
    """Give the input's columns their types, and leave as they are those that have no clear one."""
    if keep_cells and cells.format in ("xlsx", "xls", "ods"):
        return cells.table
    columns = {}
    for name, raw in cells.table.items():
        with collecting() as doubts:
            try:
                column = cells.converted([name])[name]
            except StaqrError:
                column = raw
        if cells.declares_types:  # only the labels of codes are put in
            columns[name] = column if name in cells.value_labels else raw
        elif column is raw or doubts or column.dtype.kind == "O":
            columns[name] = raw.map(spelled).replace("", None)
        else:
            columns[name] = column
    return pd.DataFrame(columns)


def _joined(cells: Cells | None, shown: pd.DataFrame | None, results: pd.DataFrame) -> pd.DataFrame:
    results = results.rename(columns=str)
    if cells is None or shown is None:
        return results
    names = ["" if cells.first_unnamed and not k else name for k, name in enumerate(shown)]
    for k, name in enumerate(names):
        while name in results and names[k] in (*results, *names[:k], *names[k + 1 :]):
            names[k] += "_input"
    return pd.concat([shown.set_axis(names, axis=1), results], axis=1)


def _rounded(results: pd.DataFrame) -> pd.DataFrame:
    """Keep ``DIGITS``, every digit before the point, and three of a column's or a row's range."""
    floats = [name for name, column in results.items() if column.dtype.kind == "f"]
    values = results[floats].where(np.isfinite(results[floats]))
    across = (values.max(axis=1) - values.min(axis=1)).min()
    rounded = results.copy()
    for name, column in values.items():
        ranges = [width for width in (column.max() - column.min(), across) if width > 0]
        size = column.abs().max()
        needed = [3 + np.log10(size / width) for width in ranges if size > 0]
        digits = min(15, int(np.ceil(max([DIGITS, *needed]))))
        rounded[name] = [
            float(f"{value:.0f}" if abs(value) >= 10**digits else f"{value:.{digits}g}")
            for value in results[name]
        ]
    return rounded
