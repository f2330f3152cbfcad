"""What one pass does to one partition. All of this runs on the workers."""

import pickle
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from staqr.cluster import constants
from staqr.cluster.packing import Packed
from staqr.errors import StaqrError, collecting
from staqr.partitions.merging import merged
from staqr.partitions.sharded import NUMBER, Absent
from staqr.runtime import memory
from staqr.runtime.workers import one_blas_thread


class Box:
    """Keeps Dask from looking inside a value for tasks, and tells it what spilling would free."""

    def __init__(self, value: Any) -> None:
        self.value, self._size = value, _size(value)

    def __sizeof__(self) -> int:
        return self._size


def _size(value: Any) -> int:
    if isinstance(value, Box):
        return value.__sizeof__()
    if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray):
        return value.nbytes
    if isinstance(value, pd.DataFrame):
        return int(value.memory_usage().sum())
    if isinstance(value, dict):
        return _size([*value.values()])
    if isinstance(value, tuple | list):
        return sum(map(_size, value))
    is_record = type(value).__module__.startswith("staqr.") and hasattr(value, "__dict__")
    return _size(vars(value)) if is_record else sys.getsizeof(value)


@dataclass(frozen=True)
class Slot:
    """The place of one of a partition's values: its inputs first, then each step's result."""

    number: int


Step = tuple[Callable[..., Any], tuple[Any, ...]]


@dataclass(frozen=True, eq=False)
class Program:
    """Calls to make in order, and which results are ``kept`` and which are ``answers``."""

    steps: Sequence[Step]
    kept: Sequence[Slot]
    answers: Sequence[Slot]

    def run(self, inputs: Sequence[Any]) -> dict[Slot, Any]:
        """Make the calls, and let go of each value after its last use."""
        values = {Slot(k): value for k, value in enumerate(inputs)}
        steps = list(enumerate(self.steps, len(inputs)))
        last = {a: k for k, (_, arguments) in steps for a in arguments if type(a) is Slot}
        last |= dict.fromkeys([*self.kept, *self.answers], sys.maxsize)
        for k, (function, arguments) in steps:
            passed = [values[a] if type(a) is Slot else a for a in arguments]
            values[Slot(k)] = Absent if any(a is Absent for a in passed) else function(*passed)
            values = {slot: value for slot, value in values.items() if last.get(slot, 0) > k}
        return values


@dataclass(frozen=True, eq=False)
class Report:
    """Some partitions' ``answers`` and ``warnings``, or one partition's reason for ``failure``."""

    answers: tuple[Any, ...] = ()
    warnings: dict[str, None] = field(default_factory=dict)
    failure: str | None = None

    def __sizeof__(self) -> int:
        return _size(self.answers)


def run(number: int, spills: bool, pickled: Box, *inputs: Any) -> Report | Box:
    """Return the report of one partition; in a list with the values that it keeps, if any."""
    program, token = _loaded(pickled.value), NUMBER.set(number)
    try:
        with one_blas_thread, collecting() as raised:
            values = program.run(list(map(_taken_out, inputs)))
    except StaqrError as error:
        failure = Report(failure=in_partition(number, error))
        return Box([failure, *(Box(None) for _ in program.kept)]) if program.kept else failure
    finally:
        NUMBER.reset(token)
    kept = [_put_away(values[slot]) for slot in program.kept]
    if not spills and kept and memory.available_bytes() < constants.HEADROOM * _size(kept):
        raise StaqrError(
            "The rows do not fit in this process's memory. Start a Dask client, whose workers "
            "spill to disk: dask.distributed.Client()."
        )
    answers = tuple(None if values[slot] is Absent else values[slot] for slot in program.answers)
    report = Report(merged([answers]), dict.fromkeys(map(str, raised)))
    return Box([report, *kept]) if kept else report


def _put_away(value: Any) -> Box:
    return Box(Packed.of(value) if isinstance(value, pd.DataFrame) else value)


def _taken_out(stored: Any) -> Any:
    value = stored.value if type(stored) is Box else stored
    return value.unpacked() if type(value) is Packed else value


def in_partition(number: int, error: object) -> str:
    """Say where something went wrong."""
    return f"In partition {number}: {error}"


def item(position: int, box: Box) -> Any:
    """Take one of the things that ``run`` returns."""
    return box.value[position]


def combined(*reports: Report) -> Report:
    """Merge reports, which are in the partitions' order."""
    if failed := [report for report in reports if report.failure]:
        # One stray word makes a column text in all partitions, but only its own can point at it.
        return min(failed, key=lambda report: " in row " not in str(report.failure))
    warnings = {text: None for report in reports for text in report.warnings}
    try:
        return Report(merged([report.answers for report in reports]), warnings)
    except StaqrError as error:
        return Report(failure=str(error))


def finished(functions: Box, report: Report) -> Report:
    """Apply to each answer the function, if any, that is to follow."""
    if report.failure:
        return report
    pairs = zip(pickle.loads(functions.value), report.answers, strict=True)
    try:
        with one_blas_thread:
            answers = tuple(then(sums) if then else sums for then, sums in pairs)
    except StaqrError as error:
        return Report(failure=str(error))
    return Report(answers, report.warnings)


@lru_cache(maxsize=1)
def _loaded(pickled: bytes) -> Program:
    program: Program = pickle.loads(pickled)
    return program
