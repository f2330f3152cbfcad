"""The rows of a sheet of an xlsx, xls or ods workbook. Cells keep their types.

What python-calamine does not tell of an xlsx sheet is read from its XML.
"""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from staqr.errors import StaqrError, listing, unknown
from staqr.io import constants
from staqr.io.tables.formats import Source, reading
from staqr.io.tables.layout import Row, filled

_OPEN = rb"<(?:\w+:)?"
_CELL = _OPEN + rb"c\s(?=[^>]*\br=[\"']([A-Z]+)(\d+))"
_FORMULA = _OPEN + rb"f\b[^>]*(?:/>|>[^<]*</[\w:]+>)\s*"
_NO_RESULT = rb"(?:" + _OPEN + rb"v\s*(?:/>|></[\w:]+>)\s*)?</(?:\w+:)?c>"
_SUSPECT = re.compile(rb"t=[\"']e[\"']|" + _FORMULA + _NO_RESULT)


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
    markup = _Markup.of(source, name) if source.format == "xlsx" else _Markup()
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


@dataclass(frozen=True)
class _Markup:
    """The cells that python-calamine would misread, as gaps or as plain numbers.

    ``shown`` has the text of errors such as ``#DIV/0!`` and of codes padded with zeros, by row and
    column from 0. ``uncomputed`` has the addresses of formulas with no result.
    """

    shown: dict[tuple[int, int], str] = field(default_factory=dict)
    uncomputed: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, source: Source, sheet: str) -> "_Markup":
        """Search a sheet. The parser is slow, so a pattern first tells whether it is needed."""
        archive = zipfile.ZipFile(io.BytesIO(source.content))
        xml = archive.read(_member(archive, sheet))
        _require_compact(xml, f"{source.name}, sheet {sheet}")
        markup, widths = cls(), dict(_padded_styles(archive))
        for (row, column), cell in _cells(xml) if widths or _SUSPECT.search(xml) else ():
            kind, text = cell.get("t", "n"), cell.findtext("{*}v", "")
            if text and (
                kind == "e" or (kind == "n" and text.isdecimal() and cell.get("s") in widths)
            ):
                markup.shown[row, column] = text.zfill(
                    widths[cell.attrib["s"]] if kind == "n" else 0
                )
            elif not text and kind not in ("str", "inlineStr") and cell.find("{*}f") is not None:
                markup.uncomputed.append(cell.get("r") or f"row {row + 1}")
        return markup


def _cells(xml: bytes) -> Iterator[tuple[tuple[int, int], Any]]:
    """Yield each cell with its place. One without an address follows the one before."""
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] == "row":
            row, column = int(element.get("r", row + 2)) - 1, -1
            for cell in element.iterfind("{*}c"):
                letters = cell.get("r", "").rstrip("0123456789").encode()
                yield (row, column := _column(letters) if letters else column + 1), cell
            element.clear()


def _member(archive: zipfile.ZipFile, sheet: str) -> str:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    entry = next(entry for entry in sheets if entry.get("name") == sheet)
    key = next(value for name, value in entry.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return target[1:] if target.startswith("/") else f"xl/{target}"


def _padded_styles(archive: zipfile.ZipFile) -> Iterator[tuple[str, int]]:
    """Yield each style that has a format such as ``0000``, with its width."""
    if "xl/styles.xml" in archive.namelist():
        styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
        codes = {
            entry.get("numFmtId"): entry.get("formatCode", "")
            for entry in styles.iterfind("{*}numFmts/{*}numFmt")
        }
        for number, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
            if re.fullmatch("00+", code := codes.get(style.get("numFmtId"), "")):
                yield str(number), len(code)


def _require_compact(xml: bytes, where: str) -> None:
    """Refuse a value far from the rest, as the reader would allocate every cell in between."""
    rows, columns, count = set(), set(), 0
    for count, cell in enumerate(re.finditer(_CELL + rb"[^>]*(?<!/)>(?!</)", xml), 1):  # noqa: B007
        columns.add(cell[1])
        rows.add(cell[2])
    if count:
        height, last = max(map(int, rows)), max(columns, key=_column)
        allowed = constants.MOST_EMPTY_CELLS + constants.EMPTY_PER_FILLED * count
        if height * (_column(last) + 1) > allowed:
            raise StaqrError(
                f"{where} has stray values as far out as column {last.decode()} and row "
                f"{height}. Delete what lies outside the table."
            )


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters))) - 1
