"""From rows of cells to a grid under its header, with any row names. Nothing is converted."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing, require_integer, warn
from staqr.io import constants
from staqr.io.tables.dates import is_date
from staqr.io.tables.values import MISSING, listed_numbers

Row = tuple[int, list[Any]]
"""A line number, and that line's cells."""

UNNAMED = "column1"
"""The name of a first column that has no heading."""

_NUMERIC = re.compile(r"[-+]?[\d.,' ]*\d\.?(e[-+]\d+)?", re.IGNORECASE)
_YEAR = re.compile(r"(18|19|20)\d\d")
_ABSENT = {text.lower() for text in MISSING}
_TOTALS = {"total", "totals", "sum", "grand total"}
_WHOLE = re.compile(r"0|[1-9][0-9]{0,14}|[1-9]e\+0[5-9]")  # R writes 100000 as 1e+05
_DRAWN = re.compile(r"[1-9][0-9]*(\.[1-9][0-9]*)*")


def under_header(
    rows: Sequence[Row], name: str, header: int | None, sep: str | None = None
) -> tuple[pd.DataFrame, bool]:
    """Find the header below any title, and tabulate the rows after it by their line numbers.

    Also say whether the first column had no heading, as row names have none.
    """
    if header is not None:
        rows = [row for row in rows if row[0] >= require_integer("header", header, 1)]
    if len(rows) < 2:
        raise StaqrError(f"{name} has no data: it needs a header and at least one row.")
    place = 0 if header is not None else _header_place(rows[: constants.LAYOUT_ROWS])
    (line, cells), body = rows[place], rows[place + 1 :]
    names = [" ".join(str(cell).split()) for cell in cells]
    if _has_row_names(len(names), body, sep):
        names = ["", *names]
    if header is None:
        _question_header(names, body[: constants.LAYOUT_ROWS], name, line)
    while names and not names[-1]:
        names.pop()
    width = len(names)
    for number, cells in body:
        if len(cells) < width or (len(cells) > width and filled(cells[width:])):
            raise StaqrError(
                f"{name}, line {number}: {len(cells)} cells, but the header in line {line} has "
                f"{width}. Mend or delete that line, or set sep= or header=."
            )
    if str(body[-1][1][0]).strip().lower() in _TOTALS:
        raise StaqrError(f"{name}, line {body[-1][0]} is a row of totals. Delete it.")
    index = pd.Index([number for number, _ in body], name="line")
    table = pd.DataFrame([cells[:width] for _, cells in body], index, dtype=object)
    table.columns = [text or f"column{k + 1}" for k, text in enumerate(names)]
    kept = [bool(text or filled(table.iloc[:, k])) for k, text in enumerate(names)]
    require_distinct(table.columns[kept], name)
    return table.loc[:, kept], kept[0] and not names[0]


def require_distinct(columns: Any, name: str) -> None:
    """Refuse a file in which a name stands for several columns."""
    if repeated := [text for text, count in Counter(columns).items() if count > 1]:
        raise StaqrError(f"{name} has several columns named {listing(repeated)}. Rename them.")


def filled(cells: Any) -> int:
    """Count the cells that are not blank."""
    return sum(not isinstance(cell, str) or bool(cell.strip()) for cell in cells)


def _question_header(names: Sequence[str], body: Sequence[Row], file: str, line: int) -> None:
    """Refuse a supposed header that looks like the rows below it, or warn if it might be one."""
    columns = [
        (text, [c for _, row in body for c in row[k : k + 1] if not _is_absent(c)])
        for k, text in enumerate(names)
    ]
    over_values = [(text, cells) for text, cells in columns if cells and all(map(_is_value, cells))]
    if any(is_date(text) and not any(map(is_date, cells)) for text, cells in over_values):
        return
    values = [text for text, _ in over_values if not _is_absent(text)]
    if all(_is_value(text) for text in names if text):
        contents = "numbers"
    elif values and all(map(_is_value, values)):
        heads = [text for text, cells in over_values if not _YEAR.fullmatch(str(cells[0]))]
        years = [int(text) for text in heads if _YEAR.fullmatch(text)]
        close = all(0 < abs(b - a) <= constants.LONGEST_YEAR_STEP for a, b in pairwise(years))
        if len(years) == len(values) and close:
            return
        if years or _rise(values):
            warn(
                f"{file}, line {line}: {listing(values)} were taken for the names of columns. If "
                f"that line holds data, add a header; if not, set header={line}."
            )
            return
        contents = "numbers or dates like those below"
    elif not over_values and all(text in map(str, cells) for text, cells in columns):
        contents = "labels like those below"
    else:
        return
    raise StaqrError(
        f"{file}, line {line}: expected the names of the columns, found {contents}. "
        f"Add a header, or name its line: header={line} takes this one."
    )


def _rise(texts: Sequence[str]) -> bool:
    """Say whether two or more integers, or three or more numbers, rise as headings may."""
    numbers = listed_numbers([text.replace(",", ".") for text in texts])
    enough = len(numbers) == len(texts) >= (2 if all(map(str.isdecimal, texts)) else 3)
    return enough and all(a < b for a, b in pairwise(numbers))


def _has_row_names(width: int, body: Sequence[Row], sep: str | None) -> bool:
    """Recognise R's ``write.table``, which gives its row names no heading.

    They are distinct words or numbers of rows. Between commas whole numbers must rise, or they
    could be the halves of a split decimal. A last cell that is mostly empty is a stray separator.
    """
    if any(len(cells) != width + 1 for _, cells in body):
        return False
    first = [str(cells[0]) for _, cells in body]
    if len(set(first)) < len(first) or 2 * filled(cells[-1] for _, cells in body) <= len(body):
        return False
    numbers = pd.Index(map(int, first)) if all(map(str.isdecimal, first)) else row_numbers(first)
    if numbers is not None:
        return sep != "," or bool(numbers.is_monotonic_increasing)
    return are_resampled(first) or not any(map(_is_number, first))


def _header_place(rows: Sequence[Row]) -> int:
    """Locate the header: the fullest row above the first row of data that holds a number."""
    # A row that lacks only its first cell is full, as row names have no heading.
    counts = [len(c) if 0 < filled(c[1:]) == len(c) - 1 else filled(c) for _, c in rows]
    usual = Counter(counts[len(counts) // 2 :]).most_common(1)[0][0]
    numeric = (k for k, (_, cells) in enumerate(rows) if any(map(_is_number, cells)))
    first = next((k for k in numeric if 2 * counts[k] > usual), len(rows) - 1)
    above = [k for k in range(first) if counts[k] >= usual - 1 and 2 * counts[k] > usual]
    exact = [k for k in above if len(rows[k][1]) == len(rows[first][1])] or above
    return max(exact, key=counts.__getitem__) if exact else min(first, len(rows) - 2)


def _is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_NUMERIC.fullmatch(cell.strip()))
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def _is_value(cell: Any) -> bool:
    return _is_number(cell) or is_date(cell)


def _is_absent(cell: Any) -> bool:
    return str(cell).strip().lower() in _ABSENT


def row_numbers(names: Collection[str]) -> pd.Index | None:
    """Return the names as whole numbers, if all are."""
    if not all(map(_WHOLE.fullmatch, names)):
        return None
    return pd.Index([int(float(name)) for name in names], dtype="int64")


def is_a_scale(numbers: pd.Index) -> bool:
    """Say whether whole numbers are years, or round steps such as the ages 0, 5, 10."""
    if numbers.min() in constants.YEARS and numbers.max() in constants.YEARS:
        return True
    steps = np.unique(np.diff(numbers))
    even = len(numbers) > 2 and len(steps) == 1
    return bool(even and abs(steps[0]) > 1 and numbers[0] % steps[0] == 0)


def are_resampled(names: Collection[str]) -> bool:
    """Recognise R's names for rows that were drawn again: 125, then 125.1, then 125.2."""
    if not all(map(_DRAWN.fullmatch, names)):
        return False
    known = set(names)
    copies = [name.rpartition(".")[::2] for name in names if "." in name]
    earlier = (row if copy == "1" else f"{row}.{int(copy) - 1}" for row, copy in copies)
    if not copies or not known.issuperset(earlier):
        return False
    # A grid such as 1, 1.1, 1.2 is data.
    steps = np.diff([float(name) for name in names if name.count(".") < 2])
    return len(steps) < 2 or not np.allclose(abs(steps), 0.1)
