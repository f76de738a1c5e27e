"""Leak checks, for tests marked `leaks`.

Such a test must leave no fiber or stack behind. On a debug CPython it also runs several times, and
must not gain references every time.
"""

import array
import gc
import itertools
import sys

import pytest

import qt

WARM_UPS, COUNTED_RUNS = 3, 3


def pytest_collection_finish():
    gc.collect()
    gc.freeze()  # so that the many collections look only at what tests make


def live_things():
    while gc.collect():
        pass
    return len(qt.fibers()), qt.lib.qt_stack_stats().in_use


def total_references():
    live_things()
    if hasattr(sys, "_clear_internal_caches"):
        sys._clear_internal_caches()
    else:
        sys._clear_type_cache()
    return sys.gettotalrefcount()


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    if not pyfuncitem.get_closest_marker("leaks"):
        return (yield)
    fibers, stacks = live_things()
    result = yield
    if hasattr(sys, "gettotalrefcount"):
        arguments = {name: pyfuncitem.funcargs[name] for name in pyfuncitem._fixtureinfo.argnames}
        totals = array.array("q", [0] * (WARM_UPS + COUNTED_RUNS))
        for run in range(len(totals)):
            pyfuncitem.obj(**arguments)
            totals[run] = total_references()
        gains = [b - a for a, b in itertools.pairwise(totals[WARM_UPS - 1 :])]
        assert min(gains) <= 0, f"references leaked in each run: {gains}"
    fibers_after, stacks_after = live_things()
    assert fibers_after <= fibers, qt.fibers()
    assert stacks_after <= stacks
    return result
