"""What stacks cost in crowds."""

import os

import pytest

import qt
from tests.support import check_python
from tests.toolchain import HOST

CROWD = """
import threading, time
import qt

def crowd(count, **options):
    fibers = [qt.Fiber(qt.current().switch, **options) for _ in range(count)]
    for fiber in fibers:
        fiber.switch()
    return fibers

def kib(name, file="status"):
    with open(f"/proc/self/{file}") as lines:
        return next(int(line.split()[1]) for line in lines if line.startswith(name))
"""


def check(source, **options):
    return check_python(source, prelude=CROWD, **options)


@pytest.mark.once
@pytest.mark.slow
def test_one_spike_leaves_little_and_the_rest_goes_in_time():
    source = """
        before = kib("VmPTE")
        survivors = crowd(10_000)[::100]
        print(kib("VmPTE") - before < 2000, qt.lib.qt_stack_stats().pooled <= 128)
        deadline = time.monotonic() + 100
        while qt.lib.qt_stack_stats().pooled > 20 and time.monotonic() < deadline:
            qt.Fiber(time.sleep).switch(0.05)
        print(kib("VmPTE") - before < 1500, threading.active_count(), kib("Threads"))
        print(sum(fiber.switch() is None for fiber in survivors))
    """
    assert check(source) == "True True\nTrue 1 1\n100\n"


@pytest.mark.once
@pytest.mark.slow
def test_trickle_of_one_fiber_at_a_time_is_enough_to_give_a_crowd_back():
    source = """
        import gc
        gc.disable()
        for _ in range(4):
            crowd(3000)
        deadline = time.monotonic() + 100
        while qt.lib.qt_stack_stats().pooled > 40 and time.monotonic() < deadline:
            qt.Fiber(time.sleep).switch(0.05)
        print(qt.lib.qt_stack_stats().pooled <= 40)
    """
    assert check(source) == "True\n"


@pytest.mark.once
def test_crowd_that_comes_back_finds_its_stacks_and_they_are_lent_meanwhile():
    source = """
        for _ in range(20):
            crowd(6000)
            if qt.lib.qt_stack_stats().pooled == 6000:
                break
        print(qt.lib.qt_stack_stats().pooled, kib("LazyFree", "smaps_rollup") > 4 * 4500)
    """
    assert check(source) == "6000 True\n"


@pytest.mark.once
@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("idle", [False, True])
def test_crowd_of_threads_is_lent_when_its_run_idles_or_ends(cores, idle):
    source = f"""
        from qt import threads

        def is_lent():
            return kib("LazyFree", "smaps_rollup") > 4 * 4000

        def wave():
            event, started = threads.Event(), threads.Semaphore(0)
            live = lambda: (started.release(), event.wait())
            members = [threads.spawn(live) for _ in range(6000)]
            for _ in members:
                started.acquire()
            event.set()
            for member in members:
                member.join()

        def main():
            for _ in range(20):
                wave()
                if qt.lib.qt_stack_stats().pooled >= 5900:
                    break
            deadline = time.monotonic() + 4
            while {idle} and not is_lent() and time.monotonic() < deadline:
                threads.sleep(0.01)
            return is_lent()

        print(threads.run(main, cores={cores}) or not {idle}, is_lent())
    """
    assert check(source) == "True True\n"


@pytest.mark.once
def test_lent_page_that_the_kernel_takes_is_no_corruption():
    """The last user's bytes lie in a buffer that the next one has yet to write."""
    library = HOST.build("buffer.c", layers=(), extra=("-shared", "-fPIC"))
    source = f"""
        import ctypes
        from qt.guard import checking

        hold, main = ctypes.PyDLL({str(library)!r}).hold_buffer, qt.current()
        wait = ctypes.PYFUNCTYPE(None)(main.switch)

        def start(written):
            fibers = [qt.Fiber(hold) for _ in range(1500)]
            for fiber in fibers:
                fiber.switch(written, wait)
            return fibers

        for _ in range(3):
            for fiber in start(12_000):
                fiber.switch()
        madvise, PAGEOUT = ctypes.CDLL(None).madvise, 21
        with checking():
            fibers = start(0)
            for fiber in fibers:
                top = fiber.stack.base + fiber.stack.size
                madvise(ctypes.c_void_p(top - 65536), ctypes.c_size_t(65536), PAGEOUT)
            print(sum(fiber.switch() for fiber in fibers))
    """
    assert check(source) == "1500\n"


@pytest.mark.once
def test_crowd_that_ends_in_any_order_gives_back_its_page_tables_and_comes_back_in_proportion():
    source = """
        import random
        before = kib("VmPTE")
        fibers = crowd(20_000)
        random.Random(1).shuffle(fibers)
        while len(fibers) > 1000:
            fibers.pop().switch()
        left = kib("VmPTE")
        fibers += crowd(1000)
        print(left - before < 10 * 1000, kib("VmPTE") - left < 9 * 1000)
    """
    assert check(source) == "True True\n"


@pytest.mark.once
def test_few_fibers_have_no_stacks_prepared_ahead():
    source = """
        import mmap
        fibers = crowd(100)
        first, last = fibers[-2].stack, fibers[-1].stack
        with open("/proc/self/pagemap", "rb", buffering=0) as pages:
            def has_page(base):
                pages.seek((base + last.size - 1) // mmap.PAGESIZE * 8)
                return pages.read(8)[7] >> 7

            print(has_page(last.base), has_page(2 * last.base - first.base))
    """
    assert check(source) == "1 0\n"


def test_default_size_follows_a_larger_os_thread():
    source = """
        def work():
            print(qt.Fiber(int).stack.size >> 20)

        for size in (1 << 20, 100 << 20):
            threading.stack_size(size)
            thread = threading.Thread(target=work)
            thread.start()
            thread.join()
    """
    assert check(source) == "8\n100\n"
    assert check(source, env={"QUICKTHREADS_STACK_SIZE": "9M"}) == "9\n9\n"


@pytest.mark.once
@pytest.mark.skipif(os.geteuid() != 0, reason="locking all memory takes privilege")
def test_mlockall_locks_only_the_pages_that_are_touched():
    source = """
        import ctypes
        assert ctypes.CDLL(None).mlockall(3) == 0  # what there is, and what there will be
        before = kib("VmRSS")
        kept = crowd(300)[::7]
        qt.lib.qt_stack_release_idle()
        kept += crowd(100)
        print(kib("VmRSS") - before < 20_000, kib("VmLck") > 100 * 8192)
    """
    assert check(source) == "True True\n"


@pytest.mark.once
@pytest.mark.skipif(os.geteuid() != 0, reason="locking all memory takes privilege")
@pytest.mark.skipif(
    qt.lib.qt_stack_guard_mode() != qt.lib.QT_GUARD_MADVISE, reason="other guards stop no filling"
)
def test_mlockall_does_not_fill_stacks_that_were_given_back():
    source = """
        import ctypes
        libc = ctypes.CDLL(None)
        assert libc.mlockall(1) == libc.munlockall() == 0  # fills the interpreter's own memory
        before = kib("RssAnon")
        survivor = crowd(255, stack_size=1 << 20)[-1]
        qt.lib.qt_stack_release_idle()
        assert libc.mlockall(1) == 0
        print(kib("RssAnon") - before < 30_000)
    """
    assert check(source) == "True\n"
