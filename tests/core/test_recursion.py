"""Endless recursion ends in RecursionError, whatever the stack and the limit."""

import sys
import textwrap

import pytest

from tests.support import check_python

RECURSIONS = """
import functools, json, pickle, sys

def nested():
    return functools.reduce(lambda inner, _: [inner], range(200_000), [])

def through_python():
    through_python()

def through_map(_=None):
    list(map(through_map, [0]))

class Hook:
    def __getattr__(self, name):
        return getattr(self, name)

    def __call__(self):
        self()

def through_sort(_=None):
    sorted([0], key=through_sort)

deep = nested()
cases = {
    "python": through_python,
    "map": through_map,
    "getattr": lambda: Hook().name,
    "call": Hook(),
    "repr": lambda: repr(deep),
    "compare": lambda: deep == [deep],
    "dumps": lambda: json.dumps(deep),
    "loads": lambda: json.loads("[" * 200_000),
    "pickle": lambda: pickle.dumps(deep),
    "sort": through_sort,
}
"""


@pytest.mark.parametrize("size", [64 << 10, 256 << 10, 1 << 20, None])
def test_endless_recursion_is_a_recursion_error(size):
    """Before 3.14 a sort key needs a large stack; the overflow report covers the small ones."""
    covers_sort = sys.version_info >= (3, 14) or size is None
    check_python(
        RECURSIONS
        + textwrap.dedent(f"""
        if not {covers_sort}:
            del cases["sort"]
        for name, case in cases.items():
            print(name, flush=True)
            try:
                qt.Fiber(case, stack_size={size}).switch()
            except RecursionError:
                continue
            sys.exit("no error")
    """)
    )


def check(source):
    return check_python(RECURSIONS + textwrap.dedent(source))


@pytest.mark.parametrize(
    "change",
    [
        "sys.setrecursionlimit(100_000)",
        "imported_early(100_000)",
        "on_thread(sys.setrecursionlimit, 100_000)",
        "qt.Fiber(sys.setrecursionlimit).switch(100_000)",
        "sys.setrecursionlimit(100)",
        "on_thread(sys.setrecursionlimit, 60)",
        "sys.setrecursionlimit(50_000), sys.setrecursionlimit(100), sys.setrecursionlimit(9000)",
    ],
)
def test_limit_can_change_under_a_small_fiber(change):
    source = f"""
        import threading
        from sys import setrecursionlimit as imported_early

        def on_thread(function, *args):
            thread = threading.Thread(target=function, args=args)
            thread.start()
            thread.join()

        def body():
            {change}
            try:
                through_map()
            except RecursionError:
                return "raised"

        print(qt.Fiber(body, stack_size=256 << 10).switch())
    """
    assert check(source) == "raised\n"


@pytest.mark.parametrize("size", [1 << 20, None])
def test_limit_can_be_lowered_far_below_a_parked_fiber(size):
    source = f"""
        def descend(depth):
            if depth:
                return descend(depth - 1)
            qt.current().parent.switch()
            try:
                1 / 0
            except ZeroDivisionError:
                through_python()

        fiber = qt.Fiber(descend, stack_size={size})
        fiber.switch(800)
        sys.setrecursionlimit(50)
        try:
            fiber.switch()
        except RecursionError:
            print("raised")
    """
    assert check(source) == "raised\n"


def test_large_stack_gives_deep_recursion_through_c():
    source = """
        @functools.cache
        def depth(n):
            return n and 1 + depth(n - 1)

        sys.setrecursionlimit(10**7)
        print(qt.Fiber(depth, stack_size=1 << 30).switch(100_000))
    """
    assert check(source) == "100000\n"


@pytest.mark.skipif(sys.version_info < (3, 12), reason="3.11 has the one limit, as on an OS thread")
@pytest.mark.parametrize("case", ["map", "getattr", "call", "sort"])
def test_large_stack_still_ends_in_recursion_error_with_no_limit(case):
    source = f"""
        sys.setrecursionlimit({"200_000" if case == "getattr" else "10**7"})
        try:
            qt.Fiber(cases[{case!r}], stack_size=64 << 20).switch()
        except RecursionError:
            print("raised")
    """
    assert check(source) == "raised\n"


@pytest.mark.parametrize("size", [64 << 10, None])
def test_subinterpreter_entered_from_a_fiber_frees_and_checks_its_recursion(size):
    inner = textwrap.dedent("""
        import weakref

        class Thing:
            pass

        def endless(_):
            list(map(endless, [0]))

        try:
            endless(0)
        except RecursionError:
            print(weakref.ref(Thing())(), flush=True)
    """)
    source = f"""
        import sys
        interpreters = __import__(
            "_interpreters" if sys.version_info >= (3, 13) else "_xxsubinterpreters"
        )

        def body():
            other = interpreters.create()
            interpreters.run_string(other, {inner!r})
            interpreters.destroy(other)

        qt.Fiber(body, stack_size={size}).switch()
    """
    assert check_python(source) == "None\n"
