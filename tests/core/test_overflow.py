"""The report that a stack overflow prints, and the faults that it must leave alone."""

import re
import signal

import pytest

from tests.support import SMALLEST, run_python
from tests.toolchain import HOST

SEGV = -signal.SIGSEGV
REMEDY = "; raise stack_size or QUICKTHREADS_STACK_SIZE"


def run_c(*args, **options):
    return HOST.run(HOST.build("overflow.c", layers=("arch", "stack")), *args, **options)


@pytest.mark.once
@pytest.mark.parametrize("guard", ["auto", "mprotect"])
@pytest.mark.parametrize(
    ("handler", "output"),
    [("none", ""), ("ignore", ""), ("repair", "not mine\n"), ("later", "noted\n")],
)
def test_c_thread_is_named_and_the_process_dies(guard, handler, output):
    done = run_c("overflow", handler, env={"QUICKTHREADS_GUARD": guard})
    assert done.stderr == f"Fatal: stack overflow in C thread 'parser' (64 KiB){REMEDY}\n"
    assert (done.returncode, done.stdout) == (SEGV, output)


@pytest.mark.once
def test_c_thread_without_a_name_is_known_by_its_stack():
    assert re.search(r"in the C thread on the stack at 0x\w+000 ", run_c("nameless", "none").stderr)


@pytest.mark.once
@pytest.mark.parametrize(
    ("fault", "handler", "status", "output"),
    [
        ("stray", "none", SEGV, ""),
        ("stray", "ignore", SEGV, ""),
        ("stray", "repair", 0, "repaired\nsurvived\n"),
        ("stray", "once", SEGV, "noted\n"),
        ("stray", "later", SEGV, "noted\n"),
        ("sent", "none", SEGV, ""),
        ("sent", "ignore", 0, "survived\n"),
        ("sent", "once", 0, "noted\nsurvived\n"),
        ("sent", "later", SEGV, "noted\n"),
    ],
)
def test_other_faults_go_to_the_previous_handler(fault, handler, status, output):
    done = run_c(fault, handler)
    assert (done.returncode, done.stdout, done.stderr) == (status, output, "")


# A C function that recurses without asking the interpreter, under Python frames.
FIBER = """
import ctypes, faulthandler, resource, threading
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

def innermost():
    ctypes.CDLL(LIBRARY).descend(1 << 20)

def nest(levels):
    return nest(levels - 1) if levels else innermost()

def overflow(levels=0, name="parser"):
    qt.Fiber(nest, stack_size=64 << 10, name=name).switch(levels)
"""
REPORT = f"""\
Fatal: stack overflow in <Fiber 'parser'> ({SMALLEST >> 10} KiB){REMEDY}
Python traceback (most recent call first):
  File "<string>", line 7, in innermost
  File "<string>", line 10, in nest
"""


def run_fiber(source, **options):
    library = HOST.build("descend.c", layers=(), extra=("-shared", "-fPIC"))
    return run_python(FIBER.replace("LIBRARY", repr(str(library))) + source, **options)


@pytest.mark.parametrize("start", ["overflow()", "threading.Thread(target=overflow).start()"])
@pytest.mark.parametrize(
    "before",
    ["", "faulthandler.enable(); qt.current();", "qt.current(); faulthandler.enable();"],
    ids=["alone", "faulthandler first", "faulthandler last"],
)
def test_fiber_is_named_with_its_traceback(before, start):
    done = run_fiber(before + start)
    assert done.returncode == SEGV
    assert done.stderr.count(REPORT) == 1
    assert ("Fatal Python error: Segmentation fault" in done.stderr) == bool(before)


@pytest.mark.parametrize("fault", ["ctypes.string_at(8)", "faulthandler._sigsegv()"])
@pytest.mark.parametrize("order", ["faulthandler.enable()", "qt.current(); faulthandler.enable()"])
def test_other_faults_on_a_fiber_are_left_to_faulthandler(order, fault):
    done = run_fiber(f"{order}; qt.Fiber(lambda: {fault}).switch()")
    assert done.returncode == SEGV
    assert done.stderr.count("Fatal") == done.stderr.count("Fatal Python error") == 1


def test_report_can_be_put_back_after_faulthandler_takes_it_away():
    done = run_fiber(
        "faulthandler.enable(); qt.current(); faulthandler.disable()\n"
        "qt.lib.qt_stack_watch_overflow(); overflow()"
    )
    assert (done.returncode, done.stderr) == (SEGV, REPORT)


def test_long_traceback_keeps_both_ends_and_any_name_is_printed():
    lines = run_fiber(r"overflow(44, 'a\xe9\u20ac\U0001f9f5\n\ud800')").stderr.splitlines()
    assert "<Fiber 'a\xe9\u20ac\U0001f9f5??'>" in lines[0]
    assert (len(lines), lines[22]) == (43, "  [6 more frames]")


def test_thread_of_the_operations_is_reported():
    done = run_fiber(
        f"sp = qt.QT_ARGS(qt.QT_SP(qt.Stack({SMALLEST})), 0, 0, 0, lambda *_: innermost())\n"
        "qt.QT_BLOCK(slice, 0, 0, sp)"
    )
    assert done.returncode == SEGV
    report = rf"in <Fiber at 0x\w+> \({SMALLEST >> 10} KiB\).*in innermost"
    assert re.search(report, done.stderr, re.DOTALL)


def test_canary_gives_the_same_report():
    done = run_fiber(
        "def innermost():\n"
        "    ctypes.memset(qt.current().stack.base - 64, 1, 64)\n"
        "    qt.current().parent.switch()\n"
        "overflow()",
        env={"QUICKTHREADS_GUARD": "canary"},
    )
    assert (done.returncode, done.stderr) == (-signal.SIGABRT, REPORT.replace("line 7", "line 16"))
