"""Writing a table as a workbook, or as a Parquet, Feather, Stata or SPSS file."""

import datetime
import math
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from staqr.errors import StaqrError, listing, warn
from staqr.io.tables.layout import UNNAMED
from staqr.io.tables.values import spelled
from staqr.io.writing import replacing

_SHEET_ROWS, _SHEET_COLUMNS, _LONGEST_CELL = 1_048_575, 16_384, 32_767  # Excel's limits

LABELLED = (".dta", ".sav")
SUFFIXES = (".xlsx", ".parquet", ".pq", ".feather", ".arrow", *LABELLED)
Labels = Mapping[str, Mapping[Any, str]]


def write_binary(table: pd.DataFrame, target: Path, value_labels: Labels) -> None:
    """Write the format of one of the ``SUFFIXES``. The ``LABELLED`` ones keep value labels."""
    suffix = target.suffix.lower()
    with replacing(target) as path:
        if suffix == ".xlsx":
            _workbook(table, path, target.name)
        elif suffix in LABELLED:
            _statistical(table, path, target.name, suffix, value_labels)
        else:
            plain = table.rename(columns={"": UNNAMED}).reset_index(drop=True)
            (plain.to_parquet if suffix in (".parquet", ".pq") else plain.to_feather)(path)


def _workbook(table: pd.DataFrame, path: Path, name: str) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(table) > _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
        raise StaqrError(
            f"Cannot write {name}: a sheet holds {_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} "
            "columns. Write .csv or .parquet."
        )
    columns = [[head, *map(_for_sheet, cells.astype(object))] for head, cells in table.items()]
    for heading, *cells in columns:
        texts = [cell for cell in [heading, *cells] if isinstance(cell, str)]
        if any(len(text) > _LONGEST_CELL or ILLEGAL_CHARACTERS_RE.search(text) for text in texts):
            raise StaqrError(
                f"Cannot write {name}: {heading} has text that a cell cannot hold, with control "
                f"characters or more than {_LONGEST_CELL:,} letters. Write .csv or .parquet."
            )
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet()

    def never_a_formula(value: Any) -> Any:
        if not (isinstance(value, str) and value.startswith("=")):
            return value
        cell = WriteOnlyCell(page, value)
        cell.data_type = "s"
        return cell

    for row in zip(*columns, strict=True):
        page.append([*map(never_a_formula, row)])
    book.save(path)


def _for_sheet(value: Any) -> Any:
    """Return a value that a sheet holds exactly, else its text."""
    if pd.isna(value) is True or (isinstance(value, str) and not value):
        return None
    if isinstance(value, str):
        return {"TRUE": True, "FALSE": False}.get(value, value)
    if isinstance(value, datetime.datetime):
        if value.tzinfo or value < datetime.datetime(1900, 3, 1):
            return spelled(value)
        return value.date() if value.time() == datetime.time() else value
    if isinstance(value, int | float):
        held = math.isfinite(value) if isinstance(value, float) else abs(value) < 10**15
        return value if held else str(value)
    return value if isinstance(value, datetime.date | datetime.timedelta) else str(value)


def _statistical(
    table: pd.DataFrame, path: Path, name: str, suffix: str, value_labels: Labels
) -> None:
    """Write factors as labelled codes, under names that the program allows."""
    import pyreadstat

    stata = suffix == ".dta"
    write = partial(pyreadstat.write_dta, version=14) if stata else pyreadstat.write_sav
    illegal, longest = (re.compile(r"\W"), 32) if stata else (re.compile(r"[^\w.]|\.$"), 64)
    columns: dict[str, Any] = {}
    labels, renamed = {}, {}
    for heading, cells in table.items():
        legal = re.sub(r"^(?=[\d_.])", "v", illegal.sub("_", heading or UNNAMED))[:longest]
        stem, taken = legal[: longest - 6], {other.lower() for other in columns}
        options = (f"{stem}_{k}" if k > 1 else legal for k in range(1, len(columns) + 2))
        legal = next(option for option in options if option.lower() not in taken)
        if legal != heading:
            renamed[legal] = heading
        if isinstance(cells.dtype, pd.CategoricalDtype):
            labels[legal] = dict(enumerate(map(spelled, cells.cat.categories), 1))
        elif attachable := _attachable_labels(value_labels.get(heading, {}), cells, stata):
            labels[legal] = attachable
        columns[legal] = _for_program(cells)
    try:
        frame = pd.DataFrame(columns)
        write(frame, str(path), column_labels=renamed or None, variable_value_labels=labels)
    except Exception as error:  # such as a name that the program reserves
        raise StaqrError(f"Cannot write {name}: {error}. Write .csv or .parquet.") from None
    if renamed:
        changes = listing(f"{old or 'the first column'} is {new}" for new, old in renamed.items())
        warn(f"{name} cannot have every name as it was: {changes}.")


def _attachable_labels(labels: Mapping[Any, str], cells: pd.Series, stata: bool) -> dict[Any, str]:
    """Keep the labels that the program can attach: Stata's are for whole numbers alone."""
    if cells.dtype.kind not in "iuf":
        return {} if stata else dict(labels)
    numbers = {code: text for code, text in labels.items() if not isinstance(code, str)}
    if stata:
        return {int(code): text for code, text in numbers.items() if code % 1 == 0}
    return {float(code): text for code, text in numbers.items() if math.isfinite(code)}


def _for_program(cells: pd.Series) -> Any:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return (cells.cat.codes.astype(float) + 1).where(cells.notna())
    if cells.dtype.kind in "bf" or (cells.dtype.kind in "iu" and not (cells.abs() > 2**53).any()):
        return cells.astype(float)
    if cells.dtype.kind == "M" and cells.dt.tz is None:
        days = (cells.dropna() == cells.dropna().dt.normalize()).all()
        # As Python's own objects, since pyreadstat assumes the unit of NumPy's.
        moments = cells.to_numpy().astype("datetime64[D]" if days else "datetime64[us]")
        return pd.Series(moments.astype(object), cells.index, object)
    return cells.astype(object).map(spelled, na_action="ignore").astype(object).fillna("")
