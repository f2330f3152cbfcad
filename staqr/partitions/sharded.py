"""Functions of the rows that run alike on a table in memory and on a Dask DataFrame.

Statistics are plain functions of arrays, marked `@rowwise` or `@summed`. Called with arrays, such a
function just runs. Where the rows lie in partitions, its arguments are `Sharded` stand-ins, and
the call is recorded to run on each partition. Type annotations name the values, not the stand-ins.

Outside a marked function, code may only read a field of such a value or pass it on. A marked
function must not change its arguments, since it can be run again at any time.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import cache, partial, wraps
from typing import Any, Generic, NoReturn, ParamSpec, Protocol, TypeVar, cast

T = TypeVar("T")
U = TypeVar("U")
P = ParamSpec("P")

NUMBER: ContextVar[int | None] = ContextVar("partition", default=None)
"""The partition that a function has been called for, if there are several."""


class Engine(Protocol):
    """Runs recorded calls on the partitions. `staqr.cluster.passes` has the one for Dask."""

    def derive(self, function: Callable[..., Any], arguments: Sequence[Any]) -> "Sharded": ...
    def ask(self, function: Any, arguments: Sequence[Any], then: Any) -> Callable[[], Any]: ...
    def keep(self, value: "Sharded", size: float) -> None: ...
    def together(self, calls: Sequence[Callable[[], T]]) -> list[T]: ...


class Sharded:
    """Stands for a value that each partition has separately. Its fields are sharded too."""

    def __init__(self, engine: Engine, node: Any) -> None:
        self._engine, self._node = engine, node

    def __getattr__(self, name: str) -> "Sharded":
        if name.startswith("_"):
            raise AttributeError(name)
        return self._engine.derive(getattr, (self, name))

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("A sharded value must be an argument of a @rowwise or @summed function.")

    __array__ = __bool__ = __call__ = __eq__ = __ne__ = __len__ = __reduce__ = _refuse


class Absent:
    """The value in a partition that has no rows left. Calls on it are skipped."""


def rowwise(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function whose result belongs to the same rows as its arguments.

    On partitions it runs when its result is needed, and again each time unless that is `kept`.
    """

    @wraps(function)
    def lifted(*arguments: P.args, **options: P.kwargs) -> Any:
        if engine := _engine_of(arguments):
            return engine.derive(partial(lifted, **options), arguments)
        return function(*arguments, **options)

    return lifted


def summed(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function whose results add up over partitions, by `staqr.partitions.merging`.

    On partitions a call takes one *pass* over the rows.
    """

    @wraps(function)
    def lifted(*arguments: P.args, **options: P.kwargs) -> Any:
        if engine := _engine_of(arguments):
            return engine.ask(partial(lifted, **options), arguments, None)()
        return function(*arguments, **options)

    return lifted


def later(function: Callable[P, T], *arguments: P.args, **options: P.kwargs) -> Callable[[], T]:
    """Put off a `@summed` call until its result is asked for, or the next pass brings it along."""
    if engine := _engine_of(arguments):
        return engine.ask(partial(function, **options), arguments, None)
    return cache(partial(function, *arguments, **options))


def gathered(function: Callable[[list[T]], U], value: T) -> U:
    """Call a function, on one worker, with the list of all partitions' values."""
    if isinstance(value, Sharded):
        return cast(U, value._engine.ask(lambda part: [part], (value,), function)())
    return function([value])


def kept(value: T, size: float = 0.0) -> T:
    """Have the workers store a value. With a ``size`` in bytes, do so only if they have room."""
    if isinstance(value, Sharded):
        value._engine.keep(value, size)
    return value


def nonempty(value: T | None) -> T:
    """Skip from now on the partitions in which a value is None."""
    if isinstance(value, Sharded):
        return cast(T, value._engine.derive(lambda part: Absent if part is None else part, [value]))
    return cast(T, value)


def together(rows: object, calls: Sequence[Callable[[], T]]) -> list[T]:
    """Make independent calls, which share their passes over the ``rows``."""
    return rows._engine.together(calls) if isinstance(rows, Sharded) else [call() for call in calls]


def is_sharded(value: object) -> bool:
    """Tell whether a value lies in partitions."""
    return isinstance(value, Sharded)


def place() -> str:
    """Name the partition, to follow the name of one of its rows in a message."""
    return "" if (number := NUMBER.get()) is None else f" of partition {number}"


class Prefetched(Generic[P, T]):
    """A function that uses `later`, whose next call can be announced to save that call a pass."""

    def __init__(self, function: Callable[P, T]) -> None:
        self._function = function
        self._announced: dict[tuple[Any, ...], T] = {}

    def announce(self, *arguments: P.args, **options: P.kwargs) -> None:
        """Let the next pass prepare the likeliest next call. In memory, do nothing."""
        if _engine_of(arguments):
            self._announced = {_key(arguments): self._function(*arguments, **options)}

    def forget(self) -> None:
        """Withdraw the announcement."""
        self._announced = {}

    def __call__(self, *arguments: P.args, **options: P.kwargs) -> T:
        announced, self._announced = self._announced, {}
        if announced and (key := _key(arguments)) in announced:
            return announced[key]
        return self._function(*arguments, **options)


def _key(arguments: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(value._node if type(value) is Sharded else value for value in arguments)


def _engine_of(arguments: Sequence[Any]) -> Engine | None:
    for value in arguments:
        if type(value) is Sharded:
            return value._engine
    return None
