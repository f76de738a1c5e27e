"""Random programs that use greenlets as fibers and fibers as greenlets, misuse included."""

import contextlib
import gc
import io
import os
import random

import pytest

import qt
from qt.greenlet import GreenletExit, error, getcurrent, greenlet, settrace
from tests.support import on_thread, unraisable

PROGRAMS = int(os.environ.get("QUICKTHREADS_TEST_PROGRAMS", "150"))
REFUSALS = (error, qt.SwitchError, RuntimeError, ValueError, AttributeError, KeyError)


class Program:
    """Whichever fiber is running takes the next step: in its body, a finalizer or a tracer."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.steps_left = 60
        self.faces, self.fibers = [getcurrent()], [qt.current()]
        self.wrong = []
        self.started = self.ended = 0

    def body(self, *values):
        self.started += 1
        try:
            while self.steps_left > 0 and self.random.random() < 0.9:
                self.step()
        finally:
            self.ended += 1

    def step(self):
        if self.steps_left <= 0:
            return
        self.steps_left -= 1
        before = id(qt.current())
        with contextlib.suppress(*REFUSALS):
            self.random.choice(OPERATIONS)(self)
        if id(qt.current()) != before or not getcurrent() or getcurrent().gr_frame:
            self.wrong.append(self.steps_left)

    def face(self):
        return self.random.choice(self.faces)

    def fiber(self):
        return self.random.choice(self.fibers)

    def drop(self, pool):
        if len(pool) > 1:
            del pool[self.random.randrange(1, len(pool))]


class Finalizer:
    def __init__(self, program):
        self.program = program

    def __del__(self):
        self.program.step()


class Fickle(greenlet):
    __slots__ = ("slot",)

    def __getattribute__(self, name):
        if name == "run":
            self.slot.program.step()
        return super().__getattribute__(name)


def new_fickle(p):
    p.faces.append(new := Fickle(p.body))
    new.slot = Finalizer(p)


OPERATIONS = [
    *[lambda p: p.faces.append(greenlet(p.body, p.face()))] * 2,
    *[lambda p: p.face().switch(1)] * 4,
    *[lambda p: p.fiber().switch(1)] * 2,
    new_fickle,
    lambda p: p.faces.append(greenlet()),
    lambda p: p.fibers.append(qt.Fiber(p.body, parent=p.fiber())),
    lambda p: p.faces.append(getcurrent()),
    lambda p: p.fibers.append(qt.current()),
    lambda p: p.faces.append(p.face().parent or p.face()),
    lambda p: p.fibers.append(p.fiber().parent or p.fiber()),
    lambda p: p.face().throw(KeyError),
    lambda p: p.face().throw(),
    lambda p: p.fiber().throw(KeyError),
    lambda p: p.fiber().close(),
    lambda p: setattr(p.face(), "parent", p.face()),
    lambda p: setattr(p.fiber(), "parent", p.fiber()),
    lambda p: setattr(p.face(), "attribute", Finalizer(p)),
    lambda p: p.faces.append(on_thread(greenlet, p.body)),
    *[lambda p: p.drop(p.faces), lambda p: p.drop(p.fibers)] * 2,
    lambda p: p.fiber().stack,
    lambda p: repr(p.face().gr_frame),
    lambda p: gc.collect(0),
    lambda p: settrace(lambda event, pair: p.step()),
    lambda p: settrace(None),
]


def run(seed):
    program, others = Program(seed), qt.fibers()
    while program.steps_left > 0:
        with contextlib.suppress(GreenletExit, qt.FiberExit):
            program.step()
    settrace(None)
    for fiber in qt.fibers() * 5:  # one that is parked in a finalizer swallows the exception
        if fiber.parent and fiber not in others:
            with contextlib.suppress(*REFUSALS, GreenletExit):
                fiber.close()
    vars(getcurrent()).clear()
    return program.wrong, program.started - program.ended


@pytest.mark.leaks
def test_each_step_comes_back_to_its_own_fiber_and_every_body_ends():
    with unraisable(), contextlib.redirect_stderr(io.StringIO()):
        for seed in range(PROGRAMS):
            assert run(seed) == ([], 0), seed
