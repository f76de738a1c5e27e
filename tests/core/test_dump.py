"""qt.dump."""

import io
import re
import threading

import pytest

import qt
from tests.support import JIT_ROOM, check_python, pause, started

pytestmark = pytest.mark.leaks


def entries():
    """Each fiber's lines, by its name."""
    qt.dump(text := io.StringIO())
    found = re.findall(r"^<Fiber '(.*)'> (.*\n(?: .*\n)*)", text.getvalue(), re.MULTILINE)
    return dict(found), text.getvalue()


def test_every_state_is_listed_with_its_stack_and_traceback():
    def read_header():
        sorted([0], key=pause)

    size = (512 << 10) - JIT_ROOM
    kept = [started(read_header, name="reader", stack_size=size), qt.Fiber(int, name="fresh")]
    kept.append(started(int, name="finished"))
    stacks = qt.lib.qt_stack_stats().in_use
    found, _ = qt.Fiber(entries, name="dumper").switch()
    assert qt.lib.qt_stack_stats().in_use == stacks

    live, deepest = re.match(
        r"parked, stack of 512 KiB: (\S+) KiB in use, (\S+) KiB at most\n", found["reader"]
    ).groups()
    assert 1 < float(live) <= float(deepest) < 64
    assert re.findall(r", in (\w+)", found["reader"]) == ["read_header", "pause"]
    assert re.findall(r", in (\w+)", found["dumper"]) == ["entries"]
    assert found["dumper"].startswith("running, stack of ")
    assert found["fresh"] == "new\n" and "finished" not in found
    assert found["main"].startswith("parked\n") and "test_every_state_is_listed" in found["main"]


def test_fibers_of_other_threads_are_listed_under_their_thread():
    barrier = threading.Barrier(2)

    def wait_twice():
        barrier.wait()
        barrier.wait()

    thread = threading.Thread(target=lambda: started(wait_twice, name="busy"), name="worker-1")
    thread.start()
    barrier.wait()
    try:
        found, text = entries()
    finally:
        barrier.wait()
        thread.join()
    assert found["busy"].startswith("running") and "in wait_twice" in found["busy"]
    assert text.index("Fibers of thread 'worker-1'") < text.index("<Fiber 'busy'>")


def test_default_file_is_stderr(capsys):
    qt.dump()
    output, errors = capsys.readouterr()
    assert output == "" and "<Fiber 'main'> running" in errors


def test_damaged_fiber_is_marked_and_not_read():
    output = check_python("""
        import ctypes, sys, qt.guard
        sys.unraisablehook = id
        with qt.guard.checking():
            fiber = qt.Fiber(lambda: qt.current().parent.switch())
            fiber.switch()
            (ctypes.c_ubyte * 400).from_address(fiber.sp)[:] = [0x55] * 400
            qt.dump(sys.stdout)
    """)
    assert output.endswith("at most, DAMAGED\n\n")
