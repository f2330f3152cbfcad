"""The exception and warnings of staqr, and helpers for wording them."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar


class StaqrError(ValueError):
    """Bad input. The message names the cause and what to do about it."""


class StaqrWarning(UserWarning):
    """A result was produced, but there is something to know before using it."""


class ConvergenceWarning(StaqrWarning):
    """Some parameters have too few effective draws, or the chains disagree."""


_collected: ContextVar[list[StaqrWarning] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting() -> Iterator[list[StaqrWarning]]:
    """Gather this thread's warnings instead of showing them; the filters are not thread-safe."""
    raised: list[StaqrWarning] = []
    token = _collected.set(raised)
    try:
        yield raised
    finally:
        _collected.reset(token)


def warn(message: str, category: type[StaqrWarning] = StaqrWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    if (raised := _collected.get()) is not None:
        raised.append(category(message))
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "staqr":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items with commas, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: int, noun: str) -> str:
    """Write a count with its noun: ``1 row``, ``2,000 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown(kind: str, name: object, known: Iterable[object]) -> StaqrError:
    """Build the error for a name that does not exist, suggesting the nearest."""
    by_lower = {str(option).lower(): str(option) for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if nearest:
        return StaqrError(f"Unknown {kind} {name!r}. Did you mean {by_lower[nearest[0]]!r}?")
    return StaqrError(f"Unknown {kind} {name!r}. Choose from: {listing(by_lower.values(), 12)}.")


def require_integer(name: str, value: object, low: int, high: int | None = None) -> int:
    """Return ``value`` as an int, or say which whole numbers are allowed."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        whole = int(value)
        if whole >= low and (high is None or whole <= high):
            return whole
    allowed = f"of at least {low}" if high is None else f"from {low} to {high:,}"
    raise StaqrError(f"{name} must be a whole number {allowed}, not {value!r}.")


def require_positive(name: str, value: object, below: float = math.inf) -> float:
    """Return ``value`` as a float strictly between 0 and ``below``, or say that it is not."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 < float(value) < below:
        return float(value)
    allowed = "above 0" if below == math.inf else f"strictly between 0 and {below:g}"
    raise StaqrError(f"{name} must be a number {allowed}, not {value!r}.")


def require_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Check that ``value`` is one of the named options."""
    if not isinstance(value, str) or value not in choices:
        raise StaqrError(f"{name} must be one of {listing(map(repr, choices))}, not {value!r}.")


def require_flag(name: str, value: object) -> None:
    """Check that ``value`` is True or False."""
    import numpy as np  # the command line imports this module for its help

    if not isinstance(value, bool | np.bool_):
        raise StaqrError(f"{name} must be True or False, not {value!r}.")
