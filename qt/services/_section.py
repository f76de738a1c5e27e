"""The continuation guard, for handlers that signal.signal has installed.

It does not use the C one. Python runs handlers only between bytecodes, so no atomic operation is
needed, and the C guard spins while a job runs, which it must not do with the GIL held.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TypeVarTuple, final

Ts = TypeVarTuple("Ts")


@final
class Section:
    """A critical section that puts off the work of signal handlers, and masks no signal."""

    __module__ = "qt.services"
    __slots__ = ("_depth", "_jobs", "_running")

    def __init__(self) -> None:
        self._depth = 0
        self._running = False
        self._jobs: deque[Callable[[], object]] = deque()

    def avert(self) -> None:
        """Enter. This nests."""
        self._depth += 1

    def admit(self) -> None:
        """Leave. The last to do so runs the jobs that were put off."""
        if not self._depth:
            raise RuntimeError("cannot admit: nobody is in this section")
        self._depth -= 1
        self._run_jobs()

    def relay(self, fn: Callable[[*Ts], object], /, *args: *Ts) -> None:
        """Call fn(*args) now or, if that would interrupt the section or a job, right after it."""
        self._jobs.append(partial(fn, *args))
        self._run_jobs()

    __enter__ = avert

    def __exit__(self, *exception: object) -> None:
        self.admit()

    def _run_jobs(self) -> None:
        errors = []
        while self._jobs and not self._depth and not self._running:
            try:
                self._running = True
                if self._jobs:  # or else a handler has been quicker
                    self._jobs.popleft()()
            except BaseException as error:
                errors.append(error)
            finally:
                self._running = False
        if len(errors) > 1:
            raise BaseExceptionGroup("jobs of a section failed", errors)
        if errors:
            raise errors.pop()
