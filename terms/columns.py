"""Reading a data column as numbers or as labels."""

import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError
from staqr.numerics.jit import Array
from staqr.terms import constants
from staqr.terms.dates import days, is_time


def numeric(data: pd.DataFrame, column: str, user: str) -> Array:
    """Return a column as floats, with times in days, or explain why ``user`` cannot take it."""
    values = data[column]
    if is_time(values):
        return days(values)
    if not pd.api.types.is_numeric_dtype(values):
        unreadable = values[pd.to_numeric(values.astype(object), errors="coerce").isna()]
        problem, cure = f"has the type {values.dtype}", "Convert the column"
        if len(unreadable):
            problem = f"holds {unreadable.iloc[0]!r} in row {unreadable.index[0]}"
            cure += " with to_datetime" * bool(re.match(r"\d{4}-\d\d-\d", str(unreadable.iloc[0])))
        raise StaqrError(f"{user} needs numbers, but {column!r} {problem}. {cure}.")
    return np.asarray(values.to_numpy(dtype=np.float64))


def numeric_matrix(data: pd.DataFrame, columns: Sequence[str], user: str) -> Array:
    """Return columns as a new matrix of floats, stored column by column."""
    matrix = np.empty((len(columns), len(data)))
    for row, column in zip(matrix, columns, strict=True):
        row[:] = numeric(data, column, user)
    return matrix.T


def with_unit(user: str, values: pd.Series) -> str:
    """Name a term in a message about its numbers, with their unit if they are dates."""
    return f"{user}, in days since 1970" if values.dtype.kind == "M" else user


def label(value: Any) -> str:
    """Spell a label so that ``17``, ``17.0`` and ``" 17"`` agree. ``"017"`` stays different."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0:
        return str(int(value))  # type: ignore[call-overload]
    return str(value).strip()


def spelled(value: Any, digits: int = 5) -> str:
    """Write a value for a reader: a number rounded, and a date without a time of midnight."""
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return str(value.round("s")).removesuffix(" 00:00:00")
    return f"{value:.{digits}g}" if isinstance(value, float) and value % 1 else label(value)


def levels_of(values: pd.Series) -> tuple[Any, ...]:
    """List the distinct labels that occur, in the order of the categories or else sorted."""
    present = pd.Categorical(values).remove_unused_categories().categories.tolist()
    plain = [value if isinstance(value, int | float) else label(value) for value in present]
    return tuple({label(category): category for category in plain}.values())


def alike_but_case(categories: Sequence[Any]) -> list[str]:
    """Spell each set of labels that differ only in case, as ``Good/good``."""
    spellings: dict[str, list[str]] = {}
    for category in categories:
        spellings.setdefault(str(category).casefold(), []).append(str(category))
    return ["/".join(twins) for twins in spellings.values() if len(twins) > 1]


def codes_of(values: pd.Series, categories: Sequence[Any]) -> Array:
    """Return each value's position among ``categories``, or -1."""
    codes, distinct = pd.factorize(values)
    many = len(categories) >= constants.MANY_LABELS
    if not many or (positions := _looked_up(distinct, categories)) is None:
        code_of = {label(category): code for code, category in enumerate(categories)}
        positions = np.array([code_of.get(label(value), -1) for value in distinct], np.int64)
    return np.asarray(np.append(positions, -1)[codes], dtype=np.int64)


def _looked_up(distinct: pd.Index, categories: Sequence[Any]) -> Array | None:
    """Match whole numbers, or text, without spelling each label. None if they are anything else."""
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories[distinct.codes]
    known = pd.Index(categories, tupleize_cols=False)
    if (kinds := {known.inferred_type, distinct.inferred_type}) == {"string"}:
        known, distinct = known.str.strip(), distinct.str.strip()
    elif kinds != {"integer"}:
        return None
    return known.get_indexer(distinct) if known.is_unique else None


def is_measured(values: pd.Series) -> bool:
    """Tell whether a column holds numbers or times, rather than labels or truth values."""
    return values.dtype.kind in "iufMm"
