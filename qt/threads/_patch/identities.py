"""Who each thread is. csrc/python/patch/identity.c has what it keeps to itself."""

import _signal
import _thread
import sys
import threading
import time
from types import FrameType
from typing import Any

from qt.threads._patch import _native, signals
from qt.threads._patch.plan import Function, afterwards, diverts, is_ours, originals

_active: dict[int, threading.Thread] = vars(threading)["_active"]
_keepsakes = threading.local()

diverts(_thread, "get_ident", always=True)(_native.get_ident)
diverts(sys, "settrace setprofile")(_native.with_own_tracers)


@diverts(_signal, "pthread_kill", always=True)
@diverts(time, "pthread_getcpuclockid", always=True)
def _by_os_ident(original: Function, ident: Any, *args: Any) -> Any:
    """libc would take ours for an address."""
    return original(originals[_thread, "get_ident"]() if is_ours(ident) else ident, *args)


@diverts(_thread, "_get_main_thread_ident")
def _get_main_thread_ident(original: Function) -> int:
    """threading asks in the child of a fork, where it is the caller."""
    return _thread.get_ident()


@diverts(_thread, "set_name")
def _set_name(original: Function, name: str) -> None:
    """It would rename the core."""
    if not is_ours(_thread.get_ident()):
        original(name)


@diverts(sys, "_current_frames")
def _current_frames(original: Function) -> dict[int, FrameType]:
    frames: dict[int, FrameType] = original()
    own = frames.pop(originals[_thread, "get_ident"]())
    caller = _native.caller()
    for thread in caller._run.threads() if caller and caller._run else ():
        if frame := own.f_back if thread is caller else thread._frame:
            frames[_native.ident_of(thread)] = frame
    return frames


class _Unlister:
    """Dies with the thread's locals."""

    def __init__(self, ident: int) -> None:
        self.ident = ident

    def __del__(self, active: dict[int, threading.Thread] = _active) -> None:
        active.pop(self.ident, None)


def _own_decimal_context() -> None:
    """A copy of the spawner's context variables would share this one, which is mutable."""
    if decimal := sys.modules.get("_decimal"):
        decimal.setcontext(decimal.getcontext().copy())


@afterwards
def _use_identities() -> None:
    stranger = vars(threading)["_DummyThread"]  # what current_thread makes for threads.spawn's
    original = stranger.__init__

    def __init__(self: Any) -> None:
        original(self)
        if is_ours(self.ident):
            if tracking := vars(threading).get("_thread_local_info"):
                vars(tracking).clear()  # 3.13's own unlister fails at exit
                _active[self.ident] = self
            _keepsakes.unlister = _Unlister(self.ident)
            if thread := _native.caller():
                self._name = thread.name or self._name
                self._daemonic = thread._daemon

    stranger.__init__ = __init__
    _native.use_identities(_own_decimal_context, signals.run_handlers, _thread._local)
