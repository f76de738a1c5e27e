"""qt.Fiber: values, exceptions, parents, closing, attributes and misuse."""

import copy
import pickle
import traceback
import weakref

import pytest

import qt
from tests.support import JIT_ROOM, SMALLEST, on_thread, pause, started

pytestmark = pytest.mark.leaks


def test_first_switch_passes_arguments_and_returns_the_result():
    fiber = qt.Fiber(lambda *args, **kwargs: (args, kwargs))
    assert fiber.switch(1, 2, fn=3, self=4) == ((1, 2), {"fn": 3, "self": 4})
    assert fiber.dead


def test_later_switches_pass_one_value_each_way():
    fiber = qt.Fiber(lambda: [pause("a"), pause("b"), pause()])
    assert fiber.switch() == "a"
    assert fiber.switch((1, 2)) == "b"
    assert fiber.switch() is None
    assert fiber.switch(3) == [(1, 2), None, 3]


def test_later_switch_refuses_more_than_one_value():
    fiber = started(pause)
    with pytest.raises(TypeError, match="one value"):
        fiber.switch(1, 2)
    with pytest.raises(TypeError, match="one value"):
        fiber.switch(value=1)
    assert fiber.switch(5) == 5


def test_switch_to_self_returns_at_once():
    assert qt.current().switch(7) == 7
    assert qt.Fiber(lambda: qt.current().switch(8)).switch() == 8


def test_exception_reaches_the_parent_with_its_traceback():
    def fail():
        raise KeyError("lost")

    with pytest.raises(KeyError, match="lost") as caught:
        qt.Fiber(fail).switch()
    assert traceback.extract_tb(caught.tb)[-1].name == "fail"


def test_result_goes_to_the_nearest_living_ancestor():
    orphan = qt.Fiber(lambda: qt.Fiber(lambda: "found")).switch()
    assert orphan.parent.dead
    assert orphan.switch() == "found"


def test_result_goes_to_the_parent_not_the_last_switcher():
    first = qt.Fiber(lambda: "first")
    second = qt.Fiber(lambda: first.switch() + " never")
    assert second.switch() == "first"
    assert second.state == "parked"


def test_result_starts_a_parent_that_is_new():
    assert qt.Fiber(lambda: 20, parent=qt.Fiber(lambda n: n + 1)).switch() == 21


def test_exception_ends_a_parent_that_is_new():
    parent = qt.Fiber(pytest.fail)
    with pytest.raises(ZeroDivisionError):
        qt.Fiber(lambda: 1 / 0, parent=parent).switch()
    assert parent.dead


def test_parent_is_checked():
    older = qt.Fiber(pause)
    younger = qt.Fiber(pause, parent=older)
    for fiber, parent, reason in [
        (older, younger, "cycle"),
        (older, older, "cycle"),
        (qt.current(), older, "no parent"),
        (older, on_thread(qt.current), "different threads"),
    ]:
        with pytest.raises(ValueError, match=reason):
            fiber.parent = parent
    with pytest.raises(TypeError):
        older.parent = None
    with pytest.raises(TypeError):
        del older.parent
    assert (older.parent, qt.current().parent) == (qt.current(), None)


@pytest.mark.parametrize("exception", [KeyError, KeyError("instance")])
def test_throw_raises_where_the_fiber_is_parked(exception):
    def body():
        try:
            pause()
        except KeyError as error:
            error.__traceback__ = None
            return "caught"

    assert started(body).throw(exception) == "caught"


def test_throw_ends_a_new_fiber_without_running_it():
    fiber = qt.Fiber(pytest.fail)
    with pytest.raises(KeyError):
        fiber.throw(KeyError)
    assert fiber.dead


def test_throw_refuses_what_is_no_exception():
    fiber = started(pause)
    with pytest.raises(TypeError, match="exception"):
        fiber.throw("text")
    assert fiber.throw(qt.FiberExit) is None
    assert fiber.dead


def test_close_runs_finally_and_returns_to_the_closer():
    log = []

    def body():
        try:
            pause()
        finally:
            log.append("finally")

    victim = started(body)
    assert qt.Fiber(lambda: (victim.close(), "back")).switch() == (None, "back")
    assert (log, victim.dead, victim.parent) == (["finally"], True, qt.current())
    victim.close()


def test_close_of_a_new_fiber_runs_nothing():
    fiber = qt.Fiber(pytest.fail)
    fiber.close()
    assert fiber.dead


def test_close_passes_on_an_error_from_finally():
    def body():
        try:
            pause()
        finally:
            raise KeyError

    with pytest.raises(KeyError):
        started(body).close()


def test_close_reports_a_fiber_that_goes_on():
    def body():
        try:
            pause()
        except qt.FiberExit:
            return pause()

    fiber = started(body)
    with pytest.raises(RuntimeError, match="ignored FiberExit"):
        fiber.close()
    assert fiber.switch(3) == 3


def test_fiber_can_close_itself_and_its_parent():
    assert qt.Fiber(lambda: (qt.current().close(), pytest.fail())).switch() is None
    child = qt.Fiber(lambda: qt.Fiber(lambda: qt.current().parent.close() or "orphan").switch())
    assert child.switch() == "orphan"


def test_main_fiber_cannot_be_closed():
    with pytest.raises(qt.SwitchError, match="main fiber"):
        qt.Fiber(qt.current().close).switch()


def test_dead_fiber_is_refused():
    fiber = started(int, name="done")
    for use in (fiber.switch, lambda: fiber.throw(KeyError)):
        with pytest.raises(qt.SwitchError, match="<Fiber 'done'>: it is dead"):
            use()


@pytest.mark.parametrize("make", [qt.Fiber, started])
@pytest.mark.parametrize("use", [qt.Fiber.switch, qt.Fiber.close, lambda f: f.throw(KeyError)])
def test_fiber_of_another_thread_is_refused(make, use):
    fiber = make(pause)
    with pytest.raises(qt.SwitchError, match="belongs to thread 'MainThread'"):
        on_thread(use, fiber)
    fiber.switch()


def test_attributes_follow_the_life_of_a_fiber():
    def body():
        me = qt.current()
        assert (me.state, me.sp, me.frame) == ("running", None, None)
        pause()

    fiber = qt.Fiber(body, stack_size=256 << 10, name="reader")
    assert (fiber.state, fiber.sp, fiber.frame, fiber.dead) == ("new", None, None, False)
    assert (repr(fiber), fiber.name, weakref.ref(fiber)()) == ("<Fiber 'reader'>", "reader", fiber)
    stack = fiber.stack
    fiber.switch()
    assert (fiber.state, fiber.stack, stack.size) == ("parked", stack, (256 << 10) + JIT_ROOM)
    assert stack.base < fiber.sp < stack.base + stack.size
    assert {fiber, qt.current()} <= set(qt.fibers())
    fiber.switch()
    assert (fiber.state, fiber.sp, fiber.frame, fiber.stack) == ("dead", None, None, None)
    assert fiber not in qt.fibers()
    assert qt.current().stack is None


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"fn": 3}, TypeError, "callable"),
        ({"stack_size": -1}, ValueError, "too small"),
        ({"stack_size": 0}, ValueError, "too small"),
        ({"stack_size": 1 << 50}, ValueError, "too large"),
        ({"stack_size": 10**30}, ValueError, "too large"),
        ({"stack_size": 1e6}, TypeError, "number of bytes"),
        ({"stack_size": "big"}, ValueError, "cannot read the stack size 'big'"),
        ({"stack_size": "1M\0"}, ValueError, "cannot read"),
        ({"stack_size": "1k"}, ValueError, "too small"),
        ({"stack_size": "9" * 400}, ValueError, "too large"),
        ({"name": 3}, TypeError, "name"),
        ({"parent": 3}, TypeError, "parent"),
        ({"size": 3}, TypeError, "unexpected keyword"),
    ],
)
def test_bad_options_are_refused(options, error, cause):
    with pytest.raises(error, match=cause):
        qt.Fiber(**{"fn": int} | options)


def test_tiny_stack_size_is_raised_to_what_python_needs():
    assert started(pause, stack_size=4096).stack.size == SMALLEST


@pytest.mark.parametrize("duplicate", [copy.copy, pickle.dumps])
@pytest.mark.parametrize("make", [qt.current, qt.Stack, lambda: qt.QT_SP(qt.Stack())])
def test_nothing_can_be_copied(duplicate, make):
    with pytest.raises(TypeError):
        duplicate(make())


def test_500_fibers_each_started_by_the_last():
    def nest(n):
        return n and 1 + qt.Fiber(nest).switch(n - 1)

    assert nest(500) == 500


def test_long_chain_of_parents_is_freed_on_a_small_stack():
    def build_and_drop():
        fiber = qt.current()
        for _ in range(5_000):
            fiber = qt.Fiber(int, parent=fiber)
        return "done"

    assert qt.Fiber(build_and_drop, stack_size=64 << 10).switch() == "done"


@pytest.mark.parametrize(("text", "size"), [("1M", 1 << 20), (" 256 KiB ", 1 << 18), ("0", None)])
def test_stack_size_is_written_as_in_the_variable(text, size):
    assert qt.Fiber(int, stack_size=text).stack.size == qt.Fiber(int, stack_size=size).stack.size
    assert qt.Stack(text).size == qt.Stack(size).size
