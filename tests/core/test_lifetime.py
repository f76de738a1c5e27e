"""Fibers that are dropped. test_collector.py has cycles, and test_thread_exit.py the rest."""

import gc
import queue
import threading
import weakref

import pytest

import qt
from qt import threads
from tests.support import (
    SMALLEST,
    check_python,
    drop_on_thread,
    logging_exit,
    pause,
    started,
    unraisable,
)

pytestmark = pytest.mark.leaks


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
    drop_on_thread(holder)
    assert log == []
    qt.Fiber(int).switch()
    assert log == [threading.get_ident()]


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


def test_weak_reference_can_rescue_a_fiber_dropped_on_another_thread():
    log = []
    holder = [started(logging_exit, log)]
    reference = weakref.ref(holder[0])
    drop_on_thread(holder)
    rescued = reference()
    qt.current()
    assert (rescued.state, log) == ("parked", [])
    del rescued
    assert len(log) == 1


def test_long_chain_of_parked_parents_unwinds_without_recursion():
    log = []

    def chain(main):
        last = main
        for _ in range(3000):
            last = qt.Fiber(logging_exit, parent=last)
            last.switch(log, qt.current().switch)

    started(chain, qt.current(), stack_size=256 << 10)
    assert len(log) == 3000


@pytest.mark.parametrize(
    "look",
    [
        "qt.fibers()",
        "qt.dump(io.StringIO())",
        "attempt(stack.close)",
        "attempt(lambda: stack.close(force=True))",
        "attempt(lambda: qt.QT_SP(stack))",
        "attempt(lambda: qt.QT_BLOCK(slice, 0, 0, qt.ffi.cast('void *', sp)))",
    ],
)
@pytest.mark.parametrize("parked", [False, True])
def test_fiber_whose_deallocation_is_deferred_is_not_revived(look, parked):
    """From CPython 3.14, that of any container is, all over the smallest stack."""
    source = f"""
        import contextlib, io, traceback

        def attempt(action):
            with contextlib.suppress(qt.SwitchError):
                action()

        def wait():
            try:
                qt.current().parent.switch()
            finally:
                log.append("unwound")

        def body(stack, sp):
            holder.clear()
            {look}

        log = []
        for _ in range(20):
            holder = [qt.Fiber(wait)]
            if {parked}:
                holder[0].switch()
            qt.Fiber(body, stack_size=64 << 10).switch(holder[0].stack, holder[0].sp or 8)
            [[qt.Fiber(print)] for _ in range(100)]
        print(len(qt.fibers()), len(log))
    """
    assert check_python(source, options=["-X", "dev"]) == f"1 {20 * parked}\n"


def test_failed_thread_whose_deallocation_is_deferred_is_reported_once():
    def main():
        holder.append(threads.spawn(lambda: 1 / 0))
        threads.yield_now()

    def run_and_drop():
        threads.run(lambda: (main(), holder.clear()))

    holder = []
    with unraisable() as messages:
        qt.Fiber(run_and_drop, stack_size=SMALLEST).switch()
        gc.collect()
    assert messages == ["division by zero"]
