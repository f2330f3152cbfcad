"""From a text file or a workbook to a grid of cells under a header. Nothing is converted yet."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from staqr.errors import StaqrError, listing, require_integer, unknown
from staqr.io.text import read_text

Row = tuple[int, list[Any]]
"""A line number, and that line's cells."""

_SEPARATORS = ("\t", ";", "|", ",", " ")  # on a tie the first wins; a space is any white space
_SAMPLE = 200
_NUMERIC = re.compile(r"[-+]?[\d.,' ]*\d")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=\s|$)|(\S+)')
_TOTALS = {"total", "totals", "sum", "grand total"}


def text_rows(path: Path, sep: str | None, encoding: str | None) -> tuple[list[Row], str]:
    """Split a text file into rows that are not empty; return its separator too."""
    text = read_text(path, encoding)
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own hint
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    sep = {"\\t": "\t", "tab": "\t", "space": " "}.get(sep or "", sep) or _separator(text)
    if len(sep) != 1:
        raise StaqrError(f"sep must be one character, 'tab' or 'space', not {sep!r}.")
    try:
        return list(_split(text, sep, strict=True)), sep
    except csv.Error as error:
        raise StaqrError(f"{path.name}, {error}. Look for a quotation mark left open.") from None


def _split(text: str, sep: str, *, strict: bool) -> Iterator[Row]:
    if sep == " ":
        for number, line in enumerate(text.split("\n"), 1):
            if line.strip():
                words = _WORD.findall(line.replace("\xa0", "\0"))
                yield number, [(a.replace('""', '"') or b).replace("\0", " ") for a, b in words]
        return
    if '"' in text:  # stray spaces after a closing quotation mark
        text = re.sub(rf'" +(?={re.escape(sep)}|\n|$)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True, strict=strict)
    start = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"line {start}: {error}") from None


def _separator(text: str) -> str:
    """Choose the character that splits most of the first lines into equally many cells."""
    sample = "\n".join(text.split("\n", _SAMPLE)[:_SAMPLE])

    def evenness(sep: str) -> float:
        try:
            widths = Counter(len(cells) for _, cells in _split(sample, sep, strict=False))
        except csv.Error:
            return 0.0
        return max((count / widths.total() for n, count in widths.items() if n > 1), default=0.0)

    return max(_SEPARATORS, key=evenness) if any(map(evenness, _SEPARATORS)) else ","


def workbook_rows(path: Path, sheet: str | None) -> list[Row]:
    """Read the rows of a sheet that are not empty. Cells keep their types."""
    import openpyxl

    try:
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            names = [page.title for page in book.worksheets]
            visible = [page.title for page in book.worksheets if page.sheet_state == "visible"]
            wanted = visible if sheet is None else [name for name in names if name == sheet]
            filled = {name: rows for name in wanted if (rows := _sheet_rows(book[name]))}
            formulas = openpyxl.load_workbook(file, read_only=True)
            gaps = [name for name, rows in filled.items() if any("" in cells for _, cells in rows)]
            uncomputed = [cell for name in gaps for cell in _uncomputed(book[name], formulas[name])]
    except Exception as error:  # a damaged archive can fail anywhere inside openpyxl
        raise StaqrError(f"Cannot read {path.name} as an xlsx workbook: {error}") from None
    if sheet is not None and sheet not in names:
        raise unknown("sheet", sheet, names)
    # A sheet of notes has a single row or column.
    tables = {name: rows for name, rows in filled.items() if len(rows) > 1 and len(rows[0][1]) > 1}
    filled = tables or filled
    if len(filled) > 1:
        raise StaqrError(f"{path.name} has the sheets {listing(filled)}. Choose one with sheet=.")
    if uncomputed:
        raise StaqrError(
            f"{path.name} has formulas that were never computed, in {listing(uncomputed)}. "
            "Open and save it in a spreadsheet program."
        )
    return next(iter(filled.values()), [])


def _sheet_rows(page: Any) -> list[Row]:
    page.reset_dimensions()
    rows = [(number, [*map(_shown, row)]) for number, row in enumerate(page.iter_rows(), 1)]
    width = max((len(cells) for _, cells in rows), default=0)
    return [(n, cells + [""] * (width - len(cells))) for n, cells in rows if _filled(cells)]


def _uncomputed(values: Any, formulas: Any) -> Iterator[str]:
    """Find formulas that a program wrote without their results, which would pass for gaps."""
    formulas.reset_dimensions()
    for results, cells in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for result, cell in zip(results, cells, strict=True):
            if cell.data_type == "f" and result.value is None and result.data_type == "n":
                yield cell.coordinate


def _shown(cell: Any) -> Any:
    """Return a number as it is, unless its format pads it with zeros; anything else as text."""
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    padded = re.fullmatch(r"00+", cell.number_format or "") and value % 1 == 0
    return str(int(value)).zfill(len(cell.number_format)) if padded else value


def under_header(rows: Sequence[Row], name: str, header: int | None) -> pd.DataFrame:
    """Find the header below any title, and tabulate the rows after it by their line numbers."""
    if header is not None:
        rows = [row for row in rows if row[0] >= require_integer("header", header, 1)]
    if len(rows) < 2:
        raise StaqrError(f"{name} has no data: it needs a header and at least one row.")
    place = 0 if header is not None else _header_place(rows[:_SAMPLE])
    (line, cells), body = rows[place], rows[place + 1 :]
    names = [" ".join(str(cell).split()) for cell in cells]
    if header is None and all(_is_number(cell) for cell in names if cell):
        raise StaqrError(
            f"{name}, line {line}: expected the names of the columns, found numbers. "
            "Add a header, or name its line with header=."
        )
    if _has_row_names(len(names), body):
        names = ["", *names]
    while names and not names[-1]:
        names.pop()
    width = len(names)
    for number, cells in body:
        if len(cells) < width or (len(cells) > width and _filled(cells[width:])):
            raise StaqrError(
                f"{name}, line {number}: {len(cells)} cells, but the header in line {line} has "
                f"{width}. Mend or delete that line, or set sep= or header=."
            )
    if str(body[-1][1][0]).strip().lower() in _TOTALS:
        raise StaqrError(f"{name}, line {body[-1][0]} is a row of totals. Delete it.")
    if repeated := [text for text, count in Counter(filter(None, names)).items() if count > 1]:
        raise StaqrError(f"{name} has several columns named {listing(repeated)}. Rename them.")
    index = pd.Index([number for number, _ in body], name="line")
    table = pd.DataFrame([cells[:width] for _, cells in body], index, dtype=object)
    table.columns = [text or f"column{k + 1}" for k, text in enumerate(names)]
    return table.loc[:, [bool(text or _filled(table.iloc[:, k])) for k, text in enumerate(names)]]


def _has_row_names(width: int, body: Sequence[Row]) -> bool:
    """Recognise R's ``write.table``, which gives its row names no heading.

    They are distinct words or rising whole numbers, unlike the halves of a split decimal.
    """
    if not all(len(cells) == width + 1 and _filled(cells[-1:]) for _, cells in body):
        return False
    first = [str(cells[0]) for _, cells in body]
    rising = all(map(str.isdecimal, first)) and pd.Index(map(int, first)).is_monotonic_increasing
    return len(set(first)) == len(first) and (rising or not any(map(_is_number, first)))


def _header_place(rows: Sequence[Row]) -> int:
    """Take the fullest row before the first well-filled one that holds a number."""
    counts = [_filled(cells) for _, cells in rows]
    usual = Counter(counts[len(counts) // 2 :]).most_common(1)[0][0]
    numeric = (k for k, (_, cells) in enumerate(rows) if any(map(_is_number, cells)))
    first = next((k for k in numeric if 2 * counts[k] > usual), len(rows) - 1)
    above = [k for k in range(first) if counts[k] >= usual - 1 and 2 * counts[k] > usual]
    exact = [k for k in above if len(rows[k][1]) == len(rows[first][1])] or above
    return max(exact, key=counts.__getitem__) if exact else min(first, len(rows) - 2)


def _filled(cells: Any) -> int:
    return sum(bool(str(cell).strip()) for cell in cells)


def _is_number(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(_NUMERIC.fullmatch(cell.strip()))
