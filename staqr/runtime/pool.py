"""Local worker processes, which stay a while after a fit to serve the next."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from staqr.runtime import constants

_pools: dict[int, "Pool"] = {}
_inherited: list["Pool"] = []


@cache
def cores() -> int:
    """Count the cores that this process may use."""
    from joblib import cpu_count

    return int(cpu_count())


def is_child() -> bool:
    """Tell whether this process is itself a worker, of ``multiprocessing`` or a library on it."""
    return multiprocessing.parent_process() is not None


class Pool:
    """A fixed number of processes that leave Ctrl-C to their parent."""

    def __init__(self, size: int) -> None:
        from joblib.externals.loky import ProcessPoolExecutor

        threads = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]
        threads += ["VECLIB_MAXIMUM_THREADS"]  # of macOS, which threadpoolctl cannot limit
        self._size = size
        self._executor = ProcessPoolExecutor(
            size,
            timeout=constants.IDLE_SECONDS,
            initializer=signal.signal,
            initargs=(signal.SIGINT, signal.SIG_IGN),
            env=dict.fromkeys(threads, "1"),
        )
        if not is_child():  # which could not end before its pool does
            _pools[size] = self

    @staticmethod
    def waiting(fewest: int, most: int) -> "Pool | None":
        """Return a pool of such a size whose processes are still there."""
        for size, pool in sorted(_pools.items()):
            if fewest <= size <= most and _inside(pool._executor).alive:
                return pool
        return None

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Start a call, and any processes that are missing; return its future."""
        with _ctrl_c_blocked():
            return self._executor.submit(function, *arguments)

    def close(self) -> None:
        """Kill the processes."""
        if _pools.get(self._size) is self:
            del _pools[self._size]
        feeder = _inside(self._executor).feeder
        self._executor.shutdown(wait=True, kill_workers=True)
        # Its thread would otherwise release the queue's locks while a child process is exiting.
        if (thread := feeder()) is not None:
            thread.join(1.0)


class _Inside(NamedTuple):
    """An executor's ``processes``, whether it is ``alive``, and the thread that feeds it calls."""

    processes: list[Any]
    alive: bool
    feeder: Callable[[], threading.Thread | None]


def _inside(executor: Any) -> _Inside:
    """Read what loky has no public names for. No other function uses its private ones."""
    processes, calls = list((executor._processes or {}).values()), executor._call_queue
    alive = bool(processes) and not executor._flags.broken
    return _Inside(processes, alive, lambda: getattr(calls, "_thread", None))


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """Hold the signal back, also from new processes, which cannot ignore it until they are up."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # which lifts the block if it has to start
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        with _ctrl_c_put_off():
            yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _ctrl_c_put_off() -> Iterator[None]:
    """Run the handler afterwards. Another thread can take the signal that this one blocks."""
    handler, caught = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])


def _disown() -> None:
    """Leave the pools to the parent: a forked child has their queues but not their threads."""
    _inherited.extend(_pools.values())  # a pool that is collected signals to its manager
    for pool in _pools.values():  # or the child would try to join them as it exits
        multiprocessing.process._children.difference_update(_inside(pool._executor).processes)  # type: ignore[attr-defined]
    _pools.clear()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disown)
