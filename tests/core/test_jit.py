"""Fibers under CPython's JIT. The variable does nothing where there is none."""

import pytest

from tests.support import check_python


@pytest.mark.parametrize("size", [64 << 10, 256 << 10, 1 << 20])
def test_jit_has_room_to_compile_at_the_top_and_the_bottom_of_a_stack(size):
    """The variable does nothing where CPython has no JIT."""
    source = f"""
        import sys

        def descend(_):
            try:
                return next(map(descend, [0]))
            except RecursionError:
                return at_bottom()

        def hot_loop():
            total = 0
            for number in range(20_000):
                total += number
            return total

        at_bottom = type(hot_loop)(hot_loop.__code__.replace(), globals())
        sys.setrecursionlimit(5000)
        print(qt.Fiber(lambda: (hot_loop(), descend(0)), stack_size={size}).switch())
    """
    assert check_python(source, env={"PYTHON_JIT": "1"}) == "(199990000, 199990000)\n"


@pytest.mark.parametrize("kind", ["qt.Fiber", "qt.greenlet.greenlet"])
@pytest.mark.parametrize("pause", ["back(total)", "list(map(operator.call, (invalidate, back)))"])
def test_compiled_code_that_a_fiber_is_parked_in_is_not_freed(kind, pause):
    source = f"""
        import operator, sys
        import qt.greenlet

        def worker():
            total = 0
            for number in range(10**9):
                if number < 20_000 or number % 3:
                    total += 1
                else:
                    total -= 1
                if number < 30_000:
                    back(total)
                else:
                    {pause}

        def compile_other_code():
            names = {{}}
            exec("def f():\\n t = 0\\n for i in range(9000): t += i", names)
            names["f"]()

        def invalidate():
            if discarding:
                sys.settrace(slice)
                sys.settrace(None)

        back, fiber, discarding = qt.current().switch, {kind}(worker), False
        fiber.switch()
        for extra in range(3):
            list(map(fiber.switch, range(50_000 + extra)))
            discarding = True
            invalidate()
            fiber.switch() if extra else None
            discarding = False
            for _ in range(120):
                compile_other_code()
        fiber.switch()
        print("resumed")
    """
    assert check_python(source, env={"PYTHON_JIT": "1"}) == "resumed\n"


def test_switch_at_the_bottom_of_a_stack_may_discard_compiled_code():
    """The first switch after a change of tracing brings parked code up to date."""
    source = """
        import sys

        def descend(_):
            try:
                return next(map(descend, [0]))
            except RecursionError:
                return back("bottom")

        def hot_loop():
            for _ in range(20_000):
                pass

        def body():
            sys.settrace(lambda *event: None)
            sys.settrace(None)
            hot_loop()
            return descend(0)

        back = qt.current().switch
        fiber = qt.Fiber(body, stack_size=256 << 10)
        print(fiber.switch(), fiber.switch("top"))
    """
    assert check_python(source, env={"PYTHON_JIT": "1"}) == "bottom top\n"
