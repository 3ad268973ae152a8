"""Holding back Ctrl-C, and a scheduler's notice to stop, until a step and its hooks are whole."""

import _signal  # `signal` converts each argument to an enum, which is slow beside a small step
import threading
from types import FrameType
from typing import Any

_SIGNALS = [getattr(_signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(_signal, name)]
_handlers: dict[int, Any] = {}  # those that have been set aside
_pending: dict[int, FrameType | None] = {}


def hold() -> None:
    """Set Python's handlers aside until `release`. They run in the main thread only."""
    if _handlers or threading.get_ident() != threading.main_thread().ident:
        return
    for number in _SIGNALS:
        handler = _signal.getsignal(number)
        if callable(handler):
            _handlers[number] = handler
            _signal.signal(number, _defer)


def release() -> None:
    """Put the handlers back, and call those whose signal has come."""
    if not _handlers or threading.get_ident() != threading.main_thread().ident:
        return
    while _handlers:  # SIGINT goes back last, since it may raise at once
        number, handler = _handlers.popitem()
        if _signal.getsignal(number) is _defer:  # else a hook has set its own
            _signal.signal(number, handler)
    while _pending:
        number, frame = _pending.popitem()
        handler = _signal.getsignal(number)
        if callable(handler):
            handler(number, frame)


def _defer(number: int, frame: FrameType | None) -> None:
    is_repeated = number in _pending
    _pending[number] = frame
    if is_repeated:  # a hook may hang, and the user insists
        release()
