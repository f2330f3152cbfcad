"""The one place that decides how kernels are compiled and cached."""

import contextlib
import hashlib
import multiprocessing
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; infinities and NaN keep their meaning.
# Each caller optimises its own copy of what it calls, so copies can round differently. Unless they
# are inlined they share a name, and which of them runs depends on the order of loading.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "forceinline": True,
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Says why the first fit is slow. Numba raises the event only on a cache miss."""

    def __init__(self) -> None:
        self._pending = True

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if not (self._pending and dispatcher.py_func.__qualname__.endswith(_sources())):
            return
        self._pending = False
        if (folder := dispatcher.stats.cache_path) is not None:
            try:  # models need different kernels, and only the first run that compiles says so
                Path(folder, f"compiled-{_sources()}").touch(exist_ok=False)
            except OSError:
                return
            remove_stale(Path(folder))
            advice = "this happens once per installation"
        elif multiprocessing.parent_process() is None:
            advice = "set NUMBA_CACHE_DIR to a writable folder to do this only once"
        else:
            return
        if sys.stderr is not None:
            print(f"staqr: compiling kernels; {advice}.", file=sys.stderr, flush=True)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def kernel(function: Function) -> Function:
    """Compile on first use, and cache beside the source or else in the user's cache folder.

    Callers pass writable C-contiguous arrays of fixed types, so one compilation serves every
    model. Index arrays are unsigned, which spares the test for negative indices. A kernel cannot
    allocate: it is compiled without reference counts, which on small arrays outweigh the work.
    """
    return _cached(function, _nrt=False)


def allocating_kernel(function: Function) -> Function:
    """Compile a kernel that creates arrays of its own."""
    return _cached(function, _nrt=True)


def strict_kernel(function: Function) -> Function:
    """Compile a kernel whose every bit matters, as a design's does to a checkpoint's identity."""
    return _cached(function, _nrt=False, fastmath=False)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, without the cost of a Python entry point.

    A plain ``njit`` function would be compiled anew for every constant that it is called with.
    """
    options = {name: value for name, value in _OPTIONS.items() if name != "no_cfunc_wrapper"}
    return cast(Function, register_jitable(_nrt=False, **options)(function))


def remove_stale(folder: Path) -> None:
    """Delete the kernels that other versions of this code have left in its cache."""
    for file in folder.iterdir():
        match = re.fullmatch(r"compiled-(\w{8})|.*_([0-9a-f]{8})-\d+\.py.*\.nb[ic]", file.name)
        if match and _sources() not in match.groups():
            with contextlib.suppress(OSError):  # another process may be doing the same
                file.unlink()


@cache
def _sources() -> str:
    """Fingerprint this folder's code."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def _cached(function: Function, **options: bool) -> Function:
    # Numba watches only a kernel's own file, and would keep an old copy of one that it calls.
    # It names the cache's files after this attribute.
    function.__qualname__ += f"_{_sources()}"
    try:
        compiled = numba.njit(function, cache=True, **_OPTIONS | options)
    except RuntimeError:  # no folder can be written
        compiled = numba.njit(function, **_OPTIONS | options)
    return cast(Function, compiled)
