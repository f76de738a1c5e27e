"""The state in and around the interpreter that each fiber has to itself."""

import contextvars
import sys
import weakref

import pytest

import qt
from tests.support import cxx, foreign, on_thread, pause, started

pytestmark = pytest.mark.leaks
variable = contextvars.ContextVar("variable", default="unset")


def names(frame):
    return [frame.f_code.co_name, *names(frame.f_back)] if frame else []


def at_depth(depth, function):
    return at_depth(depth - 1, function) if depth else function()


def test_frame_chain_ends_at_the_fiber_function():
    def body():
        return names(sys._getframe())

    assert qt.Fiber(body).switch() == ["body"]


def test_parked_frames_can_be_walked_through_c_calls():
    def level(n):
        return next(map(level, [n - 1])) if n else pause()

    fiber = started(level, 30)
    frame = fiber.frame
    assert names(frame) == ["pause"] + ["level"] * 31
    assert frame.f_back.f_back.f_locals["n"] == 1
    fiber.switch()
    assert names(frame) == ["pause"] + ["level"] * 31


def test_main_frames_can_be_walked_from_a_fiber():
    assert qt.Fiber(lambda: qt.current().parent.frame).switch() is sys._getframe()


def test_frames_outgrow_their_first_chunk():
    source = "def wide(n):\n" + "".join(f" v{i} = n\n" for i in range(200))
    scope = {"pause": pause}
    exec(source + " return (wide(n - 1) if n else pause()) + v199", scope)
    fibers = [started(scope["wide"], 300) for _ in range(3)]
    assert [fiber.switch(1) for fiber in fibers] == [sum(range(301)) + 1] * 3


def test_handled_exception_stays_with_its_fiber():
    def body():
        assert sys.exception() is None
        try:
            raise KeyError
        except KeyError:
            pause()
            return type(sys.exception())

    try:
        raise IndexError
    except IndexError:
        fiber = started(body)
        assert type(sys.exception()) is IndexError
    assert sys.exception() is None
    assert fiber.switch() is KeyError


def test_context_is_copied_at_creation_and_then_separate():
    def body():
        pause(variable.get())
        variable.set("inner")
        pause()
        return variable.get()

    def run():
        variable.set("at creation")
        fiber = qt.Fiber(body)
        variable.set("outer")
        assert fiber.switch() == "at creation"
        fiber.switch()
        assert (variable.get(), fiber.context[variable]) == ("outer", "inner")
        assert fiber.switch() == "inner"

    contextvars.Context().run(run)


def test_context_can_be_replaced():
    def run():
        fiber, context = qt.Fiber(variable.get), contextvars.Context()
        assert variable not in fiber.context
        context.run(variable.set, "given")
        fiber.context = context
        assert (variable.get(), fiber.switch()) == ("unset", "given")
        qt.current().context = context
        assert variable.get() == "given"

    qt.Fiber(run).switch()
    with pytest.raises(TypeError):
        qt.current().context = {}
    with pytest.raises(ValueError, match="another thread"):
        on_thread(getattr, qt.current(), "context")


def deepest():
    try:
        return 1 + deepest()
    except RecursionError:
        return 0


def test_fiber_starts_with_a_fresh_recursion_depth():
    assert at_depth(500, lambda: qt.Fiber(deepest).switch()) > sys.getrecursionlimit() - 5


def test_new_recursion_limit_reaches_a_parked_fiber():
    fiber, limit = started(at_depth, 100, lambda: pause() or deepest()), sys.getrecursionlimit()
    sys.setrecursionlimit(limit + 500)
    try:
        assert limit + 390 < fiber.switch() < limit + 400
    finally:
        sys.setrecursionlimit(limit)


class Thing:
    pass


def nested(innermost, depth):
    for _ in range(depth):
        innermost = [innermost]
    return innermost


@pytest.mark.parametrize("size", [256 << 10, None])
def test_deep_structure_is_freed_at_once_on_a_fiber(size):
    def body():
        thing = Thing()
        reference, structure = weakref.ref(thing), nested(thing, 20_000)
        del thing, structure
        return reference()

    assert qt.Fiber(body, stack_size=size).switch() is None


def test_deep_structure_is_freed_on_the_smallest_stack():
    thing = Thing()
    reference, holder = weakref.ref(thing), [nested(thing, 20_000)]
    del thing
    qt.Fiber(holder.clear, stack_size=64 << 10).switch()
    nested(None, 2)  # what the fiber had no room for goes with the next deallocation
    assert reference() is None


@pytest.mark.parametrize("depth", [10, 45, 49, 200])
def test_switch_in_the_middle_of_a_deep_deallocation(depth):
    class Pauses:
        def __del__(self):
            pause()

    def body():
        nested(Pauses(), depth)
        return "done"

    fiber, thing = started(body), Thing()
    reference, structure = weakref.ref(thing), nested(thing, 1000)
    del thing, structure
    assert reference() is None
    assert fiber.switch() == "done"


def test_profiler_that_starts_while_a_fiber_is_parked_sees_it():
    def body():
        pause()
        abs(-1)

    fiber, events = started(body), []
    sys.setprofile(lambda frame, event, arg: events.append((frame.f_code.co_name, event, arg)))
    try:
        fiber.switch()
    finally:
        sys.setprofile(None)
    assert ("body", "c_call", abs) in events
    assert ("body", "return", None) in events


def test_tracer_attached_to_parked_frames_sees_their_lines():
    def body():
        pause()
        first = 1
        return first

    def tracer(frame, event, arg):
        if frame.f_code is body.__code__ and event == "line":
            lines.append(frame.f_lineno - body.__code__.co_firstlineno)
        return tracer

    fibers, lines, previous = [started(body), started(lambda: body())], [], sys.gettrace()
    for fiber in fibers:
        fiber.frame.f_back.f_trace = tracer
    sys.settrace(tracer)
    try:
        for fiber in fibers:
            fiber.switch()
    finally:
        sys.settrace(previous)
    assert lines == [2, 3, 2, 3]


def test_tracer_can_switch_and_the_other_fiber_is_still_traced():
    def traced():
        pass

    def tracer(frame, event, arg):
        if frame.f_code is traced.__code__:
            calls.append(qt.current().name)
            if len(calls) == 1:
                qt.Fiber(traced, name="from the tracer").switch()

    calls, previous = [], sys.gettrace()
    sys.settrace(tracer)
    try:
        traced()
        traced()
    finally:
        sys.settrace(previous)
    assert calls == ["main", "from the tracer", "main"]


def test_hot_loops_on_two_fibers_keep_their_values():
    """With PYTHON_JIT=1 on a build that has it, both are inside an executor when they switch."""

    def body():
        return sum([pause(n) - n for n in range(10_000)])

    fiber = qt.Fiber(body)
    value = fiber.switch()
    while not fiber.dead:
        value = fiber.switch(value + 1)
    assert value == 10_000


def test_rounding_mode_stays_with_its_fiber():
    def is_upward(one=1.0, tiny=1e-30):
        return foreign().rounds_upward(), one + tiny > one

    def body():
        foreign().round_upward()
        pause()
        return is_upward()

    fiber = started(body)
    assert is_upward() == (False, False)
    assert fiber.switch() == (True, True)
    assert is_upward() == (False, False)


def test_fibers_interleave_inside_cxx_catch_blocks():
    callback = qt.ffi.callback("void(void)", pause)
    fibers = [started(cxx().rethrow_after, value, callback) for value in (1, 2, 3)]
    assert [fiber.switch() for fiber in fibers] == [1, 2, 3]


def test_pointer_to_a_local_of_a_parked_fiber_stays_valid():
    callback = qt.ffi.callback("void(int *)", pause)
    fiber = qt.Fiber(foreign().with_local)
    pointer = fiber.switch(callback)
    started(foreign().with_local, callback).switch()
    assert pointer[0] == 41
    assert fiber.switch() == 42
