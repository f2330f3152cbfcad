"""The rows of a sheet of an xlsx, xls or ods workbook. Cells keep their types."""

import datetime
import io
from typing import Any

from staqr.errors import StaqrError, listing, unknown
from staqr.io.tables.cells import Row, filled
from staqr.io.tables.formats import Source, reading
from staqr.io.tables.xlsx import Markup


def workbook_rows(source: Source, sheet: str | None) -> list[Row]:
    """Read the rows that are not empty, from the named sheet or the only one with a table."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with reading(source.name, f"an {source.format} workbook"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(source.content))
        pages = [page for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
        if sheet is not None and sheet not in [page.name for page in pages]:
            raise unknown("sheet", sheet, [page.name for page in pages])
        visible = [page.name for page in pages if page.visible == SheetVisibleEnum.Visible]
        sheets = {name: _sheet(source, book, name) for name in ([sheet] if sheet else visible)}
    written = {name: rows for name, (rows, _) in sheets.items() if rows}
    # A sheet of notes has a single row or column.
    tables = [name for name, rows in written.items() if len(rows) > 1 and len(rows[0][1]) > 1]
    if len(names := tables or list(written)) > 1:
        raise StaqrError(f"{source.name} has the sheets {listing(names)}. Choose one with sheet=.")
    rows, uncomputed = sheets[names[0]] if names else ([], [])
    if uncomputed:
        raise StaqrError(
            f"{source.name} has formulas that were never computed, in {listing(uncomputed)}. "
            "Open and save it in a spreadsheet program."
        )
    return rows


def _sheet(source: Source, book: Any, name: str) -> tuple[list[Row], list[str]]:
    """Return a sheet's rows, and the addresses of its formulas that have no result."""
    markup = Markup.of(source, name) if source.format == "xlsx" else Markup()
    page = book.get_sheet_by_name(name)
    top, left = page.start or (0, 0)
    grid = [[*map(_plain, cells)] for cells in page.to_python()]
    for (row, column), text in markup.shown.items():
        grid[row - top][column - left] = text
    rows = [(number, cells) for number, cells in enumerate(grid, top + 1) if filled(cells)]
    return rows, markup.uncomputed


def _plain(cell: Any) -> Any:
    """Give a whole number no decimals, and a time of day as the time since midnight."""
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() and abs(cell) < 2**53 else cell
    if isinstance(cell, bool):  # or it would pass for the number 1
        return str(cell).upper()
    if isinstance(cell, datetime.time):
        return datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    return cell
