"""Random programs must do the same on greenlet and on qt.greenlet."""

import contextlib
import gc
import io
import sys
import traceback
import weakref

import greenlet as real
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

import qt.greenlet

SLOTS = 4
MAIN = SLOTS


class Boom(Exception):
    pass


class World:
    """Greenlets in numbered slots. Whichever one is running carries out the next instruction."""

    def __init__(self, api):
        self.api = api
        self.slots = [None] * SLOTS + [api.getcurrent()]
        self.made = []  # weak references
        self.trace = []
        self.program = []

    def name(self, greenlet):
        return None if greenlet is None else getattr(greenlet, "number", "main")

    def log(self, event, value=None):
        self.trace.append((self.name(self.api.getcurrent()), event, self.describe(value)))

    def describe(self, value):
        if isinstance(value, tuple):
            return tuple(map(self.describe, value))
        return type(value).__name__ if isinstance(value, BaseException) else value

    def on_switch(self, event, pair):
        self.trace.append((event, *map(self.name, pair)))

    def run(self, program, traced):
        self.program = list(program)
        hook, sys.unraisablehook = sys.unraisablehook, lambda e: self.log("lost", e.exc_value)
        self.api.settrace(self.on_switch if traced else None)
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                while self.program:
                    self.step()
        finally:
            self.api.settrace(None)
            sys.unraisablehook = hook

    def body(self, catches, *args, **kwargs):
        self.log("started", (args, kwargs))
        try:
            while True:
                ending = self.step(catches)
                if ending == "return":
                    return (len(self.trace),)
                if ending:
                    raise self.exception(ending)
        finally:
            self.log("ended", sys.exc_info()[1])

    def step(self, catches=BaseException):
        operation, *arguments = self.program.pop(0) if self.program else ("switch", MAIN, (), {})
        if operation == "end":
            return arguments[0]
        try:
            self.log(operation, getattr(self, operation)(*arguments))
        except catches as error:
            self.log("caught", error)

    def exception(self, kind):
        return Boom if kind == "error" else self.api.GreenletExit

    def at(self, slot):
        return self.slots[MAIN] if self.slots[slot] is None else self.slots[slot]

    def create(self, slot, catches, parent):
        new = self.api.greenlet(lambda *args, **kwargs: self.body(catches, *args, **kwargs))
        new.number = len(self.made)
        self.made.append(weakref.ref(new))
        if parent is not None:
            new.parent = self.at(parent)
        self.slots[slot] = new
        del new

    def switch(self, slot, args, kwargs):
        return self.at(slot).switch(*args, **kwargs)

    def throw(self, slot, kind):
        return self.at(slot).throw(self.exception(kind))

    def reparent(self, slot, parent):
        self.at(slot).parent = self.at(parent)

    def drop(self, slot):
        self.slots[slot] = None

    def collect(self):
        gc.collect(0)

    def census(self):
        living = [reference() for reference in self.made]
        return [
            (self.name(g), bool(g), g.dead, self.name(g.parent), g.gr_frame is None)
            for g in living
            if g is not None
        ]

    def finish(self):
        for reference in self.made:
            if greenlet := reference():
                greenlet.parent = self.slots[MAIN]
                self.program = [("end", "return")]
                greenlet.switch()


slot = st.integers(0, SLOTS - 1)
anyone = st.integers(0, MAIN)
kind = st.sampled_from(["error", "exit"])
arguments = st.lists(st.sampled_from([1, None, (2,)]), max_size=2).map(tuple)
creation = st.tuples(st.just("create"), slot, st.sampled_from([(), Exception]), st.none() | anyone)
switching = st.tuples(st.just("switch"), anyone, arguments, st.sampled_from([{}, {"key": 3}]))
instruction = st.one_of(
    creation,
    switching,
    st.tuples(st.just("switch"), slot, st.just(()), st.just({})),
    st.tuples(st.just("throw"), anyone, kind),
    st.tuples(st.just("reparent"), anyone, anyone),
    st.tuples(st.just("drop"), slot),
    st.tuples(st.just("collect")),
    st.tuples(st.just("end"), st.just("return") | kind),
)


class TwoWorlds(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        gc.collect(0)
        gc.freeze()  # with no GIL there are no generations, and Hypothesis keeps much
        gc.disable()
        self.worlds = World(real), World(qt.greenlet)
        self.run([("create", number, Exception, None) for number in range(SLOTS)], False)

    @rule(program=st.lists(instruction, min_size=1, max_size=8), traced=st.booleans())
    def run(self, program, traced):
        for world in self.worlds:
            world.run(program, traced)

    @invariant()
    def agree(self):
        theirs, ours = self.worlds
        assert ours.trace == theirs.trace
        assert ours.census() == theirs.census()

    def teardown(self):
        for world in self.worlds:
            world.finish()
        gc.enable()


def test_the_peer_is_the_real_greenlet():
    assert real.greenlet is not qt.greenlet.greenlet


TestTraces = TwoWorlds.TestCase
TestTraces.settings = settings(
    max_examples=200, stateful_step_count=20, deadline=None, suppress_health_check=list(HealthCheck)
)


def test_thrown_instance_has_the_same_traceback_on_both():
    def catch(api):
        try:
            api.getcurrent().parent.switch()
        except Boom as error:
            return len(traceback.extract_tb(error.__traceback__))

    def depth(api, pass_traceback):
        try:
            raise Boom
        except Boom as error:
            catcher = api.greenlet(catch)
            catcher.switch(api)
            return catcher.throw(error, None, error.__traceback__ if pass_traceback else None)

    for pass_traceback in (False, True):
        assert depth(qt.greenlet, pass_traceback) == depth(real, pass_traceback)
