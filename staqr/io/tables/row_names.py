"""Telling the names of rows from a first column of data."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from staqr.io import constants

_WHOLE = re.compile(r"0|[1-9][0-9]{0,14}|[1-9]e\+0[5-9]")  # R writes 100000 as 1e+05
_DRAWN = re.compile(r"[1-9][0-9]*(\.[1-9][0-9]*)*")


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
