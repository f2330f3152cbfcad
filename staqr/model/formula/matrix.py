"""Numeric columns from a sum of products, with patsy's coding of factors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from staqr.errors import StaqrError, listing, warn
from staqr.model.formula import constants
from staqr.model.formula.expression import Factor, display_name, evaluate
from staqr.model.formula.syntax import Product
from staqr.model.formula.transforms import Memory
from staqr.numerics.jit import Array
from staqr.partitions.labels import Labels
from staqr.partitions.merging import First
from staqr.partitions.sharded import summed
from staqr.terms.columns import codes_of, is_measured, label, levels_of
from staqr.terms.contract import INTERCEPT
from staqr.terms.dates import days, is_time

_Description = tuple[First[Any], First[Any], Labels | None]
"""A numeric expression's width; or else a factor's categories in ``C()``, and its labels."""


@dataclass(frozen=True)
class Matrix:
    """A part of a formula and its factors' categories. Patsy's objects do not pickle.

    With ``drop_intercept``, factors are coded against an intercept that stands elsewhere.
    """

    products: tuple[Product, ...]
    drop_intercept: bool = False
    levels: Mapping[str, tuple[Any, ...]] | None = None

    @property
    def expressions(self) -> list[str]:
        """The distinct expressions in the products."""
        return list(dict.fromkeys(code for product in self.products for code in product))

    def learn(self, data: pd.DataFrame, memory: Memory) -> "Matrix":
        """Find the factors and their categories."""
        categories, widths = {}, {}
        n_rows, surveys = _survey(data, self.expressions, memory)
        for code, (width, declared, labels) in surveys.items():
            if labels is None:
                widths[code] = width.value
                continue
            categories[code] = declared.value or levels_of(labels.present)
            widths[code] = len(categories[code])
            if declared.value is None:
                _refuse_numbers_as_text(code, data, memory, categories[code])
            if widths[code] < 2:
                raise StaqrError(f"{code} has the single level {categories[code][0]!r}. Remove it.")
        columns = sum(math.prod(widths[code] for code in product) for product in self.products)
        if columns > constants.MOST_COLUMNS:
            widest = max(widths, key=lambda code: widths[code])
            raise StaqrError(
                f"The formula expands to about {columns:,} dense columns and the limit is "
                f"{constants.MOST_COLUMNS:,}. {widest} has {widths[widest]:,} levels: use a "
                "random effect, re(1 | column), or convert it if it is meant to be numeric."
            )
        many = constants.MANY_CATEGORIES
        if max(map(len, categories.values()), default=0) > many:
            widest = max(categories, key=lambda code: widths[code])
            warn(
                f"{widest} has {widths[widest]:,} levels, which makes {columns:,} dense columns: "
                f"{8e-9 * columns * (n_rows + 4 * columns):,.2g} GB or more, and some "
                f"{(columns / many) ** 3:,.0f} times the work of {many} levels. A "
                "random effect, re(1 | column), takes seconds."
            )
        return replace(self, levels=categories)

    def columns(self, data: pd.DataFrame, memory: Memory) -> dict[str, Array]:
        """Compute the columns under patsy's names, in the order of the formula."""
        values = {display_name(code): self._value(code, data, memory) for code in self.expressions}
        products = [tuple(map(display_name, product)) for product in self.products]
        if all(getattr(value, "ndim", 0) == 1 for value in values.values()):
            columns = {
                ":".join(product) or INTERCEPT: _multiply([values[n] for n in product], len(data))
                for product in products
            }
        else:
            columns = _by_cell(products, values, len(data))
        if self.drop_intercept:
            columns.pop(INTERCEPT, None)
        return columns

    def _value(self, code: str, data: pd.DataFrame, memory: Memory) -> Any:
        value = evaluate(code, data, memory)
        categories = (self.levels or {}).get(code)
        if categories is None:
            return _squarable(code, finite(code, value, data), data)
        factor = _as_factor(code, value, data)
        codes = codes_of(factor.data, categories)
        if (codes < 0).any():
            new = factor.data[codes < 0]
            raise StaqrError(
                f"{code} has a new level in row {new.index[0]}: {listing(map(label, new.unique()))}"
                f". The model knows only {listing(map(label, categories), 12)}."
            )
        return Factor(codes, factor.contrast, list(categories))


@summed
def _survey(
    data: pd.DataFrame, codes: Sequence[str], memory: Memory
) -> tuple[int, dict[str, _Description]]:
    """Count the rows, and describe each expression."""
    return len(data), {code: _describe(code, data, memory) for code in codes}


def _describe(code: str, data: pd.DataFrame, memory: Memory) -> _Description:
    value = evaluate(code, data, memory)
    if not isinstance(value, Factor):
        _require_rows(code, value, data, most_dimensions=2)
        if is_measured(value):
            return First(math.prod(np.shape(value)[1:])), First(None), None
    factor = _as_factor(code, value, data)
    if factor.levels is not None and not isinstance(factor.levels, list):
        raise StaqrError(f"The levels of {code} must be a list.")
    declared = tuple(factor.levels or ()) if isinstance(value, Factor) else None
    return First(None), First(declared), Labels.of(factor.data.rename(code))


def _refuse_numbers_as_text(
    code: str, data: pd.DataFrame, memory: Memory, categories: Sequence[Any]
) -> None:
    """Keep one stray word from turning a column of measurements into a factor."""
    words = pd.isna(pd.to_numeric(pd.Index(categories, dtype=object), errors="coerce"))
    many = len(categories) > constants.MOST_NUMERIC_CATEGORIES
    if many and 0 < words.mean() < constants.STRAY_WORDS:
        _refuse_words(data, code, memory, categories, words)


@summed
def _refuse_words(
    data: pd.DataFrame, code: str, memory: Memory, categories: Sequence[Any], words: Array
) -> None:
    """Raise an error for the first row whose category is marked in ``words``."""
    values = one_column(code, data, memory)
    if len(stray := values[words[codes_of(values, categories)]]):
        raise StaqrError(
            f"{code} holds numbers, but {stray.iloc[0]!r} in row {stray.index[0]}. Correct "
            f"that and convert the column, or write C({code}) if it is a factor."
        )


def _multiply(arrays: Sequence[Array], n_rows: int) -> Array:
    return np.asarray(math.prod(arrays[1:], start=arrays[0])) if arrays else np.ones(n_rows)


def _by_cell(
    products: Sequence[Product], values: Mapping[str, Any], n_rows: int
) -> dict[str, Array]:
    """Let patsy, which is slow, code each combination of categories once, with 1 for any number."""
    factors = {name: value for name, value in values.items() if isinstance(value, Factor)}
    shape = [len(factor.levels) for factor in factors.values()]
    numbers = {name: value for name, value in values.items() if name not in factors}
    if math.prod(shape) >= n_rows or any(value.ndim > 1 for value in numbers.values()):
        return {name: column for _, name, column in _coded(products, values)}
    cells = np.ravel_multi_index([factor.data for factor in factors.values()], shape)
    every = zip(factors.items(), np.indices(shape).reshape(len(shape), -1), strict=True)
    small: dict[str, Any] = {name: replace(factor, data=codes) for (name, factor), codes in every}
    small |= dict.fromkeys(numbers, np.ones(math.prod(shape)))
    return {
        name: _multiply([column[cells], *(numbers[n] for n in product if n in numbers)], n_rows)
        for product, name, column in _coded(products, small)
    }


def _coded(
    products: Sequence[Product], values: Mapping[str, Any]
) -> list[tuple[Product, str, Array]]:
    """Return each column with its product and its name. A factor's ``data`` are its codes."""
    inputs = dict(values)
    for name, value in values.items():
        if isinstance(value, Factor):
            labels = pd.Categorical.from_codes(value.data, value.levels)
            inputs[name] = patsy.builtins.C(labels, value.contrast)
    terms = [patsy.Term([patsy.LookupFactor(name) for name in product]) for product in products]
    try:
        keep_all = patsy.NAAction(NA_types=[])
        matrix = patsy.dmatrix(patsy.ModelDesc([], terms), inputs, NA_action=keep_all)
    except Exception as error:  # a contrast runs on whatever arguments the formula gave it
        raise StaqrError(f"Cannot code the factors: {getattr(error, 'message', error)}") from None
    info, array = matrix.design_info, np.asarray(matrix)
    return [
        (product, info.column_names[j], array[:, j])
        for product, term in zip(products, terms, strict=True)
        for j in range(array.shape[1])[info.term_slices[term]]
    ]


def _as_factor(code: str, value: Any, data: pd.DataFrame) -> Factor:
    """Return labels, or the value of ``C()``, as a factor whose ``data`` are a Series."""
    factor = value if isinstance(value, Factor) else Factor(value)
    _require_rows(code, factor.data, data, most_dimensions=1)
    return replace(factor, data=pd.Series(factor.data, index=data.index))


def _require_rows(code: str, value: Any, data: pd.DataFrame, most_dimensions: int) -> None:
    array = isinstance(value, np.ndarray | pd.Series)
    if not (array and 1 <= value.ndim <= most_dimensions and len(value) == len(data)):
        raise StaqrError(f"{code} in the formula must give one value for each row.")


def one_column(code: str, data: pd.DataFrame, memory: Memory) -> pd.Series:
    """Compute an expression that a term or the response takes whole: numbers or labels."""
    value = evaluate(code, data, memory)
    if isinstance(value, Factor):
        return _as_factor(code, value, data).data.astype("category")
    _require_rows(code, value, data, most_dimensions=1)
    if value.dtype.kind == "f":
        finite(code, value, data)
    return pd.Series(value, index=data.index, copy=False)


def finite(code: str, value: Any, data: pd.DataFrame) -> Array:
    """Return an expression's value as floats, naming the first row that is not a finite number."""
    _require_rows(code, value, data, most_dimensions=2)
    try:
        array = days(value) if is_time(value) else np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise StaqrError(f"{code} must be numeric, as it was in fitting: {error}.") from None
    if not np.isfinite(array).all():
        bad = np.flatnonzero(~np.isfinite(array).reshape(len(array), -1).all(axis=1))
        raise StaqrError(
            f"{display_name(code)} is infinite or undefined in {len(bad):,} of the rows, first in "
            f"row {data.index[bad[0]]}. Remove those rows or set the values to missing."
        )
    return array


def _squarable(code: str, array: Array, data: pd.DataFrame) -> Array:
    if max(array.max(initial=0), -array.min(initial=0)) > constants.LARGEST_VALUE:
        row = np.argmax(np.abs(array).reshape(len(array), -1).max(axis=1))
        raise StaqrError(
            f"{display_name(code)} is beyond {constants.LARGEST_VALUE:g} in row "
            f"{data.index[row]}, too large to compute with. If that is a code for a missing "
            "value, set it to missing."
        )
    return array
