"""The report that a stack overflow prints, and the faults that it must leave alone."""

import re
import signal

import pytest

from tests.toolchain import HOST

SEGV = -signal.SIGSEGV
REMEDY = "(64 KiB); raise stack_size or QUICKTHREADS_STACK_SIZE"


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
    assert done.stderr == f"Fatal: stack overflow in C thread 'parser' {REMEDY}\n"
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
