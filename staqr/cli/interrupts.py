"""Making sure that Ctrl-C ends a command with ``KeyboardInterrupt``."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from staqr.cli import constants


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise ``KeyboardInterrupt`` on Ctrl-C, whatever a library makes of it.

    A library that is being imported may raise another error instead. In a callback from compiled
    code Python only prints the exception and goes on, so a thread repeats the interrupt.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed, repeated, left = (threading.Event() for _ in range(3))
    report = sys.unraisablehook

    def insist() -> None:
        while not left.wait(constants.REPEAT_SECONDS):
            repeated.set()
            _thread.interrupt_main()

    def interrupt(*_: Any) -> None:
        if not pressed.is_set():
            pressed.set()
            threading.Thread(target=insist, daemon=True).start()
        elif repeated.is_set():
            repeated.clear()
            if left.is_set() or sys.exception() is not None:  # clean-up is under way
                return
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = lambda lost: None if pressed.is_set() else report(lost)
    try:
        yield
    except Exception:
        if not pressed.is_set():
            raise
    finally:
        left.set()
        sys.unraisablehook = report
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed.is_set():
        raise KeyboardInterrupt
