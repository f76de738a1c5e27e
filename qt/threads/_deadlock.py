"""Deciding that nothing can ever wake, and saying why."""

import signal
import threading
from collections.abc import Container
from types import FrameType
from typing import Any

from qt import _core
from qt.threads import _stalls
from qt.threads._scheduler import Lock, RLock, Run, Thread
from qt.threads._support import Deadlock

MOST_LISTED = 50


def _a_handler_may_run() -> bool:
    """A signal handler can set an event. Ctrl-C's is the exception, or nothing would qualify."""
    for number in signal.valid_signals():
        handler = signal.getsignal(number)
        alarm_is_off = number == signal.SIGALRM and not signal.getitimer(signal.ITIMER_REAL)[0]
        if callable(handler) and handler is not signal.default_int_handler and not alarm_is_off:
            return True
    return False


def _only_awaits_another(frame: FrameType, present: Container[int]) -> bool:
    """Whether an OS thread is in threading's join, with no timeout, for one that is still there.

    The one that reports stalls wakes nobody either.
    """
    if frame.f_code is _stalls.watch.__code__:
        return True
    while frame.f_code.co_name == "_wait_for_tstate_lock" and frame.f_back:
        frame = frame.f_back
    if frame.f_code is threading.Thread.join.__code__:
        return frame.f_locals["timeout"] is None and frame.f_locals["self"].ident in present
    exiting = frame.f_globals is vars(threading) and frame.f_code.co_name == "_shutdown"
    return exiting and not threading.current_thread().daemon


def is_deadlocked(run: Run) -> bool:
    if not run.may_be_stuck:
        return False
    frames = _core._other_frames()
    present = {threading.get_ident(), *frames}
    excused = sum(_only_awaits_another(frame, present) for frame in frames.values() if frame)
    if not run.is_stuck(len(present), excused) or _a_handler_may_run():
        return False
    return run.is_stuck(len(present), excused)  # the alarm may be off because it has just fired


def _place(frame: FrameType | None) -> str:
    while frame and frame.f_globals.get("__name__", "").startswith("qt.threads"):
        frame = frame.f_back
    return f", at {frame.f_code.co_filename}:{frame.f_lineno}" if frame else ""


def _describe(thread: Thread[Any], by_id: dict[int, Thread[Any]]) -> str:
    if thread.state == "stopped" or not (wait := thread._waits_for):
        return f"{thread!r} is {thread.state}"
    verb, awaited, frame = wait
    if isinstance(awaited, Thread):
        what = f"join {awaited!r}"
    elif isinstance(awaited, int):
        what = f"{verb} {awaited:#x}" if awaited else verb
    else:
        what = "sleep for ever" if awaited is None else f"{verb} {awaited!r}"
    if isinstance(awaited, Lock | RLock) and (holder := by_id.get(awaited._owner)):
        what += f", held by {holder!r}"
    return f"{thread!r} waits to {what}{_place(frame)}"


def report(run: Run) -> Deadlock:
    threads = run.threads()
    by_id = {thread._id: thread for thread in threads}
    lines = [_describe(thread, by_id) for thread in threads[:MOST_LISTED]]
    if len(threads) > MOST_LISTED:
        lines.append(f"and {len(threads) - MOST_LISTED} more")
    return Deadlock("\n  ".join(["no thread can ever wake:", *lines]))
