"""Deferring Ctrl-C, and other signals that Python handles, to moments when the runs are whole.

A handler may raise between any two bytecodes, also while a program has consumed the only copy of
the runs or while other threads are advancing them.
"""

import _signal  # `signal` takes ten times as long, trying each handler as an enum
import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGALRM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGBREAK")
_NUMBERS = [int(getattr(signal, name)) for name in _NAMES if hasattr(signal, name)]

_SECONDS_OF_PATIENCE = 3
"""A signal that is sent again after this long is handled at once."""


class _Deferral(threading.local):
    """Only the main thread's is ever read by a handler."""

    active = False

    def __init__(self) -> None:
        self.waiting: dict[int, tuple[Callable[..., Any], float]] = {}


_deferral = _Deferral()


class _Handler:
    """Stands in for a signal's own handler."""

    def __init__(self, original: Callable[..., Any]) -> None:
        self.original = original

    def __call__(self, number: int, frame: Any) -> None:
        since = _deferral.waiting.setdefault(number, (self.original, time.monotonic()))[1]
        if not _deferral.active or time.monotonic() - since > _SECONDS_OF_PATIENCE:
            del _deferral.waiting[number]
            self.original(number, frame)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """A context in which signals wait for ``deliver``, for ``allowing`` or for its end."""
    is_main = threading.current_thread() is threading.main_thread()
    handlers = {n: _Handler(h) for n in _NUMBERS if is_main and callable(h := _signal.getsignal(n))}
    before, _deferral.active = _deferral.active, True
    try:
        for number, handler in handlers.items():
            _signal.signal(number, handler)
        yield
    finally:
        for number, handler in handlers.items():
            if _signal.getsignal(number) is handler:  # the user's code may have set another
                _signal.signal(number, handler.original)
        _deferral.active = before
        if not before:
            deliver()


def deliver() -> None:
    """Handle the signals that have waited."""
    for number in list(_deferral.waiting):
        handler = _deferral.waiting.pop(number)[0]
        while isinstance(handler, _Handler):
            handler = handler.original
        handler(number, None)


def allowing(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that signals may interrupt, such as the user's."""
    before = _deferral.active
    try:
        _deferral.active = False
        deliver()
        return function(*arguments)
    finally:
        _deferral.active = before
