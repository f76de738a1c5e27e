"""The suite's settings, and leak checks for tests marked `leaks`.

Such a test must leave no fiber or stack behind. On a debug CPython it also runs several times, and
must not gain references every time, but for a number that the mark says are `lost` by CPython.
"""

import array
import gc
import itertools
import signal
import sys

import pytest
from hypothesis import HealthCheck, Phase, find, settings, strategies

import qt
from tests.support import clear_caches

WARM_UPS, COUNTED_RUNS = 3, 3

# The quick profile is seeded, so that a commit always gets the same examples.
untimed = settings(deadline=None, suppress_health_check=list(HealthCheck), stateful_step_count=15)
settings.register_profile("quick", untimed, derandomize=True, max_examples=50)
settings.register_profile("long", untimed, derandomize=False, max_examples=3000)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--list-skipped",
        metavar="FILE",
        help="write the skipped tests to FILE, for `pytest @FILE` to run",
    )


def pytest_terminal_summary(terminalreporter, config):
    if path := config.getoption("--list-skipped"):
        reports = terminalreporter.getreports("skipped")
        with open(path, "w") as file:
            file.writelines(sorted(f"{report.nodeid}\n" for report in reports))


def pytest_configure():
    # A shell starts a background job with SIGINT ignored, and Python and its children keep it so.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    # Its first run asks the collector who holds its generator, which a freeze would hide.
    # Later phases would leave sys.monitoring on, under which CPython leaks at each `exec`.
    find(strategies.none(), lambda _: True, settings=settings(phases=[Phase.generate]))
    gc.collect()
    if sys.implementation.name == "cpython":
        gc.freeze()  # so that the many collections look only at what tests make


def live_things():
    while gc.collect():
        pass
    return len(qt.fibers()), qt.lib.qt_stack_stats().in_use


def total_references():
    clear_caches()
    return sys.gettotalrefcount()


def reference_gains(function):
    """How many references each of several calls leaves. None are counted but on a debug CPython.

    Nor with the JIT on, under which CPython's own count grows with each loop that it compiles.
    """
    if not hasattr(sys, "gettotalrefcount") or (hasattr(sys, "_jit") and sys._jit.is_enabled()):
        return []
    totals = array.array("q", [0] * (WARM_UPS + COUNTED_RUNS))
    for run in range(len(totals)):
        function()
        totals[run] = total_references()
    return [b - a for a, b in itertools.pairwise(totals[WARM_UPS - 1 :])]


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    if not (marker := pyfuncitem.get_closest_marker("leaks")):
        return (yield)
    fibers, stacks = live_things()
    result = yield
    arguments = {name: pyfuncitem.funcargs[name] for name in pyfuncitem._fixtureinfo.argnames}
    gains = reference_gains(lambda: pyfuncitem.obj(**arguments))
    assert min(gains, default=0) <= marker.kwargs.get("lost", 0), (
        f"references leaked in each run: {gains}"
    )
    fibers_after, stacks_after = live_things()
    assert fibers_after <= fibers, qt.fibers()
    assert stacks_after <= stacks
    return result
