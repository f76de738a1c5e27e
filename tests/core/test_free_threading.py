"""What a free-threaded build adds to a fiber's state. With the GIL all of this holds too."""

import contextlib
import gc
import sys
import threading
import traceback
import weakref

import pytest

import qt
from qt.greenlet import greenlet
from tests.support import FREE_THREADED, check_python, on_thread, pause, started, unraisable

KINDS = pytest.mark.parametrize("kind", [qt.Fiber, greenlet])


@pytest.mark.skipif(not FREE_THREADED, reason="it needs a free-threaded CPython")
def test_no_import_turns_the_gil_on():
    modules = "sys, qt.aio, qt.greenlet, qt.guard, qt.hppa, qt.services, qt.threads"
    assert check_python(f"import {modules}; print(sys._is_gil_enabled())") == "False\n"


def collect_and_reuse_memory():
    for _ in range(3):
        on_thread(gc.collect)
        gc.collect()
        exec("".join(f"def other{n}(): return {n}\n" for n in range(50)), {})


SOURCES = {
    "running": "def body(): return made.pop()()\ndef held(): pause(); return 42",
    "local": "def body(): f = made.pop(); pause(); return f()\ndef held(): return 42",
    "operand": "def body(): return made.pop()(pause())\ndef held(_): return 42",
    "global operand": "def body(): return held(pause())\ndef held(_): return 42",
}


@KINDS
@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("source", SOURCES)
def test_function_and_code_that_only_a_parked_frame_holds_survive(kind, frozen, source):
    if frozen:
        gc.collect()
        gc.freeze()
    namespace = {"pause": pause}
    exec(SOURCES[source], namespace)
    namespace["made"] = [namespace["held"]]
    references = [weakref.ref(namespace["held"]), weakref.ref(namespace["held"].__code__)]
    fiber = kind(namespace.pop("body"))
    fiber.switch()
    del namespace["held"]
    namespace["made"].clear()
    collect_and_reuse_memory()
    assert all(reference() for reference in references)
    assert fiber.switch(None) == 42
    collect_and_reuse_memory()
    assert not any(reference() for reference in references)


def test_function_that_only_the_main_fiber_holds_survives():
    def forget():
        del namespace["held"]
        collect_and_reuse_memory()

    namespace = {"other": qt.Fiber(forget)}
    exec("def held(): other.switch(); return 42\ndef call(): return held()", namespace)
    assert namespace["call"]() == 42


@KINDS
def test_method_that_only_a_parked_c_frame_holds_survives(kind):
    class Slow:
        def __get__(self, instance, owner):
            pause()
            return "got"

    class Owner:
        attribute = Slow()

    reference = weakref.ref(vars(Owner)["attribute"])
    fiber = kind(getattr)
    fiber.switch(Owner(), "attribute")
    del Owner.attribute, Slow.__get__
    collect_and_reuse_memory()
    assert reference() and fiber.switch(None) == "got"


def test_frames_of_a_thread_that_has_gone_keep_their_code():
    namespace = {"pause": pause}
    exec("def held():\n    local = 42\n    pause()", namespace)

    def leave():
        parked = greenlet(namespace.pop("held"))
        parked.switch()
        return parked

    orphan = on_thread(leave)
    collect_and_reuse_memory()
    getattr(sys, "_clear_internal_caches", int)()
    frame = orphan.gr_frame.f_back
    assert (frame.f_code.co_name, frame.f_lineno, frame.f_locals["local"]) == ("held", 3, 42)


def test_finalizer_at_shutdown_resumes_a_greenlet_whose_function_nothing_else_holds():
    source = """
        import os, sys
        from qt.greenlet import getcurrent, greenlet
        class Late:
            def __del__(self):
                self.parked.switch()
        apart = {}
        exec("def inner(main): main.switch(); return b'resumed'", apart)
        exec("def body(main, write): write(1, inner(main))", apart)
        sys.late = Late()  # which goes after the first collection of the shutdown
        sys.late.parked = greenlet(apart.pop("body"))
        sys.late.parked.switch(getcurrent(), os.write)
        del apart["inner"], apart
    """
    assert check_python(source) == "resumed"


@KINDS
def test_switch_inside_a_critical_section_lets_others_use_the_object(kind):
    class Key:
        def __hash__(self):
            pause()
            return 1

    def use():
        return len(shared), list(items), shared.add(2)

    items, shared = [2, 1], set()
    sorting = kind(items.sort)
    sorting.switch(key=lambda item: (pause(), item)[1])
    adding = kind(shared.update)
    adding.switch([Key()])
    assert started(use).dead and on_thread(use)
    for fiber in sorting, adding:
        while not fiber.dead:
            fiber.switch(None)
    assert (items, len(shared)) == ([1, 2], 2)


def test_another_thread_reads_the_frames_of_a_fiber_that_keeps_running():
    def descend(depth):
        mine = [depth]
        return descend(depth - 1) if depth else pause(mine)

    def run():
        fibers.append(qt.Fiber(lambda: [descend(n % 7) for n in iter(lambda: len(seen), None)]))
        while not stop.is_set():
            fibers[0].switch()
        fibers[0].close()

    fibers, seen, stop = [], [], threading.Event()
    thread = threading.Thread(target=run)
    thread.start()
    try:
        while len(seen) < 100:
            for frame, _ in traceback.walk_stack(f) if fibers and (f := fibers[0].frame) else ():
                with contextlib.suppress(KeyError):
                    seen.append(frame.f_locals["mine"] == [frame.f_locals["depth"]])
    finally:
        stop.set()
        thread.join()
    assert all(seen)


def test_only_one_thread_starts_a_greenlet_that_both_claim():
    def claim():
        me = greenlet.getcurrent()
        for candidate in candidates:
            with contextlib.suppress(ValueError, greenlet.error):
                candidate.parent = me
                candidate.switch(candidate)

    ran = []
    candidates = [greenlet(ran.append) for _ in range(300)]
    rivals = [threading.Thread(target=claim) for _ in range(2)]
    for action in threading.Thread.start, threading.Thread.join:
        for rival in rivals:
            action(rival)
    assert sorted(map(id, ran)) == sorted(map(id, candidates))


SCRIPT = """
class Base:
    def wait(self):
        pause()

class Job(Base):
    def result(self):
        return 42

def helper(_):
    return Job().result()

def run():
    local = Job.result
    try:
        log.append(helper(Job().wait()))
    finally:
        del globals()["helper"], globals()["run"], Base.wait
        collect_and_reuse_memory()
        log.append(local(None))

fiber = qt.Fiber(run)
fiber.switch()
"""


def run_script(log):
    namespace = {"qt": qt, "pause": pause, "log": log}
    namespace["collect_and_reuse_memory"] = collect_and_reuse_memory
    exec(SCRIPT, namespace)
    return namespace


@pytest.mark.parametrize("frozen", [False, True])
def test_fiber_that_only_its_own_module_refers_to_is_collected(frozen):
    if frozen:
        gc.collect()
        gc.freeze()
    log = []
    namespace = run_script(log)
    references = [weakref.ref(namespace[name]) for name in ("fiber", "run", "helper", "Job")]
    gc.collect()
    assert log == []
    del namespace
    gc.collect()
    assert log == [42]
    gc.collect()
    assert not any(reference() for reference in references)


def test_fiber_that_was_found_keeps_what_only_its_frames_hold():
    source = """
def run():
    operand = made.pop()
    try:
        pause()
    except qt.FiberExit:
        pass
    return operand(pause())

made = [lambda _: 42]
fiber = qt.Fiber(globals().pop("run"))
fiber.switch()
"""
    namespace = {"qt": qt, "pause": pause}
    exec(source, namespace)
    reference = weakref.ref(namespace["fiber"])
    del namespace
    with unraisable() as messages:
        collect_and_reuse_memory()
    assert len(messages) == 1 and "ignored FiberExit" in messages[0]
    assert reference().switch(None) == 42


def test_collecting_a_fiber_that_is_inside_a_generator_loses_no_reference():
    def generator(target):
        yield target.switch()

    def body(target):
        me, running = qt.current(), generator(target)
        return next(running), me

    def counts():
        collect_and_reuse_memory()
        return sys.getrefcount(main), sys.getrefcount(method)

    main, method = qt.current(), qt.Fiber.switch
    before = counts()
    qt.Fiber(body).switch(main)
    assert counts() == before
