"""How the partitions' results of a `@summed` function become one, and the simplest such sums."""

import operator
from collections.abc import Sequence, Sized
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from staqr.numerics.jit import Array
from staqr.partitions.sharded import summed

T = TypeVar("T")


def merged(results: Sequence[Any]) -> Any:
    """Combine the results of some partitions. None stands for no result.

    Numbers, arrays and matrices add up, and lists are joined. Tuples are combined by position, and
    dicts and tables by label. Any other class defines ``+`` or a static method ``merged``.
    """
    if not (results := [result for result in results if result is not None]):
        return None
    if isinstance(first := results[0], pd.DataFrame | pd.Series):
        return pd.concat(results).groupby(level=[*range(first.index.nlevels)], observed=True).sum()
    if hasattr(first, "merged"):
        return first.merged(results)
    if isinstance(first, tuple):
        return getattr(first, "_make", tuple)(map(merged, zip(*results, strict=True)))
    if isinstance(first, dict):
        keys = dict.fromkeys(key for result in results for key in result)
        return {key: merged([result.get(key) for result in results]) for key in keys}
    return reduce(operator.add, results)


@dataclass(frozen=True, eq=False)
class First(Generic[T]):
    """A result of which only the first partition's counts."""

    value: T

    def __add__(self, other: "First[T]") -> "First[T]":
        return self


@summed
def first(value: T) -> First[T]:
    """Return the value of the first partition."""
    return First(value)


@summed
def total(values: Array) -> float:
    """Sum over all rows."""
    return float(np.sum(values))


@summed
def count_marked(marks: Array) -> int:
    """Count the rows whose mark is not zero."""
    return int(np.count_nonzero(marks))


@summed
def count_rows(values: Sized) -> int:
    """Count all rows."""
    return len(values)
