"""SIGTERM and Ctrl-C as requests to stop, which the run grants where it safely can."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

_NOTICE = b"\nStopping at the next safe point; Ctrl-C again stops at once.\n"


@contextmanager
def deferring_signals(request: Callable[[int], None], announce: bool) -> Iterator[None]:
    """Pass each signal to ``request``. Only the main thread can, so on others nothing changes."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # A signal that the caller ignores, or handles outside Python, is left alone.
    previous = {
        number: handler
        for number in (signal.SIGINT, signal.SIGTERM)
        if (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN)
    }

    def handle(number: int, frame: Any) -> None:
        if number == signal.SIGINT:
            signal.signal(number, previous[signal.SIGINT])
            if announce:
                # Buffered streams and loggers cannot be re-entered from a handler.
                with suppress(OSError):
                    os.write(2, _NOTICE)
        request(number)

    try:
        for number in previous:
            signal.signal(number, handle)
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
