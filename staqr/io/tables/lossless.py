"""Checking that a column of text loses nothing by being converted to numbers or dates."""

import re

import pandas as pd

from staqr.io.tables.dates import is_date

# A telephone number, a code such as 2E3, leading zeros, or more digits than a float holds.
_CODE = re.compile(r"\+.*|\d+[eE]\d+|-?0\d.*|-?\d{16,}")
_DECIMALS = re.compile(r"[^eE]*[.,](\d+)")


def is_lossless(cells: pd.Series, typed: pd.Series) -> bool:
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
