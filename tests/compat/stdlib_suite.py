"""Runs one of CPython's test modules, and writes each test's outcome as it goes.

Usage: stdlib_suite.py MODULE_OR_TEST OUTCOMES [SKIPPED_ID...]
"""

import faulthandler
import json
import os
import sys
import unittest

from test import support


def tests_in(suite):
    for one in suite:
        yield from tests_in(one) if isinstance(one, unittest.TestSuite) else [one]


class Result(unittest.TextTestResult):
    def note(self, test, outcome):
        if os.getpid() == pid:
            print(json.dumps([test.id(), outcome]), file=outcomes, flush=True)

    def startTest(self, test):
        self.note(test, "did not end")
        self.before = len(self.errors), len(self.failures), len(self.skipped)
        super().startTest(test)

    def stopTest(self, test):
        super().stopTest(test)
        errors, failures, skipped = self.before
        bad = self.errors[errors:] + self.failures[failures:]
        self.note(test, bad[0][1] if bad else "skipped" if self.skipped[skipped:] else "passed")


if __name__ == "__main__":
    name, path, *left_out = sys.argv[1:]
    faulthandler.enable()
    # test_socketserver asks for the network, though loopback is all that it needs.
    support.use_resources = ["network"] * ("socketserver" in name)
    support.verbose, pid = 0, os.getpid()
    with open(path, "a") as outcomes:
        found = unittest.defaultTestLoader.loadTestsFromName(name)
        # A network namespace does not confine VSOCK.
        tests = [one for one in tests_in(found) if "VSOCK" not in one.id()]
        suite = unittest.TestSuite(one for one in tests if one.id() not in left_out)
        unittest.TextTestRunner(resultclass=Result).run(suite)
        print(json.dumps(["", "done"]), file=outcomes, flush=True)
        os._exit(0)
