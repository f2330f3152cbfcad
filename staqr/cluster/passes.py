"""``Parts`` for many partitions: lazy values, and the passes that answer questions about them.

All that is asked before a pass goes into one task for each partition, so a partition is read once.
The answers are merged in a fixed order, which makes a fit the same on any number of workers.
"""

import uuid
import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn, Self, TypeVar

import cloudpickle

from staqr.cluster import program, turns
from staqr.cluster.program import Box, Program, Report, Slot, Step
from staqr.cluster.scheduler import Scheduler
from staqr.errors import StaqrError, warn
from staqr.partitions.parts import Parts
from staqr.runtime.progress import Progress

T = TypeVar("T", covariant=True)
U = TypeVar("U")

_FAN = 8  # reports that one task merges


class Sharded(Parts[T]):
    """A ``step`` to make in each partition, or else what is ``stored`` for each."""

    def __init__(self, passes: "Passes", step: Step | None, stored: Sequence[Any] = ()) -> None:
        self._passes, self.step, self.stored, self.keeps = passes, step, stored, False

    def __reduce__(self) -> NoReturn:
        raise TypeError("Parts must be arguments of the function that uses them.")

    def map(self, function: Callable[..., U | None], *arguments: Any) -> "Parts[U]":
        return Sharded(self._passes, (function, (self, *arguments)))

    def later(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        then: Callable[[Any], Any] | None = None,
    ) -> Callable[[], Any]:
        return _Question(self._passes, (function, (self, *arguments)), then)

    def kept(self, size: float = 0.0) -> Self:
        self.keeps = self.keeps or not size or self._passes.scheduler.has_room(size)
        return self

    def together(self, calls: Sequence[Callable[[], U]]) -> list[U]:
        return turns.in_turns(calls, self._passes.make)


class _Question:
    """A total, which is forgotten if nothing refers to it by the next pass."""

    def __init__(self, passes: "Passes", step: Step, then: Callable[[Any], Any] | None) -> None:
        self._passes, self.then = passes, then
        self.step: Step | None = step
        self.answer: Any = None
        passes.questions.append(weakref.ref(self))

    def __call__(self) -> Any:
        if self.step is not None:
            turns.wait(self._passes.make)
        return self.answer


class Passes:
    """The passes over the partitions that have some ``keys`` in a ``graph``.

    If computing those fails, ``diagnose`` may raise a clearer error.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        graph: Mapping[Any, Any],
        keys: Sequence[Any],
        bar: Progress,
        diagnose: Callable[[], None],
    ) -> None:
        self.scheduler, self._graph, self._keys, self._bar = scheduler, graph, keys, bar
        self._diagnose = diagnose
        self.questions: list[weakref.ref[_Question]] = []
        self._warned: set[str] = set()

    @property
    def source(self) -> Sharded[Any]:
        """The partitions as they are."""
        return Sharded(self, None, self._keys)

    def make(self) -> None:
        """Answer all open questions, and store the values on the way that are to be kept."""
        questions, self.questions = [own for ref in self.questions if (own := ref())], []
        inputs, kept, steps = _compiled(questions)
        reads = any(own.stored is self._keys for own in inputs)
        graph, wanted, keys = self._laid_out(steps, inputs, [own.then for own in questions])
        try:
            report, stored = self.scheduler.run(
                {**self._graph, **graph} if reads else graph, wanted, keys
            )
        except Exception as error:
            if reads and not isinstance(error, StaqrError):
                self._diagnose()
            raise
        self._review(report)
        for value, places in zip(kept, stored, strict=True):
            value.step, value.stored = None, places
        for question, answer in zip(questions, report.answers, strict=True):
            question.step, question.answer = None, answer
        self._bar.update()

    def _laid_out(
        self, steps: Program, inputs: Sequence[Sharded[Any]], thens: Sequence[Any]
    ) -> tuple[dict[Any, Any], Any, list[list[Any]]]:
        """Return a pass's graph, the key of its report, and those of what it keeps."""
        token, graph = uuid.uuid4().hex, dict[Any, Any]()

        def add(name: str, task: Any) -> Any:
            graph[key := (f"staqr_{name}-{token}", len(graph))] = task
            return key

        pickled, spills = add("program", Box(cloudpickle.dumps(steps, 5))), self.scheduler.spills
        results = [
            add(
                "pass",
                (partial(program.run, k, spills), pickled, *(own.stored[k] for own in inputs)),
            )
            for k in range(len(self._keys))
        ]
        reports, *kept = (
            (
                [
                    add(f"kept{j}" if j else "report", (partial(program.item, j), own))
                    for own in results
                ]
                for j in range(1 + len(steps.kept))
            )
            if steps.kept
            else [results]
        )
        while len(reports) > 1:
            starts = range(0, len(reports), _FAN)
            reports = [add("merge", (program.combined, *reports[k : k + _FAN])) for k in starts]
        return (
            graph,
            add("total", (program.finished, Box(cloudpickle.dumps(thens)), reports[0])),
            kept,
        )

    def _review(self, report: Report) -> None:
        if report.failure:
            raise StaqrError(report.failure)
        for text in report.warnings:
            if text not in self._warned:
                self._warned.add(text)
                warn(text)


def _compiled(
    questions: Sequence[_Question],
) -> tuple[list[Sharded[Any]], list[Sharded[Any]], Program]:
    """Return the stored values that some questions need, those to store, and the program."""
    found: dict[Sharded[Any] | _Question, None] = {}
    for question in questions:
        _visit(question, found)
    inputs = [own for own in found if own.step is None and isinstance(own, Sharded)]
    steps = {own: own.step for own in found if own.step is not None}
    slots = {own: Slot(k) for k, own in enumerate([*inputs, *steps])}
    kept = [own for own in steps if isinstance(own, Sharded) and own.keeps]
    calls = [
        (function, tuple(slots[a] if isinstance(a, Sharded) else a for a in arguments))
        for function, arguments in steps.values()
    ]
    return inputs, kept, Program(calls, [slots[v] for v in kept], [slots[q] for q in questions])


def _visit(value: Sharded[Any] | _Question, found: dict[Sharded[Any] | _Question, None]) -> None:
    if value not in found:
        for argument in value.step[1] if value.step else ():
            if isinstance(argument, Sharded):
                _visit(argument, found)
        found[value] = None
