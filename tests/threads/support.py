"""What the tests of qt.threads share."""

import functools
import textwrap

import cffi

from qt import threads
from tests.support import check_python
from tests.toolchain import HOST

WORKERS = """
    void *twice(void *), *fill(void *), *relay(void *), *await_event(void *), *set_event(void *);
    void *count_under_lock(void *), *spin(void *), *yield_until_cancelled(void *);
    void *use_everything(void *), *set_later_from_a_pthread(void *), *read_byte(void *);
"""


def in_run(test):
    """Makes a test's body the main thread of a run."""

    @functools.wraps(test)
    def wrapper(**arguments):
        threads.run(functools.partial(test, **arguments))

    return wrapper


def until(predicate):
    while not predicate():
        threads.sleep(0.0002)


def asleep(thread):
    until(lambda: thread.state == "sleeping")
    return thread


def library_path():
    extra = ("-shared", "-fPIC", threads.get_library())
    return str(HOST.build("threads/for_python.c", layers=(), extra=extra))


@functools.cache
def c_functions():
    ffi = cffi.FFI()
    ffi.cdef(WORKERS)
    return ffi.dlopen(library_path())


def check_script(source, **options):
    """For what needs a process with no other threads. `c` has the functions of for_python.c."""
    prelude = "import ctypes, os, signal, sys, threading, time\nfrom qt import threads\n"
    if "c." in source:
        prelude += f"c = ctypes.CDLL({library_path()!r})\n"
    return check_python(prelude + textwrap.dedent(source), **options)
