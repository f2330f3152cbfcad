"""From the user's table to the model frame: the columns that the terms read."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing, unknown
from staqr.model.expression import Memory, columns_in, display_name
from staqr.model.matrix import Matrix, one_column
from staqr.numerics.jit import Array


def as_table(data: Any) -> pd.DataFrame:
    """Accept a DataFrame, a dict of columns or anything with ``to_pandas``."""
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame | dict):
        raise StaqrError(f"The data must be a pandas DataFrame, not {type(data).__name__}.")
    try:
        return pd.DataFrame(data).rename(columns=str)
    except ValueError as error:
        raise StaqrError(f"The data do not form a table: {error}.") from None


def select(table: pd.DataFrame, columns: Sequence[str]) -> tuple[pd.DataFrame, Array]:
    """Take the complete rows of some columns, with plain NumPy types, and say which they are."""
    occurrences = Counter(table.columns)
    for column in columns:
        if column not in occurrences:
            raise unknown("column", column, table.columns)
    if repeated := [column for column in columns if occurrences[column] > 1]:
        raise StaqrError(f"The data have several columns named {listing(repeated)}. Rename them.")
    chosen = table[list(columns)]
    complete = ~chosen.isna().to_numpy(dtype=bool).any(axis=1)
    chosen = chosen if complete.all() else chosen[complete]
    plain = {name: _plain(values) for name, values in chosen.items()}
    return pd.DataFrame(plain, index=chosen.index, copy=False), complete


def _plain(values: pd.Series) -> Any:
    """Unwrap nullable and boxed numbers; text becomes categories, which are fast to code."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    if values.dtype == object:
        decimal = pd.api.types.infer_dtype(values) == "decimal"
        values = values.astype(float) if decimal else values.infer_objects()
    if values.dtype.kind in "biuf":
        return values.to_numpy(getattr(values.dtype, "numpy_dtype", values.dtype), copy=True)
    if values.dtype.kind in "Mm":
        return values.array
    if values.dtype.kind == "c":
        raise StaqrError(f"{values.name} holds complex numbers. Use their real or imaginary part.")
    return pd.Categorical(values.astype(str))


@dataclass(frozen=True)
class Recipe:
    """How to compute the model frame for any rows, with what was learned from the first ones."""

    expressions: tuple[str, ...]
    matrices: tuple[Matrix, ...]
    memory: Memory

    def inputs(self, available: Sequence[str]) -> list[str]:
        """List the columns of the user's table that the recipe reads."""
        codes = [*self.expressions, *(c for matrix in self.matrices for c in matrix.expressions)]
        known = dict.fromkeys(available)
        return list(dict.fromkeys(name for code in codes for name in columns_in(code, known)))

    def learn(self, data: pd.DataFrame) -> "Recipe":
        """Return a copy with the levels of the factors. Transforms learn at their first use."""
        memory: Memory = {}
        matrices = tuple(matrix.learn(data, memory) for matrix in self.matrices)
        return Recipe(self.expressions, matrices, memory)

    def apply(self, data: pd.DataFrame) -> tuple[pd.DataFrame, list[list[str]]]:
        """Return the model frame, and the names of the columns that each matrix gave."""
        parts = [matrix.columns(data, self.memory) for matrix in self.matrices]
        columns: dict[str, Any] = {name: part[name] for part in parts for name in part}
        for code in self.expressions:
            columns[display_name(code)] = one_column(code, data, self.memory).array
        frame = pd.DataFrame(columns, index=data.index, copy=False)
        return frame, [list(part) for part in parts]


def describe_missing(table: pd.DataFrame, columns: Sequence[str]) -> str:
    """Say which columns have missing values, and the first row that has one."""
    missing = table[list(columns)].isna()
    counts = [f"{name} ({count:,})" for name, count in missing.sum().items() if count]
    return f"{listing(counts)}, first in row {table.index[np.argmax(missing.any(axis=1))]}"
