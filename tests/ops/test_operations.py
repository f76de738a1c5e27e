"""What only the host's QT_* operations and qt.Stack do. The rest is in test_conformance.py."""

import gc
import mmap
import sys
import weakref

import pytest

import qt
from tests.support import on_thread, pause, started

pytestmark = pytest.mark.leaks
SIZE = 256 << 10


def hand_over(old, a0, a1):
    return old


def keep(old, box, result):
    box.append(old)
    return result


def thread(only, u=None, storage=None):
    return qt.QT_ARGS(qt.QT_SP(qt.Stack() if storage is None else storage), u, None, None, only)


def echo(box, t, userf):
    """Blocks back for ever to whoever is in the box."""
    sp = box.pop()
    while True:
        sp = qt.QT_BLOCK(hand_over, None, None, sp)


def parked_thread(storage=None):
    box = []
    return qt.QT_BLOCK(keep, box, None, thread(echo, box, storage))


def assert_usable(sp):
    assert isinstance(qt.QT_BLOCK(hand_over, None, None, sp), qt.SP)


@pytest.mark.parametrize("block", [qt.QT_BLOCK, qt.QT_BLOCKI])
@pytest.mark.parametrize(
    "storage", [qt.Stack, lambda: bytearray(SIZE), lambda: mmap.mmap(-1, SIZE)]
)
def test_values_pass_through_helpers(block, storage):
    def only(u, t, userf):
        received = block(keep, box, (userf(u), t), box.pop())
        qt.QT_ABORT(lambda *args: args, received, "a1", box.pop())

    box = []
    sp = qt.QT_ARGS(qt.QT_SP(storage()), -3, "t", abs, only)
    assert block(keep, box, None, sp) == (3, "t")
    assert block(keep, box, "a0", box.pop()) == (None, "a0", "a1")


def test_helper_runs_on_the_new_stack():
    def where(old, a0, a1):
        seen.append((qt.current().stack, sys._getframe(1).f_code.co_name))
        return old

    seen, stack = [], qt.Stack()
    sp = parked_thread(stack)
    assert stack.base < int(sp) < stack.base + stack.size
    qt.QT_BLOCK(where, None, None, sp)
    assert seen == [(stack, "echo")]


def test_dropping_the_sp_unwinds_the_thread_and_frees_the_storage():
    def only(u, t, userf):
        try:
            echo(box, t, userf)
        finally:
            log.append("finally")
            qt.QT_ABORT(pytest.fail, None, None, None)

    box, log, storage = [], [], bytearray(SIZE)
    sp = qt.QT_BLOCK(keep, box, None, thread(only, storage=storage))
    with pytest.raises(BufferError):
        storage.clear()
    del sp
    assert log == ["finally"]
    storage.clear()


def test_collector_finds_a_thread_that_holds_its_own_sp():
    box, queue, stack = [], [], qt.Stack()
    sp = thread(lambda u, *_: qt.QT_BLOCK(keep, u, None, box.pop()), queue, stack)
    qt.QT_BLOCK(keep, box, None, sp)
    reference = weakref.ref(stack)
    del queue, stack
    gc.collect()
    assert reference() is None


def test_threads_and_fibers_mix():
    def only(u, t, userf):
        fiber = qt.Fiber(lambda: qt.QT_BLOCK(keep, box, "from a fiber", box.pop()))
        qt.QT_ABORT(lambda old, a0, a1: a0, fiber.switch(), None, box.pop())

    box = []
    assert qt.QT_BLOCK(keep, box, None, thread(only)) == "from a fiber"
    assert qt.QT_BLOCK(keep, box, "and back", box.pop()) == "and back"


# Misuse.


def test_sp_is_void_once_its_fiber_was_resumed_another_way():
    box, main = [], qt.current()
    assert qt.QT_BLOCK(keep, box, None, thread(lambda *_: main.switch("direct"))) == "direct"
    with pytest.raises(qt.SwitchError, match="already been used"):
        qt.QT_BLOCK(hand_over, None, None, box.pop())


def test_foreign_sp_is_refused():
    sp = parked_thread()
    for other in (int(sp), None, qt.Stack(), qt.ffi.cast("int", 1)):
        with pytest.raises(TypeError, match="sp must be"):
            qt.QT_BLOCK(hand_over, None, None, other)
        with pytest.raises(TypeError, match="sp must be"):
            qt.QT_ARGS(other, None, None, None, echo)
    for address in (0, 1234, int(sp) + 16):
        with pytest.raises(qt.SwitchError, match="foreign"):
            qt.QT_BLOCK(hand_over, None, None, qt.ffi.cast("qt_t *", address))
    with pytest.raises(qt.SwitchError, match="belongs to thread"):
        on_thread(qt.QT_BLOCK, hand_over, None, None, sp)
    with pytest.raises(qt.SwitchError, match="dead"):
        qt.QT_BLOCK(hand_over, None, None, on_thread(parked_thread))
    with pytest.raises(TypeError):
        qt.SP()
    assert_usable(sp)


def closed_stack():
    with qt.Stack() as stack:
        return stack


@pytest.mark.parametrize(
    ("make", "size", "error", "cause"),
    [
        (lambda: bytearray(100), None, ValueError, "too small"),
        (lambda: bytearray(16 << 10), None, ValueError, "too small for a Python thread"),
        (lambda: qt.Stack(16 << 10), None, ValueError, "too small for a Python thread"),
        (lambda: bytearray(SIZE), 2 * SIZE, ValueError, "too small"),
        (lambda: qt.Stack(SIZE), 2 * SIZE, ValueError, "too small"),
        (lambda: bytearray(SIZE), -16, ValueError, "too small"),
        (lambda: bytearray(SIZE), 1 << 70, ValueError, "too large"),
        (lambda: bytearray(SIZE), SIZE - 1, ValueError, "misaligned"),
        (lambda: memoryview(bytearray(SIZE))[1:], SIZE // 2, ValueError, "misaligned"),
        (lambda: memoryview(bytearray(SIZE))[::2], None, ValueError, "contiguous"),
        (lambda: bytes(SIZE), None, TypeError, "read-only"),
        (lambda: mmap.mmap(-1, SIZE, prot=mmap.PROT_READ), None, TypeError, "read-only"),
        (lambda: "text", None, TypeError, "writable buffer"),
        (closed_stack, None, ValueError, "closed"),
    ],
)
def test_bad_storage_is_refused(make, size, error, cause):
    with pytest.raises(error, match=cause):
        qt.QT_ARGS(qt.QT_SP(make(), size), None, None, None, echo)


def test_storage_in_use_is_refused_until_its_thread_ends():
    stack = qt.Stack()
    early = qt.QT_SP(stack)
    sp = parked_thread(stack)
    with pytest.raises(qt.SwitchError, match="already in use"):
        qt.QT_SP(stack)
    with pytest.raises(qt.SwitchError, match="already in use"):
        qt.QT_ARGS(early, None, None, None, echo)
    with pytest.raises(qt.SwitchError, match="already in use"):
        stack.close()
    assert_usable(sp)
    assert_usable(parked_thread(stack))


def test_overlapping_buffers_are_refused_and_adjacent_ones_are_not():
    view = memoryview(bytearray(2 * SIZE))
    first = parked_thread(view[:SIZE])
    with pytest.raises(qt.SwitchError, match="already in use"):
        qt.QT_SP(view[SIZE - 16 :])
    second = parked_thread(view[SIZE:])
    assert_usable(first)
    assert_usable(second)


def test_stack_of_a_fiber_is_in_use():
    fiber = started(pause)
    for misuse in (qt.QT_SP, qt.Stack.close):
        with pytest.raises(qt.SwitchError, match="already in use"):
            misuse(fiber.stack)
    with pytest.raises(qt.SwitchError, match="already in use"):
        qt.Fiber(lambda: qt.current().stack.close(force=True)).switch()
    assert fiber.switch(1) == 1


@pytest.mark.parametrize(
    "switch",
    [
        lambda old, a0, a1: qt.current().parent.switch(),
        lambda old, a0, a1: qt.Fiber(int).switch(),
    ],
)
def test_helper_cannot_switch(switch):
    other = parked_thread()
    with pytest.raises(qt.SwitchError, match="inside a helper"):
        qt.QT_BLOCK(switch, None, None, parked_thread())
    assert_usable(other)


def test_fiber_dropped_in_a_helper_unwinds_after_it():
    holder = [started(pause)]
    reference = weakref.ref(holder[0])
    qt.QT_BLOCK(lambda old, *_: holder.clear() or old, None, None, parked_thread())
    assert reference() is None
