"""Fibers that are dropped, collected, or left behind by their OS thread."""

import functools
import gc
import queue
import threading
import weakref

import pytest

import qt
from qt import threads
from tests.support import on_thread, pause, started, unraisable

pytestmark = pytest.mark.leaks


class Thing:
    pass


def logging_exit(log, function=pause):
    try:
        function()
    finally:
        log.append(threading.get_ident())


def test_dropped_fiber_unwinds_at_once():
    log = []
    fiber = started(logging_exit, log)
    del fiber
    assert log == [threading.get_ident()]


def test_drop_keeps_the_exception_in_flight():
    log = []
    with pytest.raises(ZeroDivisionError):
        [started(logging_exit, log), 1 / 0]
    assert len(log) == 1


def test_fiber_dropped_on_another_thread_unwinds_on_its_own():
    log = []
    holder = [started(logging_exit, log)]
    on_thread(holder.clear)
    assert log == []
    qt.Fiber(int).switch()
    assert log == [threading.get_ident()]


def hold_in_local(main):
    me = qt.current()
    main.switch()
    return me


def hold_in_argument(main):
    main.switch(qt.current())


def hold_in_value_stack(main):
    return [qt.current(), main.switch()]


def hold_across_python_call(main):
    return [qt.current(), (lambda: main.switch())()]


def hold_in_cell(main):
    me = qt.current()
    (lambda: (main.switch(), me))()


def hold_across_c_call(main):
    me = qt.current()
    next(map(lambda _: main.switch(), [0]))
    return me


def hold_through_partial(main):
    me = qt.current()
    functools.partial(main.switch, None)()
    return me


def hold_outside_generator(main):
    def generator():
        yield main.switch()

    me, running = qt.current(), generator()
    return next(running), me


def hold_in_attribute(main):
    class Worker:
        def run(self):
            self.fiber = qt.current()
            main.switch()

    Worker().run()


def hold_in_handled_exception(main):
    try:
        raise KeyError(qt.current())
    except KeyError:
        main.switch()


@pytest.mark.parametrize("hold", [f for name, f in list(globals().items()) if "hold_" in name])
def test_collector_finds_a_fiber_that_only_holds_itself(hold):
    log = []
    fiber = qt.Fiber(logging_exit)
    fiber.switch(log, functools.partial(hold, qt.current()))
    reference = weakref.ref(fiber)
    gc.collect()
    assert log == []
    del fiber
    gc.collect()
    assert (len(log), reference()) == (1, None)


def test_collector_finds_two_fibers_that_hold_each_other():
    log, main = [], qt.current()

    def outer():
        qt.Fiber(logging_exit).switch(log, main.switch)

    qt.Fiber(logging_exit).switch(log, outer)
    gc.collect()
    assert len(log) == 2


def test_collector_leaves_the_locals_of_a_live_fiber():
    def body():
        thing = Thing()
        thing.cycle = thing
        pause(weakref.ref(thing))
        return thing.cycle is thing

    fiber = qt.Fiber(body)
    reference = fiber.switch()
    gc.collect()
    assert reference() is not None
    assert fiber.switch()


def test_fiber_that_ignores_being_dropped_is_reported_and_kept():
    def body():
        try:
            pause()
        except qt.FiberExit:
            return pause()

    with unraisable() as messages:
        started(body, name="stubborn")
        gc.collect()
    (survivor,) = (fiber for fiber in qt.fibers() if fiber.name == "stubborn")
    assert "ignored FiberExit" in messages[0]
    assert survivor.switch(4) == 4


def test_fiber_resurrected_before_it_starts_still_unwinds_when_dropped():
    saved, log = [], []

    class Saver:
        def __del__(self):
            saved.append(self.fiber)

    saver = Saver()
    saver.cycle, saver.fiber = saver, qt.Fiber(logging_exit)
    del saver
    gc.collect()
    saved[0].switch(log)
    assert log == []
    saved.clear()
    assert len(log) == 1


def test_exiting_thread_unwinds_and_frees_its_fibers():
    log = []

    def body():
        thing = Thing()
        log.append(weakref.ref(thing))
        try:
            logging_exit(log)
        finally:
            pause()  # even a `finally` that parks again

    with unraisable():
        ident, parked, new, main = on_thread(
            lambda: (threading.get_ident(), started(body), qt.Fiber(body), qt.current())
        )
    assert log[1:] == [ident]
    assert log[0]() is None
    for fiber in (parked, new, main):
        assert fiber.dead
        with pytest.raises(qt.SwitchError, match="its thread has exited"):
            fiber.switch()


def test_threads_switch_side_by_side():
    results = queue.SimpleQueue()

    def work():
        def add():
            total = 0
            while True:
                total += pause(total)

        fiber = started(add)
        results.put([fiber.switch(n) for n in range(3000)][-1])

    threads = [threading.Thread(target=work) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [results.get_nowait() for _ in threads] == [sum(range(3000))] * 4


def test_fiber_that_closed_a_scheduled_thread_is_not_kept_by_it():
    """The thread's end goes to its scheduler, so the closer stays parked until it is dropped."""
    log = []

    def main():
        qt.Fiber(logging_exit).switch(log, qt.current().close)

    with pytest.raises(qt.FiberExit):
        threads.run(main)
    gc.collect()
    assert len(log) == 1


def test_thread_local_data_set_while_unwinding_at_thread_exit_is_freed():
    local, kept, references = threading.local(), [], []

    def body():
        try:
            pause()
        finally:
            local.value = set()
            references.append(weakref.ref(local.value))

    on_thread(lambda: kept.append(started(body)))
    assert [reference() for reference in references] == [None]
