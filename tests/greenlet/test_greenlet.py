"""What greenlet's own suite, in tests/compat, cannot check: our layout, lifetimes and fibers."""

import contextvars
import ctypes
import gc
import struct
import sys
import threading
import weakref

import pytest

import qt
import qt.greenlet
from qt import threads
from qt.greenlet import GreenletExit, error, getcurrent, greenlet, settrace
from tests.support import (
    check_python,
    drop_on_thread,
    on_thread,
    pause,
    started,
    unraisable,
)

leaks = pytest.mark.leaks


def wait(log):
    try:
        while True:
            getcurrent().parent.switch()
    except BaseException as exception:
        log.append(type(exception))
        raise


def parked(function, *args):
    new = greenlet(function)
    new.switch(*args)
    return new


def stacks_in_use():
    return qt.lib.qt_stack_stats().in_use


def test_object_is_its_head_and_three_pointers():
    head, word = object.__basicsize__, struct.calcsize("P")
    assert greenlet.__basicsize__ == head + 3 * word
    assert (greenlet.__weakrefoffset__, greenlet.__dictoffset__) == (head, head + word)


def test_class_has_the_module_s_names():
    for name in ("getcurrent", "settrace", "gettrace", "error", "GreenletExit"):
        assert getattr(greenlet, name) is getattr(qt.greenlet, name)


def c_slot(index, result, *parameters):
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_pointer = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))
    table = (ctypes.c_void_p * 12).from_address(get_pointer(qt.greenlet._C_API, b"greenlet._C_API"))
    return ctypes.PYFUNCTYPE(result, *parameters)(table[index])


def test_c_api_reports_state_and_parent():
    questions = [c_slot(index, ctypes.c_int, ctypes.py_object) for index in (8, 9, 10)]
    new, active, dead = greenlet(), parked(wait, []), parked(int)
    answers = [[ask(g) for ask in questions] for g in (getcurrent(), new, active, dead)]
    assert answers == [[1, 1, 1], [0, 0, 0], [0, 1, 1], [0, 1, 0]]
    assert c_slot(11, ctypes.py_object, ctypes.py_object)(new) is getcurrent()
    assert c_slot(11, ctypes.c_void_p, ctypes.py_object)(getcurrent()) is None
    for ask in questions:
        with pytest.raises(TypeError):
            ask(object())


@leaks
def test_every_form_of_switch_and_throw():
    def echo(*args, **kwargs):
        value = args, kwargs
        while True:
            try:
                value = getcurrent().parent.switch(value)
            except KeyError as exception:
                value = exception.args

    g = greenlet(run=echo, parent=getcurrent())
    assert g.switch(1, a=2) == ((1,), {"a": 2})
    assert [g.switch(), g.switch(1), g.switch(1, 2), g.switch(a=1)] == [(), 1, (1, 2), {"a": 1}]
    assert g.switch(1, a=2) == ((1,), {"a": 2})
    assert [g.throw(KeyError), g.throw(KeyError(1)), g.throw(KeyError, (1, 2), None)] == [
        (),
        (1,),
        (1, 2),
    ]
    assert isinstance(g.throw(), GreenletExit)
    assert isinstance(g.throw(), GreenletExit)
    assert g.switch(5) == 5


@leaks
def test_result_starts_a_parent():
    assert greenlet(lambda: 1, greenlet(lambda *args: args)).switch() == (1,)
    assert greenlet(int, greenlet(lambda *args: args)).throw() == ()
    with pytest.raises(AttributeError, match="run"):
        greenlet(int, greenlet()).switch()


# Lifetimes.


@leaks
def test_dropping_unwinds_each_time_and_despite_a_del_method():
    class Sturdy(greenlet):
        def __del__(self):
            pass

    def twice():
        try:
            getcurrent().parent.switch()
        except GreenletExit:
            saved.append(getcurrent())
        wait(log)

    saved, log = [], []
    Sturdy(twice).switch()
    assert saved[0] and not log
    saved.clear()
    assert log == [GreenletExit]


@leaks
def test_error_while_unwinding_is_unraisable_and_keeps_the_one_in_flight():
    def fail():
        try:
            wait([])
        finally:
            raise OSError("in finally")

    with unraisable() as messages, pytest.raises(ZeroDivisionError):
        [parked(fail), 1 / 0]
    assert messages == ["in finally"]


@leaks
def test_parked_greenlet_is_not_collected_through_its_frames():
    def hold_self():
        me = getcurrent()
        wait(log)
        return me

    log = []
    reference = weakref.ref(parked(hold_self))
    gc.collect()
    assert reference() and not log
    reference().throw()


@leaks
def test_cycle_through_attributes_is_collected_only_where_greenlet_does():
    log = []
    g = parked(wait, log)
    g.me, reference = g, weakref.ref(g)
    del g
    gc.collect()
    if sys.version_info < (3, 15):
        assert not log
        del reference().me
    assert log == [GreenletExit]


@leaks
def test_dropped_on_another_thread_it_unwinds_on_its_own():
    log = []
    box = [parked(wait, log)]
    drop_on_thread(box)
    assert not log
    getcurrent()
    assert log == [GreenletExit]


@leaks
def test_weak_reference_can_rescue_one_dropped_on_another_thread():
    log = []
    box = [parked(wait, log)]
    reference = weakref.ref(box[0])
    drop_on_thread(box)
    rescued = reference()
    getcurrent()
    assert rescued and not log
    del rescued
    assert log == [GreenletExit]


def test_one_that_outlives_its_thread_never_runs_and_frees_its_stack_and_locals():
    def hold():
        local = threading.Event()
        references.append(weakref.ref(local))
        wait(log)

    log, references, before = [], [], stacks_in_use()
    g = on_thread(parked, hold)
    assert g.dead and not g
    assert g.gr_frame.f_back.f_code.co_name == "hold"
    with pytest.raises(error, match="happens to have exited"):
        g.switch()
    del g
    assert (log, references[0](), stacks_in_use()) == ([], None, before)


def test_frames_and_generators_outlive_a_lost_greenlet():
    check_python("""
        import gc, threading
        from qt.greenlet import getcurrent, greenlet

        def generate():
            yield getcurrent().parent.switch()

        def outer(function, marker="here"):
            function()

        def work():
            for function in (generator.__next__, lambda: getcurrent().parent.switch()):
                lost.append(greenlet(outer))
                lost[-1].switch(function)

        generator, lost = generate(), []
        thread = threading.Thread(target=work)
        thread.start()
        thread.join()
        frame = lost[1].gr_frame
        lost.clear()
        gc.collect()
        others = [greenlet(lambda *args: getcurrent().parent.switch()) for _ in range(4)]
        for other in others:
            other.switch(*range(50))
        for inner in (frame, generator.gi_frame):
            assert inner.f_back.f_locals["marker"] == "here"
    """)


@leaks
def test_unstarted_greenlet_follows_its_parent_to_another_thread():
    def make():
        parent = greenlet(lambda value: (value, threading.get_ident()))
        return parent, greenlet(lambda: "child", parent)

    parent, child = on_thread(make)
    parent.parent = getcurrent()
    assert child.switch() == ("child", threading.get_ident())


@leaks
def test_result_for_a_parent_that_moved_away_is_an_error_in_the_main_greenlet():
    main, parent = getcurrent(), greenlet(int)
    child = greenlet(main.switch, parent)
    child.switch()
    parent.parent = on_thread(getcurrent)
    with pytest.raises(error, match="different thread"):
        child.switch()


def test_long_chain_of_parents_is_freed_without_recursion():
    def chain():
        last = getcurrent()
        for _ in range(300):
            first = link = greenlet()
            for _ in range(100):
                link = greenlet(parent=link)
            first.parent, last = last, link
        return weakref.ref(last)

    assert qt.Fiber(chain, stack_size=256 << 10).switch()() is None


def test_thread_exit_frees_the_main_greenlet_even_if_a_finalizer_asks_for_it():
    class Asks:
        def __del__(self):
            references.append(weakref.ref(getcurrent()))

    def work():
        getcurrent().attribute = Asks()
        references.append(weakref.ref(getcurrent()))

    references = []
    on_thread(work)
    assert [reference() for reference in references] == [None, None]


def test_greenlets_work_after_fork():
    check_python("""
        import os
        from qt.greenlet import getcurrent, greenlet

        other = greenlet(lambda: getcurrent().parent.switch() + 1)
        other.switch()
        child = greenlet(os.fork).switch()
        if not child:
            os._exit(other.switch(6))
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
    """)


# Greenlets, fibers and QT_* threads together.


@leaks
def test_ring_of_all_three_keeps_each_one_s_state():
    variable, log = contextvars.ContextVar("variable"), []

    def member(name, pass_on):
        variable.set(name)
        me = getcurrent(), qt.current()
        try:
            raise KeyError(name)
        except KeyError:
            for _ in range(3):
                sorted([0], key=lambda _: pass_on())
                assert (getcurrent(), qt.current()) == me
                log.append((variable.get(), *sys.exception().args))

    def only(u, t, userf):
        member("thread", main.switch)

    def to_thread():
        if faces:
            return faces[0].switch()
        sp = qt.QT_ARGS(qt.QT_SP(qt.Stack()), None, None, None, only)
        return qt.QT_BLOCK(lambda *_: faces.append(getcurrent()), None, None, sp)

    main, faces = getcurrent(), []
    fiber = qt.Fiber(lambda: member("fiber", to_thread))
    g = greenlet(lambda *_: member("greenlet", fiber.switch))
    for _ in range(3):
        g.switch()
    assert log == [(name, name) for name in ("greenlet", "fiber", "thread")] * 2
    g.throw()
    fiber.close()


@leaks
def test_fiber_has_a_greenlet_of_its_own_that_resumes_it():
    def body():
        getcurrent().note = "kept"
        return main.switch(getcurrent()), getcurrent().note

    main, fiber = getcurrent(), qt.Fiber(body)
    face = fiber.switch()
    assert face is not main and face.parent is main and face and not face.dead
    assert face.switch(1) == (1, "kept")
    assert face.dead and fiber.dead


@leaks
def test_fiber_that_has_a_greenlet_is_still_collected():
    log = []
    started(wait, log)
    gc.collect()
    assert log == [qt.FiberExit]


@leaks
def test_greenlet_lives_as_long_as_a_fiber_that_is_its_child():
    def body():
        children.append(qt.Fiber(lambda: "result"))
        return getcurrent().parent.switch()

    children = []
    greenlet(body).switch()
    assert children[0].switch() == "result"


@leaks
def test_greenlet_can_be_driven_and_closed_as_a_fiber():
    def body():
        assert getcurrent().parent.switch(qt.current()) == "as a fiber"
        wait(log)

    log, g = [], greenlet(body)
    fiber = g.switch()
    assert fiber in qt.fibers()
    fiber.switch("as a fiber")
    fiber.close()
    assert g.dead and log == [qt.FiberExit]


@leaks
def test_fiber_s_result_starts_a_greenlet():
    parent = greenlet(lambda value: value + 1)
    assert qt.Fiber(lambda: setattr(getcurrent(), "parent", parent) or 1).switch() == 2


@leaks
def test_fiber_resumed_while_its_greenlet_is_being_freed_goes_on_without_it():
    class Slotted(greenlet):
        __slots__ = ("slot",)

    class Resumes:
        def __del__(self):
            log.append(fiber.switch())

    log = []
    g = Slotted(lambda: (pause(qt.current()), type(getcurrent()))[1])
    fiber = g.switch()
    g.slot = Resumes()
    del g
    assert log == [greenlet]


@leaks
def test_tracer_sees_switches_between_fibers_too():
    events, main = [], getcurrent()
    settrace(lambda event, pair: events.append((event, *pair)))
    try:
        face = qt.Fiber(getcurrent).switch()
    finally:
        settrace(None)
    assert events == [("switch", main, face), ("switch", face, main)]


@leaks
def test_switch_inside_a_helper_is_refused():
    def helper(old, a0, a1):
        with pytest.raises(qt.SwitchError, match="inside a helper"):
            g.switch()
        box.clear()
        assert not log
        sps.append(old)

    def only(u, t, userf):
        qt.QT_ABORT(lambda *_: None, None, None, sps.pop())

    log, sps, g = [], [], greenlet(int)
    box = [parked(wait, log)]
    qt.QT_BLOCK(helper, None, None, qt.QT_ARGS(qt.QT_SP(qt.Stack()), None, None, None, only))
    assert log == [GreenletExit]
    assert g.switch() == 0


def test_no_address_space_is_a_memory_error_that_leaves_the_greenlet_unstarted():
    check_python("""
        import resource
        from qt.greenlet import greenlet

        g = greenlet(lambda: "ran")
        limits = resource.getrlimit(resource.RLIMIT_AS)
        with open("/proc/self/statm") as statm:
            size = int(statm.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (size + (128 << 10), limits[1]))
        try:
            g.switch()
        except MemoryError:
            resource.setrlimit(resource.RLIMIT_AS, limits)
        assert not g.dead and g.switch() == "ran"
    """)


@leaks
def test_greenlets_inside_scheduled_threads():
    def count(name):
        def produce():
            for number in range(2):
                getcurrent().parent.switch(number)

        producer = greenlet(produce)
        for _ in range(2):
            log.append((name, producer.switch()))
            threads.yield_now()

    def main():
        for thread in [threads.spawn(count, name) for name in "ab"]:
            thread.join()

    log = []
    threads.run(main)
    assert log == [("a", 0), ("b", 0), ("a", 1), ("b", 1)]


@leaks
def test_greenlets_that_a_trace_function_switches_to_are_not_traced():
    """As on greenlet, the thread is in the trace function until that returns. A fiber is not."""

    def on_greenlet():
        qt.Fiber(on_fiber).switch()

    def on_fiber():
        greenlet(lambda: None).switch()

    def afterwards():
        pass

    def tracer(frame, event, argument):
        seen.append(frame.f_code.co_name)
        if len(seen) == 1:
            greenlet(on_greenlet).switch()

    seen, previous = [], sys.gettrace()
    sys.settrace(tracer)
    try:
        afterwards()
        greenlet(afterwards).switch()
    finally:
        sys.settrace(previous)
    assert seen == ["afterwards", "on_fiber", "afterwards"]


def test_greenlet_can_change_its_class_while_it_is_being_dropped():
    class Old(greenlet):
        pass

    class New(greenlet):
        pass

    def body(keep):
        try:
            wait([])
        finally:
            getcurrent().__class__ = New
            keep(getcurrent())

    def counts():
        gc.collect()  # which adds up the counts that each thread keeps when there is no GIL
        return sys.getrefcount(Old), sys.getrefcount(New)

    kept, before = [], counts()
    for keep in (kept.append, id):
        Old(body).switch(keep)
    kept.clear()
    assert counts() == before
