"""Signal handlers run in the main thread, whichever thread the signal has come upon."""

import _signal
import _thread
import sys
import threading
from types import FrameType
from typing import Any

from qt.threads._patch import _native
from qt.threads._patch.plan import Function, afterwards, diverts, is_ours, keep_trying, originals

_due: dict[int, Function] = {}
_handled = 0


class _Routed:
    def __init__(self, handler: Function) -> None:
        self.handler = handler

    def __call__(self, number: int, frame: FrameType | None) -> None:
        global _handled
        _handled += 1
        # If main has not had a turn since the last Ctrl-C, this thread is what is in its way.
        if not (number == _signal.SIGINT and number in _due) and _native.send_errand():
            _due[number] = self.handler
        else:
            self.handler(number, frame)


def run_handlers() -> None:
    if _due:
        number = next(iter(_due))
        try:
            _due.pop(number)(number, sys._getframe().f_back)
        finally:
            run_handlers()


def _unrouted(handler: object) -> object:
    return handler.handler if isinstance(handler, _Routed) else handler


@diverts(_signal, "set_wakeup_fd")
def _in_main_alone(original: Function, /, *args: Any, **kwargs: Any) -> Any:
    if is_ours(_thread.get_ident()) and threading.current_thread() is not threading.main_thread():
        raise ValueError(f"{original.__name__} only works in main thread of the main interpreter")
    return original(*args, **kwargs)


@diverts(_signal, "signal", always=True)
def _set_handler(original: Function, number: int, handler: Any, /) -> object:
    return _unrouted(
        _in_main_alone(original, number, _Routed(handler) if callable(handler) else handler)
    )


@diverts(_signal, "getsignal", always=True)
def _getsignal(original: Function, number: int, /) -> object:
    return _unrouted(original(number))


@diverts(_signal, "pause")
def _pause(original: Function) -> None:
    before = _handled
    keep_trying(lambda: _handled != before)


@afterwards
def _route_those_that_are_set() -> None:
    if threading.get_native_id() != threading.main_thread().native_id:
        return
    for number in _signal.valid_signals():
        if callable(handler := _signal.getsignal(number)):
            originals[_signal, "signal"](number, _Routed(handler))
