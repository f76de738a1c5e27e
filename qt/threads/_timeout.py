"""Time limits on a block of code.

Expiry raises Cancelled, which becomes TimeoutError only at the end of the block. Code inside that
handles the timeouts of its own calls therefore cannot swallow it.
"""

import math
import time
from typing import Any, Self, final

from qt.threads._scheduler import Thread, current
from qt.threads._support import Cancelled


@final
class timeout:
    """A context manager that raises TimeoutError if its block is still blocking after `seconds`."""

    __module__ = "qt.threads"
    __slots__ = ("_deadline", "_exception", "_seconds", "_thread")

    def __init__(self, seconds: float | None) -> None:
        if seconds is not None and math.isnan(seconds):
            raise ValueError("a time in seconds cannot be NaN")
        self._seconds = seconds
        self._thread: Thread[Any] | None = None
        self._exception: Cancelled | None = None

    @property
    def expired(self) -> bool:
        """Whether it has interrupted its block."""
        return self._exception is not None

    def __enter__(self) -> Self:
        if self._thread:
            raise RuntimeError("a timeout can be entered only once")
        thread = self._thread = current()
        if self._seconds is not None and self._seconds < 2**32:
            self._deadline = time.monotonic_ns() + math.ceil(max(self._seconds, 0) * 1e9)
            _set_scopes(thread, [*(thread._scopes or ()), self])
        return self

    def __exit__(self, kind: object, exception: BaseException | None, traceback: object) -> None:
        if thread := self._thread:
            _set_scopes(thread, [scope for scope in thread._scopes or () if scope is not self])
        if thread and self._exception:
            thread._withdraw(self._exception)  # a Group may have put it off
            if exception is self._exception:
                raise TimeoutError(f"timed out after {self._seconds} s") from exception


def _set_scopes(thread: Thread[Any], scopes: list[timeout]) -> None:
    thread._scopes = scopes
    thread._deadline = min([scope._deadline for scope in scopes]) if scopes else None


def expire_earliest(thread: Thread[Any]) -> Cancelled:
    """Each scope expires once, so `finally` blocks inside it can still wait."""
    scopes = list(thread._scopes or ())
    exception = Cancelled("by a timeout")
    if scopes:
        earliest = min(scopes, key=lambda scope: scope._deadline)
        earliest._exception = exception
        scopes.remove(earliest)
    _set_scopes(thread, scopes)
    return exception
