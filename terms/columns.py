"""Reading a data column as numbers or as labels."""

import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError
from staqr.numerics.jit import Array
from staqr.terms.dates import days, is_time

_MANY_LABELS = 1000  # from which pandas matches them faster than a dict


def numeric(data: pd.DataFrame, column: str, user: str) -> Array:
    """Return a column as floats, with times in days, or explain why ``user`` cannot take it."""
    values = data[column]
    if is_time(values):
        return days(values)
    if not pd.api.types.is_numeric_dtype(values):
        unreadable = values[pd.to_numeric(values.astype(object), errors="coerce").isna()]
        found, cure = f"has the type {values.dtype}", "Convert the column"
        if len(unreadable):
            found = f"holds {unreadable.iloc[0]!r} in row {unreadable.index[0]}"
            cure += " with to_datetime" * bool(re.match(r"\d{4}-\d\d-\d", str(unreadable.iloc[0])))
        raise StaqrError(f"{user} needs numbers, but {column!r} {found}. {cure}.")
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
    plain = [level if isinstance(level, int | float) else label(level) for level in present]
    return tuple({label(level): level for level in plain}.values())


def alike_but_case(levels: Sequence[Any]) -> list[str]:
    """Spell each set of labels that differ only in case, as ``Good/good``."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        spellings.setdefault(str(level).casefold(), []).append(str(level))
    return ["/".join(twins) for twins in spellings.values() if len(twins) > 1]


def codes_of(values: pd.Series, levels: Sequence[Any]) -> Array:
    """Return each value's position among ``levels``, or -1."""
    codes, distinct = pd.factorize(values)
    if len(levels) < _MANY_LABELS or (found := _looked_up(distinct, levels)) is None:
        position = {label(level): code for code, level in enumerate(levels)}
        found = np.array([position.get(label(value), -1) for value in distinct], dtype=np.int64)
    return np.asarray(np.append(found, -1)[codes], dtype=np.int64)


def _looked_up(distinct: pd.Index, levels: Sequence[Any]) -> Array | None:
    """Match whole numbers, or text, without spelling each label. None if they are anything else."""
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories[distinct.codes]
    known = pd.Index(levels, tupleize_cols=False)
    if (kinds := {known.inferred_type, distinct.inferred_type}) == {"string"}:
        known, distinct = known.str.strip(), distinct.str.strip()
    elif kinds != {"integer"}:
        return None
    return known.get_indexer(distinct) if known.is_unique else None


def is_measured(values: pd.Series) -> bool:
    """Tell whether a column holds numbers or times, rather than labels or truth values."""
    return values.dtype.kind in "iufMm"
