"""qt.on_thread_stack."""

import contextvars
import sys
import traceback

import pytest

import qt
from tests.support import foreign, logging_exit, on_thread, started

pytestmark = pytest.mark.leaks


def local_address():
    found = []
    foreign().with_local(qt.ffi.callback("void(int *)", found.append))
    return int(qt.ffi.cast("uintptr_t", found[0]))


@pytest.mark.parametrize("where", [lambda function: function(), on_thread])
def test_call_is_on_the_thread_s_stack_and_in_the_same_fiber(where):
    def look():
        return local_address(), qt.current(), variable.get(), sys._getframe(1).f_code.co_name

    def body():
        variable.set("set")
        return qt.on_thread_stack(look), qt.on_thread_stack(qt.on_thread_stack, look)

    def check():
        fiber = qt.Fiber(body)
        for address, *rest in fiber.switch():
            assert abs(address - local_address()) < 1 << 20
            assert rest == [fiber, "set", "body"]

    variable = contextvars.ContextVar("variable")
    where(check)


def test_arguments_and_exceptions_pass_through():
    def body():
        assert qt.on_thread_stack(dict, [(1, 2)], fn=3) == {1: 2, "fn": 3}
        qt.on_thread_stack(lambda: 1 / 0)

    with pytest.raises(ZeroDivisionError) as caught:
        qt.Fiber(body).switch()
    assert [frame.name for frame in traceback.extract_tb(caught.tb)][1:] == ["body", "<lambda>"]
    for arguments in [(), (1,)]:
        with pytest.raises(TypeError):
            qt.on_thread_stack(*arguments)


def test_recursion_has_the_thread_s_room_and_then_the_fiber_s_again():
    def deepest(_=None):
        try:
            return 1 + next(map(deepest, [0]))
        except RecursionError:
            return 0

    def body():
        return deepest(), qt.on_thread_stack(deepest), deepest()

    before, moved, after = qt.Fiber(body, stack_size=64 << 10).switch()
    assert max(before, after) < 200 < moved


@pytest.mark.parametrize("call", [lambda function: function(), started])
def test_switch_is_refused_and_a_drop_waits_for_the_return(call):
    def inside():
        with pytest.raises(qt.SwitchError, match="inside on_thread_stack"):
            holder[0].switch()
        holder.clear()
        assert log == []

    def body():
        holder.append(started(logging_exit, log))
        qt.on_thread_stack(inside)
        assert len(log) == 1

    log, holder = [], []
    call(body)
