"""Parked fibers that only garbage refers to."""

import contextlib
import functools
import gc
import operator
import sys
import threading
import weakref

import pytest

import qt
from qt import threads
from qt.greenlet import getcurrent, greenlet
from tests.support import Thing, check_python, logging_exit, on_thread, pause, started, unraisable

pytestmark = pytest.mark.leaks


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


def garbage(body, *args):
    """Parks body(*args) on a fiber that only its own frame refers to."""

    def hold():
        me = qt.current()
        return body(*args), me

    started(hold)


def collects_cycles():
    thing = Thing()
    thing.me, reference = thing, weakref.ref(thing)
    del thing
    gc.collect()
    return reference() is None


@pytest.fixture(autouse=True)
def only_explicit_passes():
    gc.disable()
    yield
    gc.enable()


# When it unwinds.


@pytest.mark.parametrize("how", ["in a cycle", "held by a cycle", "dropped by a finalizer"])
def test_fiber_unwinds_after_the_pass_and_before_collect_returns(how):
    class Holder:
        def __del__(self):
            if how == "dropped by a finalizer":
                outside.clear()
            qt.current()
            log.append("finalizer")

    def body():
        try:
            pause()
        finally:
            log.append("unwound")

    def note(phase, info):
        log.append(phase)

    log, outside, holder = [], [], Holder()
    holder.me = holder
    if how == "in a cycle":
        garbage(body)
    elif how == "held by a cycle":
        holder.fiber = started(body)
    else:
        outside.append(started(body))
    del holder
    callbacks = gc.callbacks[:]
    gc.callbacks.append(note)
    try:
        gc.collect()
    finally:
        gc.callbacks.remove(note)
    assert log == ["start", "finalizer", "stop", "unwound"]
    assert (gc.callbacks, gc.garbage) == (callbacks, [])


def test_greenlet_that_a_cycle_holds_unwinds_after_the_pass():
    class Holder:
        def __del__(self):
            del self.child
            log.append("finalizer")

    log, holder = [], Holder()
    holder.me, holder.child = holder, greenlet(logging_exit)
    holder.child.switch(log, getcurrent().switch)
    del holder
    gc.collect()
    assert log == ["finalizer", threading.get_ident()]


def test_nothing_that_it_reaches_is_finalized_before_it_has_unwound():
    class Resource:
        def __del__(self):
            log.append("resource")

    @contextlib.contextmanager
    def managed():
        try:
            yield
        finally:
            log.append(f"manager saw {sys.exception()!r}")

    def running():
        try:
            yield pause()
        finally:
            log.append("generator")

    def body(box):
        box.fiber = qt.current()
        with managed():
            try:
                next(box.generator)
            finally:
                log.append(reference() is box.resource)

    log, box = [], Thing()  # these are older than the fiber, so would be finalized first
    box.resource, box.generator = Resource(), running()
    reference = weakref.ref(box.resource)
    started(body, box)
    del box
    gc.collect()
    assert log == ["generator", True, "manager saw FiberExit()", "resource"]


def test_owner_unwinds_before_the_fiber_that_it_owns():
    def owner():
        worker = qt.Fiber(lambda: pause() + 1)
        worker.switch()
        try:
            pause()
        finally:
            log.append(worker.switch(1))

    log = []
    garbage(owner)
    gc.collect()
    assert log == [2]


def test_fiber_found_by_another_thread_s_pass_unwinds_on_its_own():
    log = []
    garbage(logging_exit, log)
    on_thread(gc.collect)
    assert log == []
    qt.current()
    assert log == [threading.get_ident()]


def test_fiber_that_runs_during_another_thread_s_pass_is_spared_and_found_again():
    class Slow:
        def __del__(self):
            collecting.set()
            running.wait()

    def body():
        pause()
        running.set()
        collector.join()
        logging_exit(log)

    log, collecting, running, slow = [], threading.Event(), threading.Event(), Slow()
    slow.me = slow
    garbage(body)
    del slow
    collector = threading.Thread(target=gc.collect)
    collector.start()
    collecting.wait()
    qt.fibers()[-1].switch()
    assert log == []
    gc.collect()
    assert len(log) == 1


@pytest.mark.parametrize("ender", ["the pass", "a finalizer"])
def test_pass_in_the_middle_of_a_walk_of_its_frames_leaves_them_whole(ender):
    """CPython 3.11 collects inside an allocation, and f_back allocates."""
    check_python(f"""
        import gc, sys

        class Closer:
            def __del__(self):
                self.fiber.close()

        def descend(depth):
            return descend(depth - 1) if depth else main.switch(sys._getframe())

        def body():
            me = qt.current()
            descend(60)

        main = qt.current()
        for threshold in range(20, 200):
            gc.collect()
            gc.set_threshold(threshold)
            closer = Closer()
            closer.fiber = qt.Fiber(body)
            frame, frames = closer.fiber.switch(), []
            if {ender == "a finalizer"}:
                closer.me = closer
            else:
                closer.fiber = qt.Fiber(int)
            del closer
            while frame:
                frames.append(frame)
                frame = frame.f_back
            qt.Fiber(lambda *args: main.switch()).switch(*range(300))
            assert [frame.f_code.co_name for frame in frames] == ["descend"] * 61 + ["body"]
    """)


def test_without_our_callback_a_fiber_leaks_and_stays_whole():
    source = """
        import gc

        def body():
            me, items = qt.current(), [[1]]
            me.parent.switch()
            return items

        qt.Fiber(body).switch()
        gc.callbacks.clear()
        gc.collect()
        print(qt.fibers()[-1].switch())
        gc.garbage.clear()
    """
    assert check_python(source) == "[[1]]\n"


def test_fiber_is_found_later_if_our_callback_is_skipped_once():
    def leave(phase, info):
        if phase == "stop":
            gc.callbacks.remove(leave)

    log = []
    garbage(logging_exit, log)
    gc.callbacks.insert(0, leave)
    gc.collect()
    gc.collect()
    assert (len(log), gc.garbage) == (1, [])


# A `finally` that switches.


@pytest.mark.parametrize("target", ["ancestor", "sibling", "by its end"])
def test_control_cannot_leave_the_fiber_that_the_collector_interrupted(target):
    def body():
        try:
            pause()
        finally:
            if target == "by its end":
                child = qt.Fiber(lambda: setattr(qt.current(), "parent", main))
                child.switch()
            else:
                (main if target == "ancestor" else sibling).switch("astray")

    def worker():
        gc.collect()
        return "done"

    main, sibling = qt.current(), started(lambda: pause(pause()))
    garbage(body)
    with unraisable() as messages:
        assert qt.Fiber(worker).switch() == "done"
        for fiber in qt.fibers()[2:]:
            fiber.close()
    assert len(messages) == 1
    assert ("ignored FiberExit" if target == "by its end" else "collector") in messages[0]
    assert collects_cycles()


def test_finally_can_run_its_own_fibers_and_close_any():
    def body():
        try:
            pause()
        finally:
            log.append(list(qt.iterate(lambda emit: emit(1))))
            others.pop().close()
            others.clear()
            log.append(qt.Fiber(abs).switch(-2))

    log, ended = [], []
    others = [started(logging_exit, ended) for _ in range(2)]
    garbage(body)
    gc.collect()
    assert (log, len(ended)) == ([[1], 2], 2)


def test_finally_can_block_as_the_thread_that_collected():
    def body():
        try:
            pause()
        finally:
            log.append(channel.recv())

    def main():
        garbage(body)
        threads.spawn(channel.send, "sent")
        gc.collect()

    log, channel = [], threads.Channel()
    threads.run(main)
    assert log == ["sent"]


# What the frames are taken to own.


def as_weakref_callback(kept, switch):
    table = {}
    for last in [False] * 100 + [True]:  # until the store is specialised
        table["key"] = Thing()
        watch = weakref.ref(table["key"], switch if last else None)
        table["key"] = kept.pop() if last else None
    return watch


def lent_by_partial(kept, switch):
    functools.partial(switch, kept.pop())()


def lent_under_other_wrappers(kept, switch):
    functools.partial(operator.call, operator.call)(qt.Fiber.switch, switch.__self__, kept.pop())


def lent_as_an_argument(kept, switch):
    operator.call(functools.partial(switch, kept.pop()))


def lent_as_the_callable(kept, switch):
    functools.partial(operator.call, switch)(kept.pop())


@pytest.mark.parametrize(
    "park",
    [
        as_weakref_callback,
        lent_by_partial,
        lent_under_other_wrappers,
        lent_as_an_argument,
        lent_as_the_callable,
    ],
)
def test_no_object_is_shown_more_often_than_it_is_referred_to(park):
    def surplus():
        """References to each watched object, less those that the collector is shown."""
        shown = [sum(x is item for x in gc.get_referents(*gc.get_objects())) for item in watched]
        return [sys.getrefcount(item) - count for item, count in zip(watched, shown, strict=True)]

    watched, fiber = [Thing(), qt.current().switch], qt.Fiber(park)
    before = surplus()
    fiber.switch(watched[:1], watched[1])
    assert all(map(operator.ge, surplus(), before))
    fiber.switch()
