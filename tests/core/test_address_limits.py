"""Under `ulimit -v` and `ulimit -d` a stack keeps its full depth, or there is a MemoryError."""

import ctypes
import signal

import pytest

from tests.support import check_python, run_python
from tests.toolchain import HOST, Toolchain, need

pytestmark = [
    pytest.mark.once,
    pytest.mark.skipif(hasattr(ctypes.CDLL(None), "__asan_init"), reason="it maps terabytes"),
]

PRELUDE = """
import ctypes, mmap, os, resource, sys
import qt

MIB = 1 << 20

def mapped():
    with open("/proc/self/statm") as statm:
        return int(statm.read().split()[0]) * mmap.PAGESIZE

def limit(room=2048 * MIB, kind=resource.RLIMIT_AS):
    resource.setrlimit(kind, (mapped() + room, resource.RLIM_INFINITY))

def limit_stack(size):
    resource.setrlimit(resource.RLIMIT_STACK, (size, resource.getrlimit(resource.RLIMIT_STACK)[1]))

def serve():
    "Calls each function that it is sent."
    result = None
    while function := qt.current().parent.switch(result):
        result = function()

def crowd(count):
    fibers = [qt.Fiber(serve) for _ in range(count)]
    for fiber in fibers:
        fiber.switch()
    return fibers

def at_depth(size, function=int):
    "Calls `function` under `size` bytes of C stack, and returns 1."
    def inner():
        try:
            function()
        except BaseException as error:
            errors.append(error)

    errors = []
    result = library.hold_depth(size, ctypes.PYFUNCTYPE(None)(inner))
    if errors:
        raise errors.pop()
    return result

def take_the_rest():
    blocks = []
    for size in 64 * MIB, MIB, mmap.PAGESIZE:
        try:
            while True:
                blocks.append(mmap.mmap(-1, size))
        except (OSError, MemoryError):
            pass
    return blocks

limit_stack(8 * MIB)
spare = [bytes(size) for size in range(2000) for _ in range(2)][::50]  # leaves the heap some room
"""


def prelude():
    library = HOST.build("depth.c", layers=(), extra=("-shared", "-fPIC"))
    return PRELUDE + f"library = ctypes.PyDLL({str(library)!r})\nat_depth(0)\n"


def check(source, **options):
    return check_python(source, prelude=prelude(), **options)


@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
@pytest.mark.parametrize("earlier", [0, 3])
def test_thousands_of_fibers_keep_their_depth_and_leave_the_heap_room(kind, earlier):
    source = f"""
        def weight(tree):
            return 1 + len(sorted(tree, key=weight))

        tree = []
        for _ in range(60):
            tree = [tree]
        kept = crowd({earlier})
        limit(kind=resource.{kind})
        fibers = crowd(5000)
        heap = mmap.mmap(-1, 900 * MIB, mmap.MAP_PRIVATE)
        for fiber in fibers[0], fibers[600], fibers[-1]:
            print(fiber.stack.size >> 20, fiber.switch(lambda: weight(tree)), end=" ")
            print(fiber.switch(lambda: at_depth(8 * MIB - 100_000)))
    """
    assert check(source) == "8 2 1\n" * 3


def test_fiber_too_many_is_a_memory_error_and_the_rest_keep_their_depth():
    source = """
        limit(300 * MIB)
        fibers = []
        try:
            while True:
                fibers += crowd(1)
        except MemoryError as error:
            print(len(fibers) > 1000, "(`ulimit -v`, RLIMIT_AS)" in str(error), len(bytes(4 * MIB)))
        print(sum(fiber.switch(lambda: at_depth(7 * MIB)) for fiber in fibers[-50:]))
        del fibers[-500:]
        print(len(crowd(100)))
    """
    assert check(source) == f"True True {4 << 20}\n50\n100\n"


@pytest.mark.parametrize("faulthandler", [(), ("-X", "faulthandler")])
def test_stacks_grow_when_the_heap_has_taken_the_rest(faulthandler):
    source = """
        limit(500 * MIB)
        fibers = crowd(200)
        heap = take_the_rest()
        total = sum(fiber.switch(lambda: at_depth(7 * MIB)) for fiber in fibers)
        del heap
        print(total)
    """
    assert check(source, options=faulthandler) == "200\n"


def test_stack_that_outlasts_its_fiber_gives_the_reserve_back_and_keeps_its_mark():
    source = """
        limit(500 * MIB)
        fibers = [qt.Fiber(at_depth) for _ in range(100)]
        stacks = [fiber.stack for fiber in fibers]
        heap = take_the_rest()
        total = sum(fiber.switch(7 * MIB) for fiber in fibers)
        del heap
        print(total, {stack.high_water() >> 20 for stack in stacks})
    """
    assert check(source) == "100 {7}\n"


def test_faulthandler_that_came_later_does_not_stop_a_stack_from_growing():
    source = """
        import faulthandler
        limit(500 * MIB)
        fibers = crowd(100)
        faulthandler.enable(open(os.devnull, "w"))
        heap = take_the_rest()
        total = sum(fiber.switch(lambda: at_depth(7 * MIB)) for fiber in fibers)
        del heap
        print(total)
    """
    assert check(source) == "100\n"


def test_stacks_grow_on_several_os_threads_at_once_when_the_heap_has_taken_the_rest():
    source = """
        import threading

        def work():
            fibers = crowd(30)
            barrier.wait()
            barrier.wait()
            for fiber in fibers:
                results.append(fiber.switch(lambda: at_depth(7 * MIB, barrier_of_deep.wait)))

        limit()
        kept, results = crowd(100), []
        barrier, barrier_of_deep = threading.Barrier(4), threading.Barrier(3, timeout=30)
        threads = [threading.Thread(target=work) for _ in range(3)]
        for thread in threads:
            thread.start()
        barrier.wait()
        heap = take_the_rest()
        barrier.wait()
        for thread in threads:
            thread.join()
        del heap
        print(sum(results))
    """
    assert check(source) == "90\n"


CROWDS = {
    "fibers": """
        def run(work):
            wait = qt.current().switch
            members = [qt.Fiber(work) for _ in range(400)]
            for member in members:
                member.switch(wait)
            for _ in range(2):
                for member in members:
                    member.dead or member.switch()
    """,
    "greenlets": """
        from qt.greenlet import getcurrent, greenlet

        def run(work):
            wait = getcurrent().switch
            members = [greenlet(work) for _ in range(400)]
            for _ in range(3):
                for member in members:
                    member.dead or member.switch(wait)
    """,
    "threads that yield": """
        from qt import threads

        def run(work):
            spawn = lambda: threads.spawn(work, threads.yield_now)
            threads.run(lambda: [member.join() for member in [spawn() for _ in range(400)]])
    """,
    "threads that wait": """
        from qt import threads

        def run(work):
            def main():
                gate, arrived = threads.Semaphore(0), threads.Semaphore(0)
                wait = lambda: (arrived.release(), gate.acquire())
                members = [threads.spawn(work, wait) for _ in range(400)]
                for _ in range(2):
                    for _ in members:
                        arrived.acquire()
                    for _ in members:
                        gate.release()
                for member in members:
                    member.join()

            threads.run(main)
    """,
}


@pytest.mark.parametrize("kind", CROWDS)
def test_crowd_that_waits_too_deep_gets_memory_errors(kind):
    source = """
        def work(wait):
            wait()
            try:
                outcomes.append(at_depth(4 * MIB, wait))
            except MemoryError:
                outcomes.append(0)

        outcomes = []
        limit(500 * MIB)
        run(work)
        print(len(outcomes), 70 < sum(outcomes) < 130)
    """
    assert check(CROWDS[kind] + source) == "400 True\n"


def test_what_was_grown_goes_back_when_the_fiber_ends():
    source = """
        limit()
        fibers = crowd(100)
        before = mapped()
        for fiber in fibers[50:]:
            fiber.switch(lambda: at_depth(4 * MIB))
        print(mapped() - before > 190 * MIB)
        del fibers[50:], fiber
        print(mapped() - before < 2 * MIB)
        del fibers
        qt.lib.qt_stack_release_idle()
        print(before - mapped() > 150 * MIB, qt.lib.qt_stack_stats().mapped)
    """
    assert check(source) == "True\nTrue\nTrue 0\n"


def test_high_water_views_checksums_and_fork_work_on_a_growing_stack():
    source = """
        import qt.guard

        limit()
        fiber = crowd(100)[-1]
        stack, before = fiber.stack, mapped()
        print(stack.high_water() < 20_000, mapped() - before < 2 * MIB)
        with qt.guard.checking():
            fiber.switch(lambda: at_depth(3 * MIB, qt.current().parent.switch))
            print(stack.high_water() >> 20, fiber.switch())
        stack.reset_high_water()
        print(stack.high_water() < 20_000, flush=True)
        if not os.fork():
            os._exit(fiber.switch(lambda: at_depth(7 * MIB)))
        print(os.waitstatus_to_exitcode(os.wait()[1]))

        qt.lib.qt_stack_release_idle()
        heap = take_the_rest()
        try:
            memoryview(stack)
        except MemoryError:
            del heap
        print("heap" in globals(), memoryview(stack)[0], len(bytes(stack)) >> 20)
    """
    assert check(source) == "True True\n3 1\nTrue\n1\nFalse 0 8\n"


@pytest.mark.parametrize("stack_limit", ["8 * MIB", "resource.RLIM_INFINITY", "MIB"])
def test_overflow_is_reported_at_the_full_depth_whatever_ulimit_s_becomes(stack_limit):
    source = f"""
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        limit()
        fibers = crowd(100)
        limit_stack({stack_limit})
        fibers[-2].name = "deep"
        print(fibers[-2].switch(lambda: at_depth(8 * MIB - 100_000)), flush=True)
        fibers[-2].switch(lambda: at_depth(8 * MIB))
    """
    done = run_python(source, prelude=prelude())
    assert (done.returncode, done.stdout) == (-signal.SIGSEGV, "1\n")
    assert done.stderr.startswith("Fatal: stack overflow in <Fiber 'deep'> (8192 KiB); raise")


def test_signal_that_finds_no_address_space_for_its_frame_is_reported():
    source = """
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        library.signal_at_each_level(0)
        limit(500 * MIB)
        fibers = crowd(200)
        print(fibers[-2].switch(lambda: library.signal_at_each_level(2000)), flush=True)
        heap = take_the_rest()
        fibers[-1].switch(lambda: library.signal_at_each_level(2000))
    """
    done = run_python(source, prelude=prelude())
    assert (done.returncode, done.stdout) == (-signal.SIGSEGV, "1\n")
    assert "no address space to grow into, so raise `ulimit -v`" in done.stderr


def test_stack_that_the_kernel_would_not_grow_is_whole_or_refused():
    source = """
        limit_stack(MIB)
        limit(500 * MIB)
        fibers = []
        try:
            while True:
                fibers += crowd(1)
        except MemoryError as error:
            print(55 < len(fibers) < 63, "8192 KiB" in str(error))
        print(fibers[-1].switch(lambda: at_depth(7 * MIB)))
    """
    assert check(source) == "True True\n1\n"


def test_c_threads_keep_their_depth_when_the_heap_has_taken_the_rest():
    program = HOST.build("limited.c", layers=("arch", "stack"))
    assert HOST.check(program, 2048, "heap") == "3000\n"
    assert 1000 < int(HOST.check(program, 200, "heap")) < 3000


@pytest.mark.parametrize("runner", [f"qemu-{HOST.arch}", "valgrind -q --tool=none"])
def test_stacks_are_whole_where_mappings_do_not_grow(runner):
    need(runner.split()[0])
    program = HOST.build("limited.c", layers=("arch", "stack"))
    limited = Toolchain(runner=("sh", "-c", f'ulimit -v {2 << 20} && exec {runner} "$@"', "sh"))
    assert 100 < int(limited.check(program, 0)) < 256


def test_c_threads_of_the_scheduler_keep_their_depth():
    source = """
        from qt import threads

        def main():
            function = qt.ffi.cast("void *(*)(void *)", address)
            members = [threads.spawn_native(function, 7 * MIB) for _ in range(20)]
            return sum(member.join() for member in members)

        address = ctypes.cast(library.reach_depth, ctypes.c_void_p).value
        limit()
        fibers = crowd(1000)
        print(threads.run(main))
    """
    assert check(source) == "20\n"
