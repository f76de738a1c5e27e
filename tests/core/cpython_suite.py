"""cpython_suite.py main|fiber MODULE OUTPUT: runs a module of CPython's tests, and writes how each
test ended as JSON."""

import json
import sys
import unittest
from pathlib import Path

import qt


class Outcomes(unittest.TestResult):
    def __init__(self):
        super().__init__()
        self.passed = []

    def addSuccess(self, test):
        self.passed.append(test.id())


def run(module, output):
    from test import support

    support.use_resources = []  # no network
    result = Outcomes()
    unittest.defaultTestLoader.loadTestsFromName(f"test.{module}").run(result)
    outcomes = {"passed": sorted(result.passed)}
    for kind in ("failures", "errors", "skipped"):
        outcomes[kind] = sorted(test.id() for test, _ in getattr(result, kind))
    Path(output).write_text(json.dumps(outcomes))


if __name__ == "__main__":
    (qt.Fiber(run).switch if sys.argv[1] == "fiber" else run)(*sys.argv[2:])
