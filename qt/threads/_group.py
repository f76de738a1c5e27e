"""Threads that cannot outlive a block."""

import os
import sys
from _thread import RLock
from collections.abc import Callable
from typing import Any, NoReturn, Self, TypedDict, TypeVar, TypeVarTuple, Unpack, final

from qt._glue import FiberExit
from qt.threads._native import spawn_native
from qt.threads._scheduler import Thread, current, spawn
from qt.threads._scopes import cancellation, chain, is_under_way, resume, take_back
from qt.threads._support import GRACE, Cancelled, countdown, is_from_join

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_URGENT = KeyboardInterrupt | SystemExit


_process = object()


def _enter_child() -> None:
    global _process
    _process = object()


os.register_at_fork(after_in_child=_enter_child)


class _NativeOptions(TypedDict, total=False):
    priority: int
    bound: bool
    name: str | None
    stack_size: int | str | None
    daemon: bool


class _Options(_NativeOptions, total=False):
    stay: bool


@final
class Group:
    """A context manager that waits for the threads spawned through it.

    If one of them fails, or the block does, the rest are cancelled, and every failure is raised in
    one ExceptionGroup.
    """

    __module__ = "qt.threads"

    _own_lock: RLock
    _process: object

    def __init__(self) -> None:
        self._owner: Thread[Any] | None = None
        self._children: dict[Thread[Any], None] = {}
        self._failures: list[BaseException] = []
        self._cancellation: Cancelled | None = None  # what interrupts the block
        self._in_block = self._open = False
        self._renew_lock()
        self._handled: BaseException | None = None  # when the block began
        self._shields = 0

    def spawn(
        self, fn: Callable[[*Ts], T], /, *args: *Ts, **options: Unpack[_Options]
    ) -> Thread[T]:
        """threads.spawn, for a thread of this group."""
        with self._lock:
            if not self._open:
                self._refuse()
            return self._adopt(spawn(fn, *args, **options))

    def spawn_native(
        self, function: object, pointer: object = None, **options: Unpack[_NativeOptions]
    ) -> Thread[int]:
        """threads.spawn_native, for a thread of this group."""
        with self._lock:
            if not self._open:
                self._refuse()
            return self._adopt(spawn_native(function, pointer, **options))

    def cancel(self) -> None:
        """Cancel the group's threads and its block. That alone raises nothing outside it."""
        with self._lock:
            if self._cancellation:
                return
            self._cancellation = cancellation("by its group", self._shields)
            for child in list(self._children):
                child.cancel()
            if self._owner and self._in_block:
                self._owner._interrupt(self._cancellation)

    @property
    def _lock(self) -> RLock:
        """Between cores, and never held across a wait. A fork leaves its holder behind."""
        if self._process is not _process:
            self._renew_lock()
        return self._own_lock

    def _renew_lock(self) -> None:
        try:
            self._own_lock, self._process = RLock(), _process
        except RuntimeError:  # as CPython says it up to 3.12
            raise MemoryError from None

    def _refuse(self) -> NoReturn:
        if not self._owner:
            raise RuntimeError("a Group can spawn only once it has been entered: use `with`")
        raise RuntimeError("a Group can spawn only until its `with` block has been left")

    def _adopt(self, child: Thread[T]) -> Thread[T]:
        self._children[child] = None
        if self._cancellation:
            child.cancel()
        child._on_end(self._settle)
        return child

    def _settle(self, child: Thread[Any]) -> None:
        """Called when a child ends, and again by the owner, should Ctrl-C have cut that short."""
        failure = child._take_failure()
        if failure is not None:
            self._record(failure)
        self._children.pop(child, None)

    def _record(self, failure: BaseException) -> None:
        self._failures.append(failure)
        self.cancel()

    def __enter__(self) -> Self:
        if self._owner:
            raise RuntimeError("a Group can be entered only once")
        self._owner = current()
        self._handled, self._shields = sys.exception(), self._owner._shields
        self._in_block = self._open = True
        return self

    def _close_if_empty(self) -> bool:
        with self._lock:
            self._open = bool(self._children)
            return not self._open

    def _wait(self, interruptions: list[BaseException]) -> None:
        """Whatever interrupts the wait cancels the children, and is kept for afterwards."""
        patience = None
        while not self._close_if_empty():
            for child in list(self._children):
                if not patience and any(isinstance(i, _URGENT) for i in interruptions):
                    patience = countdown(GRACE)
                left = patience() if patience else None
                try:
                    child._wait(GRACE if child._is_hosted and left is not None else left)
                except TimeoutError:
                    if child._is_hosted and child._run:
                        child._run.hurry()
                    else:
                        self._children.pop(child, None)
                except RuntimeError:  # this is no place to block
                    self.cancel()
                    raise
                except BaseException as interruption:
                    if interruption is not self._cancellation:
                        interruptions.append(interruption)
                    self.cancel()
                else:
                    if child in self._children:
                        self._settle(child)

    def __exit__(self, kind: object, exception: BaseException | None, traceback: object) -> bool:
        owner = self._owner
        if not owner:
            raise RuntimeError("the Group has not been entered")
        with self._lock:
            self._in_block = False
        if self._cancellation:
            take_back(owner, self._cancellation)
        handled, self._handled = self._handled, None
        interruptions: list[BaseException] = []
        if exception is not None:
            if self._cancellation and (exception is self._cancellation or is_from_join(exception)):
                # The second comes from a child that the group has cancelled.
                interruptions += filter(is_under_way, chain(exception, handled))
            elif isinstance(exception, _URGENT | GeneratorExit | FiberExit | Cancelled):
                interruptions += [
                    exception,
                    *filter(is_under_way, chain(exception.__context__, handled)),
                ]
                self.cancel()
            else:
                self._record(exception)
        try:
            self._wait(interruptions)
        finally:
            self._open = False
            if self._cancellation:
                self._cancellation._is_over = True
        if not (self._failures or interruptions):
            return True
        failures = list({id(failure): failure for failure in self._failures}.values())
        self._failures = []
        group = BaseExceptionGroup("threads of a Group failed", failures) if failures else None

        # Only one exception can be raised. The other interruptions wait for the next blocking call.
        first = next((i for i in interruptions if not isinstance(i, Cancelled)), None)
        if first is None and group is None and interruptions:
            first = interruptions[0]
        carried = {id(one) for one in chain(first)}
        for interruption in filter(is_under_way, interruptions):
            if id(interruption) not in carried:
                owner._interrupt(interruption)
        if first is not None and group is not None:
            first.__cause__ = group
        if first is not None and first is not exception:
            resume(first)
        if first is not None:
            return False
        if group is not None:
            raise group from None
        return True
