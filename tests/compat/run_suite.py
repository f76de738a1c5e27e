"""Runs greenlet's test suite, or one module of gevent's, from the installed package.

Usage: python -m qt run python run_suite.py greenlet.tests | gevent.tests.test__NAME
"""

import gc
import importlib
import operator
import os
import sys
import unittest

import greenlet

# docs/greenlet.md gives the reasons.
LEFT_OUT = {
    "greenlet.tests.test_greenlet.TestBrokenGreenlets.test_failed_to_initialstub",
    "greenlet.tests.test_greenlet.TestBrokenGreenlets.test_failed_to_switch_into_running",
    "greenlet.tests.test_greenlet.TestBrokenGreenlets.test_failed_to_slp_switch_into_running",
    "greenlet.tests.test_stack_saved.Test.test_stack_saved",
    "gevent.tests.test__hub.TestCloseSocketWhilePolling.test",
}

# These insist on a leak that greenlet has. Here they are held to the opposite.
MUST_NOT_LEAK = {
    "test_greenlet.TestGreenlet.test_throw_to_dead_thread_doesnt_crash",
    "test_leaks.TestLeaks.test_issue251_issue252_explicit_reference_not_collectable",
    "test_leaks.TestLeaks.test_issue251_issue252_need_to_collect_in_background",
    "test_leaks.TestLeaks.test_issue251_issue252_need_to_collect_in_background_cleanup_disabled",
}


def cases(suite):
    for entry in suite:
        yield from cases(entry) if isinstance(entry, unittest.TestSuite) else [entry]


def load(name):
    module = importlib.import_module(name)
    if name != "greenlet.tests":
        return unittest.defaultTestLoader.loadTestsFromModule(module)
    (folder,) = module.__path__
    suite = unittest.defaultTestLoader.discover(
        folder, top_level_dir=os.path.dirname(os.path.dirname(folder))
    )
    for test in MUST_NOT_LEAK:
        operator.attrgetter(test)(module).__wrapped__.fails_leakcheck = False
    gc.freeze()  # so that the leak checks count only what the tests make
    return suite


if __name__ == "__main__":
    assert greenlet.__name__ == "qt.greenlet"
    found = list(cases(load(sys.argv[1])))
    chosen = [case for case in found if case.id() not in LEFT_OUT]
    result = unittest.TextTestRunner().run(unittest.TestSuite(chosen))
    print(f"found {len(found)}, left out {len(found) - len(chosen)}, skipped {len(result.skipped)}")
    sys.exit(not result.wasSuccessful())
