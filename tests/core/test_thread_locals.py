"""Thread-local words of C libraries that point into a fiber's stack."""

import textwrap

import pytest

from tests.support import check_python
from tests.toolchain import HOST

KINDS = {
    "small block": (),
    "middling block": ("-DPADDING=19",),
    "large block": ("-DPADDING=5000",),
    "static block": ("-ftls-model=initial-exec",),
    "pthread key": ("-DBY_KEY=1",),
    "late pthread key": ("-DBY_KEY=40",),
}


def check(kind, source, early=""):
    """Each has a process of its own, since a library stays loaded."""
    library = HOST.build("locals.c", layers=(), extra=("-shared", "-fPIC", *KINDS[kind]))
    prelude = f"""
        import ctypes, qt, threading
        from qt import threads
        from qt.greenlet import getcurrent, greenlet
        {early}
        library = ctypes.PyDLL({str(library)!r})

        def with_record(value, callback):
            return library.with_record(value, ctypes.PYFUNCTYPE(None)(callback))

        def under_c(levels, function, *args):
            if not levels:
                return function(*args)
            return next(map(lambda _: under_c(levels - 1, function, *args), [0]))
    """
    return check_python(source, prelude=textwrap.dedent(prelude))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("new", ["qt.Fiber", "greenlet"])
def test_interleaved_calls_each_keep_their_record_at_any_depth(kind, new):
    source = f"""
        def work():
            back = qt.current().switch
            fibers = [{new}(under_c) for _ in range(4)]
            for number, fiber in enumerate(fibers, 1):
                fiber.switch(number * 7 % 4, with_record, number, lambda: back(None))
            before = library.innermost()
            print(before, [fiber.switch(None) for fiber in fibers], library.innermost())

        work()
        work()  # at depths that are no longer new
        thread = threading.Thread(target=work)
        thread.start()
        thread.join()
    """
    assert check(kind, source) == "0 [1, 2, 3, 4] 0\n" * 3


@pytest.mark.parametrize("kind", KINDS)
def test_main_fiber_and_threads_keep_theirs_and_a_new_fiber_sees_none(kind):
    source = """
        def twice(number):
            return with_record(number, lambda: with_record(-1, threads.yield_now))

        def main():
            seen = library.innermost()
            return seen, [thread.join() for thread in [threads.spawn(twice, n) for n in (1, 2)]]

        qt.Fiber(qt.current().switch).switch()
        print(with_record(9, lambda: print(*threads.run(main))))
    """
    assert check(kind, source) == "0 [1, 2]\n9\n"


@pytest.mark.parametrize("kind", KINDS)
def test_thread_stack_has_the_main_fibers_unless_the_caller_has_its_own(kind):
    source = """
        def look():
            print(qt.on_thread_stack(library.innermost), library.innermost())

        print(with_record(9, qt.Fiber(lambda: (look(), with_record(1, look))).switch))
    """
    assert check(kind, source) == "9 0\n1 1\n9\n"


def test_key_is_found_at_a_depth_where_others_have_parked():
    source = """
        main = qt.current()
        wait = ctypes.PYFUNCTYPE(None)(main.switch)
        for sets in 0, 1:
            fibers = [qt.Fiber(library.with_record_if) for _ in range(2)]
            for number, fiber in enumerate(fibers, 1):
                fiber.switch(sets, number, wait)
            print([fiber.switch() for fiber in fibers])
    """
    assert check("pthread key", source) == "[0, 0]\n[1, 2]\n"


def test_library_can_be_loaded_after_every_fiber_has_started():
    early = """
        def later(number):
            main.switch()
            return with_record(number, main.switch)

        main, fibers = qt.current(), [qt.Fiber(later), qt.Fiber(later)]
        for number, fiber in enumerate(fibers, 1):
            fiber.switch(number)
    """
    source = "print([fiber.switch() for fiber in fibers * 2])"
    assert check("small block", source, early) == "[None, None, 1, 2]\n"


def test_other_words_stay_with_the_os_thread():
    source = """
        library.swap_cache.restype, library.swap_cache.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
        fiber = qt.Fiber(with_record)
        fiber.switch(1, lambda: (library.swap_cache(id(None)), qt.current().parent.switch()))
        print(library.swap_cache(None) == id(None), fiber.switch(), library.swap_cache(None))
    """
    assert check("small block", source) == "True 1 None\n"
