"""Hazards that involve the whole process: exit, fork, limits and settings."""

import textwrap

import pytest

from tests.support import JIT_ROOM, SMALLEST, check_python, run_python
from tests.toolchain import ROOT

PARK = """
def park(message=None):
    try:
        qt.current().parent.switch()
    finally:
        if message:
            print(message, flush=True)

def parked(*args, **options):
    fiber = qt.Fiber(park, **options)
    fiber.switch(*args)
    return fiber
"""


def script(body):
    return PARK + textwrap.dedent(body)


def test_exit_from_a_fiber_keeps_its_status_and_unwinds_the_rest():
    done = run_python(
        script("""
        import sys
        kept = parked("unwound")
        qt.Fiber(sys.exit).switch(7)
    """)
    )
    assert (done.returncode, done.stdout, done.stderr) == (7, "unwound\n", "")


def test_interpreter_can_be_finalized_on_a_fiber():
    done = run_python(
        script("""
        import ctypes
        kept = parked()
        qt.Fiber(ctypes.pythonapi.Py_Exit).switch(5)
    """)
    )
    assert (done.returncode, done.stderr) == (5, "")


def test_atexit_hooks_and_late_finalizers_can_use_fibers():
    output = check_python(
        script("""
        import atexit

        class Late:
            def __del__(self, Fiber=qt.Fiber, write=__import__("os").write):
                Fiber(write).switch(1, b"late\\n")

        late, kept = Late(), parked("atexit")
        atexit.register(kept.switch)
    """)
    )
    assert output == "atexit\nlate\n"


def test_exit_with_daemon_threads_busy_in_fibers():
    check_python(
        script("""
        import threading, time

        def spin(pause):
            kept = parked()
            ready.release()
            while True:
                qt.Fiber(pause).switch(0.0001)

        ready = threading.Semaphore(0)
        for pause in (time.sleep, abs, lambda _: time.sleep(100)):
            body = lambda pause=pause: qt.Fiber(spin).switch(pause)
            threading.Thread(target=body, daemon=True).start()
            ready.acquire()
    """)
    )


@pytest.mark.parametrize("launch", ["in_fiber()", "threading.Thread(target=in_fiber).start()"])
def test_forking_threads_fibers_work_in_the_child(launch):
    source = script(f"""
        import gc, os, threading, time

        def other_thread():
            others.append(parked())
            frames.append(others[0].frame)
            ready.set()
            time.sleep(100)

        def fork():
            mine = qt.Fiber(lambda me: me.switch() + 1)
            mine.switch(qt.current())
            if child := os.fork():
                print(os.waitpid(child, 0)[1], mine.switch(1), others[0].dead)
                return
            gc.collect()
            print(mine.switch(41), others[0].dead, frames[0].f_back, end=" ")
            print(qt.Fiber(int).switch(), flush=True)
            os._exit(0)

        def in_fiber():
            qt.Fiber(fork).switch()

        others, frames, ready = [], [], threading.Event()
        threading.Thread(target=lambda: qt.Fiber(other_thread).switch(), daemon=True).start()
        ready.wait()
        {launch}
    """)
    output = check_python(source, options=["-W", "ignore::DeprecationWarning"])
    assert output == "42 True None 0\n0 2 False\n"


@pytest.mark.once
def test_100_000_fibers_park_without_guard_regions_and_warn_once():
    with open("/proc/sys/vm/max_map_count") as limit:
        runs_out = int(limit.read()) * 3 // 8 < 100_000
    source = script("""
        import warnings
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fibers = [parked(stack_size=64 << 10) for _ in range(100_000)]
        print(sum(fiber.switch() is None for fiber in fibers))
        print(*(warning.message for warning in caught), sep="\\n")
    """)
    count, *warnings = check_python(source, env={"QUICKTHREADS_GUARD": "mprotect"}).splitlines()
    assert count == "100000"
    assert ["vm.max_map_count" in warning for warning in warnings] == [True] * runs_out


def test_canary_stops_the_process_at_the_next_switch():
    source = """
        import ctypes
        def overflow():
            ctypes.memset(qt.current().stack.base - 64, 1, 64)
            qt.current().parent.switch()
        qt.Fiber(overflow, stack_size=64 << 10).switch()
        print("went on")
    """
    done = run_python(source, env={"QUICKTHREADS_GUARD": "canary"})
    assert done.returncode < 0
    assert done.stdout == ""
    assert "stack overflow" in done.stderr
    assert f"({SMALLEST >> 10} KiB)" in done.stderr


def test_running_out_of_address_space_is_a_memory_error_that_loses_nothing():
    output = check_python(
        script("""
        import resource
        with open("/proc/self/statm") as statm:
            used = int(statm.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 30), resource.RLIM_INFINITY))
        fibers = []
        try:
            while True:
                fibers.append(qt.Fiber(park, stack_size=64 << 20))
                fibers[-1].switch()
        except MemoryError as error:
            print(len(fibers) > 10, fibers[-1].state, error)
        del fibers[:-1]
        fibers[0].switch()
        print(fibers[0].state, qt.Stack(512 << 20).size >> 20)
    """)
    )
    assert output.startswith("True new no memory or address space for a stack of 65536 KiB")
    assert output.endswith("parked 512\n")


def test_fiber_that_went_deep_gives_its_pages_back():
    output = check_python("""
        import ctypes, mmap

        def resident():
            pages = ctypes.create_string_buffer(size // mmap.PAGESIZE)
            span = ctypes.c_size_t(base), ctypes.c_size_t(size)
            assert ctypes.CDLL(None).mincore(*span, pages) == 0
            return sum(page & 1 for page in pages.raw)

        def descend(n):
            global base, size
            base, size = qt.current().stack.base, qt.current().stack.size
            return sorted([n - 1], key=descend) if n else print(resident() > 50)

        qt.Fiber(descend).switch(100)
        print(resident())
    """)
    assert output == "True\n0\n"


@pytest.mark.once
@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("256k", 256 << 10),
        (" 256 KiB ", 256 << 10),
        ("1M", 1 << 20),
        ("1.5mb", 3 << 19),
        ("131072", 128 << 10),
        ("0", 8 << 20),
        ("", 8 << 20),
    ],
)
def test_default_stack_size_comes_from_the_environment(text, size):
    source = "print(qt.Stack().size, qt.Fiber(int).stack.size)"
    sizes = f"{size} {size + JIT_ROOM * (size < 8 << 20)}\n"
    assert check_python(source, env={"QUICKTHREADS_STACK_SIZE": text}) == sizes


@pytest.mark.once
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("STACK_SIZE", "-1"),
        ("STACK_SIZE", "12"),
        ("STACK_SIZE", "1T"),
        ("STACK_SIZE", "big"),
        ("GUARD", "none"),
        ("CHECK", "2"),
    ],
)
def test_bad_setting_is_refused_by_name(name, text):
    done = run_python("", env={f"QUICKTHREADS_{name}": text})
    assert f"ValueError: QUICKTHREADS_{name} is '{text}'; expected" in done.stderr


def test_subinterpreter_is_refused_and_the_main_one_goes_on():
    output = check_python(
        script("""
        import sys
        code = "try: import qt\\nexcept ImportError as error: "
        code += "print('subinterpreter' in str(error), flush=True)"
        kept = parked("main")
        if sys.version_info >= (3, 13):
            import _interpreters as interpreters
            made = [interpreters.create("legacy"), interpreters.create("isolated")]
        else:
            import _xxsubinterpreters as interpreters
            made = [interpreters.create(isolated=False), interpreters.create(isolated=True)]
        for interpreter in made:
            interpreters.run_string(interpreter, code)
            interpreters.destroy(interpreter)
        kept.switch()
    """)
    )
    assert output == "True\nTrue\nmain\n"


def test_writing_to_the_buffer_of_a_parked_thread_is_caught():
    output = check_python("""
        import gc
        box, storage = [], bytearray(512 << 10)
        def only(u, t, userf):
            qt.QT_BLOCK(lambda old, *_: old, None, None, box.pop())
        sp = qt.QT_ARGS(qt.QT_SP(storage), None, None, None, only)
        sp = qt.QT_BLOCK(lambda old, *_: box.append(old), None, None, sp)
        for index in range(len(storage)):  # AddressSanitizer would stop a memcpy
            storage[index] = 0x55
        gc.collect()
        try:
            qt.QT_BLOCK(print, None, None, sp)
        except RuntimeError as error:
            print(type(error).__name__, error.victim.dead)
    """)
    assert output == "StackCorruption True\n"


@pytest.mark.once
def test_rounds_of_the_soak_leave_no_fiber():
    """`make soak` is the long run, which also measures."""
    source = """
        from tests import soak
        soak.prepare()
        for seed in range(3):
            soak.one_round(seed)
        print(soak.counts["rounds"], len(qt.fibers()))
    """
    assert check_python(source, env={"PYTHONPATH": str(ROOT)}) == "3 1\n"
