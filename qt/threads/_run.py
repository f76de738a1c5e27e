"""threads.run: when it ends, and what it does about failure."""

import operator
import os
import sys
import threading
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, TypeVarTuple

from qt.threads import _cores, _deadlock, _pool, _stalls
from qt.threads._scheduler import Run, Thread, spawn
from qt.threads._support import GRACE, Cancelled, countdown

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

# Threads that are still deadlocked after this many cancellations are left as they are.
MOST_DEADLOCKS = 16


class _Supervisor:
    """Runs between the turns of threads, whenever one that matters ends or all are idle."""

    def __init__(self, scheduler: Run, main: Thread[Any]) -> None:
        self.scheduler, self.main = scheduler, main
        self.error: BaseException | None = None  # what run raises, whatever becomes of main
        self.unwinding = self.given_up = False
        self.deadlocks = 0
        self.patience: Callable[[], float | None] | None = None  # set by Ctrl-C

    def supervise(self) -> None:
        while not self.given_up:
            try:
                while not self.given_up and not self.scheduler.empty:
                    self.step()
                return
            except BaseException as exception:
                self.on_alarm(exception)

    def unwind(self, cause: BaseException | None) -> None:
        self.unwinding = True
        if isinstance(cause, KeyboardInterrupt | SystemExit):
            self.patience = countdown(GRACE)
        self.scheduler.unwind()

    def step(self) -> None:
        if not self.unwinding and self.main._exception is not None:
            self.unwind(self.main._exception)
        elif not self.scheduler.essential:
            self.unwind(None)
        if self.scheduler.drive():
            return
        if _deadlock.is_deadlocked(self.scheduler):
            self.on_deadlock()
        elif self.patience and (left := self.patience() or 0) <= 0:
            self.on_delay(-left)

    def on_delay(self, seconds: float) -> None:
        """Ctrl-C's grace ended that long ago. A core that is held up gets as long again."""
        held_up = self.scheduler.hurry()
        waiting = [thread for thread in self.scheduler.threads() if thread._is_hosted]
        if held_up and seconds > GRACE:
            waiting = [thread for thread in waiting if thread.core not in {None, *held_up}]
        self.given_up = not waiting

    def on_deadlock(self) -> None:
        if self.error is None and self.main._exception is None:
            self.error = _deadlock.report(self.scheduler)
        self.deadlocks += 1
        self.given_up = self.deadlocks > MOST_DEADLOCKS
        if not self.given_up:
            self.unwind(None)
            if self.deadlocks > MOST_DEADLOCKS // 2:  # their locks will never be released
                self.scheduler.break_conditions()

    def on_alarm(self, exception: BaseException) -> None:
        """A signal handler has raised it while no thread was running, or main was not there."""
        if not self.unwinding and self.main.state != "zombie":
            self.main._interrupt(exception)
            return
        self.given_up = self.patience is not None or isinstance(exception, MemoryError)
        self.error = exception
        self.unwind(exception)


def seed_from_environment() -> int | None:
    text = os.environ.get("QUICKTHREADS_SEED")
    try:
        return int(text) if text else None
    except ValueError:
        raise ValueError(f"QUICKTHREADS_SEED must be an integer, not {text!r}") from None


def run(
    main: Callable[[*Ts], T],
    /,
    *args: *Ts,
    cores: int | None = 1,
    workers: int | None = None,
    seed: int | None = None,
    stalls: float | None = None,
) -> T:
    """Run main(*args) as a thread, wait for every thread but daemons, and return main's result.

    `cores` is how many OS threads run the Python threads; None is one for each usable CPU.
    `workers` is how many C threads should run at once. A `seed` shuffles the order in which
    runnable threads of equal priority take their turns. A thread that holds up its core for
    `stalls` seconds is reported on stderr.
    """
    seed = seed_from_environment() if seed is None else operator.index(seed)
    others = _cores.OtherCores(cores)
    scheduler = Run(seed, 1 + others.count)
    try:
        scheduler.open()
        others.start(scheduler, serve, is_daemon=threading.current_thread().daemon)
        with _pool.configured(workers, seed), _stalls.reported(scheduler, stalls):
            thread = spawn(main, *args, name="main")
            supervisor = _Supervisor(scheduler, thread)
            supervisor.supervise()
        if supervisor.error is not None:
            raise supervisor.error
        return thread.join(0)
    finally:
        tidy = scheduler.empty and not isinstance(sys.exception(), KeyboardInterrupt)
        try:
            close(scheduler)
        finally:
            others.join(None if tidy else GRACE)


def serve(scheduler: Run) -> None:
    """The loop of each core but the first."""
    alarm = None
    while not scheduler.closed and not scheduler.is_first_core:
        try:
            while not scheduler.closed and not scheduler.is_first_core:
                scheduler.drive()
        except Cancelled:  # it was meant for a thread that held the core up
            pass
        except BaseException as exception:
            if not scheduler.is_first_core:
                raise
            alarm = exception
    if scheduler.is_first_core and scheduler.main:  # this is the child of a fork
        try:
            wind_up(scheduler, alarm)
        except SystemExit as request:
            exit_child(request.code)


def exit_child(code: object) -> NoReturn:
    """Only the first OS thread can end the interpreter, and it is not here."""
    try:
        if not isinstance(code, int | None):
            print(code, file=sys.stderr)
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(code & 255 if isinstance(code, int) else code is not None)


def wind_up(scheduler: Run, error: BaseException | None) -> None:
    """Does the rest for a call of run whose stack is damaged, or stayed behind in a fork."""
    try:
        if scheduler.main:
            supervisor = _Supervisor(scheduler, scheduler.main)
            supervisor.error = error
            if error is not None:
                supervisor.unwind(error)
            supervisor.supervise()
            error = supervisor.error if error is None else error
        if error is not None:
            raise error
    finally:
        close(scheduler)


def close(scheduler: Run) -> None:
    helpers, tidy = scheduler.helpers if scheduler.has_helpers else None, scheduler.empty
    try:
        scheduler.close()
    finally:
        if helpers:
            helpers.close(wait=tidy)
