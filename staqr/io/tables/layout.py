"""Finding the table within a sheet or a text by its shape. Nothing is converted."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, groupby, pairwise
from typing import Any, NamedTuple

import pandas as pd

from staqr.errors import StaqrError, listing, require_integer, warn
from staqr.io import constants
from staqr.io.tables.dates import is_date
from staqr.io.tables.row_names import are_resampled, row_numbers
from staqr.io.tables.values import MISSING, listed_numbers, spelled

Row = tuple[int, list[Any]]
"""A line number, and that line's cells."""

UNNAMED = "column1"
"""The name of a first column that has no heading."""

_NUMERIC = re.compile(r"[-+]?[\d.,' ]*\d\.?(e[-+]\d+)?", re.IGNORECASE)
_YEAR = re.compile(r"(18|19|20)\d\d")
_ABSENT = {text.lower() for text in MISSING}
_NOTE = re.compile(r"[-_=*]{3}|.*: |[^\w\s]+ ?\w+ |\w\) ")  # "Source: ", or the mark of a footnote


class NoDataError(StaqrError):
    """A file is empty. Among the files of a folder, that is no fault."""

    def __str__(self) -> str:
        return f"{self.args[0]} has no data: it needs a header and at least one row."


class Place(NamedTuple):
    """The options of ``read_table`` that say where in a file its cells are."""

    sep: str | None = None
    encoding: str | None = None
    header: int | None = None
    last: int | None = None
    sheet: str | None = None


class Layout(NamedTuple):
    """The ``rows`` of the table by their line numbers, with a column for each ``places`` in a line.

    Its first column may be ``unnamed``, as row names are. Some things were ``left_out``.
    """

    rows: pd.DataFrame
    places: list[int]
    unnamed: bool
    left_out: list[str]


def find_table(rows: Sequence[Row], name: str, where: Place) -> Layout:
    """Leave out what lies above, below and beside the table, unless its lines are named."""
    header, last = where.header, where.last
    for option, number in ("header", header), ("last", last):
        require_integer(option, 1 if number is None else number, 1)
    rows = [row for row in rows if (header or 0) <= row[0] <= (last or row[0])]
    if len(rows) < 2:
        raise NoDataError(name)
    shape = _Shape.of(rows[: constants.LAYOUT_ROWS])
    place = 0 if header else shape.header_place(rows[: constants.LAYOUT_ROWS])
    (line, heading), end = rows[place], len(rows) if last else shape.end(rows, place)
    body = [row for row in rows[place + 1 : end] if row[1] != heading or not shape.numeric]
    if not body:
        raise NoDataError(name)
    names = [" ".join(spelled(cell).split()) for cell in heading]
    while not (header and last) and len(body) > 1 and shape.is_subheading(body):
        names = _spanning(names, body.pop(0)[1])
    names = ["", *names] if _has_row_names(len(names), body, where.sep) else names
    if not header:
        _question_header(names, body[: constants.LAYOUT_ROWS], name, line)
    places, beside = _places(names, body, name, line, guess=not header)
    cells = ([row[k] if k < len(row) else "" for k in places] for _, row in body)
    table = pd.DataFrame(cells, pd.Index([number for number, _ in body], name="line"), dtype=object)
    table.columns = distinct([names[k] or f"column{k + 1}" for k in places], name)

    more_headings = sorted({number for number, _ in rows[place + 1 : end]} - {*table.index})
    parts = {
        "above the header": [row for row in rows[:place] if 2 * filled(row[1]) > shape.usual],
        "as headings": [row for row in rows[place:end] if row[0] in more_headings],
        "below the table": rows[end:],
        "beside it": beside,
    }
    left_out = [f"{quoted(lines)} {side}" for side, lines in parts.items() if lines]
    return Layout(table, places, table.columns[0] == UNNAMED != names[0], left_out)


class _Shape(NamedTuple):
    """The ``usual`` count of filled cells in a row, and the places of the ``numeric`` columns."""

    usual: int
    numeric: list[int]

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "_Shape":
        """Judge by the rows with several cells, which notes seldom are."""
        wide = [cells for _, cells in rows if filled(cells) > 1]
        wide = wide if len(wide) > 1 else [cells for _, cells in rows]
        wide = [cells for cells in wide if any(map(_is_value, cells))] or wide
        usual = max(Counter(map(filled, wide)).items(), key=lambda pair: pair[::-1])[0]
        balance = Counter[int]()
        for cells in wide:
            balance.update(
                {k: _is_value(c) or -1 for k, c in enumerate(cells) if not _is_absent(c)}
            )
        return cls(usual, [k for k, excess in balance.items() if excess > 0])

    def is_data(self, cells: Sequence[Any]) -> bool:
        """Tell whether a row has values in most numeric columns, or without any is full."""
        if not self.numeric:
            return 2 * filled(cells) > self.usual
        return 2 * (filled(self._at_numbers(cells)) - self._words(cells)) > len(self.numeric)

    def is_subheading(self, rows: Sequence[Row]) -> bool:
        """Tell whether the first of some rows has units or years, or numbers the columns."""
        cells, others = rows[0][1], [cells for _, cells in rows[1 : constants.LAYOUT_ROWS]]
        words, over = self._words(cells), [c for c in self._at_numbers(cells) if filled([c])]
        if 0 < words == len(over):
            return (
                words > 1 or not filled(cells[:1]) or (0 in self.numeric and len(self.numeric) > 1)
            )
        if 0 in self.numeric or len(over) < 2 or not all(filled(row[:1]) for row in others):
            return False
        counting = [*map(str, cells)] == [str(k + 1) for k in range(len(cells))]
        units = words or len({*over}) == 1 or self._are_years(cells)
        return counting or bool(units and not filled(cells[:1]))

    def header_place(self, rows: Sequence[Row]) -> int:
        """Choose the fullest row above the data that could head them, or else their first."""
        data = [k for k, (_, cells) in enumerate(rows) if self.is_data(cells)]
        if not self.numeric:  # a row that lacks only its first cell is full, as row names have none
            counts = [len(c) if 1 < filled(c[1:]) == len(c) - 1 else filled(c) for _, c in rows]
            return counts.index(max(counts[:-1]))
        runs = [k for k, after in pairwise([*data, len(rows)]) if after == k + 1]
        start = (runs or data or [0])[0]
        width = len(rows[start][1])

        def fitness(k: int) -> tuple[bool, bool, int, int]:
            line, cells = rows[k]
            joined = rows[start][0] - line == start - k  # by no blank line
            return len(cells) == width, self._heads(cells), filled(cells), joined

        above = [k for k in range(start) if self._heads(c := rows[k][1]) or self._heads(["", *c])]
        for k in data:  # years head a wide table, unless they have headings themselves
            if k <= start and self._are_years(rows[k][1]):
                return k - (k - 1 in above and self._words(rows[k - 1][1]) > 1)
        return max(above, key=fitness) if above else min([*data, len(rows) - 2])

    def end(self, rows: Sequence[Row], header: int) -> int:
        """Return the place of the first note after the last row of data."""
        last = next(
            (k for k in range(len(rows) - 1, header, -1) if self.is_data(rows[k][1])), header
        )
        for k in range(max(last, header + 1) + 1, len(rows)):
            (line, cells), (before, above) = rows[k], rows[k - 1]
            set_apart = line - before - str(above).count("\\n") > before - rows[k - 2][0]
            text = next(str(cell).strip() for cell in cells if filled([cell]))
            prose = self._words(cells) or len(text.split()) > constants.LABEL_WORDS
            odd = len(cells) != len(above) or (filled(cells) == 1 and prose)
            if set_apart or _NOTE.match(text) or (odd and not re.match(r"[-+]?\d", text)):
                return k
        return len(rows)

    def _heads(self, cells: Sequence[Any]) -> bool:
        """Allow the first headings to be blank, as of a year and a month, and one more."""
        marks = "".join(" x"[filled([cell])] for cell in cells)
        named = 2 * self._words(cells) >= len(self.numeric)
        return named and len(marks) - len(marks.lstrip()) + marks.count("x") >= self.usual - 1

    def _are_years(self, cells: Sequence[Any]) -> bool:
        texts = [str(cell) for cell in self._at_numbers(cells) if filled([cell])]
        return len(texts) > 1 and all(map(_YEAR.fullmatch, texts))

    def _at_numbers(self, cells: Sequence[Any]) -> list[Any]:
        return [cells[k] for k in self.numeric if k < len(cells)]

    def _words(self, cells: Sequence[Any]) -> int:
        return sum(not (_is_value(cell) or _is_absent(cell)) for cell in self._at_numbers(cells))


def _spanning(upper: list[str], lower: Sequence[Any]) -> list[str]:
    """Join two rows of headings, if the upper has blanks into which its names reach."""
    if all(upper[1:]) or len(upper) != len(lower):
        return upper
    spans = [*accumulate(upper, lambda before, name: name or before, initial="")][1:]
    pairs = zip(upper, spans, (spelled(cell).strip() for cell in lower), strict=True)
    return [f"{span} {below}".strip() if below else name for name, span, below in pairs]


def _places(
    names: list[str], body: Sequence[Row], file: str, line: int, *, guess: bool
) -> tuple[list[int], list[Row]]:
    """Return the places of the table's columns, and the cells beside it. ``names`` is padded.

    Cells are beside it if an empty column sets them apart, and most of their rows are empty.
    """
    stated, width = len(names), max(len(cells) for _, cells in body)
    names += [""] * (width - stated)
    counts = [
        sum(filled(cells[k : k + 1]) for _, cells in body) if not text else 1
        for k, text in enumerate(names)
    ]
    blocks = [
        list(run) for used, run in groupby(range(len(names)), lambda k: counts[k] > 0) if used
    ]
    beside: dict[int, list[Any]] = {}
    for block in blocks.copy() if len(blocks) > 1 else ():
        cells = {number: row[block[0] : block[-1] + 1] for number, row in [(line, names), *body]}
        cells = {number: row for number, row in cells.items() if filled(row)}
        if 2 * len(cells) <= len(body) + 1 and len(blocks) > 1 and (guess or line not in cells):
            blocks.remove(block)
            beside |= cells
    places = [k for block in blocks for k in block]
    headed = max((k + 1 for k in places if names[k]), default=0)
    for number, row in body:
        if len(row) < headed or (places[-1] >= stated and filled(row[stated : places[-1] + 1])):
            raise StaqrError(
                f"{file}, line {number}: {len(row)} cells, but the header in line {line} has "
                f"{stated}. Mend or delete that line, or set sep=, header= or last=."
            )
    return places, sorted(beside.items())


def quoted(rows: Sequence[Row]) -> str:
    """Name some lines, with the start of the first."""
    start = " ".join(str(cell).strip() for cell in rows[0][1] if filled([cell]))
    return f"line{'s' * (len(rows) > 1)} {listing(line for line, _ in rows)} ({start[:40]!r})"


def distinct(names: Sequence[str], file: str) -> list[str]:
    """Append 2, 3 and so on to a name that stands for several columns."""
    result: list[str] = []
    for name in names:
        options = (f"{name}_{k}" for k in range(2, 2 * len(names) + 2))
        free = name not in result
        result.append(name if free else next(o for o in options if o not in {*names, *result}))
    if renamed := [new for old, new in zip(names, result, strict=True) if old != new]:
        warn(f"{file} has several columns of one name. The later ones are {listing(renamed)}.")
    return result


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


def _is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_NUMERIC.fullmatch(cell.strip()))
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def _is_value(cell: Any) -> bool:
    return _is_number(cell) or is_date(cell)


def _is_absent(cell: Any) -> bool:
    return str(cell).strip().lower() in _ABSENT
