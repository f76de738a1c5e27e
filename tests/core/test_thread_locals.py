"""Thread-local words of C libraries that point into a fiber's stack."""

import resource
import shutil
import sys
import sysconfig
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
    "frame pointers": ("-DPADDING=5000", "-fno-omit-frame-pointer"),
    "no unwind tables": ("-DPADDING=5000", "-fno-asynchronous-unwind-tables"),
}


def build(source, *options):
    return HOST.build(source, layers=(), extra=("-shared", "-fPIC", *options))


def check(kind, source, early=""):
    """Each has a process of its own, since a library stays loaded."""
    library = build("locals.c", *KINDS[kind])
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


@pytest.mark.parametrize("kind", KINDS)
def test_word_is_found_at_a_depth_where_others_have_parked(kind):
    source = """
        main = qt.current()
        wait = ctypes.PYFUNCTYPE(None)(main.switch)
        for sets in 0, 1:
            fibers = [qt.Fiber(library.with_record_if) for _ in range(2)]
            for number, fiber in enumerate(fibers, 1):
                fiber.switch(sets, number, wait)
            print([fiber.switch() for fiber in fibers])
    """
    assert check(kind, source) == "[0, 0]\n[1, 2]\n"


@pytest.mark.parametrize("kind", KINDS)
def test_library_can_be_loaded_after_every_fiber_has_started(kind):
    early = """
        def later(number):
            main.switch()
            return with_record(number, main.switch)

        main, fibers = qt.current(), [qt.Fiber(later), qt.Fiber(later)]
        for number, fiber in enumerate(fibers, 1):
            fiber.switch(number)
    """
    source = "print([fiber.switch() for fiber in fibers * 2])"
    assert check(kind, source, early) == "[None, None, 1, 2]\n"


def test_other_words_stay_with_the_os_thread():
    source = """
        library.swap_cache.restype, library.swap_cache.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
        fiber = qt.Fiber(with_record)
        fiber.switch(1, lambda: (library.swap_cache(id(None)), qt.current().parent.switch()))
        print(library.swap_cache(None) == id(None), fiber.switch(), library.swap_cache(None))
    """
    assert check("small block", source) == "True 1 None\n"


TOGETHER = """
        main = qt.current()

        def together(function):
            fibers = [qt.Fiber(function), qt.Fiber(function)]
            results = [fiber.switch(number) for number, fiber in enumerate(fibers, 1)]
            while not fibers[0].dead:
                results = [fiber.switch() for fiber in fibers]
            return results
"""


@pytest.mark.parametrize("kind", KINDS)
def test_word_is_found_if_it_is_set_after_the_callback_has_switched(kind):
    source = """
        def callback():
            for _ in range(100):
                main.switch()
            library.publish(records.pop(0))
            main.switch()

        records = []
        lend = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(
            lambda record: (records.append(ctypes.c_void_p(record)), callback()) and None
        )
        print(together(lambda number: library.with_lent_record(number, lend)))
    """
    assert check(kind, TOGETHER + source) == "[1, 2]\n"


def test_new_call_at_the_very_place_of_a_harmless_one_is_looked_at():
    """The two libraries' frames are the same size, so the callbacks' are at the same address."""
    harmless = build("locals.c", "-DHARMLESS")
    source = f"""
        def both(number):
            wait = ctypes.PYFUNCTYPE(None)(lambda: [main.switch() for _ in range(50)] and None)
            calls = [ctypes.PyDLL({str(harmless)!r}).with_record_if, library.with_record_if]
            return [call(1, number, wait) for call in calls][1]

        print(together(both))
    """
    assert check("large block", TOGETHER + source) == "[1, 2]\n"


@pytest.mark.parametrize("kind", ["small block", "large block", "pthread key"])
def test_word_is_found_in_a_library_that_the_caller_is_linked_to(kind):
    linked = ("-Wl,--no-as-needed", str(build("locals.c", *KINDS[kind])))
    caller = build("locals_caller.c", *linked)
    source = f"""
        solve = ctypes.PyDLL({str(caller)!r}).solve
        wait = ctypes.PYFUNCTYPE(None)(lambda: main.switch())
        print(together(lambda number: solve(number, 1000 * number, wait)))
    """
    assert check(kind, TOGETHER + source) == "[1, 2]\n"


def test_word_is_found_under_the_frames_of_another_library_whatever_their_size():
    harmless = build("locals.c", "-DHARMLESS")
    source = f"""
        under_buffer = ctypes.PyDLL({str(harmless)!r}).under_buffer
        wait = ctypes.PYFUNCTYPE(None)(lambda: main.switch())
        for size in range(16, 4000, 16):
            together(lambda _: under_buffer(size, wait))
            got = together(lambda n: with_record(n, lambda: under_buffer(size, wait) and None))
            assert got == [1, 2], size
        print(size)
    """
    assert check("large block", TOGETHER + source) == "3984\n"


def test_library_may_take_the_place_of_one_that_has_been_unloaded():
    paths = [str(build("locals.c", option)) for option in ("-DHARMLESS", "-DPADDING=4000")]
    source = f"""
        import _ctypes
        wait = ctypes.PYFUNCTYPE(None)(lambda: main.switch())
        for path in {paths!r} * 3:
            other = ctypes.PyDLL(path)
            print(together(lambda number: other.with_record(number, wait)), end="")
            _ctypes.dlclose(other._handle)
    """
    assert check("small block", TOGETHER + source) == "[0, 0][1, 2]" * 3


@pytest.mark.parametrize("kind", ["small block", "large block"])
def test_producers_and_awaiting_functions_keep_theirs(kind):
    source = """
        import asyncio
        from qt.aio import await_, run_sync

        def produce(number):
            return qt.iterate(lambda emit: emit(with_record(number, emit)))

        async def main():
            pause = lambda: await_(asyncio.sleep(0))
            return await asyncio.gather(*(run_sync(with_record, n, pause) for n in (1, 2)))

        print(list(zip(produce(1), produce(2)))[1], asyncio.run(main()))
    """
    assert check(kind, source) == "(1, 2) [1, 2]\n"


@pytest.mark.parametrize("kind", ["small block", "static block", "pthread key", "late pthread key"])
def test_word_is_found_in_a_library_that_nothing_links_the_caller_to(kind):
    source = f"""
        ctypes.PyDLL(library._name, ctypes.RTLD_GLOBAL)
        solve = ctypes.PyDLL({str(build("locals_caller.c"))!r}).solve
        wait = ctypes.PYFUNCTYPE(None)(lambda: main.switch())
        print(together(lambda number: solve(number, 1, wait)))
    """
    assert check(kind, TOGETHER + source) == "[1, 2]\n"


def test_any_number_of_words_follow_a_fiber():
    source = """
        wait = ctypes.PYFUNCTYPE(None)(lambda: main.switch())
        print(together(lambda number: library.with_many_words(number, wait)))
    """
    assert check("large block", TOGETHER + source) == "[5000, 10000]\n"


def test_each_library_of_the_name_that_is_linked_to_is_looked_at(tmp_path):
    for folder, option in [("other", "-DHARMLESS"), ("own", "-DPADDING=5000")]:
        (tmp_path / folder).mkdir()
        shutil.copy(build("locals.c", option), tmp_path / folder / "libsame.so")
    own = tmp_path / "own"
    linked = (f"-L{own}", "-Wl,--no-as-needed", "-lsame", f"-Wl,-rpath,{own}")
    source = f"""
        ctypes.PyDLL({str(tmp_path / "other" / "libsame.so")!r})
        solve = ctypes.PyDLL({str(build("locals_caller.c", *linked))!r}).solve
        wait = ctypes.PYFUNCTYPE(None)(lambda: main.switch())
        print(together(lambda number: solve(number, 1, wait)))
    """
    assert check("small block", TOGETHER + source) == "[1, 2]\n"


@pytest.mark.parametrize("other", ["load", "iterate"])
def test_switches_go_on_while_another_os_thread_uses_the_loader(other):
    """Loading goes on without the GIL, and iterating wants the GIL with the loader's lock held."""
    source = f"""
        import sys
        libc = ctypes.CDLL(None)
        libc.dlopen.restype, libc.dlclose.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
        visit = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 0)

        def load():
            libc.dlclose(libc.dlopen({bytes(build("locals.c", "-DPADDING=7"))!r}, 2))

        def iterate():
            libc.dl_iterate_phdr(visit, None)

        def produce(emit):
            def callback():
                while not done.is_set():
                    emit(library.innermost())

            with_record(1, callback)

        def consume(more):
            seen = set()
            while more():
                seen.add(next(items))
            return seen

        sys.setswitchinterval(1e-5)
        done, items = threading.Event(), qt.iterate(produce)
        consume(iter([*[True] * 5000, False]).__next__)
        thread = threading.Thread(target=lambda: [{other}() for _ in range(500)])
        thread.start()
        print({{1}} | consume(thread.is_alive))
        done.set()
        list(items)
    """
    assert check("small block", source) == "{1}\n"


@pytest.mark.skipif(
    resource.getrlimit(resource.RLIMIT_STACK)[1] != resource.RLIM_INFINITY,
    reason="the stack has a hard limit",
)
def test_heap_is_not_taken_for_part_of_a_stack_with_no_limit():
    early = """
        import os, resource, sys
        if resource.getrlimit(resource.RLIMIT_STACK)[0] != resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_STACK, (resource.RLIM_INFINITY,) * 2)
            os.execv(sys.executable, sys.orig_argv)
        qt.Fiber(int).switch()
        ballast = [bytes(1000) for _ in range(5000)]
    """
    source = "print(with_record(9, qt.Fiber(lambda: print(library.innermost())).switch))"
    assert check("large block", source, early) == "0\n9\n"


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="later marks are in no thread state")
def test_mark_is_never_where_another_switcher_would_start_a_coroutine():
    """tealet runs a new coroutine on the thread state's root record, and takes its flag."""
    root_flag = build("root_flag.c", "-I" + sysconfig.get_path("include"))
    source = f"""
        root_flag = ctypes.PyDLL({str(root_flag)!r}).root_flag
        qt.Fiber(int).switch()
        print(root_flag())
    """
    assert check("small block", source) == "0\n"


def test_new_call_may_follow_the_unloading_of_a_library():
    harmless = build("locals.c", "-DHARMLESS")
    early = f"""
        import _ctypes
        other = ctypes.PyDLL({str(harmless)!r})
    """
    source = """
        wait = ctypes.PYFUNCTYPE(None)(main.switch)
        together(lambda number: other.with_record(number, wait))
        _ctypes.dlclose(other._handle)
        print(together(lambda number: with_record(number, main.switch)))
    """
    assert check("small block", TOGETHER + source, early) == "[1, 2]\n"
