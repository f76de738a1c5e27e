"""Timeouts and shields, and what a Group shares with them.

A scope interrupts its block with a Cancelled of its own, and takes that back at its end. Code
inside that handles the timeouts of its own calls therefore cannot swallow it.

Each interruption is raised once, so that `finally` blocks can wait. Such a wait may be interrupted
in turn, and Python then keeps the first exception only as the context of the second. So a scope
that takes back its own looks there for others, and sends them on their way.
"""

import math
import operator
import sys
import time
from bisect import insort
from collections.abc import Iterator
from typing import Any, NoReturn, Self, final

from qt._glue import FiberExit
from qt.threads._scheduler import Thread, current
from qt.threads._support import Cancelled

# The order of a thread's `_scopes`, which are its timeouts that have yet to expire or end.
_by_deadline = operator.attrgetter("_deadline")


def chain(
    exception: BaseException | None, end: BaseException | None = None
) -> Iterator[BaseException]:
    """An exception and those that it was raised in the handling of, as far as `end`."""
    seen = set()
    while exception is not None and exception is not end and id(exception) not in seen:
        seen.add(id(exception))
        yield exception
        exception = exception.__context__


def is_under_way(exception: BaseException) -> bool:
    """Whether it is an interruption that no scope has taken back."""
    if isinstance(exception, Cancelled):
        return not exception._is_over
    return isinstance(exception, KeyboardInterrupt | SystemExit | GeneratorExit | FiberExit)


def resume(exception: BaseException) -> NoReturn:
    """Raises it again, and keeps its context, which may hold others."""
    context = exception.__context__
    try:
        raise exception
    finally:
        exception.__context__ = context
        del exception, context  # or the traceback would be part of a cycle


def cancellation(reason: str, shields: int) -> Cancelled:
    """For a scope that was entered inside so many shields."""
    exception = Cancelled(reason)
    exception._shields = shields
    return exception


def take_back(thread: Thread[Any], exception: Cancelled) -> None:
    exception._is_over = True
    thread._withdraw(exception)


class _Displaced:
    """Goes with the TimeoutError of a scope that was entered while an interruption was handled.

    If that error is caught before the handler ends, the interruption is being handled again by the
    time the error is dropped. If not, the error has replaced it, and the next wait must raise it.
    """

    def __init__(self, thread: Thread[Any], interruption: BaseException) -> None:
        self.thread, self.interruption = thread, interruption
        self.traceback = interruption.__traceback__

    def __reduce__(self) -> tuple[type[object], tuple[()]]:
        return object, ()

    def __del__(self) -> None:
        interruption = self.interruption
        if (
            self.thread.state == "active"
            and is_under_way(interruption)
            and interruption.__traceback__ is self.traceback
            and self.thread is current()
            and not any(handled is interruption for handled in chain(sys.exception()))
        ):
            self.thread._withdraw(interruption)
            self.thread._interrupt(interruption)


@final
class timeout:
    """A context manager that raises TimeoutError if its block is still blocking after `seconds`."""

    __module__ = "qt.threads"
    __slots__ = ("_deadline", "_exception", "_handled", "_peers", "_seconds", "_shields", "_thread")

    def __init__(self, seconds: float | None) -> None:
        if seconds is not None and math.isnan(seconds):
            raise ValueError("a time in seconds cannot be NaN")
        self._seconds = seconds
        self._thread: Thread[Any] | None = None
        self._exception: Cancelled | None = None
        self._peers: list[timeout] | None = None  # its thread's `_scopes`, while it is among them

    @property
    def expired(self) -> bool:
        """Whether it has interrupted its block."""
        return self._exception is not None

    def __enter__(self) -> Self:
        if self._thread:
            raise RuntimeError("a timeout can be entered only once")
        thread = self._thread = current()
        self._handled, self._shields = sys.exception(), thread._shields
        seconds = self._seconds
        if seconds is not None and seconds < 2**32:
            self._deadline = time.monotonic_ns() + (math.ceil(seconds * 1e9) if seconds > 0 else 0)
            if (scopes := thread._scopes) is None:
                scopes = thread._scopes = []
            self._peers = scopes
            insort(scopes, self, key=_by_deadline)  # type: ignore[misc]
            _update_deadline(thread)
        return self

    def _leave(self, thread: Thread[Any]) -> None:
        scopes, self._peers = self._peers, None
        if scopes and scopes[-1] is self:  # spares a search where nested ones have the same length
            scopes.pop()
        elif scopes:
            scopes.remove(self)
        _update_deadline(thread)

    def __exit__(self, kind: object, exception: BaseException | None, traceback: object) -> None:
        if not (thread := self._thread):
            return
        handled, self._handled = self._handled, None
        self._leave(thread)
        if self._exception:
            take_back(thread, self._exception)
        if exception is not None and exception is self._exception:
            for earlier in filter(is_under_way, chain(exception, handled)):
                resume(earlier)
            raise self._error(thread, handled) from exception

    def _error(self, thread: Thread[Any], handled: BaseException | None) -> TimeoutError:
        error = TimeoutError(f"timed out after {self._seconds} s")
        if displaced := [_Displaced(thread, one) for one in chain(handled) if is_under_way(one)]:
            vars(error)["_displaced"] = displaced
        return error


@final
class shield:
    """A context manager that holds back cancellation and outer timeouts until its block ends."""

    __module__ = "qt.threads"
    __slots__ = ("_thread",)

    def __init__(self) -> None:
        self._thread: Thread[Any] | None = None

    def __enter__(self) -> None:
        if self._thread:
            raise RuntimeError("this shield is in use; call shield() again")
        self._thread = current()
        _add_shields(self._thread, 1)

    def __exit__(self, *exception: object) -> None:
        thread, self._thread = self._thread, None
        if thread:
            _add_shields(thread, -1)


def _add_shields(thread: Thread[Any], change: int) -> None:
    thread._shields += change
    _update_deadline(thread)


def _update_deadline(thread: Thread[Any]) -> timeout | None:
    """Finds the earliest timeout that no shield holds back, and has the thread's waits obey it."""
    for scope in thread._scopes or ():
        if scope._shields >= thread._shields:
            thread._deadline = scope._deadline
            return scope
    thread._deadline = None
    return None


def expire_earliest(thread: Thread[Any]) -> Cancelled:
    exception = cancellation("by a timeout", thread._shields)
    if earliest := _update_deadline(thread):
        earliest._exception, exception._shields = exception, earliest._shields
        earliest._leave(thread)
    return exception
