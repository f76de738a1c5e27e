"""Stack.high_water."""

import ctypes
import mmap

import pytest

import qt
from tests.support import JIT_ROOM, foreign, pause, started

pytestmark = pytest.mark.leaks
KIB = 1024


def descend(levels, then=int):
    """Through C, so that each level takes stack."""
    return next(map(descend, [levels - 1], [then])) if levels else then()


def write_at(stack, depth, length=1):
    ctypes.memset(stack.base + stack.size - depth, 1, length)


def resident(stack):
    pages = ctypes.create_string_buffer(stack.size // mmap.PAGESIZE)
    assert not ctypes.CDLL(None).mincore(*map(ctypes.c_size_t, [stack.base, stack.size]), pages)
    return sum(page & 1 for page in pages.raw)


def leave_in_pool(depth, size):
    with qt.Stack(size) as stack:
        write_at(stack, depth, depth)
        return stack.base


def test_mark_is_exact_and_touches_nothing():
    with qt.Stack(3 << 20) as stack:
        assert stack.high_water() == 0
        for depth in 8, 5000, 1 << 20:
            write_at(stack, depth)
            before = resident(stack)
            assert (stack.high_water(), resident(stack)) == (depth, before)
        stack.reset_high_water()
        assert (stack.high_water(), resident(stack)) == (0, 0)
    for method in stack.high_water, stack.reset_high_water:
        with pytest.raises(ValueError, match="closed"):
            method()


def test_mark_grows_with_depth_and_outlasts_the_fiber():
    marks = []
    for levels in 100, 20, 0:
        fiber = qt.Fiber(descend)
        stack = fiber.stack
        fiber.switch(levels)
        marks.append(stack.high_water())
        stack.close()
    assert marks[0] > marks[1] + 80 * 200 > marks[2] + 100 * 200


@pytest.mark.parametrize("depth", [64, 4 * KIB + 8, 13 * KIB, 60 * KIB, 200 * KIB])
def test_last_user_does_not_show(depth):
    size = 512 * KIB
    base = leave_in_pool(depth, size)
    with qt.Stack(size) as stack:
        assert (stack.base, stack.high_water()) == (base, 0)

    leave_in_pool(depth, size)
    stack = qt.Fiber(int, stack_size=size - JIT_ROOM).stack
    assert stack.base == base and stack.high_water() < 2 * KIB
    stack.close()

    leave_in_pool(depth, size)
    fiber = started(pause, stack_size=size - JIT_ROOM)
    assert fiber.stack.base == base and fiber.stack.high_water() < 12 * KIB


def test_reset_keeps_what_a_parked_fiber_is_using():
    def body():
        descend(100)
        return descend(5, pause)

    fiber = started(body)
    stack = fiber.stack
    live = stack.base + stack.size - fiber.sp
    assert stack.high_water() > live + 95 * 200
    stack.reset_high_water()
    assert live <= stack.high_water() <= live + 16
    assert fiber.switch("intact") == "intact"


def test_reset_is_refused_under_a_running_fiber_or_a_c_thread():
    with pytest.raises(qt.SwitchError, match="in use"):
        started(lambda: qt.current().stack.reset_high_water())
    with qt.Stack() as stack:
        sp = qt.QT_ARGS(qt.QT_SP(stack), 0, 0, None, foreign().take_turns)
        with pytest.raises(qt.SwitchError, match="C thread"):
            stack.reset_high_water()
        qt.QT_BLOCK(foreign().requeue, None, None, sp)
        assert stack.high_water() > 0
        stack.reset_high_water()
        assert stack.high_water() == 0


def test_thread_on_a_buffer_has_a_mark_too():
    box, storage = [], bytearray(256 * KIB)

    def only(u, t, userf):
        descend(20)
        qt.QT_ABORT(lambda old, stack, _: stack, qt.current().stack, None, box.pop())

    sp = qt.QT_ARGS(qt.QT_SP(storage), None, None, None, only)
    stack = qt.QT_BLOCK(lambda old, *_: box.append(old), None, None, sp)
    assert 20 * 200 < stack.high_water() < len(storage)
    sp = qt.QT_ARGS(qt.QT_SP(storage), None, None, None, only)
    with pytest.raises(qt.SwitchError, match="in use"):
        stack.reset_high_water()
