"""Calls that take turns, each going on until it has to wait for a pass over the rows.

So the code for one quantile reads as if it were alone, while all quantiles share their passes. Each
call has a thread, but only one runs at a time and always in the same order.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from staqr.cluster import constants

T = TypeVar("T")


class _Abandoned(BaseException):
    """Ends a call whose result is no longer wanted."""


class _Turn(threading.Thread):
    def __init__(self, call: Callable[[], Any]) -> None:
        super().__init__(name="staqr-level", daemon=True)
        self._call, self._variables = call, contextvars.copy_context()
        self._go, self._back = threading.Semaphore(0), threading.Semaphore(0)
        self._error: BaseException | None = None
        self.result: Any = None
        self.done = self._abandoned = False

    def run(self) -> None:
        try:
            self.result = self._variables.run(self._call)
        except BaseException as error:
            self._error = error
        self.done = True
        self._back.release()

    def resume(self) -> None:
        (self.start if self.ident is None else self._go.release)()
        self._back.acquire()
        if self._error is not None:
            raise self._error

    def pause(self) -> None:
        self._back.release()
        self._go.acquire()
        if self._abandoned:
            raise _Abandoned

    def abandon(self) -> None:
        self._abandoned = True
        self._go.release()


def in_turns(calls: Sequence[Callable[[], T]], make_pass: Callable[[], None]) -> list[T]:
    """Make the calls, with one pass whenever they all wait."""
    turns = [_Turn(call) for call in calls]
    try:
        while True:
            waiting = 0
            for turn in turns:
                if not turn.done and waiting < constants.MOST_QUANTILES_AT_ONCE:
                    turn.resume()
                    waiting += not turn.done
            if not waiting:
                return [turn.result for turn in turns]
            make_pass()
    finally:
        for turn in turns:
            turn.abandon()


def wait(make_pass: Callable[[], None]) -> None:
    """Return after the next pass. A call that is alone makes it itself."""
    (turn.pause if isinstance(turn := threading.current_thread(), _Turn) else make_pass)()
