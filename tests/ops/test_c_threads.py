"""The QT_* operations with C function pointers, alone and in one ring with Python threads."""

import ctypes
import weakref

import pytest

import qt
from tests.support import JIT_ROOM, foreign, on_thread

pytestmark = pytest.mark.leaks


@pytest.fixture
def c():
    return foreign()


def thread(only, u=None, t=None, userf=None, storage=None):
    return qt.QT_ARGS(qt.QT_SP(qt.Stack() if storage is None else storage), u, t, userf, only)


def number(pointer):
    return int(qt.ffi.cast("long", pointer))


def push(old, a0, a1):
    """What c.requeue does, in Python. It keeps nothing but the address."""
    if old:
        foreign().push(qt.ffi.cast("void *", int(old)))
    return a0


@pytest.mark.parametrize("python_helper", [False, True])
@pytest.mark.parametrize("storage", [qt.Stack, lambda: bytearray(JIT_ROOM + (128 << 10))])
def test_c_and_python_threads_take_turns_in_one_ring(c, python_helper, storage):
    helper = push if python_helper else c.requeue

    def take_turns(u, t, userf):
        for _ in range(u):
            c.total = c.total * 10 + t
            qt.QT_BLOCK(helper, None, None, c.pop())
        qt.QT_ABORT(helper, None, None, c.pop())

    c.total = 0
    for digit, only in enumerate([c.take_turns, c.take_turns, take_turns, take_turns], 1):
        push(thread(only, 3, digit, storage=storage()), None, None)
    push(thread(c.take_turns, 3, 5, storage=storage()), None, None)
    while sp := c.pop():
        qt.QT_BLOCKI(helper, None, None, sp)
    assert c.total == 123451234512345


def test_c_helper_result_arrives_as_a_pointer(c):
    sp = thread(c.take_turns, 1, 7)
    assert qt.QT_BLOCK(c.requeue, None, None, sp) == qt.ffi.cast("void *", 7)
    assert qt.QT_BLOCK(c.requeue, None, None, c.pop()) == qt.ffi.NULL


def test_c_varargs_thread(c):
    sp = qt.QT_SP(qt.Stack(16 << 10))
    sp = qt.QT_VARGS(sp, range(-1, 7), 100, c.set_total, c.add_eight, c.abort_with_result)
    assert number(qt.QT_BLOCK(c.requeue, None, None, sp)) == 120


def test_ctypes_function_pointers_work_too(c):
    only = ctypes.CFUNCTYPE(None)(number(c.call_and_abort))
    userf = ctypes.CFUNCTYPE(ctypes.c_long, ctypes.c_long)(lambda n: n + 1)
    sp = thread(only, ctypes.c_void_p(41), None, userf)
    del only, userf
    assert number(qt.QT_BLOCK(c.requeue, None, None, sp)) == 42


def test_callback_from_a_c_thread_can_run_python_but_not_switch(c):
    def userf(u):
        with pytest.raises(qt.SwitchError, match="callback from a C thread"):
            qt.Fiber(int).switch()
        with pytest.raises(qt.SwitchError, match="in use by a C thread"):
            stack.close(force=True)
        return u

    stack = qt.Stack()
    sp = thread(c.call_and_abort, 9, None, qt.ffi.callback("void *(void *)", userf), stack)
    assert number(qt.QT_BLOCK(c.requeue, None, None, sp)) == 9
    stack.close()


def test_stack_lives_until_its_c_thread_ends(c):
    stack = qt.Stack()
    reference = weakref.ref(stack)
    qt.QT_BLOCK(c.requeue, None, None, thread(c.take_turns, 1, 0, storage=stack))
    for misuse in (qt.QT_SP, qt.Stack.close):
        with pytest.raises(qt.SwitchError, match="in use by a C thread"):
            misuse(stack)
    del stack
    assert reference() is not None
    qt.QT_BLOCK(c.requeue, None, None, c.pop())
    assert reference() is None


def test_stack_can_be_reused_after_its_c_thread_ends(c):
    with qt.Stack() as stack:
        for _ in range(3):
            assert not qt.QT_BLOCK(c.requeue, None, None, thread(c.take_turns, storage=stack))


def test_reused_or_discarded_raw_sp_is_refused(c):
    with qt.Stack() as stack:
        first = thread(c.take_turns, 5, 0, storage=stack)
        raw = qt.ffi.cast("qt_t *", int(first))
        qt.QT_BLOCK(c.requeue, None, None, raw)
        for used in (first, raw):
            with pytest.raises(qt.SwitchError, match="already been used"):
                qt.QT_BLOCK(c.requeue, None, None, used)
        parked = c.pop()
        with pytest.raises(qt.SwitchError, match="another OS thread"):
            on_thread(qt.QT_BLOCK, c.requeue, None, None, parked)
    with pytest.raises(qt.SwitchError, match="no thread is parked"):
        qt.QT_BLOCK(c.requeue, None, None, parked)


def test_c_only_that_returns_is_an_exception(c):
    with pytest.raises(qt.SwitchError, match="must end in QT_ABORT"):
        qt.QT_BLOCK(lambda *_: None, None, None, thread(c.just_return))


@pytest.mark.parametrize(
    ("helper", "error"),
    [
        (lambda *_: 1 / 0, ZeroDivisionError),
        (lambda *_: "no pointer", TypeError),
        (lambda old, *_: qt.QT_BLOCK(push, None, None, old), qt.SwitchError),
    ],
)
def test_helper_that_fails_on_a_c_thread_raises_in_the_blocker(c, helper, error):
    with pytest.raises(error):
        qt.QT_BLOCK(helper, None, None, thread(c.take_turns))


def test_python_helper_is_refused_on_a_small_c_stack(c):
    sp = thread(c.take_turns, storage=qt.Stack(8 << 10))
    with pytest.raises(ValueError, match="too small for a Python helper"):
        qt.QT_BLOCK(push, None, None, sp)
    assert not qt.QT_BLOCK(c.requeue, None, None, sp)


def test_bad_arguments_for_c_are_refused(c):
    for arguments, error, cause in [
        ((c.take_turns, "text"), TypeError, "C code takes"),
        ((c.take_turns, 1 << 64), OverflowError, "machine word"),
        ((c.take_turns, None, None, abs), TypeError, "userf must be a C function pointer"),
        ((qt.ffi.cast("qt_only_t *", 0),), ValueError, "null"),
        ((qt.ffi.new("int *"),), TypeError, "C function pointer"),
        ((1234,), TypeError, "C function pointer"),
    ]:
        with pytest.raises(error, match=cause):
            thread(*arguments)
    with pytest.raises(ValueError, match="too small"):
        qt.QT_VARGS(qt.QT_SP(qt.Stack(4096)), range(999), 0, None, c.add_eight, c.abort_with_result)


def test_exiting_os_thread_frees_its_c_threads(c):
    def run():
        stack = qt.Stack()
        qt.QT_BLOCK(c.requeue, None, None, thread(c.take_turns, 5, 0, storage=stack))
        c.pop()
        return weakref.ref(stack)

    assert on_thread(run)() is None


def test_lib_switches_c_threads_directly(c):
    ffi, lib = qt.ffi, qt.lib
    stack = lib.qt_stack_alloc(64 << 10)
    only, helper = ffi.cast("qt_only_t *", c.take_turns), ffi.cast("qt_helper_t *", c.requeue)
    digit = ffi.cast("void *", 1)
    sp = lib.QT_ARGS(lib.QT_SP(stack.base, stack.size), digit, digit, ffi.NULL, only)
    assert lib.QT_BLOCK(helper, ffi.NULL, ffi.NULL, sp) == digit
    assert lib.qt_blocki(helper, ffi.NULL, ffi.NULL, ffi.cast("qt_t *", c.pop())) == ffi.NULL
    lib.qt_stack_free(stack)
