"""Locks and queues. threading, queue and concurrent.futures build the rest from these."""

import _multiprocessing
import _queue
import _thread
import sys
import threading
from types import FrameType
from typing import Any

from qt.threads._patch import _native
from qt.threads._patch.plan import (
    Function,
    afterwards,
    diverts,
    is_duration,
    keep_trying,
    originals,
)
from qt.threads._scheduler import current
from qt.threads._scopes import shield
from qt.threads._support import Cancelled

_Lock, _RLock, _Queue = _thread.LockType, _thread.RLock, _queue.SimpleQueue

diverts(_Lock, "acquire acquire_lock __enter__")(_native.acquire)
diverts(_Lock, "release release_lock __exit__", always=True)(_native.release)
diverts(_RLock, "acquire __enter__", always=True)(_native.acquire)
diverts(_RLock, "release __exit__ _release_save", always=True)(_native.release)
diverts(_RLock, "_is_owned _recursion_count", always=True)(_native.as_thread)


@diverts(_RLock, "_acquire_restore", always=True)
def _acquire_restore(original: Function, lock: Any, state: tuple[int, int]) -> None:
    if _native.caller():
        _native.retake(lock, state[0])
    else:
        _native.as_thread(original, lock, state)


def _retake_plain_lock(self: Any, _: None) -> None:
    if type(self._lock) is _Lock and _native.caller():
        _native.retake(self._lock, 1)
    else:
        self._lock.acquire()


@afterwards
def _use_locks() -> None:
    held = _RLock()
    originals[_RLock, "acquire"](held)
    _native.use_locks(
        originals[_Lock, "acquire"], originals[_Lock, "release"], originals[_RLock, "acquire"], held
    )
    _native.speed_up_condition(threading.Condition)
    threading.Condition._acquire_restore = _retake_plain_lock  # type: ignore[attr-defined]


# SimpleQueue, on which the workers of a ThreadPoolExecutor wait.

_NOTHING = object()

diverts(_Queue, "put put_nowait", always=True)(_native.then_unpark)


@diverts(_Queue, "get")
def _get(original: Function, queue: Any, block: bool = True, timeout: Any = None) -> Any:
    def attempt() -> Any:
        try:
            return _NOTHING if queue.empty() else original(queue, False)
        except _queue.Empty:  # another core was quicker
            return _NOTHING

    if not block or not (timeout is None or is_duration(timeout)):
        _native.fidget()
        return original(queue, block, timeout)
    if (item := attempt()) is not _NOTHING:
        return item
    frame = sys._getframe().f_back
    place = frame and (frame.f_globals.get("__name__"), frame.f_code.co_name)
    if frame and place == ("concurrent.futures.thread", "_worker"):
        return _wait_for_work(queue, attempt, frame)
    if (item := _native.park(queue, attempt, _NOTHING, timeout, False)) is _NOTHING:
        return original(queue, False)
    return item


def _wait_for_work(queue: Any, attempt: Function, worker: FrameType) -> Any:
    """A run does not wait for an idle worker, and the pool can start another after it."""
    try:
        run = current()._run
        if run and run.unwinding:  # its last job has taken its cancellation
            raise Cancelled
        return _native.park(queue, attempt, _NOTHING, None, True)
    except Cancelled:
        worker.f_globals["_base"].LOGGER.addFilter(_is_news)
        if executor := worker.f_locals["executor_reference"]():
            with shield(), executor._shutdown_lock:  # a new set, since shutdown may be in the old
                executor._threads = executor._threads - {threading.current_thread()}
                executor._idle_semaphore = threading.Semaphore(0)
        raise


def _is_news(record: Any) -> bool:
    return not (record.exc_info and record.exc_info[0] is Cancelled)


# multiprocessing's locks. A recursive one knows its owner only by the OS thread.

_SemLock = _multiprocessing.SemLock
_RECURSIVE = 0
_owners: dict[int, int] = {}  # by the id of the lock


@diverts(_SemLock, "acquire __enter__")
def _acquire(original: Function, lock: Any, block: bool = True, timeout: Any = None) -> bool:
    def attempt() -> bool:
        if lock.kind != _RECURSIVE:
            return bool(originals[_SemLock, "acquire"](lock, False))
        ident = _thread.get_ident()
        if lock._is_mine() and _owners.get(id(lock), ident) != ident:
            return False
        if got := bool(originals[_SemLock, "acquire"](lock, False)):
            _owners[id(lock)] = ident
        return got

    return keep_trying(attempt, timeout if block else 0)


@diverts(_SemLock, "release __exit__")
def _release(original: Function, lock: Any, *args: Any) -> None:
    if lock.kind == _RECURSIVE and lock._is_mine():
        if _owners.get(id(lock)) not in (None, _thread.get_ident()):
            raise AssertionError("attempt to release recursive lock not owned by thread")
        if lock._count() == 1:
            _owners.pop(id(lock), None)
    original(lock, *args)
