"""From a column of cells to numbers, truth values, dates or text, without guessing."""

import datetime
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from staqr.errors import StaqrError, warn
from staqr.io import constants
from staqr.io.tables.dates import Date, as_times, numbered_periods, read_date, read_duration

Array = NDArray[Any]  # without the import of numba, which would double a reader's start
MISSING = (
    *("", "NA", "N/A", "#N/A", "n.a.", "<NA>", "NaN", "NULL", "missing", ".", "?", "-", "--"),
    *("\N{EN DASH}", "\N{EM DASH}", ":", "..", "...", "\N{HORIZONTAL ELLIPSIS}"),
)
_ALSO_NAMES = {"Nan", "Na"}  # a province and an element
_NO_VALUE = {"none", "nil", "nan", "na", "nat"}  # gaps among numbers and dates, else labels
_TRUTH = {"true": True, "false": False}
_PLAIN = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'", "\xa0": " ", "\u202f": " "}
)
_SIMPLE = re.compile(r"-?\d+(?:([.,])(?:\d\d?|\d{4,}))?", re.ASCII)
_CODE = re.compile(r"0\d+|\d{16,}")  # leading zeros, or more digits than a float holds
_ADORNED = re.compile(r"[-+(]?[$€£¥]? ?[-+]?[\d.,' ]*\d ?[$€£¥%)-]?")
_DOTTED = re.compile(r"\d+\. ?\d\d?\. ?\d+")  # a date or a code, since thousands have three digits
_MONTH_OR_NUMBER = re.compile(r"(0?[1-9]|1[0-2])\.(19|20)\d\d")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN_KINDS = {
    "whole": re.compile(r"-?\d+", re.ASCII),
    "time": re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?", re.ASCII),
    **{mark: re.compile(rf"-?\d+([{mark}]\d+)?([eE][-+]?\d+)?", re.ASCII) for mark in ".,"},
}


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands}' ])\d{{3}}(?:(?P=mark)\d{{3}})*"
    mantissa = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:(?:{mantissa})(?:e[-+]?\d+)?|inf|infinity)", re.I | re.ASCII)


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _number(cell: Any, decimal: str) -> float:
    """Read a cell under one decimal mark; NaN if it is no number under that mark."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) else np.nan
    text = cell if cell.isascii() else cell.translate(_PLAIN)
    if not (match := _NUMBERS[decimal].fullmatch(text)):
        return np.nan
    return float((text.replace(match["mark"], "") if match["mark"] else text).replace(",", "."))


def _under_either_mark(cell: Any) -> tuple[float, float]:
    """Read a cell with a decimal point and with a decimal comma, the commonest ones quickly."""
    if isinstance(cell, str) and (simple := _SIMPLE.fullmatch(cell)):
        value = float(cell.replace(",", "."))
        return np.nan if simple[1] == "," else value, np.nan if simple[1] == "." else value
    return _number(cell, "."), _number(cell, ",")


def _looks_numeric(cell: Any) -> bool:
    adorned = _ADORNED.fullmatch(str(cell).translate(_PLAIN))
    return bool(adorned) or not np.isnan(_under_either_mark(cell)).all()


def plain_kind(sample: pd.Series, commas: bool) -> str | None:
    """Say if some cells are all ISO times, whole numbers, or decimals with an unmistakable mark.

    A point before three digits is one unless the file has ``commas`` that could be decimal marks.
    """
    cells = {*sample} - {*MISSING}
    for kind, pattern in _PLAIN_KINDS.items():
        if cells and all(map(pattern.fullmatch, cells)):
            doubtful = (_MONTH_OR_NUMBER, _GROUPED) if commas else (_MONTH_OR_NUMBER,)
            clear = any(kind in c and not any(p.fullmatch(c) for p in doubtful) for c in cells)
            return kind if clear or kind in ("whole", "time") else None
    return None


def are_names(cells: pd.Series) -> bool:
    """Say if a sample of a long column has many different words, which leave nothing to detect."""
    if len(cells) <= constants.LONG_ROWS or not isinstance(cells.dtype, pd.StringDtype):
        return False
    sample = {*cells.sample(constants.SAMPLED_CELLS, replace=True, random_state=0)} - {*MISSING}
    words = [cell for cell in sample if cell[:1].isalpha() and not read_date(cell).is_valid]
    return 2 * len(words) > constants.SAMPLED_CELLS and max(map(len, words)) > 2


def as_names(cells: pd.Series, na: Collection[str]) -> Any:
    """Trim such a column and blank its gaps, as ``Column`` would cell by cell."""
    cells, listed = cells.str.strip(), [text.lower() for text in na]
    usual = (low := cells.str.lower()).isin([text.lower() for text in MISSING])
    gaps = usual & ~cells.isin(_ALSO_NAMES) if usual.any() else usual
    return (
        cells.mask(gaps | low.isin(listed) if listed else gaps)
        .astype(pd.Series([""]).dtype)
        .where(lambda texts: texts.notna(), None)
    )


def spelled(cell: Any) -> str:
    """Write a cell as text. A day has no time after it, and a whole number no decimals."""
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, datetime.timedelta):
        return str(pd.Timedelta(cell))
    return str(cell).removesuffix(".0") if isinstance(cell, float | np.floating) else str(cell)


def listed_numbers(texts: Collection[str], decimal: str = ".") -> list[float]:
    """Return the numbers among the spellings of a missing value."""
    return [number for text in texts if not np.isnan(number := _number(text, decimal))]


@dataclass(frozen=True, eq=False)
class Column:
    """A column as its distinct ``cells`` and each row's index into them, -1 if it is missing."""

    file: str
    name: str
    lines: pd.Index
    codes: Array
    cells: list[Any]

    @classmethod
    def of(cls, file: str, cells: pd.Series, na: Collection[str], *, usual: bool) -> "Column":
        """Trim the cells, and set aside those in ``na`` and, if asked, the ``usual`` gaps."""
        codes, distinct = pd.factorize(cells)
        trimmed = [cell.strip() if isinstance(cell, str) else cell for cell in distinct]
        listed = {"", *(text.lower() for text in na)}
        gaps = {text.lower() for text in MISSING if usual}
        present = [
            (low := text.lower()) not in listed and (low not in gaps or text in _ALSO_NAMES)
            for text in map(str, trimmed)
        ]
        kept = [cell for cell, there in zip(trimmed, present, strict=True) if there]
        codes = np.append(np.where(present, np.cumsum(present, dtype=int) - 1, -1), -1)[codes]
        return cls(file, str(cells.name), cells.index, codes, kept)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether most rows hold numbers, which are not codes with leading zeros or months."""
        if self._sample_lacks(_looks_numeric):
            return False
        numbers = ~(np.isnan(self._readings["."]) & np.isnan(self._readings[","]))
        for k in np.flatnonzero(~numbers).tolist():
            cell = self.cells[k]
            adorned = isinstance(cell, str) and _ADORNED.fullmatch(cell.translate(_PLAIN))
            numbers[k] = adorned and not _DOTTED.fullmatch(cell)
        texts = [cell for cell in self.cells if isinstance(cell, str)]
        if any(map(_CODE.fullmatch, texts)) and not any("." in t or "," in t for t in texts):
            return False
        padded = any(text.startswith("0") and _MONTH_OR_NUMBER.fullmatch(text) for text in texts)
        if padded and self._mostly([bool(_MONTH_OR_NUMBER.fullmatch(str(c))) for c in self.cells]):
            return False
        if not all(map(self._is_gap, np.flatnonzero(~numbers).tolist())):
            # Beside other words, "none" is a word too. A sign or two may stand for many gaps.
            rows, words = self.codes[self.codes >= 0], [*compress(self.cells, ~numbers)]
            signs = len(words) <= 2 and all(
                len(str(word)) <= constants.SIGN_LENGTH for word in words
            )
            measured = numbers.sum() > len(words) and any(
                re.search(r"\d[.,\d]\d", str(c)) for c in self.cells
            )
            return bool(2 * numbers[rows].sum() >= len(rows) or (signs and measured))
        return not self.cells or bool(numbers.any())

    @cached_property
    def is_dates(self) -> bool:
        """Whether most rows hold days, or months that are no seasons, quarters or weeks."""
        if self.is_numeric or self._sample_lacks(lambda cell: read_date(cell).is_valid):
            return False
        if not any(date.is_valid for date in self._dates):
            return False
        if self._mostly([date.is_day for date in self._dates]):
            return True
        if self._other_periods or any(12 < number <= 53 for _, number in self._periods):
            return False
        values = [k for k in range(len(self.cells)) if not self._is_gap(k)]
        spans = [re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", str(self.cells[k])) for k in values]
        if all(span and int(span[2]) == int(span[1]) + 1 for span in spans):
            return False
        return all(self._dates[k].is_valid for k in values) or (
            not any(spans) and self._mostly([date.is_valid for date in self._dates])
        )

    @property
    def is_durations(self) -> bool:
        """Whether most rows hold lengths of time."""
        if self._sample_lacks(lambda cell: read_duration(cell) is not None):
            return False
        return self._mostly([read_duration(cell) is not None for cell in self.cells])

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell can only be read with."""
        point, comma = np.isnan(self._readings["."]), np.isnan(self._readings[","])
        return {mark for mark, only in ((".", comma & ~point), (",", point & ~comma)) if only.any()}

    @property
    def orders(self) -> set[bool]:
        """The values of ``dayfirst`` that some cell can only be read with."""
        return {d.month_first is None for d in self._dates if d.shows_order}

    def numbers(self, decimal: str | None, na: Collection[str]) -> Any:
        """Convert with the given decimal mark, or with none if no cell depends on it."""
        readings = self._readings
        if decimal is None and len(self.marks) == 2:
            decimal = min(self.marks, key=lambda mark: (np.isnan(readings[mark]).sum(), mark))
        values = readings[decimal or "."]
        self._refuse_strays(np.isnan(values), "a number")
        unclear = np.flatnonzero((values < readings[","]) | (values > readings[","]))
        if decimal is None and len(unclear):
            raise StaqrError(
                f"{self._where(int(unclear[0]))}, whose mark could be a decimal mark or "
                "separate thousands. Set decimal='.' or decimal=','."
            )
        values = np.where(np.isin(values, listed_numbers(na, decimal or ".")), np.nan, values)
        column = np.append(values, np.nan)[self.codes]
        signs = decimal or ".", "e", "E"
        spelled_whole = not any(sign in str(cell) for cell in self.cells for sign in signs)
        whole = spelled_whole and (abs(column) < 2**53).all() and (column % 1 == 0).all()
        return column.astype(np.int64) if whole else column

    def rough_numbers(self, decimal: str | None) -> Array:
        """Convert what can be with a mark, or else with the other. The rest is NaN."""
        first, second = (self._readings[mark] for mark in (",." if decimal == "," else ".,"))
        return np.asarray(np.append(np.where(np.isnan(first), second, first), np.nan)[self.codes])

    def question_numbers(self, *, stored_as_text: bool) -> None:
        """Warn of numbers that could be months. Refuse text that spells one number two ways."""
        if self.cells and all(_MONTH_OR_NUMBER.fullmatch(str(cell)) for cell in self.cells):
            warn(
                f"{self._where(0)}, which was read as a number but could be a month and a year. "
                "Name the column in dates= or in numeric=."
            )
        if stored_as_text and all(isinstance(cell, str) for cell in self.cells):
            first: dict[float, str] = {}
            for k, value in enumerate(self._readings["."].tolist()):
                if (other := first.setdefault(value, self.cells[k])) != self.cells[k]:
                    raise StaqrError(
                        f"{self._where(k)} as text, and also {other!r}, which is the same number "
                        "but another code. Name the column in text= or in numeric=."
                    )

    def question_periods(self) -> None:
        """Warn if labels could be months."""
        if self._other_periods:
            warn(
                f"{self._where(0)}, which was kept as text, as the column could count months or "
                f"{self._other_periods}. Name it in dates= if they are months, else in text=."
            )

    def question_swaps(self) -> None:
        """Warn if a spreadsheet seems to have made dates only of the cells that it misread."""
        days = (cell for cell in self.cells if isinstance(cell, datetime.date))
        if (day := next((d for d in days if d.month != d.day <= 12), None)) and self.orders:
            text = [date.shows_order for date in self._dates].index(True)
            warn(
                f"{self._where(text)} as text among true dates, the usual sign that a spreadsheet "
                f"swapped day and month in those. Check one, such as {day:%d %B %Y}. If it is "
                "wrong, import the source again; if it is right, name the column in dates=."
            )

    def stray_date(self) -> str | None:
        """Describe the first cell that is no date among dates, or no day among days."""
        if not any(date.is_valid for date in self._dates):
            return None
        days = any(date.is_day for date in self._dates)
        for k, date in enumerate(self._dates):
            if (not date.is_valid or (days and date.whole_month)) and not self._is_gap(k):
                return f"{self._where(k)}, which is not a date like the rest of that column"
        return None

    def dates(self, dayfirst: bool | None) -> Any:
        """Convert with the given order of day and month, or with none if no cell depends on it.

        This also reads spellings such as 20240906, which ``stray_date`` reports as no dates.
        """
        dates = [
            date if date.is_valid else read_date(cell, requested=True)
            for cell, date in zip(self.cells, self._dates, strict=True)
        ]
        if dayfirst is None and len(self.orders) == 2:
            day, month = ([d.is_valid and d[k] is None for d in dates].index(True) for k in (1, 0))
            raise StaqrError(
                f"{self._where(day)}, with the day first, but also {self.cells[month]!r}, with "
                "the month first. Spell the dates alike."
            )
        moments = [date.month_first if dayfirst is False else date.day_first for date in dates]
        order = f" with the {'month' if dayfirst is False else 'day'} first" * bool(self.orders)
        self._refuse_strays([moment is None for moment in moments], f"a date{order}")
        unclear = [k for k, date in enumerate(dates) if date.day_first != date.month_first]
        if dayfirst is None and unclear:
            raise StaqrError(
                f"{self._where(unclear[0])}, in which day and month could be either. "
                "Set dayfirst=True or dayfirst=False; for codes that are no dates, use text=."
            )
        zoned = {moment.tzinfo is not None: k for k, moment in enumerate(moments) if moment}
        if len(zoned) == 2:
            raise StaqrError(
                f"{self._where(zoned[False])}, which has no time zone, unlike "
                f"{self.cells[zoned[True]]!r}. Give every time a zone, or none."
            )
        if short := [k for k, date in enumerate(dates) if date.short_year]:
            warn(
                f"{self._where(short[0])}, which was read as {moments[short[0]]:%d %B %Y}. Years "
                f"of two digits are taken to lie from {constants.FIRST_YEAR} to "
                f"{constants.FIRST_YEAR + 99}; if that is wrong, write all four."
            )
        return as_times(moments).take(self.codes, allow_fill=True)

    def durations(self) -> Any:
        """Convert to lengths of time."""
        lengths = [read_duration(cell) for cell in self.cells]
        self._refuse_strays([length is None for length in lengths], "a duration")
        return pd.to_timedelta(lengths).as_unit("us").array.take(self.codes, allow_fill=True)

    def labels(self, *, as_text: bool) -> Any:
        """Convert to text or, if every cell is one, to truth values."""
        texts = [spelled(cell) for cell in self.cells]
        if not as_text and texts and all(text.lower() in _TRUTH for text in texts):
            truths = pd.array([_TRUTH[text.lower()] for text in texts], dtype="boolean")
            taken = truths.take(self.codes, allow_fill=True)
            return taken if (self.codes < 0).any() else taken.to_numpy(dtype=bool)
        return pd.Series([*texts, None]).array.take(self.codes)

    @cached_property
    def _readings(self) -> dict[str, Array]:
        both = np.array([*map(_under_either_mark, self.cells)], dtype=float).reshape(-1, 2)
        return {".": both[:, 0], ",": both[:, 1]}

    @cached_property
    def _dates(self) -> list[Date]:
        return [read_date(cell) for cell in self.cells]

    @cached_property
    def _periods(self) -> list[tuple[int, int]]:
        return numbered_periods(c for k, c in enumerate(self.cells) if not self._is_gap(k))

    @cached_property
    def _other_periods(self) -> str | None:
        """Return 'quarters' or 'weeks' if cells such as 3/2020 could mean those, not months."""
        years, numbers = ({period[k] for period in self._periods} for k in (0, 1))
        if len(self._periods) < 2 or not numbers <= set(range(1, 13)):
            return None
        if len(years) > 1:
            return "quarters" if max(numbers) <= 4 else None
        usual = any(re.fullmatch(r"\d{4}-\d\d|\d\d\.\d{4}", str(cell)) for cell in self.cells)
        return None if usual else "quarters" if max(numbers) <= 4 else "weeks"

    def _is_gap(self, cell: int) -> bool:
        return str(self.cells[cell]).lower() in _NO_VALUE

    def _sample_lacks(self, fits: Callable[[Any], object]) -> bool:
        """Say whether no cell of a sample fits, which spares reading all of a long column."""
        if len(self.cells) <= (size := constants.SAMPLED_CELLS):
            return False
        drawn = np.random.default_rng(0).choice(self.codes[self.codes >= 0], size).tolist()
        return not any(self._is_gap(k) or fits(self.cells[k]) for k in drawn)

    def _mostly(self, fitting: Sequence[bool] | Array) -> bool:
        """Say whether the cells that fit are in at least half of the rows that hold a value."""
        counts = np.bincount(self.codes[self.codes >= 0], minlength=len(self.cells))
        fits = np.asarray(fitting, dtype=bool)
        others = [k for k in np.flatnonzero(~fits).tolist() if not self._is_gap(k)]
        return bool(fits.any() and counts[fits].sum() >= counts[others].sum())

    def _refuse_strays(self, unread: Sequence[bool] | Array, kind: str) -> None:
        if stray := [k for k in np.flatnonzero(unread).tolist() if not self._is_gap(k)]:
            raise StaqrError(
                f"{self._where(stray[0])}, which is not {kind} like the rest of that column. "
                "Correct it, list it in na=, or read the column as labels with text=."
            )

    def _where(self, cell: int) -> str:
        line = self.lines[np.argmax(self.codes == cell)]
        held = self.cells[cell]
        shown = repr(held[:60]) if isinstance(held, str) else spelled(held)
        return f"{self.file}, row {line}: {self.name} holds {shown}"
