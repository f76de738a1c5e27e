"""Fibers that are there when their OS thread or the interpreter ends."""

import _thread
import asyncio
import contextlib
import contextvars
import ctypes
import gc
import threading
import time
import weakref

import pytest

import qt
from qt.greenlet import getcurrent, greenlet
from tests.support import Thing, check_python, logging_exit, on_thread, pause, started, unraisable

pytestmark = pytest.mark.leaks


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


def test_fiber_unwinds_with_the_thread_s_locals_in_place():
    def body():
        try:
            pause()
        finally:
            seen.append((early.value, late.value))

    def work():
        early.value = 1
        kept.append(started(body))
        late.value = 2

    early, late, kept, seen = threading.local(), threading.local(), [], []
    on_thread(work)
    assert seen == [(1, 2)]


def test_task_made_while_unwinding_outlives_the_thread():
    def body():
        try:
            pause()
        finally:
            kept.append(loop.create_task(asyncio.sleep(0, "slept")))

    kept, loop = [], asyncio.new_event_loop()
    on_thread(lambda: kept.append(started(body)))
    assert asyncio.all_tasks(loop) == {kept[1]}
    assert loop.run_until_complete(kept[1]) == "slept"
    loop.close()


variable = contextvars.ContextVar("variable")


def on_c_thread(work):
    """ctypes makes a thread state for the call, and deletes it afterwards."""
    libc, handle = ctypes.CDLL(None), ctypes.c_ulong()
    entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda _: work())
    assert libc.pthread_create(ctypes.byref(handle), None, entry, None) == 0
    assert libc.pthread_join(handle, None) == 0


@pytest.mark.parametrize("first_use", ["before", "in the finalizer"])
@pytest.mark.parametrize(
    ("start", "place"),
    [
        (on_thread, "local"),
        (on_thread, "greenlet"),
        (on_c_thread, "local"),
        (on_c_thread, "greenlet"),
        # From 3.14 a Thread object owns its context. This finalizer runs after CPython has dropped
        # the thread's dict, and it never frees a new one, with our key and value in it.
        pytest.param(on_c_thread, "contextvar", marks=pytest.mark.leaks(lost=3)),
    ],
)
def test_late_finalizer_that_parks_a_fiber_leaves_nothing(start, first_use, place):
    def body():
        thing = Thing()
        references.append(weakref.ref(thing))
        pause()

    class Late:
        def __del__(self):
            kept.append(started(body))
            references.append(weakref.ref(qt.current()))

    def work():
        if first_use == "before":
            qt.current()
        if place == "contextvar":
            variable.set(Late())
        else:
            (local if place == "local" else getcurrent()).value = Late()

    local, kept, references, before = threading.local(), [], [], qt.fibers()
    start(work)
    assert qt.fibers() == before
    assert kept.pop().dead
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_callback_from_c_while_a_c_thread_unwinds_does_not_delete_its_state():
    def body():
        try:
            pause()
        finally:
            log.append(ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 7)())

    log, kept = [], []
    on_c_thread(lambda: kept.append(started(body)))
    assert log == [7]


def test_thread_that_threading_does_not_know_unwinds_its_fibers():
    def body():
        try:
            pause()
        finally:
            done.set()

    kept, done = [], threading.Event()
    _thread.start_new_thread(lambda: kept.append(started(body)), ())
    assert done.wait(60)
    while not kept[0].parent.dead:
        time.sleep(0.001)


@pytest.mark.parametrize("cycle", [False, True])
def test_fibers_of_a_thread_that_cffi_lets_go_are_freed_without_running(cycle):
    """cffi clears such a thread's state later, when the next one calls back."""
    source = f"""
        import cffi, gc, weakref

        class Thing:
            pass

        def body():
            thing, me = Thing(), {cycle} and qt.current()
            things.append(weakref.ref(thing))
            qt.current().parent.switch()

        ffi, fibers, things = cffi.FFI(), [], []
        ffi.cdef("int pthread_create(long *, void *, void (*)(void *), void *);"
                 "int pthread_join(long, void *);")
        libc, handle = ffi.dlopen(None), ffi.new("long *")

        @ffi.callback("void(void *)")
        def entry(_):
            fibers.append(qt.Fiber(body))
            fibers[-1].switch()

        for _ in range(10):
            libc.pthread_create(handle, ffi.NULL, entry, ffi.NULL)
            libc.pthread_join(handle[0], ffi.NULL)
        del fibers[:-1]
        gc.collect()
        print(sum(thing() is not None for thing in things), qt.lib.qt_stack_stats().in_use)
    """
    assert check_python(source) == "1 1\n"


def test_greenlet_that_outlives_its_thread_frees_its_code_chunks_and_home():
    def once():
        names = {"getcurrent": getcurrent}
        parameters = "".join(f", v{i}=0" for i in range(40))
        body = "deep(n - 1) if n else getcurrent().parent.switch()"
        exec(f"def deep(n{parameters}): return {body}", names)

        def work():
            lost = greenlet(names["deep"])
            lost.switch(900)  # which takes 400 KiB of frames
            return lost, weakref.ref(qt.current())

        return weakref.ref(names["deep"].__code__), on_thread(work)[1]

    def resident():
        with open("/proc/self/statm") as statm:
            return int(statm.read().split()[1]) * 4096

    references = once()
    before = resident()
    for _ in range(100):
        references += once()
    while gc.collect():
        pass
    assert not any(reference() for reference in references)
    assert resident() - before < 20 << 20 or hasattr(ctypes.CDLL(None), "__asan_init")


def test_orphan_is_freed_once_its_frames_are_no_longer_held():
    class Job(greenlet):
        def run(self):
            self.parent.switch()

    def work():
        job = Job()
        job.switch()
        return job.gr_frame, weakref.ref(job)

    frame, reference = on_thread(work)
    gc.collect()
    assert frame.f_code.co_name == "run" and reference().dead
    del frame
    gc.collect()
    assert reference() is None


def test_orphan_that_was_handling_an_exception_is_freed():
    def body():
        try:
            raise KeyError
        except KeyError:
            getcurrent().parent.switch(weakref.ref(qt.current()))

    lost, reference = on_thread(lambda: (new := greenlet(body), new.switch()))
    del lost
    assert reference() is None


def test_long_chain_of_orphans_is_freed_without_recursion():
    def chain():
        last = None
        for _ in range(3000):
            last, previous = greenlet(lambda held: getcurrent().parent.switch()), last
            last.switch(previous)
        return [last]

    qt.Fiber(on_thread(chain).clear, stack_size=256 << 10).switch()


def test_thread_that_exits_during_another_s_gc_callback_unwinds_its_fibers():
    def callback(phase, info):
        on_thread(lambda: kept.append(started(logging_exit, log)))

    log, kept = [], []
    gc.callbacks[:] = [callback, *gc.callbacks, callback]
    try:
        gc.collect()
    finally:
        del gc.callbacks[0], gc.callbacks[-1]
    assert len(log) == len(kept) >= 4


def test_thread_that_exits_with_a_fiber_parked_in_a_pass_ends_the_pass():
    class Parks:
        def __del__(self):
            with contextlib.suppress(qt.FiberExit):
                pause()

    def collect():
        parks = Parks()
        parks.me = parks
        del parks
        gc.collect()

    log = []
    on_thread(lambda: [started(logging_exit, log), started(logging_exit, log, collect)])
    assert len(log) == 2


def test_snapshot_of_the_heap_can_outlive_a_thread():
    source = """
        import _thread, gc, threading, time, weakref

        def work():
            kept.append(qt.Fiber(qt.current().switch))
            kept[0].switch()
            local.value = 1
            everything = gc.get_objects()
            snapshot.extend([everything, [r() for r in everything if type(r) is weakref.ref]])

        kept, snapshot, local = [], [], threading.local()
        _thread.start_new_thread(work, ())
        while not snapshot or len(qt.fibers()) > 1:
            time.sleep(0.001)
        for _ in range(5):
            threading.Thread().start()
        snapshot[0].clear()
        snapshot.clear()
        gc.collect()
        print(kept[0].dead)
    """
    assert check_python(source, options=["-X", "dev"]) == "True\n"


def test_fiber_that_never_ends_is_reported_once_and_then_freed():
    def body():
        while True:
            with contextlib.suppress(qt.FiberExit):
                pause()

    with unraisable() as messages:
        assert on_thread(started, body).dead
    assert len(messages) == 1


# The interpreter's exit.


def test_fibers_unwind_after_every_atexit_hook_while_modules_are_whole():
    source = """
        import atexit, sys
        atexit.register(lambda: print(fiber.state))
        import qt

        def generate():
            try:
                yield qt.current().parent.switch()
            finally:
                import json
                print(json.dumps("unwound"))

        generator = generate()
        fiber = qt.Fiber(lambda: next(generator))
        fiber.switch()
    """
    assert check_python(source, prelude="") == 'parked\n"unwound"\n'


@pytest.mark.parametrize("call", ["_clear", "_run_exitfuncs"])
def test_program_that_runs_or_clears_the_hooks_itself_keeps_its_fibers(call):
    source = f"""
        import atexit
        fiber = qt.Fiber(qt.current().switch)
        fiber.switch()
        atexit.{call}()
        print(fiber.state)
    """
    assert check_python(source) == "parked\n"


def test_child_of_a_fork_finalizes_nothing_of_another_thread_s_fibers():
    source = """
        import gc, os, threading

        class Owned:
            def __del__(self):
                print("finalized", flush=True)

        def work():
            kept.append(qt.Fiber(lambda: (Owned(), qt.current().parent.switch())))
            kept[0].switch()
            ready.set()
            done.wait()

        kept, ready, done = [], threading.Event(), threading.Event()
        threading.Thread(target=work).start()
        ready.wait()
        if not os.fork():
            kept.clear()
            gc.collect()
            os._exit(0)
        os.wait()
        print("child ended", flush=True)
        done.set()
    """
    assert check_python(source, options=["-W", "ignore"]) == "child ended\nfinalized\n"


def test_thread_ends_though_each_main_fiber_s_death_asks_for_another():
    source = """
        import gc, threading, weakref
        def watch(_=None):
            if threading.get_ident() != main:
                references.append(weakref.ref(qt.current(), watch))

        main, references = threading.get_ident(), []
        thread = threading.Thread(target=watch)
        thread.start()
        thread.join()
        while len(qt.fibers()) > 1:
            gc.collect()
        print(len(references) > 1, any(reference() for reference in references))
    """
    assert check_python(source) == "True False\n"
