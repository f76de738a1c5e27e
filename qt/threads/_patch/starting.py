"""A thread that threading or _thread starts in a run is one of ours."""

import _thread
import contextlib
import os
import sys
import threading
from contextvars import Context
from functools import partial, wraps
from typing import Any

from qt._clib import lib
from qt.threads._patch import _native
from qt.threads._patch.plan import Function, afterwards, diverts, is_duration, is_ours, keep_trying
from qt.threads._scheduler import Thread, spawn
from qt.threads._scopes import is_under_way
from qt.threads._support import Cancelled

_threading = vars(threading)
_enumerate = threading.enumerate
_Thread: Any = threading.Thread
_HANDLE = {11: "_qt_handle", 12: "_qt_handle", 13: "_handle"}.get(
    sys.version_info[1], "_os_thread_handle"
)

_living: dict[Thread[Any], Any] = {}  # each with its threading.Thread, or None
_stack_size: int | None = None
os.register_at_fork(after_in_child=_living.clear)


class _Handle:
    """In place of a _thread._ThreadHandle."""

    __slots__ = ("_is_done", "_thread", "ident")

    def __init__(self, thread: Thread[Any]) -> None:
        self._thread, self.ident, self._is_done = thread, _native.ident_of(thread), False

    def is_done(self) -> bool:
        if self._thread.state != "zombie":
            _native.fidget()
        return self._is_done or self._thread.state == "zombie"

    def join(self, timeout: float | None = None) -> None:
        if self._thread is _native.caller() and not self._is_done:
            raise RuntimeError("Cannot join current thread")
        if not self._is_done:
            try:
                self._thread._wait(None if timeout is None or timeout < 0 else timeout)
            except TimeoutError as error:
                if timeout is None or (error.__traceback__ and error.__traceback__.tb_next):
                    raise  # a signal handler's

    def _set_done(self) -> None:
        self._is_done = True


def _spawn(function: Function, owner: Any, daemon: bool) -> Thread[Any]:
    name = owner.name if owner is not None else None
    thread = Context().run(
        spawn, _native.with_own_tracers, function, name=name, daemon=daemon, stack_size=_stack_size
    )
    _living[thread] = owner
    thread._on_end(_on_end)
    return thread


def _on_end(thread: Thread[Any]) -> None:
    owner = _living.pop(thread, None)
    if owner is not None:
        _threading["_limbo"].pop(owner, None)  # if it was cancelled before it began
        if sys.version_info < (3, 13) and (lock := owner._tstate_lock) and lock.locked():
            lock.release()


def _unless_cancelled(invoke_excepthook: Function, owner: threading.Thread) -> None:
    if not isinstance(sys.exception(), Cancelled):
        invoke_excepthook(owner)


@diverts(sys, "__unraisablehook__")
def _report_unraisable(original: Function, report: Any, /) -> None:
    """A finalizer cannot pass a cancellation on, so the next wait raises it again."""
    error, thread = report.exc_value, _native.caller()
    if thread and isinstance(error, Cancelled) and is_under_way(error):
        thread._interrupt(error.with_traceback(None))
    else:
        original(report)


def _start_owned(bootstrap: Any) -> int:
    """Does here what Thread.start would wait for, which saves two switches."""
    owner = bootstrap.__self__
    owner._invoke_excepthook = partial(_unless_cancelled, owner._invoke_excepthook)
    if sys.version_info < (3, 13):
        owner._tstate_lock = _thread.allocate_lock()
        owner._tstate_lock.acquire()
    # Python waits for a pool's jobs, whoever has started its workers.
    is_worker = getattr(vars(owner).get("_target"), "__module__", "") == "concurrent.futures.thread"
    handle = _Handle(_spawn(bootstrap, owner, owner.daemon and not is_worker))
    setattr(owner, _HANDLE, handle)
    owner._ident, owner._native_id = handle.ident, owner._native_id or _thread.get_native_id()
    owner._started._flag = True
    return handle.ident


def _is_bootstrap(function: object) -> bool:
    owner = getattr(function, "__self__", None)
    return isinstance(owner, _Thread) and function == owner._bootstrap


def _call(function: Function, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    with contextlib.suppress(SystemExit):
        function(*args, **kwargs)


@diverts(_thread, "start_new_thread start_new")
def _start_new_thread(original: Function, *given: Any) -> Any:
    if len(given) not in (2, 3):
        return original(*given)
    function, args, kwargs = given[0], given[1], given[2] if given[2:] else {}
    if not (callable(function) and isinstance(args, tuple) and isinstance(kwargs, dict)):
        return original(*given)
    if _is_bootstrap(function):
        return _start_owned(function)
    return _native.ident_of(_spawn(partial(_call, function, args, kwargs), None, True))


@diverts(_thread, "start_joinable_thread")
def _start_joinable(
    original: Function, function: Any, handle: Any = None, daemon: Any = True
) -> Any:
    if _is_bootstrap(function):
        return _start_owned(function)
    if handle is not None or not callable(function):  # only an OS thread can use that handle
        return original(function, handle, daemon)
    return _Handle(_spawn(partial(_call, function, (), {}), None, bool(daemon)))


def _is_a_servant(thread: threading.Thread) -> bool:
    return thread.name.startswith(("qt-blocking", "qt-core-", "qt-stalls"))


@afterwards
def _hide_servants() -> None:
    """Or a program that joins every thread it can find would wait for them."""

    @wraps(_enumerate)
    def enumerate() -> list[threading.Thread]:
        return [thread for thread in _enumerate() if not _is_a_servant(thread)]

    _threading["enumerate"] = enumerate
    _threading["active_count"] = wraps(threading.active_count)(lambda: len(enumerate()))


@diverts(_thread, "_count", always=True)
def _count(original: Function) -> Any:
    return original() + len(_living) - sum(map(_is_a_servant, _enumerate()))


@diverts(_thread, "stack_size", always=True)
def _set_stack_size(original: Function, size: int = 0, /) -> Any:
    """Our threads take it too. Small stacks share their page tables."""
    global _stack_size
    earlier = original(size)
    _stack_size = min(max(size, 256 << 10), lib.QT_STACK_MAX) if size else None
    return earlier


def wait_for_others() -> None:
    """For the threads of the caller's run that are not daemons."""
    caller = _native.caller()
    while caller and caller._run:
        others = [one for one in caller._run.threads() if one is not caller and not one._daemon]
        if not others:
            break
        for thread in others:
            thread._wait(None)


if sys.version_info >= (3, 13):

    @diverts(_thread._ThreadHandle, "join")
    def _join_os_thread(original: Function, handle: Any, timeout: Any = None, /) -> None:
        waits = handle.ident not in (0, _thread.get_ident())
        if not waits or not (timeout is None or is_duration(timeout)):
            original(handle, timeout)
        elif keep_trying(handle.is_done, timeout):
            original(handle)

    @diverts(_thread, "_shutdown")
    def _shut_down(original: Function) -> None:
        """Our threads run on while an OS thread is waited for, and either may start more."""
        while True:
            wait_for_others()
            staying = [
                thread
                for thread in threading.enumerate()
                if not thread.daemon and thread.is_alive() and _is_os_thread(thread)
            ]
            if not staying:
                return original()  # type: ignore[no-any-return]
            staying[0].join()

    def _is_os_thread(thread: threading.Thread) -> bool:
        return not is_ours(thread.ident or 1) and thread is not threading.current_thread()

else:

    @afterwards
    def _do_without_thread_states() -> None:
        """Up to 3.12, threading learns of a thread's end from its thread state."""
        set_lock, wait = _Thread._set_tstate_lock, _Thread._wait_for_tstate_lock
        shutdown = _threading["_shutdown"]

        def _set_tstate_lock(self: Any) -> None:
            if not is_ours(_thread.get_ident()):
                set_lock(self)
            elif self._tstate_lock is None:  # the child of a fork is making its main thread
                self._tstate_lock = _thread.allocate_lock()
                self._tstate_lock.acquire()

        def _wait_for_tstate_lock(self: Any, block: bool = True, timeout: float = -1) -> None:
            """The original takes the thread for ended if the wait is interrupted."""
            if not (block and _native.caller() and (lock := self._tstate_lock)):
                wait(self, block, timeout)
                return
            if handle := vars(self).get(_HANDLE):
                handle.join(timeout)
            else:
                keep_trying(lambda: not lock.locked(), None if timeout < 0 else timeout)
            if not lock.locked():
                wait(self, False)

        def _shutdown() -> None:
            shutdown()
            wait_for_others()

        _Thread._set_tstate_lock = _set_tstate_lock
        _Thread._wait_for_tstate_lock = _wait_for_tstate_lock
        _threading["_shutdown"] = _shutdown


@afterwards
def _learn_stack_size() -> None:
    _thread.stack_size(_thread.stack_size())
