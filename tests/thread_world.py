"""Runs arbitrary programs over qt.threads, misuse included.

A run is a list of scripts, one for each thread. Locks, channels and thread handles outlive the run,
so later runs meet stale ones. No step waits for real time: a run ends, or is found deadlocked.
"""

import contextlib
import ctypes
import gc
import itertools
import traceback
from collections import Counter, deque

import qt
from qt import threads
from tests.support import on_thread, unraisable
from tests.world import Thrown, among, pick

STEPS = {}
EXPECTED = (Thrown, RuntimeError, TimeoutError, TypeError, ValueError, threads.ChannelClosed)
libc = ctypes.CDLL(None)


class ThreadWorld:
    def __init__(self):
        self.locks = [threads.Lock(), threads.RLock(), threads.Condition()]
        self.mutex, self.inside = threads.Lock(), 0
        self.rwlock, self.semaphore = threads.RWLock(), threads.Semaphore()
        self.event = threads.Event()
        self.channels = [threads.Channel(), threads.Channel(1), threads.Channel(3)]
        self.handles, self.fibers, self.scripts = [], [], deque()
        self.numbers, self.sent, self.received = itertools.count(), Counter(), Counter()
        self.started = self.ended = 0
        self.faults = []

    def run(self, scripts, seed):
        self.scripts.extend(scripts)
        with unraisable(), self.guarded(), contextlib.suppress(threads.Cancelled):
            threads.run(self.main, seed=seed)
        self.scripts.clear()
        if self.fibers:
            with unraisable():  # one may be parked under a lock that only its thread could release
                self.fibers.clear()
                gc.collect()
        assert not self.faults, self.faults[0]
        assert all(thread.state == "zombie" for thread in self.handles)
        assert (self.started, self.inside) == (self.ended, 0)

    def close(self):
        for channel in self.channels:
            channel.close()
            self.received.update(channel)
        with unraisable():
            self.handles.clear()
            gc.collect()
        assert self.received == self.sent

    @contextlib.contextmanager
    def guarded(self):
        try:
            yield
        except (*EXPECTED, BaseExceptionGroup):
            pass
        except Exception:
            self.faults.append(traceback.format_exc())

    def main(self):
        while self.scripts:
            self.spawn(0, 0, None)

    def body(self, script):
        self.started += 1
        steps = deque(script)

        def next_step():
            if steps:
                name, a, b = steps.popleft()
                STEPS[name](self, a, b, next_step)

        try:
            while steps:
                fails = steps[0][0] == "fail"
                with contextlib.nullcontext() if fails else self.guarded():
                    next_step()
        finally:
            self.ended += 1

    def new_thread(self, spawn, number):
        if self.scripts:
            self.handles.append(spawn(self.body, self.scripts.popleft(), priority=number % 3 // 2))

    # Each step gets two numbers, and a function that performs the step after it.

    @among(STEPS)
    def spawn(self, a, b, inner):
        self.new_thread(threads.spawn, a)

    @among(STEPS)
    def spawn_native(self, a, b, inner):
        if threads.spawn_native(libc.labs, -a).join() != a:
            self.faults.append("wrong result from a C thread")

    @among(STEPS)
    def group(self, a, b, inner):
        self.scripts.extend([[("fail", 0, 0)], [("recv", a, 0)]][b % 3 :])
        with threads.Group() as group:
            self.new_thread(group.spawn, a)
            self.new_thread(group.spawn, b)
            inner()

    @among(STEPS)
    def fail(self, a, b, inner):
        raise Thrown

    @among(STEPS)
    def yield_now(self, a, b, inner):
        threads.yield_now()

    @among(STEPS)
    def control(self, a, b, inner):
        thread = pick(self.handles, a)
        pick([thread.cancel, thread.stop, thread.resume, thread.join, lambda: thread.join(0)], b)()

    @among(STEPS)
    def set_priority(self, a, b, inner):
        pick(self.handles, a).priority = pick([0, 1, 2, 1 << 20, None], b)

    @among(STEPS)
    def timeout(self, a, b, inner):
        with threads.timeout(0):
            inner()

    @among(STEPS)
    def exclusive(self, a, b, inner):
        with self.mutex:
            self.inside += 1
            try:
                if self.inside != 1:
                    self.faults.append("two threads hold one lock")
                inner()
            finally:
                self.inside -= 1

    @among(STEPS)
    def hold(self, a, b, inner):
        with pick([*self.locks, self.semaphore, self.rwlock.read(), self.rwlock.write()], a):
            inner()

    @among(STEPS)
    def unbalanced(self, a, b, inner):
        lock, rwlock, condition = pick(self.locks, a), self.rwlock, self.locks[2]
        calls = [lock.acquire, lock.release, rwlock.release_read, rwlock.release_write]
        pick([*calls, condition.wait, condition.notify, self.semaphore.release], b)()

    @among(STEPS)
    def signal(self, a, b, inner):
        pick([self.event.set, self.event.clear, self.event.wait], a)()

    @among(STEPS)
    def send(self, a, b, inner):
        number = next(self.numbers)
        pick(self.channels, a).send(number, pick([None, None, 0], b))
        self.sent[number] += 1

    @among(STEPS)
    def recv(self, a, b, inner):
        number = pick(self.channels, a).recv(pick([None, None, 0], b))
        self.received[number] += 1

    @among(STEPS)
    def select(self, a, b, inner):
        number = next(self.numbers)
        index, value = threads.select(pick(self.channels, a), (pick(self.channels, b), number))
        (self.sent if index else self.received)[number if index else value] += 1

    @among(STEPS)
    def close_channel(self, a, b, inner):
        if b == 0:
            pick(self.channels, a).close()

    @among(STEPS)
    def collect(self, a, b, inner):
        gc.collect()

    # Places that a thread package does not expect to be used from.

    @among(STEPS)
    def in_fiber(self, a, b, inner):
        qt.Fiber(inner).switch()

    @among(STEPS)
    def in_nested_run(self, a, b, inner):
        threads.run(inner)

    @among(STEPS)
    def in_helper(self, a, b, inner):
        sp = qt.QT_ARGS(qt.QT_SP(qt.Stack()), None, None, None, lambda *_: None)
        qt.QT_BLOCK(lambda *_: inner(), None, None, sp)

    @among(STEPS)
    def from_os_thread(self, a, b, inner):
        thread = pick(self.handles, a)
        on_thread(pick([thread.cancel, thread.stop, thread.resume, self.event.set], b))

    @among(STEPS)
    def meddle(self, a, b, inner):
        """Resumes or ends another thread's fiber behind the scheduler's back."""
        self.fibers.append(qt.current())
        fiber = pick([*self.fibers, qt.current().parent], a)
        pick([fiber.switch, fiber.close, lambda: fiber.throw(Thrown)], b)()
