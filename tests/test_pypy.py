"""What goes through cffi, which is all that PyPy has. CPython must give the same answers."""

import ctypes
import gc
import importlib
import subprocess
import sys

import pytest

import qt
from qt import ffi, lib
from qt.guard import StackCorruption, StackGuard
from tests.support import foreign, on_thread

only_pypy = pytest.mark.skipif(sys.implementation.name != "pypy", reason="CPython can do these")


@pytest.fixture
def c():
    return foreign()


def thread(only, u=None, t=None, userf=None, stack=None):
    return qt.QT_ARGS(qt.QT_SP(qt.Stack() if stack is None else stack), u, t, userf, only)


def number(pointer):
    return int(ffi.cast("long", pointer))


def test_stack():
    before = lib.qt_stack_stats().in_use
    with qt.Stack(5000) as stack:
        assert (stack.size, stack.base % 4096, stack.closed) == (8192, 0, False)
        assert lib.qt_stack_stats().in_use == before + 1
    assert stack.closed and lib.qt_stack_stats().in_use <= before
    for error, misuse in [
        (ValueError, lambda: stack.base),
        (ValueError, lambda: qt.QT_SP(stack)),
        (ValueError, lambda: qt.Stack(1)),
        (ValueError, lambda: qt.Stack(1 << 50)),
        (TypeError, lambda: qt.Stack(1.5)),
    ]:
        with pytest.raises(error):
            misuse()


def test_c_threads_take_turns_and_outlive_a_collection(c):
    c.total = 0
    for digit in (1, 2, 3):
        c.push(ffi.cast("void *", int(sp := thread(c.take_turns, 0, 0))))
        qt.QT_BLOCK(c.requeue, None, None, c.pop())
        qt.QT_BLOCK(c.requeue, None, None, thread(c.take_turns, 2, digit))
        del sp
        gc.collect()
        while parked := c.pop():
            qt.QT_BLOCKI(c.requeue, None, None, parked)
    assert c.total == 112233


def test_varargs_thread_and_its_high_water_mark(c):
    with qt.Stack(16 << 10) as stack:
        assert stack.high_water() == 0
        sp = qt.QT_SP(stack)
        sp = qt.QT_VARGS(sp, range(-1, 7), 100, c.set_total, c.add_eight, c.abort_with_result)
        assert number(qt.QT_BLOCK(c.requeue, None, None, sp)) == 120
        assert 64 < stack.high_water() < 4096
        stack.reset_high_water()
        assert stack.high_water() == 0


def test_stacks_of_ended_threads_are_freed(c):
    before = lib.qt_stack_stats().in_use
    for _ in range(200):
        qt.QT_BLOCK(c.requeue, None, None, thread(c.take_turns))
    gc.collect()
    gc.collect()
    assert lib.qt_stack_stats().in_use < before + 50


def test_misuse_of_a_c_thread_is_refused(c):
    with qt.Stack() as stack:
        first = thread(c.take_turns, 5, 0, stack=stack)
        qt.QT_BLOCK(c.requeue, None, None, first)
        parked = c.pop()
        for cause, misuse, *arguments in [
            ("already been used", qt.QT_BLOCK, c.requeue, None, None, first),
            ("no thread is parked", qt.QT_BLOCK, c.requeue, None, None, ffi.new("long[8]") + 0),
            ("another OS thread", on_thread, qt.QT_BLOCK, c.requeue, None, None, parked),
            ("in use by a C thread", stack.close),
            ("in use by a C thread", qt.QT_SP, stack),
            (None, qt.QT_ABORT, c.requeue, None, None, parked),
        ]:
            with pytest.raises(qt.SwitchError, match=cause):
                misuse(*arguments)
    with pytest.raises(qt.SwitchError, match="no thread is parked"):
        qt.QT_BLOCK(c.requeue, None, None, parked)
    with pytest.raises(ValueError, match="too small"):
        qt.QT_VARGS(qt.QT_SP(qt.Stack(4096)), range(999), 0, None, c.add_eight, c.abort_with_result)


def test_guard_finds_a_write_to_a_parked_c_thread(c):
    with qt.Stack() as stack, StackGuard(1) as guard:
        qt.QT_BLOCK(c.requeue, None, None, thread(c.take_turns, 5, 0, stack=stack))
        guard.create("victim", stack, parked := c.pop())
        guard.check()
        ffi.cast("unsigned char *", parked)[40] ^= 1
        with pytest.raises(StackCorruption, match="victim"):
            guard.check()


def test_scheduler_runs_c_functions():
    labs = ffi.cast(
        "qt_thread_function_t *", ctypes.cast(ctypes.CDLL(None).labs, ctypes.c_void_p).value
    )
    threads, result = ffi.new("qt_thread_t[100]"), ffi.new("void **")
    for index in range(100):
        assert lib.qt_thread_spawn(threads + index, labs, ffi.cast("void *", -index), ffi.NULL) == 0
    for index in range(100):
        assert lib.qt_thread_join(threads[index], result, lib.QT_FOREVER) == 0
        assert number(result[0]) == index


@only_pypy
def test_python_on_another_stack_is_a_clear_error(c):
    from qt.aio import run_sync

    for attempt in (
        lambda: qt.Fiber(print),
        qt.current,
        qt.dump,
        lambda: run_sync(print).send(None),
        lambda: thread(print),
        lambda: thread(c.call_and_abort, userf=ffi.callback("void *(void *)", id)),
        lambda: thread(c.call_and_abort, userf=ctypes.CFUNCTYPE(None)(print)),
        lambda: qt.QT_BLOCK(print, None, None, thread(c.take_turns)),
    ):
        with pytest.raises(NotImplementedError, match="cannot run on another stack in PyPy"):
            attempt()
    with pytest.raises(TypeError, match=r"must be a qt\.Stack"):
        qt.QT_SP(bytearray(8192))


@only_pypy
def test_view_keeps_a_closed_stack_s_memory():
    with qt.Stack(1 << 30) as stack:
        view = memoryview(stack)
    del stack
    gc.collect()
    gc.collect()
    lib.qt_stack_release_idle()
    assert view[-1] == 0


@only_pypy
def test_pypy_keeps_its_own_greenlet():
    for name in ("qt.greenlet", "qt.threads"):
        with pytest.raises(ImportError, match=f"in PyPy, so {name} is not available"):
            importlib.import_module(name)
    source = "import greenlet; print(greenlet.greenlet(lambda: 1).switch())"
    command = [sys.executable, "-m", "qt", "run", sys.executable, "-c", source]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout == "1\n" and "keeps its own greenlet" in done.stderr
