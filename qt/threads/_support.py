"""The parts of the extension module that are better said in Python. The C code calls them by name.

It is imported while that module is being set up, so it can use the rest only when called.
"""

from __future__ import annotations

import operator
import threading
import time
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import qt
from qt import _glue
from qt._clib import ffi

if TYPE_CHECKING:
    from qt.threads._blocking import Helpers
    from qt.threads._scheduler import Channel, Condition, Run, Thread

T = TypeVar("T")

# How long Ctrl-C waits for a C or bound thread that does not notice its cancellation, in seconds.
GRACE = 0.5


class Cancelled(BaseException):
    """Raised by a blocking call in a thread that has been cancelled."""

    __module__ = "qt.threads"

    _shields = 0  # how many of the thread's shields it can pass
    _is_over = False  # it does not interrupt the thread that has it, or no longer
    _is_from_join = False


class ChannelClosed(Exception):
    """A channel is closed and, for a receiver, empty."""

    __module__ = "qt.threads"

    @property
    def channel(self) -> Channel[Any]:
        """The channel, which a caller of select needs to be told."""
        channel: Channel[Any] = self.args[0]
        return channel

    def __str__(self) -> str:
        return "the channel is closed"


class Deadlock(RuntimeError):
    """No thread can ever wake. The message says who waits on what."""

    __module__ = "qt.threads"


def cancelled_for_joiner(thread: Thread[Any]) -> Cancelled:
    """A new exception, so that it cannot be taken for the joiner's own cancellation."""
    cause = thread._exception
    if cause is not None and is_from_join(cause):  # it is some other thread that was cancelled
        exception = Cancelled(*cause.args)
    else:
        exception = Cancelled(f"{thread!r} was cancelled")
    exception.__cause__ = cause
    exception._is_over = exception._is_from_join = True
    return exception


def is_from_join(exception: BaseException) -> bool:
    return isinstance(exception, Cancelled) and exception._is_from_join


class Locals(dict[object, dict[str | None, Any]]):
    """A thread's values for each `local`. Unlike a dict, it can be referred to weakly."""


def add_local(thread: Thread[Any], key: weakref.ref[Any]) -> dict[str | None, Any]:
    """Gives the thread a dict for the `local` that `key` refers to, for as long as both last."""

    def forget(_: object) -> None:
        if entries := owner():
            entries.pop(key, None)

    fresh = Locals()
    if thread._locals is None:
        thread._locals = fresh
    owner = weakref.ref(thread._locals)
    return thread._locals.setdefault(key, {None: weakref.ref(key(), forget)})


def countdown(seconds: float | None) -> Callable[[], float | None]:
    """A function that gives the time left."""
    if seconds is None:
        return lambda: None
    end = time.monotonic() + seconds
    return lambda: end - time.monotonic()


def wait_for(condition: Condition, predicate: Callable[[], T], timeout: float | None) -> T:
    left = countdown(timeout)
    while not (result := predicate()):
        if not condition.wait(left()):
            return predicate()
    return result


def expire(thread: Thread[Any]) -> BaseException:
    return qt.threads._scopes.expire_earliest(thread)


def wind_up(scheduler: Run, error: BaseException) -> None:
    from qt.threads import _run

    _run.wind_up(scheduler, error)


def new_helpers() -> Helpers:
    from qt.threads._blocking import Helpers

    return Helpers()


def start_bound(thread: Thread[Any], stack_size: int) -> None:
    assert thread._run and thread._run.helpers
    thread._run.helpers.start(thread._run_bound, thread.name or "qt-bound", stack_size)


def main_ident() -> int | None:
    return threading.main_thread().ident


def pointer_to(shared: Channel[Any], c_type: str) -> object:
    """A cffi pointer that keeps the object alive."""
    return ffi.gc(ffi.cast(c_type, shared.address), lambda _: shared)


def word(value: Any) -> int:
    if value is None:
        return 0
    return _glue.word(operator.index(value) if hasattr(value, "__index__") else value)
