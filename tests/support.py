"""What the Python tests share."""

import contextlib
import ctypes
import functools
import gc
import os
import subprocess
import sys
import sysconfig
import textwrap
import threading
from concurrent.futures import Future

import qt
from tests.toolchain import HOST, Toolchain, need

# What each stack needs on top of the usual, so that CPython's JIT compiler can run on it.
JIT = hasattr(sys, "_jit") and sys._jit.is_enabled()
JIT_ROOM = JIT * (64 << 10 if sys.version_info >= (3, 15) else 192 << 10)
FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
SMALLEST = (64 << 10) + JIT_ROOM


def run_python(source, *, options=(), env=None, timeout=120, prelude="import qt\n"):
    """Runs a script in a process of its own, with `qt` imported."""
    done = subprocess.run(
        [sys.executable, *options, "-c", prelude + textwrap.dedent(source)],
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    done.stderr = done.stderr.partition("qemu: uncaught target signal")[0]  # the emulator's line
    return done


def check_python(source, **options):
    """Runs a script that must succeed with nothing on stderr, and returns what it printed."""
    done = run_python(source, **options)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    return done.stdout


def on_thread(function, *args, name=None):
    """Calls `function` on a new OS thread, and waits for that thread to end."""
    future = Future()

    def run():
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, name=name)
    try:
        thread.start()
        thread.join()
    finally:
        while thread.is_alive():  # a signal's handler has raised
            with contextlib.suppress(BaseException):
                thread.join()
    return future.result()


def drop_on_thread(box):
    """Has another OS thread drop the last references to what is in a list.

    With no GIL, the maker of an object frees it for as long as it has counted any reference itself.
    """
    copy = on_thread(list, box)
    box.clear()
    on_thread(copy.clear)


def clear_caches():
    while gc.collect():
        pass
    if hasattr(sys, "_clear_internal_caches"):
        sys._clear_internal_caches()
    else:
        sys._clear_type_cache()


def pause(value=None):
    """Switches to the running fiber's parent."""
    return qt.current().parent.switch(value)


class Thing:
    pass


def logging_exit(log, function=pause):
    try:
        function()
    finally:
        log.append(threading.get_ident())


def started(function, *args, **options):
    fiber = qt.Fiber(function, **options)
    fiber.switch(*args)
    return fiber


@contextlib.contextmanager
def unraisable():
    """Collects the messages of the exceptions that are reported as unraisable."""
    messages, hook = [], sys.unraisablehook
    sys.unraisablehook = lambda report: messages.append(str(report.exc_value))
    try:
        yield messages
    finally:
        sys.unraisablehook = hook


@functools.cache
def _load(source, declarations, **options):
    import cffi

    ffi = cffi.FFI()
    ffi.cdef(declarations)
    # All code that switches must tell the sanitizer, if the process has one.
    sanitized = hasattr(ctypes.CDLL(None), "__asan_init")
    toolchain = Toolchain("gcc", ("-O1", "-fsanitize=address")) if sanitized else HOST
    return ffi.dlopen(str(toolchain.build(source, **options)))


def foreign():
    """tests/c/foreign.c, which has its own copy of the switch."""
    declarations = """
        extern long total;
        void push(void *sp);
        void *pop(void);
        void *requeue(void *old, void *a0, void *a1);
        void take_turns(void *u, void *t, void *userf);
        void call_and_abort(void *u, void *t, void *userf);
        void just_return(void *u, void *t, void *userf);
        void set_total(void *t);
        long add_eight(long, long, long, long, long, long, long, long);
        void abort_with_result(void *t, void *result);
        int with_local(void (*callback)(int *));
        void round_upward(void);
        int rounds_upward(void);
    """
    return _load("foreign.c", declarations, extra=("-shared", "-fPIC"))


def cxx():
    """tests/c/catch.cpp."""
    need("g++")
    # The C options of the toolchain mean nothing for this file, and draw a warning.
    extra = ("-shared", "-fPIC", "-Wno-error", "-w", "-lstdc++")
    return _load("catch.cpp", "int rethrow_after(int, void (*)(void));", layers=(), extra=extra)


def outcome(function, *args):
    """The result of a call, or the type of its exception."""
    try:
        return function(*args)
    except BaseException as error:
        return type(error)


def certificate(folder):
    """A new self-signed one for localhost, with its key, in one file."""
    need("openssl")
    path = folder / "localhost.pem"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    names = "-subj /CN=localhost -addext subjectAltName=DNS:localhost,IP:127.0.0.1"
    arguments = [*command.split(), *names.split(), "-keyout", path, "-out", path]
    subprocess.run(arguments, check=True, capture_output=True)
    return path
