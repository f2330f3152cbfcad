"""From the user's table to the model frame: the columns that the terms read."""

import ast
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing, unknown
from staqr.model.formula import constants
from staqr.model.formula.expression import columns_in, display_name, evaluate, parse, teach
from staqr.model.formula.matrix import Matrix, finite, one_column
from staqr.model.formula.syntax import pieces
from staqr.model.formula.transforms import STATEFUL, Memory, with_moments
from staqr.numerics.jit import Array
from staqr.partitions.sharded import is_sharded, place, rowwise, summed
from staqr.partitions.tally import Moments, Tally
from staqr.terms.columns import label
from staqr.terms.dates import is_time

_BY_MOMENTS = ("center", "standardize", "scale")


def is_lazy(data: Any) -> bool:
    """Tell whether a table is one of Dask's collections."""
    return hasattr(type(data), "__dask_graph__") and hasattr(data, "npartitions")


def as_table(data: Any) -> pd.DataFrame:
    """Accept a DataFrame, a dict of columns, anything with ``to_pandas``, or one row."""
    if is_lazy(data):
        raise StaqrError("This needs the rows in memory. Call compute() on them, or on a sample.")
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, pd.Series):
        data = pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    elif isinstance(data, dict) and data and all(map(pd.api.types.is_scalar, data.values())):
        data = pd.DataFrame([data])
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
    if isinstance(values.dtype, pd.ArrowDtype) and is_time(values):
        convert = pd.to_datetime if values.dtype.kind == "M" else pd.to_timedelta
        values = pd.Series(convert([*values]))
    if values.dtype.kind in "biuf":
        return values.to_numpy(getattr(values.dtype, "numpy_dtype", values.dtype), copy=True)
    if values.dtype.kind in "Mm":
        return values.array
    if values.dtype.kind == "c":
        raise StaqrError(f"{values.name} holds complex numbers. Use their real or imaginary part.")
    return pd.Categorical(values.astype(str))


@dataclass(frozen=True)
class Recipe:
    """How to compute the model frame for any rows, with what was learned from the first ones.

    Each of the ``expressions`` gives one column. Several joined by ``:`` label their combinations.
    """

    expressions: tuple[str, ...]
    matrices: tuple[Matrix, ...]
    memory: Memory

    def inputs(self, available: Sequence[str]) -> list[str]:
        """List the columns of the user's table that the recipe reads."""
        known = dict.fromkeys(available)
        return list(dict.fromkeys(name for code in self._codes for name in columns_in(code, known)))

    def reads(self, column: str) -> set[str]:
        """Name what a column of the model frame is computed from: columns, and any constants."""
        factors = pieces(column, ":") if ":" in column and column not in self._names else [column]
        return {
            read
            for name, code in self._names.items()
            if any(factor == name or factor.startswith(f"{name}[") for factor in factors)
            for read in columns_in(code)
        }

    @property
    def _codes(self) -> list[str]:
        whole = [code for product in self.expressions for code in pieces(product, ":")]
        return [*whole, *(code for matrix in self.matrices for code in matrix.expressions)]

    @property
    def _names(self) -> dict[str, str]:
        return {display_name(code): code for code in self._codes}

    def learn(self, data: pd.DataFrame, left_side: str) -> "Recipe":
        """Return a copy with the factors' categories, and what the transforms have learned."""
        memory = _learn_transforms([*self._codes, left_side], data)
        matrices = tuple(matrix.learn(data, memory) for matrix in self.matrices)
        return Recipe(self.expressions, matrices, memory)

    def apply(self, data: pd.DataFrame) -> tuple[pd.DataFrame, list[list[str]]]:
        """Return the model frame, and the names of the columns that each matrix gave."""
        parts = [matrix.columns(data, self.memory) for matrix in self.matrices]
        columns: dict[str, Any] = {name: part[name] for part in parts for name in part}
        for product in self.expressions:
            factors = [one_column(code, data, self.memory) for code in pieces(product, ":")]
            name = product_name(product)
            if len(factors) > 1 and any(name in part for part in parts):
                raise StaqrError(f"{product} is both a linear term and a grouping. Drop the first.")
            columns[name] = factors[0].array if len(factors) == 1 else _cells(factors)
        frame = pd.DataFrame(columns, index=data.index, copy=False)
        return frame, [list(part) for part in parts]


def product_name(product: str) -> str:
    """Name the column of an expression, or of several that are joined by ``:``."""
    return ":".join(map(display_name, pieces(product, ":")))


def _cells(factors: Sequence[pd.Series]) -> pd.Categorical:
    codes, cells = pd.MultiIndex.from_arrays(factors).factorize(sort=True)
    names = [":".join(label(part).replace(":", "::") for part in cell) for cell in cells]
    merged, distinct = pd.factorize(pd.Index(names))
    return pd.Categorical.from_codes(merged[codes], distinct)


@dataclass(frozen=True, eq=False)
class Missing:
    """How many values each column lacks, and the first row that lacks one."""

    counts: pd.Series
    first: str

    @classmethod
    def of(cls, table: pd.DataFrame, columns: Sequence[str]) -> "Missing":
        """Count the missing values in these columns."""
        missing = table[list(columns)].isna()
        return cls(missing.sum(), f"{table.index[np.argmax(missing.any(axis=1))]}{place()}")

    def __add__(self, other: "Missing") -> "Missing":
        return Missing(self.counts + other.counts, self.first)

    def __str__(self) -> str:
        counts = [f"{name} ({count:,})" for name, count in self.counts.items() if count]
        return f"{listing(counts)}, first in row {self.first}"


def _learn_transforms(codes: Iterable[str], data: pd.DataFrame) -> Memory:
    """Learn for every transform in some expressions, the inner ones first."""
    memory: Memory = {}
    for node in (node for code in codes for node in _transforms(parse(code))):
        if (key := ast.unparse(node)) in memory:
            continue
        values = _argument(data, ast.unparse(node.args[0]), dict(memory))
        if ast.unparse(node.func) in _BY_MOMENTS:
            moments = _moments(values)
            teach(node, np.array([moments.range.low, moments.range.high]), memory)
            memory[key] = with_moments(memory[key], moments)
        elif not is_sharded(values):
            teach(node, values, memory)
        else:
            tally = _tally(values)
            shares = np.linspace(0, 1, min(tally.n_rows, constants.QUANTILES))
            teach(node, tally.quantiles(shares, np.round), memory)
    return memory


def _transforms(node: ast.AST) -> Iterator[ast.Call]:
    for child in ast.iter_child_nodes(node):
        yield from _transforms(child)
    if isinstance(node, ast.Call) and node.args and ast.unparse(node.func) in STATEFUL:
        yield node


@rowwise
def _argument(data: pd.DataFrame, code: str, memory: Memory) -> Array:
    """Compute a transform's first argument."""
    return finite(code, evaluate(code, data, memory), data)


@summed
def _moments(values: Array) -> Moments:
    """Return the mean, the sum of squares and the range of each column."""
    return Moments.of(values.reshape(len(values), -1))


@summed
def _tally(values: Array) -> Tally:
    """Count the rows at each value."""
    return Tally.of(values.ravel())
