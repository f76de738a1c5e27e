"""Replays a scenario while each allocation, mapping and thread start in it fails in turn.

`check_scenario` starts a process with tests/c/faults.c preloaded, and `sweep` runs in there.
"""

import ctypes
import gc
import itertools
import os
import sys
import textwrap
import types

import qt


def check_scenario(source, *, errors="MemoryError", heap=True):
    """`source` defines scenario(), which may raise `errors` and must leave nothing behind: no
    fiber, stack, descriptor or mapping, and with `heap` no block of memory.

    Returns how many calls were made to fail.
    """
    from tests.support import FREE_THREADED, check_python
    from tests.toolchain import HOST, ROOT

    shim = HOST.build("faults.c", layers=(), extra=("-shared", "-fPIC", "-ldl"))
    source = textwrap.dedent(source) + (
        f"\nimport sys; sys.path.insert(0, {str(ROOT)!r})"
        f"\nfrom tests.faults import sweep; print(sweep(scenario, {errors}, {heap}))"
    )
    # With no GIL, objects can only come from mimalloc, so just our own allocations fail.
    preload = {"LD_PRELOAD": str(shim), "PYTHONMALLOC": "" if FREE_THREADED else "malloc"}
    return int(check_python(source, env=preload))


def pin_code(code):
    """CPython 3.12 and 3.13 drop a reference to a function's code if they cannot allocate it."""
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            ctypes.c_ssize_t.from_address(id(inner)).value += 1 << 20
            pin_code(inner)


def sweep(scenario, errors, heap):
    shim = ctypes.PyDLL(None)
    shim.faults_blocks.restype = shim.faults_mapped.restype = ctypes.c_long
    # Called while nothing can be allocated, so it must not make a result.
    disarm = ctypes.PYFUNCTYPE(None)(("faults_disarm", shim))
    sys.unraisablehook = id

    def settle():
        while gc.collect():
            pass
        qt.lib.qt_stack_release_idle()
        return len(qt.fibers()), qt.lib.qt_stack_stats().in_use, len(os.listdir("/proc/self/fd"))

    def attempt(nth):
        try:
            shim.faults_arm(nth, False)
            scenario()
        except errors:
            pass
        finally:
            disarm()
        return shim.faults_disarm()

    def fail_each():
        for nth in itertools.count(1):
            failed = attempt(nth)
            assert (after := settle()) == before, f"call {nth}: {before} became {after}"
            scenario()
            settle()
            if not failed:
                return nth - 1

    scenario()
    if sys.version_info[:2] in ((3, 12), (3, 13)):
        for function in gc.get_objects():
            if isinstance(function, types.FunctionType):
                pin_code(function.__code__)
    before = settle()
    gc.freeze()
    # Caches fill in the first sweeps. A leak shows in every one.
    totals = (ctypes.c_long * 2 * 5)()
    for total in totals:
        calls = fail_each()
        sys._clear_type_cache()
        total[:] = shim.faults_mapped(), shim.faults_blocks()
    for column, what in enumerate(["mapped bytes", *["blocks"] * heap]):
        gains = [b[column] - a[column] for a, b in itertools.pairwise(totals)]
        assert min(gains) <= 0, f"{what} leaked in each sweep: {gains}"
    return calls
