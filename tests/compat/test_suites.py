"""greenlet's and gevent's own tests."""

import re
import sys

import pytest

from tests.compat.support import HERE, check_on_qt

# The slowest come first. Other modules of gevent.tests try hosts on the internet.
GEVENT_MODULES = """
    threadpool pool server pywsgi queue hub semaphore event greenlet lock local timeout
    contextvars exc_info util greenletset real_greenlet threading_vs_settrace GreenletExit
""".split()  # noqa: SIM905


def run_suite(name, folder, env=None):
    """Returns how many tests were found, left out by us, and skipped by the suite itself."""
    output = check_on_qt(HERE / "run_suite.py", name, cwd=folder, env=env)
    summary = output.splitlines()[-1]
    print(name, summary)
    return tuple(map(int, re.findall(r"\d+", summary)))


def test_greenlet(tmp_path):
    found, left_out, skipped = run_suite("greenlet.tests", tmp_path)
    assert (found, left_out) == (172, 4)
    # Some are for free-threaded builds, later Pythons or a source checkout; two for release builds.
    assert skipped <= 7 + 2 * hasattr(sys, "gettotalrefcount")


@pytest.mark.once
@pytest.mark.parametrize("module", GEVENT_MODULES)
def test_gevent(module, tmp_path):
    found, left_out, skipped = run_suite(f"gevent.tests.test__{module}", tmp_path)
    assert left_out == (module == "hub")
    assert found > skipped or module == "GreenletExit"  # whose assertions run on import
