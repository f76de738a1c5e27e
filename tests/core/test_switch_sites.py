"""Switching from places where the interpreter is in the middle of something."""

import gc
import importlib
import signal
import sys
import traceback
import weakref

import pytest

import qt
from tests.support import pause, started

pytestmark = pytest.mark.leaks


class Pauses:
    def __del__(self):
        pause("inside")


def in_finalizer():
    Pauses()


def in_weakref_callback():
    thing = set()
    reference = weakref.ref(thing, lambda _: pause("inside"))
    del thing
    assert reference() is None


def in_collection():
    gc.collect()
    thing = Pauses()
    thing.cycle = thing
    del thing
    gc.collect()


def in_signal_handler():
    previous = signal.signal(signal.SIGUSR1, lambda *_: pause("inside"))
    try:
        signal.raise_signal(signal.SIGUSR1)
    finally:
        signal.signal(signal.SIGUSR1, previous)


def in_sort_key():
    assert sorted([3, 1, 2], key=lambda n: pause("inside") if n == 1 else n) == [1, 2, 3]


def in_exception_constructor():
    class Slow(Exception):
        def __init__(self):
            pause("inside")

    with pytest.raises(Slow):
        raise Slow


SITES = [in_finalizer, in_weakref_callback, in_collection, in_signal_handler, in_sort_key]


@pytest.mark.parametrize("site", [*SITES, in_exception_constructor])
def test_fiber_parks_and_resumes(site):
    fiber = qt.Fiber(site)
    assert fiber.switch() == "inside"
    gc.collect()
    assert qt.Fiber(sorted).switch([2, 1]) == [1, 2]
    fiber.switch(0)
    assert fiber.dead


def test_others_free_garbage_while_the_collecting_fiber_is_parked():
    class Shares:
        def __del__(self):
            pause(self.lists)

    def body():
        gc.collect()
        thing = Shares()
        thing.cycle, thing.lists = thing, [[] for _ in range(10)]
        del thing
        gc.collect()

    fiber = qt.Fiber(body)
    fiber.switch().clear()
    fiber.switch()
    assert fiber.dead


def test_fiber_parks_inside_an_import(tmp_path):
    (tmp_path / "pausing.py").write_text("import qt\nvalue = qt.current().parent.switch()\n")
    (tmp_path / "plain.py").write_text("value = 2\n")
    sys.path.insert(0, str(tmp_path))
    try:
        fiber = started(importlib.import_module, "pausing")
        assert importlib.import_module("plain").value == 2
        assert fiber.switch(1).value == 1
    finally:
        sys.path.pop(0)
        del sys.modules["pausing"], sys.modules["plain"]


def test_generator_that_runs_in_a_parked_fiber_cannot_be_resumed_elsewhere():
    def numbers():
        yield pause()
        yield 2

    generator = numbers()
    fiber = started(next, generator)
    gc.collect()
    with pytest.raises(ValueError, match="already executing"):
        next(generator)
    assert (fiber.switch(1), next(generator)) == (1, 2)


def test_coroutine_that_runs_in_a_parked_fiber_cannot_be_resumed_elsewhere():
    async def work():
        return pause()

    coroutine = work()
    fiber = started(coroutine.send, None)
    with pytest.raises(ValueError, match="already executing"):
        coroutine.send(None)
    with pytest.raises(StopIteration, match="5"):
        fiber.switch(5)


def test_ctrl_c_inside_a_fiber_has_a_readable_traceback():
    def busy():
        signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            qt.Fiber(busy).switch()
    finally:
        signal.signal(signal.SIGINT, previous)
    lines = [entry.line for entry in traceback.extract_tb(caught.tb)]
    assert lines == ["qt.Fiber(busy).switch()", "signal.raise_signal(signal.SIGINT)"]
