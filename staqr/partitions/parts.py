"""A value that each partition of the rows has its own of.

All that reads the rows before the draws is written against ``Parts``. A table in memory is the case
of one partition, and ``staqr.cluster`` has the case of many.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, Generic, Self, TypeVar

import pandas as pd

T = TypeVar("T", covariant=True)
U = TypeVar("U")

NUMBER: ContextVar[int | None] = ContextVar("partition", default=None)
"""The partition that a function has been called for, if there are several."""


class Parts(ABC, Generic[T]):
    """The functions given to it get one partition's value, and then any further arguments.

    Arguments that are ``Parts`` themselves become that partition's own. No function may change its
    arguments, since it can be called again at any time. A partition whose value is None is passed
    over, unless it is the only one.
    """

    @abstractmethod
    def map(self, function: Callable[..., U | None], *arguments: Any) -> "Parts[U]":
        """Derive another value. Unless it is ``kept``, it may be computed anew for every use."""

    @abstractmethod
    def later(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        then: Callable[[Any], Any] | None = None,
    ) -> Callable[[], Any]:
        """Ask for a ``total``, and let the next pass over the rows bring it along."""

    def total(self, function: Callable[..., U], *arguments: Any) -> U:
        """Return the partitions' results, ``merged``."""
        result: U = self.later(function, *arguments)()
        return result

    def gathered(
        self, then: Callable[[list[Any]], U], function: Callable[..., Any], *arguments: Any
    ) -> U:
        """Bring some rows of each partition together on a worker, and return what they give."""
        result: U = self.later(_listed, function, *arguments, then=then)()
        return result

    def kept(self, size: float = 0.0) -> Self:
        """Store the value once it is computed; if it has a ``size`` in bytes, only given room."""
        return self

    def together(self, calls: Sequence[Callable[[], U]]) -> list[U]:
        """Make calls that do not depend on each other, and may share their passes."""
        return [call() for call in calls]

    @property
    def in_memory(self) -> bool:
        """Whether this is ``Whole``."""
        return isinstance(self, Whole)

    @property
    def whole(self) -> T:
        """The value of the one partition in memory."""
        assert isinstance(self, Whole)
        value: T = self.value
        return value


class Whole(Parts[T]):
    """One partition, in this process."""

    def __init__(self, value: T) -> None:
        self.value = value

    def map(self, function: Callable[..., U | None], *arguments: Any) -> "Parts[U]":
        return Whole(self._call(function, arguments))

    def later(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        then: Callable[[Any], Any] | None = None,
    ) -> Callable[[], Any]:
        def result() -> Any:
            answer = self._call(function, arguments)
            return answer if then is None else then(answer)

        return cache(result)

    def total(self, function: Callable[..., U], *arguments: Any) -> U:
        result: U = self._call(function, arguments)
        return result

    def _call(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        return function(self.value, *[a.value if type(a) is Whole else a for a in arguments])


@dataclass(frozen=True, eq=False)
class First:
    """An answer of which only the first partition's counts."""

    value: Any

    def __add__(self, other: "First") -> "First":
        return self


def merged(answers: Sequence[Any]) -> Any:
    """Combine the answers of some partitions. None stands for no answer.

    Numbers, arrays and matrices add up, and lists are joined. Tuples are combined by position, and
    dicts and tables by label. Any other class has its own ``merged``.
    """
    if not (given := [answer for answer in answers if answer is not None]):
        return None
    if hasattr(first := given[0], "merged") and not isinstance(first, pd.DataFrame | pd.Series):
        return first.merged(given)
    if isinstance(first, tuple):
        return tuple(map(merged, zip(*given, strict=True)))
    if isinstance(first, dict):
        keys = dict.fromkeys(key for answer in given for key in answer)
        return {key: merged([answer.get(key) for answer in given]) for key in keys}
    if isinstance(first, pd.DataFrame | pd.Series):
        return pd.concat(given).groupby(level=[*range(first.index.nlevels)], observed=True).sum()
    return reduce(operator.add, given)


def place() -> str:
    """Name the partition after one of its rows."""
    return "" if (number := NUMBER.get()) is None else f" of partition {number}"


def _listed(value: Any, function: Callable[..., Any], *arguments: Any) -> list[Any]:
    return [function(value, *arguments)]
