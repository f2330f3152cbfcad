"""Writing a table of results in the format that its name asks for, and the input's dialect."""

import bz2
import contextlib
import gzip
import lzma
import re
import sys
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from staqr.errors import StaqrError, collecting, listing
from staqr.io import constants
from staqr.io.tables.binary import LABELLED, SUFFIXES, write_binary
from staqr.io.tables.dates import is_date
from staqr.io.tables.layout import UNNAMED
from staqr.io.tables.reading import Cells
from staqr.io.tables.values import spelled
from staqr.io.writing import replacing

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
# A telephone number, a code such as 2E3, leading zeros, or more digits than a float holds.
_CODE = re.compile(r"\+.*|\d+[eE]\d+|-?0\d.*|-?\d{16,}")
_DECIMALS = re.compile(r"[^eE]*[.,](\d+)")


def write_table(
    results: pd.DataFrame, path: Path | None, *, like: Cells | None = None, beside: bool = False
) -> None:
    """Write results, without their index, to a file or else to standard output.

    Parameters
    ----------
    results
        What was computed. As text, its numbers are rounded to ``constants.DIGITS``.
    path
        Its suffix chooses the format.
    like
        The input, whose separator and decimal mark a text file takes.
    beside
        Whether the input's cells come first, as they were. ``results`` then has its index.
    """
    suffix, packing = output_format(path) if path else ("", "")
    binary = suffix in SUFFIXES
    table = (results if binary else _rounded(results)).rename(columns=str)
    labels = {}
    if like and beside:
        inputs = _inputs(like, suffix)
        headings = _headings(like, table.columns)
        labels = {headings[name]: codes for name, codes in like.value_labels.items()}
        table = pd.concat([inputs.rename(columns=headings), table], axis=1)
    if path and binary:
        write_binary(table, path, labels)
        return
    text = as_csv(table, *_dialect(like, suffix))
    if path is None:
        click.echo(text.encode() if hasattr(sys.stdout, "buffer") else text, nl=False)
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
    if _NOT_WRITTEN.fullmatch(suffix) or (packing and suffix in SUFFIXES):
        raise StaqrError(
            f"Cannot write {path.name}: tables are not written as {suffix}{packing}. End the name "
            f"in one of {listing(['.csv', '.csv.gz', '.tsv', *SUFFIXES], 12)}."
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

    def column(cells: pd.Series) -> pd.Series:
        narrow = cells.dtype == np.float32  # which would gain digits as a Python float
        texts = map(written, cells.to_numpy() if narrow else cells.astype(object))
        return pd.Series(texts, cells.index, object).mask(cells.isna(), "NA" if sep == " " else "")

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


def _inputs(cells: Cells, suffix: str) -> pd.DataFrame:
    """Return the input's columns as nearly unchanged as the format allows."""
    if cells.declares_types:  # labels replace their codes in a format that cannot hold both
        wanted = [] if suffix in LABELLED else list(cells.value_labels)
        cells = replace(cells, reading=replace(cells.reading, measured=()))
    elif suffix in SUFFIXES and (suffix != ".xlsx" or cells.format == "text"):
        wanted = list(cells.table)
    else:
        return cells.table
    columns = dict(cells.table.items())
    for name in wanted:
        if not cells.declares_types:
            columns[name] = columns[name].map(spelled).replace("", None)
        with collecting() as doubts, contextlib.suppress(StaqrError):
            typed = cells.converted([name])[name]
            if not doubts and (cells.declares_types or _may_replace(cells, typed)):
                columns[name] = typed
    return pd.DataFrame(columns)


def _may_replace(cells: Cells, typed: pd.Series) -> bool:
    """Say whether a column's type is wanted by the user or the fit, or else loses nothing."""
    if typed.dtype.kind == "O":
        return False
    return typed.name in cells.reading.named or _is_lossless(cells.table[typed.name], typed)


def _headings(cells: Cells, results: pd.Index) -> dict[str, str]:
    """Head the input's columns as they were, unless a result has that name."""
    headings = {name: name for name in cells.table} | ({UNNAMED: ""} if cells.first_unnamed else {})
    for name in cells.table.columns.intersection(results):
        taken = {*results, *headings.values()}
        while headings[name] in taken:
            headings[name] += "_input"
    return headings


def _rounded(results: pd.DataFrame) -> pd.DataFrame:
    """Round the decimals, but keep enough to tell apart the values of a column, and of a row."""
    floats = [name for name, column in results.items() if column.dtype.kind == "f"]
    values = results[floats].where(np.isfinite(results[floats]))
    spans = (values.max(axis=1) - values.min(axis=1)).dropna()
    across = spans.median() if len(spans) else 0.0
    rounded = results.copy()
    for name, column in values.items():
        size, ranges = column.abs().max(), (column.max() - column.min(), across)
        needed = [np.log10(size / width) for width in ranges if width > 1e-12 * size > 0]
        distinguishing = np.ceil(constants.RANGE_DIGITS + max(needed, default=0))
        digits = int(max(constants.DIGITS, distinguishing))
        rounded[name] = [
            float(f"{value:.0f}" if abs(value) >= 10**digits else f"{value:.{digits}g}")
            for value in results[name]
        ]
    return rounded


def _is_lossless(cells: pd.Series, typed: pd.Series) -> bool:
    """Say whether distinct ``cells`` stay distinct in ``typed``, with no digit or zone lost."""
    written = cells.map(lambda cell: isinstance(cell, str) and bool(cell.strip())).astype(bool)
    texts = cells[written].map(str.strip).drop_duplicates()
    values = typed[texts.index]
    if values.duplicated().any():
        return False
    texts = texts[values.notna()]
    if typed.dtype.kind == "M":
        return typed.dt.tz is None and all(map(is_date, texts))
    if typed.dtype.kind not in "iuf":
        return True
    return not any(map(_CODE.fullmatch, texts)) and not _has_telling_zeros(texts, values.dropna())


def _has_telling_zeros(texts: pd.Series, numbers: pd.Series) -> bool:
    """Look for a trailing zero as in the code 250.10, unless all have equally many decimals."""
    decimals = [
        match[1] if (match := _DECIMALS.fullmatch(text)) and abs(number) < _undivided(text) else ""
        for text, number in zip(texts, numbers, strict=True)
    ]
    padded = any(len(digits) > 1 and digits.endswith("0") for digits in decimals)
    return padded and len(set(map(len, decimals))) > 1


def _undivided(text: str) -> float:
    """Read the digits alone, which is the number itself if its marks only separate thousands."""
    return float(re.sub(r"\D", "", text))
