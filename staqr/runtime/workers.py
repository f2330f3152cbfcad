"""Running functions of one large, shared argument: here, in local processes or on an executor."""

import copy
import mmap
import multiprocessing
import pickle
import queue
import sys
import tempfile
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, Self

import cloudpickle
from threadpoolctl import ThreadpoolController

from staqr.errors import StaqrError, require_integer, warn
from staqr.numerics import cholmod
from staqr.runtime import constants
from staqr.runtime.pool import Pool, cores, is_child

_WINDOWS = sys.platform == "win32"


@cache
def _blas() -> Any:
    cholmod.is_installed()  # this loads it, and with it a BLAS of its own that must be limited too
    return ThreadpoolController()


class _OneBlasThread:
    """Limits BLAS to one thread: chains fill the cores, and sums then round the same everywhere.

    The limit belongs to the process, so the last thread to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _blas().limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


class Workers:
    """Calls ``function(shared, *arguments)``, sending ``shared`` as seldom as it can.

    Work runs in this process until ``expect`` says that there is enough to send elsewhere. Leaving
    the context by an exception, Ctrl-C included, kills the local processes.
    """

    def __init__(self, shared: Any, jobs: int | None, executor: Any = None) -> None:
        self._shared, self._executor = shared, executor
        self._asked = jobs is not None
        self.jobs = check_workers(jobs, executor)
        self._send: Callable[..., Any] | None = None
        self._finished: queue.SimpleQueue[tuple[Hashable, Any]] = queue.SimpleQueue()
        self._running: dict[Hashable, Any] = {}  # their futures
        self._local: tuple[Pool, tempfile.TemporaryDirectory[str]] | None = None

    def __enter__(self) -> Self:
        one_blas_thread.__enter__()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._local is None:
            for future in self._running.values():
                future.cancel()
        else:
            pool, folder = self._local
            if kind is not None or is_child():
                pool.close()
            folder.cleanup()
        one_blas_thread.__exit__()

    @property
    def has_room(self) -> bool:
        """Whether to submit a call now. In this process, each result is collected first."""
        return self._send is not None or not self._running

    def expect(self, seconds: float, tasks: int) -> None:
        """Announce the work to come, and how many calls can run at once. No result changes."""
        if self._send is not None:
            return
        executor, shared = self._executor, self._shared
        if hasattr(executor, "scatter"):
            self._send = _DaskSender(executor, shared)
            return
        if executor is not None:
            self._send = lambda *call: executor.submit(_call, shared, *call)
            return
        if (size := min(self.jobs, tasks)) < 2:
            return
        pool = Pool.waiting(size, self.jobs)
        worthwhile = constants.WORTH_SENDING if pool else constants.WORTH_STARTING
        if not (self._asked or seconds > worthwhile):
            return
        if multiprocessing.current_process().daemon:
            self.jobs = 1
            warn(
                "This is a daemonic process, such as a worker of multiprocessing.Pool, and may not "
                "start others. The work runs in it alone: leave out jobs=."
            )
            return
        pool = pool or Pool(size)
        folder = tempfile.TemporaryDirectory(prefix="staqr-", ignore_cleanup_errors=True)
        self._local, path = (pool, folder), Path(folder.name, "shared")
        spans = _write(shared, path)
        self._send = lambda *call: pool.submit(_call_from_file, path, spans, *call)

    def submit(self, key: Hashable, function: Callable[..., Any], *arguments: Any) -> None:
        """Start a call, whose result ``next`` will return under ``key``."""
        if self._send is None:
            future: Any = Future()
            future.set_result(function(self._shared, *arguments))
        else:
            future = self._send(function, *arguments)
        self._running[key] = future
        future.add_done_callback(lambda done: self._finished.put((key, done)))

    def next(self) -> tuple[Any, Any]:
        """Wait for any call to finish; return its key and result."""
        key, future = self._finished.get()
        del self._running[key]
        return key, future.result()

    def __len__(self) -> int:
        return len(self._running)


class _DaskSender:
    """Sends the shared argument to a Dask cluster once, as the result of a task.

    Unlike scattered data, that waits for a cluster's first worker, is computed again if its worker
    dies, and leaves its copies to Dask's memory manager.
    """

    def __init__(self, client: Any, shared: Any) -> None:
        import dask

        self._client = client
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            self._remote = client.submit(copy.copy, _Boxed(shared), pure=False)

    def __call__(self, *call: Any) -> Any:
        return self._client.submit(_call_boxed, self._remote, _Boxed(call), pure=False)


class _Boxed:
    """Keeps Dask from looking inside a value for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call_boxed(shared: _Boxed, call: _Boxed) -> Any:
    return _call(shared.value, *call.value)


def check_workers(jobs: int | None, executor: Any) -> int:
    """Check the two arguments, and return the number of local workers."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise StaqrError("executor must be a concurrent.futures.Executor or a Dask client.")
    if jobs is None:  # whoever started a child process has shared out the cores already
        return 1 if is_child() or multiprocessing.current_process().daemon else cores()
    return cores() if jobs == -1 else require_integer("jobs", jobs, 1)


def _write(shared: Any, path: Path) -> tuple[tuple[int, int], ...]:
    """Write an object with its arrays laid out for mapping; return where each part lies."""
    buffers: list[pickle.PickleBuffer] = []
    head = cloudpickle.dumps(shared, protocol=5, buffer_callback=buffers.append)
    spans = []
    with path.open("wb") as file:
        for part in [head, *(buffer.raw() for buffer in buffers)]:
            file.write(bytes(-file.tell() % 64))
            spans.append((file.tell(), file.tell() + file.write(part)))
    return tuple(spans)


@lru_cache(maxsize=1)
def _read(path: Path, spans: tuple[tuple[int, int], ...]) -> Any:
    """Map the file that the parent wrote, so that all workers share one copy of its arrays.

    Windows cannot remove a file that is mapped, so there each worker reads its own copy.
    """
    if _WINDOWS:
        memory = memoryview(bytearray(path.read_bytes()))
    else:
        with path.open("rb") as file:
            memory = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    head, *buffers = (memory[start:end] for start, end in spans)
    return pickle.loads(head, buffers=buffers)


def _call_from_file(path: Path, spans: tuple[tuple[int, int], ...], *call: Any) -> Any:
    return _call(_read(path, spans), *call)


def _call(shared: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    with one_blas_thread:
        return function(shared, *arguments)
