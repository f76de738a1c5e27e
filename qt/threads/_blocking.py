"""The OS threads that a run starts: for bound threads, and for calls that block in the kernel."""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, Generic, TypeVar, TypeVarTuple

from qt._core import on_thread_stack
from qt.threads._scheduler import Channel, Event, Semaphore, current
from qt.threads._support import GRACE, ChannelClosed, countdown

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

MOST_BUSY = 512
MOST_IDLE = 64  # starting an OS thread costs as much as ten calls
MOST_LOOKUPS = 16

_sizing = threading.Lock()  # threading.stack_size is the whole process's
os.register_at_fork(after_in_child=_sizing._at_fork_reinit)  # type: ignore[attr-defined]


def start_os_thread(thread: threading.Thread) -> None:
    """Nothing can switch on that stack, so threads.patch leaves the call alone."""
    on_thread_stack(thread.start)


class Call(Generic[T]):
    result: T

    def __init__(self, fn: Callable[..., T], args: tuple[Any, ...]) -> None:
        self.fn, self.args = fn, args
        self.context = contextvars.copy_context()
        self.exception: BaseException | None = None
        self.done = Event()

    def perform(self) -> None:
        try:
            self.result = self.context.run(self.fn, *self.args)
        except BaseException as exception:
            self.exception = exception


class Helpers:
    """Each call that is queued has a helper that is free for it.

    Only one is being woken at any time, and it wakes the next if it leaves a call in the queue. So
    a burst of short calls wakes few. An idle helper waits on a channel, where it does not hide a
    deadlock.
    """

    def __init__(self) -> None:
        self.lookups = Semaphore(MOST_LOOKUPS)
        self._room = Semaphore(MOST_BUSY)
        self._calls: deque[Call[Any]] = deque()
        self._wakeups: Channel[None] = Channel(MOST_BUSY)
        self._is_waking = False
        self._idle = Semaphore(0)
        self._started: dict[threading.Thread, None] = {}
        self._in_call: set[threading.Thread] = set()

    def start(self, target: Callable[[], None], name: str, stack_size: int = 0) -> None:
        if len(self._started) % 64 == 63:
            for old in list(self._started):
                if old.ident and not old.is_alive():
                    self._started.pop(old, None)
        thread = threading.Thread(target=target, name=name, daemon=True)
        if stack_size:
            with _sizing:
                usual = threading.stack_size(max(stack_size, 256 << 10))
                try:
                    start_os_thread(thread)
                finally:
                    threading.stack_size(usual)
        else:
            start_os_thread(thread)
        self._started[thread] = None

    def _wake_one(self) -> None:
        if self._calls and not self._is_waking:
            try:
                self._is_waking = True
                self._wakeups.send(None, timeout=0)
            except ChannelClosed:  # which has woken them all
                pass

    def _serve(self) -> None:
        for _ in self._wakeups:
            self._is_waking = False
            if not self._perform_calls():
                return
        self._perform_calls()

    def _perform_calls(self) -> bool:
        """Returns whether this helper is still wanted."""
        thread, stays = threading.current_thread(), True
        while stays:
            try:
                call = self._calls.popleft()
            except IndexError:
                break
            self._wake_one()
            self._in_call.add(thread)
            call.perform()
            self._in_call.discard(thread)
            if stays := self._idle.value < MOST_IDLE:
                self._idle.release()
            self._room.release()
            call.done.set()
            del call
        return stays

    def submit(self, call: Call[Any]) -> None:
        self._room.acquire()
        try:
            if not self._idle.acquire(blocking=False):
                self.start(self._serve, "qt-blocking")
        except BaseException:
            self._room.release()
            raise
        self._calls.append(call)
        self._wake_one()

    def close(self, *, wait: bool) -> None:
        """Nobody waits for a call whose caller was cancelled."""
        self._wakeups.close()
        all_returned = self._room.value == MOST_BUSY
        left = countdown(0 if not wait else None if all_returned else GRACE)
        for thread in list(self._started):
            if thread not in self._in_call:
                thread.join(left())


def blocking(fn: Callable[[*Ts], T], /, *args: *Ts) -> T:
    """Call fn(*args) on another OS thread, and block only this thread until it returns."""
    run = current()._run
    if not run or not (helpers := run.helpers):
        return fn(*args)
    call = Call(fn, args)
    helpers.submit(call)
    call.done.wait()
    if call.exception is None:
        return call.result
    try:
        raise call.exception
    finally:
        del call  # or the traceback would be part of a cycle


def look_up(fn: Callable[[*Ts], T], /, *args: *Ts) -> T:
    """`blocking`, for the resolver. A crowd of clients must not start a crowd of OS threads."""
    run = current()._run
    if not run or not (helpers := run.helpers):
        return fn(*args)
    with helpers.lookups:
        return blocking(fn, *args)
