"""Signal masks for Python threads.

Signals come in through signal.signal, so that Python's own handling goes on as before. They stay
pending until they are taken. A thread that has a mask also has a courier: a thread of the highest
priority that runs its handlers while it is waiting or has given way.
"""

import errno
import operator
import os
import signal
import weakref
from collections.abc import Callable
from types import FrameType
from typing import Any

from qt import threads
from qt._clib import lib
from qt.services._services import enter_engine

Handler = Callable[[int, threads.Thread[Any]], object]

SIGNALS = frozenset(map(int, signal.valid_signals()))
FAULTS = {signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGTRAP}
REFUSED = FAULTS | {signal.SIGSYS, signal.SIGABRT, signal.SIGKILL, signal.SIGSTOP}

_handlers: dict[int, Handler] = {}
_earlier: dict[int, Any] = {}
_process_pending: set[int] = set()


class _Listener:
    """One thread's signals."""

    def __init__(self, thread: threads.Thread[Any]) -> None:
        self.thread = weakref.ref(thread)
        self.unmasked: frozenset[int] = frozenset()
        self.pending: set[int] = set()
        self.handling = threads.RLock()
        self.news = threads.Semaphore(0)
        self.courier: threads.Thread[None] | None = None
        self.ended = False

    def hold(self) -> None:
        """Waits for any handler that is under way."""
        if not self.handling.acquire(False):  # which, unlike a wait, raises no cancellation
            self.handling.acquire()

    def take(self) -> int | None:
        for pending in self.pending, _process_pending:
            for number in sorted(pending & self.unmasked):
                try:
                    pending.remove(number)
                except KeyError:  # another OS thread was first
                    continue
                return number
        return None

    def deliver(self) -> None:
        self.hold()
        try:
            while (thread := self.thread()) and not self.ended and (number := self.take()):
                if handler := _handlers.get(number):
                    handler(number, thread)
        finally:
            self.handling.release()

    def serve(self) -> None:
        enter_engine(None)
        _own.farewell = _Farewell(self, ends_it=False)
        while not self.ended:
            self.news.acquire(timeout=3600)  # a timed wait is never taken for a deadlock
            try:
                self.deliver()
            except threads.Cancelled:
                raise
            except BaseException as error:
                if self.ended or not (thread := self.thread()):
                    raise
                thread._interrupt(error)
                self.news.release()


class _Farewell:
    """Keeps a listener in _by_id until the calling thread ends, and its data goes."""

    def __init__(self, listener: _Listener, ends_it: bool) -> None:
        self.id, self.ends_it = threads.current()._id, ends_it
        self.by_id = _by_id  # globals may be gone at exit
        _by_id[self.id] = listener

    def __del__(self) -> None:
        listener = self.by_id.pop(self.id)
        if self.ends_it:
            listener.ended = True
            listener.news.release()


_own = threads.local()
_listeners: weakref.WeakKeyDictionary[threads.Thread[Any], _Listener] = weakref.WeakKeyDictionary()
_by_id: dict[int, _Listener] = {}  # of living threads that have used their mask, and their couriers


def _listener_of(thread: threads.Thread[Any]) -> _Listener:
    return _listeners.get(thread) or _listeners.setdefault(thread, _Listener(thread))


def _own_listener() -> _Listener:
    thread = threads.current()
    listener = _by_id.get(thread._id)
    if listener is None:
        if thread._run is None:
            raise RuntimeError("only a thread of threads.run has a signal mask of its own")
        listener = _listener_of(thread)
        _own.farewell = _Farewell(listener, ends_it=True)
    return listener


def _numbers(signals: tuple[int, ...]) -> frozenset[int]:
    numbers = frozenset(map(operator.index, signals))
    if not numbers <= SIGNALS:
        raise ValueError(f"there is no signal {min(numbers - SIGNALS)}")
    return numbers


def _on_signal(number: int, frame: FrameType | None) -> None:
    _process_pending.add(number)
    for listener in set(_by_id.copy().values()):
        if number in listener.unmasked:
            listener.news.release()


def handle_signal(signum: int, handler: Handler | None) -> None:
    """Have handler(signum, thread) called for a thread that has the signal unmasked.

    None gives the signal back to whatever handled it before. Call this on the main OS thread.
    """
    (number,) = _numbers((signum,))
    if number in REFUSED:
        raise ValueError(f"{signal.Signals(number).name} cannot be left to a thread")
    if handler is not None and not callable(handler):
        raise TypeError(f"a handler must be callable or None, not {type(handler).__name__}")
    if handler is not None:
        earlier = signal.signal(number, _on_signal)
        if earlier is not _on_signal:
            _earlier[number] = signal.SIG_DFL if earlier is None else earlier
        _handlers[number] = handler
    elif number in _handlers:
        signal.signal(number, _earlier[number])
        del _handlers[number], _earlier[number]
        _process_pending.discard(number)


def mask_signals(*signals: int) -> frozenset[int]:
    """Mask them for the calling thread, and return those of them that were unmasked."""
    numbers, listener = _numbers(signals), _own_listener()
    listener.hold()
    try:
        changed = listener.unmasked & numbers
        listener.unmasked -= numbers
    finally:
        listener.handling.release()
    return changed


def unmask_signals(*signals: int) -> frozenset[int]:
    """Unmask them, handle any that are pending, and return those of them that were masked."""
    numbers, listener = _numbers(signals), _own_listener()
    if listener.courier is None or listener.courier.state == "zombie":
        listener.courier = threads.spawn(
            listener.serve, priority=lib.QT_PRIORITY_MAX, name="signals", daemon=True
        )
    changed = numbers - listener.unmasked
    listener.unmasked |= numbers
    try:
        if listener.pending or _process_pending:
            listener.deliver()
    except BaseException:
        listener.news.release()  # the courier sees to the rest
        raise
    return changed


def pending_signals() -> frozenset[int]:
    """The signals that are pending for the calling thread or for the process."""
    listener = _by_id.get(threads.current()._id) or _listener_of(threads.current())
    return frozenset(_process_pending | listener.pending)


def send_signal(thread: threads.Thread[Any], signum: int) -> None:
    """Make the signal pending for one thread. A C thread runs the handler of qt_signal_handle."""
    (number,) = _numbers((signum,))
    if not isinstance(thread, threads.Thread):
        raise TypeError(f"expected a Thread, not {type(thread).__name__}")
    if thread.state == "zombie":
        raise ProcessLookupError(f"{thread!r} has ended")
    is_native = thread._id < 2**63  # then it is a qt_thread_t
    error = lib.qt_signal_send(thread._id, number) if is_native else 0
    if error == errno.EINVAL or not (is_native or number in _handlers):
        raise ValueError(f"signal {number} has no handler for {thread!r}")
    if error:
        raise OSError(error, os.strerror(error))
    if not is_native:
        listener = _listener_of(thread)
        listener.pending.add(number)
        if thread is threads.current():
            listener.deliver()
        elif number in listener.unmasked:
            listener.news.release()


def _after_fork() -> None:
    _process_pending.clear()
    for listener in list(_listeners.values()):
        listener.pending.clear()


os.register_at_fork(after_in_child=_after_fork)
