"""The passes over the partitions that compute sums, and the recorded calls that those rest on.

All that is asked before a pass goes into one task for each partition, so a partition is read once.
The answers are merged in a fixed order, which makes a fit the same on any number of workers.
"""

import uuid
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import cloudpickle

from staqr.cluster import constants, program, turns
from staqr.cluster.program import Box, Program, Slot, Step
from staqr.cluster.scheduler import Scheduler
from staqr.errors import StaqrError, warn
from staqr.partitions.sharded import Sharded
from staqr.runtime.progress import Progress

T = TypeVar("T")


@dataclass(eq=False)
class _Node:
    """A ``step`` to make in each partition, or else what is ``stored`` for each."""

    step: Step | None
    stored: Sequence[Any] = ()
    keeps: bool = False


@dataclass(eq=False)
class _Question:
    """A sum, which is forgotten if nothing refers to it by the next pass."""

    step: Step | None
    then: Callable[[Any], Any] | None
    passes: "Passes"
    answer: Any = None

    def __call__(self) -> Any:
        if self.step is not None:
            turns.wait(self.passes.make)
        return self.answer


class Passes:
    """The `Engine` for the partitions that have some ``keys`` in a ``graph``.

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
        self._questions: list[weakref.ref[_Question]] = []
        self._warned: set[str] = set()

    @property
    def source(self) -> Any:
        """The partitions as they are."""
        return Sharded(self, _Node(None, self._keys))

    def derive(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Sharded:
        return Sharded(self, _Node(_step(function, arguments)))

    def ask(self, function: Any, arguments: Sequence[Any], then: Any) -> Callable[[], Any]:
        question = _Question(_step(function, arguments), then, self)
        self._questions.append(weakref.ref(question))
        return question

    def keep(self, value: Sharded, size: float) -> None:
        value._node.keeps = value._node.keeps or not size or self.scheduler.has_room(size)

    def together(self, calls: Sequence[Callable[[], T]]) -> list[T]:
        return turns.in_turns(calls, self.make)

    def make(self) -> None:
        """Answer all open questions, and store the values on the way that are to be kept."""
        questions = [question for ref in self._questions if (question := ref())]
        self._questions = []
        inputs, kept, steps = _compiled(questions)
        reads = any(node.stored is self._keys for node in inputs)
        graph, wanted, keys = self._laid_out(steps, inputs, [asked.then for asked in questions])
        graph = {**self._graph, **graph} if reads else graph
        try:
            report, stored = self.scheduler.run(graph, wanted, keys)
        except Exception as error:
            if reads and not isinstance(error, StaqrError):
                self._diagnose()
            raise
        if report.failure:
            raise StaqrError(report.failure)
        for text in report.warnings:
            if text not in self._warned:
                self._warned.add(text)
                warn(text)
        for value, places in zip(kept, stored, strict=True):
            value.step, value.stored = None, places
        for question, answer in zip(questions, report.answers, strict=True):
            question.step, question.answer = None, answer
        self._bar.update()

    def _laid_out(
        self, steps: Program, inputs: Sequence[_Node], thens: Sequence[Any]
    ) -> tuple[dict[Any, Any], Any, list[list[Any]]]:
        """Return a pass's graph, the key of its report, and those of what it keeps."""
        token, graph = uuid.uuid4().hex, dict[Any, Any]()

        def add(name: str, task: Any) -> Any:
            graph[key := (f"staqr_{name}-{token}", len(graph))] = task
            return key

        pickled, spills = add("program", Box(cloudpickle.dumps(steps, 5))), self.scheduler.spills
        results = [
            add("pass", (partial(program.run, k, spills), pickled, *(v.stored[k] for v in inputs)))
            for k in range(len(self._keys))
        ]

        def taken(name: str, position: int) -> list[Any]:
            return [add(name, (partial(program.item, position), result)) for result in results]

        reports, fan = taken("report", 0) if steps.kept else results, constants.MERGED_AT_ONCE
        kept = [taken(f"kept{j}", j) for j in range(1, 1 + len(steps.kept))]
        while len(reports) > 1:
            starts = range(0, len(reports), fan)
            reports = [add("merge", (program.combined, *reports[k : k + fan])) for k in starts]
        total = add("total", (program.finished, Box(cloudpickle.dumps(thens)), reports[0]))
        return graph, total, kept


def _step(function: Callable[..., Any], arguments: Sequence[Any]) -> Step:
    return function, tuple(value._node if type(value) is Sharded else value for value in arguments)


def _compiled(questions: Sequence[_Question]) -> tuple[list[_Node], list[_Node], Program]:
    """Return the stored values that some questions need, those to store, and the program."""
    ordered: dict[_Node | _Question, None] = {}
    for question in questions:
        _visit(question, ordered)
    inputs = [node for node in ordered if node.step is None and isinstance(node, _Node)]
    steps = {node: node.step for node in ordered if node.step is not None}
    slots = {node: Slot(k) for k, node in enumerate([*inputs, *steps])}
    kept = [node for node in steps if isinstance(node, _Node) and node.keeps]
    calls = [
        (function, tuple(slots[a] if isinstance(a, _Node) else a for a in arguments))
        for function, arguments in steps.values()
    ]
    return inputs, kept, Program(calls, [slots[v] for v in kept], [slots[q] for q in questions])


def _visit(node: _Node | _Question, ordered: dict[_Node | _Question, None]) -> None:
    """Add a node after all that it depends on."""
    if node not in ordered:
        for argument in node.step[1] if node.step else ():
            if isinstance(argument, _Node):
                _visit(argument, ordered)
        ordered[node] = None
