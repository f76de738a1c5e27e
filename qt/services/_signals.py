"""Signal masks for Python threads.

Signals come in through signal.signal, so that Python's own handling goes on as before. From there
on the C library treats them as it does those of C threads.
"""

import errno
import functools
import operator
import os
import signal
from collections.abc import Callable
from typing import Any

from qt import threads
from qt._clib import lib
from qt.services import _services

Handler = Callable[[int, threads.Thread[Any]], object]

SIGNALS = frozenset(map(int, signal.valid_signals()))
FAULTS = {signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGTRAP}
REFUSED = FAULTS | {signal.SIGSYS, signal.SIGABRT, signal.SIGKILL, signal.SIGSTOP}

_handlers: dict[int, Handler] = {}
_earlier: dict[int, Any] = {}
_own = threads.local()


def run_handler(number: int, thread: threads.Thread[Any]) -> None:
    """For the C library."""
    if handler := _handlers.get(number):
        handler(number, thread)


def _checked(signum: int) -> int:
    if (number := operator.index(signum)) not in SIGNALS:
        raise ValueError(f"there is no signal {number}")
    return number


def _bits(signals: tuple[int, ...]) -> int:
    bits = 0
    for signum in signals:
        bits |= 1 << (_checked(signum) - 1)
    return bits


@functools.lru_cache
def _numbers(bits: int) -> frozenset[int]:
    return frozenset(n + 1 for n in range(bits.bit_length()) if bits >> n & 1)


def handle_signal(signum: int, handler: Handler | None) -> None:
    """Have handler(signum, thread) called for a thread that has the signal unmasked.

    None gives the signal back to whatever handled it before. Call this on the main OS thread.
    """
    number = _checked(signum)
    if number in REFUSED:
        raise ValueError(f"{signal.Signals(number).name} cannot be left to a thread")
    if handler is not None and not callable(handler):
        raise TypeError(f"a handler must be callable or None, not {type(handler).__name__}")
    if handler is not None:
        earlier = signal.signal(number, _services.send_to_process)
        if earlier is not _services.send_to_process:
            _earlier[number] = signal.SIG_DFL if earlier is None else earlier
        _handlers[number] = handler
    elif number in _handlers:
        signal.signal(number, _earlier[number])
        del _handlers[number], _earlier[number]
        _services.discard_pending(_bits((number,)))


def mask_signals(*signals: int) -> frozenset[int]:
    """Mask them for the calling thread, and return those of them that were unmasked."""
    bits = _bits(signals)
    return _numbers(_services.change_mask(bits, 0) & bits)


def unmask_signals(*signals: int) -> frozenset[int]:
    """Unmask them, handle any that are pending, and return those of them that were masked."""
    bits = _bits(signals)
    if listening := _services.listen_for_signals():
        _own.listening = listening  # until the thread ends, and its data goes
    return _numbers(~_services.change_mask(0, bits) & bits)


def pending_signals() -> frozenset[int]:
    """The signals that are pending for the calling thread or for the process."""
    return _numbers(_services.get_pending())


def send_signal(thread: threads.Thread[Any], signum: int) -> None:
    """Make the signal pending for one thread. A C thread runs the handler of qt_signal_handle."""
    number = _checked(signum)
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
        _services.send_to_thread(thread, number)


os.register_at_fork(after_in_child=_services.signals_after_fork)
