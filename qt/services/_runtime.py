"""Preemption, engines, stopping the world and message boxes."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, TypeVarTuple, final

from qt import threads
from qt._clib import ffi, lib
from qt.services import _services
from qt.threads._native import _argument, _function_address

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

LONGEST = 2**55  # nanoseconds or steps


def _nanoseconds(seconds: float, what: str) -> int:
    if not 0 < seconds <= LONGEST / 1e9:
        raise ValueError(f"{what} must be a positive number of seconds up to a year, not {seconds}")
    return min(math.ceil(seconds * 1e9), LONGEST)


def set_preemption(*, by_priority: bool = True, time_slice: float | None = None) -> None:
    """Say when the process's Python and C threads give way at a safepoint.

    With `by_priority` they do to a runnable thread of higher priority, and after `time_slice`
    seconds to one of the same.
    """
    nanoseconds = 0 if time_slice is None else _nanoseconds(time_slice, "time_slice")
    lib.qt_preempt_configure(bool(by_priority), nanoseconds)


@final
class Engine:
    """Threads that take turns as one. A turn lasts for `budget` seconds, or for `steps`."""

    __module__ = "qt.services"
    __slots__ = ("_counts_steps", "_engine")

    def __init__(
        self,
        budget: float | None = None,
        *,
        steps: int | None = None,
        parent: "Engine | None" = None,
    ) -> None:
        if budget is not None and steps is None:
            amount = _nanoseconds(budget, "budget")
        elif budget is not None or steps is None:
            raise TypeError("an engine takes either a budget in seconds, or steps")
        elif not 0 < (amount := operator.index(steps)) <= LONGEST:
            raise ValueError(f"steps must be from 1 to 2**55, not {steps}")
        self._counts_steps: bool = steps is not None
        if parent is not None and not isinstance(parent, Engine):
            raise TypeError(f"parent must be an Engine or None, not {type(parent).__name__}")
        if parent and parent._counts_steps != self._counts_steps:
            raise ValueError("an engine and its parent must both count seconds, or both steps")
        self._engine: _services.Engine = _services.Engine(
            parent._engine if parent else None, amount, self._counts_steps
        )

    def spawn(
        self,
        fn: Callable[[*Ts], T],
        /,
        *args: *Ts,
        priority: int = 0,
        name: str | None = None,
        stack_size: int | str | None = None,
        daemon: bool = False,
    ) -> threads.Thread[T]:
        """Start a thread in this engine. The threads that it spawns are in it too."""
        if not callable(fn):
            raise TypeError(f"a thread's function must be callable, not {type(fn).__name__}")

        def run_in_engine() -> T:
            self.enter()
            return fn(*args)

        return threads.spawn(
            run_in_engine, priority=priority, name=name, stack_size=stack_size, daemon=daemon
        )

    def enter(self) -> None:
        """Move the calling thread to this engine, and wait for its turn."""
        _services.enter_engine(self._engine)

    @staticmethod
    def leave() -> None:
        """Take the calling thread out of whichever engine it is in."""
        _services.enter_engine(None)

    @property
    def used(self) -> float:
        """The seconds or steps of all turns that have ended, with those of inner engines."""
        return self._engine.used if self._counts_steps else self._engine.used / 1e9

    @property
    def pointer(self) -> object:
        """A `qt_engine_t *` for C threads, which keeps the engine alive."""
        engine = self._engine
        return ffi.gc(ffi.cast("qt_engine_t *", engine.address), lambda _: engine)


class LiveStack(NamedTuple):
    """Where a C thread may be keeping pointers: from `low` up to `high`, and in `words`."""

    handle: int  # its qt_thread_t
    thread: threads.Thread[Any] | None  # if this run's spawn_native started it
    low: int
    high: int
    words: tuple[int, ...]


LiveStack.__module__ = "qt.services"


def describe(stacks: list[tuple[int, int, int, bytes]]) -> list[LiveStack]:
    """For StoppedWorld.stacks."""
    run = threads.current()._run
    known = {thread._id: thread for thread in run.threads()} if run else {}
    return [
        LiveStack(handle, known.get(handle), low, high, tuple(memoryview(words).cast("P")))
        for handle, low, high, words in stacks
    ]


def stop_world(timeout: float | None = None) -> _services.StoppedWorld:
    """A context manager, within which every C thread is parked, frozen or in a region."""
    return _services.StoppedWorld(timeout)


def call_on_worker(
    worker: int, function: object, pointer: object = None, *, timeout: float | None = None
) -> int:
    """Have that worker call `void *function(void *pointer)`, and return the result."""
    argument, _keep = _argument(pointer)
    if not 0 <= operator.index(worker) < lib.QT_WORKERS_MAX:
        raise ValueError(f"there is no worker {worker}")
    return _services.call_worker(worker, _function_address(function), argument, timeout)
