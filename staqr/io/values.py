"""From a column of cells to numbers, truth values, dates or text, without guessing."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError
from staqr.numerics.jit import Array

MISSING = (
    *("", "NA", "N/A", "#N/A", "n.a.", "<NA>", "NaN", "NULL", "missing", ".", "?", "-", "--"),
    *("\N{EN DASH}", "\N{EM DASH}"),
)
_MISSING_NUMBER = {"none", "nil"}  # among labels these are labels
_TRUTH = {"true": True, "false": False}
_PLAIN = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'", "\xa0": " ", "\u202f": " "}
)
_CODE = re.compile(r"0\d+|\d{16,}")  # leading zeros, or more digits than a float holds
_ADORNED = re.compile(r"[-+(]?[$€£¥]? ?[-+]?[\d.,' ]*\d ?[$€£¥%)-]?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands}' ])\d{{3}}(?:(?P=mark)\d{{3}})*"
    mantissa = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:(?:{mantissa})(?:e[-+]?\d+)?|inf|infinity)", re.I | re.ASCII)


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _number(cell: Any, decimal: str) -> float:
    """Read a cell under one decimal mark; NaN if it is no number under that mark."""
    if not isinstance(cell, str):
        return float(cell)
    text = cell if cell.isascii() else cell.translate(_PLAIN)
    if not (match := _NUMBERS[decimal].fullmatch(text)):
        return np.nan
    return float((text.replace(match["mark"], "") if match["mark"] else text).replace(",", "."))


@dataclass(frozen=True, eq=False)
class Column:
    """A column's distinct ``cells`` that are not missing, and which each row has (or -1)."""

    name: str
    lines: pd.Index
    codes: Array
    cells: list[Any]
    readings: dict[str, Array]

    @classmethod
    def of(cls, cells: pd.Series, missing: Collection[str]) -> "Column":
        """Trim the cells, and read each with either decimal mark."""
        codes, distinct = pd.factorize(cells)
        trimmed = [cell.strip() if isinstance(cell, str) else cell for cell in distinct]
        absent = {"", *(text.lower() for text in missing)}
        present = np.array([str(cell).lower() not in absent for cell in trimmed], dtype=bool)
        kept = [cell for cell, there in zip(trimmed, present, strict=True) if there]
        codes = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)[codes]
        readings = {mark: np.array([_number(cell, mark) for cell in kept]) for mark in _NUMBERS}
        return cls(str(cells.name), cells.index, codes, kept, readings)

    @property
    def is_numeric(self) -> bool:
        """Whether most rows hold numbers, which are not codes with leading zeros."""
        counts = np.bincount(self.codes[self.codes >= 0], minlength=len(self.cells))
        numbers = ~(np.isnan(self.readings["."]) & np.isnan(self.readings[","]))
        for k in np.flatnonzero(~numbers).tolist():
            numbers[k] = bool(_ADORNED.fullmatch(self.cells[k].translate(_PLAIN)))
        texts = [cell for cell in self.cells if isinstance(cell, str)]
        if any(map(_CODE.fullmatch, texts)) and not any("." in t or "," in t for t in texts):
            return False
        return bool(2 * counts[numbers].sum() >= counts.sum())

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell can only be read with."""
        point, comma = np.isnan(self.readings["."]), np.isnan(self.readings[","])
        return {mark for mark, only in ((".", comma & ~point), (",", point & ~comma)) if only.any()}

    def numbers(self, decimal: str | None, file: str) -> Any:
        """Convert with the given decimal mark, or with none if no cell depends on it."""
        if decimal is None and len(self.marks) == 2:
            decimal = min(self.marks, key=lambda mark: (np.isnan(self.readings[mark]).sum(), mark))
        values = self.readings[decimal or "."]
        words = np.flatnonzero(np.isnan(values)).tolist()
        if stray := [k for k in words if self.cells[k].lower() not in _MISSING_NUMBER]:
            raise StaqrError(
                f"{self._where(stray[0], file)}, which is not a number like the rest of that "
                "column. Correct it, list it in na=, or read the column as labels with text=."
            )
        unclear = np.flatnonzero((values < self.readings[","]) | (values > self.readings[","]))
        if decimal is None and len(unclear):
            raise StaqrError(
                f"{self._where(int(unclear[0]), file)}, whose mark could be a decimal mark or "
                "separate thousands. Set decimal='.' or decimal=','."
            )
        column = np.append(values, np.nan)[self.codes]
        whole = not any(
            mark in str(cell) for cell in self.cells for mark in (decimal or ".", "e", "E")
        )
        return column.astype(np.int64) if whole and (abs(column) < 2**53).all() else column

    def labels(self, *, as_text: bool) -> Any:
        """Convert to text or, if every cell is one, to truth values or ISO dates."""
        texts = [str(cell) for cell in self.cells]
        if not as_text and texts and all(text.lower() in _TRUTH for text in texts):
            truths = pd.array([_TRUTH[text.lower()] for text in texts], dtype="boolean")
            taken = truths.take(self.codes, allow_fill=True)
            return taken if (self.codes < 0).any() else taken.to_numpy(dtype=bool)
        if not as_text and texts and all(map(_DATE.fullmatch, texts)):
            dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
            if not dates.hasnans:
                return dates.array.take(self.codes, allow_fill=True)
        return np.array([*texts, None], dtype=object)[self.codes]

    def _where(self, cell: int, file: str) -> str:
        line = self.lines[np.argmax(self.codes == cell)]
        return f"{file}, row {line}: {self.name} holds {self.cells[cell]!r}"
