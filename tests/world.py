"""Runs arbitrary programs over Fiber and QT_*, misuse included.

A program is a queue of steps, and whichever fiber is running takes the next. A step is an
operation, the place to do it from, and two numbers that choose its operands among all that exist.
"""

import contextlib
import contextvars
import gc
import io
import mmap
import sys
import threading
import traceback
from collections import deque

import qt
from qt.greenlet import getcurrent, greenlet
from tests.support import SMALLEST, foreign, on_thread, unraisable

SIZE = SMALLEST + (192 << 10)
variable = contextvars.ContextVar("variable", default=None)


class Thrown(Exception):
    pass


class Finish(BaseException):
    """Makes the running fiber return."""


class Address(int):
    """A value that names the fiber that it was sent to."""


OPERATIONS, PLACES = {}, {}


def among(table):
    return lambda function: table.setdefault(function.__name__, function)


def pick(items, number):
    return items[number % len(items)] if items else None


def main_fiber():
    fiber = qt.current()
    while fiber.parent:
        fiber = fiber.parent
    return fiber


class World:
    reporting = staticmethod(unraisable)

    def __init__(self):
        self.fibers, self.sps, self.storage = [qt.current()], [], []
        self.others = set(qt.fibers())
        self.steps = deque()
        self.started = self.ended = 0
        self.faults = []  # kept here, since an assertion could land anywhere or be swallowed

    def expect(self, condition, what):
        if not condition:
            self.faults.append(what + "\n" + "".join(traceback.format_stack()))

    def run(self, steps):
        self.steps.extend(steps)
        with self.reporting():
            while self.steps:
                with contextlib.suppress(Finish, qt.FiberExit):
                    self.step()
        assert not self.faults, self.faults[0]
        assert {f for f in self.fibers if f.state == "running"} <= {qt.current()}

    def close(self):
        """Drops everything. Each body that began must then have run its `finally`."""
        with self.reporting():
            while gc.collect() or self.fibers or self.sps or self.storage or self.alive():
                self.fibers, self.sps, self.storage = [], [], []
                # These switched away while they were being closed, or from inside a collection.
                if not gc.collect() and self.alive():
                    self.guarded(self.alive().pop().close)
        assert not self.faults, self.faults[0]
        assert self.started == self.ended

    def as_garbage(self, action):
        return Finalized(action)

    def alive(self):
        return set(qt.fibers()) - self.others

    def step(self):
        if self.steps:
            operation, place, a, b = self.steps.popleft()
            self.guarded(
                PLACES[place], self, lambda: self.guarded(OPERATIONS[operation], self, a, b)
            )

    def guarded(self, function, *args):
        """Whatever runs meanwhile, the caller must get back its own state and its own values."""
        before = id(qt.current()), variable.get(), id(sys.exception()), id(sys._getframe(1))
        try:
            value = function(*args)
            self.expect(not isinstance(value, Address) or value == before[0], "misdelivered")
        except (Thrown, RuntimeError, TypeError, ValueError):
            pass
        except Exception:
            self.expect(False, traceback.format_exc())
        after = id(qt.current()), variable.get(), id(sys.exception()), id(sys._getframe(1))
        self.expect(before == after, "state changed")

    def visit_main(self):
        try:
            return main_fiber().switch()
        except qt.SwitchError as error:
            if "collector is waiting" in str(error):  # so this fiber can only end
                raise Finish from None
            raise

    def body(self, *args):
        self.started += 1
        variable.set(self.started)
        try:
            while self.steps or main_fiber() is not qt.current():
                self.guarded(self.step if self.steps else self.visit_main)
        except Finish:
            pass
        finally:
            self.ended += 1
            with contextlib.suppress(Finish):
                self.step()

    def helper(self, old, how, _):
        if old is not None and how != 0:
            self.sps.append(old)
        if how == 1:
            raise Thrown
        if how == 2:
            with contextlib.suppress(Finish):
                self.step()

    # Fibers.

    @among(OPERATIONS)
    def create(self, a, b):
        fiber = qt.Fiber(self.body, pick([None, SIZE, SIZE, -1], b), parent=pick(self.fibers, a))
        self.fibers.append(fiber)

    @among(OPERATIONS)
    def start(self, a, b):
        self.fibers.append(qt.Fiber(self.body, SIZE))
        self.fibers[-1].switch()

    @among(OPERATIONS)
    def switch(self, a, b):
        if self.fibers:
            dead = pick(self.fibers, a).dead
            value = pick(self.fibers, a).switch(Address(id(pick(self.fibers, a))))
            self.expect(not dead, "switched to a dead fiber")
            return value

    @among(OPERATIONS)
    def throw(self, a, b):
        if self.fibers:
            return pick(self.fibers, a).throw(pick([Thrown, Thrown(), qt.FiberExit, 1], b))

    @among(OPERATIONS)
    def close_fiber(self, a, b):
        if fiber := pick(self.fibers, a):
            fiber.close()
            self.expect(fiber.dead, "close() returned early")

    @among(OPERATIONS)
    def reparent(self, a, b):
        if self.fibers:
            pick(self.fibers, a).parent = pick(self.fibers, b)

    @among(OPERATIONS)
    def inspect(self, a, b):
        if fiber := pick(self.fibers, a):
            self.expect((fiber.sp is not None) == (fiber.state == "parked"), "sp without a frame")
            repr([fiber, fiber.context, self.sps, gc.get_referents(fiber)[:0]])
            traceback.extract_stack(fiber.frame, limit=None if fiber.frame else 0)
            if fiber.stack:
                self.storage.append(fiber.stack)

    @among(OPERATIONS)
    def adopt(self, a, b):
        self.fibers.append(qt.current())

    @among(OPERATIONS)
    def finish(self, a, b):
        raise Finish

    @among(OPERATIONS)
    def drop(self, a, b):
        if items := pick([self.fibers, self.sps, self.storage], b):
            items.pop(a % len(items))

    @among(OPERATIONS)
    def collect(self, a, b):
        gc.collect()

    @among(OPERATIONS)
    def collect_elsewhere(self, a, b):
        on_thread(gc.collect, a % 3)

    @among(OPERATIONS)
    def make_garbage(self, a, b):
        qt.Fiber(lambda: (qt.current(), self.body()), SIZE).switch()

    @among(OPERATIONS)
    def list_all(self, a, b):
        if b % 2:
            self.fibers.append(pick([f for f in qt.fibers() if f not in self.others], a))
            self.fibers = [*filter(None, self.fibers)]
        else:
            qt.dump(io.StringIO())

    @among(OPERATIONS)
    def drop_on_a_small_stack(self, a, b):
        """From CPython 3.14 the deallocation is deferred, and the fiber listed meanwhile."""

        def drop():
            self.drop(a, 0)
            return len(qt.fibers())

        if sys.version_info >= (3, 14):  # before that, it would unwind here, with too few levels
            qt.Fiber(drop, 64 << 10).switch()

    @among(OPERATIONS)
    def leave_behind(self, a, b):
        """An OS thread exits with a fiber or a greenlet parked, perhaps by a late finalizer."""

        def wait():
            me = a % 2 and (qt.current(), getcurrent())
            return me, qt.current().parent.switch()

        def park():
            left.append((qt.Fiber, greenlet)[b % 2](wait))
            left[-1].switch()
            self.fibers.append(qt.current())

        def work():
            if b // 2 % 3:
                (local if b // 2 % 3 == 1 else getcurrent()).late = Finalized(park)
            else:
                park()

        left, local = [], threading.local()
        on_thread(work)
        self.expect(len(qt.fibers()) and left[0].dead, "outlived its thread")

    @among(OPERATIONS)
    def recurse(self, a, b):
        def endless(_):
            list(map(endless, [0]))

        limit, hook = sys.getrecursionlimit(), sys.unraisablehook
        set_limit = pick([sys.setrecursionlimit, lambda n: on_thread(sys.setrecursionlimit, n)], b)
        try:
            sys.unraisablehook = id  # one in Python could not be called at the limit
            set_limit(pick([300, 1000, 4000], a))
            with contextlib.suppress(RecursionError):
                endless(0)
        finally:
            sys.setrecursionlimit(limit)
            sys.unraisablehook = hook

    @among(OPERATIONS)
    def discard_compiled_code(self, a, b):
        """A change of tracing invalidates all of the JIT's code, and compiling more frees it."""
        sys.settrace(sys.gettrace() or (lambda *event: None))
        sys.settrace(None)
        for _ in range(a):
            exec("for i in range(5000): pass", {})

    # QT_*.

    @among(OPERATIONS)
    def allocate(self, a, b):
        make = pick([qt.Stack, lambda size: mmap.mmap(-1, size), bytes], a)
        self.storage.append(make(pick([SIZE, SIZE, 4096], b)))

    @among(OPERATIONS)
    def close_stack(self, a, b):
        if isinstance(stack := pick(self.storage, a), qt.Stack):
            stack.close(force=b % 2 == 0)

    @among(OPERATIONS)
    def empty_sp(self, a, b):
        self.sps.append(qt.QT_SP(pick(self.storage, a)))

    @among(OPERATIONS)
    def prepare(self, a, b):
        if b % 4:
            sp = pick(self.sps, a)
        else:
            self.storage.append(qt.Stack(SIZE))
            sp = qt.QT_SP(self.storage[-1])
        if a % 3 == 0:
            self.sps.append(qt.QT_ARGS(sp, None, None, None, self.body))
        elif a % 3 == 1:
            self.sps.append(qt.QT_VARGS(sp, (), None, None, self.body, self.body))
        else:
            self.sps.append(qt.QT_ARGS(sp, None, None, None, foreign().just_return))

    @among(OPERATIONS)
    def spawn(self, a, b):
        self.prepare(a % 2, 0)
        qt.QT_BLOCK(self.helper, b % 5, None, self.sps.pop())

    @among(OPERATIONS)
    def block(self, a, b):
        return qt.QT_BLOCK(self.helper, b % 5, None, pick(self.sps, ~a))

    @among(OPERATIONS)
    def abort(self, a, b):
        qt.QT_ABORT(self.helper, b % 5, None, pick(self.sps, ~a))

    # Places.

    @among(PLACES)
    def directly(self, action):
        action()

    @among(PLACES)
    def under_c(self, action):
        sorted([0], key=lambda _: action())

    @among(PLACES)
    def in_generator(self, action):
        next(action() for _ in [0])

    @among(PLACES)
    def in_handler(self, action):
        try:
            raise Thrown
        except Thrown:
            action()

    @among(PLACES)
    def in_finalizer(self, action):
        self.as_garbage(action)

    @among(PLACES)
    def in_collection(self, action):
        garbage = [self.as_garbage(action)]
        garbage.append(garbage)
        del garbage
        gc.collect()

    @among(PLACES)
    def in_tracer(self, action):
        def tracer(*event):
            sys.settrace(None)
            action()

        sys.settrace(tracer)
        try:
            (lambda: None)()
        finally:
            sys.settrace(None)

    @among(PLACES)
    def in_hot_loop(self, action):
        """With the JIT on, the call is from a side exit's code."""
        for number, function in enumerate([int] * 12_000 + [action]):
            if number > 5000 and number % 2 == 0:
                function()

    @among(PLACES)
    def on_thread_stack(self, action):
        qt.on_thread_stack(action)

    @among(PLACES)
    def on_another_thread(self, action):
        on_thread(action)


class Finalized:
    def __init__(self, action):
        self.action = action

    def __del__(self):
        self.action()
